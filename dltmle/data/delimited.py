"""Reads CSV and TSV as people save them: any common encoding and delimiter, gzipped or not, under title rows."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from dltmle.errors import InputError

_DELIMITERS = ",;\t|"
HEADER_SEARCH_ROWS = 200
Recognizer = Callable[[str], bool]


def find_header(rows: Sequence[Sequence[str]], wanted: Recognizer) -> tuple[tuple[int, int], int]:
    """The row that names the most wanted columns, or else the first of the fullest rows, with how good it is."""
    merits = [(sum(wanted(cell) for cell in row), sum(bool(cell.strip()) for cell in row)) for row in rows]
    best = max(merits, default=(0, 0))
    return best, merits.index(best) if merits else 0


class Delimited:
    def __init__(self, path: Path, wanted: Recognizer) -> None:
        self.path = path
        self.encoding, self.rows = self._scan()
        with io.TextIOWrapper(self._open(), self.encoding, newline="") as text:
            lines = [line.replace("\0", "") for line in itertools.islice(text, HEADER_SEARCH_ROWS)]
        options = []
        for delimiter in _DELIMITERS:
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            try:
                parsed = [(row, reader.line_num) for row in reader]
            except csv.Error:
                continue
            options.append((*find_header([row for row, _ in parsed], wanted), delimiter, parsed))
        if not any(merit[1] for merit, *_ in options):
            raise InputError(f"{path} is empty." if options else f"{path} is not a text table that dltmle can read.")
        _, index, self.delimiter, parsed = max(options, key=lambda option: option[0])
        self.columns, self.header_line = parsed[index]
        # A delimiter at the end of the data lines alone, or of the header alone, adds a column with nothing in it.
        body = [row for row, _ in parsed[index + 1 :] if any(row)]
        width = Counter(len(row) for row in body).most_common(1)[0][0] if body else len(self.columns)
        if not any(self.columns[width:]) and not any(any(row[len(self.columns) :]) for row in body):
            self.columns = (self.columns + [""] * width)[:width]

    def _open(self) -> Any:
        with self.path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        return gzip.open(self.path) if zipped else self.path.open("rb")

    def _scan(self) -> tuple[str, int]:
        """The encoding that reads the whole file, and its number of lines."""
        with self._open() as file:
            head = file.read(4096)
        candidates = ["utf-8-sig", "cp1252", "latin-1"]
        if head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            candidates = ["utf-32" if head[:4] == codecs.BOM_UTF32_LE else "utf-16"]
        elif head.count(0) > len(head) // 4:
            candidates = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
        for encoding in candidates:
            try:
                with io.TextIOWrapper(self._open(), encoding) as text:
                    return encoding, sum(chunk.count("\n") for chunk in iter(lambda: text.read(1 << 22), ""))
            except UnicodeError:
                continue
        raise InputError(f"{self.path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV or Parquet.")

    def batches(self, positions: list[int]) -> Iterator[pl.DataFrame]:
        """The chosen columns as text. dltmle decides their types once it has seen every row."""
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        ragged: list[Any] = []

        def on_ragged(row: Any) -> str:
            if not row.text.strip(f' \t\x1a"{self.delimiter}'):
                return "skip"
            ragged.append(row)
            return "error"

        names = [str(position) for position in range(len(self.columns))]
        chosen = [names[position] for position in positions]
        encoding = "utf8" if self.encoding == "utf-8-sig" else self.encoding
        reading = arrow_csv.ReadOptions(
            use_threads=False, block_size=1 << 24, skip_rows=self.header_line, column_names=names, encoding=encoding
        )
        parsing = arrow_csv.ParseOptions(
            delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
        )
        as_text = arrow_csv.ConvertOptions(column_types=dict.fromkeys(chosen, pa.string()), include_columns=chosen)
        if self.rows < self.header_line:
            return
        try:
            with self._open() as file:
                for batch in arrow_csv.open_csv(file, reading, parsing, as_text):
                    yield pl.DataFrame(batch)
        except pa.ArrowInvalid as error:
            if ragged:
                row = ragged[0]
                raise InputError(
                    f"{self.path}: line {row.number} has {row.actual_columns} fields where the header has "
                    f"{row.expected_columns}: {row.text[:80]!r}. Mend or remove that line."
                ) from error
            if "Empty CSV" not in str(error):
                raise
