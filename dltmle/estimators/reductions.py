"""One face for the targeting kernels of every back end, on numpy arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dltmle.arrays import Floats, Ints, relative_error
from dltmle.errors import Notice
from dltmle.native import Chains, _cpu
from dltmle.native.tables import EVERY_STAGE
from dltmle.runtime.backend import Backend
from dltmle.runtime.gpu import SPARE_BYTES, Gpu
from dltmle.runtime.threads import own_threads

ReadChains = Callable[[], Chains]
_TOLERANCE = 1e-9


class Reductions(Protocol):
    def bind(self, chains: Chains) -> Any: ...

    def resident(self, read: ReadChains) -> Any:
        """Chains that will be read many times, bound to a copy in a device's memory. None if there is to be no copy."""

    def score(self, bound: Any, epsilon: Floats, mass: Floats, stage: int) -> Floats: ...
    def influence(self, bound: Any, epsilon: Floats) -> Floats: ...
    def cumulate(self, ratios: Floats, offsets: Ints) -> Floats: ...


class CpuReductions:
    def bind(self, chains: Chains) -> _cpu.Chains:
        return _cpu.Chains(chains)

    def resident(self, read: ReadChains) -> Any:
        return None

    def score(self, bound: _cpu.Chains, epsilon: Floats, mass: Floats, stage: int) -> Floats:
        return bound.score(np.exp(epsilon), stage, mass, own_threads())

    def influence(self, bound: _cpu.Chains, epsilon: Floats) -> Floats:
        return bound.influence(np.exp(epsilon), own_threads())

    def cumulate(self, ratios: Floats, offsets: Ints) -> Floats:
        return _cpu.cumulative_weights(ratios, offsets, np.inf, own_threads())


@dataclass(frozen=True)
class _Resident:
    on_gpu: Any
    read: ReadChains  # in case the GPU fails


class CudaReductions(CpuReductions):
    """What is read only once stays on the CPU, where it takes less time than its upload would."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu, self._checked = gpu, False

    def resident(self, read: ReadChains) -> _Resident | None:
        on_gpu = self.gpu.attempt(lambda: self._upload(read()))
        return None if on_gpu is None else _Resident(on_gpu, read)

    def _upload(self, chains: Chains) -> Any:
        gpu, size = self.gpu, sum(array.nbytes for array in vars(chains).values())
        if gpu.module.free_bytes(gpu.index) < size + SPARE_BYTES:
            gpu.tell(
                Notice("cpu_targeting", f"Some of the targeting ran on the CPU kernels: {gpu.facts.name} is full.")
            )
            return None
        on_gpu = gpu.module.Chains(gpu.index, chains)
        if not self._checked:
            self._check(on_gpu, chains)
        return on_gpu

    def _check(self, on_gpu: Any, chains: Chains) -> None:
        rng, on_cpu = np.random.default_rng(0), self.bind(chains)
        factor = np.exp(rng.normal(size=(chains.stage.max(initial=0) + 1, chains.odds.shape[1])))
        mass = rng.random(len(chains.offsets) - 1)
        for got, expected in [
            (on_gpu.score(factor, EVERY_STAGE, mass), on_cpu.score(factor, EVERY_STAGE, mass, 1)),
            (on_gpu.influence(factor), on_cpu.influence(factor, 1)),
        ]:
            self.gpu.require_agreement("targeting's sums", relative_error(got, expected), _TOLERANCE)
        self._checked = True

    def score(self, bound: Any, epsilon: Floats, mass: Floats, stage: int) -> Floats:
        if not isinstance(bound, _Resident):
            return super().score(bound, epsilon, mass, stage)
        sums = self.gpu.attempt(lambda: bound.on_gpu.score(np.exp(epsilon), stage, mass))
        return super().score(self.bind(bound.read()), epsilon, mass, stage) if sums is None else sums

    def influence(self, bound: Any, epsilon: Floats) -> Floats:
        if not isinstance(bound, _Resident):
            return super().influence(bound, epsilon)
        parts = self.gpu.attempt(lambda: bound.on_gpu.influence(np.exp(epsilon)))
        return super().influence(self.bind(bound.read()), epsilon) if parts is None else parts


class ReferenceReductions:
    def __init__(self) -> None:
        import torch

        from dltmle.ops import reference

        self.ops, self.tensor = reference, torch.tensor

    def bind(self, chains: Chains) -> Chains:
        return Chains(**{name: self.tensor(array) for name, array in vars(chains).items()})

    def resident(self, read: ReadChains) -> None:
        return None

    def score(self, bound: Chains, epsilon: Floats, mass: Floats, stage: int) -> Floats:
        return self.ops.chain_score(bound, self.tensor(epsilon), self.tensor(mass), stage).numpy()

    def influence(self, bound: Chains, epsilon: Floats) -> Floats:
        return self.ops.chain_influence(bound, self.tensor(epsilon)).numpy()

    def cumulate(self, ratios: Floats, offsets: Ints) -> Floats:
        return self.ops.cumulative_weights(self.tensor(ratios), self.tensor(offsets)).numpy()


def make_reductions(backend: Backend) -> Reductions:
    if backend.name == "reference":
        return ReferenceReductions()
    return CudaReductions(backend.gpu) if backend.gpu else CpuReductions()
