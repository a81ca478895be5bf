"""A Parquet file, or a folder of them as Hive and Spark write it. One part is open at a time."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from dltmle.data.readers import table
from dltmle.data.readers.frames import in_polars_types
from dltmle.data.readers.parts import by_row_number
from dltmle.data.readers.sources import Source, reading
from dltmle.data.readers.table import Request, Table
from dltmle.errors import DataError, counted, listed

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_HIDDEN = (".", "_")  # as in _temporary, _SUCCESS and .part-0.crc


def _is_parquet(file: Path) -> bool:
    """Hive gives its parts no suffix."""
    return file.suffix.lower() in (".parquet", ".pq") or (file.is_file() and Source.at(file).head(4) == b"PAR1")


def _parts(folder: Path, request: Request) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise DataError(f"Cannot read {error.filename}: {error.strerror}.")

    files = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(_HIDDEN)]
        files += [Path(parent, name) for name in names if not name.startswith(_HIDDEN)]
    parts = sorted(filter(_is_parquet, files))
    if not parts:
        raise DataError(f"{folder} is a folder with no Parquet files in it, and is not a cohort store.")
    if others := sorted(set(files) - set(parts)):
        ignored = listed(file.relative_to(folder) for file in others)
        request.complaints.say("files_ignored", f"These files are not Parquet, and are not read: {ignored}.", warn=True)
    if (folder / "_delta_log").is_dir():
        request.complaints.say(
            "files_ignored",
            "This is a Delta table. Its log is not read, so rows that it has replaced or deleted are read too. Export it as plain Parquet.",
            warn=True,
        )
    return parts


def _keys(part: Path, folder: Path) -> dict[str, str | None]:
    """The columns that are kept in folder names, as in `site=St%20Mary/part-0.parquet`."""
    pairs = (name.split("=", 1) for name in part.relative_to(folder).parent.parts if "=" in name)
    return {unquote(key): None if value == _NULL_KEY else unquote(value) for key, value in pairs}


def _rows_of(file: Any, columns: list[str], rows: range, batch_rows: int, use_threads: bool) -> Iterator[Any]:
    """Arrow batches of these rows of one file. The range may reach past either of its ends."""
    heights = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
    starts = [0, *itertools.accumulate(heights)]
    groups = [group for group in range(len(heights)) if starts[group] < rows.stop and rows.start < starts[group + 1]]
    if not groups:
        return
    position = starts[groups[0]]
    for batch in file.iter_batches(batch_rows, groups, columns, use_threads=use_threads):
        first, end = max(0, rows.start - position), min(len(batch), rows.stop - position)
        if first < end:
            yield batch.slice(first, end - first)
        if (position := position + len(batch)) >= rows.stop:
            return


def read_parquet(source: Source, request: Request) -> Table:
    from pyarrow import cpu_count, parquet

    # pyarrow decodes columns on one thread, or on all of its own. Two cores are kept busy by those who take the batches.
    use_threads = 2 < cpu_count() <= request.threads
    source = source.on_disk()
    path = source.path
    assert path
    parts = _parts(path, request) if path.is_dir() else [path]

    def name_of(part: Path) -> str:
        return str(Path(source.name) / part.relative_to(path))

    heights: dict[Path, int] = {}
    names_in: dict[Path, list[str]] = {}
    factors: set[str] = set()
    for part in parts:
        with reading(name_of(part)), parquet.ParquetFile(part) as file:
            heights[part], names_in[part] = file.metadata.num_rows, [*file.schema_arrow.names, *_keys(part, path)]
            described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
            factors |= {column["field_name"] for column in described if column["pandas_type"] == "categorical"}
    columns, height = list(dict.fromkeys(itertools.chain(*names_in.values()))), sum(heights.values())

    def warn_of_absent(names: list[str]) -> None:
        lacking: dict[str, list[Path]] = {}
        for part in parts:
            for name in set(names).difference(names_in[part]) if heights[part] else ():
                lacking.setdefault(name, []).append(part)
        for name, without in sorted(lacking.items()):
            request.complaints.say(
                "column_absent",
                f"'{name}' is absent from {counted(len(without), 'part')} (first: {name_of(without[0])}), and is blank there.",
                warn=True,
            )

    def read_part(part: Path, names: list[str], rows: range) -> Iterator[pl.DataFrame]:
        with reading(name_of(part)), parquet.ParquetFile(part, buffer_size=1 << 16, pre_buffer=False) as file:
            keys, stored = _keys(part, path), set(file.schema_arrow.names)
            inside = [name for name in names if name in stored]
            for batch in _rows_of(file, inside, rows, table.BATCH_CELLS // len(names), use_threads):
                frame = pl.DataFrame(in_polars_types(name_of(part), batch)) if inside else pl.DataFrame()
                yield pl.DataFrame(
                    {
                        name: frame[name] if name in stored else pl.repeat(keys.get(name), len(batch), eager=True)
                        for name in names
                    }
                )

    def read(positions: list[int], rows: range = range(height)) -> Iterator[pl.DataFrame]:
        names, start = [columns[position] for position in positions], 0
        for part in parts:
            if start < rows.stop and rows.start < start + heights[part]:
                yield from read_part(part, names, range(rows.start - start, rows.stop - start))
            start += heights[part]
        warn_of_absent(names)

    labels: dict[int, dict[float, str]] = {at: {} for at, name in enumerate(columns) if name in factors}
    files = [(str(_keys(part, path)), Source.at(part)) for part in parts] if path.is_dir() else [("", source)]
    enter = by_row_number(files, height, read, request.complaints)
    return Table(source.name, columns, height, read, value_labels=labels, enter=enter)
