"""The files of SAS, Stata and SPSS, with the labels that they give to codes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import polars as pl

from dltmle.data.readers.parts import by_row_number
from dltmle.data.readers.sources import Source
from dltmle.data.readers.table import Request, Table, in_batches
from dltmle.errors import optional

# SAS's own formats for quantities, dates and times. Any other was defined by the user, to label codes.
_SAS_FORMAT = re.compile(
    r"(|\$.*|BEST[DX]?|[FDEZ]|COMMAX?|DOLLARX?|EUROX?|PERCENTN?|NUMX|NEGPAREN|PVALUE|NL.*|.*DATE.*|.*TIME.*|TOD|HHMM|"
    r"(DD|MM|YY|MON|Q){2,}[BCDNPS]?|YEAR|[BE]8601.*|IS8601.*)[\d.]*",
    re.IGNORECASE,
)
_COUNT_EXACTLY = ("read_dta", "read_sav")  # SAS may count rows that were deleted


def _value_labels(described: Any, sas: bool) -> dict[int, Mapping[float, str]]:
    found: dict[int, Mapping[float, str]] = {}
    for position, name in enumerate(described.column_names):
        labels = described.variable_value_labels.get(name, {})
        if numbered := {float(code): str(label) for code, label in labels.items() if not isinstance(code, str)}:
            found[position] = numbered
        elif sas and not _SAS_FORMAT.fullmatch(described.original_variable_types.get(name) or ""):
            found[position] = {}  # SAS keeps the labels in a catalogue, and the table only names them
    return found


def by_readstat(function: str) -> Callable[[Source, Request], Table]:
    def open_file(source: Source, request: Request) -> Table:
        load = getattr(optional("pyreadstat", "files", "Reading SAS, Stata and SPSS"), function)
        source = source.on_disk()
        options = {"output_format": "polars"}
        if request.roles.encoding and function != "read_por":
            options["encoding"] = request.roles.encoding
        try:
            described = load(str(source.path), metadataonly=True, **options)[1]
        except UnicodeError:
            options.setdefault("encoding", "latin1")  # a label in an older encoding than the file declares
            described = load(str(source.path), metadataonly=True, **options)[1]
        columns = described.column_names

        def read(positions: list[int], rows: range | None = None) -> Iterator[pl.DataFrame]:
            if rows is not None and not rows:  # a limit of 0 rows would mean no limit
                return iter(())
            only = {"row_offset": rows.start, "row_limit": len(rows)} if rows else {}
            names = [columns[position] for position in positions]
            frame = load(str(source.path), usecols=names, **only, **options)[0]
            return in_batches(pl.DataFrame([frame[name] for name in names]))

        assert source.path
        rows = described.number_rows or source.path.stat().st_size // (8 * max(1, len(columns)))
        labels = _value_labels(described, sas=function in ("read_sas7bdat", "read_xport"))
        enter = None
        if described.number_rows and function in _COUNT_EXACTLY:
            enter = by_row_number([("", source)], rows, read, request.complaints)
        return Table(source.name, columns, rows, read, value_labels=labels, enter=enter)

    return open_file
