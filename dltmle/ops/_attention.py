"""Masked causal attention over packed trajectories."""

from typing import Any

import torch
from torch import Tensor

from dltmle.native import _cpu
from dltmle.ops._dispatch import check_floats, check_indices, host, require, takes_gpu_path, triton_kernels


def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    offsets: Tensor,
    *,
    visible: Tensor | None = None,
    dropout: float = 0.0,
    seed: int = 0,
) -> Tensor:
    """Attention within each patient, scaled by `1 / sqrt(head_dim)`.

    `q`, `k` and `v` are (tokens, heads, head_dim), and patient i holds tokens `offsets[i]` to `offsets[i + 1]`. A token
    attends to itself and to the first `visible[token]` tokens of its patient: by default, all those before it.
    The same `seed` drops the same weights on every device.
    """
    check_floats("attention", q, k, v)
    require(q.dim() == 3 and q.shape == k.shape == v.shape, "q, k and v must share a shape (tokens, heads, head_dim).")
    require(q.dtype == k.dtype == v.dtype, "q, k and v must share a dtype.")
    require(0 <= dropout < 1, "dropout must lie in [0, 1).")
    check_indices("offsets", offsets, q)
    if visible is not None:
        check_indices("visible", visible, q, q.shape[0])
    out: Tensor = _forward(q, k, v, offsets, visible, dropout, seed % 2**32)[0]
    return out


def _on_cpu(
    inputs: tuple[Tensor, ...], offsets: Tensor, visible: Tensor | None, dropout: float, seed: int, *gradients: Tensor
) -> None:
    q, k, v, out, stats = (host(x) for x in inputs)
    # Clamping keeps a huge int64 out of range instead of letting it wrap into range.
    prefixes = None if visible is None else host(visible.clamp(-1, 2**30), torch.int32)
    slopes = [host(x) for x in gradients] or None
    threads = torch.get_num_threads()
    _cpu.attention(q, k, v, host(offsets, torch.int64), prefixes, dropout, seed, out, stats, slopes, threads)


@torch.library.custom_op("dltmle::attention", mutates_args=())
def _forward(
    q: Tensor, k: Tensor, v: Tensor, offsets: Tensor, visible: Tensor | None, dropout: float, seed: int
) -> tuple[Tensor, Tensor]:
    stats = q.new_empty((*q.shape[:2], 2), dtype=torch.float32)
    if takes_gpu_path(q):
        return triton_kernels("attention").forward(q, k, v, offsets, visible, dropout, seed, stats), stats
    out = q.new_empty(q.shape, dtype=torch.float32)
    _on_cpu((q, k, v, out, stats), offsets, visible, dropout, seed)
    return out.to(q.dtype), stats


@_forward.register_fake
def _(q: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return q.new_empty(q.shape), q.new_empty((*q.shape[:2], 2), dtype=torch.float32)


@torch.library.custom_op("dltmle::attention_backward", mutates_args=())
def _backward(
    d_out: Tensor,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    out: Tensor,
    stats: Tensor,
    offsets: Tensor,
    visible: Tensor | None,
    dropout: float,
    seed: int,
) -> list[Tensor]:
    if takes_gpu_path(q):
        return list(triton_kernels("attention").backward(d_out, q, k, v, out, stats, offsets, visible, dropout, seed))
    slopes = [q.new_empty(q.shape, dtype=torch.float32) for _ in range(3)]
    _on_cpu((q, k, v, out, stats), offsets, visible, dropout, seed, d_out, *slopes)
    return [slope.to(q.dtype) for slope in slopes]


@_backward.register_fake
def _(d_out: Tensor, q: Tensor, *_: Any) -> list[Tensor]:
    return [q.new_empty(q.shape) for _ in range(3)]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:3], *output, *inputs[3:5])
    ctx.stream = inputs[5:]
    ctx.mark_non_differentiable(output[1])


def _differentiate(ctx: Any, d_out: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    return (*_backward(d_out, *ctx.saved_tensors, *ctx.stream), None, None, None, None)


_forward.register_autograd(_differentiate, setup_context=_save)
