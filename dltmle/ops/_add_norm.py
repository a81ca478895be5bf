"""Residual, dropout and layer norm in one kernel, and the dropout between a layer's two linear maps."""

from typing import Any

import torch
from torch import Tensor

from dltmle.native import _cpu
from dltmle.ops import reference
from dltmle.ops._dispatch import check_floats, check_indices, host, require, takes_gpu_path, triton_kernels


def add_norm(
    residual: Tensor,
    branch: Tensor,
    weight: Tensor,
    bias: Tensor,
    offsets: Tensor,
    *,
    dropout: float = 0.0,
    seed: int = 0,
) -> Tensor:
    """`layer_norm(residual + dropout(branch))` over packed tokens, (tokens, width)."""
    check_floats("add_norm", residual, branch, weight, bias)
    fits = residual.dim() == 2 and residual.shape == branch.shape and weight.shape == bias.shape == residual.shape[1:]
    require(fits, "add_norm needs residual and branch (tokens, width), and weight and bias (width,).")
    require(0 <= dropout < 1, "dropout must lie in [0, 1).")
    check_indices("offsets", offsets, residual)
    out: Tensor = _forward(residual, branch, weight, bias, offsets, dropout, seed % 2**32)
    return out


def drop(x: Tensor, offsets: Tensor, dropout: float, seed: int) -> Tensor:
    if not dropout or not takes_gpu_path(x):
        return reference.drop(x, offsets, dropout, seed)
    out: Tensor = _drop(x, offsets, dropout, seed % 2**32)
    return out


@torch.library.custom_op("dltmle::add_norm", mutates_args=())
def _forward(
    residual: Tensor, branch: Tensor, weight: Tensor, bias: Tensor, offsets: Tensor, dropout: float, seed: int
) -> Tensor:
    out: Tensor
    if takes_gpu_path(residual):
        out = triton_kernels("add_norm").forward(residual, branch, weight, bias, offsets, dropout, seed)
        return out
    out, inputs = (
        residual.new_empty(residual.shape, dtype=torch.float32),
        [*map(host, (residual, branch, weight, bias))],
    )
    _cpu.add_norm(inputs, host(offsets, torch.int64), dropout, seed, out.numpy(), None, torch.get_num_threads())
    return out.to(residual.dtype)


@torch.library.custom_op("dltmle::add_norm_backward", mutates_args=())
def _backward(
    d_out: Tensor, residual: Tensor, branch: Tensor, weight: Tensor, offsets: Tensor, dropout: float, seed: int
) -> list[Tensor]:
    if takes_gpu_path(residual):
        return list(triton_kernels("add_norm").backward(d_out, residual, branch, weight, offsets, dropout, seed))
    inputs = residual, branch, weight, weight  # the bias is not read
    slopes = [x.new_empty(x.shape, dtype=torch.float32) for x in inputs]
    _cpu.add_norm(
        [*map(host, inputs)],
        host(offsets, torch.int64),
        dropout,
        seed,
        host(d_out),
        [*map(host, slopes)],
        torch.get_num_threads(),
    )
    return [slope.to(x.dtype) for slope, x in zip(slopes, inputs, strict=True)]


@torch.library.custom_op("dltmle::drop", mutates_args=())
def _drop(x: Tensor, offsets: Tensor, dropout: float, seed: int) -> Tensor:
    out: Tensor = triton_kernels("add_norm").drop(x, offsets, dropout, seed)
    return out


def _like_first(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape)


@_backward.register_fake
def _(_: Tensor, residual: Tensor, branch: Tensor, weight: Tensor, *__: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in (residual, branch, weight, weight)]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3], inputs[4])
    ctx.stream = inputs[5:]


def _save_drop(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.stream = inputs[2:]


_forward.register_fake(_like_first)
_drop.register_fake(_like_first)
_forward.register_autograd(
    lambda ctx, d_out: (*_backward(d_out, *ctx.saved_tensors, *ctx.stream), None, None, None), setup_context=_save
)
_drop.register_autograd(
    lambda ctx, d_out: (_drop(d_out, *ctx.saved_tensors, *ctx.stream), None, None, None), setup_context=_save_drop
)
