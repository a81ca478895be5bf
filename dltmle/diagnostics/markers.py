"""A table's own columns, in its own units and words, as things that may mark a set of rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.complaints import level_text
from dltmle.data.schema import Column
from dltmle.estimand.history import History, in_words
from dltmle.estimand.task import Task

_MOST_CODES = 100


@dataclass(frozen=True, eq=False)
class Marker:
    name: str
    values: Floats  # NaN where it is blank, which meets no condition
    words: tuple[str, str] | None = None  # for its 0 and its 1, if it has no other values

    def at(self, rows: Ints) -> Marker:
        return Marker(self.name, self.values[rows], self.words)

    @cached_property
    def order(self) -> Ints:
        """The rows that have a value, from the lowest."""
        return np.argsort(self.values)[: np.count_nonzero(~np.isnan(self.values))]


def _flag(name: str, holds: pl.Series | Flags, if_not: str, if_so: str) -> Marker:
    return Marker(name, pl.Series(holds).cast(pl.Float32).to_numpy(), (if_not, if_so))


def _of_column(name: str, values: pl.Series, column: Column) -> list[Marker]:
    levels = column.levels
    if levels is None and not values.is_in([column.low, column.high]).all():
        return [Marker(name, values.cast(pl.Float64).to_numpy())]
    levels = [column.low, column.high] if levels is None else levels
    texts = [level_text(level) for level in levels]
    if len(levels) == 2:
        return [_flag(name, values == levels[1], f"{name} = {texts[0]}", f"{name} = {texts[1]}")]
    pairs = zip(levels, texts, strict=True)
    return [_flag(name, values == level, f"{name} other than {text}", f"{name} = {text}") for level, text in pairs]


def _of_codes(task: Task, history: History) -> list[Marker]:
    """Those that most patients ever have."""
    if (codes := task.features.codes(history)) is None:
        return []
    pairs = np.unique(history.patient[codes.row] * (codes.vocabulary + 1) + codes.code)
    patients, markers = np.bincount(pairs % (codes.vocabulary + 1)), []
    for code in np.argsort(-patients)[: min(_MOST_CODES, np.count_nonzero(patients))]:
        name, present = task.estimand.schema.code_name(int(code)), np.zeros(len(history.period), bool)
        present[codes.row[codes.code == code]] = True
        markers.append(_flag(name, present, f"no record of {name}", name))
    return markers


def list_markers(task: Task, history: History) -> list[Marker]:
    """All that is known at each row's decision: its covariates and codes, the last row's values, and the period."""
    schema, frame, markers = task.estimand.schema, history.carried, []
    for column in (*schema.baseline, *task.features.varying):
        name = in_words(column.name)
        markers += _of_column(name, frame[column.name], column)
        if column.blanks:
            markers.append(_flag(name, history.stored[column.name].is_null(), f"{name} recorded", f"{name} blank"))
    if task.periods > 1:
        for column in (*schema.treatments, *schema.covariates):
            before = pl.when(pl.Series(history.period > 0)).then(frame[column.name].shift())
            markers += _of_column(f"previous {column.name}", pl.select(before).to_series(), column)
        markers.append(Marker("period", history.period + 1.0))
    return markers + _of_codes(task, history)
