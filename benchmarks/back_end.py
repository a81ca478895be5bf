"""Each call of a `Fit` on a large cohort, with its time and its peak memory: `make bench-scale` runs it. Linux only."""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dltmle


def measured(name: str, call: Callable[[], Any]) -> Any:
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from the memory now in use
    started = time.perf_counter()
    output = call()
    seconds = time.perf_counter() - started
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    rows = f"{output.height:,} rows" if hasattr(output, "height") else ""
    print(f"{name:32}{seconds:8.1f} s{int(kilobytes) * 1024 / 1e9:7.2f} GB  {rows}", flush=True)
    return output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=1_000_000)
    patients = parser.parse_args().patients
    with tempfile.TemporaryDirectory() as folder:
        data = f"{folder}/registry.parquet"
        simulate = ["simulate", "registry", data, "--patients", str(patients), "--periods", "30"]
        subprocess.run([sys.executable, "-m", "dltmle", *simulate], check=True, capture_output=True)
        columns = dltmle.simulate.world("registry").columns
        cohort = measured("Cohort.from_long", lambda: dltmle.Cohort.from_long(data, **columns))
        fit = measured("train", lambda: dltmle.train(cohort, {"never": 0, "always": 1}))
        measured("estimate", fit.estimate)
        result = measured("estimate(compare=True)", lambda: fit.estimate(compare=True))
        measured("influence", lambda: fit.influence("always"))
        measured("weights", lambda: fit.weights("always"))
        measured("predict", lambda: fit.predict(data))
        measured("save", lambda: fit.save(folder))
        fit = None
        loaded = measured("load", lambda: dltmle.Fit.load(folder, cohort))
        assert measured("estimate after load", loaded.estimate).estimates.equals(result.estimates)
        print(result.comparison.filter(horizon=30).select("estimator", "policy", "estimate", "se"))


if __name__ == "__main__":
    main()
