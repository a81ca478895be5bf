"""Gives every column its type, and puts each patient's rows in the order of time."""

from __future__ import annotations

import polars as pl

from dltmle.data.cells import Reading, as_label
from dltmle.data.clock import on_one_clock, read_clock
from dltmle.data.codes import check_separators
from dltmle.data.columns import ColumnReader
from dltmle.data.layouts.base import Layout
from dltmle.data.roles import TIME
from dltmle.data.shards import Shards
from dltmle.data.totals import warn_of_margins
from dltmle.errors import DataError, listed
from dltmle.runtime.progress import Report

_FEW_VALUES = 12


def _readings(reader: ColumnReader, shards: Shards, layout: Layout) -> dict[str, Reading]:
    roles, labels = layout.roles, layout.value_labels()
    if unused := set(roles.categorical) - set(roles.columns):
        raise DataError(
            f"--categorical names {listed(sorted(unused))}, which has no role. Add it to --baseline or --covariates."
        )
    if conditions := [name for name in roles.onset if name in layout.conditions]:
        raise DataError(f"--onset '{conditions[0]}' must be a column of times, and not a condition.")
    named = (*layout.time_columns, roles.end_of_study, *roles.onset)
    times = [name for name in named if name and name not in layout.conditions]
    readings = on_one_clock(shards, {name: reader.read_times(name) for name in times})
    for name in roles.columns:
        if name in layout.conditions:
            readings[name] = reader.read_condition(name, layout.conditions[name], labels.get(name, {}))
        elif name in roles.codes:
            readings[name] = Reading("codes", lambda column: column.cast(pl.String))
            if name in layout.codes_in_text:
                check_separators(shards, name, layout.complaints)
        elif name == roles.cluster and name not in (*roles.baseline, roles.by, roles.weights):
            readings[name] = Reading("text", lambda _, name=name: as_label(name, pl.String()))  # type: ignore[misc]
        elif name != roles.id and name not in readings:
            readings[name] = reader.read(name)
            if readings[name].kind == "text" and (roles.frequency or roles.weights):
                warn_of_margins(name, reader.cells[name].levels(), layout.complaints)
    return {name: readings[name] for name in roles.columns if name in readings}


def _report_conditions(reader: ColumnReader, readings: dict[str, Reading], shards: Shards, layout: Layout) -> None:
    """Warns of a condition that never holds, and of codes that no condition picks. One such code means "no event"."""
    for column in dict.fromkeys(condition.column for condition in layout.conditions.values()):
        names = [name for name, condition in layout.conditions.items() if condition.column == column]
        holds = [readings[name].convert(pl.col(name)) == 1 for name in names]
        value = reader.cells[names[0]].label()
        for name, own in zip(names, holds, strict=True):
            if not shards.any(own):
                values = listed(sorted(reader.cells[name].distinct(_FEW_VALUES)))
                layout.complaints.say(
                    "condition_never_holds",
                    f"'{name}' holds in no row. '{column}' takes values such as {values}.",
                    warn=True,
                )
        passed_over = shards.distinct(value.filter(~pl.any_horizontal(holds)), _FEW_VALUES + 1)
        is_status = not any(mark in name for name in names for mark in "<>") and names[0] not in layout.roles.treatment
        if is_status and len(passed_over) > 1:
            layout.complaints.say(
                "codes_passed_over",
                f"The values {listed(sorted(passed_over))} of '{column}' are all read as nothing having happened, and in a last row as a loss. If one is a competing event, name it with --competing. If one means unknown, name it with --missing.",
                warn=True,
            )


def typed(shards: Shards, layout: Layout, report: Report) -> tuple[Shards, dict[str, str]]:
    """The converted and sorted shards, and the kind of each column."""
    complaints = layout.complaints
    reader = ColumnReader(shards, layout.roles, complaints, layout.table.delimiter)
    readings = _readings(reader, shards, layout)
    _report_conditions(reader, readings, shards, layout)
    if layout.time_columns:
        onsets = [name for name in layout.roles.onset if shards.any(pl.col(name).is_not_null())]
        layout.clock = read_clock(
            shards, {name: readings[name] for name in (*layout.time_columns, *onsets)}, complaints
        )
    complaints.label = layout.label

    def refuse_infinite(frame: pl.DataFrame, names: list[str]) -> None:
        floats = [name for name, dtype in frame[names].schema.items() if dtype.is_float()]
        are_finite = frame.select(pl.col(name).is_finite().all() for name in floats).to_dicts()
        for name, is_finite in are_finite[0].items() if floats else ():
            if not is_finite:
                advice = "Correct it, or leave it blank if it is unknown."
                complaints.refuse(frame, ~pl.col(name).is_finite(), f"'{name}' is infinite", advice)

    def convert(frame: pl.DataFrame) -> pl.DataFrame:
        frame = frame.with_columns(reading.convert(pl.col(name)).alias(name) for name, reading in readings.items())
        refuse_infinite(frame.drop(TIME), layout.time_columns)
        frame = layout.number_times(frame)
        refuse_infinite(frame, list(readings))
        return layout.tidied(layout.sorted(frame))

    kinds = {name: reading.kind for name, reading in readings.items()} | dict.fromkeys(layout.roles.onset, "number")
    return shards.map(convert, report), kinds
