"""The `cuda` back end beside `cpu` on the same machine: training steps, and whole jobs with their answers."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import eager
import torch
from fitting import HEADLINE
from workloads import Workload

import dltmle
from dltmle.runtime.backend import available_threads, choose_backend

# For each: the world, its patients and periods, and the keywords of `estimate`.
JOBS: list[tuple[str, int, int, dict[str, Any]]] = [
    ("registry", 5_000, 20, {}),
    ("registry", 100_000, 30, {}),
    ("registry", 2_000, 10, {"preset": "paper", "hyperparameters": {"max_epochs": 10}}),
]


def milliseconds(step: Callable[[], object], rounds: int = 20) -> float:
    """The best round, each with the device's work finished."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        step()
        torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)


def steps() -> None:
    for shape in HEADLINE:
        work = Workload(shape, shape.batch)
        rivals = {
            "cuda": work.step(choose_backend("cuda")),
            "eager on the GPU": eager.training_step(shape, device="cuda"),
            "cpu, 2 threads": work.step(choose_backend("cpu"), 2),
            f"cpu, {available_threads()} threads": work.step(choose_backend("cpu")),
        }
        cells = [f"{name} {milliseconds(step):.1f} ms" for name, step in rivals.items()]
        print(f"A step at {shape.tau} periods:", "; ".join(cells), flush=True)


def jobs() -> None:
    for world, patients, periods, options in JOBS:
        cohort = dltmle.simulate.world(world).cohort(patients, periods)
        for backend, threads in [("cuda", available_threads()), ("cpu", 2), ("cpu", available_threads())]:
            start = time.perf_counter()
            result = dltmle.estimate(cohort, {"never": 0, "always": 1}, backend=backend, threads=threads, **options)
            seconds, last = time.perf_counter() - start, result.estimates.filter(horizon=periods)
            risks = ", ".join(f"{row['estimate']:.5f} ({row['se']:.5f})" for row in last.iter_rows(named=True))
            print(
                f"{world} {patients:,} x {periods} {options}, {backend}, {threads} threads: {seconds:.1f} s, {risks}",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}")
    steps()
    jobs()
