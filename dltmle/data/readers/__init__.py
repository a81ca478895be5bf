"""Opens a file, a folder or a data frame as a stream of batches. A new format is a function and a line in `_READERS`."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from dltmle.data.complaints import Complaints
from dltmle.data.conditions import column_in
from dltmle.data.names import is_pattern, name_pattern, plain
from dltmle.data.readers import frames, sources
from dltmle.data.readers.arrow import read_arrow
from dltmle.data.readers.delimited import read_delimited
from dltmle.data.readers.excel import read_excel
from dltmle.data.readers.parquet import read_parquet
from dltmle.data.readers.r_files import read_r
from dltmle.data.readers.sources import Source, reading
from dltmle.data.readers.statistical import by_readstat
from dltmle.data.readers.table import Request, Table
from dltmle.data.roles import Roles
from dltmle.errors import DataError

Reader = Callable[[Source, Request], Table]
_READERS: dict[str, Reader] = {
    **dict.fromkeys([".parquet", ".pq"], read_parquet),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], read_arrow),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], read_excel),
    **dict.fromkeys([".rds", ".rda", ".rdata"], read_r),
    **dict.fromkeys([".sav", ".zsav"], by_readstat("read_sav")),
    ".por": by_readstat("read_por"),
    ".dta": by_readstat("read_dta"),
    ".sas7bdat": by_readstat("read_sas7bdat"),
    ".xpt": by_readstat("read_xport"),
}
# How each format starts, for a file that comes without its suffix.
_SIGNATURES = {
    b"PAR1": ".parquet",
    b"ARROW1": ".arrow",
    b"\xff\xff\xff\xff": ".arrows",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"X\n\0\0\0": ".rds",
    b"RDX2\n": ".rda",
    b"RDX3\n": ".rda",
    b"$FL2": ".sav",
    b"$FL3": ".sav",
    b"<stata_dta>": ".dta",
    b"HEADER RECORD*******LIB": ".xpt",
}
_MOST_WRAPPERS = 3  # as in a compressed file inside a zip


def _recognizer(roles: Roles) -> Callable[[str], bool]:
    names = {plain(name) for role in roles.columns for name in (role, column_in(role)) if name}
    patterns = [name_pattern(name) for name in names if is_pattern(name)]

    def wanted(column: str) -> bool:
        name = plain(column)
        return name in names or any(pattern.fullmatch(name) for pattern in patterns)

    return wanted


def _find(path: Path) -> Source:
    if str(path) == "-":
        return sources.standard_input()
    if not path.exists():
        raise DataError(f"{path} does not exist.")
    if path.is_fifo():
        return replace(Source.at(path), path=None).on_disk()
    if not path.is_dir() and not path.is_file():
        raise DataError(f"{path} is a device, not a table.")
    return Source.at(path)


def _unwrapped(source: Source, roles: Roles) -> tuple[Source, Reader]:
    for _ in range(_MOST_WRAPPERS + 1):
        if source.path and source.path.is_dir():
            return source, read_parquet
        if not source.head(1):
            raise DataError(f"{source.name} is empty.")
        if _READERS.get(source.suffix) is read_excel:  # a workbook is a zip, but not one to unpack
            return source, read_excel
        if sources.is_archive(source):
            source = sources.unpacked(source, roles.sheet, _READERS)
        elif (inner := sources.decompressed(source)) is not source:
            source = inner
        else:
            head = source.head()
            suffix = next((suffix for start, suffix in _SIGNATURES.items() if head.startswith(start)), source.suffix)
            return source, _READERS.get(suffix, read_delimited)
    raise DataError(f"{source.name} is an archive within archives. Unpack it first.")


def open_table(source: Any, roles: Roles, threads: int = 1) -> tuple[Table, Complaints]:
    """The table, and what has been said about it so far."""
    if not isinstance(source, str | os.PathLike):
        request = Request(roles, _recognizer(roles), Complaints("the table"))
        with reading(f"a {type(source).__name__} as a table"):
            return frames.from_memory("the table", source, request), request.complaints
    with reading(str(source)):
        found, read = _unwrapped(_find(Path(source)), roles)
        request = Request(roles, _recognizer(roles), Complaints(found.name), threads)
        return read(found, request), request.complaints
