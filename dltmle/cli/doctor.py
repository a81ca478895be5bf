"""`dltmle doctor`: what was built, what will run, and whether it agrees with the reference."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import platform
import sys
from typing import Any

import torch

from dltmle._version import __version__
from dltmle.native import _cpu
from dltmle.ops import _selfcheck
from dltmle.report.terminal import text_table
from dltmle.runtime.backend import available_threads, choose_backend


def _version(package: str) -> str:
    return importlib.metadata.version(package) if importlib.util.find_spec(package) else "not installed"


def doctor(options: dict[str, Any]) -> None:
    backend, gpus = choose_backend("auto"), range(torch.cuda.device_count())
    checks = {"CPU kernels": _selfcheck.disagreement(lambda kernels: _selfcheck.every_kernel(kernels, "cpu"), 2e-3)}
    checks["CPU targeting"] = _selfcheck.targeting_problem("cpu")
    for gpu in gpus:
        checks[f"Triton kernels on cuda:{gpu}"] = _selfcheck.network_problem(f"cuda:{gpu}")
        checks[f"CUDA targeting on cuda:{gpu}"] = _selfcheck.targeting_problem(f"cuda:{gpu}")
    rows = {
        "dltmle": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "Compiler": _cpu.COMPILER,
        "Instruction set": f"{_cpu.instruction_set()} (can run: {', '.join(_cpu.instruction_sets())})",
        "Threads": available_threads(),
        "torch": _version("torch"),
        "triton": _version("triton"),
        "CUDA module": "built" if importlib.util.find_spec("dltmle.native._cuda") else "not built: nvcc was not found",
        "GPUs": ", ".join(torch.cuda.get_device_name(gpu) for gpu in gpus)
        or "none, so the GPU kernels were not checked",
        "--backend auto": backend.name,
    } | {name: f"FAILED: {problem}" if problem else "agree with the reference" for name, problem in checks.items()}
    print(text_table(["", ""], list(rows.items())).split("\n", 2)[2])
    sys.exit(any(checks.values()))
