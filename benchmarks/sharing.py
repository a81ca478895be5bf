"""How well a million registry patients' job is shared out: among ranks, and among threads. It needs Linux and two cores.

python benchmarks/sharing.py [ranks] [profile] [cores]
"""

from __future__ import annotations

import os
import pkgutil
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import polars as pl
from scale import Case, write

from dltmle.cli import app
from dltmle.runtime import threads

READING = "--id id --time t --treatment treated --outcome event --censoring lost --baseline age,sex --covariates sbp,marker".split()  # noqa: SIM905
ASKING = ["--policy", "never=0", "--policy", "always=1"]
QUIETLY = ["--quiet", "--threads", "1"]
MANY, FOLDS = 32, 2
# Where each part of the profile is entered. Time goes to the innermost.
PARTS = {
    "dltmle.data.cohort.ingest": "reading",
    "dltmle.job.plan.check_adherence": "checking the rules",
    "dltmle.job.fit.fit_folds": "the linear path",
    "dltmle.learners.groundwork.search_history": "the search",
    "dltmle.learners.network.learner.train": "the network",
    "dltmle.job.crossfit.CrossFit.evidence": "predicting, weights and diagnostics",
    "dltmle.job.fit.infer": "targeting and variances",
}
OF_FOLDS = ("the linear path", "the search", "the network")
# What runs on every thread: work on shards and on blocks, and the kernels that a fold calls.
SHARED = [
    "dltmle.runtime.crew.Crew.outputs",
    "dltmle.data.scatter._Dealer._cut",
    "dltmle.job.crossfit.CrossFit._predicted",
    "dltmle.estimators.chain_store.ChainStore.kept",
    "dltmle.estimators.chain_store.ChainStore.total",
    "dltmle.estimators.chains.PolicyChains.weight_and_outcome",
    "dltmle.estimators.reductions.CpuReductions.influence",
    "dltmle.learners.network.engine.CpuEngine.train",
    "dltmle.learners.network.engine.CpuEngine.predict",
    *[
        f"dltmle.native._cpu.{kernel}"
        for kernel in ("design", "likelihood", "cross_products", "bin_sums", "path_values")
    ],
]
# The modules in which a fold gives each of a few items a thread.
OVER_ROWS = [
    "linear.pooled",
    "search.bank",
    "search.panel",
    "search.regressions",
    "search.rounds",
    "search.signals",
    "network.validation",
]
A_FEW_AT_A_TIME = ["groundwork", "network.chunks"]


def seconds_on(ranks: int, words: list[str]) -> float:
    """Each rank has one core to itself."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "GLOO_SOCKET_IFNAME": "lo"}
    start, running = time.perf_counter(), []
    for rank, core in enumerate(sorted(os.sched_getaffinity(0))[:ranks]):
        command = ["taskset", "-c", str(core), sys.executable, "-m", "dltmle", *words, *QUIETLY]
        environment = os.environ | place | {"WORLD_SIZE": str(ranks), "RANK": str(rank)}
        running.append(subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
    if any(process.wait() for process in running):
        sys.exit(f"dltmle {words[0]} failed on {ranks} ranks.")
    return time.perf_counter() - start


def ranks(data: Path) -> None:
    store, text = str(data.with_name("store")), data.with_suffix(".csv")
    pl.scan_parquet(data).sink_csv(text)
    jobs = {
        "prepare from CSV": ["prepare", str(text), store, *READING],
        "prepare from Parquet": ["prepare", str(data), store, *READING],
        "estimate from the store": ["estimate", store, *ASKING],
        "estimate from Parquet": ["estimate", str(data), *READING, *ASKING],
    }
    for name, words in jobs.items():
        one, two = map(min, zip(*[[seconds_on(count, words) for count in (1, 2)] for _ in range(2)], strict=True))
        print(f"{name}: one rank {one:.1f} s, two {two:.1f} s, {one / two:.2f} times as fast", flush=True)


class Stopwatch:
    """Of one thread: the seconds in each part, by the number of threads that could share them."""

    def __init__(self) -> None:
        self.seconds: Counter[tuple[str, int]] = Counter()
        self._now, self._since = ("the rest", 1), time.perf_counter()

    def _switch(self, to: tuple[str, int]) -> None:
        self.seconds[self._now] += (moment := time.perf_counter()) - self._since
        self._now, self._since = to, moment

    @contextmanager
    def within(self, part: str | None, ways: int) -> Iterator[None]:
        """With no part, the present one goes on."""
        before = self._now
        self._switch((part, ways) if part else (before[0], max(ways, before[1])))
        yield
        self._switch(before)


def _timed_functions(watch: Stopwatch) -> dict[str, Any]:
    def timed(target: str, part: str | None, ways: int) -> Any:
        original = pkgutil.resolve_name(target)
        return lambda *given, **named: watch.within(part, ways)(original)(*given, **named)

    def over_rows(work: Any, items: Any, rows: int) -> Any:
        with watch.within(None, len(items) if rows >= threads.ROWS_WORTH_THREADS else 1):
            return threads.over_rows(work, items, rows)

    def a_few_at_a_time(work: Any, items: Any) -> Any:
        ways = min(len(items), MANY // FOLDS // threads.THREADS_FOR_A_BLOCK)
        return threads.a_few_at_a_time(watch.within(None, ways)(work), items)

    functions = {target: timed(target, part, 1) for target, part in PARTS.items()}
    functions |= {target: timed(target, None, MANY) for target in SHARED}
    functions |= {f"dltmle.learners.{module}.over_rows": over_rows for module in OVER_ROWS}
    return functions | {f"dltmle.learners.{module}.a_few_at_a_time": a_few_at_a_time for module in A_FEW_AT_A_TIME}


def profile(data: Path) -> None:
    watch = Stopwatch()
    with ExitStack() as patched, open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
        for target, function in _timed_functions(watch).items():
            patched.enter_context(mock.patch(target, function))
        with watch.within("the rest", 1):
            app(["estimate", str(data), *READING, *ASKING, *QUIETLY], standalone_mode=False)
    total, parts = watch.seconds.total(), [*PARTS.values(), "the rest"]
    whole, on_many = dict.fromkeys(parts, 0.0), dict.fromkeys(parts, 0.0)
    for (part, ways), seconds in watch.seconds.items():
        whole[part] += seconds / total
        on_many[part] += seconds / total / min(MANY, ways * (FOLDS if part in OF_FOLDS else 1))
    left = sum(on_many.values())
    for part in parts:
        alone = watch.seconds[part, 1] / total
        print(
            f"{part:36} {whole[part]:4.0%}, not shared {alone:5.1%}, of the time on {MANY} threads {on_many[part] / left:4.0%}"
        )
    serial = sum(watch.seconds[part, 1] for part in parts if part not in OF_FOLDS) / total
    by_fold = sum(watch.seconds[part, 1] for part in OF_FOLDS) / total
    print(
        f"{total:.0f} s. Serial: {serial:.1%}. On a thread for each of {FOLDS} folds: {by_fold:.1%}. {MANY} threads could give at most {1 / left:.1f} times one."
    )


def _ready_threads(process: int) -> int:
    """Those that are running, or that wait only for a core."""
    ready = 0
    for thread in os.listdir(f"/proc/{process}/task"):
        with suppress(OSError), open(f"/proc/{process}/task/{thread}/stat", "rb", buffering=0) as file:
            ready += file.read(200).rpartition(b")")[2].startswith(b" R")
    return ready


def cores(data: Path, many: int = 16) -> None:
    """What `many` cores would take, from a run of so many threads on those that there are.

    A moment in which k threads are ready does min(k, cores here) of work, which min(k, many) cores would share. So waiting
    for Python's lock counts, and waiting for memory does not. The watcher must not queue for a core itself, which takes root.
    """
    command = [sys.executable, "-m", "dltmle", "estimate", str(data), *READING, *ASKING]
    here = len(os.sched_getaffinity(0))
    quietly: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    start = time.perf_counter()
    subprocess.run(command, check=True, **quietly)
    measured, modelled = time.perf_counter() - start, 0.0
    pools = {"OMP_WAIT_POLICY": "passive", "OMP_NUM_THREADS": str(many), "POLARS_MAX_THREADS": str(many)}
    with subprocess.Popen([*command, "--threads", str(many)], env=os.environ | pools, **quietly) as job:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        while job.poll() is None:
            start, own_start = time.perf_counter(), time.process_time()
            time.sleep(0.004)
            ready, seconds = _ready_threads(job.pid), time.perf_counter() - start
            work = min(ready * seconds, here * seconds - (time.process_time() - own_start))
            modelled += work / min(ready, many) if ready else seconds
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    if job.returncode:
        sys.exit(f"dltmle estimate failed on {many} threads.")
    print(
        f"{measured:.1f} s on {here} cores. On {many}, by the model: {modelled:.1f} s, {measured / modelled:.1f} times as fast."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(Case(1_000_000), path := Path(folder, "registry.parquet"), 100_000)
        for name in sys.argv[1:] or ["ranks", "profile"]:
            {"ranks": ranks, "profile": profile, "cores": cores}[name](path)
