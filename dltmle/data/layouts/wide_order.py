"""Holds the numbering and the order of a wide table's columns against the order that dltmle assumes within a period."""

from __future__ import annotations

from dataclasses import dataclass

from dltmle.data.complaints import Complaints
from dltmle.data.names import numbered_ahead, renumbered
from dltmle.data.roles import flag

HISTORY = ("covariates", "codes")  # the roles of what is known before a period's treatment
_ASSUMED = "dltmle takes a period's covariates to come first, then its treatment, its loss and its outcome"


@dataclass(frozen=True)
class Family:
    """The columns that one name with {t} stands for."""

    option: str
    name: str
    positions: dict[float, int]  # in the table, for each period in order

    def shifted(self, step: int) -> str:
        return f"{flag(self.option)} '{renumbered(self.name, step)}'"


def _anchor(family: Family, families: list[Family]) -> Family | None:
    """The family that sets the periods' numbers: the treatment, or else another that has a place in each period."""
    for option in ("treatment", "outcome", "censoring", "observed", "covariates"):
        if found := [other for other in families if other.option == option]:
            if found[0] is family and option == "treatment":
                return None
            if found[0] is not family and (option == "treatment" or "outcome" in (option, family.option)):
                return found[0]
    return None


def misnumbered(family: Family, families: list[Family], columns: list[str]) -> str | None:
    """Says so if a family's numbers all run one ahead of the treatment's, or one behind, where that changes the order."""
    anchor = _anchor(family, families)
    if anchor is None or (anchor.option == "outcome" and family.option not in HISTORY):
        return None
    if numbered_ahead(family.name):  # the user has said how it is numbered
        return None
    own, theirs = list(family.positions), list(anchor.positions)
    rank = sorted({*own, *theirs}).index
    step = rank(own[0]) - rank(theirs[0])
    if step not in (-1, 1) or rank(own[-1]) - rank(theirs[-1]) != step:
        return None
    if family.option in HISTORY and step == 1:  # the first period has none, as where they are baseline columns
        return None
    first, other = columns[family.positions[own[0]]], columns[anchor.positions[theirs[0]]]
    return (
        f"The labels of '{family.name}' and '{anchor.name}' are one apart: they start with '{first}' and '{other}'. "
        f"If those two belong to one period, use {family.shifted(step)}"
    )


def _always_between(family: Family, anchor: Family, side: int) -> float | None:
    """The first period, if each of the family's columns stands next after (side 1) or before (side -1) its anchor's.

    A table that keeps each variable's columns together says nothing about their order in time, and gives None.
    """
    periods, shared = list(anchor.positions), [t for t in family.positions if t in anchor.positions]
    evidence = 0
    for period in shared:
        own, index = family.positions[period], periods.index(period) + side
        if (own - anchor.positions[period]) * side < 0:
            return None
        if 0 <= index < len(periods):
            if (own - anchor.positions[periods[index]]) * side > 0:
                return None
            evidence += 1
    return shared[0] if evidence else None


def warn_of_order(families: list[Family], columns: list[str], complaints: Complaints) -> None:
    anchors = {family.option: family for family in reversed(families)}
    treatment, outcome = anchors.get("treatment"), anchors.get("outcome")
    for family in families:
        if problem := misnumbered(family, families, columns):
            # Families that share no period, as A_1 and Y_2 do not, are read in the right order as they are.
            anchor = _anchor(family, families)
            if anchor and family.positions.keys() & anchor.positions.keys():
                complaints.say("column_numbering", problem, warn=True)
            continue
        # The family that each should not be on the wrong side of, and that side.
        if family.option in HISTORY:
            anchor, side = treatment or outcome, 1
        elif family.option == "outcome":
            anchor, side = treatment, -1
        else:
            anchor, side = outcome if family.option in ("censoring", "observed") else None, 1
        if anchor is None:
            continue
        period = _always_between(family, anchor, side)
        if period is None and family.option in HISTORY and treatment and outcome and len(treatment.positions) == 1:
            (only,) = treatment.positions
            between = treatment.positions[only] < family.positions.get(only, -1) < outcome.positions.get(only, -1)
            period = only if between else None
        if period is not None:
            own, other = columns[family.positions[period]], columns[anchor.positions[period]]
            word = "after" if side == 1 else "before"
            complaints.say(
                "column_order",
                f"'{own}' stands {word} '{other}' in the table, but {_ASSUMED}. If it also comes {word} it in time, use {family.shifted(-side)}",
                warn=True,
            )
