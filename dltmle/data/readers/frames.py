"""Tables that are already in memory, and the formats that are read whole into one. Only named columns are converted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from dltmle.data.readers.table import Request, Table, in_batches
from dltmle.errors import DataError


def from_polars(name: str, frame: pl.DataFrame) -> Table:
    return Table(name, frame.columns, frame.height, lambda positions: in_batches(frame[:, positions]))


def _is_collection(cell: Any) -> bool:
    return isinstance(cell, list | tuple | set | frozenset | np.ndarray)


def _as_list(cell: Any) -> list[str]:
    """A cell of a pandas column that holds lists."""
    items = cell if _is_collection(cell) else [] if cell is None else str(cell).split()
    return [str(item) for item in items if item is not None and str(item) not in ("nan", "<NA>")]


def from_pandas(name: str, frame: Any) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)

    def convert(position: int) -> pl.Series:
        column = frame.iloc[:, position]
        # Objects may mix numbers and words, which the checks on text then report.
        if str(column.dtype) == "category":
            return pl.Series(str(position), pl.from_pandas(column.astype("string"))).cast(pl.Categorical)
        if column.dtype == object and column.map(_is_collection).any():
            lists = [_as_list(cell) for cell in column.where(column.notna(), None)]
            return pl.Series(str(position), lists, pl.List(pl.String))
        if column.dtype == object or str(column.dtype).startswith(("period", "interval")):
            column = column.astype("string")
        return pl.Series(str(position), pl.from_pandas(column))

    def read(positions: list[int]) -> Iterator[pl.DataFrame]:
        return in_batches(pl.DataFrame([convert(position) for position in positions]))

    return Table(name, [str(column) for column in frame.columns], len(frame), read)


def in_polars_types(source: str, table: Any) -> Any:
    """An Arrow table or batch, without the types that polars lacks. BigQuery's longest decimals become text, which loses no digit."""
    from pyarrow import types

    for position, field in enumerate(table.schema):
        name, kind = field.name, field.type
        if types.is_run_end_encoded(kind):
            from pyarrow import compute

            table = table.set_column(position, name, compute.run_end_decode(table.column(position)))
            kind = kind.value_type
        if types.is_decimal256(kind):
            table = table.set_column(position, name, table.column(position).cast("string"))
        elif types.is_list_view(kind) or types.is_large_list_view(kind) or types.is_union(kind):
            raise DataError(f"{source}: '{name}' holds {kind}. Save it as numbers, dates, text or plain lists.")
    return table


def from_arrow(name: str, table: Any) -> Table:
    def read(positions: list[int]) -> Iterator[pl.DataFrame]:
        chosen = in_polars_types(name, table.select(positions))
        return in_batches(pl.DataFrame(chosen.rename_columns([str(at) for at in positions])))

    return Table(name, table.column_names, table.num_rows, read)


def from_memory(name: str, source: Any, request: Request) -> Table:
    if hasattr(source, "iloc"):
        return from_pandas(name, source)
    if hasattr(source, "rename_columns") and hasattr(source, "num_rows"):
        return from_arrow(name, source)
    if isinstance(source, Mapping):
        columns = [str(column) for column in source]
        frame = pl.DataFrame({str(key): values for key, values in source.items() if request.wanted(str(key))})
    elif isinstance(source, pl.LazyFrame):
        columns = source.collect_schema().names()
        frame = source.select(pl.nth(at) for at, column in enumerate(columns) if request.wanted(column)).collect()
    else:
        return from_polars(name, pl.DataFrame(source))

    def read(positions: list[int]) -> Iterator[pl.DataFrame]:
        return in_batches(pl.DataFrame([frame[columns[position]] for position in positions]))

    return Table(name, columns, frame.height, read)
