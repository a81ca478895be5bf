"""Training speed through `dltmle.fit` against the eager baseline, taking turns and comparing best runs.

python benchmarks/training.py [headline] [sizes] [costs] [memory] [plot]
"""

from __future__ import annotations

import math
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import eager
from eager import Shape
from fitting import HEADLINE, fit_rate
from workloads import Workload, padded_flops

import dltmle
from dltmle.native import _cpu
from dltmle.runtime.backend import Backend

# The paper's table of hyperparameters, less the row that is in HEADLINE, and then two stress cases.
SIZES = [
    Shape(10, 16, 32, 8, 4, dropout=0.1), Shape(20, 16, 32, 4, 4, dropout=0.2), Shape(30, 32, 16, 8, 4),
    Shape(20, 32, 32, 4, 8), Shape(30, 32, 16, 4, 8), Shape(30, covariates=200), Shape(30, 120, 512),
]  # fmt: skip


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def compare(shape: Shape, patients: int, turns: int) -> float:
    pairs = [(fit_rate(shape, patients), eager.patients_per_second(shape)) for _ in range(turns)]
    ours, theirs = (max(rates) for rates in zip(*pairs, strict=True))
    less_work = padded_flops(shape) * patients / Workload(shape, patients).flops()
    print(
        f"{shape}: {ours:,.0f} against {theirs:,.1f} patients/s = {ours / theirs:.1f}x ({less_work:.2f}x less work)",
        flush=True,
    )
    return ours / theirs


def headline() -> None:
    ratios = [compare(shape, patients, 5) for shape, patients in HEADLINE.items()]
    print(f"Geometric mean on {_cpu.instruction_set()}: {math.prod(ratios) ** (1 / len(ratios)):.1f}x")


def sizes() -> None:
    for shape in SIZES:
        compare(shape, 64 if shape.width > 64 else 256, 2)


def costs() -> None:
    """Each pair takes turns, step by step."""

    def ratio(*steps: Callable[[], object], turns: int = 60) -> float:
        first, second = (
            min(times) for times in zip(*[[seconds(step) for step in steps] for _ in range(turns)], strict=True)
        )
        return first / second

    for shape in HEADLINE:
        plain, turns = Workload(shape, shape.batch), 60 if shape.tau < 100 else 5
        dropped = Workload(replace(shape, dropout=0.1), shape.batch).step(Backend())
        print(
            f"tau = {shape.tau}: dropout 0.1 costs {ratio(dropped, plain.step(Backend()), turns=turns):.2f}x;", end=" "
        )
        print(f"two threads give {ratio(plain.step(Backend(), 1), plain.step(Backend(), 2), turns=turns):.2f}x one")
    curves = Workload(Shape(30), 64, {"never": 0, "always": 1}, "all").step(Backend())
    print(
        f"Two policies with 30 horizons cost {ratio(curves, Workload(Shape(30), 64).step(Backend())):.2f}x one with one"
    )
    cohort, policies = dltmle.simulate.world("registry").cohort(1000, 30), {"never": 0, "always": 1}
    job = min(seconds(lambda: dltmle.estimate(cohort, policies)) for _ in range(2))
    print(
        f"The default job at n = 1,000, tau = 30: {job:.1f} s, or {job * eager.patients_per_second(Shape(30)) / 1000:.1f} eager epochs"
    )


def memory() -> None:
    for tau in (500, 1000, 2000):
        script = f"""
import re, warnings, dltmle, numpy as np
warnings.simplefilter("ignore")
r = np.random.default_rng(0); A = r.integers(0, 2, (32, {tau}, 1)); Y = 0 * A; Y[:8, -1] = 1
dltmle.fit(0, dict(nhead=4, batch_size=32, max_epochs=1), r.normal(size=(32, 5)), r.normal(size=(32, {tau}, 5)), A, 0 * A, Y, 1 + 0 * A)
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024)"""
        print(
            f"tau = {tau}: the process peaks at {int(subprocess.check_output([sys.executable, '-c', script])) / 1e6:.0f} MB"
        )


def plot() -> None:
    from matplotlib.figure import Figure

    shapes = [Shape(tau, batch=32) for tau in (5, 10, 30, 100, 365)]
    ours = [
        32 / min(seconds(step) for _ in range(3 + 300 // shape.tau))
        for shape in shapes
        for step in [Workload(shape, 32).step(Backend())]
    ]
    theirs, taus = [eager.patients_per_second(shape) for shape in shapes], [shape.tau for shape in shapes]
    figure = Figure((7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(taus, ours, "o-", color="#0072B2", label="dltmle")
    axes.loglog(taus, theirs, "s-", color="#D55E00", label="eager PyTorch")
    for tau, fast, slow in zip(taus, ours, theirs, strict=True):
        axes.annotate(f"{fast / slow:.0f}×", (tau, fast), (5, 5), textcoords="offset points")
    axes.set(xlabel="Periods", ylabel="Patients a second, training step")
    axes.set_xticks(taus, [str(tau) for tau in taus])
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    Path("build/bench").mkdir(parents=True, exist_ok=True)
    figure.savefig("build/bench/speed.png", dpi=130)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    parts = {part.__name__: part for part in (headline, sizes, costs, memory, plot)}
    for name in sys.argv[1:] or parts:
        parts[name]()
