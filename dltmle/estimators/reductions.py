"""One face for the targeting kernels of every back end, on numpy arrays."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.native import Chains, _cpu
from dltmle.runtime.backend import Backend
from dltmle.runtime.threads import own_threads


class Reductions(Protocol):
    def bind(self, chains: Chains) -> Any: ...
    def score(self, bound: Any, epsilon: Floats, mass: Floats, stage: int) -> Floats: ...
    def influence(self, bound: Any, epsilon: Floats) -> Floats: ...
    def cumulate(self, ratios: Floats, offsets: Ints) -> Floats: ...


class CpuReductions:
    def bind(self, chains: Chains) -> _cpu.Chains:
        return _cpu.Chains(chains)

    def score(self, bound: _cpu.Chains, epsilon: Floats, mass: Floats, stage: int) -> Floats:
        return bound.score(np.exp(epsilon), stage, mass, own_threads())

    def influence(self, bound: _cpu.Chains, epsilon: Floats) -> Floats:
        return bound.influence(np.exp(epsilon), own_threads())

    def cumulate(self, ratios: Floats, offsets: Ints) -> Floats:
        return _cpu.cumulative_weights(ratios, offsets, np.inf, own_threads())


class TorchReductions:
    def __init__(self, device: str, reference: bool) -> None:
        import torch

        from dltmle import ops

        self.device = device
        self.ops: Any = ops.reference if reference else ops
        self.tensor = lambda array: torch.tensor(array, device=device)

    def bind(self, chains: Chains) -> Chains:
        return Chains(**{name: self.tensor(array) for name, array in vars(chains).items()})

    def score(self, bound: Chains, epsilon: Floats, mass: Floats, stage: int) -> Floats:
        return self.ops.chain_score(bound, self.tensor(epsilon), self.tensor(mass), stage).cpu().numpy()

    def influence(self, bound: Chains, epsilon: Floats) -> Floats:
        return self.ops.chain_influence(bound, self.tensor(epsilon)).cpu().numpy()

    def cumulate(self, ratios: Floats, offsets: Ints) -> Floats:
        return self.ops.cumulative_weights(self.tensor(ratios), self.tensor(offsets)).cpu().numpy()


def make_reductions(backend: Backend) -> Reductions:
    if backend.gpu_targeting or backend.name == "reference":
        return TorchReductions(backend.device, reference=not backend.gpu_targeting)
    return CpuReductions()
