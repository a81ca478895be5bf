"""Codes columns as float32 features of about unit size."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints, Numbers
from dltmle.data.coding import LARGEST_FEATURE, Coding
from dltmle.data.complaints import level_text
from dltmle.data.schema import Column, level_index
from dltmle.native import _cpu

_FEW_INDICATORS = 8  # more are quicker to copy as one table


class _Scaled(NamedTuple):
    """The feature (values - centre) / scale, held within the limit on either side, and 0 where it is blank."""

    values: Floats
    centre: float = 0.0
    scale: float = 1.0
    limit: float = np.inf


def _levels(column: Column) -> list[Any]:
    """The levels that get an indicator. Of two, one is enough."""
    levels = column.levels or []
    return levels[1:] if len(levels) <= 2 else levels


def feature_names(column: Column, varying: bool) -> list[str]:
    def named(level: Any) -> str:
        return f"{column.name} = {level_text(level)}"

    names = [column.name] if column.levels is None else [named(level) for level in _levels(column)]
    if column.coding:
        names += [f"rank of {column.name}", *map(named, column.coding.codes)]
        names += [f"{column.name} is over {column.coding.gap[0]:.4g}"] if column.coding.gap else []
    if column.blanks:
        names += [f"{column.name} is blank", f"periods since {column.name} was measured"][: 1 + varying]
    return names


def _coded(numbers: Floats, coding: Coding) -> list[Numbers]:
    """The value within its limits, the normal score of its rank, and the indicators that the coding asks for."""
    is_code = [numbers == code for code in coding.codes]
    unknown = np.any([np.isnan(numbers), *is_code], axis=0)
    value = (numbers.clip(coding.low, coding.high) - coding.centre) / coding.scale
    rank = np.interp(numbers, coding.knots, coding.scores)
    upper_crowd = [~unknown & (numbers > np.mean(coding.gap))] if coding.gap else []
    return [np.where(unknown, 0, value), np.where(unknown, 0, rank), *is_code, *upper_crowd]


def _indicators(series: pl.Series, column: Column) -> Floats:
    """(rows, the levels that get one)"""
    levels, coded = column.levels or [], len(_levels(column))
    indicators = np.zeros((len(series), coded), np.float32)
    if coded:
        position = level_index(series, levels) - (len(levels) - coded)
        rows = np.flatnonzero(position >= 0)
        indicators[rows, position[rows]] = 1
    return indicators


def _values(series: pl.Series, column: Column) -> Sequence[Numbers | _Scaled]:
    if column.levels is not None:
        indicators = _indicators(series, column)
        return [indicators] if len(column.levels) > _FEW_INDICATORS else list(indicators.T)
    if column.coding:
        return _coded(series.to_numpy().astype(float), column.coding)
    # A rare 0/1 flag would turn huge if it were divided by its own small spread.
    is_flag = (column.low, column.high) == (0, 1) and abs(column.sd**2 - column.mean * (1 - column.mean)) < 1e-9
    return [_Scaled(_as_floats(series.to_numpy()), column.mean, 0.5 if is_flag else column.sd or 1.0, LARGEST_FEATURE)]


def _as_floats(numbers: Numbers) -> Floats:
    return np.ascontiguousarray(numbers, np.float32 if numbers.dtype in (np.float32, np.bool_) else float)


def _stacked(parts: list[Numbers | _Scaled], rows: int) -> Floats:
    """Side by side. A part is one feature, or a table of them."""
    tables: list[Any] = []
    for are_tables, run in itertools.groupby(parts, lambda own: not isinstance(own, _Scaled) and own.ndim == 2):
        if are_tables:
            tables += run
        else:
            tables.append(
                _cpu.features([own if isinstance(own, _Scaled) else _Scaled(_as_floats(own)) for own in run], rows)
            )
    return tables[0] if len(tables) == 1 else np.hstack([np.zeros((rows, 0), np.float32), *tables])


def encode(frame: pl.DataFrame, columns: list[Column], over_time: tuple[pl.DataFrame, Ints] | None = None) -> Floats:
    """(rows, features). For columns that vary, `frame` has values carried forward.

    `over_time` is then the same rows with their blanks, and each row's period.
    """
    parts: list[Numbers | _Scaled] = []
    for column in columns:
        parts += _values(frame[column.name], column)
        if column.blanks and over_time is None:
            parts.append(frame[column.name].is_null().to_numpy())
        elif column.blanks and over_time:
            (stored, period), row = over_time, np.arange(frame.height)
            blank = stored[column.name].is_null().to_numpy()
            last_measured = np.maximum.accumulate(np.where(blank, row - period - 1, row))
            parts += [blank, np.log1p(row - last_measured)]
    return _stacked(parts, frame.height)


def encode_actions(frame: pl.DataFrame, columns: list[Column]) -> Floats:
    """Indicators are centred, so that 0 can stand for "no action yet". Ordered levels also give their size."""
    parts: list[Numbers | _Scaled] = []
    for column in columns:
        if column.levels is None:
            parts += _values(frame[column.name], column)
            continue
        indicators = _indicators(frame[column.name], column).astype(float).T
        parts += [indicator - 1 / max(len(column.levels), 2) for indicator in indicators] or [np.zeros(frame.height)]
        if len(column.levels) > 2 and not column.is_text:
            parts.append(((frame[column.name] - column.mean) / column.sd).fill_null(0).to_numpy())
    return _stacked(parts, frame.height)


def brief_action_features(columns: list[Column], features: int, few_levels: int) -> Flags:
    """All of an action's `features`, but for the indicators of a column that has more than a few levels."""
    brief, start = np.ones(features, bool), 0
    for column in columns if all(column.levels for column in columns) else ():
        indicators, levels = len(_levels(column)) or 1, len(column.levels or ())
        brief[start : start + indicators] = levels <= few_levels
        start += indicators + (levels > 2 and not column.is_text)
    return brief


def outcome_features(outcome: Floats) -> Floats:
    """A measured outcome in [0, 1], centred, and whether it is blank."""
    return np.stack([4 * np.nan_to_num(outcome - 0.5), np.isnan(outcome)], 1, dtype=np.float32)
