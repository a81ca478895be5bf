"""Start-stop rows, or one row for each patient with a follow-up time, cut into periods of equal width.

Time zero is each patient's first start. A period takes the treatment and covariates in force at its start, so a change
counts from the next period and the treated get no immortal time. What a row says of the outcome happens at its stop.
"""

from __future__ import annotations

import polars as pl

from dltmle.data.layouts.long import LongLayout
from dltmle.data.roles import COMPETING, ENDED, ID, LOST, PERIOD, TIME, Roles
from dltmle.data.runs import FIRST, LAST
from dltmle.data.shards import Shards
from dltmle.errors import InputError

_BEGIN, _END = "dltmle:begin", "dltmle:end"
_ROUNDING = 1e-9


class IntervalLayout(LongLayout):
    growth = 16

    @staticmethod
    def claims(roles: Roles) -> bool:
        return bool(roles.start or roles.stop or roles.follow_up)

    def prepare(self) -> None:
        roles = self.roles
        start_stop = roles.start and roles.stop and not roles.follow_up
        if roles.time or not roles.period or not (start_stop or not (roles.start or roles.stop)):
            raise InputError("Intervals need --period, with either --start and --stop or --follow-up, and no --time.")
        self.name = "start-stop" if start_stop else "one row a patient"
        self.time_column = roles.start or roles.follow_up
        self._stop = roles.stop or roles.follow_up or ""
        self.sources = self.locate(roles.named())

    def number_times(self, frame: pl.DataFrame, is_text: bool) -> pl.DataFrame:
        for column in filter(None, (self.roles.start, self._stop)):
            bad = pl.col(column).is_null() if frame.schema[column] != pl.String else pl.col(column).is_not_null()
            self.complaints.refuse(frame, bad, f"'{column}' is", "Every row needs a number or a date there.", column)
        return frame.with_columns(pl.col(self.time_column or "").alias(TIME))

    def survey(self, shards: Shards) -> None:
        start, stop = pl.col(self.roles.start) if self.roles.start else pl.lit(0.0), pl.col(self._stop)
        origins: set[float] = set()
        for frame in shards:
            self.complaints.refuse(
                frame, stop < start, f"'{self._stop}' comes before the start: it is", "Correct the times.", self._stop
            )
            overlaps = ~FIRST & (start < stop.shift() - _ROUNDING if self.roles.start else pl.lit(True))
            self.complaints.refuse(
                frame,
                overlaps,
                "a row overlaps the one before it",
                "Each moment of a patient's follow-up belongs in one row.",
            )
            origins.update(frame.filter(FIRST).select(start.unique().head(2)).to_series())
        self.since_entry = len(origins) > 1
        self._origin = 0.0 if self.since_entry else origins.pop()

    def to_periods(self, frame: pl.DataFrame, survival: bool) -> pl.DataFrame:
        roles, width = self.roles, self.roles.period
        start = pl.col(roles.start) if roles.start else pl.col(TIME) * 0
        entry = pl.when(FIRST).then(start).forward_fill()
        frame = frame.with_columns(
            ((start - entry) / width).alias(_BEGIN), ((pl.col(self._stop) - entry) / width).alias(_END)
        )
        self.check_periods(int(frame.select(pl.col(_END).max().ceil()).item()))
        outcome = pl.col(roles.outcome)
        if survival:
            self.complaints.refuse(
                frame,
                outcome.is_null() & (pl.col(LOST) + pl.col(COMPETING) + pl.col(ENDED) == 0),
                f"'{roles.outcome}' is blank",
                "Put 0 where the row ends without the event.",
            )
        begun = (pl.col(_BEGIN) - _ROUNDING).ceil().cast(pl.Int32)
        reached = (pl.col(_END) - _ROUNDING).ceil().clip(1).cast(pl.Int32)
        ends = (pl.col(LOST) + pl.col(COMPETING) + pl.col(ENDED) > 0) | (outcome.eq_missing(1) & survival)
        # Follow-up that stops inside a period leaves that period's outcome unseen.
        cut_short = LAST & ~ends & (pl.col(_END) < reached - _ROUNDING) & survival
        flags = [roles.outcome, LOST, COMPETING, ENDED]
        stops = frame.select(
            ID, (reached - 1).alias(PERIOD), (ends | cut_short).alias("ends"), roles.outcome, COMPETING, ENDED,
            pl.when(cut_short).then(1).otherwise(pl.col(LOST)).cast(frame.schema[LOST]).alias(LOST),
        )  # fmt: skip
        # Of several rows that stop in one period, the first to end follow-up speaks for it, or else the last.
        order = pl.int_range(pl.len())
        stops = stops.sort(pl.when("ends").then(-order + 2 * pl.len()).otherwise(order)).unique(
            [ID, PERIOD], keep="last"
        )
        periods = frame.drop(flags).with_columns(pl.int_ranges(begun, reached, dtype=pl.Int32).alias(PERIOD))
        periods = periods.explode(PERIOD).drop_nulls(PERIOD).unique([ID, PERIOD], keep="last", maintain_order=True)
        periods = periods.join(stops.drop("ends"), on=[ID, PERIOD], how="left", maintain_order="left")
        return periods.with_columns(
            pl.col(LOST, COMPETING, ENDED).fill_null(0),
            outcome.fill_null(0.0) if survival else outcome,
            (self._origin + (pl.col(PERIOD) + 1).cast(pl.Float64) * width).alias(TIME),
        )
