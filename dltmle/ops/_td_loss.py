"""The temporal-difference, treatment and censoring losses of a head table, in one reduction."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from dltmle.native import HeadTable, _cpu
from dltmle.ops._dispatch import check_floats, host, is_plain_eager, require, takes_gpu_path, triton_kernels

_DTYPES = {
    "token": torch.int32,
    "column": torch.int32,
    "count": torch.int32,
    "loss": torch.int32,
    "weight": torch.float32,
    "constant": torch.float32,
    "term_offsets": torch.int64,
    "term_token": torch.int32,
    "term_column": torch.int32,
    "term_coefficient": torch.float32,
}


def td_loss(logits: Tensor, table: HeadTable) -> Tensor:
    """The float32 sum of the table's weighted losses over `logits`, (tokens, columns). Targets take no gradient."""
    check_floats("td_loss", logits)
    require(logits.dim() == 2, "logits must be (tokens, columns).")
    fields = [getattr(table, name).to(dtype) for name, dtype in _DTYPES.items()]
    total: Tensor = _Eager.apply(logits, *fields) if is_plain_eager(logits, *fields) else _forward(logits, fields)[0]
    return total


def _on_cpu(logits: Tensor, table: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    gradient = logits.new_empty(logits.shape, dtype=torch.float32)
    entries = HeadTable(*[host(field, field.dtype) for field in table])
    loss = _cpu.td_loss(host(logits), entries, gradient.numpy(), torch.get_num_threads())
    return torch.tensor(loss, dtype=torch.float32), gradient


class _Final(torch.autograd.Function):
    """Ties the gradient to the logits, or a second derivative would take it for a constant."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, logits: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> NoReturn:
        raise RuntimeError("td_loss has no second derivative. ops.reference.td_loss has.")


class _Eager(torch.autograd.Function):
    """The first backward pass scales the forward pass's gradient in place. Any later one works it out again."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, *table: Tensor) -> Tensor:
        total, ctx.gradient = _on_cpu(logits, table)
        ctx.save_for_backward(logits, *table)
        return total

    @staticmethod
    def backward(ctx: Any, d_total: Tensor) -> tuple[Tensor | None, ...]:
        gradient, ctx.gradient = ctx.gradient, None
        if gradient is None:
            gradient = _on_cpu(ctx.saved_tensors[0], ctx.saved_tensors[1:])[1]
        if torch.is_grad_enabled():
            return _Final.apply(gradient, ctx.saved_tensors[0]) * d_total, *[None] * len(_DTYPES)
        return gradient.mul_(d_total), *[None] * len(_DTYPES)


@torch.library.custom_op("dltmle::td_loss", mutates_args=())
def _forward(logits: Tensor, table: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The loss and its gradient, which costs next to nothing more."""
    require(all(field.device == logits.device for field in table), "The head table is on another device.")
    if takes_gpu_path(logits):
        total, gradient = triton_kernels("td_loss").forward(logits, HeadTable(*[field.contiguous() for field in table]))
        return total, gradient
    return _on_cpu(logits, table)


@_forward.register_fake
def _(logits: Tensor, _: list[Tensor]) -> tuple[Tensor, Tensor]:
    return logits.new_empty((), dtype=torch.float32), logits.new_empty(logits.shape, dtype=torch.float32)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[1])
    ctx.logits = inputs[0]
    ctx.set_materialize_grads(False)  # or autograd would fill a gradient of the gradient with zeros
    ctx.mark_non_differentiable(output[1])


def _differentiate(ctx: Any, d_total: Tensor, _: Tensor) -> tuple[Tensor, list[None]]:
    gradient = _Final.apply(ctx.saved_tensors[0], ctx.logits) if torch.is_grad_enabled() else ctx.saved_tensors[0]
    return (gradient * d_total).to(ctx.logits.dtype), [None] * len(_DTYPES)


_forward.register_autograd(_differentiate, setup_context=_save)
