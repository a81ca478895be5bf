"""Rules for a continuous treatment that put many patients on one exact value, where its density has no mass."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Flags
from dltmle.errors import Notice, PolicyError, counted
from dltmle.estimand.history import History
from dltmle.estimand.mechanisms import decided_periods
from dltmle.estimand.policy.assignment import Assignment, Policy

_LEAST_SOURCES = 4  # different doses that a rule must send to one value, for that to be a pile
_FEW_SHIFTED = 0.1  # the share of the moved rows that a cap may send elsewhere than to a pile
_COMMON = 0.01  # those who really have a dose must be at least this share of those who are asked to


def _is_common(having: int, rows: int) -> bool:
    return having >= max(2, _COMMON * rows)


def _pile(policy: Policy, observed: pl.Series, assigned: pl.Series) -> Notice | None:
    """A cap has no density ratio. It is refused unless many have its value, as rounding alone can bring about."""
    moved = pl.DataFrame({"from": observed, "to": assigned}).filter(pl.col("from") != pl.col("to"))
    piles = moved.group_by("to").agg(pl.col("from").n_unique(), pl.len()).sort("from", "to", descending=True)
    if not piles.height or piles["from"][0] < _LEAST_SOURCES:
        return None
    (value, _, rows), name = piles.row(0), observed.name
    sources = moved.filter(pl.col("to") == value)["from"]
    sign = "<=" if (sources > value).all() else ">=" if (sources < value).all() else "="
    having, quoted = int((observed == value).sum()), name if name.isidentifier() else f'"{name}"'
    shifts = piles.filter(pl.col("from") < _LEAST_SOURCES)["len"].sum() > _FEW_SHIFTED * moved.height
    if shifts:
        advice = (
            f"Shift it only where there is room, as in: case when {quoted} + 1 <= 3 then {quoted} + 1 else {quoted} end"
        )
    elif sign == "=":
        advice = f"To hold it to a range, write keep({quoted} between LOW and HIGH)"
    else:
        advice = f"To hold it to a threshold, write keep({quoted} {sign} {value:g})"
    if not _is_common(having, rows):
        raise PolicyError(
            f"The rule for policy '{policy.name}' ({policy.text}) sets '{name}' to exactly {value:g} in "
            f"{counted(rows, 'row')}. A continuous treatment has no patients at one exact value, so this has no density "
            f"ratio. {advice}"
        )
    return Notice(
        "dose_piles_up",
        f"Policy '{policy.name}' moves many values of '{name}' onto exactly {value:g}. Only those who had that very value can stand for them, and no smooth model of the dose can find them, so the estimate may be far off. {advice}.",
    )


class ExactDoses:
    """Looks over every block's assignments."""

    def __init__(self, policies: int) -> None:
        self._piles: dict[int, Notice] = {}
        self._decisions, self._meeting = np.zeros((2, policies), int)

    def add(self, index: int, policy: Policy, history: History, assignment: Assignment) -> None:
        if assignment.meets is not None:
            decided: Flags = decided_periods(policy.schema)[history.period] & policy.due(history.stored)
            self._decisions[index] += decided.sum()
            self._meeting[index] += assignment.meets[decided].sum()
        if assignment.dose is None:
            return
        for name in (column.name for column in policy.schema.treatments if column.levels is None):
            if pile := _pile(policy, history.carried[name], assignment.dose[name]):
                self._piles.setdefault(index, pile)

    def absorb(self, later: ExactDoses) -> None:
        self._decisions += later._decisions
        self._meeting += later._meeting
        for index, pile in later._piles.items():
            self._piles.setdefault(index, pile)

    def warnings(self, policies: list[Policy]) -> list[Notice]:
        """It refuses a fixed dose that next to nobody has."""
        for policy, meeting, decisions in zip(policies, self._meeting, self._decisions, strict=True):
            if policy.fixed_doses and not _is_common(meeting, decisions):
                name = policy.fixed_doses[0]
                raise PolicyError(
                    f"The rule for policy '{policy.name}' ({policy.text}) sets the continuous treatment '{name}' to a "
                    f"fixed value, which only {meeting:,} of {counted(decisions, 'row')} have, so the data cannot tell its "
                    f"effect. Keep it within a range, as in keep({name} between LOW and HIGH), or shift it, as in {name} + 1, "
                    "or use --treatment-type categorical if it comes in a few steps"
                )
        return list(self._piles.values())
