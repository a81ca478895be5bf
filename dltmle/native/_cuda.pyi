from collections.abc import Sequence
from typing import Any

from dltmle.arrays import Floats
from dltmle.native import architecture, tables

PATIENTS_PER_PART: int

class DeviceError(RuntimeError): ...

class DeviceFacts:
    name: str
    capability: int
    multiprocessors: int

class Memory:
    def __init__(self, device: int, /) -> None: ...

def device_count() -> int: ...
def device_facts(device: int, /) -> DeviceFacts: ...
def free_bytes(device: int, /) -> int: ...
def load_kernels(device: int, /) -> None: ...

class Dataset:
    def __init__(
        self, device: int, network: architecture.Architecture, tokens: tables.Tokens, table: tables.HeadTable | None, /
    ) -> None: ...
    def predict(self, parameters: Floats, /) -> Floats: ...
    def gradient(self, parameters: Floats, dropout: float, seed: int, /) -> tuple[Floats, float, Floats]: ...

def train(runs: Sequence[Any], /) -> list[float]: ...

class Chains:
    def __init__(self, device: int, chains: tables.Chains, /) -> None: ...
    def score(self, factor: Floats, stage: int, mass: Floats, /) -> Floats: ...
    def influence(self, factor: Floats, /) -> Floats: ...

def cumulative_weights(
    ratios: int, offsets: int, patients: int, bound: float, weights: int, device: int, stream: int, /
) -> None: ...
def chain_score(
    patients: int,
    nodes: int,
    horizons: int,
    arrays: list[int],
    factor: int,
    stage: int,
    mass: int,
    parts: int,
    sums: int,
    device: int,
    stream: int,
    /,
) -> None: ...
def chain_influence(
    patients: int, nodes: int, horizons: int, arrays: list[int], factor: int, out: int, device: int, stream: int, /
) -> None: ...
