"""Recognizes numbers such as 99, 999 and -9 that stand for "unknown"."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable

import numpy as np

from dltmle.arrays import Floats
from dltmle.data.complaints import tidy_number

_CODE = re.compile(r"-?(9+|9+[678]|77+|88+|9+\.9+)|-[1-9]|[78]")


def looks_like_a_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.7g}" if value % 1 else str(int(value))) is not None


def likely_codes(values: Floats) -> list[float]:
    """Among a column's distinct values, those that look like a code and stand well apart from all the others."""
    values = np.unique(values)
    ends = np.unique(np.append(values[:4], values[-4:]))
    suspects = [float(value) for value in ends if looks_like_a_code(value)]
    rest = values[~np.isin(values, suspects)]
    if len(rest) < 2:
        return []
    # From -3 to 3 is a scale. From -3 to 90, with nothing else below 0, is a quantity and three codes.
    negatives = values[values < 0]
    is_scale = np.array_equal(negatives, np.arange(-len(negatives), 0)) and (
        len(negatives) > 3 or rest[-1] <= 6 * len(negatives)
    )
    low, high, found = rest[0], rest[-1], []
    # From the nearest outward, so that the 7, 8 and 9 at the top of a scale join it one after another.
    for value in sorted(suspects, key=lambda value: max(value - rest[-1], rest[0] - value)):
        far = max(value - high, low - value) > max((high - low) * (0.5 if abs(value) > 9 else 0.99), 2)
        beside_a_nine = value not in (7, 8) or 9 in values or len(rest) == 2
        if (value < 0 <= rest[0] or far) and beside_a_nine and not (value < 0 and is_scale):
            found.append(value)
        else:
            low, high = min(low, value), max(high, value)
    return sorted(found)


def missing_option(column: str, codes: Iterable[float]) -> str:
    return "--missing " + shlex.quote(",".join(f"{column}={tidy_number(code)}" for code in codes))
