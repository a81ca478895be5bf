"""Who enters the cohort, on which day, and how their follow-up ends. Each function takes all of some patients' events."""

from __future__ import annotations

import polars as pl

from dltmle.arrays import Flags
from dltmle.data.roles import ID
from dltmle.errors import DataError
from dltmle.records.code_sets import CodeSets, in_set
from dltmle.records.events import ALWAYS
from dltmle.records.protocol import Protocol

_DAY, _ENTRY = pl.col("day"), pl.col("entry")


def _first_day(events: pl.DataFrame, codes: Flags, name: str) -> pl.DataFrame:
    """A static fact has always held."""
    return events.filter(in_set(codes)).group_by(ID).agg(_DAY.fill_null(ALWAYS).min().alias(name))


def refuse_undated(events: pl.DataFrame, sets: CodeSets, protocol: Protocol) -> None:
    timed = sets.entry | sets.treatment | sets.outcome | sets.competing | sets.end | sets.death
    if (undated := events.filter(_DAY.is_null()).filter(in_set(timed))).height:
        patient, code = undated.select(ID, "code").row(0)
        raise DataError(
            f"{protocol.name} needs the time of each '{sets.codes[code]}', and 'time' is blank in one of patient {patient}. Fill it in, or remove that row."
        )


def _observed_spells(events: pl.DataFrame, sets: CodeSets) -> pl.DataFrame:
    """`from` and `to`, which are both included. With no observation periods they are the first record and the last."""
    if not sets.observed.any():
        return events.filter(~in_set(sets.birth)).group_by(ID).agg(_DAY.min().alias("from"), _DAY.max().alias("to"))
    periods = events.filter(in_set(sets.observed)).sort(ID, "day")
    after_a_gap = (pl.col("until").cum_max().shift().over(ID) + 1 < _DAY).fill_null(True)
    spells = periods.with_columns(spell=after_a_gap.cum_sum()).group_by(ID, "spell")
    return spells.agg(_DAY.min().alias("from"), pl.col("until").max().alias("to")).drop("spell")


def choose_patients(
    events: pl.DataFrame, sets: CodeSets, protocol: Protocol, needs_person: bool
) -> tuple[pl.DataFrame, dict[str, int]]:
    """Those who enter, with `entry`, `birth`, `to`, their last day under observation, and `has_end`, whether a code marks that.

    Also how many remain after each step.
    """
    patients = events.select(pl.col(ID).unique().sort())
    flow = {"in the source": patients.height}

    def narrow(step: str, kept: pl.Expr) -> None:
        nonlocal patients
        patients = patients.filter(kept)
        flow[step] = patients.height

    births = events.filter(in_set(sets.birth)).group_by(ID).agg(birth=_DAY.min(), listed=True)
    firsts = {"entry": sets.entry, "excluded": sets.exclude, "ended": sets.end, "gone": sets.competing | sets.death}
    for own in (births, *[_first_day(events, codes, name) for name, codes in firsts.items()]):
        patients = patients.join(own, ID, "left", maintain_order="left")
    if needs_person:
        narrow("in the table of persons", pl.col("listed"))
    narrow("with an entry code", _ENTRY.is_not_null())
    spells = (
        _observed_spells(events, sets).join(patients.select(ID, "entry"), ID).filter(_ENTRY.is_between("from", "to"))
    )
    patients = patients.join(spells.drop("entry"), ID, "left", maintain_order="left")
    patients = patients.with_columns(to=pl.when(pl.col("to").is_not_null()).then(pl.min_horizontal("to", "ended")))
    narrow("under observation at entry", pl.col("to") >= _ENTRY)
    if protocol.lookback:
        narrow(f"observed for {protocol.lookback} days before entry", _ENTRY - pl.col("from") >= protocol.lookback)
    if "exclude" in protocol.sets:
        narrow("with no code of exclude before entry", ~(pl.col("excluded") < _ENTRY).fill_null(False))
    if (sets.competing | sets.death).any():
        narrow("with no death or competing event before entry", ~(pl.col("gone") < _ENTRY).fill_null(False))
    return patients.select(ID, "entry", "birth", "to", has_end=pl.col("to").eq_missing(pl.col("ended"))), flow


def follow_up(patients: pl.DataFrame, events: pl.DataFrame, sets: CodeSets, protocol: Protocol) -> pl.DataFrame:
    """Adds `days`, of follow-up, and whether it ends with the `outcome` or a `competing` event.

    A patient is followed through the day on which it ends. On one day the outcome comes before a competing event.
    """
    ending = events.filter(in_set(sets.outcome | sets.competing)).join(patients.select(ID, "entry"), ID)
    # A code of both entry and outcome cannot be the outcome on the day on which it is the entry.
    ending = ending.filter((_DAY > _ENTRY) | ((_DAY == _ENTRY) & ~in_set(sets.entry)))
    for name, codes in (("outcome", sets.outcome), ("competing", sets.competing)):
        patients = patients.join(_first_day(ending, codes, name), ID, "left", maintain_order="left")
    last = pl.min_horizontal("outcome", "competing", "to", _ENTRY + protocol.period * protocol.periods - 1)
    has_outcome = pl.col("outcome").eq_missing(last)
    return patients.with_columns(
        days=last - _ENTRY + 1,
        outcome=has_outcome,
        competing=pl.col("competing").eq_missing(last) & ~has_outcome,
    )
