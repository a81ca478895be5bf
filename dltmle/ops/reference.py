"""Every op in plain PyTorch, for any dtype and device. These are the definitions that the kernels are tested against."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from dltmle.native.tables import BCE, EVERY_STAGE, SOFTMAX, Chains, HeadTable
from dltmle.ops._dropout import kept, locate

__all__ = [
    "add_norm",
    "attention",
    "chain_influence",
    "chain_score",
    "cumulative_weights",
    "embed",
    "embed_codes",
    "td_loss",
]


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


def embed_codes(table: Tensor, codes: Tensor, offsets: Tensor) -> Tensor:
    owner = torch.repeat_interleave(offsets.diff().long())
    return table.new_zeros(len(offsets) - 1, table.shape[1]).index_add(0, owner, table[codes.long()])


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


def _predictions(chains: Chains, epsilon: Tensor) -> Tensor:
    """(nodes, horizons): Q, with its stage's epsilon added to its logit."""
    return (chains.odds.double().log() + epsilon[chains.stage.long()]).sigmoid()


def _sum_of_terms(chains: Chains, of_node: Tensor) -> Tensor:
    """(links, horizons): the sum over each link's terms of  coefficient * of_node[the term's node]."""
    link_of_term = torch.repeat_interleave(chains.term_offsets.diff())
    terms = chains.term_coefficient[:, None] * of_node[chains.term_node.long()]
    return terms.new_zeros(len(chains.node), terms.shape[1]).index_add(0, link_of_term, terms)


def _sum_over_links(chains: Chains, of_link: Tensor, counted: Tensor) -> Tensor:
    """(patients, horizons): the sum of  weight * of_link  over each patient's counted links that serve the horizon."""
    horizon = torch.arange(of_link.shape[1], device=of_link.device)
    serves = (horizon >= chains.first[:, None]) & (horizon < chains.last[:, None])
    patient_of_link = torch.repeat_interleave(chains.offsets.diff())
    weighted = chains.weight[:, None] * serves * counted[:, None] * of_link
    return weighted.new_zeros(len(chains.offsets) - 1, weighted.shape[1]).index_add(0, patient_of_link, weighted)


def _by_patient(chains: Chains, epsilon: Tensor, stage: int) -> tuple[Tensor, Tensor, Tensor]:
    """V_1, the score  sum of I * (V' - Q),  and the score's derivative in the epsilon of `stage`."""
    q = _predictions(chains, epsilon)
    is_start, node = chains.node < 0, chains.node.long().clamp(min=0)  # a start link has no prediction of its own
    in_stage = (chains.stage == stage) | (stage == EVERY_STAGE)
    counted = ~is_start & in_stage[node]

    next_value = chains.constant[:, None] + _sum_of_terms(chains, q)
    first_value = _sum_over_links(chains, next_value, is_start & (stage == EVERY_STAGE))
    score = _sum_over_links(chains, next_value - q[node], counted)

    derivative = q * (1 - q) * in_stage[:, None]
    slope = _sum_over_links(chains, _sum_of_terms(chains, derivative) - derivative[node], counted)
    return first_value, score, slope


def chain_score(chains: Chains, epsilon: Tensor, mass: Tensor, stage: int = EVERY_STAGE) -> Tensor:
    return torch.stack([mass @ own for own in _by_patient(chains, epsilon, stage)])


def chain_influence(chains: Chains, epsilon: Tensor) -> Tensor:
    first_value, score, _ = _by_patient(chains, epsilon, EVERY_STAGE)
    return torch.stack([first_value, score])
