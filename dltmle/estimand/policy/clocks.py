"""Whether a rule counts periods, and for how long that matters. In a trial it counts them from the trial's start."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

from sqlglot import exp

from dltmle.data.names import plain

OWN_PERIOD = "dltmle:period"  # the count, even beside a column that is named `period`
_COMPARISONS = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.In, exp.Between)


def _calls(node: Any, *names: str) -> bool:
    return type(node) is exp.Anonymous and node.name.lower() in names


def _is_period(node: Any, columns: Collection[str]) -> bool:
    if type(node) is not exp.Column:
        return False
    return node.name == OWN_PERIOD or (plain(node.name) == "period" and "period" not in map(plain, columns))


def reads_clock(tree: Any, columns: Collection[str]) -> bool:
    return any(_is_period(node, columns) or _calls(node, "since", "grace") for node in tree.walk())


def _is_number(node: Any) -> bool:
    return isinstance(node, exp.Literal) and not node.is_string and math.isfinite(float(node.this))


def settles_at(node: Any, columns: Collection[str], baseline: Collection[str]) -> float:
    """An age of the trial, from 0, at and after which the rule is the same at every age. It is infinite if none is evident."""
    if not reads_clock(node, columns):
        return 0
    parts = list(node.iter_expressions())
    others = [part for part in parts if not _is_period(part, columns)]
    if isinstance(node, _COMPARISONS) and len(others) == len(parts) - 1 and all(map(_is_number, others)):
        return max([0, *[math.ceil(float(number.this)) for number in others]])
    if _calls(node, "grace") and len(parts) == 2 and _is_number(parts[1]):
        # A condition that only the clock can change first holds by the time it settles, and the grace runs out after that.
        read = [own.name for own in parts[0].find_all(exp.Column) if not _is_period(own, columns)]
        if set(map(plain, read)) <= set(map(plain, baseline)):
            return settles_at(parts[0], columns, baseline) + math.ceil(float(parts[1].this))
    if _is_period(node, columns) or _calls(node, "since", "grace", "ever") or isinstance(node, exp.Lag):
        return math.inf
    return max(settles_at(part, columns, baseline) for part in parts)
