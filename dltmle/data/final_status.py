"""A patient's final status, repeated on every row. Taken row by row, it would put every event in the first period."""

from __future__ import annotations

import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.data.flags import says_lost
from dltmle.data.roles import ID, Roles
from dltmle.data.runs import FIRST, LAST, at_entry, carried_forward, something_changes
from dltmle.data.shards import Shards
from dltmle.errors import InputError, counted

_ENOUGH_PATIENTS = 3


def _statuses(shards: Shards, roles: Roles) -> dict[str, pl.Expr]:
    """The columns that never change within a patient, each with the test for a value that would end follow-up."""
    marks = {}
    for name in filter(None, (roles.outcome, roles.competing, roles.censoring, roles.observed)):
        column = pl.col(name)
        changes = ~FIRST & (column != carried_forward(name).shift())
        if not any(frame.select(changes.any()).item() for frame in shards):
            marks[name] = column.cast(pl.String).is_in(["0", "0.0"]) if name == roles.observed else says_lost(name)
    return marks


def refuse_repeated_status(shards: Shards, roles: Roles, complaints: Complaints) -> None:
    """Rows that only pad a table after an exit in the first period all run to its end, and nothing changes in them."""
    for name, marked in _statuses(shards, roles).items():
        repeats = ~FIRST & marked & marked.shift()
        length = pl.int_range(pl.len()) - at_entry(pl.int_range(pl.len()))
        patients, changes, first = 0, 0, None
        lengths: set[int] = set()
        values: set[float | str] = set()
        for frame in shards:
            ids = frame.filter(repeats)[ID]
            patients += ids.n_unique()
            first = first or (ids[0] if len(ids) else None)
            changes += frame.select((repeats & something_changes(roles)).sum()).item()
            lengths.update(frame.select(length.filter(LAST & marked).unique()).to_series())
            values.update(frame[name].drop_nulls().unique().head(3))
        is_outcome = name == roles.outcome
        telling = changes or len(lengths) > 1 or (is_outcome and len(values) > 2)
        if patients < _ENOUGH_PATIENTS or (is_outcome and len(values) == 1) or not (telling or is_outcome):
            continue
        problem = (
            f"'{name}' never changes for anyone, and {counted(patients, 'patient')} (first: patient {first}) hold the "
            "same value from their first row on. If every row repeats the patient's final status, add --final-status"
        )
        if telling and not (is_outcome and roles.outcome_type == "measured"):
            raise InputError(f"{complaints.source}: {problem}")
        complaints.say("outcome_never_changes", problem, warn=True)


def keep_final_status(shards: Shards, roles: Roles, complaints: Complaints, events: pl.Expr) -> Shards:
    """Leaves each status in its patient's last row alone. `events` is how many events a row stands for."""
    names, outcome = list(_statuses(shards, roles)), pl.col(roles.outcome)
    if not names:
        raise InputError(
            f"{complaints.source}: --final-status needs a status that is the same in all of a patient's rows, but '{roles.outcome}' changes."
        )
    binary = roles.outcome_type != "measured" and all(
        frame.schema[roles.outcome] != pl.String and frame.select(outcome.is_in([0.0, 1.0]).all()).item()
        for frame in shards
    )

    def final(frame: pl.DataFrame) -> pl.DataFrame:
        before = frame.select(events.sum()).item() if binary else 0
        frame = frame.with_columns(pl.when(LAST).then(carried_forward(name)).alias(name) for name in names)
        if binary and roles.outcome in names:
            frame = frame.with_columns(pl.when(LAST).then(outcome).otherwise(0.0).alias(roles.outcome))
            complaints.ledger.enter("repeated_status", 0, max(0, before - frame.select(events.sum()).item()))
        return frame

    return shards.map(final)
