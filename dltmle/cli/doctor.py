"""`dltmle doctor`: what was built, what will run, and whether it agrees with the reference."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import platform
import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from dltmle import simulate
from dltmle._version import __version__
from dltmle.job.options import Request, Training
from dltmle.job.plan import Plan
from dltmle.job.run import run
from dltmle.native import _cpu
from dltmle.native.cuda import build_record
from dltmle.ops import _selfcheck
from dltmle.report.terminal import text_table
from dltmle.runtime.backend import Backend, check_backend
from dltmle.runtime.cores import available_threads
from dltmle.runtime.gpu import Gpu, UnusableGpuError, seems_to_have_gpu


def _version(package: str) -> str:
    return importlib.metadata.version(package) if importlib.util.find_spec(package) else "not installed"


def _xgboost() -> str:
    """It comes under two names, and pip will write the files of one over those of the other."""
    found = []
    for name in ("xgboost", "xgboost-cpu"):
        with suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{name} {importlib.metadata.version(name)}")
    if len(found) > 1:
        return f"{' and '.join(found)} share their files. Uninstall both, and then install one."
    return found[0] if found else "not installed"


def _gpus() -> dict[int, Gpu | UnusableGpuError]:
    """As far as the first that opens can count them."""
    found: dict[int, Gpu | UnusableGpuError] = {}
    count = int(seems_to_have_gpu())
    while (index := len(found)) < count:
        try:
            found[index] = gpu = Gpu(index)
            count = gpu.module.device_count()
        except UnusableGpuError as reason:
            found[index] = reason
    return found


def _fused_problem(gpu: Gpu) -> str | None:
    """A job holds the kernels against the CPU's as it goes, so this runs a tiny one."""
    training = Training(preset="paper", hyperparameters={"max_epochs": 1, "dropout": 0.1}, backend="cpu")
    plan = Plan.of(simulate.world("registry").cohort(30, 4), {"never": 0}, training, Request())
    run(replace(plan, context=replace(plan.context, backend=Backend("cuda", gpu=gpu))), None, False, False)
    return " ".join(notice.message for notice in gpu.notices) if gpu.given_up else None


def _checks(gpus: dict[int, Gpu | UnusableGpuError]) -> dict[str, str | None]:
    checks = {"CPU kernels": _selfcheck.disagreement(lambda kernels: _selfcheck.every_kernel(kernels, "cpu"), 2e-3)}
    checks["CPU targeting"] = _selfcheck.targeting_problem()
    for index, gpu in gpus.items():
        if isinstance(gpu, Gpu):
            checks[f"CUDA kernels on GPU {index}"] = _fused_problem(gpu)
    for index in range(torch.cuda.device_count() if importlib.util.find_spec("triton") else 0):
        if _selfcheck.device_works(device := f"cuda:{index}"):
            checks[f"Triton kernels on GPU {index}"] = _selfcheck.network_problem(device)
    return checks


def doctor(options: dict[str, Any]) -> None:
    check_backend("auto")
    gpus = _gpus()
    checks = _checks(gpus)
    works = isinstance(first := gpus.get(0), Gpu) and not first.given_up
    rows = {
        "dltmle": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "Compiler": _cpu.COMPILER,
        "Instruction set": f"{_cpu.instruction_set()} (can run: {', '.join(_cpu.instruction_sets())})",
        "Threads": f"{available_threads()}, on {_cpu.THREADS}",
        "torch": _version("torch"),
        "triton": _version("triton"),
        "xgboost": _xgboost(),
        "CUDA module": build_record(),
        "GPUs": "; ".join(gpu.facts.name if isinstance(gpu, Gpu) else f"unusable: {gpu}" for gpu in gpus.values())
        or "no NVIDIA driver, so the CUDA kernels were not checked",
        "--backend auto": "cuda for a job that is large enough to gain" if works else "cpu",
    } | {name: f"FAILED: {problem}" if problem else "agree with the reference" for name, problem in checks.items()}
    print(text_table(["", ""], list(rows.items())).split("\n", 2)[2])
    sys.exit(any(checks.values()))
