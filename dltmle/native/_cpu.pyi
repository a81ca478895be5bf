from collections.abc import Sequence
from typing import Any

from dltmle.arrays import Flags, Floats, Ints
from dltmle.native import tables
from dltmle.native.architecture import Architecture
from dltmle.native.tables import HeadTable, Tokens

SLACK: int
BINS: int
BIN_RESPONSES: int
COMPILER: str
THREADS: str

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def select_instruction_set(name: str, /) -> None: ...
def poison_scratch(on: bool, /) -> None: ...
def multiply_adds(rounds: int, threads: int, /) -> float: ...

class Dataset:
    def __init__(self, architecture: Architecture, tokens: Tokens, table: HeadTable | None, /) -> None: ...
    def run(
        self,
        parameters: Floats,
        patients: Ints,
        logits: Floats | None,
        gradient: Floats | None,
        dropout: float,
        seed: int,
        threads: int,
        /,
    ) -> float: ...

class Chains:
    def __init__(self, chains: tables.Chains, /) -> None: ...
    def score(self, factor: Floats, stage: int, mass: Floats, threads: int, /) -> Floats: ...
    def influence(self, factor: Floats, threads: int, /) -> Floats: ...

class Trials:
    def __init__(self, trials: Any, /) -> None: ...
    def sums(self, kind: int, factor: Floats, stage: int, first: int, wanted: Flags, threads: int, /) -> Floats: ...

def adam(
    parameters: Floats,
    gradient: Floats,
    mean: Floats,
    square: Floats,
    average: Floats,
    step: int,
    rate: float,
    gradient_scale: float,
    weight_decay: float,
    average_rate: float,
    threads: int,
    /,
) -> None: ...
def attention(
    q: Floats,
    k: Floats,
    v: Floats,
    offsets: Ints,
    visible: Floats | None,
    dropout: float,
    seed: int,
    out: Floats,
    stats: Floats,
    gradients: list[Floats] | None,
    threads: int,
    /,
) -> None: ...
def embed(
    inputs: list[Floats],
    kinds: Ints,
    periods: Ints,
    tokens: Floats,
    gradients: list[Floats | None] | None,
    known_order: Ints | None,
    threads: int,
    /,
) -> Ints: ...
def embed_codes(table: Floats, codes: Ints, offsets: Ints, out: Floats, backward: bool, threads: int, /) -> None: ...
def add_norm(
    inputs: list[Floats],
    offsets: Ints,
    dropout: float,
    seed: int,
    tokens: Floats,
    gradients: list[Floats] | None,
    threads: int,
    /,
) -> None: ...
def summarize(kind: int, parameter: float, values: Floats, offsets: Ints, /) -> Floats: ...
def put_in_bins(values: Floats, low: float, per_unit: float, /) -> Ints: ...
def bin_sums(bins: list[Ints], rows: Ints, numbers: Floats, threads: int, /) -> Floats: ...
def shape_scores(sums: Floats, ridge: float, /) -> Floats: ...
def design(
    parts: Sequence[tuple[Any, Any, float]], examples: int, coefficients: Floats | None, threads: int, /
) -> Floats: ...
def path_values(parts: Sequence[tuple[Any, Any, float]], request: Any, logits: Floats, threads: int, /) -> None: ...
def cross_products(
    x: Floats, weight: Floats, residual: Floats | None, by_example: bool, threads: int, /
) -> tuple[Floats, Floats]: ...
def likelihood(
    parts: Sequence[tuple[Any, Any, float]],
    coefficients: Floats,
    y: Floats,
    weight: Floats,
    straight: bool,
    derivatives: bool,
    threads: int,
    /,
) -> tuple[Floats, Floats, Floats, Floats]: ...
def features(columns: Sequence[tuple[Floats, float, float, float]], rows: int, /) -> Floats: ...
def ramps(values: Floats, knots: Floats, /) -> Floats: ...
def fading_sums(values: Floats, offsets: Ints, kept: float, added: float, /) -> Floats: ...
def fitted_means(index: Floats, intercept: Floats, weight: Floats, straight: bool, threads: int, /) -> Floats: ...
def column_ranges(values: Floats, /) -> Floats: ...
def sums_by_cell(columns: Sequence[Floats | Flags], cell: Ints, cells: int, /) -> Floats: ...
def balance_sums(
    baseline: tuple[Floats, Ints],
    covariates: tuple[Floats, Ints],
    period: Ints,
    plain: Floats,
    weighted: Floats,
    sums: Sequence[Floats],
    /,
) -> None: ...
def links(
    paths: Any, probability: Floats, filled: Flags, regressed: Ints, /
) -> tuple[tuple[Ints, Ints, Ints, Ints, Ints, Floats], tuple[Ints, Ints, Floats]]: ...
def td_loss(logits: Floats, table: HeadTable, gradient: Floats, threads: int, /) -> float: ...
def cumulative_weights(ratios: Floats, offsets: Ints, bound: float, threads: int, /) -> Floats: ...
