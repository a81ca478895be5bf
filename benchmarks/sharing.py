"""How well a million registry patients' job is shared out: among ranks, and among threads. It needs Linux and two cores.

python benchmarks/sharing.py [ranks] [profile]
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
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from unittest import mock

import polars as pl
from scale import Case, write

from dltmle.cli import app

READING = "--id id --time t --treatment treated --outcome event --censoring lost --baseline age,sex --covariates sbp,marker".split()  # noqa: SIM905
ASKING = ["--policy", "never=0", "--policy", "always=1"]
QUIETLY = ["--quiet", "--threads", "1"]
MANY = 32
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
    *[f"dltmle.native._cpu.{kernel}" for kernel in ("design", "likelihood", "cross_products", "bin_sums")],
]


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
        "estimate": ["estimate", store, *ASKING],
    }
    for name, words in jobs.items():
        one, two = (seconds_on(count, words) for count in (1, 2))
        print(f"{name}: one rank {one:.0f} s, two {two:.0f} s, {one / two:.2f} times as fast", flush=True)


class Stopwatch:
    """Of one thread: the seconds in each part, apart for what more threads would share."""

    def __init__(self) -> None:
        self.seconds: Counter[tuple[str, bool]] = Counter()
        self._now, self._since = ("the rest", False), time.perf_counter()

    def _switch(self, to: tuple[str, bool]) -> None:
        self.seconds[self._now] += (moment := time.perf_counter()) - self._since
        self._now, self._since = to, moment

    @contextmanager
    def within(self, part: str | None) -> Iterator[None]:
        """With no part, the present one is shared."""
        before = self._now
        self._switch((part, False) if part else (before[0], True))
        yield
        self._switch(before)


def profile(data: Path) -> None:
    watch = Stopwatch()

    def timed(target: str, part: str | None) -> Any:
        original = pkgutil.resolve_name(target)
        return mock.patch(target, lambda *given, **named: watch.within(part)(original)(*given, **named))

    with ExitStack() as patched, open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
        for target, part in [*PARTS.items(), *[(target, None) for target in SHARED]]:
            patched.enter_context(timed(target, part))
        with watch.within("the rest"):
            app(["estimate", str(data), *READING, *ASKING, *QUIETLY], standalone_mode=False)
    total, of_folds = watch.seconds.total(), ("the linear path", "the search", "the network")
    for part in [*PARTS.values(), "the rest"]:
        alone, shared = watch.seconds[part, False], watch.seconds[part, True]
        print(f"{part:36} {(alone + shared) / total:4.0%}, of which not shared {alone / total:5.1%}")
    serial = sum(own for (part, shared), own in watch.seconds.items() if not shared and part not in of_folds) / total
    by_fold = sum(watch.seconds[part, False] for part in of_folds) / total
    most = 1 / (serial + by_fold / 2 + (1 - serial - by_fold) / MANY)
    print(
        f"{total:.0f} s. Serial: {serial:.1%}. On a thread for each of two folds: {by_fold:.1%}. {MANY} threads could give at most {most:.1f} times one."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(Case(1_000_000), path := Path(folder, "registry.parquet"), 100_000)
        for name in sys.argv[1:] or ["ranks", "profile"]:
            {"ranks": ranks, "profile": profile}[name](path)
