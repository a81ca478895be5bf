"""The heterogeneous embedding: a projection for each kind of token, beside codes for its kind and its period."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dltmle.arrays import Floats, Ints
from dltmle.native import _cpu
from dltmle.ops._dispatch import (
    check_floats,
    check_indices,
    check_values,
    host,
    is_plain_eager,
    require,
    takes_gpu_path,
    triton_kernels,
)
from dltmle.ops._prepared import is_prepared


def embed(
    values: Sequence[Tensor],
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    kinds: Tensor,
    periods: Tensor,
    kind_codes: Tensor,
    time_codes: Tensor,
) -> Tensor:
    """Packed tokens `[values @ weight + bias, kind_codes[kind], time_codes[period]]`.

    `kinds` and `periods` have one entry for each token. `values[k]` is (tokens of kind k, features), in the order in
    which those tokens appear. `weights[k]` is (features, dim) and `biases[k]` is (dim,).
    """
    check_floats("embed", *values, *weights, *biases, kind_codes, time_codes)
    require(kind_codes.dim() == time_codes.dim() == 2, "kind_codes and time_codes must be matrices.")
    require(0 < len(values) == len(weights) == len(biases) == kind_codes.shape[0], "embed needs one of each per kind.")
    for x, weight, bias in zip(values, weights, biases, strict=True):
        fits = x.dim() == 2 and weight.shape == (x.shape[1], *bias.shape) and bias.shape == biases[0].shape[:1]
        require(fits, "embed needs values (n, features), weights (features, dim) and biases (dim,), with one dim.")
    tokens = sum([x.shape[0] for x in values])
    check_indices("kinds", kinds, kind_codes, tokens)
    check_indices("periods", periods, kind_codes, tokens)
    inputs = *values, *weights, *biases, kind_codes, time_codes
    out: Tensor
    if is_plain_eager(kinds, periods, *inputs):
        out = _Eager.apply(kinds, periods, _width(biases, kind_codes, time_codes), *inputs)
    else:
        out = _forward(list(values), list(weights), list(biases), kinds, periods, kind_codes, time_codes)[0]
    return out


def _width(biases: Sequence[Tensor], kind_codes: Tensor, time_codes: Tensor) -> int:
    return biases[0].shape[0] + kind_codes.shape[1] + time_codes.shape[1]


def _on_cpu(
    inputs: Sequence[Floats],
    places: tuple[Ints, Ints],
    tokens: Tensor,
    slopes: list[Any] | None = None,
    order: Ints | None = None,
) -> Ints:
    """Forward, or with `slopes` backward. Returns the tokens' `order` by kind, which that need not find again."""
    return _cpu.embed(list(inputs), *places, host(tokens), slopes, order, torch.get_num_threads())


def _places(kinds: Tensor, periods: Tensor) -> tuple[Ints, Ints]:
    return host(kinds, torch.int64), host(periods, torch.int64)


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kinds: Tensor, periods: Tensor, width: int, *inputs: Tensor) -> Tensor:
        out = torch.empty((kinds.shape[0], width), dtype=torch.float32, device="cpu")
        ctx.save_for_backward(kinds, periods, *inputs)
        ctx.inputs, ctx.places = [*map(host, inputs)], _places(kinds, periods)  # once, for both passes
        ctx.order = _on_cpu(ctx.inputs, ctx.places, out)
        return out.to(inputs[-2].dtype)

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        kinds, periods, *inputs = ctx.saved_tensors  # which refuses any that have been changed since
        if torch.is_grad_enabled():  # for a second derivative, which the op then refuses
            return None, None, None, *_backward(d_out, inputs, torch.from_numpy(ctx.order), kinds, periods)
        count, needed = len(ctx.inputs[-2]), ctx.needs_input_grad[3:]
        slopes = [
            np.empty(x.shape, np.float32) if at >= count or needed[at] else None for at, x in enumerate(ctx.inputs)
        ]
        _on_cpu(ctx.inputs, ctx.places, d_out, slopes, ctx.order)
        return None, None, None, *[None if own is None else torch.from_numpy(own) for own in slopes]


@torch.library.custom_op("dltmle::embed", mutates_args=())
def _forward(
    values: list[Tensor],
    weights: list[Tensor],
    biases: list[Tensor],
    kinds: Tensor,
    periods: Tensor,
    kind_codes: Tensor,
    time_codes: Tensor,
) -> tuple[Tensor, Tensor]:
    out = kind_codes.new_empty((len(kinds), _width(biases, kind_codes, time_codes)), dtype=torch.float32)
    if not takes_gpu_path(out):
        inputs = [host(own) for own in (*values, *weights, *biases, kind_codes, time_codes)]
        by_kind = _on_cpu(inputs, _places(kinds, periods), out)
        return out.to(kind_codes.dtype), torch.from_numpy(by_kind)
    counts = [len(x) for x in values]
    ordered, order = kinds.sort(stable=True)
    if not is_prepared(kinds):
        expected = torch.cat([kinds.new_full((count,), kind) for kind, count in enumerate(counts)])
        check_values(ordered == expected, "values[k] must have one row for each token of kind k.")
        check_values((periods >= 0) & (periods < len(time_codes)), "periods must be rows of time_codes.")
    for x, weight, bias, index, code in zip(values, weights, biases, order.split(counts), kind_codes, strict=True):
        triton_kernels("embed").forward(x, weight, bias, index, periods, code, time_codes, out)
    return out.to(kind_codes.dtype), order


@_forward.register_fake
def _(_: Any, __: Any, biases: list[Tensor], kinds: Tensor, ___: Any, codes: Tensor, time_codes: Tensor) -> Any:
    out = codes.new_empty((kinds.shape[0], _width(biases, codes, time_codes)))
    return out, kinds.new_empty(kinds.shape, dtype=torch.int64)


@torch.library.custom_op("dltmle::embed_backward", mutates_args=())
def _backward(
    d_out: Tensor, inputs: list[Tensor], order: Tensor, kinds: Tensor, periods: Tensor, of_values: bool = True
) -> list[Tensor]:
    """`inputs` and the result are the values, weights, biases, kind codes and time codes, end to end.

    The values are usually data, and unless `of_values` the result starts after them. That has a default, because graphs
    in torch.compile's cache outlive an upgrade, and may not pass it.
    """
    count = len(inputs[-2])
    first = 0 if of_values else count
    slopes = [x.new_empty(x.shape, dtype=torch.float32) for x in inputs]
    d_out = d_out.float().contiguous()
    if takes_gpu_path(d_out):
        for kind, index in enumerate(order.split([len(x) for x in inputs[:count]])):
            x, weight, _ = inputs[kind : 3 * count : count]
            triton_kernels("embed").backward(d_out, x, weight, index, *slopes[kind : 3 * count : count])
        start = len(inputs[2 * count])
        for slope, rows in zip(slopes[-2:], (kinds, periods), strict=True):
            triton_kernels("embed").sum_by_code(d_out[:, start : start + slope.shape[1]], rows, slope)
            start += slope.shape[1]
    else:
        written = [*[None] * first, *[slope.numpy() for slope in slopes[first:]]]
        _on_cpu([*map(host, inputs)], _places(kinds, periods), d_out, written, order.numpy())
    return [slope.to(x.dtype) for slope, x in zip(slopes[first:], inputs[first:], strict=True)]


@_backward.register_fake
def _(_: Tensor, inputs: list[Tensor], __: Tensor, ___: Tensor, ____: Tensor, of_values: bool = True) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in inputs[0 if of_values else inputs[-2].shape[0] :]]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    values, weights, biases, kinds, periods, kind_codes, time_codes = inputs
    ctx.save_for_backward(*values, *weights, *biases, kind_codes, time_codes, output[1], kinds, periods)


def _differentiate(ctx: Any, d_out: Tensor, _: Tensor) -> tuple[Any, ...]:
    *inputs, order, kinds, periods = ctx.saved_tensors
    n = inputs[-2].shape[0]
    of_values = any(x.requires_grad for x in inputs[:n])
    slopes = [None] * (0 if of_values else n) + _backward(d_out, inputs, order, kinds, periods, of_values)
    return slopes[:n], slopes[n : 2 * n], slopes[2 * n : 3 * n], None, None, slopes[-2], slopes[-1]


_forward.register_autograd(_differentiate, setup_context=_save)
