"""Reads text tables as people save them: in any common encoding, with any common delimiter, under title rows."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.data.readers.parts import Part, have_the_same_bytes, say_read_whole
from dltmle.data.readers.quotes import QuoteMender
from dltmle.data.readers.sources import Source, reading
from dltmle.data.readers.table import HEADER_SEARCH_ROWS, Request, Table, account_for_title, find_header
from dltmle.errors import DataError, counted
from dltmle.runtime.team import Team
from dltmle.runtime.threads import in_waves

# Characters. A few million stay in cache, but each column of a chunk has a cost of its own, so a wide table takes more.
CHUNK, _COLUMNS_OF_A_CHUNK, _MOST_CHUNKS_AS_ONE = 1 << 22, 50, 4
_MOST_PARSERS = 3  # one thread decodes the text, and cannot feed more
_DELIMITERS = ",;\t| "
_NOTHING = ' \t\x1a"'  # what a line may hold, beside delimiters, and still be empty
# Bytes that are not UTF-8 are first decoded as lone surrogates, and then taken for Windows-1252.
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


@dataclass(frozen=True)
class _Header:
    merit: tuple[int, int]
    delimiter: str
    rows: list[list[str]]  # the file's first
    index: int  # of the header among them
    line: int  # in which it ends, from 1


class _Extent(NamedTuple):
    """Of a chunk."""

    place: int | None
    lines: int


def _guess_encoding(head: bytes) -> str:
    if head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-32" if head[:4] == codecs.BOM_UTF32_LE else "utf-16"
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


class _Text:
    """A file's text, with every line ending as a newline."""

    def __init__(self, source: Source, request: Request) -> None:
        self.source, self.declared = source, request.roles.encoding
        self.encoding = self.declared or _guess_encoding(source.head(4096))
        self.beyond_utf8 = False

    def chunks(self, size: int, skip: int = 0, place: int | None = None) -> Iterator[tuple[int | None, str]]:
        """Runs of whole lines, after the first `skip`, or from a `place`. Each comes with its own, in a file of UTF-8."""
        has_places = self.source.path and codecs.lookup(self.encoding).name.startswith("utf-8")
        lenient = self.encoding == "utf-8-sig" and not self.declared
        try:
            with io.TextIOWrapper(
                self.source.open(), self.encoding, "surrogateescape" if lenient else "strict"
            ) as text:
                if place is not None:
                    text.seek(place)
                for _ in range(skip):
                    text.readline()
                while True:
                    place = text.tell() if has_places else None
                    if not (chunk := text.read(size)):
                        return
                    rest = text.readline(1 << 26)
                    if len(rest) == 1 << 26:
                        raise DataError(f"{self.source.name} has a line of over 64 MB, so it is no text table.")
                    chunk = (chunk + rest).replace("\0", "")
                    for stray in set() if chunk.isascii() else set(_NOT_UTF8.findall(chunk)):
                        chunk, self.beyond_utf8 = chunk.replace(stray, _WINDOWS[ord(stray)]), True
                    yield place, chunk if chunk.endswith("\n") else chunk + "\n"
        except UnicodeError as error:
            raise DataError(
                f"{self.source.name} is not text in {self.encoding}: {error}. Name its encoding with --encoding, or save it as CSV in UTF-8."
            ) from error

    def lines(self) -> Iterator[str]:
        return (line for _, chunk in self.chunks(CHUNK) for line in io.StringIO(chunk))


def _headers(lines: list[str], request: Request) -> Iterator[_Header]:
    """The best header under each delimiter: with cells that may span lines, and, for stray quotes, line by line."""
    # R's write.table puts a backslash before each quote in a cell. A path may end in one too, but then quotes pair up.
    lines = [line.replace('\\"', '""') if line.count('\\"') > 1 or line.count('"') % 2 else line for line in lines]
    for delimiter in _DELIMITERS:
        dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": delimiter != " "}
        singly = [(next(csv.reader([line.rstrip("\n")], **dialect), []), at) for at, line in enumerate(lines, 1)]
        reader = csv.reader(lines, **dialect)
        for parsed in (singly, [(row, reader.line_num) for row in reader]):
            rows = [row for row, _ in parsed]
            (named, filled), index = find_header(rows, request.wanted)
            # Titles and names hold spaces too, so a space must find more of the columns than any other delimiter.
            yield _Header((named, filled if delimiter != " " else 0), delimiter, rows, index, parsed[index][1])


def _column_names(header: _Header, request: Request) -> list[str]:
    """The header's names, with one for each field of the rows below it."""
    names = header.rows[header.index]
    body = [row for row in header.rows[header.index + 1 :] if any(row)]
    if not body:
        return names
    width = Counter(len(row) for row in body).most_common(1)[0][0]
    full = [row for row in body if len(row) == width]
    # A delimiter at the end of the data lines alone, or of the header alone, adds a column with nothing in it.
    if not any(names[width:]) and not any(any(row[len(names) :]) for row in full):
        return (names + [""] * width)[:width]
    if width == len(names) + 1 and len({row[0] for row in full}) == len(full):
        request.complaints.say(
            "row_names",
            "The rows have one field more than the header. The first is taken for a row name, as R's write.table gives it.",
            warn=[row[0] for row in full] != [str(number + 1) for number in range(len(full))],
        )
        return ["", *names]
    return names


@dataclass(frozen=True)
class _Body:
    """The lines below the header."""

    text: _Text
    header: _Header
    width: int
    complaints: Complaints
    threads: int

    @property
    def _size(self) -> int:
        return CHUNK * min(1 + self.width // _COLUMNS_OF_A_CHUNK, _MOST_CHUNKS_AS_ONE)

    def _chunks(self) -> Iterator[str]:
        return (chunk for _, chunk in self.text.chunks(self._size, self.header.line))

    def _some_chunks(self, extents: list[_Extent], wanted: range) -> Iterator[str]:
        if not wanted or (place := extents[wanted.start].place) is None:
            return itertools.islice(self._chunks(), wanted.start, wanted.stop)
        return (chunk for _, chunk in itertools.islice(self.text.chunks(self._size, place=place), len(wanted)))

    def _mender(self) -> QuoteMender:
        return QuoteMender(self.header.delimiter, self.width, self.complaints)

    def extents(self) -> list[_Extent]:
        return [_Extent(place, chunk.count("\n")) for place, chunk in self.text.chunks(self._size, self.header.line)]

    def read(self, positions: list[int]) -> Iterator[pl.DataFrame]:
        return self._batches(self._mender().mended(self._chunks(), self.header.line + 1), positions)

    def _batches(self, numbered: Iterable[tuple[int, str]], positions: list[int]) -> Iterator[pl.DataFrame]:
        jobs = (
            partial(_parse, chunk, first_line, self.header, self.width, positions, self.text.source.name)
            for first_line, chunk in numbered
            if chunk.lstrip("\n")
        )
        return in_waves(jobs, min(self.threads // 2, _MOST_PARSERS) or 1)  # the others take the batches

    def _rows_in(self, chunk: str, lines: int) -> int | None:
        """None unless each line stands on its own. Which of those with nothing in them are rows is left to the parser."""
        if self._mender().would_mend(chunk):
            return None
        nothing = "".join(rf"\x{ord(own):02x}" for own in _NOTHING + self.header.delimiter)
        empty = pl.Series([chunk]).str.extract_all(rf"(?m)^[{nothing}]*\n")[0]
        return lines - len(empty) + sum(map(len, self._batches([(0, "".join(empty))], [0])))

    def enter(self, extents: list[_Extent], team: Team) -> Part | None:
        """Each rank parses a run of the chunks. It first counts their rows, so that the others know how many come before theirs."""
        if not have_the_same_bytes(team, [("", self.text.source)], self.complaints):
            return None
        own, lines = team.share(len(extents)), [extent.lines for extent in extents]
        with team.refusing_together(), reading(self.text.source.name):
            found = [*map(self._rows_in, self._some_chunks(extents, own), lines[own.start :])]
        rows = [count for of_rank in team.gathered(found) for count in of_rank if count is not None]
        if len(rows) < len(lines):
            say_read_whole(
                self.complaints, "Some quote runs past the end of its line, which hides from the ranks where rows begin"
            )
            return None
        first_lines = list(itertools.accumulate(lines, initial=self.header.line + 1))[own.start :]

        def read(positions: list[int]) -> Iterator[pl.DataFrame]:
            return self._batches(zip(first_lines, self._some_chunks(extents, own), strict=False), positions)

        return Part(sum(rows[: own.start]), read)


def _parse(text: str, first_line: int, header: _Header, width: int, positions: list[int], name: str) -> pl.DataFrame:
    """The chosen columns as text. dltmle decides their types once it has seen every row."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    ragged: list[tuple[str, int]] = []

    def on_ragged(row: Any) -> str:
        if row.text.strip(_NOTHING + header.delimiter):
            ragged.append((row.text, row.actual_columns))
            return "error"
        return "skip"

    content, names = text.encode(), [str(position) for position in range(width)]
    chosen = [names[position] for position in positions]
    try:
        parsed = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
            arrow_csv.ParseOptions(delimiter=header.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(chosen, pa.string()), include_columns=chosen),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            raise
        line, fields = ragged[0]
        number = first_line + text.count("\n", 0, max(0, f"\n{text}".find(f"\n{line}\n")))
        raise DataError(
            f"{name}: line {number} has {counted(fields, 'field')} where the header has {width}: {line[:80]!r}. Mend or remove that line."
        ) from error
    return pl.DataFrame(parsed)


def read_delimited(source: Source, request: Request) -> Table:
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 27))  # the module's own limit would refuse a long note
    text = _Text(source, request)
    lines = [line.removeprefix("\ufeff") for line in itertools.islice(text.lines(), HEADER_SEARCH_ROWS)]
    if not any(line.strip() for line in lines):
        raise DataError(f"{source.name} is empty.")
    header = max(_headers(lines, request), key=lambda header: header.merit)
    if header.merit[0]:
        account_for_title(header.rows, header.index, request.complaints)
    columns = _column_names(header, request)
    body = _Body(text, header, len(columns), request.complaints, request.threads)
    extents = body.extents()
    if text.beyond_utf8:
        request.complaints.say(
            "encoding", "Some of the text is not UTF-8, and is read as Windows-1252. --encoding names another."
        )
    rows = sum(extent.lines for extent in extents)
    return Table(source.name, columns, rows, body.read, header.delimiter, enter=partial(body.enter, extents))
