"""Whole jobs, from Parquet to JSON, against another commit's in the same run: `make bench-against COMMIT=...`.

The two take turns, and each keeps its quickest run. Finished cases are kept.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
from fitting import HEADLINE
from scale import Case, seconds_and_gigabytes, write

from dltmle.native import _cpu

ROOT = Path(__file__).resolve().parents[1]
LONG = "--id id --time t --censoring lost"
REST = "--treatment treated --outcome event --baseline age,sex --policy never=0 --policy always=1 --quiet"
# For each: the data, its options, and how often to run it.
CASES = {
    "5k": (Case(5_000, 20), LONG, 5),
    "5k, report": (Case(5_000, 20), f"{LONG} --out {{out}} --overwrite", 3),
    "5k, glm": (Case(5_000, 20), f"{LONG} --learner glm", 3),
    "5k, glm, sequential": (Case(5_000, 20), f"{LONG} --learner glm --targeting sequential", 3),
    "1k, paper": (Case(1_000, 10), f"{LONG} --preset paper", 5),
    "1k, super learner": (Case(1_000, 5), f"{LONG} --learner superlearner", 3),
    "20k, rows stop, subgroups": (Case(20_000, 12, "registry-stops"), f"{LONG} --by sex --rmst", 3),
    "20k, intervals": (Case(20_000, 24), "--id id --start start --stop t --period 2", 3),
    "10k, 100 covariates": (Case(10_000, 12, noise=98), LONG, 3),
    "40k, drawn": (Case(40_000, 12, "drawn-1002"), LONG, 2),
    "30k, 300 flags": (Case(30_000, 12, "drawn-1008", diagnoses="flags"), LONG, 1),
    "20k, 365 periods": (Case(20_000, 365, "registry-long"), LONG, 2),
    "100k, 400 covariates": (Case(100_000, 48, noise=398), LONG, 1),
    "100k": (Case(100_000), LONG, 2),
    "1m": (Case(1_000_000), LONG, 2),
}


def install(commit: str, folder: Path) -> Path:
    """That commit's package, with its own native build, to put on the path."""
    target = folder / commit
    if not (target / "dltmle").exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
        environment = os.environ | {"CMAKE_ARGS": "-DDLTMLE_CUDA=OFF"}
        subprocess.run([*pip, "--target", str(target), f"git+{ROOT.as_uri()}@{commit}"], check=True, env=environment)
    return target


def measure(name: str, packages: dict[str, Path], folder: Path) -> dict[str, tuple[float, float]]:
    (case, options, runs), data = CASES[name], folder / "data.parquet"
    write(case, data, 100_000)
    if "--start" in options:
        pl.read_parquet(data).with_columns(start=pl.col("t") - 1).write_parquet(data)
    best = dict.fromkeys(packages, (float("inf"), 0.0))
    # pip compiles what it installs, so the checkout must be allowed its byte code too.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    for _ in range(runs):
        for version, package in packages.items():
            words = f"{options.format(out=f'out-{version}')} {REST} --covariates {case.covariates} --json -".split()
            measured = seconds_and_gigabytes(
                [str(data), *words],
                stderr=subprocess.PIPE,
                cwd=folder,
                env=environment | {"PYTHONPATH": str(package)},
            )
            best[version] = min(best[version], measured)
    data.unlink()
    return best


def training(packages: dict[str, Path], folder: Path) -> None:
    """Through `dltmle.fit`, at the three sizes of the headline, on each instruction set that has wide vectors."""
    for instruction_set in [own for own in _cpu.instruction_sets() if not own.startswith("portable")]:
        best = dict.fromkeys(packages, np.zeros(len(HEADLINE)))
        for version, package in 3 * [*packages.items()]:
            path = os.pathsep.join([str(package), str(ROOT / "benchmarks")])
            environment = os.environ | {"PYTHONPATH": path, "DLTMLE_ISA": instruction_set}
            rates = subprocess.check_output(
                [sys.executable, "-W", "ignore", "-m", "fitting"], cwd=folder, env=environment
            )
            best[version] = np.maximum(best[version], json.loads(rates))
        ratios = best["now"] / best["then"]
        print(
            f"training on {instruction_set}: {ratios.round(2)}, or {ratios.prod() ** (1 / len(ratios)):.2f} times as fast",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--cases", nargs="+", default=[*CASES, "training"], choices=[*CASES, "training"])
    parser.add_argument("--out", type=Path, default=Path("build/against"))
    arguments = parser.parse_args()
    folder = arguments.out.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    packages = {"then": install(arguments.commit, folder), "now": ROOT}
    now = subprocess.check_output(["git", "describe", "--always", "--dirty"], cwd=ROOT, text=True).strip()
    for name in arguments.cases:
        if name == "training":
            training(packages, folder)
            continue
        path = folder / f"{arguments.commit} to {now}, {name}.json"
        if not path.exists() or now.endswith("dirty"):
            path.write_text(json.dumps(measure(name, packages, folder)))
        best = json.loads(path.read_text())
        cells = [f"{version} {seconds:7.1f} s {gigabytes:5.2f} GB" for version, (seconds, gigabytes) in best.items()]
        print(f"{name:28}", *cells, f"{best['then'][0] / best['now'][0]:5.2f} times as fast", sep="   ", flush=True)


if __name__ == "__main__":
    main()
