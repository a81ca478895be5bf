"""Checks the ops' kernels, on the CPU or a GPU, against the reference on a tiny batch. None means that they agree."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from dltmle import ops
from dltmle.ops._add_norm import drop
from dltmle.ops._dispatch import interpreted


def disagreement(run: Callable[[Any], list[Tensor]], tolerance: float) -> str | None:
    expected = run(ops.reference)
    try:
        got = run(ops)
        error = (
            torch.stack([(a - b).abs().max() / b.abs().max() for a, b in zip(got, expected, strict=True)]).max().item()
        )
    except Exception as failure:  # a compiler, a driver or a launch can fail in any way
        return f"{type(failure).__name__}: {str(failure).strip().splitlines()[-1] if str(failure).strip() else ''}"
    return None if error < tolerance else f"they differ from the reference by {error:.1e}"


def every_kernel(
    kernels: Any, device: str, width: int = 40, heads: int = 4, dropout: float = 0.1, dtype: torch.dtype = torch.float32
) -> list[Tensor]:
    """A loss and its gradients, through every network op."""
    generator, dim = torch.Generator().manual_seed(0), width - 8
    shapes = [(12, 5), (12, 1), (5, dim), (1, dim), (dim,), (2, 4), (24, 4), (width,), (width,), (7, width)]
    leaves = [torch.randn(shape, generator=generator).to(device, dtype).requires_grad_() for shape in shapes]
    position, offsets = torch.arange(24, device=device), torch.tensor([0, 5, 24], device=device)
    x = kernels.embed(leaves[:2], leaves[2:4], [leaves[4]] * 2, position % 2, position, *leaves[5:7])
    x = x + kernels.embed_codes(leaves[9], position % 7, torch.arange(25, device=device) ** 2 // 24)
    q, options = x.unflatten(1, (heads, -1)), {"dropout": dropout, "seed": 3}
    mixed = kernels.attention(q / 4, q.flip(1), q.flip(2), offsets, visible=position % 5, **options).flatten(1)
    mixed = (drop if kernels is ops else ops.reference.drop)(mixed, offsets, dropout, 4)
    logits = kernels.add_norm(x, mixed, *leaves[7:9], offsets, **options)
    ones, onward = torch.ones(24, device=device), torch.arange(25, device=device)
    table = ops.HeadTable(
        position,
        position % 4,
        position % 3 + 2,
        position % 3,
        ones,
        0 * ones,
        onward,
        23 - position,
        position % 2,
        ones * (position % 3 != 1),
    )
    loss = kernels.td_loss(logits, table)
    return [loss, *torch.autograd.grad(loss, leaves)]


def device_works(device: str) -> bool:
    """Not if it is missing, full, or too old for this build of torch."""
    if not torch.cuda.is_available():
        return False
    try:
        return bool(torch.ones(1, device=device).neg().item() == -1)
    except RuntimeError:
        return False


@functools.cache
def network_problem(device: str) -> str | None:
    with interpreted() if device == "cpu" else nullcontext(), torch.enable_grad():
        return disagreement(lambda kernels: every_kernel(kernels, device), 2e-3)


@functools.cache
def targeting_problem() -> str | None:
    link = torch.arange(200)
    odds, weight = (link[:, None] * torch.arange(3)).sin().exp(), link.double().cos()
    offsets = torch.arange(0, 201, 4)
    node, terms = torch.where(link % 4 == 0, -1, link), torch.arange(201)
    chains = ops.Chains(
        odds, link % 4, offsets, node, link % 2, 0 * link + 3, weight, weight / 9, terms, 199 - link, weight.abs()
    )
    epsilon = weight[:12].view(4, 3)

    def run(kernels: Any) -> list[Tensor]:
        scores = [kernels.chain_score(chains, epsilon, weight[:50].abs(), stage) for stage in (-1, 2)]
        return [
            *scores,
            kernels.chain_influence(chains, epsilon),
            kernels.cumulative_weights(weight + 1.5, offsets, 9.0),
        ]

    return disagreement(run, 1e-10)
