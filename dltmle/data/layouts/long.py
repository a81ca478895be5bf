"""One row for each patient and period."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.clock import STEP_SLACK, advice_for_labels, evenly_spaced, period_ends
from dltmle.data.complaints import tidy_number
from dltmle.data.layouts.base import Calendar, Layout, sample_of
from dltmle.data.layouts.ruler import Ruler, fit_ruler, months_between, report_ruler
from dltmle.data.names import plain
from dltmle.data.roles import AFTER_OUTCOME, ENDED, ID, PERIOD, TIME, Roles
from dltmle.data.runs import FIRST, LAST, at_entry, so_far
from dltmle.data.shards import Shards
from dltmle.errors import DataError, listed

_STEP = pl.when(~FIRST).then(pl.col(TIME).diff())


class LongLayout(Layout):
    name = "long"
    labels: tuple[Any, ...] = ()  # of the periods, in order, where the times are text
    # A period is one of the times in `_grid`, or a width on `_ruler`, or else the usual step between rows.
    _grid: Floats | Ints | None = None
    _ruler: Ruler | None = None
    _step = 0.0

    @staticmethod
    def claims(roles: Roles) -> bool:
        return True

    def prepare(self) -> None:
        if not (self.roles.id and self.roles.time):
            raise DataError(
                "A long table needs --id and --time. For a wide one put {t} in the column names; for intervals give "
                "--start and --stop, or --follow-up, with --period."
            )
        self.time_columns, self.labels = [self.roles.time], self.roles.times
        self.locate(self.roles.named())

    def label(self, time: float) -> Any:
        return self.labels[int(time)] if self.labels else self.clock.label(time)

    def number_times(self, frame: pl.DataFrame) -> pl.DataFrame:
        (column,) = self.time_columns
        self.complaints.refuse(frame, pl.col(column).is_null(), f"'{column}' is blank", "Every row needs its time.")
        if self.clock.kind != "text":
            # Fourteen digits keep any real difference, and lose the one between 0.1 + 0.2 and 0.3.
            time = self.clock.time(pl.col(column))
            if (
                self.clock.kind != "date"
                and not frame.select(((time == time.floor()) & (time.abs() < 1e14)).all()).item()
            ):
                time = time.round_sig_figs(14)
            return frame.with_columns(time.alias(TIME))
        order = {plain(label): float(index) for index, label in enumerate(self.labels)}
        positions = {level: order.get(plain(level)) for level in frame[column].unique()}
        time = pl.col(column).replace_strict(positions, return_dtype=pl.Float64)
        problem = f"'{column}' is neither a number, a date nor in --times: it is"
        self.complaints.refuse(frame.drop(TIME), time.is_null(), problem, advice_for_labels(list(positions)), column)
        return frame.with_columns(time.alias(TIME))

    def tidied(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A period whose cells are all blank is a missing row."""
        filled = pl.any_horizontal(pl.col(self.roles.varying).is_not_null())
        if frame.select(filled.all()).item():
            return frame
        self.complaints.refuse(
            frame,
            LAST & ~so_far(filled),
            f"'{self.roles.treatment[0]}' is blank in every period",
            "Fill it in, or remove the patient.",
        )
        kept = frame.filter(filled)
        before, after = (rows.select(ID, count=self.table_rows())["count"].sum() for rows in (frame, kept))
        self.complaints.ledger.enter("blank", int(before) - int(after))
        return kept

    def find_periods(self, shards: Shards) -> int:
        shards.refuse(
            _STEP == 0,
            f"'{self.complaints.time_name}' repeats: there is a second row",
            "Gather a period's codes into one cell, so that each patient has one row for it."
            if self.roles.codes
            else "Keep one row for each patient and period.",
        )
        times = np.unique(shards.select(pl.col(TIME).unique())[TIME].to_numpy())
        self._end = times[-1]
        if self.roles.period:
            entry, time = sample_of(shards, at_entry(pl.col(TIME)), pl.col(TIME))
            self._ruler = fit_ruler(self.roles.period, self.clock, entry, time)
            self._step = self._ruler.length
            report_ruler(self._ruler, self.roles.period, self.complaints)
        elif self.labels:
            self._grid = np.arange(len(self.labels))
        elif (shared := _shared(times, shards)).all():
            self._grid = times
            if not evenly_spaced(times):
                self.complaints.say(
                    "uneven_times",
                    f"The times are unevenly spaced ({listed(map(self.label, times))}). Each counts as one period.",
                )
        else:
            self._refuse_stray_visits(times[shared], shards)
            self._step = float(np.nanmedian(shards.select(_STEP.median())[TIME].to_numpy()))
        return sum(shards.each(len))

    def _refuse_stray_visits(self, schedule: Floats, shards: Shards) -> None:
        """Where nearly all rows keep one uneven schedule, the others are at fault, and no usual step can place them."""
        stray = ~pl.col(TIME).is_in(schedule.tolist())
        if evenly_spaced(schedule) or shards.select(stray.mean())[TIME].to_numpy().mean() > 0.1:
            return
        # Late entrants' last times are in the schedule too, as nobody passes them by. But nobody takes the step up to them.
        position = pl.when(~stray).then(pl.lit(pl.Series(schedule)).search_sorted(pl.col(TIME)).cast(pl.Int64))
        steps_taken = shards.distinct(_STEP.filter(position.diff() == 1))
        if evenly_spaced(np.cumsum([0, *steps_taken])):
            return
        shards.refuse(
            stray,
            f"'{self.complaints.time_name}' is off the schedule that others keep ({listed(map(self.label, schedule))})",
            "Give that row its scheduled time, or use --start and --stop for irregular visits.",
        )

    def to_periods(self, frame: pl.DataFrame, survival: bool, unexplained_loss: int) -> pl.DataFrame:
        time = frame[TIME].to_numpy()
        if self._grid is not None:
            rank = pl.lit(pl.Series(np.searchsorted(self._grid, time)))
        elif self._ruler:
            entry = frame.select(at_entry(pl.col(TIME))).to_series().to_numpy()
            rank = pl.lit(pl.Series(np.floor(self._ruler.periods(entry, time))))
        else:
            steps = _STEP / self._step
            self.complaints.refuse(
                frame,
                ((steps - steps.round()).abs() > STEP_SLACK) | (steps.round() == 0),
                f"'{self.complaints.time_name}' usually moves by {tidy_number(self._step)}, but is out of step",
                "Correct it, give the width of a period with --period, or use --start and --stop for irregular visits.",
            )
            rank = steps.round().fill_null(0).cum_sum()
        frame = frame.with_columns(rank.alias(PERIOD))
        frame = frame.with_columns(pl.col(PERIOD) - at_entry(pl.col(PERIOD)))
        self.check_periods(int(frame.select(pl.col(PERIOD).max()).item()) + 1)
        self.complaints.refuse(
            frame,
            ~FIRST & (pl.col(PERIOD).diff() == 0),
            "a second row falls in the same period",
            "Use a shorter --period, or --start and --stop.",
        )
        # Whoever is still there at the table's last time leaves because the study ended.
        closing = LAST & (pl.col(TIME) + self._step * (1 - STEP_SLACK) >= self._end)
        ended = pl.when(closing & (pl.col(ENDED) == 0)).then(AFTER_OUTCOME).otherwise(pl.col(ENDED)).cast(pl.Int8)
        return frame.with_columns(pl.col(PERIOD).cast(pl.Int32), ended.alias(ENDED))

    def calendar(self, shards: Shards, periods: int) -> Calendar:
        pairs = pl.concat(shards.each(lambda frame: frame.select(PERIOD, TIME).drop_nulls().unique())).unique()
        pairs = pairs.filter(pl.col(PERIOD) < periods).sort(PERIOD)
        numbers = np.arange(1, periods + 1)
        ends = (numbers * (self._ruler.width if self._ruler else 1.0)).tolist()
        if pairs[PERIOD].to_list() == list(range(periods)):
            times = pairs[TIME].to_numpy()
            labels = [self.label(time) for time in times]
            return Calendar(self.complaints.time_name, labels, ends if self._ruler else self._ends(times, labels))
        if pairs.filter(pl.col(PERIOD) == 0).height > 1:
            self.warn_of_late_entry("periods")
        else:
            self.complaints.say(
                "staggered_entry",
                "Patients keep different calendars, so horizons count periods since entry.",
                warn=True,
            )
        return Calendar("period", numbers.tolist(), ends)

    def _ends(self, times: Floats, labels: list[Any]) -> list[float]:
        if self.labels:
            numbers = pl.Series([str(label) for label in labels]).cast(pl.Float64, strict=False).to_numpy()
            return period_ends(numbers if np.isfinite(numbers).all() and (np.diff(numbers) > 0).all() else times)
        if self.clock.months:
            times = months_between(np.full(len(times), times[0]), times) / self.clock.months
        # A date is no length of time from zero.
        return period_ends(times, may_count_from_zero=self.clock.kind != "date")


def _shared(times: Floats, shards: Shards) -> Flags:
    """For each of the times, whether more patients have a row than pass it by."""

    def present_and_skipping(frame: pl.DataFrame) -> Ints:
        rank, later = np.searchsorted(times, frame[TIME].to_numpy()), ~frame.select(FIRST).to_series().to_numpy()
        gaps_begun = np.bincount(np.roll(rank, 1)[later] + 1, minlength=len(times) + 1)[:-1]
        gaps_ended = np.bincount(rank[later], minlength=len(times))
        return np.array([np.bincount(rank, minlength=len(times)), (gaps_begun - gaps_ended).cumsum()])

    present, skipping = np.sum(shards.each(present_and_skipping), axis=0)
    return present >= skipping
