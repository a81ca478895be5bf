"""Running folds and blocks side by side, so that results do not depend on which finishes first."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from dltmle.runtime.backend import Backend
from dltmle.runtime.progress import Progress

Output = TypeVar("Output")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def limited_threads(backend: Backend, threads: int) -> Iterator[None]:
    """BLAS keeps to one thread, where it repeats bit for bit and does not spin against the kernels' threads."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        if backend.name == "cpu":
            yield
            return
        import torch

        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def in_waves(jobs: Sequence[Callable[[], Output]], workers: int, progress: Progress) -> Iterator[Output]:
    """The jobs' outputs in order, with no more than `workers` of them running or waiting to be taken."""
    if workers == 1:
        yield from (job() for job in jobs)
        return
    with ThreadPoolExecutor(workers) as pool:
        try:
            running = [pool.submit(job) for job in jobs[:workers]]
            for index in range(len(jobs)):
                while not wait(running[:1], timeout=0.1).done:
                    pass  # polars' signal handler restarts a wait with no limit, which would hold Ctrl-C back
                output = running.pop(0).result()
                running += [pool.submit(job) for job in jobs[index + workers : index + workers + 1]]
                yield output
        except BaseException:
            progress.cancelled.set()
            raise
