"""Prints pytest-benchmark's JSON as one table, with each rate as a share of this machine's measured peak."""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path

from dltmle.native import _cpu
from dltmle.runtime.cores import available_threads


def peak_gigaflops() -> float:
    best = 0.0
    for _ in range(5):
        start = time.perf_counter()
        best = max(best, _cpu.multiply_adds(50_000_000, available_threads()) / (time.perf_counter() - start) / 1e9)
    return best


def main() -> None:
    document, peak = json.loads(Path(sys.argv[1]).read_text()), peak_gigaflops()
    print(
        f"{document['machine_info']['cpu'].get('brand_raw')}, {available_threads()} threads, {_cpu.instruction_set()}, peak {peak:.0f} GFLOP/s\n"
    )
    print("| benchmark | rival | ms | times dltmle's | peak MB | GFLOP/s | of peak |\n|" + " --- |" * 7)
    ours = {
        row["group"]: row["stats"]["min"] for row in document["benchmarks"] if row["extra_info"]["rival"] == "dltmle"
    }
    for row in document["benchmarks"]:
        info, seconds = row["extra_info"], row["stats"]["min"]
        rate = info["flops"] / seconds / 1e9
        memory = "" if info["memory"] is None else f"{info['memory'] / 1e6:.0f}"
        cells = [row["group"], info["rival"], f"{1e3 * seconds:.2f}", f"{seconds / ours[row['group']]:.1f}", memory]
        print("|", " | ".join([*cells, *([f"{rate:.0f}", f"{rate / peak:.0%}"] if rate else ["", ""])]), "|")


if __name__ == "__main__":
    main()
