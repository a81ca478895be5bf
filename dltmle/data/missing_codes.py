"""Recognizes numbers such as 99, 999 and -9 that stand for "unknown"."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable

import numpy as np

from dltmle.data.complaints import tidy_number
from dltmle.native.tables import Array

_CODE = re.compile(r"-?(9+|9+[678]|77+|88+|9+\.9+)|-[1-9]")


def looks_like_a_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.7g}" if value % 1 else str(int(value))) is not None


def likely_codes(values: Array) -> list[float]:
    """Among a column's distinct values, those that look like a code and stand well apart from all the others."""
    values = np.unique(values)
    ends = np.unique(np.append(values[:4], values[-4:]))
    suspects = [float(value) for value in ends if looks_like_a_code(value)]
    rest = values[~np.isin(values, suspects)]
    if len(rest) < 2:
        return []
    # On a scale of 1 to 10, 9 is no code. Such values are among the rest, and so are not beyond it.
    spread, found = rest[-1] - rest[0], []
    for value in suspects:
        gap = max(value - rest[-1], rest[0] - value)
        only_negative = value < 0 <= rest[0] and (len(rest) > 3 or value < -1)
        if only_negative or gap > max(spread * (0.5 if abs(value) > 9 else 0.99), 2):
            found.append(value)
    # A run such as -1, -2, -3, -4 is the lower half of a scale.
    return [] if len([value for value in found if -9 <= value < 0]) > 3 else found


def missing_option(column: str, codes: Iterable[float]) -> str:
    return "--missing " + shlex.quote(",".join(f"{column}={tidy_number(code)}" for code in codes))
