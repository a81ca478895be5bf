"""Arrow's files and streams. A file is read a few record batches at a time, and a stream whole."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

from dltmle.data.readers import table
from dltmle.data.readers.frames import from_arrow
from dltmle.data.readers.parts import by_row_number
from dltmle.data.readers.sources import Source
from dltmle.data.readers.table import Request, Table
from dltmle.errors import DataError


@contextmanager
def _opened(source: Source, positions: list[int] | None = None) -> Iterator[Any]:
    """It is not mapped, or a cohort would change with the user's file."""
    import pyarrow as pa

    with pa.OSFile(str(source.path)) as file:
        yield pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=positions))


def _read_file(source: Source, request: Request) -> Table:
    import pyarrow as pa

    with _opened(source) as file:
        columns = file.schema.names
    with _opened(source, [0] if columns else None) as file:
        starts = [0, *itertools.accumulate(len(file.get_batch(at)) for at in range(file.num_record_batches))]

    def read(positions: list[int], rows: range = range(starts[-1])) -> Iterator[pl.DataFrame]:
        wanted = [at for at in range(len(starts) - 1) if starts[at] < rows.stop and rows.start < starts[at + 1]]
        with _opened(source, positions) as file:
            for _, group in itertools.groupby(wanted, lambda at: starts[at] * len(positions) // table.BATCH_CELLS):
                run = list(group)
                first = starts[run[0]]
                own = pa.Table.from_batches(map(file.get_batch, run))[max(0, rows.start - first) : rows.stop - first]
                yield from from_arrow(source.name, own).read(list(range(len(positions))))

    enter = by_row_number([("", source)], starts[-1], read, request.complaints)
    return Table(source.name, columns, starts[-1], read, enter=enter)


def read_arrow(source: Source, request: Request) -> Table:
    import pyarrow as pa

    if source.head(6) == b"ARROW1":
        return _read_file(source.on_disk(), request)
    if source.head(4) == b"FEA1":
        raise DataError(f"{source.name} is in Feather's first format. Save it again, with Arrow's write_feather.")
    with source.open() as file:
        return from_arrow(source.name, pa.ipc.open_stream(pa.py_buffer(file.read())).read_all())
