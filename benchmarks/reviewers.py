"""Whether the answers to a reviewer's questions hold their levels, over many samples. Finished samples are kept.

python benchmarks/reviewers.py [--samples N]
"""

from __future__ import annotations

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import dltmle

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "statistics"))
from hidden_cause import PERIODS, HiddenCause

STATIC, QUICK = {"never": 0, "always": 1}, {"preset": "linear", "repeats": 1, "folds": 2, "threads": 1}
COLUMNS = {"id": "id", "time": "t", "treatment": "A", "outcome": "Y", "covariates": "L", "censoring": "lost"}
PATIENTS, IMPUTATIONS = 2_000, 5
WORLD = HiddenCause(2, 3.0, loss=0.05)


def holds(row: dict[str, Any], value: float) -> bool:
    return bool(row["lower"] is not None and row["lower"] <= value <= row["upper"])


def with_a_hidden_cause(rng: np.random.Generator) -> dict[str, bool]:
    """Its two baseline columns are noise, so nothing modifies the effect."""
    table = WORLD.table(PATIENTS, rng)
    table = table.with_columns(copy=pl.int_ranges("count")).explode("copy")
    patient = table.select(pl.struct("id", "copy").rank("dense") - 1).to_series().to_numpy()
    site, age = rng.choice(4, PATIENTS, p=[0.1, 0.2, 0.3, 0.4]), rng.normal(60, 10, PATIENTS)
    cohort = dltmle.Cohort.from_long(
        table.with_columns(id=patient, site=site[patient], age=age[patient]), baseline=["site", "age"], **COLUMNS
    )
    result = dltmle.estimate(cohort, STATIC, horizons="last", by="site", modifiers="age", sensitivity=1.5, **QUICK)
    low, high = ({name: WORLD.bound(name, PERIODS, 1.5, upper) for name in STATIC} for upper in (False, True))
    (row,) = result.sensitivity.drop_nulls("reference").to_dicts()
    return {
        "the test of interaction rejects": (result.interactions["p_value"].item() or 1) < 0.05,
        "the test of a modifier rejects": result.modifiers["p_value"][1] < 0.05,
        "the interval holds the difference's lower bound": holds(row, low["always"] - high["never"]),
        "the interval holds its upper bound": holds(row, high["always"] - low["never"]),
    }


def with_imputed_values(rng: np.random.Generator) -> dict[str, bool]:
    """The effect is 1, and half of the confounder is blank. It is imputed by a Bayesian regression on the rest."""
    x = rng.normal(size=(size := PATIENTS // 4))
    a = (rng.random(size) < 1 / (1 + np.exp(-0.7 * x))) * 1.0
    y, blank = a + x + rng.normal(size=size), rng.random(size) < 0.5
    known, results = np.column_stack([np.ones(size), a, y]), []
    beta, (squares,), *_ = np.linalg.lstsq(known[~blank], x[~blank])
    for _ in range(IMPUTATIONS):
        variance = squares / rng.chisquare((~blank).sum() - 3)
        drawn = rng.multivariate_normal(beta, variance * np.linalg.inv(known[~blank].T @ known[~blank]))
        table = pl.DataFrame({"x": np.where(blank, rng.normal(known @ drawn, variance**0.5), x), "a": a, "y": y})
        cohort = dltmle.Cohort.from_table(table, treatment="a", outcome="y", baseline="x")
        results.append(dltmle.estimate(cohort, STATIC, **QUICK))
    return {
        f"{name} interval holds the effect": holds(own.contrasts.row(0, named=True), 1)
        for name, own in (("the pooled", dltmle.pool(results)), ("one imputation's", results[0]))
    }


def with_a_few_events(rng: np.random.Generator) -> dict[str, bool]:
    """About six among 600 patients, whatever the treatment. A third of the patients follow both policies."""
    treated = np.logical_xor.accumulate(rng.random(shape := (600, 3)) < (0.5, 0.2, 0.2), axis=1)
    event = rng.random(shape) < 0.0033
    event[0, 0] |= not event.any()  # or there would be nothing to estimate
    patient, period = np.nonzero(event.cumsum(1) - event == 0)
    table = pl.DataFrame({"id": patient, "t": period, "a": treated[patient, period], "y": event[patient, period]})
    cohort = dltmle.Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y")
    result = dltmle.estimate(cohort, {"never": 0, "observed": "natural"}, horizons="last", **QUICK)
    return {"a ratio of few events rejects": (result.contrasts.filter(kind="ratio")["p_value"].item() or 1) < 0.05}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--out", type=Path, default=Path("build/reviewers.jsonl"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with arguments.out.open("a") as file:
        for seed in range(len(arguments.out.read_text().splitlines()), arguments.samples):
            rng = np.random.default_rng(seed)
            row = with_a_hidden_cause(rng) | with_imputed_values(rng) | with_a_few_events(rng)
            print(json.dumps(row), file=file, flush=True)
    found = pl.read_ndjson(arguments.out)
    for name, share in found.mean().row(0, named=True).items():
        print(f"{name:52} {share:.3f} of {found.height}")


if __name__ == "__main__":
    main()
