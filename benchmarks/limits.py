"""A job at each of the stated limits, on one thread, to show that it finishes. Finished cases are kept."""

from __future__ import annotations

import argparse
import json
import subprocess
from pathlib import Path

from cliffs import Size
from scale import seconds_and_gigabytes

from dltmle import limits

SHIFT_OF_EIGHT = ", ".join([*[f"least(a{i} + 1, 2)" for i in range(8)], "natural"])  # 3 ** 8 combinations
ALL_SET = ", ".join(["0"] * limits.TREATMENTS)
# For each: the data, and more options.
CASES = {
    "estimates": (Size(3_000, periods=32, policies=limits.ESTIMATES // 32), []),
    "treatments": (Size(3_000, levels=3, treatments=limits.TREATMENTS), ["--policy", f"none={ALL_SET}"]),
    "combinations": (Size(3_000, levels=3, treatments=9), ["--policy", f"more={SHIFT_OF_EIGHT}"]),
    "levels": (Size(3_000, levels=limits.TREATMENT_LEVELS, treatments=2), []),
    "subgroups": (Size(5_000, subgroups=limits.GROUPS), []),
    "covariates": (Size(3_000, covariates=limits.COLUMNS), []),
    "codes": (Size(3_000, codes=limits.CODES), []),
    "features": (Size(3_000, covariates=1, words=limits.LEVELS - 1, texts=limits.FEATURES // limits.LEVELS), []),
    "weights": (Size(3_000), ["--hyperparameters", str(Path(__file__).with_name("largest_network.toml"))]),
    "rows": (Size(65_000, periods=100, covariates=1, policies=1), ["--frequency", "copies", "--horizons", "100"]),
    "periods": (Size(100, periods=limits.PERIODS), ["--horizons", "2500,5000,7500,10000", "--repeats", "1"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--out", type=Path, default=Path("build/limits"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases:
        (size, options), path = CASES[name], arguments.out / f"{name}.json"
        if not path.exists():
            data, answer = arguments.out / f"{name}.parquet", arguments.out / f"{name}-result.json"
            table = size.table()
            table.with_columns(copies=limits.ROWS // table.height).write_parquet(data)
            words = [str(data), *size.options(), *options, "--threads", "1", "--json", str(answer)]
            with (arguments.out / f"{name}.log").open("w") as log:
                path.write_text(json.dumps(seconds_and_gigabytes(words, stderr=log, stdin=subprocess.DEVNULL)))
            data.unlink()
        seconds, gigabytes = json.loads(path.read_text())
        print(f"{name:14} {seconds:7.0f} s {gigabytes:5.1f} GB", flush=True)


if __name__ == "__main__":
    main()
