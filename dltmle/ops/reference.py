"""Every op in plain PyTorch, for any dtype and device. These are the definitions that the kernels are tested against."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from dltmle.native.tables import BCE, EVERY_STAGE, SOFTMAX, Chains, HeadTable
from dltmle.ops._dropout import kept, locate

__all__ = ["add_norm", "attention", "chain_influence", "chain_score", "cumulative_weights", "embed", "td_loss"]


def embed(
    values: Sequence[Tensor],
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    kinds: Tensor,
    periods: Tensor,
    kind_codes: Tensor,
    time_codes: Tensor,
) -> Tensor:
    by_kind = torch.cat([x @ weight + bias for x, weight, bias in zip(values, weights, biases, strict=True)])
    projected = by_kind[kinds.argsort(stable=True).argsort()]
    return torch.cat([projected, kind_codes[kinds.long()], time_codes[periods.long()]], dim=1)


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
    patient, position = locate(offsets, len(q))
    longest = int(position.max()) + 1 if len(q) else 0

    def padded(x: Tensor) -> Tensor:
        return x.new_zeros(len(offsets) - 1, longest, *x.shape[1:]).index_put((patient, position), x)

    key = torch.arange(longest, device=q.device)
    allowed = (key < padded(position if visible is None else visible)[..., None]) | (key == key[:, None])
    scores = torch.einsum("pihd,pjhd->phij", padded(q), padded(k)) / q.shape[-1] ** 0.5
    weights = scores.masked_fill(~allowed[:, None], -torch.inf).softmax(-1)
    if dropout:
        patients, heads = (torch.arange(size, device=q.device) for size in weights.shape[:2])
        keep = kept(patients[:, None, None, None], key[:, None], heads[:, None, None], key, dropout, seed)
        weights = weights * keep / (1 - dropout)
    return torch.einsum("phij,pjhd->pihd", weights, padded(v))[patient, position]


def drop(x: Tensor, offsets: Tensor, dropout: float, seed: int) -> Tensor:
    if not dropout:
        return x
    patient, position = locate(offsets, len(x))
    features = torch.arange(x.shape[1], device=x.device)
    return x * kept(patient[:, None], position[:, None], 0, features, dropout, seed) / (1 - dropout)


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
    return functional.layer_norm(residual + drop(branch, offsets, dropout, seed), weight.shape, weight, bias)


def td_loss(logits: Tensor, table: HeadTable) -> Tensor:
    span = torch.arange(int(table.count.max()) if len(table.count) else 1, device=logits.device)
    inside = span < table.count[:, None]

    def read(token: Tensor, column: Tensor) -> Tensor:
        return logits[token.long()[:, None], (column[:, None] + span).clamp(max=logits.shape[1] - 1)]

    terms = table.term_coefficient[:, None] * read(table.term_token, table.term_column).detach().sigmoid()
    entry = torch.repeat_interleave(table.term_offsets.diff())
    own = read(table.token, table.column)
    target = table.constant[:, None] + torch.zeros_like(own).index_add(0, entry, terms.to(own.dtype))
    bce = functional.binary_cross_entropy_with_logits(own, target.to(own.dtype), reduction="none")
    softmax = -own.masked_fill(~inside, -1e4).log_softmax(1) * (span == table.constant[:, None])
    kind = table.loss[:, None]
    losses = torch.where(kind == BCE, bce, torch.where(kind == SOFTMAX, softmax, (own - target) ** 2))
    return (losses * inside * table.weight[:, None]).sum()


def cumulative_weights(ratios: Tensor, offsets: Tensor, bound: float = torch.inf) -> Tensor:
    patient, position = locate(offsets, len(ratios))
    padded = ratios.new_ones(len(offsets) - 1, int(position.max()) + 1 if len(ratios) else 0)
    return padded.index_put((patient, position), ratios).cumprod(1)[patient, position].clamp(max=bound)


def _links(chains: Chains, epsilon: Tensor, stage: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each link: its patient, whether it is a start, its weighted residual, and that residual's slope."""
    q = (chains.odds.double().log() + epsilon[chains.stage.long()]).sigmoid()
    moving = (chains.stage == stage) | (stage == EVERY_STAGE)
    slope = q * (1 - q) * moving[:, None]
    node, starts = chains.node.long().clamp(min=0), chains.node < 0
    link = torch.repeat_interleave(chains.term_offsets.diff())
    horizon = torch.arange(q.shape[1], device=q.device)
    counted = torch.where(starts, stage == EVERY_STAGE, moving[node])[:, None]
    weight = chains.weight[:, None] * ((horizon >= chains.first[:, None]) & (horizon < chains.last[:, None]) & counted)

    def next_minus_own(x: Tensor) -> Tensor:
        return (-x[node] * ~starts[:, None]).index_add(
            0, link, chains.term_coefficient[:, None] * x[chains.term_node.long()]
        )

    residual = weight * (chains.constant[:, None] + next_minus_own(q))
    return torch.repeat_interleave(chains.offsets.diff()), starts, residual, weight * next_minus_own(slope)


def chain_score(chains: Chains, epsilon: Tensor, mass: Tensor, stage: int = EVERY_STAGE) -> Tensor:
    patient, starts, residual, slope = _links(chains, epsilon, stage)
    first, later = mass[patient] * starts, mass[patient] * ~starts
    return torch.stack([first @ residual, later @ residual, later @ slope])


def chain_influence(chains: Chains, epsilon: Tensor) -> Tensor:
    patient, starts, residual, _ = _links(chains, epsilon, EVERY_STAGE)
    patients = len(chains.offsets) - 1
    sums = residual.new_zeros(2 * patients, residual.shape[1]).index_add(0, patient + patients * ~starts, residual)
    return sums.view(2, patients, residual.shape[1])
