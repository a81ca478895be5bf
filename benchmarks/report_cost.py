"""What the report adds to a job: the same `dltmle estimate` with and without `--out`, in turns, each at its quickest.

Give it that command's arguments, or none for 5,000 registry patients. Checkpoints and the stored fit count as the report's.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path

from against import CASES, REST
from scale import seconds_and_gigabytes, write

_RUNS = 3


def simulated_job(folder: Path) -> list[str]:
    (case, options, _), data = CASES["5k"], folder / "data.parquet"
    write(case, data, 100_000)
    return [str(data), *f"{options} {REST} --covariates {case.covariates}".split()]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, bare, reported = Path(name), [], []
        job = sys.argv[1:] or simulated_job(folder)
        for run in range(_RUNS):
            bare.append(seconds_and_gigabytes(job, stderr=subprocess.DEVNULL)[0])
            reported.append(
                seconds_and_gigabytes([*job, "--out", str(folder / str(run))], stderr=subprocess.DEVNULL)[0]
            )
    print(f"The job takes {min(bare):.1f} s, and its report adds {min(reported) - min(bare):.1f} s.")


if __name__ == "__main__":
    main()
