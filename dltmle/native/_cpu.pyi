from dltmle.native import tables
from dltmle.native.architecture import Architecture
from dltmle.native.tables import Array, HeadTable, Tokens

SLACK: int
COMPILER: str

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def select_instruction_set(name: str, /) -> None: ...
def poison_scratch(on: bool, /) -> None: ...
def multiply_adds(rounds: int, threads: int, /) -> float: ...

class Dataset:
    def __init__(self, architecture: Architecture, tokens: Tokens, table: HeadTable | None, /) -> None: ...
    def run(
        self,
        parameters: Array,
        patients: Array,
        logits: Array | None,
        losses: Array | None,
        gradient: Array | None,
        dropout: float,
        seed: int,
        threads: int,
        /,
    ) -> None: ...

class Chains:
    def __init__(self, chains: tables.Chains, /) -> None: ...
    def score(self, factor: Array, stage: int, mass: Array, threads: int, /) -> Array: ...
    def influence(self, factor: Array, threads: int, /) -> Array: ...

def adam(
    parameters: Array,
    gradient: Array,
    mean: Array,
    square: Array,
    average: Array,
    step: int,
    rate: float,
    gradient_scale: float,
    weight_decay: float,
    average_rate: float,
    threads: int,
    /,
) -> None: ...
def attention(
    q: Array,
    k: Array,
    v: Array,
    offsets: Array,
    visible: Array | None,
    dropout: float,
    seed: int,
    out: Array,
    stats: Array,
    gradients: list[Array] | None,
    threads: int,
    /,
) -> None: ...
def project(
    values: Array,
    weight: Array,
    bias: Array,
    index: Array,
    tokens: Array,
    gradients: list[Array] | None,
    threads: int,
    /,
) -> None: ...
def td_loss(logits: Array, table: HeadTable, gradient: Array, losses: Array, /) -> None: ...
def cumulative_weights(ratios: Array, offsets: Array, bound: float, threads: int, /) -> Array: ...
