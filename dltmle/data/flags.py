"""Reads the censoring, competing-event and end-of-study columns into one coding."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.data.cells import TRUTH
from dltmle.data.complaints import Complaints, level_text, tidy_number
from dltmle.data.conditions import column_in
from dltmle.data.missing_codes import likely_codes
from dltmle.data.names import as_number
from dltmle.data.roles import AFTER_OUTCOME, BEFORE_OUTCOME, COMPETING, ENDED, LOST, TIME, Roles
from dltmle.data.runs import FIRST, LAST, after, carried_forward
from dltmle.data.shards import Shards
from dltmle.errors import DataError, listed

_NOT_LOST = {"0", "none", "uncensored", "not censored", "observed", *(word for word, lost in TRUTH.items() if not lost)}


def says_lost(name: str) -> pl.Expr:
    """Whether a censoring column of words says anything but "no"."""
    return ~pl.col(name).str.to_lowercase().is_in(list(_NOT_LOST))


def competing_reason(roles: Roles) -> str:
    """Its name among the reasons for censoring, where it is taken for one."""
    return f"competing event '{roles.competing}'"


class Flags:
    """LOST is 0 or a reason, from 1. ENDED is 0, BEFORE_OUTCOME or AFTER_OUTCOME."""

    def __init__(self, shards: Shards, roles: Roles, complaints: Complaints) -> None:
        self.shards, self.roles, self.complaints = shards, roles, complaints
        self.reasons = ["lost"]
        self._lost, self._ended, self._competing = pl.lit(0), pl.lit(0), pl.lit(0)
        if roles.censoring:
            self._lost = self._reasons(roles.censoring)
        if roles.observed:
            self._lost = 1 - self._binary(roles.observed, blank=1)
        if column := roles.censoring or roles.observed:
            self._refuse_inverted(column)
        if roles.competing:
            self._competing = (self._numbers(roles.competing).fill_null(0) != 0).cast(pl.Int8)
            self._check_competing_codes(roles.competing)
        if roles.competing_as_censoring:
            self.reasons.append(competing_reason(roles))
            self._lost = (
                pl.when((self._lost == 0) & (self._competing == 1)).then(len(self.reasons)).otherwise(self._lost)
            )
            self._competing = pl.lit(0)
        if roles.end_of_study:
            self._ended = self._end_of_study(roles.end_of_study)

    def add(self, frame: pl.DataFrame) -> pl.DataFrame:
        columns = {LOST: self._lost, ENDED: self._ended, COMPETING: self._competing}
        return frame.with_columns(value.cast(pl.Int8).alias(name) for name, value in columns.items())

    def _numbers(self, column: str) -> pl.Expr:
        if self.shards.schema[column] == pl.String:
            self.shards.refuse(
                pl.col(column).is_not_null(), f"'{column}' is", "It must be 0 or 1, or yes or no.", column
            )
        return pl.col(column)

    def _values(self, column: str) -> list[Any]:
        return sorted(self.shards.distinct(pl.col(column), 1000))

    def _check_competing_codes(self, column: str) -> None:
        codes = [tidy_number(value) for value in self._values(column)]
        if len(codes) > 1 and 0 not in codes and not self.shards.any(pl.col(column).is_null()):
            raise DataError(
                f"{self.complaints.source}: '{column}' is never 0, so every row would be a competing event. It takes the values {listed(codes)}. Name the one that is, as in --competing '{column} = {codes[-1]}'"
            )
        if len(events := [code for code in codes if code]) > 1:
            self.complaints.say(
                "competing_codes",
                f"Each of the values {listed(events)} of '{column}' counts as a competing event. If only some do, name them, as in --competing '{column} = {events[0]}'",
                warn=True,
            )

    def _binary(self, column: str, blank: int) -> pl.Expr:
        values = self._numbers(column)
        self.shards.refuse((values != 0) & (values != 1), f"'{column}' is", "It must be 0 or 1, or yes or no.", column)
        return values.fill_null(blank)

    def _reasons(self, column: str) -> pl.Expr:
        values = self._values(column)
        lost = [value for value in values if value != 0 and str(value).casefold() not in _NOT_LOST]
        limits.enforce(
            len(lost),
            limits.CENSORING_REASONS,
            f"{self.complaints.source}: reasons for censoring in '{column}'",
            "It should be 0, or a code for why the patient was lost.",
        )
        self.reasons = [level_text(value) for value in lost] or self.reasons
        if len(lost) > 1 or (lost and isinstance(lost[0], str)):
            self.complaints.say(
                "censoring_reasons",
                f"These values of '{column}' count as lost, each with its own model: {listed(self.reasons)}.",
                warn=not isinstance(lost[0], str) and bool(likely_codes(np.array(values))),
            )
        return pl.col(column).replace_strict(lost, range(1, len(lost) + 1), default=0) if lost else pl.lit(0)

    def _refuse_inverted(self, column: str) -> None:
        lost, outcome = pl.col(LOST), pl.col(self.roles.outcome)
        patients, at_once, *carried_on = (
            self.shards.viewed(lambda frame: frame.with_columns((self._lost > 0).alias(LOST)))
            .sums(
                patients=FIRST,
                at_once=FIRST & lost,
                with_outcomes=outcome.filter(lost).drop_nulls().n_unique() > 1,
                returning=~FIRST & lost.shift() & ~lost & pl.col(column).is_not_null(),
            )
            .values()
        )
        if at_once == patients or (at_once > patients / 2 and any(carried_on)):
            other = (
                f"1 means still observed, use --observed {column}"
                if self.roles.censoring
                else f"1 means lost, use --censoring {column}"
            )
            if self.roles.censoring and not set(values := self._values(column)) <= {0, 1}:
                last = repr(values[-1]) if isinstance(values[-1], str) else tidy_number(values[-1])
                other = f'only some of its values mean lost, name them, as in --censoring "{column} = {last}"'
            if self.roles.censoring and (self.roles.stop or column_in(column)):
                other = "it only marks the rows that end with no event, leave --censoring out: follow-up that just ends is a loss already"
            raise DataError(
                f"{self.complaints.source}: '{column}' says that {at_once:,} of {patients:,} patients are lost in their first period, so it looks inverted. If {other}."
            )

    def _time_reached(self) -> pl.Expr | None:
        """By the end of each row, as the table writes times. A wide table has none."""
        roles = self.roles
        if roles.time and roles.follow_up:  # a visit lasts until the next, or until the end of follow-up
            end = pl.when(LAST).then(carried_forward(roles.follow_up)).backward_fill()
            return pl.min_horizontal(pl.when(~LAST).then(pl.col(roles.time).shift(-1)), end)
        if roles.time and roles.times:  # TIME is a label's position
            numbers = [as_number(label) for label in roles.times]
            return pl.col(TIME) if None in numbers else pl.lit(pl.Series(numbers)).gather(pl.col(TIME).cast(pl.Int32))
        named = roles.time or roles.stop or roles.follow_up
        return pl.col(named) if named else None

    def _warn_of_rows_past(self, column: str, reached: pl.Expr) -> None:
        ends = (reached >= pl.col(column)).fill_null(False)
        message = f"{{patients}} have a row that runs past their '{column}' (first: {{first}}). It is used to its own end, with any event there. If follow-up ended at '{column}', shorten it."
        past = (reached > pl.col(column)) & ~after(ends)
        self.shards.each(lambda frame: self.complaints.tally(frame, past, "past_the_study", message))

    def _end_of_study(self, column: str) -> pl.Expr:
        """A 0/1 column marks the period in which the study ended. Any other gives each patient's last time."""
        values = self._numbers(column)
        if self.shards.any((values != 0) & (values != 1)):
            if (reached := self._time_reached()) is None:
                return self._binary(column, blank=0)
            if self.roles.stop or self.roles.follow_up:
                self._warn_of_rows_past(column, reached)
            return AFTER_OUTCOME * (reached >= values).fill_null(False).cast(pl.Int8)
        marked, outcome = values.fill_null(0) == 1, pl.col(self.roles.outcome)
        # An outcome other than the placeholder 0 shows that the marked rows were followed to their end.
        if self.shards.any(marked & (outcome != 0)):
            self.complaints.say(
                "end_of_study", f"Rows marked by '{column}' hold outcomes, so the study ends after them."
            )
            return pl.when(~marked).then(0).when(outcome.is_null()).then(BEFORE_OUTCOME).otherwise(AFTER_OUTCOME)
        self.complaints.say(
            "end_of_study", f"As with censoring, the outcome of a row marked by '{column}' counts as unseen."
        )
        return marked
