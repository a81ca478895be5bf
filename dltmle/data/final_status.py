"""A patient's final status, repeated on every row. Taken row by row, it would put every event in the first period."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.data.flags import says_lost
from dltmle.data.roles import ID, Roles
from dltmle.data.runs import FIRST, LAST, at_entry, carried_forward, ever_before_the_end, something_changes
from dltmle.data.shards import Shards
from dltmle.errors import DataError, counted

_ENOUGH_PATIENTS = 3
# A status also counts as repeated if nearly all who have it do so by their second row, and keep it.
_SLIPS, _ENOUGH_DESPITE_SLIPS = 0.02, 10
_ROW = pl.int_range(pl.len()) - at_entry(pl.int_range(pl.len()))


@dataclass(frozen=True)
class _Status:
    name: str
    marked: pl.Expr  # whether a row's value would end follow-up
    exact: bool  # it never changes within a patient


def _only_marks_last_rows(shards: Shards, marked: pl.Expr, changes: pl.Expr) -> bool:
    """As in most tables. The status is then seen to change and never to last, which is quick to tell."""
    if any(shards.each(partial(ever_before_the_end, flag=marked))):
        return False
    return bool(shards.of_first(lambda frame: frame.select(changes.any()).item()))


def _repeated(shards: Shards, roles: Roles) -> list[_Status]:
    found = []
    outcome = None if roles.recurrent or roles.outcome_at_visits else roles.outcome
    for name in filter(None, (outcome, roles.competing, roles.censoring, roles.observed)):
        column = pl.col(name)
        if shards.schema[name] == pl.String:
            marked = says_lost(name)
        else:
            marked = column == 0 if name == roles.observed else column != 0
        changes = ~FIRST & (column != carried_forward(name).shift())
        if _only_marks_last_rows(shards, marked, changes):
            continue
        facts = {
            "changes": changes,
            "slips": changes & ((_ROW > 1) | ~marked),
            "lasting": LAST & (_ROW > 1) & marked & marked.shift() & marked.shift(2),
            "marked": LAST & marked,
        }
        seen = shards.sums(**facts)
        if not seen["changes"] or (
            seen["lasting"] >= _ENOUGH_DESPITE_SLIPS and seen["slips"] <= 2 + _SLIPS * seen["marked"]
        ):
            found.append(_Status(name, marked, exact=not seen["changes"]))
    return found


def refuse_repeated_status(shards: Shards, roles: Roles, complaints: Complaints) -> None:
    """Rows that only pad a table after an exit in the first period all run to its end, and nothing changes in them."""
    for status in _repeated(shards, roles):
        name, marked = status.name, status.marked
        repeats = ~FIRST & marked & marked.shift()
        ids = pl.col(ID).filter(repeats)
        patients, changes = shards.sums(patients=ids.n_unique(), changes=repeats & something_changes(roles)).values()
        first = shards.select(ids.head(1))[ID].first()
        lengths, values = shards.distinct(_ROW.filter(LAST & marked)), shards.distinct(pl.col(name), 3)
        is_outcome = name == roles.outcome
        telling = changes or len(lengths) > 1 or (is_outcome and (len(values) > 2 or roles.stop))
        if patients < _ENOUGH_PATIENTS or (is_outcome and len(values) == 1) or not (telling or is_outcome):
            continue
        problem = (
            f"'{name}' {'never changes for anyone' if status.exact else 'hardly ever changes after the second row'}, and "
            f"{counted(patients, 'patient')} (first: patient {first!s}) hold the same value from the start. If the rows "
            "repeat each patient's final status, add --final-status"
        )
        if is_outcome and not status.exact:
            problem = f"{problem}. If it is right as it stands, say what it is with --outcome-type."
        confirmed = is_outcome and (roles.outcome_type == "measured" or (roles.outcome_type and not status.exact))
        if telling and not confirmed and (status.exact or is_outcome):
            raise DataError(f"{complaints.source}: {problem}")
        complaints.say("outcome_never_changes", problem, warn=True)


def keep_final_status(shards: Shards, roles: Roles, complaints: Complaints, events: pl.Expr) -> Shards:
    """As `keep_repeated_status`, where the user has said that there is one."""
    if not _repeated(shards, roles):
        changes = ~FIRST & (pl.col(roles.outcome) != carried_forward(roles.outcome).shift())
        advice = "--final-status needs a status that is the same in all of a patient's rows."
        shards.refuse(changes, f"'{roles.outcome}' changes to", advice, roles.outcome)
    return keep_repeated_status(shards, roles, complaints, events)


def keep_repeated_status(shards: Shards, roles: Roles, complaints: Complaints, events: pl.Expr) -> Shards:
    """Leaves each status in its patient's last row alone. `events` is how many events a row stands for."""
    names, outcome = [status.name for status in _repeated(shards, roles)], pl.col(roles.outcome)
    is_number = shards.schema[roles.outcome] != pl.String
    binary = roles.outcome_type in (None, "survival") and is_number and not shards.any(~outcome.is_in([0.0, 1.0]))

    def final(frame: pl.DataFrame) -> pl.DataFrame:
        before = frame.select(events.sum()).item() if binary else 0
        for name in names:
            complaints.tally(
                frame,
                ~FIRST & (pl.col(name) != carried_forward(name).shift()),
                "final_status_varies",
                f"'{name}' differs from the patient's row before in {{rows}} (first: {{first}}). The last value is taken for the final status.",
            )
        frame = frame.with_columns(pl.when(LAST).then(carried_forward(name)).alias(name) for name in names)
        if binary and roles.outcome in names:
            frame = frame.with_columns(pl.when(LAST).then(outcome).otherwise(0.0).alias(roles.outcome))
            complaints.ledger.enter("repeated_status", 0, max(0, before - frame.select(events.sum()).item()))
        return frame

    return shards.map(final)
