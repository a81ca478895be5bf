"""What every reader is asked for, and what it gives back."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.data.names import plain
from dltmle.data.readers.parts import Enter, Part, Read, passing_over_the_rest
from dltmle.data.readers.sources import reading
from dltmle.data.roles import Roles
from dltmle.errors import DataError, listed
from dltmle.runtime.team import Team

BATCH_CELLS = 1 << 23
HEADER_SEARCH_ROWS = 200


@dataclass(frozen=True)
class Request:
    roles: Roles
    wanted: Callable[[str], bool]  # whether some role asks for a column of this name
    complaints: Complaints
    threads: int = 1


@dataclass(frozen=True)
class Table:
    name: str
    columns: list[str]
    rows: int  # may count blank lines
    read: Read
    delimiter: str | None = None
    # By position, the labels that a statistical package gave to a column's codes. Empty for codes without them.
    value_labels: Mapping[int, Mapping[float, str]] = field(default_factory=dict)
    enter: Enter | None = None  # if it can be entered in the middle

    def matches(self, name: str) -> list[int]:
        exact = [i for i, column in enumerate(self.columns) if column == name]
        return exact or [i for i, column in enumerate(self.columns) if plain(column) == plain(name)]

    def find(self, name: str, option: str) -> int:
        matches = self.matches(name)
        if len(matches) > 1:
            raise DataError(f"{self.name} has {len(matches)} columns named '{name}' ({option}). Rename all but one.")
        if not matches:
            close = difflib.get_close_matches(name, self.columns, 1)
            hint = f"Did you mean '{close[0]}'?" if close else f"Its columns are {listed(self.columns, 20)}."
            raise DataError(f"{self.name} has no column '{name}' ({option}). {hint}")
        return matches[0]

    def part_of(self, team: Team) -> Part:
        """This rank's rows. Every rank must call this."""
        if team.size == 1:
            return Part(0, self.read)
        return (self.enter and self.enter(team)) or passing_over_the_rest(self.read, self.rows, team)

    def batches(self, sources: dict[str, int], part: Part | None = None) -> Iterator[pl.DataFrame]:
        """Batches with a column for each name, from the position that it maps to."""
        positions = sorted(set(sources.values()))
        with reading(self.name):
            for batch in (part or self).read(positions):
                series = dict(zip(positions, batch.get_columns(), strict=True))
                yield pl.DataFrame([series[position].alias(name) for name, position in sources.items()])


def in_batches(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    return frame.iter_slices(max(1, BATCH_CELLS // frame.width))


def find_header(rows: Sequence[Sequence[str]], wanted: Callable[[str], bool]) -> tuple[tuple[int, int], int]:
    """The row that names the most wanted columns, or else the first of the fullest rows, with how good it is."""
    merits = [(sum(wanted(cell) for cell in row), sum(bool(cell.strip()) for cell in row)) for row in rows]
    best = max(merits, default=(0, 0))
    return best, merits.index(best) if merits else 0


def account_for_title(rows: Sequence[Sequence[str]], header: int, complaints: Complaints) -> None:
    """What stands above the header is a title, unless it looks like the rows below it, as after sorting a whole file."""

    def shape(row: Sequence[str]) -> list[bool]:
        return [cell.strip().lstrip("+-").replace(".", "", 1).replace(",", "", 1).isdigit() for cell in row]

    below = [shape(row) for row in rows[header + 1 :]]
    title = [(number, row) for number, row in enumerate(rows[:header], 1) if any(cell.strip() for cell in row)]
    for number, row in title:
        if (
            sum(shape(row)) > 1
            and shape(row) in below
            and not all(cell.strip() == str(i) for i, cell in enumerate(row, 1))
        ):
            raise DataError(
                f"{complaints.source}: line {number} looks like data, but stands above the column names in line {header + 1}. Move the names to the top."
            )
    if title:
        complaints.say("title_rows", f"The column names are in line {header + 1}. What stands above them is not read.")
