"""Large cohorts, from a Parquet file to the JSON with default settings: `make bench-scale`. Finished cases are kept."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pyarrow import parquet

from dltmle import simulate
from dltmle.simulate.drawn import Diagnoses, drawn_world


@dataclass(frozen=True)
class Case:
    patients: int
    periods: int = 30
    world: str = "registry"
    noise: int = 0  # covariates that say nothing
    horizons: str = "all"
    diagnoses: Diagnoses = "none"  # of a drawn world

    @property
    def simulated(self) -> simulate.World:
        if self.diagnoses == "none":
            return simulate.world(self.world)
        return drawn_world(int(self.world.removeprefix("drawn-")), diagnoses=self.diagnoses)

    @property
    def covariates(self) -> str:
        return ",".join([*self.simulated.columns["covariates"], *[f"x{i}" for i in range(self.noise)]])


CASES = {
    "100k": Case(100_000),
    "1m": Case(1_000_000),
    "long": Case(20_000, 365, "registry-long", horizons=",".join(str(round(365 * k / 12)) for k in range(1, 13))),
    "wide": Case(100_000, 48, noise=398),
    "10m": Case(10_000_000),
}


def write(case: Case, path: Path, seed: int) -> None:
    rng, writer = np.random.default_rng(seed), None
    for chunk in case.simulated._chunks(case.patients, case.periods, seed):
        for part in chunk.iter_slices(200_000):
            noise = rng.standard_normal((case.noise, part.height), np.float32)
            table = part.with_columns(pl.Series(f"x{i}", values) for i, values in enumerate(noise)).to_arrow()
            writer = writer or parquet.ParquetWriter(path, table.schema, compression="none", use_dictionary=False)
            writer.write_table(table)
    assert writer
    writer.close()


def cost_of(command: list[str], **options: Any) -> tuple[float, float]:
    """Seconds and gigabytes. A child's peak memory starts at its parent's, so a small process in between measures it."""
    probe = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    started = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", probe, *command], **options)
    return time.perf_counter() - started, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def seconds_and_gigabytes(arguments: list[str], **options: Any) -> tuple[float, float]:
    """Of one `dltmle estimate`."""
    return cost_of([sys.executable, "-m", "dltmle", "estimate", *arguments], **options)


def measure(name: str, folder: Path, seed: int) -> dict[str, Any]:
    case, data, answer = CASES[name], folder / f"{name}.parquet", folder / f"{name}-result.json"
    write(case, data, seed)
    options = "--id id --time t --treatment treated --outcome event --censoring lost --baseline age,sex"
    options += f" --covariates {case.covariates} --policy never=0 --policy always=1 --horizons {case.horizons} --quiet"
    seconds, gigabytes = seconds_and_gigabytes([str(data), *options.split(), "--json", str(answer)])
    data.unlink()
    truth = replace(case.simulated, policies={"never": "0", "always": "1"}).truth(
        case.periods, 30_000_000 // case.periods
    )
    finals = [row for row in json.loads(answer.read_text())["estimates"] if row["horizon"] == case.periods]
    risks = {
        row["policy"]: {"estimate": row["estimate"], "se": row["se"], "truth": truth[row["policy"]][-1]}
        for row in finals
    }
    row = {"seconds": seconds, "gigabytes": gigabytes, "risks": risks}
    if name == "1m":
        import eager

        row["share_of_an_eager_epoch"] = seconds * eager.patients_per_second(eager.Shape(30), 3) / case.patients
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default="100k,1m,long,wide", help="10m needs 70 GB of disk")
    parser.add_argument("--seed", type=int, default=100_000)
    parser.add_argument("--out", type=Path, default=Path("build/scale"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases.split(","):
        path = arguments.out / f"{name}-{arguments.seed}.json"
        if not path.exists():
            path.with_suffix(".partial").write_text(json.dumps(measure(name, arguments.out, arguments.seed)))
            os.replace(path.with_suffix(".partial"), path)
        print(name, path.read_text(), flush=True)


if __name__ == "__main__":
    main()
