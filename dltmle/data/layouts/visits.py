"""Visits at any times, with each patient's end of follow-up and final status.

A visit is an interval that lasts until the next one, and the last lasts until the end of follow-up. So a period takes
the last visit at or before its start. A status that is the same in all of a patient's rows, or that only the last row
has, holds at the end of follow-up. An outcome that differs from visit to visit holds at the time of its visit, as does any
that is said to.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.data.final_status import keep_repeated_status
from dltmle.data.layouts.base import sample_of
from dltmle.data.layouts.intervals import STOP, IntervalLayout
from dltmle.data.ledger import ROWS
from dltmle.data.roles import TIME, Roles
from dltmle.data.runs import FIRST, LAST, at_entry, carried_forward, from_here_on
from dltmle.data.shards import Shards
from dltmle.errors import DataError

_LATE = "dltmle:late"
# Events seem to belong to their visits if this share of them would come later after one than nearly all next visits do.
_MANY_LATE, _NEARLY_ALL = 0.25, 0.95


class VisitLayout(IntervalLayout):
    name = "visits"

    @staticmethod
    def claims(roles: Roles) -> bool:
        return bool(roles.time and roles.follow_up)

    def prepare(self) -> None:
        roles = self.roles
        if not (roles.id and roles.time and roles.follow_up and roles.period) or roles.start or roles.stop:
            raise DataError("Visits need --id, --time, --follow-up and --period, and no --start or --stop.")
        self.time_columns = [roles.time, roles.follow_up]
        self.locate(roles.named())

    def _start(self) -> pl.Expr:
        return pl.col(TIME)

    def number_times(self, frame: pl.DataFrame) -> pl.DataFrame:
        time, end = self.time_columns
        self._refuse_other_than_times(frame, required=[time])
        return frame.with_columns(self.clock.time(pl.col(time)).alias(TIME), self.clock.time(pl.col(end)).alias(STOP))

    def tidied(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Gives each visit its stop. One after the end of follow-up is moved to that end, where it is never in force."""
        (time, end), complaints, stop = self.time_columns, self.complaints, pl.col(STOP)
        given = carried_forward(STOP)
        advice = "It is the patient's end of follow-up, on the same clock as the visits."
        complaints.refuse(frame, ~FIRST & (stop != given.shift()), f"'{end}' (--follow-up) changes to", advice, end)
        complaints.refuse(frame, LAST & given.is_null(), f"'{end}' (--follow-up) is blank in every row", advice)
        frame = frame.with_columns(pl.when(LAST).then(given).backward_fill().alias(STOP))
        complaints.refuse(
            frame, stop < at_entry(pl.col(TIME)), f"'{end}' comes before the first visit: it is", advice, end
        )
        complaints.tally(
            frame,
            pl.col(TIME) > stop,
            "visits_after_the_end",
            f"{{rows}} come after the patient's '{end}' (first: {{first}}), and are not used. Check that it is on the same clock as '{time}'.",
        )
        complaints.tally(
            frame,
            ~FIRST & (pl.col(TIME).diff() == 0),
            "visits_at_once",
            f"{{rows}} have the same '{time}' as another visit of the patient (first: {{first}}). Where their values differ the highest holds, whatever the order of the file. Keep one to choose.",
        )
        start = pl.min_horizontal(TIME, stop)
        return frame.with_columns(
            (pl.col(TIME) > stop).alias(_LATE),
            start.alias(TIME),
            pl.when(LAST).then(stop).otherwise(start.shift(-1)).alias(STOP),
        )

    def place_outcomes(self, shards: Shards, events: pl.Expr) -> Shards:
        roles, outcome = self.roles, pl.col(self.roles.outcome)
        has_earlier = shards.schema[roles.outcome] != pl.String and shards.any(~LAST & (outcome != 0))
        shards = keep_repeated_status(shards, roles, self.complaints, events)
        if shards.schema[roles.outcome] == pl.String:  # which is refused next
            return shards
        is_event = roles.outcome_type != "measured" and not shards.any(~outcome.is_in([0.0, 1.0]))
        nothing = 0.0 if is_event or roles.recurrent else None
        recorded = outcome.is_not_null() & outcome.ne_missing(nothing)
        if not (roles.outcome_at_visits or roles.recurrent or shards.any(~LAST & recorded)):
            if is_event and not (has_earlier or roles.final_status):
                self._warn_of_late_events(shards, recorded)
            return shards.map(lambda frame: frame.with_columns(pl.when(LAST).then(outcome).otherwise(nothing)))
        if not roles.outcome_at_visits:
            message = f"'{roles.outcome}' has values before some patient's last visit, so each is read as the outcome at the time of its visit, and not at '{roles.follow_up}'. --outcome-at-visits confirms that."
            self.complaints.say("outcome_at_visits", message, warn=is_event and not roles.recurrent)

        def at_visits(frame: pl.DataFrame) -> pl.DataFrame:
            self.complaints.tally(
                frame,
                FIRST & recorded,
                "outcome_at_entry",
                f"{{patients}} have a value of '{roles.outcome}' at their first visit (first: {{first}}). That is before any treatment, so it is not an outcome. To adjust for it, give it under another name in --baseline.",
            )
            in_time = from_here_on(~FIRST & ~pl.col(_LATE)).shift(-1)
            following = pl.when(~LAST & in_time).then(outcome.shift(-1)).otherwise(nothing)
            moved = frame.with_columns(following.alias(roles.outcome))
            if is_event and not roles.recurrent:
                first, in_all = frame.select(events.filter(FIRST).sum(), all=events.sum()).row(0)
                self.complaints.ledger.enter("at_entry", 0, first)
                self.complaints.ledger.enter("after_exit", 0, in_all - first - moved.select(events.sum()).item())
            return moved

        return shards.map(at_visits)

    def _warn_of_late_events(self, shards: Shards, recorded: pl.Expr) -> None:
        """An event that only a last row has could also have been found at that visit."""
        length, last, event = sample_of(shards, pl.col(STOP) - pl.col(TIME), LAST, LAST & recorded)
        between, until_event = length[last == 0], length[event == 1]
        if len(between) and len(until_event):
            share = np.mean(until_event > np.quantile(between, _NEARLY_ALL))
            message = f"'{self.roles.outcome}' is marked only at a patient's last visit, and is read as coming at '{self.roles.follow_up}'. If it was found at that visit, add --outcome-at-visits. --final-status confirms this reading."
            if share > _MANY_LATE:
                message += f" For {share:.0%} of the events that is far longer after the visit than visits are apart."
            self.complaints.say("outcome_at_the_end", message, warn=bool(share > _MANY_LATE))

    def _drop_idle_rows(self, frame: pl.DataFrame, survival: bool) -> pl.DataFrame:
        """None is idle: a visit that is never in force still fills the blanks of the next."""
        self.complaints.ledger.enter("after_exit", int(frame[ROWS].filter(frame[_LATE]).sum()))
        return frame.with_columns(pl.col(ROWS) * ~pl.col(_LATE))
