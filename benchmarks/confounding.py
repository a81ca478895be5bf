"""Does the default learner find the confounding? Part of `make study`. It stores a row for each fit, and resumes.

Every method gets the same draws: the release, the default, and the presets that leave parts of the default out. Worlds
and samples are numbered from --first. Change the learner on those below 1000, and run the others once, to report.
"""

from __future__ import annotations

import argparse
import functools
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl
from against import install
from boosted import excess_after_trees
from confounding_tables import print_tables
from peer import by_lmtp
from yardsticks import effective_followers, excess_log_loss, weighted_with_the_truth

import dltmle
from dltmle import simulate
from dltmle.simulate.deepace import deepace_world
from dltmle.simulate.drawn import drawn_world

RELEASE = "82efc8e"
_ABLATION = ("release", "linear", "no-search", "no-network", "default")
_PEER = "lmtp"  # it runs only if --methods names it


@dataclass(frozen=True)
class Case:
    world: Callable[[int], simulate.World]
    patients: int
    worlds: int
    samples: int  # of each world
    methods: tuple[str, ...] = ("release", "default")
    periods: int | None = None
    options: dict[str, Any] = field(default_factory=dict)


def _named(name: str, number: int) -> simulate.World:
    return simulate.world(name)


_DOZEN = functools.partial(drawn_world, covariates=12, linear=False)
CASES = {
    "5,000": Case(_DOZEN, 5_000, 12, 2, _ABLATION),
    "40,000": Case(_DOZEN, 40_000, 4, 1, ("release", "linear", "no-search", "default")),
    "2 to 50 covariates": Case(drawn_world, 5_000, 10, 1),
    "flags": Case(functools.partial(drawn_world, covariates=4, diagnoses="flags"), 10_000, 12, 1),
    "codes": Case(functools.partial(drawn_world, covariates=4, diagnoses="codes"), 10_000, 12, 1, ("default",)),
    "linear": Case(functools.partial(drawn_world, linear=True), 2_000, 20, 1),
    "deepace": Case(deepace_world, 1_000, 10, 1, options={"targeting": "none"}),
    "deepace, targeted": Case(deepace_world, 1_000, 10, 1),
    **{
        f"{name}-{periods}": Case(functools.partial(_named, name), patients, 1, 20, periods=periods)
        for name, patients, periods in [
            ("simple", 1_000, 10), ("simple", 1_000, 20), ("simple", 1_000, 30), ("continuous", 500, 10),
            ("complex", 1_000, 10), ("complex", 1_000, 20), ("complex", 1_000, 30),
        ]
    },
}  # fmt: skip


@functools.cache
def _release_worker(package: Path) -> subprocess.Popen[str]:
    command = [sys.executable, str(Path(__file__).with_name("release_worker.py"))]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def _by_the_release(package: Path, table: pl.DataFrame, world: simulate.World, options: dict[str, Any]) -> Any:
    worker = _release_worker(package)
    assert worker.stdin and worker.stdout
    with tempfile.TemporaryDirectory() as folder:
        table.write_parquet(path := f"{folder}/table.parquet")
        job = {"table": path, "columns": world.columns, "policies": world.policies, "options": options}
        print(json.dumps(job), file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())


@functools.cache
def _truth(name: str, number: int) -> dict[str, float]:
    case = CASES[name]
    curves = case.world(number).truth(case.periods, draws=50_000 if case.worlds > 1 else 400_000)
    return {policy: float(curve[-1]) for policy, curve in curves.items()}


def run(job: tuple[dict[str, Any], Path]) -> dict[str, Any]:
    """`yardstick` is weighting with the true probabilities in the confounded worlds, and the truth in the others."""
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    row, package = job
    case = CASES[row["case"]]
    world = case.world(row["world"])
    table = world.sample(case.patients, case.periods, row["sample"])
    confounded = "true_treated" in table.columns and row["case"] != "linear"
    options, started = {"seed": row["sample"], "threads": 1, **case.options}, time.perf_counter()
    if row["method"] == "release":
        row["estimates"], row["seconds"] = (
            _by_the_release(package, table, world, options),
            time.perf_counter() - started,
        )
    elif row["method"] == _PEER:
        row["estimates"], row["seconds"] = by_lmtp(table, world, row["sample"]), time.perf_counter() - started
    else:
        cohort = dltmle.Cohort.from_long(table, **world.columns)
        fit = dltmle.train(cohort, world.policies, preset=row["method"], **options)
        result = fit.estimate()
        row["estimates"] = {name: result[name].estimate for name in world.policies}
        row["seconds"] = time.perf_counter() - started
        row["excess"] = excess_log_loss(fit, table) if "true_treated" in table.columns else None
        if row["method"] in ("linear", "default") and "linear" in case.methods and row["sample"] % 100 == 0:
            row["trees"] = excess_after_trees(fit, table, world)
    if confounded:
        row["followers"] = min(effective_followers(table, int(rule)) for rule in world.policies.values())
        return row | {
            "yardstick": {name: weighted_with_the_truth(table, int(world.policies[name])) for name in world.policies}
        }
    return row | {"yardstick": _truth(row["case"], row["world"])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", nargs="*", default=list(CASES), choices=CASES, help="none: only print what is stored"
    )
    parser.add_argument("--methods", nargs="+", choices=[*_ABLATION, _PEER], help="in place of each case's own")
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--worlds", type=int, help="in place of each case's own number")
    parser.add_argument("--samples", type=int, help="in place of each case's own number")
    parser.add_argument("--out", type=Path, default=Path("build/study"))
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    os.environ.update(POLARS_MAX_THREADS="1", OMP_NUM_THREADS="1")
    path, first = arguments.out / f"confounding-{arguments.first}.jsonl", arguments.first
    arguments.out.mkdir(parents=True, exist_ok=True)
    package = install(RELEASE, Path("build/against").resolve())

    def stored() -> list[dict[str, Any]]:
        """A line that a kill cut short is left out, and runs again."""
        lines = path.read_text().splitlines() if path.exists() else []
        return [json.loads(line) for line in lines if "yardstick" in line and line.endswith("}}")]

    done = [{key: row[key] for key in ("case", "world", "sample", "method")} for row in stored()]
    wanted = [
        {"case": name, "world": world, "sample": sample, "method": method}
        for name in arguments.cases
        for world in range(first, first + (arguments.worlds or CASES[name].worlds))
        for sample in range(100 * world, 100 * world + (arguments.samples or CASES[name].samples))
        for method in arguments.methods or CASES[name].methods
    ]
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool, path.open("a") as file:
        for row in pool.imap_unordered(run, [(row, package) for row in wanted if row not in done]):
            print("\n" + json.dumps(row), end="", file=file, flush=True)
    print_tables(stored())


if __name__ == "__main__":
    main()
