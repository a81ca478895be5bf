"""Signals: functions of a patient's history, with one number for each row. They are small trees, and a fit stores them.

    a jump in x                 Step(change(x), 0.8)
    the worst x so far          Summary(HIGHEST, 0, x)
    two findings together       Product((Step(x, 1.0), Step(z, 0.5)))
    the time since x was high   Summary(RECENCY, 0.7, Step(x, 1.5))

None reads a later row, or its own row's treatment or outcome.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.native import _cpu
from dltmle.runtime.threads import over_rows

_REMEMBERED = 48  # columns, which are slow to take from a table of rows, and as many other signals


class Over(IntEnum):
    """Summaries of the values x up to a row. A span of 0 is the whole past. The kernels and stored fits use these numbers."""

    LAG = 0  # x of `span` rows ago, or the first
    HIGHEST = 1  # of the last `span` rows
    LOWEST = 2
    MEAN = 3
    SPREAD = 4  # their standard deviation
    TOTAL = 5
    FADING = 6  # s = rate * s + (1 - rate) * x
    RECENCY = 7  # s = max(rate * s, x): for a 0/1 x, the rate to the power of the rows since it was 1
    RUN = 8  # s = (s + 1) * x: for a 0/1 x, how long it has been 1


@dataclass(frozen=True)
class Column:
    source: str  # "feature", "previous action", "period" or "rare", as `Reader` is given them
    index: int


@dataclass(frozen=True)
class Summary:
    over: int
    parameter: float  # the span or the rate
    of: Signal


@dataclass(frozen=True)
class Step:
    """1 on one side of the cut, and 0 on the other."""

    of: Signal
    cut: float
    above: bool = True


@dataclass(frozen=True)
class Ramp:
    """0 at `start` and 1 at `end`, straight between them and flat beyond, so that nothing extrapolates."""

    of: Signal
    start: float
    end: float
    bends: bool  # whether `start` is a knot among the values, and not just the least of them


@dataclass(frozen=True)
class Sum:
    parts: tuple[Signal, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True)
class Least:
    """The least of weight * part. It is high only where all of them are."""

    parts: tuple[Signal, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True)
class Product:
    parts: tuple[Signal, ...]


Signal = Column | Summary | Step | Ramp | Sum | Least | Product
_KINDS = {kind.__name__: kind for kind in (Column, Summary, Step, Ramp, Sum, Least, Product)}


def difference(first: Signal, second: Signal) -> Signal:
    return Sum((first, second), (1.0, -1.0))


def change(signal: Signal, lag: int = 1) -> Signal:
    return difference(signal, Summary(Over.LAG, lag, signal))


def parts_of(signal: Signal) -> tuple[Signal, ...]:
    if isinstance(signal, Column):
        return ()
    return (signal.of,) if isinstance(signal, Summary | Step | Ramp) else signal.parts


def walk(signal: Signal) -> Iterator[Signal]:
    """The signal, and everything that it is made of."""
    yield signal
    for part in parts_of(signal):
        yield from walk(part)


def factors_of(term: Signal) -> tuple[Signal, ...]:
    return term.parts if isinstance(term, Product) else (term,)


def shaped_by(term: Signal) -> list[Signal]:
    """What its factors cut or bend."""
    return [factor.of for factor in factors_of(term) if isinstance(factor, Step | Ramp)]


def product(*terms: Signal) -> Signal:
    """In one order, so that the same factors always give an equal signal."""
    factors = {factor for term in terms for factor in factors_of(term)}
    return factors.pop() if len(factors) == 1 else Product(tuple(sorted(factors, key=repr)))


def to_document(value: Any) -> Any:
    """A signal, or a tuple of them, as JSON can hold it."""
    if isinstance(value, Signal):
        return {"kind": type(value).__name__} | {
            own.name: to_document(getattr(value, own.name)) for own in fields(value)
        }
    return [to_document(item) for item in value] if isinstance(value, tuple) else value


def from_document(document: Any) -> Any:
    if isinstance(document, dict):
        return _KINDS[document["kind"]](
            **{name: from_document(own) for name, own in document.items() if name != "kind"}
        )
    return tuple(from_document(item) for item in document) if isinstance(document, list) else document


class Reader:
    """Works signals out on a block's rows, as float32, for any thread. The arrays that it returns must not be changed."""

    def __init__(self, sources: Mapping[str, Floats], offsets: Ints) -> None:
        """Each source is (rows, columns), and `offsets` are the patients'."""
        self.sources, self.offsets, self.rows = sources, offsets.astype(np.int64), int(offsets[-1])
        self._recent_columns: dict[Signal, Floats] = {}
        self._recent_others: dict[Signal, Floats] = {}
        self._remembering = threading.Lock()

    def columns(self, source: str) -> list[Column]:
        return [Column(source, index) for index in range(self.sources[source].shape[1])]

    def table(self, signals: Sequence[Signal]) -> Floats:
        """(signals, rows)"""
        table = np.empty((len(signals), self.rows), np.float32)
        self.fill(table, signals)
        return table

    def fill(self, table: Floats, signals: Sequence[Signal]) -> None:
        over_rows(lambda number: np.copyto(table[number], self(signals[number])), range(len(signals)), self.rows)

    def __call__(self, signal: Signal) -> Floats:
        recent = self._recent_columns if isinstance(signal, Column) else self._recent_others
        if (values := recent.get(signal)) is None:
            values = self._values(signal)
        with self._remembering:
            recent.pop(signal, None)
            recent[signal] = values
            if len(recent) > _REMEMBERED:
                del recent[next(iter(recent))]
        return values

    def _values(self, signal: Signal) -> Floats:
        match signal:
            case Column(source, index):
                return np.ascontiguousarray(self.sources[source][:, index], np.float32)
            case Summary(over, parameter, of):
                return _cpu.summarize(over, parameter, self(of), self.offsets)
            case Step(of, cut, above):
                return (self(of) > cut if above else self(of) <= cut).astype(np.float32)
            case Ramp(of, start, end):
                values = self(of) - start
                values *= 1 / (end - start)
                return values.clip(0, 1, out=values)
            case Sum(parts, weights):
                return self._combined(np.add, parts, weights)
            case Least(parts, weights):
                return self._combined(np.minimum, parts, weights)
            case Product(parts):
                return functools.reduce(np.multiply, map(self, parts))

    def _combined(
        self, combine: Callable[[Floats, Floats], Floats], parts: tuple[Signal, ...], weights: tuple[float, ...]
    ) -> Floats:
        terms = (
            self(part) if weight == 1 else weight * self(part) for part, weight in zip(parts, weights, strict=True)
        )
        return functools.reduce(combine, terms)
