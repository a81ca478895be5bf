"""Blocks of chains that can be read again and again. Past a memory budget they go to disk."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dltmle.estimators.reductions import Reductions
from dltmle.native import Chains
from dltmle.native.tables import Array
from dltmle.runtime.files import Spill

MEMORY_BUDGET = 1 << 29


@dataclass(frozen=True)
class ChainBlock:
    patients: Array
    policies: list[Callable[[], Any]]  # each gives one policy's chains, bound to the reductions


class ChainStore:
    def __init__(self, reductions: Reductions, policies: int, horizons: int, stages: int) -> None:
        self.reductions, self.policies, self.horizons, self.stages = reductions, policies, horizons, stages
        self.blocks: list[ChainBlock] = []
        self._held = 0
        self._spill: Spill | None = None

    def add(self, patients: Array, chains: list[Chains]) -> None:
        self.blocks.append(ChainBlock(patients, [self._keep(one) for one in chains]))

    def _keep(self, chains: Chains) -> Callable[[], Any]:
        reductions = self.reductions
        self._held += sum(array.nbytes for array in vars(chains).values())
        if self._held <= MEMORY_BUDGET:
            bound = reductions.bind(chains)
            return lambda: bound
        spill = self._spill = self._spill or Spill()
        places = [(spill.put(array.ravel()), array.dtype, array.shape) for array in vars(chains).values()]
        return lambda: reductions.bind(
            Chains(*[np.frombuffer(spill.get(at), dtype).reshape(shape) for at, dtype, shape in places])
        )
