"""Rows that each stand for several identical patients. They become that many patients, so folds and variances are exact."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.arrays import runs_from
from dltmle.data import shards as sharding
from dltmle.data.complaints import Complaints
from dltmle.data.hashing import hash_text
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


def _copies_in_lots(frame: pl.DataFrame, name: str) -> Iterator[pl.DataFrame]:
    """Each copy's id, and the `start` and `length` of its patient's rows. Patient 7's second copy is `7 (copy 2)`."""
    starts = frame.select(FIRST.arg_true()).to_series().to_numpy().astype(np.int64)
    lengths, counts = np.diff(starts, append=frame.height), frame[name].to_numpy()[starts].astype(np.int64)
    ids, ends = frame[ID].gather(starts), counts.cumsum()
    for first in range(0, int(counts.sum()), sharding.SHARD_ROWS):
        index = np.arange(first, min(first + sharding.SHARD_ROWS, ends[-1]))
        patient = np.searchsorted(ends, index, side="right")
        copy = pl.lit(pl.Series(index - (ends - counts)[patient] + 1))
        numbered = pl.when(copy == 1).then(ID).otherwise(pl.format("{} (copy {})", ID, copy))
        lot = pl.DataFrame({ID: ids.gather(patient), "start": starts[patient], "length": lengths[patient]})
        yield lot.with_columns(numbered.alias(ID))


def copies(shards: Shards, name: str, count: int) -> Iterator[pl.DataFrame]:
    """Batches that hold each of this rank's patients as often as the frequency says, to be dealt into `count` shards.

    Copies that are bound for one shard come together, so that it is written in a few large pieces.
    """
    for frame in shards.own():
        rows_at_once = min(sharding.SHARD_ROWS, sharding.SHARD_CELLS // frame.width)
        for lot in _copies_in_lots(frame, name):
            lot = lot[np.argsort(hash_text(lot[ID]) % count, kind="stable")]
            for part in lot.with_columns(batch=pl.col("length").cum_sum() // rows_at_once).partition_by("batch"):
                rows, _ = runs_from(part["start"].to_numpy(), part["length"].to_numpy())
                copy = np.repeat(np.arange(part.height), part["length"].to_numpy())
                yield frame[rows].drop(name).with_columns(part[ID].gather(copy))
