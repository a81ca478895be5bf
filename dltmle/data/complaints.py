"""Errors and notices about the data, worded so that each names the file, column, patient and period."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, TypeVar

import polars as pl

from dltmle.data.ledger import Ledger
from dltmle.data.roles import ID, PERIOD, ROW, TIME
from dltmle.errors import DataError, Notice, counted
from dltmle.runtime.team import Team

Output = TypeVar("Output")


def tidy_number(value: float) -> int | float:
    return int(value) if abs(value) < 2**53 and value == int(value) else float(f"{value:.12g}")


def level_text(level: str | float) -> str:
    return level if isinstance(level, str) else str(tidy_number(level))


def date_label(days: float) -> str:
    try:
        moment = datetime(1970, 1, 1) + timedelta(seconds=round(days * 86400))
    except (OverflowError, ValueError):
        return f"{days:g} days from 1970"
    return moment.isoformat(" ").removesuffix(" 00:00:00")


@dataclass
class Counts:
    """Of rows: where they went, and for each message how many it is about, with the first of them."""

    ledger: Ledger = field(default_factory=Ledger)
    tallies: dict[tuple[str, str, bool], tuple[int, dict[str, Any]]] = field(default_factory=dict)

    def tally(self, message: tuple[str, str, bool], count: int, first: dict[str, Any]) -> None:
        before, first = self.tallies.get(message, (0, first))
        self.tallies[message] = before + count, first


@dataclass
class Complaints:
    source: str
    time_name: str = "period"
    label: Callable[[float], Any] = tidy_number
    has_times: bool = True
    in_shards: bool = False  # so that a refusal has seen only some of the rows
    _all: Counts = field(default_factory=Counts)
    _thread: threading.local = field(default_factory=threading.local)
    _fixed: list[tuple[Notice, bool]] = field(default_factory=list)

    @property
    def _counts(self) -> Counts:
        return getattr(self._thread, "counts", self._all)

    @property
    def ledger(self) -> Ledger:
        return self._counts.ledger

    def apart(self, work: Callable[[], Output]) -> tuple[Output, Counts]:
        """Keeps what the work counts to itself, so that shards can be checked side by side and then `absorb`ed in order."""
        self._thread.counts = counts = Counts()
        try:
            return work(), counts
        finally:
            del self._thread.counts

    def absorb(self, counts: Counts) -> None:
        self._all.ledger.absorb(counts.ledger)
        for message, (count, first) in counts.tallies.items():
            self._all.tally(message, count, first)

    def pool(self, team: Team) -> None:
        """Gives every rank the counts of all. What each has counted so far must be of rows that only it has seen."""
        own, self._all = self._all, Counts()
        for counts in team.gathered(own):
            self.absorb(counts)

    def place(self, row: dict[str, Any]) -> str:
        time = row.get(TIME) if ROW in row else row.get(PERIOD)  # a finished cohort's rows have only their period
        if time is None or not self.has_times:
            return f"patient {row[ID]}" + (f" in data row {row[ROW]}" if row.get(ROW) else "")
        # Until the times have been read, they are text or dates as the table has them.
        label = self.label(time) if isinstance(time, int | float) else str(time).removesuffix(" 00:00:00")
        return f"patient {row[ID]} at {self.time_name} = {label}"

    def refuse(self, frame: pl.DataFrame, bad: pl.Expr, problem: str, advice: str, show: str | None = None) -> None:
        """Raises if any row is `bad`. `show` names a column whose value follows the problem."""
        found = frame.select(bad.fill_null(False)).to_series()
        if not found.any():
            return
        row, more = frame.row(found.arg_max() or 0, named=True), int(found.sum()) - 1
        cell = row[show] if show else None
        value = (
            ""
            if show is None
            else " blank"
            if cell is None
            else f" {tidy_number(cell) if isinstance(cell, float) else cell!r}"
        )
        others = f" (and in {'at least ' * self.in_shards}{counted(more, 'more row')})" if more else ""
        raise DataError(f"{self.source}: {problem}{value} for {self.place(row)}{others}. {advice}")

    def tally(self, frame: pl.DataFrame, hit: pl.Expr, code: str, message: str, *, warn: bool = True) -> None:
        """Counts rows, over all shards, for a message.

        In it `{rows}`, `{patient-periods}`, `{patients}`, `{events}` and `{cells}` stand for that count, `{first}` for the first row's patient
        and time, and `{row}` for its number.
        """
        found = frame.select(hit.fill_null(False)).to_series()
        if found.any():
            row = frame.row(found.arg_max() or 0, named=True)
            self._counts.tally((code, message, warn), int(found.sum()), {"first": self.place(row), "row": row.get(ROW)})

    def say(self, code: str, message: str, *, warn: bool = False) -> None:
        self._fixed.append((Notice(code, message), warn))

    def notices(self, warn: bool) -> list[Notice]:
        found = [notice for notice, is_warning in self._fixed if is_warning == warn]
        for (code, message, is_warning), (count, first) in self._all.tallies.items():
            if is_warning == warn:
                words = {
                    f"{noun}s": counted(count, noun) for noun in ("row", "patient-period", "patient", "event", "cell")
                } | first
                for key, word in words.items():
                    message = message.replace(f"{{{key}}}", str(word))
                found.append(Notice(code, message))
        return found
