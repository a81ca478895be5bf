"""The ops, forward plus backward, and the targeting solve, each beside its rivals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from unittest import mock

import eager
import numpy as np
import pytest
import torch
from torch import Tensor
from workloads import Workload

from dltmle import ops, simulate, train
from dltmle.arrays import offsets_of
from dltmle.roots import nearest_root

RIVALS = ["dltmle", "eager", "torch.compile"]


def with_backward(function: Callable[[], Tensor], rival: str, leaves: list[Tensor]) -> Callable[[], Any]:
    call = torch.compile(function) if rival == "torch.compile" else function
    direction = torch.randn_like(call())
    return lambda: torch.autograd.grad(call(), leaves, direction, allow_unused=True)


@pytest.mark.parametrize("rival", [*RIVALS, "padded SDPA"])
def test_attention(measure: Callable[..., None], device: str, rival: str) -> None:
    lengths = np.random.default_rng(0).integers(1, 62, 256)
    shape = (lengths.sum(), 4, 10) if rival == "dltmle" else (256, 4, 61, 10)
    q, k, v = leaves = [torch.randn(shape, device=device, requires_grad=True) for _ in range(3)]
    offsets, future = (
        torch.tensor(offsets_of(lengths), device=device),
        torch.full((61, 61), -torch.inf, device=device).triu(1),
    )
    functions = {
        "dltmle": lambda: ops.attention(q, k, v, offsets),
        "padded SDPA": lambda: torch.nn.functional.scaled_dot_product_attention(q, k, v, is_causal=True),
    }
    function = functions.get(rival, lambda: (q @ k.transpose(2, 3) / 10**0.5 + future).softmax(-1) @ v)
    measure("attention", rival, with_backward(function, rival, leaves), 6 * 40 * float(lengths @ (lengths + 1)), 40)


@pytest.mark.parametrize("rival", RIVALS)
def test_embedding(measure: Callable[..., None], device: str, rival: str) -> None:
    shape = eager.Shape(30, batch=256)
    tokens, batch = Workload(shape, 256, {"natural": "natural"}).tokens.to(device), eager.batch_of(shape, device)
    with torch.device(device):
        network = eager.PaddedNetwork(shape)
    weights, biases = [f.weight.T for f in network.project], [f.bias for f in network.project]

    def packed() -> Tensor:
        return ops.embed(
            tokens.values, weights, biases, tokens.kind, tokens.period, network.kind_codes, network.time_codes
        )

    function = packed if rival == "dltmle" else lambda: network.embed(*batch[:3])
    leaves = [*network.project.parameters(), network.kind_codes, network.time_codes]
    measure(
        "embedding", rival, with_backward(function, rival, leaves), 4 * 32 * sum(x.numel() for x in tokens.values), 40
    )


@pytest.mark.parametrize("rival", RIVALS)
def test_td_loss(measure: Callable[..., None], device: str, rival: str) -> None:
    work = Workload(eager.Shape(30), 256, {"never": 0, "always": 1}, "all")
    table = work.table.to(device)
    logits = torch.randn(len(work.tokens.kind), work.architecture.columns, device=device, requires_grad=True)
    padded = torch.randn(256, 61, 61, device=device, requires_grad=True)
    _, _, actions, events = eager.batch_of(eager.Shape(30, batch=256), device)
    function = (
        (lambda: ops.td_loss(logits, table))
        if rival == "dltmle"
        else lambda: eager.padded_loss(padded, padded, actions, events)
    )
    measure("TD loss, 60 heads", rival, with_backward(function, rival, [logits, padded]), rounds=40)


@pytest.mark.parametrize("rival", RIVALS)
def test_embed_codes(measure: Callable[..., None], device: str, rival: str) -> None:
    rng = np.random.default_rng(0)
    offsets = torch.tensor(offsets_of(rng.poisson(8, 8_000)), device=device)
    codes = torch.tensor(rng.integers(2_000, size=int(offsets[-1])), device=device)
    table = torch.randn(2_000, 32, device=device, requires_grad=True)

    def in_bags() -> Tensor:
        return torch.nn.functional.embedding_bag(codes, table, offsets, mode="sum", include_last_offset=True)

    function = (lambda: ops.embed_codes(table, codes, offsets)) if rival == "dltmle" else in_bags
    measure("embedding of codes", rival, with_backward(function, rival, [table]), rounds=40)


@pytest.mark.parametrize("rival", RIVALS)
def test_add_norm(measure: Callable[..., None], device: str, rival: str) -> None:
    leaves = [torch.randn(shape, device=device, requires_grad=True) for shape in [(256 * 61, 40)] * 2 + [(40,)] * 2]
    residual, branch, weight, bias = leaves
    offsets = 61 * torch.arange(257, device=device)

    def in_torch() -> Tensor:
        return torch.nn.functional.layer_norm(residual + torch.nn.functional.dropout(branch, 0.1), (40,), weight, bias)

    function = (lambda: ops.add_norm(*leaves, offsets, dropout=0.1)) if rival == "dltmle" else in_torch
    measure("residual, dropout and norm", rival, with_backward(function, rival, leaves), rounds=40)


@pytest.fixture(scope="module")
def chains() -> ops.Chains:
    """20,000 registry patients' chains for one policy and 30 horizons."""
    cohort = simulate.world("registry").cohort(20_000, 30)
    with mock.patch("dltmle.estimand.task.BLOCK_CELLS", 10**10):  # so that they are one block
        fit = train(cohort, {"always": 1}, hyperparameters={"max_epochs": 1}, folds=1, threads=1, backend="cpu")
    (evidence,) = fit._kept.values()
    return evidence.chains.blocks[0].policies[0].arrays.chains.to("cpu")


def dense_score(chains: ops.Chains) -> Callable[[Tensor], Tensor]:
    """The score and its slope as PyTorch would best write them for a static policy, with every gather done beforehand."""
    c, horizon = chains, torch.arange(chains.odds.shape[1], device=chains.odds.device)
    links, logits = c.node >= 0, c.odds.double().log()
    own = logits[c.node[links].long()]
    onward = (c.term_offsets.diff() > 0)[links, None]
    following = logits[c.term_node[c.term_offsets[:-1][links].clamp(max=len(c.term_node) - 1)].long()]
    weight = (c.weight[:, None] * ((horizon >= c.first[:, None]) & (horizon < c.last[:, None])))[links]
    fixed, onward_weight = (weight * c.constant[links, None]).sum(0), weight * onward

    def score(epsilon: Tensor) -> Tensor:
        q, v = (own + epsilon).sigmoid(), (following + epsilon).sigmoid()
        now, later = weight * q, onward_weight * v
        return torch.stack([fixed + (later - now).sum(0), (later * (1 - v) - now * (1 - q)).sum(0)])

    return score


@pytest.mark.parametrize("rival", RIVALS)
def test_targeting(measure: Callable[..., None], device: str, rival: str, chains: ops.Chains) -> None:
    moved, mass = chains.to(device), torch.ones(20_000, dtype=torch.float64, device=device)
    score: Any = (
        dense_score(moved)
        if rival != "dltmle"
        else lambda epsilon: ops.chain_score(moved, epsilon.expand(30, 30), mass)[1:]
    )
    score = torch.compile(score) if rival == "torch.compile" else score

    def solve() -> Any:
        return nearest_root(
            lambda epsilon: tuple(score(torch.tensor(epsilon, device=device)).cpu().numpy() / 20_000), 30
        )

    assert ops.chain_score(moved, torch.tensor(solve(), device=device).expand(30, 30), mass)[1].abs().max() < 1e-7
    measure("targeting solve", rival, solve, rounds=3)


def dense_influence(chains: ops.Chains) -> Callable[[Tensor], Tensor]:
    """Each patient's V_1 and score, written as `dense_score` is."""
    c, horizon = chains, torch.arange(chains.odds.shape[1], device=chains.odds.device)
    logits, starts, patients = c.odds.double().log(), c.node < 0, len(c.offsets) - 1
    own = logits[c.node.clamp(min=0).long()]
    onward = (c.term_offsets.diff() > 0)[:, None]
    following = logits[c.term_node[c.term_offsets[:-1].clamp(max=len(c.term_node) - 1)].long()]
    weight = c.weight[:, None] * ((horizon >= c.first[:, None]) & (horizon < c.last[:, None]))
    place = torch.repeat_interleave(c.offsets.diff()) + patients * ~starts

    def influence(epsilon: Tensor) -> Tensor:
        next_value = c.constant[:, None] + onward * (following + epsilon).sigmoid()
        terms = weight * (next_value - ~starts[:, None] * (own + epsilon).sigmoid())
        return terms.new_zeros(2 * patients, len(horizon)).index_add(0, place, terms).unflatten(0, (2, patients))

    return influence


@pytest.mark.parametrize("rival", RIVALS)
def test_influence(measure: Callable[..., None], device: str, rival: str, chains: ops.Chains) -> None:
    moved, epsilon = chains.to(device), torch.full((30,), 0.1, dtype=torch.float64, device=device)

    def natively(epsilon: Tensor) -> Tensor:
        return ops.chain_influence(moved, epsilon.expand(30, 30))

    influence: Any = natively if rival == "dltmle" else dense_influence(moved)
    influence = torch.compile(influence) if rival == "torch.compile" else influence
    torch.testing.assert_close(influence(epsilon), natively(epsilon), rtol=1e-5, atol=1e-5)
    measure("influence values", rival, lambda: influence(epsilon), rounds=5)


@pytest.mark.parametrize("rival", RIVALS)
def test_cumulative_weights(measure: Callable[..., None], device: str, rival: str) -> None:
    """The rivals are given their rows already padded."""
    lengths = np.random.default_rng(0).integers(1, 31, 100_000)
    padded = 0.5 + torch.rand(len(lengths), 30, dtype=torch.float64, device=device)
    ratios = padded[torch.tensor(np.arange(30) < lengths[:, None], device=device)]
    offsets = torch.tensor(offsets_of(lengths), device=device)

    def in_torch() -> Tensor:
        return padded.cumprod(1).clamp(max=5.0)

    function = (lambda: ops.cumulative_weights(ratios, offsets, 5.0)) if rival == "dltmle" else in_torch
    measure("cumulative weights", rival, torch.compile(function) if rival == "torch.compile" else function, rounds=40)
