"""From arrays of sums to tidy tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints


def ratio(top: Floats, bottom: Floats) -> Floats:
    """NaN where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.full(np.broadcast(top, bottom).shape, np.nan), where=bottom != 0)


def grid_table(keys: dict[str, list[Any]], columns: Mapping[str, Floats | Ints | Flags]) -> pl.DataFrame:
    """A tidy table from arrays with one axis for each key. NaN becomes null."""
    index = np.indices([len(labels) for labels in keys.values()])
    table = {
        name: pl.Series(labels, strict=False).gather(at.ravel())
        for (name, labels), at in zip(keys.items(), index, strict=True)
    }
    return pl.DataFrame(table | {name: array.ravel() for name, array in columns.items()}, nan_to_null=True)
