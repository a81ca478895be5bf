"""One row for each patient, with a column for each period: `A_{t}` stands for A_1, A_2 and so on."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import polars as pl

from dltmle.data.complaints import tidy_number
from dltmle.data.layouts.long import LongLayout
from dltmle.data.readers import name_pattern, plain
from dltmle.data.roles import ID, ROW, TIME, Roles, flag
from dltmle.data.runs import FIRST
from dltmle.data.shards import Shards
from dltmle.errors import InputError, listed

_NUMBER = re.compile(r"\d+(\.\d+)?")
_VARYING = ("treatment", "outcome", "covariates", "censoring", "observed", "competing", "end_of_study")


def short_name(column: str) -> str:
    """The name that rules use: without `{t}` and its separator."""
    return re.sub(r"[_.\- ]\{t\}|\{t\}[_.\- ]?", "", column, count=1) or column


class WideLayout(LongLayout):
    name = "wide"

    @staticmethod
    def claims(roles: Roles) -> bool:
        return any("{t}" in column for column in roles.columns)

    def prepare(self) -> None:
        roles, named = self.roles, [pair for pair in self.roles.named() if pair[0] != "time"]
        for option, column in named:
            if option in ("start", "stop", "follow_up") or ("{t}" in column and option not in _VARYING):
                raise InputError(f"{flag(option)} '{column}' cannot be used that way in a wide table.")
        self.sources = self.locate([pair for pair in named if "{t}" not in pair[1]])
        found = {column: self._matches(column, option) for option, column in named if "{t}" in column}
        labels = [plain(label) for label in roles.times] or sorted(
            {label for cells in found.values() for label in cells}, key=float
        )
        self.check_periods(len(labels))
        # For each period, the batch column that fills each short name.
        self._cells: list[dict[str, str]] = [{} for _ in labels]
        for option, column in named:
            if option not in _VARYING:
                continue
            if column in found:
                for label, position in found[column].items():
                    if position in self.sources.values():
                        raise InputError(
                            f"'{self.table.columns[position]}' matches {flag(option)} '{column}' and has another role too. It can have only one."
                        )
                    self.sources[f"{column} {label}"] = position
                    self._cells[labels.index(label)][short_name(column)] = f"{column} {label}"
            else:
                self._cells[0 if option in ("treatment", "covariates") else -1][column] = column

        def shortened(value: Any) -> Any:
            return tuple(map(short_name, value)) if isinstance(value, tuple) else value and short_name(value)

        changes = {option: shortened(getattr(roles, option)) for option in (*_VARYING, "categorical")}
        if roles.outcome not in found and len(labels) > 1:
            changes["outcome_type"] = roles.outcome_type or "measured"
        self.roles = replace(roles, time=None, period=None, **changes)
        self.labels = tuple(tidy_number(float(x)) if _NUMBER.fullmatch(x) else x for x in roles.times or labels)
        self.time_column, self.growth, self._width = None, len(labels), None
        self.complaints.label = lambda position: self.labels[int(position)]

    def _matches(self, column: str, option: str) -> dict[str, int]:
        pattern, times = name_pattern(column), [plain(label) for label in self.roles.times]
        matches = [(pattern.fullmatch(plain(name)), position) for position, name in enumerate(self.table.columns)]
        labelled = [
            (match[1], position) for match, position in matches if match and position not in self.sources.values()
        ]
        usable = [
            (label, position) for label, position in labelled if (label in times if times else _NUMBER.fullmatch(label))
        ]
        if len(dict(usable)) < len(usable):  # names that differ only in case
            exact = re.compile(".+".join(map(re.escape, column.split("{t}", 1))))
            usable = [(label, position) for label, position in usable if exact.fullmatch(self.table.columns[position])]
        if not usable or len(dict(usable)) < len(usable):
            hint = (
                "Give labels that are not numbers, in order, with --times."
                if labelled
                else f"Its columns are {listed(self.table.columns, 20)}."
            )
            raise InputError(
                f"{self.table.name} has no single column for each period that matches '{column}' ({flag(option)}). {hint}"
            )
        if others := [
            self.table.columns[position] for _, position in labelled if position not in dict(usable).values()
        ]:
            self.complaints.say(
                "columns_ignored",
                f"{listed(others)} also match '{column}' and are ignored. List every period's label in --times to use them.",
                warn=not times,
            )
        return dict(usable)

    def reshape(self, batch: pl.DataFrame) -> pl.DataFrame:
        used = {source for cells in self._cells for source in cells.values()}
        fixed = [name for name in batch.columns if name not in used]
        periods = [
            batch.select(
                *fixed,
                pl.lit(float(index)).alias(TIME),
                *[pl.col(source).alias(name) for name, source in cells.items()],
            )
            for index, cells in enumerate(self._cells)
        ]
        return pl.concat(periods, how="diagonal_relaxed")

    def number_times(self, frame: pl.DataFrame, is_text: bool) -> pl.DataFrame:
        return frame

    def survey(self, shards: Shards) -> None:
        for frame in shards:
            repeated = ~FIRST & (pl.col(ROW).diff() != 0)
            self.complaints.refuse(
                frame.select(ID, ROW),
                repeated,
                f"'{self.roles.id}' repeats: there is a second row",
                "A wide table has one row for each patient.",
            )
        super().survey(shards)
