"""Blocks of chains that can be read again and again. Past a memory budget they go to disk."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimators.chains import PolicyChains
from dltmle.estimators.reductions import Reductions
from dltmle.estimators.trial_chains import TrialChains
from dltmle.runtime.scratch import Spill
from dltmle.runtime.threads import side_by_side

MEMORY_BUDGET = 1 << 29
_WORTH_THREADS = 1 << 26  # bytes
Output = TypeVar("Output")
AnyChains = PolicyChains | TrialChains


class _Kept:
    """One policy's chains for one block. A GPU is sent them when they are first read, and keeps them."""

    def __init__(self, read: Callable[[], Any], reductions: Reductions) -> None:
        self._read, self._reductions = read, reductions

    @property
    def arrays(self) -> Any:
        return self._read()

    @cached_property
    def _resident(self) -> Any:
        read = self._read  # without `self`, so that the copy is freed with this, and not by the collector
        return self._reductions.resident(lambda: read().chains)

    def _on_the_host(self) -> Any:
        return self._reductions.bind(self.arrays.chains)


class _InMemory(_Kept):
    def __init__(self, own: AnyChains, reductions: Reductions) -> None:
        super().__init__(lambda: own, reductions)

    @cached_property
    def bound(self) -> Any:
        return self._resident or self._on_the_host()


class _OnDisk(_Kept):
    def __init__(self, own: AnyChains, reductions: Reductions, spill: Spill) -> None:
        kind, kept = type(own), {name: spill.keep(array) for name, array in own.named_arrays.items()}
        super().__init__(lambda: kind.of_arrays({name: read() for name, read in kept.items()}), reductions)

    @property
    def bound(self) -> Any:
        return self._resident or self._on_the_host()


@dataclass(frozen=True)
class ChainBlock:
    patients: Ints
    policies: list[_InMemory | _OnDisk]  # each has its `arrays`, and the same `bound` to the reductions
    has_measurements: list[bool]


class ChainStore:
    def __init__(self, reductions: Reductions, policies: int, horizons: int, stages: int) -> None:
        self.reductions, self.policies, self.horizons, self.stages = reductions, policies, horizons, stages
        self.blocks: list[ChainBlock] = []  # this rank's
        self._held, self._lock = 0, threading.Lock()
        self._spill: Spill | None = None

    def kept(self, patients: Ints, chains: Sequence[AnyChains]) -> ChainBlock:
        """A block to add to `blocks`. Several threads may make one at once."""
        return ChainBlock(patients, [*map(self._keep, chains)], [own.has_measurements for own in chains])

    def _keep(self, own: AnyChains) -> _InMemory | _OnDisk:
        with self._lock:
            self._held += sum(array.nbytes for array in own.named_arrays.values())
            if self._held <= MEMORY_BUDGET:
                return _InMemory(own, self.reductions)
            spill = self._spill = self._spill or Spill()
        return _OnDisk(own, self.reductions, spill)

    def each(self, work: Callable[[ChainBlock], Output]) -> Iterator[Output]:
        """The work's output for each block, in order."""
        return side_by_side(work, self.blocks) if self._held > _WORTH_THREADS else map(work, self.blocks)

    def total(self, work: Callable[[ChainBlock], Floats], *shape: int) -> Floats:
        """Of the outputs for this rank's blocks, which have this shape."""
        return sum(self.each(work), np.zeros(shape))
