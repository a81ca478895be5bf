"""A benchmark is a group of rivals. Each is timed by pytest-benchmark, with its peak memory and its useful work."""

from __future__ import annotations

import ctypes
import gc
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest
import torch

import dltmle

Measure = Callable[..., None]


def _status(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) * 1024 if found else 0


def peak_growth(run: Callable[[], Any], device: str) -> int | None:
    """How far one call raises memory above what is held before it. Known on Linux and on GPUs."""
    gc.collect()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run()
        return torch.cuda.max_memory_allocated() - before
    if not Path("/proc/self/clear_refs").exists():
        return None
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    run()
    return _status("VmHWM") - before


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request: pytest.FixtureRequest) -> str:
    return str(request.param)


@pytest.fixture
def measure(benchmark: Any, device: str) -> Measure:
    warnings.simplefilter("ignore", dltmle.DltmleWarning)

    def run(group: str, rival: str, function: Callable[[], Any], flops: float = 0, rounds: int = 15) -> None:
        def finished() -> None:
            function()
            if device == "cuda":
                torch.cuda.synchronize()

        finished()
        benchmark.group = group if device == "cpu" else f"{group} (GPU)"
        benchmark.extra_info.update(rival=rival, flops=flops * (device == "cpu"), memory=peak_growth(finished, device))
        benchmark.pedantic(finished, rounds=rounds)

    return run
