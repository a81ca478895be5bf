"""One row for each patient and period. The other layouts refine this one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.data.cells import as_label, tidy_cells
from dltmle.data.complaints import Complaints, tidy_number
from dltmle.data.readers import Table, plain
from dltmle.data.roles import ENDED, ID, PERIOD, ROW, TIME, Roles, flag
from dltmle.data.runs import FIRST, LAST, so_far
from dltmle.data.shards import Shards
from dltmle.errors import InputError, listed

_STEP = pl.when(~FIRST).then(pl.col(TIME).diff())
# Months differ in length, and visits come a little early or late.
_SLACK = 0.25


class LongLayout:
    name = "long"
    growth = 1  # rows for each row of the table, roughly
    since_entry = False  # whether TIME already counts from each patient's entry

    def __init__(self, table: Table, roles: Roles, complaints: Complaints) -> None:
        self.table, self.roles, self.complaints = table, roles, complaints
        self.time_column = roles.time
        self.labels: tuple[Any, ...] = roles.times
        self._grid: np.ndarray | None = None
        self._width, self._end = roles.period, np.inf
        self.prepare()
        complaints.time_name = self.time_column or "t"

    @staticmethod
    def claims(roles: Roles) -> bool:
        return True

    def prepare(self) -> None:
        """Finds the table's columns, and fills `sources`."""
        if not (self.roles.id and self.roles.time):
            raise InputError(
                "A long table needs --id and --time. For a wide one put {t} in the column names; for intervals give "
                "--start and --stop, or --follow-up, with --period."
            )
        self.sources = self.locate(self.roles.named())

    def locate(self, named: list[tuple[str, str]]) -> dict[str, int]:
        sources: dict[str, int] = {}
        names: dict[int, str] = {}
        for option, column in named:
            position = sources[column] = self.table.find(column, flag(option))
            if names.setdefault(position, column) != column:
                raise InputError(
                    f"'{column}' ({flag(option)}) and '{names[position]}' are the same column of {self.table.name}. It can have only one role, under one spelling."
                )
        return sources

    def batches(self) -> Iterator[pl.DataFrame]:
        """Tidied rows with ID and ROW, and TIME as the table has it."""
        seen, id_column = 0, self.roles.id
        for raw in self.table.batches(self.sources):
            numbers = pl.int_range(seen + 1, seen + raw.height + 1, eager=True).alias(ROW)
            seen += raw.height
            ids = raw.select(as_label(id_column, raw.schema[id_column])).to_series() if id_column else numbers
            batch = tidy_cells(raw, self.complaints).with_columns(ids.cast(pl.String).alias(ID), numbers)
            batch = batch.filter(pl.any_horizontal(pl.col(list(self.sources)).is_not_null()))
            if batch[ID].has_nulls():
                row = batch.filter(pl.col(ID).is_null())[ROW][0]
                raise InputError(
                    f"{self.table.name}: '{id_column}' is blank in data row {row}. Every row needs its patient's id."
                )
            if id_column and id_column != self.roles.cluster:
                batch = batch.drop(id_column)
            yield self.reshape(batch)

    def reshape(self, batch: pl.DataFrame) -> pl.DataFrame:
        assert self.time_column
        return batch.with_columns(pl.col(self.time_column).alias(TIME))

    def number_times(self, frame: pl.DataFrame, is_text: bool) -> pl.DataFrame:
        """Makes TIME a number, from the typed time column."""
        column = self.time_column
        assert column
        self.complaints.refuse(frame, pl.col(column).is_null(), f"'{column}' is blank", "Every row needs its time.")
        time = pl.col(column)
        if is_text:
            order = {plain(label): float(index) for index, label in enumerate(self.labels)}
            levels = {level: order.get(plain(level)) for level in frame[column].unique()}
            time = time.replace_strict(levels, return_dtype=pl.Float64)
            advice = f"Give the labels in order with --times, for example --times {','.join(sorted(levels)[:8])}."
            self.complaints.refuse(
                frame, time.is_null(), f"'{column}' is neither a number, a date nor in --times: it is", advice, column
            )
        return frame.with_columns(time.cast(pl.Float64).alias(TIME))

    def drop_blank_periods(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A period whose cells are all blank is a missing row."""
        filled = pl.any_horizontal(pl.col(self.roles.varying).is_not_null())
        self.complaints.refuse(
            frame,
            LAST & ~so_far(filled),
            f"'{self.roles.treatment[0]}' is blank in every period",
            "Fill it in, or remove the patient.",
        )
        return frame.filter(filled)

    def survey(self, shards: Shards) -> None:
        """Decides what a period is: each time that patients share, or else the usual step between a patient's rows."""
        for frame in shards:
            self.complaints.refuse(
                frame,
                _STEP == 0,
                f"'{self.time_column}' repeats: there is a second row",
                "Keep one row for each patient and period.",
            )
        times = np.unique(np.concatenate([frame[TIME].unique().to_numpy() for frame in shards]))
        self._end = times[-1]
        if self._width:
            return
        present, skipped = np.zeros(len(times)), np.zeros(len(times) + 1)
        for frame in shards:
            rank, later = np.searchsorted(times, frame[TIME].to_numpy()), ~frame.select(FIRST).to_series().to_numpy()
            present += np.bincount(rank, minlength=len(times))
            skipped += np.bincount(np.roll(rank, 1)[later] + 1, minlength=len(times) + 1)
            skipped -= np.bincount(rank[later], minlength=len(times) + 1)
        if self.labels:
            self._grid = np.arange(len(self.labels))
        elif (present >= skipped.cumsum()[:-1]).all():
            self._grid, steps = times, np.diff(times)
            if len(steps) and steps.max() > (1 + _SLACK) * steps.min():
                shown = listed(self.complaints.label(time) for time in times)
                self.complaints.say(
                    "uneven_times", f"The times are unevenly spaced ({shown}). Each counts as one period."
                )
        else:
            self._width = float(np.median([frame.select(_STEP.median()).item() or np.nan for frame in shards]))

    def to_periods(self, frame: pl.DataFrame, survival: bool) -> pl.DataFrame:
        """Adds PERIOD, which is 0 in each patient's first row."""
        time = pl.col(TIME)
        if self._grid is not None:
            rank = pl.lit(pl.Series(np.searchsorted(self._grid, frame[TIME].to_numpy())))
        elif self.roles.period:
            rank = ((time - time.first().over(ID)) / self.roles.period + 1e-9).floor()
        else:
            steps = _STEP / self._width
            self.complaints.refuse(
                frame,
                ((steps - steps.round()).abs() > _SLACK) | (steps.round() == 0),
                f"'{self.time_column}' usually moves by {tidy_number(self._width or 0)}, but is out of step",
                "Correct it, give the width of a period with --period, or use --start and --stop for irregular visits.",
            )
            rank = steps.round().fill_null(0).cum_sum()
        frame = frame.with_columns(rank.alias(PERIOD))
        frame = frame.with_columns(pl.col(PERIOD) - pl.when(FIRST).then(pl.col(PERIOD)).forward_fill())
        self.check_periods(int(frame.select(pl.col(PERIOD).max()).item()) + 1)
        self.complaints.refuse(
            frame,
            ~FIRST & (pl.col(PERIOD).diff() == 0),
            "a second row falls in the same period",
            "Use a shorter --period, or --start and --stop.",
        )
        # Whoever is still there at the table's last time leaves because the study ended.
        closing = time + (self._width or 0) * (1 - _SLACK) >= self._end
        ended = pl.when(closing & (pl.col(ENDED) == 0)).then(2).otherwise(pl.col(ENDED)).cast(pl.Int8)
        return frame.with_columns(pl.col(PERIOD).cast(pl.Int32), ended.alias(ENDED))

    def check_periods(self, count: int) -> None:
        limits.enforce(count, limits.PERIODS, f"{self.table.name}: periods", "Use longer periods, with --period.")
