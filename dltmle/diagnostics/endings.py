"""How each patient's follow-up ended."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.arrays import Ints
from dltmle.data.flags import competing_reason
from dltmle.data.roles import EXIT, ID, PERIOD, STARTS
from dltmle.data.runs import LAST
from dltmle.data.schema import Schema
from dltmle.data.shards import Shards
from dltmle.data.trajectories import Exit

STUDY_ENDED = "reached the end of the study earlier"
_SURVIVES = [Exit.CONTINUES, Exit.STOPS, Exit.ENDS_AFTER]


@dataclass(frozen=True)
class LastRows:
    """Counts of each patient's last row up to their last horizon."""

    earlier: Ints  # by exit, of those before that horizon's period
    at_the_horizon: Ints
    measured: int  # of those in its period, who have an outcome

    @staticmethod
    def from_entry(schema: Schema, last_horizon: int) -> LastRows:
        exits = np.array(schema.exits)
        earlier = exits[:last_horizon].sum(0)
        earlier[Exit.CONTINUES] = 0
        return LastRows(earlier, exits[last_horizon], schema.outcomes_seen[last_horizon])

    @staticmethod
    def of_trials(schema: Schema, shards: Shards, last_horizon: int) -> LastRows:
        """A patient's last horizon is that of their own latest trial."""
        period, kinds = pl.col(PERIOD), len(schema.exits[0])
        end = period.filter(STARTS).max().over(ID) + last_horizon

        def count(frame: pl.DataFrame) -> tuple[Ints, Ints, int]:
            earlier = frame.select(pl.col(EXIT).filter(LAST & (period < end))).to_series()
            reached = frame.select(pl.col(EXIT, schema.outcome.name).filter(period == end))
            by_exit = [np.bincount(own.to_numpy(), minlength=kinds) for own in (earlier, reached[EXIT])]
            return by_exit[0], by_exit[1], reached[schema.outcome.name].count()

        earlier, reached, measured = zip(*shards.each(count), strict=True)
        return LastRows(np.sum(earlier, 0), np.sum(reached, 0), sum(measured))

    @property
    def in_all(self) -> Ints:
        return self.earlier + self.at_the_horizon

    @property
    def events(self) -> int:
        return int(self.in_all[Exit.EVENT])

    @property
    def without_a_measurement(self) -> int:
        """Those who had the competing event are given a value, and so do not lack one."""
        return int(self.in_all.sum() - self.in_all[Exit.COMPETING] - self.measured)


def endings_table(schema: Schema, last: LastRows, has_many_trials: bool) -> pl.DataFrame:
    horizon = "the end of their latest trial" if has_many_trials else "the last horizon"
    total, completed = last.in_all, last.at_the_horizon[_SURVIVES].sum()
    unmeasured = max(completed - last.measured, 0) if schema.measured else 0
    censored_as_competing = sum(
        total[Exit.LOST + number]
        for number, reason in enumerate(schema.reasons)
        if schema.roles.competing_as_censoring and reason == competing_reason(schema.roles)
    )
    counts = {
        "had the outcome": total[Exit.EVENT],
        "had the competing event": total[Exit.COMPETING] + censored_as_competing,
        "were lost to follow-up": total[Exit.LOST :].sum() - censored_as_competing + last.earlier[Exit.STOPS],
        STUDY_ENDED: total[Exit.ENDS_BEFORE] + last.earlier[Exit.ENDS_AFTER],
        f"had no outcome recorded at {horizon}": unmeasured,
        f"were followed to {horizon}": completed - unmeasured,
    }
    rows = [(ending, int(count)) for ending, count in counts.items() if count]
    return pl.DataFrame(rows, {"ending": pl.String, "patients": pl.Int64}, orient="row")
