"""Sequential trials of new users: their coverage, their cost beside the plain job's, and beside pySEQTarget."""

from __future__ import annotations

import argparse
import importlib.util
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from scale import cost_of, seconds_and_gigabytes

import dltmle
from dltmle.simulate.new_users import COLUMNS, ELIGIBLE, POLICIES, NewUsers

OPTIONS = "--id id --time t --treatment treated --outcome event --censoring lost --baseline frailty --covariates marker"
STATIC = [*OPTIONS.split(), "--policy", "never=0", "--policy", "always=1", "--quiet"]
PERIODS, LENGTH = 12, 6


def truths(world: NewUsers, names: list[str]) -> dict[str, list[float]]:
    starts = range(PERIODS - LENGTH + 1)
    return {name: world.truth(POLICIES[name][1], starts, LENGTH, 1_000_000).tolist() for name in names}


def coverage(arguments: argparse.Namespace) -> None:
    """Each replicate is kept as it finishes, and several processes can share them."""
    world, folder = NewUsers(), arguments.out / f"coverage-{arguments.patients}"
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    for seed in range(arguments.replicates)[arguments.part - 1 :: arguments.parts]:
        if not (path := folder / f"{seed}.json").exists():
            cohort = dltmle.Cohort.from_long(world.sample(arguments.patients, PERIODS, 1000 + seed), **COLUMNS)
            rules = {name: rule for name, (rule, _) in POLICIES.items()}
            options = {"eligible": ELIGIBLE, "trials": "every", "horizons": range(1, LENGTH + 1), "threads": 1}
            dltmle.estimate(cohort, rules, seed=seed, **options).to_json(path)
    truth = truths(world, list(POLICIES))
    curves = truth | {f"{name} - never": np.subtract(own, truth["never"]).tolist() for name, own in truth.items()}
    rows = []
    for result in (json.loads(path.read_text()) for path in folder.glob("*.json")):
        differences = [row for row in result["contrasts"] if row["kind"] == "difference"]
        for row in [*result["estimates"], *differences]:
            name = f"{row['policy']} - never" if "kind" in row else row["policy"]
            true = curves[name][row["horizon"] - 1]
            covers = row["lower"] <= true <= row["upper"] if row["supported"] and row["se"] else None
            rows.append((name, row["horizon"], true, row["estimate"] - true, row["se"], covers))
    table, last = (
        pl.DataFrame(rows, ["name", "horizon", "truth", "error", "se", "covers"], orient="row"),
        pl.col("horizon") == LENGTH,
    )
    summary = table.group_by("name", maintain_order=True).agg(
        runs=last.sum(),
        withheld=pl.col("covers").filter(last).null_count(),
        truth=pl.col("truth").last(),
        bias=pl.col("error").filter(last).mean(),
        sd=pl.col("error").filter(last).std(),
        se=pl.col("se").filter(last).mean(),
        coverage=pl.col("covers").filter(last).mean(),
        over_all_horizons=pl.col("covers").mean(),
    )
    with pl.Config(float_precision=4, tbl_rows=20, tbl_cols=20, tbl_width_chars=140):
        print(summary)


def scale(arguments: argparse.Namespace) -> None:
    """Events are rare here, so that most patients have all 60 rows, and anyone at risk is eligible."""
    with tempfile.TemporaryDirectory() as folder:
        NewUsers(risk=-6.5).sample(200_000, 60, 0).write_parquet(data := f"{folder}/table.parquet")
        plain, trials = (
            seconds_and_gigabytes([data, *STATIC, *more, "--json", f"{folder}/result.json"])
            for more in ([], ["--trials", "every"])
        )
        run = json.loads(Path(folder, "result.json").read_text())["run"]
    print(f"plain: {plain[0]:.0f} s, {plain[1]:.1f} GB")
    print(f"{run['trials']:,} trials of {run['periods']} periods: {trials[0]:.0f} s, {trials[1]:.1f} GB")
    print(f"{trials[0] / plain[0]:.2f} times the time")


def peer(arguments: argparse.Namespace) -> None:
    """Whole processes, from Parquet to the risks with their intervals."""
    if not importlib.util.find_spec("pySEQTarget"):
        print("pySEQTarget is left out: pip install pySEQTarget")
        return
    world, rows = NewUsers(), []
    truth = [own[-1] for own in truths(world, ["never", "always"]).values()]
    with tempfile.TemporaryDirectory() as folder:
        data, answer = f"{folder}/table.parquet", Path(folder, "result.json")
        trials = ["--eligible", ELIGIBLE, "--trials", "every", "--horizons", str(LENGTH), "--json", str(answer)]
        theirs = [sys.executable, str(Path(__file__).with_name("trials_peer.py")), data, str(LENGTH), str(answer)]
        ours = [sys.executable, "-m", "dltmle", "estimate", data, *STATIC, *trials]
        commands = {"dltmle": ours, "pySEQTarget, no intervals": [*theirs, "0"]}
        for seed in range(arguments.samples):
            world.sample(arguments.patients, PERIODS, seed).write_parquet(data)
            resampled = (
                {} if seed else {f"pySEQTarget, {arguments.resamples} resamples": [*theirs, str(arguments.resamples)]}
            )
            for name, command in (commands | resampled).items():
                answer.unlink(missing_ok=True)
                cost, risks = cost_of(command), json.loads(answer.read_text())["estimates"]
                rows.append((name, *cost, *[row["estimate"] - true for row, true in zip(risks, truth, strict=True)]))
    table = pl.DataFrame(rows, ["name", "seconds", "gigabytes", "never", "always"], orient="row")
    errors = (pl.col("never", "always") ** 2).mean().sqrt().name.prefix("error: ")
    with pl.Config(float_precision=4, fmt_str_lengths=40):
        print(table.group_by("name", maintain_order=True).agg(pl.len(), pl.median("seconds", "gigabytes"), errors))


def main() -> None:
    studies = {study.__name__: study for study in (coverage, scale, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    for name, default in {
        "patients": 5000,
        "replicates": 300,
        "part": 1,
        "parts": 1,
        "samples": 5,
        "resamples": 100,
    }.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--out", type=Path, default=Path("build/trials"))
    arguments = parser.parse_args()
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
