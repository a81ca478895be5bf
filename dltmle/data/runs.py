"""Expressions over frames that are sorted by patient and time. They need no grouping, which makes them fast."""

from __future__ import annotations

import polars as pl

from dltmle.data.roles import ID

FIRST = pl.col(ID).ne_missing(pl.col(ID).shift())
LAST = pl.col(ID).ne_missing(pl.col(ID).shift(-1))
_INDEX = pl.int_range(pl.len())


def so_far(flag: pl.Expr) -> pl.Expr:
    """Whether `flag` holds in this or an earlier row of the patient."""
    return (pl.when(flag).then(_INDEX).forward_fill() >= pl.when(FIRST).then(_INDEX).forward_fill()).fill_null(False)


def after(flag: pl.Expr) -> pl.Expr:
    """Whether `flag` holds in an earlier row of the patient."""
    return so_far(~FIRST & flag.shift())


def from_here_on(flag: pl.Expr) -> pl.Expr:
    """Whether `flag` holds in this or a later row of the patient."""
    return (pl.when(flag).then(_INDEX).backward_fill() <= pl.when(LAST).then(_INDEX).backward_fill()).fill_null(False)


def carried_forward(column: str) -> pl.Expr:
    return pl.when(so_far(pl.col(column).is_not_null())).then(pl.col(column).forward_fill()).alias(column)


def in_order(frame: pl.DataFrame, then: str) -> pl.DataFrame:
    """Patients by id, as numbers where they are, and each one's rows by `then`."""
    ids = frame.select(pl.col(ID).unique()).sort(pl.col(ID).cast(pl.Int64, strict=False), ID, nulls_last=True)
    rank = frame.select(ID, then).join(ids.with_row_index("rank"), on=ID, how="left", maintain_order="left")
    return frame[rank.select(pl.arg_sort_by("rank", then)).to_series()]
