"""Errors and notices about the data, worded so that each names the file, column, patient and period."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import polars as pl

from dltmle.data.roles import ID, ROW, TIME
from dltmle.errors import InputError, Notice, counted


def tidy_number(value: float) -> int | float:
    return int(value) if value == int(value) and abs(value) < 2**53 else float(f"{value:.12g}")


def date_label(days: float) -> str:
    return (datetime(1970, 1, 1) + timedelta(seconds=round(days * 86400))).isoformat(" ").removesuffix(" 00:00:00")


@dataclass
class Complaints:
    source: str
    time_name: str = "period"
    label: Callable[[float], Any] = tidy_number
    _tallies: dict[tuple[str, str, bool], tuple[int, str]] = field(default_factory=dict)
    _fixed: list[tuple[Notice, bool]] = field(default_factory=list)

    def place(self, row: dict[str, Any]) -> str:
        time = row.get(TIME)
        if time is None:
            return f"patient {row[ID]}" + (f" in data row {row[ROW]}" if row.get(ROW) else "")
        return f"patient {row[ID]} at {self.time_name} = {time if isinstance(time, str) else self.label(time)}"

    def refuse(self, frame: pl.DataFrame, bad: pl.Expr, problem: str, advice: str, show: str | None = None) -> None:
        """Raises if any row is `bad`. `show` names a column whose value follows the problem."""
        found = frame.select(bad.fill_null(False)).to_series()
        if not found.any():
            return
        row, more = frame.row(found.arg_max() or 0, named=True), int(found.sum()) - 1
        value = "" if show is None else f" {row[show]!r}"
        others = f" (and in {counted(more, 'more row')})" if more else ""
        raise InputError(f"{self.source}: {problem}{value} for {self.place(row)}{others}. {advice}")

    def tally(self, frame: pl.DataFrame, hit: pl.Expr, code: str, message: str, *, warn: bool = True) -> None:
        """Counts rows, over all shards, for a message with `{rows}`, `{patients}` and `{first}` in it."""
        found = frame.select(hit.fill_null(False)).to_series()
        if found.any():
            first = self.place(frame.row(found.arg_max() or 0, named=True))
            count, first = self._tallies.get((code, message, warn), (0, first))
            self._tallies[code, message, warn] = count + int(found.sum()), first

    def say(self, code: str, message: str, *, warn: bool = False) -> None:
        self._fixed.append((Notice(code, message), warn))

    def notices(self, warn: bool) -> list[Notice]:
        found = [notice for notice, is_warning in self._fixed if is_warning == warn]
        for (code, message, is_warning), (count, first) in self._tallies.items():
            text = message.replace("{rows}", counted(count, "row")).replace("{patients}", counted(count, "patient"))
            found += [Notice(code, text.replace("{first}", first))] * (is_warning == warn)
        return found
