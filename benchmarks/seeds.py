"""How far two seeds lie apart on the same data: `python benchmarks/seeds.py [--samples N] [--repeats N]`."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import warnings
from functools import partial

import numpy as np

import dltmle
from dltmle import simulate

# Each is a world, patients and periods. From 3,000 patients there is one split into folds.
CASES = [
    ("simple", 500, 10),
    ("registry", 500, 6),
    ("positivity", 1000, 5),
    ("registry", 1500, 6),
    ("heavy-101", 3000, 6),
]


def gaps(case: tuple[str, int, int], repeats: int | None, sample: int) -> list[tuple[float, float]]:
    """For each supported policy: the gap in its estimate, and that in its standard error, over the mean standard error."""
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    cohort = simulate.world(case[0]).cohort(*case[1:], seed=sample)
    first, second = (
        dltmle.estimate(cohort, {"never": 0, "always": 1}, seed=seed, repeats=repeats, threads=1) for seed in (0, 1)
    )
    pairs = [(first[name], second[name]) for name in ("never", "always") if np.isfinite(first[name].lower)]
    return [(2 * abs(a.estimate - b.estimate) / (a.se + b.se), 2 * abs(a.se - b.se) / (a.se + b.se)) for a, b in pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, help="in place of the default")
    arguments = parser.parse_args()
    os.environ.update(POLARS_MAX_THREADS="1", OMP_NUM_THREADS="1")
    samples = range(arguments.first_seed, arguments.first_seed + arguments.samples)
    print(
        "| world | patients | estimates | gap in SEs, mean | largest | SEs differ by, mean | largest |\n|"
        + " --- |" * 7
    )
    with multiprocessing.get_context("spawn").Pool() as pool:
        for case in CASES:
            found = np.array([gap for own in pool.map(partial(gaps, case, arguments.repeats), samples) for gap in own])
            mean, largest = found.mean(0), found.max(0)
            figures = f"{mean[0]:.2f} | {largest[0]:.2f} | {mean[1]:.1%} | {largest[1]:.1%}"
            print(f"| {case[0]} | {case[1]:,} | {len(found)} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
