"""What the records say that the table cannot: each is counted in patients, and warned of."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from dltmle.data.roles import ID
from dltmle.errors import Notice, counted
from dltmle.records.code_sets import CodeSets, in_set
from dltmle.records.periods import treatment_records
from dltmle.records.protocol import Protocol

_OLDEST = 125  # years
_MESSAGES = {
    "ends_at_last_record": "Nothing says when observation ends for {}, so they are lost at their last record. That comes sooner for the well than for the ill, and can bias the risk far upward. Give every patient a code of end, such as one on the study's last day.",
    "events_unobserved": "An outcome or a competing event comes after observation has ended for {}, who count as lost. If it ended because of the event, the risk is too low: extend it to that day.",
    "treated_before_entry": "There is a record of treatment before entry for {}. The table has no rows from then, so no rule of --eligible can see it. For new users, name the treatment's codes in exclude too.",
    "treatment_between_starts": "A record of treatment covers no period's first day for {}, and so is not in the table. A shorter period would show it.",
    "odd_ages": f"The age at entry is below 0 or above {_OLDEST} for {{}}. Check the dates of birth.",
}


def count_doubts(patients: pl.DataFrame, events: pl.DataFrame, sets: CodeSets, protocol: Protocol) -> dict[str, int]:
    """`patients` are as `follow_up` gives them."""
    day, entry, days = pl.col("day"), pl.col("entry"), pl.col("days")
    planned = protocol.period * protocol.periods
    lost = patients.filter(~pl.col("outcome"), ~pl.col("competing"), days < planned)
    endings = events.filter(in_set(sets.outcome | sets.competing)).join(lost, ID)
    treatments = treatment_records(events, sets, protocol).join(patients.select(ID, "entry", "days"), ID)
    next_start = -((entry - day) // protocol.period) * protocol.period  # in days since entry
    found = {
        "ends_at_last_record": lost.clear() if sets.observed.any() else lost.filter(~pl.col("has_end")),
        "events_unobserved": endings.filter((day - entry).is_between(days, planned, closed="left")),
        "treated_before_entry": treatments.filter(day < entry),
        "treatment_between_starts": treatments.filter(
            day > entry, next_start < days, pl.col("until") - entry < next_start
        ),
        "odd_ages": patients.filter(~((entry - pl.col("birth")) / 365.25).is_between(0, _OLDEST)),
    }
    return {code: own[ID].n_unique() for code, own in found.items()}


def doubt_warnings(counts: Mapping[str, int]) -> list[Notice]:
    return [
        Notice(code, text.format(counted(counts[code], "patient"))) for code, text in _MESSAGES.items() if counts[code]
    ]
