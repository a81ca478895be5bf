"""A regression's matrix of regressors, described by where each comes from. One native pass then works it out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.native import _cpu
from dltmle.runtime.threads import own_threads


class Inputs(NamedTuple):
    """`values[at]`: a float32 table by row, candidate or period, and each example's place in it."""

    values: Floats
    at: Ints


class Regressors(NamedTuple):
    """`scale` times the `inputs`, side by side. With `factors`, that for each of their columns in turn, times it."""

    inputs: Sequence[Inputs]
    factors: Sequence[Inputs] | None = None
    scale: float = 1.0

    @property
    def columns(self) -> int:
        return _width(self.inputs) * (1 if self.factors is None else _width(self.factors))


def _width(inputs: Sequence[Inputs]) -> int:
    return sum(own.values.shape[1] for own in inputs)


@dataclass(frozen=True)
class Design:
    examples: int
    parts: Sequence[Regressors]

    @staticmethod
    def of(matrix: Floats) -> Design:
        return Design(
            len(matrix), [Regressors([Inputs(np.ascontiguousarray(matrix, np.float32), np.arange(len(matrix)))])]
        )

    @property
    def columns(self) -> int:
        return sum(part.columns for part in self.parts)

    def among(self, examples: Ints | slice) -> Design:
        places: dict[int, Ints] = {}  # tables that share their places go on sharing them

        def chosen(tables: Sequence[Inputs]) -> list[Inputs]:
            for own in tables:
                if id(own.at) not in places:
                    places[id(own.at)] = np.ascontiguousarray(own.at[examples])
            return [Inputs(own.values, places[id(own.at)]) for own in tables]

        parts = [
            Regressors(chosen(inputs), None if factors is None else chosen(factors), scale)
            for inputs, factors, scale in self.parts
        ]
        return Design(len(range(self.examples)[examples] if isinstance(examples, slice) else examples), parts)

    def matrix(self) -> Floats:
        """(examples, columns)"""
        return _cpu.design(self.parts, self.examples, None, own_threads())

    def times(self, coefficients: Floats) -> Floats:
        """`matrix() @ coefficients`, with no matrix."""
        by_column = np.ascontiguousarray(coefficients, np.float32)
        by_column = by_column if by_column.ndim == 2 else by_column[:, None]
        return _cpu.design(self.parts, self.examples, by_column, own_threads()).reshape(
            self.examples, *coefficients.shape[1:]
        )
