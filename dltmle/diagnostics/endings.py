"""How each patient's follow-up ended."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.data.schema import Schema
from dltmle.data.trajectories import Exit


def endings_table(schema: Schema, periods: int, rolls: bool) -> pl.DataFrame:
    """By the last horizon, which where trials roll is that of the latest trial."""
    horizon = "the end of the latest trial" if rolls else "the last horizon"
    exits = np.array(schema.exits)[:periods]
    total, last = exits.sum(0), exits[-1]
    completed = last[[Exit.CONTINUES, Exit.STOPS, Exit.ENDS_AFTER]].sum()
    unmeasured = max(completed - schema.outcomes_seen[periods - 1], 0) if schema.measured else 0
    counts = {
        "had the outcome": total[Exit.EVENT],
        "had the competing event": total[Exit.COMPETING],
        "were lost to follow-up": total[Exit.LOST :].sum() + total[Exit.STOPS] - last[Exit.STOPS],
        "reached the end of the study earlier": total[Exit.ENDS_BEFORE]
        + total[Exit.ENDS_AFTER]
        - last[Exit.ENDS_AFTER],
        f"had no outcome recorded at {horizon}": unmeasured,
        f"were followed to {horizon}": completed - unmeasured,
    }
    rows = [(ending, int(count)) for ending, count in counts.items() if count]
    return pl.DataFrame(rows, {"ending": pl.String, "patients": pl.Int64}, orient="row")
