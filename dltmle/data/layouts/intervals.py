"""Start-stop rows, or one row for each patient with a follow-up time, cut into periods of equal width.

Time zero is each patient's first start. A period takes the treatment and covariates in force at its start, so a change
counts from the next period and the treated get no immortal time. What a row says of the outcome happens at its stop, and
FRACTION keeps how far into its last period each trajectory gets.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.arrays import Floats
from dltmle.data import trajectories
from dltmle.data.codes import SEPARATOR, as_stored
from dltmle.data.complaints import date_label, tidy_number
from dltmle.data.layouts import onsets
from dltmle.data.layouts.base import Calendar, Layout, sample_of
from dltmle.data.layouts.inclusive import Step, step_between_rows
from dltmle.data.layouts.ruler import Ruler, fit_ruler, report_ruler
from dltmle.data.ledger import EVENTS, ROWS
from dltmle.data.roles import (
    AFTER_OUTCOME,
    BEFORE_OUTCOME,
    COMPETING,
    ENDED,
    FRACTION,
    ID,
    LOST,
    PERIOD,
    RECURRED,
    TIME,
    Roles,
)
from dltmle.data.runs import FIRST, LAST, after, at_entry, carried_forward, from_here_on, in_order
from dltmle.data.shards import Shards
from dltmle.errors import DataError

# A row's stop on the scale of TIME, which is its start. Then both in periods since entry, and where the next row begins.
STOP, _BEGIN, _END, _UNTIL = (f"dltmle:{name}" for name in ("stop", "begin", "end", "until"))
_PASSING = "dltmle:passing"


class IntervalLayout(Layout):
    _ruler: Ruler
    # A row that starts this step after the stop before it follows on with no gap.
    _step: Step | None = None
    _includes_stops = False  # most rows do so
    _stops_move = False  # each stop then means the end of its day. Otherwise it is the later starts that move back.

    @staticmethod
    def claims(roles: Roles) -> bool:
        return bool(roles.start or roles.stop or roles.follow_up)

    def prepare(self) -> None:
        roles = self.roles
        start_stop = roles.start and roles.stop and not roles.follow_up
        if roles.time or not roles.period or not (start_stop or not (roles.start or roles.stop)):
            raise DataError("Intervals need --period, with either --start and --stop or --follow-up, and no --time.")
        if roles.recurrent and not start_stop:
            raise DataError(
                "A recurrent outcome needs the times of its events: give rows with --start and --stop that each end at one. For a total count, use --outcome-type measured."
            )
        self.name = "start-stop" if start_stop else "one row a patient"
        self.time_columns = [column for column in (roles.start, roles.stop, roles.follow_up) if column]
        self.locate(roles.named())

    def _refuse_other_than_times(self, frame: pl.DataFrame, required: list[str]) -> None:
        for name in (*self.time_columns, *self.roles.onset):
            if (is_text := frame.schema[name] == pl.String) or name in required:
                bad = pl.col(name).is_not_null() if is_text else pl.col(name).is_null()
                advice = (
                    "Every row needs a number or a date there." if name in required else "It must be a time, or blank."
                )
                self.complaints.refuse(frame.drop(TIME), bad, f"'{name}' is", advice, name)

    def number_times(self, frame: pl.DataFrame) -> pl.DataFrame:
        roles = self.roles
        self._refuse_other_than_times(frame, required=self.time_columns)
        if roles.follow_up and self.clock.kind == "date":
            raise DataError(
                f"{self.table.name}: '{roles.follow_up}' (--follow-up) holds dates, not lengths of time. Name the date of entry with --start, and this one with --stop."
            )
        stop = self.clock.time(pl.col(self.time_columns[-1]))
        return frame.with_columns(self.clock.time(pl.col(self.time_columns[0])).alias(TIME), stop.alias(STOP))

    def sorted(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Rows of no length share their start with others. Their values then decide the order, never the file."""
        frame = in_order(frame, TIME)
        if frame.select((~FIRST & (pl.col(TIME).diff() == 0)).any()).item():
            return in_order(frame, TIME, STOP, self.roles.outcome, *self.roles.varying, *self.roles.baseline)
        return frame

    def _start(self) -> pl.Expr:
        return pl.col(TIME) if self.roles.start else pl.col(TIME) * 0

    def find_periods(self, shards: Shards) -> int:
        start, stop, named = self._start(), pl.col(STOP), self.time_columns[-1]
        advice = "Correct the times. If they are dates in digits, add --date-format."
        shards.refuse(stop < start, f"'{named}' comes before the start: it is", advice, named)
        if self.roles.follow_up and not self.roles.time:
            advice = "--follow-up alone takes one row for each patient. For visits add --time, and for intervals use --start and --stop."
            shards.refuse(~FIRST, "a row overlaps the one before it", advice)
        for name in self.roles.onset:
            onsets.warn_of_codes_for_never(shards, name, self.clock)
        origins = shards.distinct(start.filter(FIRST), 2)
        self._origin = origins.pop() if len(origins) == 1 else None
        self._fit_ruler(*sample_of(shards, at_entry(start), start, stop, ~LAST))

        def count_periods(frame: pl.DataFrame) -> int:
            reached = self._measured(frame).filter(LAST)[_END].ceil()
            self.check_periods(int(reached.to_numpy().max()))
            return int(reached.sum())

        periods = sum(shards.each(count_periods))
        limits.enforce(
            periods, limits.ROWS, f"{self.table.name}: patient-periods", "Use longer periods, with --period."
        )
        return periods

    def _fit_ruler(self, entry: Floats, start: Floats, stop: Floats, not_last: Floats) -> None:
        period, continues = self.roles.period, not_last == 1
        assert period
        self._ruler = fit_ruler(period, self.clock, entry, stop)
        step, share = step_between_rows(self.clock, start, stop, continues)
        self._includes_stops = share > 0.5
        if self._includes_stops:
            # 0 to 29 and 30 to 59 are two periods of 30. So are 0 to 30 and 31 to 60, where only the starts are late.
            later = step.after(stop)
            moved = fit_ruler(period, self.clock, entry, later)
            as_written = self._ruler.share_on_boundaries(entry[continues], stop[continues])
            self._stops_move = moved.share_on_boundaries(entry[continues], later[continues]) >= as_written
            self._ruler = moved if self._stops_move else self._ruler
        # Among rows that mostly touch, a step is only taken for none if it is a small part of a period.
        if self._includes_stops or (share and step.length <= 0.2 * self._ruler.length):
            self._step = step
            self.complaints.say(
                "inclusive_stops",
                f"Rows start one step after the '{self.roles.stop}' before them, as day 31 does after day 30. They are read as following on with no gap.",
                warn=True,
            )
        report_ruler(self._ruler, period, self.complaints)

    def _measured(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Adds each row's start and stop in periods since entry."""
        times = frame.select(entry=at_entry(self._start()), start=self._start(), stop=STOP, first=FIRST, last=LAST)
        entry, start, stop, first, last = (series.to_numpy() for series in times)
        if self._step and self._stops_move:
            stop = np.where(~last & (np.roll(start, -1) == stop), stop, self._step.after(stop))
        elif self._step:
            before = np.roll(stop, 1)
            start = np.where(~first & self._step.separates(before, start), before, start)
        return frame.with_columns(
            pl.Series(_BEGIN, self._ruler.periods(entry, start)), pl.Series(_END, self._ruler.periods(entry, stop))
        )

    def to_periods(self, frame: pl.DataFrame, survival: bool, unexplained_loss: int) -> pl.DataFrame:
        frame = self._drop_idle_rows(frame, survival)
        frame = self._events_first(self._measured(self._with_onsets(frame)), survival)
        self.complaints.refuse(
            frame,
            ~FIRST & (pl.col(_BEGIN) < pl.col(_END).shift() - self._tolerance),
            "a row overlaps the one before it",
            "Each moment of a patient's follow-up belongs in one row.",
        )
        frame = trajectories.drop_after_exit(frame, self.roles, self.complaints, survival, padded=False)
        if survival or self.roles.recurrent:
            self.complaints.refuse(
                frame,
                pl.col(self.roles.outcome).is_null() & (pl.col(LOST) + pl.col(COMPETING) + pl.col(ENDED) == 0),
                f"'{self.roles.outcome}' is blank",
                "Put 0 where the row ends without the event.",
            )
        frame = self._close_gaps(frame)
        periods = self._cut(self._settle_endings(frame, survival, unexplained_loss), survival)
        return periods.with_columns(map(onsets.has_begun, self.roles.onset))

    def _with_onsets(self, frame: pl.DataFrame) -> pl.DataFrame:
        if not self.roles.onset:
            return frame
        entry = frame.select(at_entry(self._start())).to_series().to_numpy()
        return frame.with_columns(
            onsets.in_periods(frame, name, self.clock, self._ruler, entry) for name in self.roles.onset
        )

    @property
    def _tolerance(self) -> float:
        """In periods: a stop and the next start that differ by less are one moment, rounded in two ways."""
        return max(1e-6, self._ruler.slack / self._ruler.length)

    def _drop_idle_rows(self, frame: pl.DataFrame, survival: bool) -> pl.DataFrame:
        """A row of no length is never in force. It stays if it records something, holds a value that the next row lacks, or is its patient's only one."""
        if self._includes_stops:  # a row that starts and stops on one day lasts that day
            return frame
        outcome = pl.col(self.roles.outcome)
        measures = outcome.fill_null(0) > 0 if self.roles.recurrent else outcome.is_not_null() & (not survival)
        records = trajectories.ends_follow_up(self.roles, survival) | measures
        lasts = pl.col(STOP) > self._start()
        holds = [pl.col(name).is_not_null() for name in self.roles.codes]
        for name in (*self.roles.baseline, *self.roles.covariates):
            if frame[name].has_nulls():
                holds.append(~LAST & pl.col(name).is_not_null() & pl.col(name).shift(-1).is_null())
        needed = pl.any_horizontal(records, lasts, *holds)
        has_others = ~LAST | after(needed) | from_here_on(needed)
        return self.complaints.ledger.drop(frame, ~needed & has_others, "no_length")

    def _events_first(self, frame: pl.DataFrame, survival: bool) -> pl.DataFrame:
        """An event at the very moment of a loss was seen, as Kaplan and Meier count it."""
        goes_on = ~LAST & (pl.col(_END).shift(-1) == pl.col(_END))
        if self.roles.recurrent and frame.select(goes_on.any()).item():  # follow-up ends with that moment's last row
            frame = frame.with_columns(
                pl.when(goes_on).then(0).otherwise(pl.col(name).max().over(ID, _END)).alias(name)
                for name in (LOST, ENDED)
            )
        happens = (pl.col(self.roles.outcome).eq_missing(1) & survival) | (pl.col(COMPETING) == 1)
        at_once = happens | (goes_on & happens.shift(-1)).fill_null(False)
        self.complaints.tally(
            frame,
            at_once & (pl.col(LOST) > 0),
            "event_at_loss",
            "{patients} have an event at the moment of a loss (first: {first}). The event is counted.",
        )
        return frame.with_columns(pl.when(at_once).then(0).otherwise(name).alias(name) for name in (LOST, ENDED))

    def _close_gaps(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Adds _UNTIL. A gap shorter than a period skips none, and is always carried through."""
        gap = pl.when(~FIRST).then(pl.col(_BEGIN) - pl.col(_END).shift())
        skips = (gap >= 1 - self._tolerance).fill_null(False)
        frame = trajectories.stop_at_gaps(frame, skips, self.roles, self.complaints)
        self.complaints.tally(
            frame,
            (gap > self._tolerance) & ~skips,
            "short_gaps",
            "{rows} follow a gap of less than a period (first: {first}). Each is taken to hold no event, and a period that starts in one takes the treatment and covariates from before it.",
        )
        until = pl.when(LAST).then(pl.col(_END).clip(1e-12)).otherwise(pl.col(_BEGIN).shift(-1))
        return frame.with_columns(until.alias(_UNTIL), pl.min_horizontal(_END, until).alias(_END))

    def _settle_endings(self, frame: pl.DataFrame, survival: bool, unexplained_loss: int) -> pl.DataFrame:
        """Gives each row the PERIOD in which it stops, and says how far into it the patient's follow-up gets."""
        outcome, lost, ended = pl.col(self.roles.outcome), pl.col(LOST), pl.col(ENDED)
        frame = frame.with_columns((pl.col(_END).ceil().clip(1) - 1).cast(pl.Int32).alias(PERIOD))
        fraction, leaves = pl.col(_END) - pl.col(PERIOD), (lost > 0) | (ended > 0)
        happens = (outcome.eq_missing(1) & survival) | (pl.col(COMPETING) == 1)
        # Someone who leaves at a period's very end has completed it. A measurement there must be more than a filler of 0.
        if self.roles.recurrent:
            self.complaints.tally(
                frame,
                (outcome > 1) & (pl.col(_BEGIN) < pl.col(PERIOD)),
                "events_at_stop",
                f"{{rows}} count several events of '{self.roles.outcome}' over more than one period (first: {{first}}). They are all placed at the row's stop. End a row at each event to place them.",
            )
            frame = frame.with_columns(fraction.alias(RECURRED))
        if survival or self.roles.recurrent:
            unseen = LAST & ~happens & (fraction < 1)
        elif frame.select((leaves & (outcome != 0)).any()).item():
            unseen = ((lost > 0) | (ended == BEFORE_OUTCOME)) & ((fraction < 1) | outcome.is_null())
        else:
            unseen = (lost > 0) | (ended == BEFORE_OUTCOME)
        return frame.with_columns(
            pl.when(unseen | happens).then(fraction).otherwise(1.0).alias(FRACTION),
            pl.when(~unseen).then(0).when(leaves).then(lost).otherwise(unexplained_loss).alias(LOST),
            pl.when(ended == 0).then(0).when(unseen).then(BEFORE_OUTCOME).otherwise(AFTER_OUTCOME).alias(ENDED),
        )

    def _cut(self, frame: pl.DataFrame, survival: bool) -> pl.DataFrame:
        roles, outcome = self.roles, pl.col(self.roles.outcome)
        status = [roles.outcome, LOST, COMPETING, ENDED, FRACTION, EVENTS]
        outcomes = [outcome.drop_nulls().last()]
        if roles.recurrent:
            outcomes = [outcome.sum(), ((pl.col(RECURRED) * outcome).sum() / outcome.sum()).fill_nan(1.0)]
            status.append(RECURRED)
        stops = frame.group_by(ID, PERIOD).agg(
            *outcomes, pl.col(LOST, COMPETING, ENDED, FRACTION).last(), pl.col(EVENTS).sum()
        )
        began_in = pl.min_horizontal(pl.col(_BEGIN).floor().cast(pl.Int32), PERIOD).alias(PERIOD)
        starts = frame.group_by(ID, began_in).agg(pl.col(ROWS).sum())
        first, beyond = (pl.col(name).ceil().cast(pl.Int32) for name in (_BEGIN, _UNTIL))
        periods = (
            self._keep_passing_values(frame, in_force=beyond > first)
            .drop(*status, ROWS)
            .with_columns(pl.int_ranges(first, beyond, dtype=pl.Int32).alias(PERIOD))
            .filter(beyond > first)
            .explode(PERIOD)
        )
        for facts in (stops, starts):
            periods = periods.join(facts, on=[ID, PERIOD], how="left", maintain_order="left")
        for name in roles.codes:
            periods = _with_passing_codes(
                periods, frame.filter(beyond <= first).select(ID, first.alias(PERIOD), name), name
            )
        return periods.with_columns(
            pl.col(LOST, COMPETING, ENDED, ROWS, EVENTS).fill_null(0),
            pl.col(FRACTION, *[RECURRED] * roles.recurrent).fill_null(1.0),
            outcome.fill_null(0.0) if survival or roles.recurrent else outcome,
        )

    def _keep_passing_values(self, frame: pl.DataFrame, in_force: pl.Expr) -> pl.DataFrame:
        """A row that spans no period's start is never used itself. Its values still fill the blanks after it."""
        changes = pl.any_horizontal(pl.col(name) != pl.col(name).shift() for name in self.roles.treatment)
        back = pl.all_horizontal(pl.col(name).shift(-1) == pl.col(name).shift() for name in self.roles.treatment)
        self.complaints.tally(
            frame,
            ~in_force & ~FIRST & ~LAST & changes & back,
            "treatment_between_starts",
            "{rows} hold a spell of treatment, or a break in it, that begins and ends inside one period (first: {first}). A period takes the treatment at its start, so these are not seen. Use a shorter --period.",
        )
        filled = []
        for name in (*self.roles.baseline, *self.roles.covariates):
            if frame[name].has_nulls():
                from_passing_row = pl.when(pl.col(name).is_not_null()).then(~in_force).forward_fill()
                filled.append(pl.when(from_passing_row).then(carried_forward(name)).otherwise(name).alias(name))
        return frame.with_columns(filled)

    def calendar(self, shards: Shards, periods: int) -> Calendar:
        numbers = np.arange(1, periods + 1)
        ends, name = (numbers * self._ruler.width).tolist(), self.time_columns[-1]
        if self._origin is None:
            self.warn_of_late_entry("time")
            return Calendar("time since entry", [tidy_number(end) for end in ends], ends)
        if self.clock.kind == "date":
            return Calendar(name, [date_label(end) for end in self._ruler.ends(self._origin, numbers)], ends)
        # Days 1 to 30 are the first 30 days.
        origin = 0 if self._stops_move and self._origin == 1 else self._origin
        return Calendar(name, [tidy_number(origin + end) for end in ends], ends)


def _with_passing_codes(periods: pl.DataFrame, passing: pl.DataFrame, name: str) -> pl.DataFrame:
    """The codes of rows that span no period's start join those of the next period, as all of them came before it."""
    more = passing.drop_nulls().group_by(ID, PERIOD).agg(pl.col(name).str.join(SEPARATOR).alias(_PASSING))
    both = pl.concat_str(name, _PASSING, separator=SEPARATOR, ignore_nulls=True).str.split(SEPARATOR)
    joined = periods.join(more, on=[ID, PERIOD], how="left", maintain_order="left")
    return joined.with_columns(as_stored(both).alias(name)).drop(_PASSING)
