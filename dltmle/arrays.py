"""The types of arrays, and runs: lists of unequal length that are packed end to end, with offsets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Numbers = Floats | Ints | Flags


def offsets_of(counts: Ints | Sequence[int]) -> Ints:
    """The int64 starts of runs with these lengths, and the end of the last."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def gather_runs(offsets: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The indices of the chosen runs' items, and the offsets of the runs among them."""
    starts = offsets[chosen]
    counts = offsets[chosen + 1] - starts
    packed = offsets_of(counts)
    return np.arange(packed[-1]) + np.repeat(starts - packed[:-1], counts), packed
