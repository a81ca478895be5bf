"""Blocks of chains that can be read again and again. Past a memory budget they go to disk."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dltmle.arrays import Ints
from dltmle.estimators.chains import PolicyChains
from dltmle.estimators.reductions import Reductions
from dltmle.native import Chains
from dltmle.runtime.files import Spill

MEMORY_BUDGET = 1 << 29


class _InMemory:
    def __init__(self, own: PolicyChains, reductions: Reductions) -> None:
        self.arrays, self._reductions = own, reductions

    @cached_property
    def bound(self) -> Any:
        return self._reductions.bind(self.arrays.chains)


class _OnDisk:
    def __init__(self, own: PolicyChains, reductions: Reductions, spill: Spill) -> None:
        self._reductions, self._spill = reductions, spill
        self._places = [(spill.put(array.ravel()), array.dtype, array.shape) for array in _arrays_of(own)]

    @property
    def arrays(self) -> PolicyChains:
        arrays = [np.frombuffer(self._spill.get(at), dtype).reshape(shape) for at, dtype, shape in self._places]
        return PolicyChains(Chains(*arrays[:-1]), arrays[-1])

    @property
    def bound(self) -> Any:
        return self._reductions.bind(self.arrays.chains)


def _arrays_of(own: PolicyChains) -> list[np.ndarray]:
    return [*vars(own.chains).values(), own.slot]


@dataclass(frozen=True)
class ChainBlock:
    patients: Ints
    policies: list[_InMemory | _OnDisk]  # each has its `arrays`, and the same `bound` to the reductions


class ChainStore:
    def __init__(self, reductions: Reductions, policies: int, horizons: int, stages: int) -> None:
        self.reductions, self.policies, self.horizons, self.stages = reductions, policies, horizons, stages
        self.blocks: list[ChainBlock] = []
        self.has_measurements = np.zeros(policies, bool)  # in any block of this rank's
        self._held = 0
        self._spill: Spill | None = None

    def add(self, patients: Ints, chains: list[PolicyChains]) -> None:
        self.blocks.append(ChainBlock(patients, [self._keep(own) for own in chains]))
        self.has_measurements |= [own.has_measurements for own in chains]

    def _keep(self, own: PolicyChains) -> _InMemory | _OnDisk:
        self._held += sum(array.nbytes for array in _arrays_of(own))
        if self._held <= MEMORY_BUDGET:
            return _InMemory(own, self.reductions)
        self._spill = self._spill or Spill()
        return _OnDisk(own, self.reductions, self._spill)
