"""The simulation study: `make study`. It stores one row for each replicate, and resumes where it stopped.

python benchmarks/study.py [--cases simple-10,registry] [--replicates N] [--first-seed N] [--summary]
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import time
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import dltmle
from dltmle import simulate


@dataclass(frozen=True)
class Case:
    world: str
    periods: int
    policies: tuple[str, ...]
    replicates: int
    options: dict[str, Any] = field(default_factory=dict)


CASES = {
    **{f"simple-{tau}": Case("simple", tau, ("always",), 100) for tau in (10, 20, 30)},
    "continuous": Case("continuous", 10, ("always",), 100),
    **{f"complex-{tau}": Case("complex", tau, ("stochastic",), 30) for tau in (10, 20, 30)},
    "registry": Case("registry", 20, ("always", "never"), 40),
    "registry-stops": Case("registry-stops", 20, ("always", "never"), 20),
    "levels": Case("levels", 4, ("high", "less"), 40),
    "dose": Case("dose", 4, ("more",), 40),
    "registry-stochastic": Case("registry-stochastic", 6, ("lean", "doubled"), 40),
    "registry-competing": Case("registry-competing", 10, ("always", "never"), 40),
    "semi-synthetic": Case("semi-synthetic", 8, ("always", "never"), 40),
}
_CLASSICAL = {"targeting": "sequential", "weight_bound": 100, "horizons": "last"}
_GLM = {"learner": "glm", **_CLASSICAL}
CASES |= {
    f"{name}/glm": replace(CASES[name], options=_GLM)
    for name in CASES
    if name.startswith(("simple", "cont")) or name == "registry"
}
CASES |= {
    f"simple-10/{name}": replace(CASES["simple-10"], replicates=6, options=options)
    for name, options in {
        "superlearner": {"learner": "superlearner", **_CLASSICAL},
        "deepace": {"learner": "deepace", "horizons": "last", "weight_bound": 100},
        "paper": {
            "preset": "paper",
            "horizons": "last",
            "hyperparameters": {"dim_emb": 16, "nhead": 4, "learning_rate": 1e-3},
        },
    }.items()
}


def truth(case: Case, folder: Path) -> dict[str, list[float]]:
    path = folder / f"truth-{case.world}-{case.periods}.json"
    if not path.exists():
        world = simulate.world(case.world)
        world = replace(world, policies={name: world.policies[name] for name in case.policies})
        curves = world.truth(case.periods, 50_000 if case.world == "complex" else 1_000_000)
        path.with_suffix(".partial").write_text(json.dumps({name: curve.tolist() for name, curve in curves.items()}))
        path.with_suffix(".partial").replace(path)
    curves_by_name: dict[str, list[float]] = json.loads(path.read_text())
    return curves_by_name


def replicate(job: tuple[str, int, dict[str, list[float]]]) -> dict[str, Any]:
    name, seed, curves = job
    case, world = CASES[name], simulate.world(CASES[name].world)
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    cohort, started = world.cohort(periods=case.periods, seed=seed), time.perf_counter()
    policies = {policy: world.policies[policy] for policy in case.policies}
    table = dltmle.estimate(cohort, policies, seed=seed, threads=1, **case.options).estimates
    answers = []
    for policy in case.policies:
        rows = table.filter(pl.col("policy") == policy)
        true = np.array(curves[policy])[rows["horizon"].to_numpy() - 1]
        banded = (rows["band_lower"].to_numpy() <= true) & (true <= rows["band_upper"].to_numpy())
        answers.append(
            rows.select("policy", "estimate", "se", "lower", "upper").row(-1, named=True)
            | {"truth": true[-1], "band_covers": bool(banded.all())}
        )
    return {"case": name, "seed": seed, "seconds": time.perf_counter() - started, "answers": answers}


def seed_gaps(job: tuple[str, int]) -> list[float]:
    """How far two seeds' final estimates lie apart on one data set, in standard errors."""
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    cohort, policies = simulate.world(job[0]).cohort(1000, 30, job[1]), {"never": 0, "always": 1}
    first, second = (dltmle.estimate(cohort, policies, seed=seed, threads=1) for seed in (0, 1))
    return [abs(first[name].estimate - second[name].estimate) / first[name].se for name in policies]


def read_rows(path: Path) -> list[dict[str, Any]]:
    """A line that a kill cut short is left out, and its replicate runs again."""
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("}]}")]


def summarize(rows: list[dict[str, Any]]) -> pl.DataFrame:
    """At the last horizon. Each `±` is one Monte Carlo standard error."""
    table = pl.DataFrame(
        [{"case": row["case"], "seconds": row["seconds"], **answer} for row in rows for answer in row["answers"]]
    )
    error, root = pl.col("estimate") - pl.col("truth"), pl.len().sqrt()
    covers = pl.col("truth").is_between("lower", "upper").fill_null(False)
    rmse = (error**2).mean().sqrt()
    columns = {
        "runs": pl.len(),
        "truth": pl.col("truth").first(),
        "bias": error.mean(),
        "bias ±": error.std() / root,
        "RMSE": rmse,
        "RMSE ±": (error**2).std() / root / (2 * rmse),
        "coverage": covers.mean(),
        "coverage ±": covers.cast(pl.Float64).std() / root,
        "band": pl.col("band_covers").mean(),
        "SE/sd": pl.col("se").mean() / error.std(),
        "SE/sd ±": pl.col("se").mean() / error.std() / (2 * (pl.len() - 1)).sqrt(),
        "seconds": pl.col("seconds").mean(),
    }
    order = pl.col("case").replace_strict(list(CASES), range(len(CASES)))
    return table.group_by("case", "policy").agg(**columns).sort(order, "policy")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--replicates", type=int, help="in place of each case's own number")
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--out", type=Path, default=Path("build/study"))
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--summary", action="store_true", help="print what is stored, and run nothing")
    parser.add_argument("--seed-gaps", action="store_true", help="compare two seeds on the same data instead")
    arguments = parser.parse_args()
    os.environ.update(POLARS_MAX_THREADS="1", OMP_NUM_THREADS="1")
    if arguments.seed_gaps:
        with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
            for world in ("simple", "registry"):
                gaps = np.array(pool.map(seed_gaps, [(world, arguments.first_seed + i) for i in range(4)]))
                print(f"{world}: two seeds differ by {gaps.mean():.2f} SE on average, and {gaps.max():.2f} at most")
        return
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "replicates.jsonl"
    done = {(row["case"], row["seed"]) for row in read_rows(path)}
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool, path.open("a") as file:
        for name in [] if arguments.summary else arguments.cases.split(","):
            seeds = range(arguments.first_seed, arguments.first_seed + (arguments.replicates or CASES[name].replicates))
            curves = truth(CASES[name], arguments.out)
            for row in pool.imap_unordered(
                replicate, [(name, seed, curves) for seed in seeds if (name, seed) not in done]
            ):
                print("\n" + json.dumps(row), end="", file=file, flush=True)
    summary = summarize(read_rows(path))
    summary.write_csv(arguments.out / "summary.csv")
    print("|", " | ".join(summary.columns), "|\n|" + " --- |" * summary.width)
    for values in summary.rows():
        print("|", " | ".join(f"{value:.3g}" if isinstance(value, float) else str(value) for value in values), "|")


if __name__ == "__main__":
    main()
