"""Workbooks: finds the sheet and the row that hold the column names."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from dltmle.data.readers.sources import Source
from dltmle.data.readers.table import HEADER_SEARCH_ROWS, Request, Table, account_for_title, find_header, in_batches
from dltmle.errors import DataError, listed, optional


def read_excel(source: Source, request: Request) -> Table:
    with source.open() as file:
        book = optional("fastexcel", "files", "Reading Excel").read_excel(file.read())
    chosen = request.roles.sheet if request.roles.sheet != source.file_name else None  # it may name a zip's member
    if chosen is not None and chosen not in book.sheet_names:
        raise DataError(f"{source.name} has no sheet '{chosen}'. Its sheets are {listed(book.sheet_names)}.")
    options = []
    for sheet in [chosen] if chosen else book.sheet_names:
        top = book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=HEADER_SEARCH_ROWS, dtypes="string")
        rows = [[cell or "" for cell in row] for row in top.to_polars().rows()]
        options.append((*find_header(rows, request.wanted), sheet, rows, top.total_height))
    merit, index, sheet, rows, height = max(options, key=lambda option: option[0][0])
    if not rows:
        raise DataError(f"{source.name} is empty.")
    if merit[0] and len(alike := [option[2] for option in options if option[0][0] == merit[0]]) > 1:
        raise DataError(f"{source.name}: the sheets {listed(alike)} all hold these columns. Choose one with --sheet.")
    account_for_title(rows, index, request.complaints)

    def read(positions: list[int]) -> Iterator[pl.DataFrame]:
        # A column of dates or numbers with one word in it comes as text, and the word is then reported.
        body = book.load_sheet(sheet, header_row=None, skip_rows=index + 1, schema_sample_rows=None).to_polars()
        return in_batches(body[:, positions]) if body.height else iter(())

    return Table(source.name, rows[index], height, read)
