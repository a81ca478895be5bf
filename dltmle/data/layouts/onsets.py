"""Columns that hold the time at which a treatment or a condition began, and are blank if it never did.

Each becomes 0 or 1 in each period: whether it had begun by the period's start.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Floats
from dltmle.data.clock import Clock
from dltmle.data.complaints import tidy_number
from dltmle.data.layouts.ruler import Ruler
from dltmle.data.roles import PERIOD
from dltmle.data.shards import Shards
from dltmle.errors import counted


def in_periods(frame: pl.DataFrame, name: str, clock: Clock, ruler: Ruler, entry: Floats) -> pl.Series:
    """The periods from each row's `entry` to the onset, and infinity where there is none."""
    time = frame.select(clock.time(pl.col(name)).cast(pl.Float64)).to_series().to_numpy()
    began = ~np.isnan(time)
    periods = np.full(len(time), np.inf)
    periods[began] = ruler.periods(entry[began], time[began])
    return pl.Series(name, periods)


def has_begun(name: str) -> pl.Expr:
    """From the column of `in_periods`."""
    return (pl.col(name) <= pl.col(PERIOD)).cast(pl.Float64)


def warn_of_codes_for_never(shards: Shards, name: str, clock: Clock) -> None:
    """Some tables write 0 for it, or one negative number."""
    column = pl.col(name)
    negative = shards.distinct(column.filter(column < 0), 2)
    code = tidy_number(negative.pop()) if len(negative) == 1 else 0
    counts = shards.sums(coded=column == code, blanks=column.is_null())
    if counts["coded"] and (not counts["blanks"] or (code and counts["coded"] > 1)):
        assert shards.complaints
        written = clock.label(code) if clock.kind == "date" else code
        message = f"'{name}' (--onset) is {written} in {counted(counts['coded'], 'row')}, which is read as having begun at that time. If it means never, add --missing {name}={written}"
        shards.complaints.say("onset_code", message, warn=True)
