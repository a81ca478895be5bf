"""A Parquet file, or a folder of them as Hive and Spark write it. One part is open at a time."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from dltmle.data.readers import table
from dltmle.data.readers.sources import Source
from dltmle.data.readers.table import Request, Table, reading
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


def read_parquet(source: Source, request: Request) -> Table:
    from pyarrow import parquet

    source = source.on_disk()
    path = source.path
    assert path
    parts = _parts(path, request) if path.is_dir() else [path]

    def name_of(part: Path) -> str:
        return str(Path(source.name) / part.relative_to(path))

    found: dict[str, None] = {}
    factors: set[str] = set()
    rows = 0
    for part in parts:
        with reading(name_of(part)), parquet.ParquetFile(part) as file:
            found |= dict.fromkeys([*file.schema_arrow.names, *_keys(part, path)])
            rows += file.metadata.num_rows
            described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
            factors |= {column["field_name"] for column in described if column["pandas_type"] == "categorical"}
    columns = list(found)

    def read(positions: list[int]) -> Iterator[pl.DataFrame]:
        names = [columns[position] for position in positions]
        lacking: dict[str, list[Path]] = {}
        for part in parts:
            with reading(name_of(part)), parquet.ParquetFile(part, buffer_size=1 << 16, pre_buffer=False) as file:
                keys, stored = _keys(part, path), set(file.schema_arrow.names)
                for name in set(names) - stored - set(keys) if file.metadata.num_rows else ():
                    lacking.setdefault(name, []).append(part)
                inside = [name for name in names if name in stored]
                for batch in file.iter_batches(table.BATCH_CELLS // len(names), columns=inside, use_threads=False):
                    frame = pl.DataFrame(batch) if inside else pl.DataFrame()
                    yield pl.DataFrame(
                        {
                            name: frame[name] if name in stored else pl.repeat(keys.get(name), len(batch), eager=True)
                            for name in names
                        }
                    )
        for name, without in sorted(lacking.items()):
            request.complaints.say(
                "column_absent",
                f"'{name}' is absent from {counted(len(without), 'part')} (first: {name_of(without[0])}), and is blank there.",
                warn=True,
            )

    return Table(
        source.name, columns, rows, read, value_labels={at: {} for at, name in enumerate(columns) if name in factors}
    )
