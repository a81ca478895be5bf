"""The table that says where every row and every event of the user's table went."""

from __future__ import annotations

import polars as pl

from dltmle.data.ledger import FATES, Ledger
from dltmle.data.schema import Schema
from dltmle.data.trajectories import Exit


def accounting_table(schema: Schema, periods: int, enrols: bool = False) -> pl.DataFrame:
    """For a fit of the first `periods` periods. `events` is null for a measured outcome. A store of format 1 has no rows.

    If the job `enrols`, its table of the flow of patients goes on from here.
    """
    meanings = FATES | ({"used": "passed on to the choice of who is eligible"} if enrols else {})
    ledger = Ledger()
    for entry in schema.accounting:
        ledger.enter(entry.fate, entry.rows, entry.events)
    if schema.accounting:
        rows, events = sum(schema.rows_used[periods:]), sum(exits[Exit.EVENT] for exits in schema.exits[periods:])
        ledger.enter("used", -rows, -events)
        ledger.enter("after_last_horizon", rows, events)
    return pl.DataFrame(
        [(e.fate, e.rows, e.events if schema.survival else None, meanings[e.fate]) for e in ledger.entries()],
        {"fate": pl.String, "rows": pl.Int64, "events": pl.Int64, "meaning": pl.String},
        orient="row",
    )
