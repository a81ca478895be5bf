"""Rows that each stand for several identical patients. They become that many patients, so folds and variances are exact."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.data import shards as sharding
from dltmle.data.complaints import Complaints
from dltmle.data.roles import ID
from dltmle.data.runs import FIRST
from dltmle.data.shards import Shards
from dltmle.errors import DataError


def check_frequencies(shards: Shards, name: str, complaints: Complaints) -> None:
    column, advice = (
        pl.col(name),
        "It must be a whole number of patients, zero or more, and the same in all of a patient's rows.",
    )
    if shards.schema[name] == pl.String:
        shards.refuse(column.is_not_null(), f"the frequency '{name}' is", advice, name)
    bad = column.is_null() | (column < 0) | (column % 1 != 0) | (~FIRST & (column != column.shift()))
    shards.refuse(bad, f"the frequency '{name}' is", f"{advice} Sampling weights go in --weights.", name)
    rows = shards.sums(rows=column)["rows"]
    if not rows:
        raise DataError(f"{complaints.source}: the frequency '{name}' is zero in every row.")
    check_size(int(rows), name, complaints)


def check_size(rows: int, name: str, complaints: Complaints) -> None:
    advice = f"With so many, --weights {name} gives the same estimates, though not their standard errors."
    limits.enforce(rows, limits.ROWS, f"{complaints.source}: rows that '{name}' stands for", advice)


def copies(shards: Shards, name: str) -> Iterator[pl.DataFrame]:
    """Batches that hold each row as often as its frequency says. Patient 7's second copy is `7 (copy 2)`."""
    for frame in shards:
        counts = frame[name].to_numpy().astype(np.int64)
        ends, size = counts.cumsum(), min(sharding.SHARD_ROWS, sharding.SHARD_CELLS // frame.width)
        for start in range(0, int(counts.sum()), size):
            index = np.arange(start, min(start + size, ends[-1]))
            row = np.searchsorted(ends, index, side="right")
            copy = pl.lit(pl.Series(index - (ends - counts)[row] + 1))
            numbered = pl.when(copy == 1).then(ID).otherwise(pl.format("{} (copy {})", ID, copy))
            yield frame[row].drop(name).with_columns(numbered.alias(ID))
