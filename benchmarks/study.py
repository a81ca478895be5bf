"""The study of coverage: `make study`. It stores one row for each replicate, and resumes where it stopped.

python benchmarks/study.py [--cases positivity,registry] [--replicates N] [--first-seed N] [--summary]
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
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

import dltmle
from dltmle import simulate

_STATIC = ("never", "always")
_DIFFERENCE = "difference"  # of the second policy from the first


@dataclass(frozen=True)
class Case:
    world: str
    patients: int
    periods: int
    policies: tuple[str, ...] = _STATIC
    replicates: int = 500
    options: dict[str, Any] = field(default_factory=dict)


CASES = {
    "positivity": Case("positivity", 1000, 5),
    # The variance was developed on the draws that are numbered under 100.
    "heavy-101": Case("heavy-101", 3000, 6),
    "heavy-102": Case("heavy-102", 3000, 4),
    "heavy-103": Case("heavy-103", 500, 4),
    "registry": Case("registry", 3000, 10),
    "registry-stops": Case("registry-stops", 3000, 10),
    "registry-stochastic": Case("registry-stochastic", 3000, 6, ("lean", "doubled")),
    "registry-competing": Case("registry-competing", 3000, 10),
    "registry-long": Case("registry-long", 3000, 30),
    # The learner was developed on the draws that are numbered under 1,000.
    "drawn-1001": Case("drawn-1001", 3000, 4),
    "drawn-1002": Case("drawn-1002", 3000, 12),
    "deepace-4": Case("deepace-1000", 1000, 4),
    "deepace-15": Case("deepace-1000", 1000, 15, replicates=20),  # only to count the intervals that are withheld
    "levels": Case("levels", 3000, 4, ("high", "less")),
    "dose": Case("dose", 3000, 4, ("natural", "more")),
    "pressure": Case("pressure", 3000, 4, ("under_140", "under_125")),
    "semi-synthetic": Case("semi-synthetic", 1000, 8),
    **{f"simple-{tau}": Case("simple", 1000, tau, ("always",)) for tau in (10, 20, 30)},
    "continuous": Case("continuous", 500, 10, ("always",)),
    **{f"complex-{tau}": Case("complex", 1000, tau, ("stochastic",)) for tau in (10, 20, 30)},
}
_CLASSICAL = {"targeting": "sequential", "weight_bound": 100, "horizons": "last"}
_GLM = {"learner": "glm", **_CLASSICAL}
CASES |= {
    f"{name}/glm": replace(CASES[name], replicates=100, options=_GLM)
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


def _rows_of(result: dltmle.Result, target: str) -> pl.DataFrame:
    return result.contrasts.filter(kind=target) if target == _DIFFERENCE else result.estimates.filter(policy=target)


def _fit(name: str, seed: int, cohort: dltmle.Cohort, fits: Path | None) -> dltmle.Fit:
    case, folder = CASES[name], fits and fits / name / str(seed)
    policies = {policy: simulate.world(case.world).policies[policy] for policy in case.policies}
    if folder and (folder / "fit").exists():
        return dltmle.Fit.load(folder, cohort, policies=policies, threads=1)
    fit = dltmle.train(cohort, policies, seed=seed, threads=1, **case.options)
    if folder:
        fit.save(folder)
    return fit


def replicate(job: tuple[str, int, dict[str, list[float]], Path | None]) -> dict[str, Any]:
    name, seed, curves, fits = job
    case = CASES[name]
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    cohort, started = simulate.world(case.world).cohort(case.patients, case.periods, seed), time.perf_counter()
    fit = _fit(name, seed, cohort, fits)
    result, seconds = fit.estimate(), time.perf_counter() - started
    plain, truths = fit.estimate(variance="plain"), {policy: np.array(curves[policy]) for policy in case.policies}
    if len(case.policies) == 2:
        truths[_DIFFERENCE] = truths[case.policies[1]] - truths[case.policies[0]]
    answers = []
    for target, curve in truths.items():
        rows = _rows_of(result, target)
        true = curve[rows["horizon"].to_numpy() - 1]
        banded = (rows["band_lower"].to_numpy() <= true) & (true <= rows["band_upper"].to_numpy())
        answers.append(
            {"target": target, "truth": true[-1], "band_covers": bool(banded.all())}
            | rows.select("estimate", "se", "lower", "upper", "supported").row(-1, named=True)
            | _rows_of(plain, target).select(plain_lower="lower", plain_upper="upper").row(-1, named=True)
        )
    lacks_overlap = any(notice.code == "no_overlap" for notice in result.warnings)
    return {"case": name, "seed": seed, "seconds": seconds, "no_overlap": lacks_overlap, "answers": answers}


def read_rows(path: Path) -> list[dict[str, Any]]:
    """A line that a kill cut short is left out, and its replicate runs again."""
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("}]}")]


def summarize(rows: list[dict[str, Any]]) -> pl.DataFrame:
    """At the last horizon, of the replicates that are given an interval. The band is over all horizons.

    `width` is the intervals' mean, over that of a normal interval with the estimates' true spread.
    """
    table = pl.DataFrame([row | {"answers": None} | answer for row in rows for answer in row["answers"]])
    given = pl.col("supported") & pl.col("lower").is_not_null()
    error, true = (pl.col("estimate") - pl.col("truth")).filter(given), pl.col("truth")
    needed = 2 * NormalDist().inv_cdf(0.975) * error.std()
    columns = {
        "runs": pl.len(),
        "withheld": (~given).sum(),
        "bias / sd": error.mean() / error.std(),
        "RMSE": (error**2).mean().sqrt(),
        "coverage": true.is_between("lower", "upper").filter(given).mean(),
        "too low": (pl.col("upper") < true).filter(given).mean(),
        "too high": (pl.col("lower") > true).filter(given).mean(),
        "band": pl.col("band_covers").filter(given).mean(),
        "width": (pl.col("upper") - pl.col("lower")).filter(given).mean() / needed,
        "plain": true.is_between("plain_lower", "plain_upper").filter(given).mean(),
        "no_overlap": pl.col("no_overlap").mean(),
        "seconds": pl.col("seconds").mean(),
    }
    order = pl.col("case").replace_strict(list(CASES), range(len(CASES)), default=len(CASES))
    return table.group_by("case", "target", maintain_order=True).agg(**columns).sort(order, maintain_order=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--replicates", type=int, help="in place of each case's own number")
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--out", type=Path, default=Path("build/study"))
    parser.add_argument(
        "--fits", type=Path, help="keeps each fit here, so that other intervals can be tried with no refit"
    )
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--summary", action="store_true", help="print what is stored, and run nothing")
    arguments = parser.parse_args()
    os.environ.update(POLARS_MAX_THREADS="1", OMP_NUM_THREADS="1")
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "coverage.jsonl"
    done = {(row["case"], row["seed"]) for row in read_rows(path)}
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool, path.open("a") as file:
        for name in [] if arguments.summary else arguments.cases.split(","):
            seeds = range(arguments.first_seed, arguments.first_seed + (arguments.replicates or CASES[name].replicates))
            curves = truth(CASES[name], arguments.out)
            jobs = [(name, seed, curves, arguments.fits) for seed in seeds if (name, seed) not in done]
            for row in pool.imap_unordered(replicate, jobs):
                print("\n" + json.dumps(row), end="", file=file, flush=True)
    summary = summarize(read_rows(path))
    summary.write_csv(arguments.out / "summary.csv")
    print("|", " | ".join(summary.columns), "|\n|" + " --- |" * summary.width)
    for values in summary.rows():
        print("|", " | ".join(f"{value:.3g}" if isinstance(value, float) else str(value) for value in values), "|")


if __name__ == "__main__":
    main()
