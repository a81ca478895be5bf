"""`dltmle extract` on simulated MEDS events, beside what polars takes just to read them and sort them by patient."""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

import polars as pl
from scale import cost_of

from dltmle.simulate.new_users import NewUsers
from dltmle.simulate.records import as_meds, events_of

PATIENTS_OF_A_FILE, PERIODS, IDLE = 20_000, 24, 4
PROTOCOL = f"""
period = 30
periods = {PERIODS}
lookback = 365
entry = ["DX/diabetes"]
treatment = ["RX/statin*"]
supply = 30
outcome = ["DX/infarction"]
end = ["DISENROLLED"]
[covariates]
marker = ["LAB/marker"]
frailty = ["LAB/frailty"]
"""
READ_AND_SORT = "import polars as pl, sys; pl.read_parquet(sys.argv[1]).sort('subject_id')"


def write(folder: Path, events: int) -> int:
    """Each file has a run of patients, with its rows in the order of time. Returns how many rows that made."""
    folder.mkdir(parents=True)
    written = number = 0
    while written < events:
        table = NewUsers().sample(PATIENTS_OF_A_FILE, PERIODS, number)
        part = as_meds(events_of(table.with_columns(pl.col("id") + number * PATIENTS_OF_A_FILE), number, IDLE))
        part.sort("time").write_parquet(folder / f"{number}.parquet")
        written, number = written + part.height, number + 1
    return written


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000_000)
    with tempfile.TemporaryDirectory() as folder:
        source, protocol = Path(folder, "source"), Path(folder, "protocol.toml")
        events = write(source / "data", parser.parse_args().events)
        protocol.write_text(PROTOCOL)
        words = ["extract", str(source), "--protocol", str(protocol), "--out", f"{folder}/out", "--quiet"]
        ours = cost_of([sys.executable, "-m", "dltmle", *words])
        rows = pl.scan_parquet(f"{folder}/out/table.parquet").select(pl.len()).collect().item()
        print(f"extract: {events:,} events to {rows:,} rows in {ours[0]:.1f} s and {ours[1]:.1f} GB", flush=True)
        theirs = cost_of([sys.executable, "-c", READ_AND_SORT, f"{source}/data/*.parquet"])
    print(f"polars: {theirs[0]:.1f} s and {theirs[1]:.1f} GB. extract takes {ours[0] / theirs[0]:.2f} times as long.")


if __name__ == "__main__":
    main()
