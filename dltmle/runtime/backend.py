"""Chooses where the network and the targeting run."""

from __future__ import annotations

import importlib.util
import os
from dataclasses import dataclass
from pathlib import Path

from dltmle.errors import Notice, OptionError
from dltmle.native import _cpu

BACKENDS = ("auto", "cpu", "cuda", "reference")
# Looking for a driver first spares a machine without a GPU the import of torch.
_DRIVERS = ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg", "/dev/nvhost-gpu")


@dataclass(frozen=True)
class Backend:
    name: str = "cpu"
    device: str = "cpu"
    reference_ops: bool = False
    interpreted: bool = False  # the GPU path, on CPU tensors in Triton's interpreter
    gpu_targeting: bool = False
    notices: tuple[Notice, ...] = ()


def available_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1")))


def has_gpu() -> bool:
    if not any(Path(driver).exists() for driver in _DRIVERS):
        return False
    import torch

    return torch.cuda.is_available()


def choose_backend(name: str) -> Backend:
    if name not in BACKENDS:
        raise OptionError(f"'{name}' is not a back end. Choose from {', '.join(BACKENDS)}.")
    try:
        _cpu.instruction_set()
    except ValueError as error:
        raise OptionError(f"DLTMLE_ISA: {error}.") from error
    if name == "reference":
        return Backend("reference", reference_ops=True)
    if name != "cpu" and has_gpu():
        return _checked(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
    if name != "cuda":
        return Backend()
    if os.environ.get("TRITON_INTERPRET") == "1":
        return _checked("cpu")
    raise OptionError("--backend cuda needs a GPU that torch can use, and none was found. `dltmle doctor` shows more.")


def _checked(device: str) -> Backend:
    from dltmle.ops._selfcheck import network_problem, targeting_problem

    interpreted, notices = device == "cpu", []
    if interpreted:
        notices.append(
            Notice("interpreted", "There is no GPU: Triton's interpreter is running the GPU kernels, slowly.")
        )
    problem = network_problem(device) if importlib.util.find_spec("triton") else "triton is not installed"
    if problem:
        notices.append(
            Notice(
                "kernel_mismatch",
                f"The GPU kernels failed their check ({problem}), so the slower reference ops run on {device}. Please report this with the output of `dltmle doctor`.",
            )
        )
    targeting = None if interpreted else targeting_problem(device)
    if targeting:
        notices.append(Notice("cpu_targeting", f"Targeting runs on the CPU kernels: {targeting}"))
    return Backend("cuda", device, bool(problem), interpreted, not interpreted and not targeting, tuple(notices))
