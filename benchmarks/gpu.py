"""The `cuda` back end beside eager PyTorch on the same GPU and `cpu` on the same machine: steps, and whole jobs.

With DLTMLE_EMULATE_CUDA=1 it rehearses on tiny sizes, and its figures mean nothing.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import eager
import torch
from fitting import HEADLINE
from workloads import Workload

import dltmle
from dltmle.job.options import Request, Training
from dltmle.job.plan import Plan
from dltmle.native.cuda import is_emulated
from dltmle.runtime.backend import choose_backend, triton_path
from dltmle.runtime.cores import available_threads

POLICIES = {"never": 0, "always": 1}
TROUBLES = {"gpu_unusable", "kernel_mismatch", "cpu_targeting", "not_fused"}
SHAPES, STEPS = list(HEADLINE), 20
# For each: patients of the registry, periods, and the keywords of `estimate`.
JOBS: list[tuple[int, int, dict[str, Any]]] = [
    (5_000, 20, {}),
    (300_000, 30, {}),
    (5_000, 20, {"preset": "paper", "hyperparameters": {"max_epochs": 20}}),
]
if is_emulated():
    SHAPES, STEPS = [eager.Shape(3, layers=1, batch=2)], 2
    JOBS = [(30, 3, {"preset": "paper", "hyperparameters": {"max_epochs": 1}})]


def milliseconds_a_step(steps: Callable[[], object]) -> float:
    """In the best of four runs, of which the first compiles, each with the device's work finished."""
    times = []
    for _ in range(4):
        start = time.perf_counter()
        steps()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times) / STEPS


def repeated(step: Callable[[], None]) -> None:
    for _ in range(STEPS):
        step()


def steps(threads: list[int]) -> None:
    fused, triton = choose_backend("cuda"), triton_path(0)
    if fused.gpu is None:
        sys.exit(" ".join(notice.message for notice in fused.notices))
    print(f"{fused.gpu.facts.name}, torch {torch.__version__}")
    for notice in triton.notices if triton else ():
        print(notice.message)
    for shape in SHAPES:
        work = Workload(shape, shape.batch)
        rivals = {"fused": work.step(fused, count=STEPS)}
        if triton and not triton.reference_ops:
            rivals["Triton"] = work.step(triton, count=STEPS)
        if torch.cuda.is_available():
            rivals["eager on the GPU"] = partial(repeated, eager.training_step(shape, device="cuda"))
        rivals |= {f"cpu on {count} threads": work.step(choose_backend("cpu"), count, STEPS) for count in threads}
        times = {name: milliseconds_a_step(rival) for name, rival in rivals.items()}
        cells = [f"{name} {own:.2f} ms ({own / times['fused']:.1f}x)" for name, own in times.items()]
        print(f"A step at {shape.tau} periods:", "; ".join(cells), flush=True)
    if fused.gpu.given_up:
        sys.exit(f"Those figures are not the GPU's. {fused.gpu.notices[0].message}")


def jobs(threads: list[int]) -> None:
    for patients, periods, options in JOBS:
        cohort = dltmle.simulate.world("registry").cohort(patients, periods)
        for count in threads:
            chosen = Plan.of(cohort, POLICIES, Training(threads=count, **options), Request()).context.backend.name
            print(f"{patients:,} x {periods} {options} on {count} threads, where auto takes {chosen}:")
            for backend in ("cuda", "cpu"):
                start = time.perf_counter()
                result = dltmle.estimate(cohort, POLICIES, backend=backend, threads=count, **options)
                seconds, last = time.perf_counter() - start, result.estimates.filter(horizon=periods)
                risks = ", ".join(f"{row['estimate']:.5f} ({row['se']:.5f})" for row in last.iter_rows(named=True))
                troubles = TROUBLES.intersection(notice.code for notice in result.warnings)
                print(f"    {result.run['backend']}: {seconds:.1f} s, {risks}", *troubles, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    counts = sorted({2, available_threads()})
    try:
        steps(counts)
    except dltmle.InputError as refusal:
        sys.exit(str(refusal))
    jobs(counts)
