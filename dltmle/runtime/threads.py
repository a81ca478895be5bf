"""Running folds and blocks side by side, so that results do not depend on which finishes first."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from dltmle.runtime.backend import Backend
from dltmle.runtime.interruption import Waiter, stop_if_abandoned

Item = TypeVar("Item")
Output = TypeVar("Output")
ROWS_WORTH_THREADS = 50_000  # on fewer, threads would mostly wait for Python's own lock
THREADS_FOR_A_BLOCK = 4  # of a fold, as each further block takes about 150 MB


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def limited_threads(backend: Backend, threads: int) -> Iterator[None]:
    """BLAS keeps to one thread, where it repeats bit for bit and does not spin against the kernels' threads."""
    with _thread_pools().limit(limits=1, user_api="blas"), _allotted(threads):
        if not backend.uses_torch:
            yield
            return
        import torch

        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)


class _Allotment(threading.local):
    threads: int | None = None


_ALLOTMENT = _Allotment()


def own_threads(outside_a_job: int = 1) -> int:
    """How many threads a kernel may use when it is called from this one.

    All long work asks this every moment, so it is also where work ends that nobody waits for any more.
    """
    stop_if_abandoned()
    return _ALLOTMENT.threads or outside_a_job


@contextmanager
def _allotted(threads: int | None) -> Iterator[None]:
    before, _ALLOTMENT.threads = _ALLOTMENT.threads, threads
    try:
        yield
    finally:
        _ALLOTMENT.threads = before


def in_waves(jobs: Iterable[Callable[[], Output]], workers: int, threads: int = 1) -> Iterator[Output]:
    """The jobs' outputs in order, from so many `workers`, who share the `threads` between them for their kernels.

    Half as many jobs again are under way, so that a worker who is quick has another to go on to, but outputs cannot pile up.
    """

    def run(job: Callable[[], Output]) -> Output:
        stop_if_abandoned()
        with _allotted(max(1, threads // workers)):
            return job()

    if workers <= 1:
        yield from map(run, jobs)
        return
    waiting, waiter = iter(jobs), Waiter()
    with ThreadPoolExecutor(workers) as pool:
        try:
            running = [
                pool.submit(waiter.run, functools.partial(run, job)) for job in islice(waiting, workers * 3 // 2)
            ]
            while running:
                while not wait(running[:1], timeout=0.1).done:
                    pass  # polars' signal handler restarts a wait with no limit, which would hold Ctrl-C back
                output = running.pop(0).result()
                running += [pool.submit(waiter.run, functools.partial(run, job)) for job in islice(waiting, 1)]
                yield output
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            waiter.abandon()
            raise


def side_by_side(work: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
    """The work's output for each item, in order, on this thread's own threads."""
    threads = own_threads()
    return in_waves([functools.partial(work, item) for item in items], min(threads, len(items)) or 1, threads)


def over_rows(work: Callable[[Item], Output], items: Sequence[Item], rows: int) -> list[Output]:
    """The same for work that goes over so many rows for each item. It is side by side only if they are many."""
    return list(side_by_side(work, items) if rows >= ROWS_WORTH_THREADS else map(work, items))


def a_few_at_a_time(work: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
    """For outputs as large as a block. Nothing runs while the caller uses one, so its kernels have all the threads."""
    waiting = iter(items)
    while few := list(islice(waiting, max(1, own_threads() // THREADS_FOR_A_BLOCK))):
        made = list(side_by_side(work, few))
        while made:
            yield made.pop(0)
