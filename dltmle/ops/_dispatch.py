"""Which kernels serve a tensor, and how its memory reaches them."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import has_torch_function
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

_FLOATS = (torch.float32, torch.float16, torch.bfloat16)
_interpreting = False


@contextmanager
def interpreted() -> Iterator[None]:
    """Sends CPU tensors down the GPU path, for Triton's interpreter to run."""
    global _interpreting
    before, _interpreting = _interpreting, True
    try:
        yield
    finally:
        _interpreting = before


def takes_gpu_path(tensor: Tensor) -> bool:
    return tensor.is_cuda or _interpreting


def is_plain_eager(*tensors: Tensor) -> bool:
    """Whether nothing traces or transforms these CPU tensors. A small op then skips torch.library, which costs more than it."""
    if torch.compiler.is_compiling() or _interpreting or is_in_torch_dispatch_mode() or torch.jit.is_tracing():
        return False
    if torch._C._are_functorch_transforms_active():
        return False
    return not has_torch_function(tensors) and all(
        type(own) in (Tensor, torch.nn.Parameter) and own.is_cpu for own in tensors
    )


def triton_kernels(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"dltmle.ops._triton.{name}")
    except ModuleNotFoundError as error:
        if error.name != "triton":
            raise
        raise ImportError("dltmle's GPU kernels need Triton: pip install triton") from error


def host(tensor: Tensor, dtype: torch.dtype = torch.float32) -> NDArray[Any]:
    """A contiguous numpy view of a CPU tensor, copied only if it has to be."""
    if tensor.dtype != dtype:
        tensor = tensor.detach().to(dtype)
    return np.asarray(tensor.numpy(force=True), order="C")


def require(holds: bool, message: str) -> None:
    if not holds:
        raise ValueError(message)


def refuse_forward_mode(op: str, *tensors: Tensor) -> None:
    """torch.library would take the op for a constant, and give a derivative of zero."""
    if not torch.compiler.is_compiling() and any(unpack_dual(own).tangent is not None for own in tensors):
        raise NotImplementedError(f"{op} has no forward-mode derivative. ops.reference.{op} has.")


def check_floats(op: str, *tensors: Tensor) -> None:
    refuse_forward_mode(op, *tensors)
    for tensor in tensors:
        if tensor.dtype not in _FLOATS:
            raise TypeError(f"{op} takes float32, float16 or bfloat16, not {tensor.dtype}. ops.reference takes any.")
    require(len({tensor.device for tensor in tensors}) == 1, f"{op} needs all its tensors on one device.")


def check_indices(name: str, tensor: Tensor, like: Tensor, length: int | None = None) -> None:
    if tensor.dtype not in (torch.int32, torch.int64):
        raise TypeError(f"{name} must be int32 or int64, not {tensor.dtype}.")
    require(tensor.dim() == 1 and (length is None or tensor.shape[0] == length), f"{name} has the wrong shape.")
    require(tensor.device == like.device, f"{name} is on another device than the data.")


def check_values(holds: Tensor, message: str) -> None:
    """On a GPU the check is queued, so the host does not wait for it."""
    if holds.is_cuda:
        torch._assert_async(holds.all(), message)
    else:
        require(bool(holds.all()), message)


def check_offsets(offsets: Tensor, total: int, name: str = "offsets") -> None:
    require(len(offsets) > 0, f"{name} is empty.")
    valid = (offsets[0] == 0) & (offsets[-1] == total) & (offsets.diff() >= 0).all()
    check_values(valid, f"{name} must start at 0, never fall, and end at {total}.")
