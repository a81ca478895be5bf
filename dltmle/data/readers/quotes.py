"""Makes sure that a quote in a text table never swallows the rows after it.

A quoted cell may run over several lines. A stray quote looks the same to a CSV parser, which then takes every line up to
the next quote for part of one cell. So each line that is not well formed on its own is examined here, and written again
in a form that has one reading.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.errors import DataError, counted, listed

_LONGEST_CELL = 2_000  # lines
_QUOTED = r'"(?:[^"]|"")*"'
_NUMBER = re.compile(r"\s*[+-]?[\d.,]*\d\s*")


class QuoteMender:
    def __init__(self, delimiter: str, width: int, complaints: Complaints) -> None:
        self.delimiter, self.width, self.complaints = delimiter, width, complaints
        mark, spaces = rf"\x{ord(delimiter):02x}", "" if delimiter == " " else " *"
        cell = rf'(?:{_QUOTED}{spaces}|{spaces}(?:[^" {mark}][^{mark}]*)?)'
        self._well_formed = rf"^{cell}(?:{mark}{cell})*$"
        self._cell = re.compile(rf"{spaces}({_QUOTED}){spaces}(?={mark}|$)|[^{mark}]*")
        self._strays: list[int] = []
        self._long_rows: list[int] = []
        self._doubtful: list[int] = []

    def mended(self, chunks: Iterable[str], number: int) -> Iterator[tuple[int, str]]:
        """Runs of whole rows, each with the number of its first line. Chunks hold whole lines, from line `number`."""
        waiting: list[str] = []
        for chunk in itertools.chain(chunks, [""]):
            if waiting or '"' in chunk:
                chunk, waiting = self._mend(waiting + chunk.split("\n")[:-1], number, more_to_come=bool(chunk))
            yield number, chunk
            number += chunk.count("\n")
        self._report()

    def _odd(self, lines: list[str]) -> list[int]:
        """The positions of the lines that are not well formed on their own."""
        return np.flatnonzero(~pl.Series(lines, dtype=pl.String).str.contains(self._well_formed).to_numpy()).tolist()

    def would_mend(self, chunk: str) -> bool:
        return '"' in chunk and bool(self._odd(chunk.split("\n")[:-1]))

    def _mend(self, lines: list[str], number: int, more_to_come: bool) -> tuple[str, list[str]]:
        """The mended text, and the last lines if a cell in them may end in the next chunk."""
        done: list[str] = []
        position, end = 0, len(lines)
        for index in self._odd(lines):
            if index < position:
                continue
            if more_to_come and index + _LONGEST_CELL > len(lines):
                end = index
                break
            cells, taken = self._row(lines, index, number + index)
            done += lines[position:index]
            done.append(self.delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells))
            position = index + taken
        return "".join(line + "\n" for line in done + lines[position:end]), lines[end:]

    def _row(self, lines: list[str], index: int, number: int) -> tuple[list[str], int]:
        """The cells of the row that starts at this line, and how many lines it takes."""
        for escape in ('""', '\\"'):  # R's write.table puts a backslash before a quote in a cell
            last = min(index + _LONGEST_CELL, len(lines))
            window = (lines[at].replace(escape, '""') + "\n" for at in range(index, last))
            reader = csv.reader(window, delimiter=self.delimiter, strict=True, skipinitialspace=self.delimiter != " ")
            try:
                cells = next(reader)
            except csv.Error:
                continue
            if len(cells) == self.width and not self._swallows_rows(lines[index : index + reader.line_num], number):
                self._long_rows += [number] * (reader.line_num > 1)
                return cells, reader.line_num
        line = lines[index]
        for cells in (self._literal_cells(line), next(csv.reader([line], delimiter=self.delimiter))):
            if len(cells) == self.width:
                self._strays += [number] * (line.count('"') % 2)
                return cells, 1
        raise DataError(
            f"{self.complaints.source}: line {number} has a quote out of place, and not the header's {self.width} fields: {line[:80]!r}. Mend that line."
        )

    def _literal_cells(self, line: str) -> list[str]:
        """A line's cells, where a quote that does not enclose a whole cell is an ordinary character."""
        cells, position = [], 0
        while position <= len(line):
            match = self._cell.match(line, position)
            assert match
            cells.append(match[1][1:-1].replace('""', '"') if match[1] else match[0])
            position = match.end() + 1
        return cells

    def _swallows_rows(self, lines: list[str], number: int) -> bool:
        """Whether the lines of a would-be cell are rows: as wide as the header, with a number under a number."""
        first, *later = (self._literal_cells(line) for line in lines)
        are_rows = [
            len(cells) == self.width
            and any(_NUMBER.fullmatch(a) and _NUMBER.fullmatch(b) for a, b in zip(first, cells, strict=False))
            for cells in later
        ]
        # A note may quote a row or two, and then ends in a line that is none.
        if 0 < sum(are_rows) <= 2 and not are_rows[-1]:
            self._doubtful.append(number)
            return False
        return any(are_rows)

    def _report(self) -> None:
        if self._strays:
            self.complaints.say(
                "stray_quotes",
                f"A quote is opened and not closed in {counted(len(self._strays), 'line')} ({listed(self._strays)}). It is read as an ordinary character, and each line as one row.",
                warn=True,
            )
        if self._doubtful:
            self.complaints.say(
                "stray_quotes",
                f"A quoted cell that starts in line {listed(self._doubtful)} holds a line that looks like a row. It is read as part of the cell. Check that line.",
                warn=True,
            )
        if self._long_rows:
            self.complaints.say(
                "multi_line_rows",
                f"In {counted(len(self._long_rows), 'row')} a quoted cell runs over several lines (from line {listed(self._long_rows)}).",
            )
