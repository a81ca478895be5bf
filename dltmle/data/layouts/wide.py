"""One row for each patient, with a column for each period: `A_{t}` stands for A_1, A_2 and so on."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import polars as pl

from dltmle.data.complaints import tidy_number
from dltmle.data.conditions import CONDITIONAL, Condition, column_in
from dltmle.data.layouts.long import LongLayout
from dltmle.data.layouts.wide_order import HISTORY, Family, misnumbered, warn_of_order
from dltmle.data.names import is_pattern, name_pattern, numbered_ahead, plain, short_name
from dltmle.data.roles import ID, ROW, TIME, Roles, flag
from dltmle.data.runs import FIRST
from dltmle.data.shards import Shards
from dltmle.errors import DataError, listed

_NUMBER = re.compile(r"\d+(\.\d+)?")
_VARYING = ("treatment", "outcome", "covariates", "codes", "censoring", "observed", "competing", "end_of_study")
_PATTERNED = (*_VARYING, "treatment_probability")  # with no {t}, the same probability holds in every period


def _as_written(label: str) -> Any:
    return tidy_number(float(label)) if _NUMBER.fullmatch(label) else label


class WideLayout(LongLayout):
    name = "wide"

    @staticmethod
    def claims(roles: Roles) -> bool:
        return any(is_pattern(column) for column in roles.columns)

    def prepare(self) -> None:
        roles, named = self.roles, [pair for pair in self.roles.named() if pair[0] != "time"]
        for option, name in named:
            if option in ("start", "stop", "follow_up") or (is_pattern(name) and option not in _PATTERNED):
                raise DataError(f"{flag(option)} '{name}' cannot be used that way in a wide table.")
        fixed = [pair for pair in named if not is_pattern(pair[1])]
        self.locate(fixed)
        patterns = {name: self._pattern(option, name) for option, name in named if is_pattern(name)}
        labels = [*roles.times, *[label for pattern in patterns.values() for label, _ in self._labelled(pattern)]]
        self._numbers = sorted({float(label) for label in labels if _NUMBER.fullmatch(label)})
        families = [self._family(option, name, patterns[name]) for option, name in named if name in patterns]
        self._families = self._settle_periods(self._without_fixed_columns(families, fixed))
        periods = sorted({period for family in self._families for period in family.positions})
        periods = list(range(len(roles.times))) if roles.times else periods
        self.check_periods(len(periods))
        self.labels = tuple(map(_as_written, roles.times)) if roles.times else tuple(map(tidy_number, periods))
        self.growth, self.complaints.label = len(periods), self.label

        # For each period, the batch column that fills each short name.
        self._cells: list[dict[str, str]] = [{} for _ in periods]
        for option, name in fixed:
            if option in _VARYING:
                self._cells[0 if option in ("treatment", "covariates", "codes") else -1][name] = name
        for family in self._families:
            for period, position in family.positions.items():
                source = f"{family.name} {period}"
                self.sources[source], self.role_of[source] = position, short_name(family.name)
                self._cells[periods.index(period)][short_name(family.name)] = source
            absent = [label for t, label in zip(periods, self.labels, strict=True) if t not in family.positions]
            if family.option == "codes" and absent:
                message = f"No column matches '{family.name}' (--codes) for period {listed(absent)}, so nobody has a code then."
                self.complaints.say("no_codes", message, warn=True)

        def shortened(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(short_name, value))
            return short_name(value) if isinstance(value, str) else value

        changes = {option: shortened(getattr(roles, option)) for option in (*_PATTERNED, "categorical")}
        self.roles = replace(roles, time=None, period=None, **changes)
        self.outcome_at_end = len(periods) > 1 and not any(self.roles.outcome in cells for cells in self._cells[:-1])
        warn_of_order(
            [family for family in self._families if family.option in _VARYING], self.table.columns, self.complaints
        )

    def _pattern(self, option: str, name: str) -> str:
        """The name itself, or the column of the condition that it is."""
        if option in CONDITIONAL and (column := column_in(name)) and not self._labelled(name):
            self.conditions[short_name(name)] = Condition.parse(name, flag(option))
            return column
        return name

    def _counted_back(self, number: float, ahead: int) -> float:
        """The period of a column that is numbered `ahead`. Among the numbers 0, 3, 6 and 12, one ahead of 6 is 12."""
        numbers = self._numbers
        if abs(ahead) != 1 or len(numbers) < 2:
            return number - ahead
        around = [2 * numbers[0] - numbers[1], *numbers, 2 * numbers[-1] - numbers[-2]]
        return around[1 + numbers.index(number) - ahead]

    def _family(self, option: str, name: str, pattern: str) -> Family:
        """The columns that a name with {t} stands for, by period. With --times a period is a position in that list."""
        labelled, times = self._labelled(pattern), [plain(label) for label in self.roles.times]
        ahead = numbered_ahead(pattern)

        def period_of(label: str) -> float | None:
            if _NUMBER.fullmatch(label) and all(_NUMBER.fullmatch(time) for time in times):
                period, numbers = self._counted_back(float(label), ahead), [float(time) for time in times]
                return period if not times else numbers.index(period) if period in numbers else None
            inside = label in times and 0 <= times.index(label) - ahead < len(times)
            return times.index(label) - ahead if inside else None

        usable = [(period, at) for label, at in labelled if (period := period_of(label)) is not None]
        if len(dict(usable)) < len(usable):  # names that differ only in case
            usable = [(period, at) for period, at in usable if name_pattern(pattern).fullmatch(self.table.columns[at])]
        if not usable or len(dict(usable)) < len(usable):
            hint = (
                "Give labels that are not numbers, in order, with --times."
                if labelled
                else f"Its columns are {listed(self.table.columns, 20)}."
            )
            raise DataError(
                f"{self.table.name} has no single column for each period that matches '{pattern}' ({flag(option)}). {hint}"
            )
        taken = {*dict(usable).values(), *self.sources.values()}
        if others := [self.table.columns[at] for _, at in labelled if at not in taken]:
            self.complaints.say(
                "columns_ignored",
                f"{listed(others)} also match '{pattern}' and are ignored. List every period's label in --times to use them.",
                warn=not times,
            )
        return Family(option, name, dict(sorted(usable)))

    def _labelled(self, name: str) -> list[tuple[str, int]]:
        pattern = name_pattern(plain(name))
        matches = [(pattern.fullmatch(plain(column)), at) for at, column in enumerate(self.table.columns)]
        return [(match[1], at) for match, at in matches if match]

    def _without_fixed_columns(self, families: list[Family], fixed: list[tuple[str, str]]) -> list[Family]:
        """A column takes one role. L_0 may be a baseline column beside L_{t}, but only if there is no period 0."""
        claimed = {self.sources[name]: option for option, name in fixed}
        rest = [
            replace(family, positions={t: at for t, at in family.positions.items() if at not in claimed})
            for family in families
        ]
        periods = [period for family in rest if family.option not in HISTORY for period in family.positions]
        periods = periods or [period for family in rest for period in family.positions]
        owners: dict[int, Family] = {}
        for family in families:
            for period, at in family.positions.items():
                other = None
                if at in claimed:
                    before = bool(periods) and period < min(periods)
                    beyond = bool(periods) and period > max(periods) and claimed[at] != "baseline"
                    other = None if before or beyond else flag(claimed[at])
                elif (owner := owners.setdefault(at, family)) is not family:
                    conditional = all(short_name(each.name) in self.conditions for each in (owner, family))
                    other = None if conditional else f"{flag(owner.option)} '{owner.name}'"
                if other:
                    raise DataError(
                        f"{self.table.name}: '{self.table.columns[at]}' matches {flag(family.option)} '{family.name}', and is also given as {other}. It can have only one of those roles."
                    )
        return rest

    def _settle_periods(self, families: list[Family]) -> list[Family]:
        """Covariates that come after the last treatment and the last outcome make no period of their own."""
        if any(not family.positions for family in families):
            empty = next(family for family in families if not family.positions)
            raise DataError(f"{self.table.name}: every column that matches '{empty.name}' has another role.")
        others = [max(family.positions) for family in families if family.option not in HISTORY]
        settled = []
        for family in families:
            late = [t for t in family.positions if others and t > max(others) and numbered_ahead(family.name) < 0]
            if late:
                names = listed(self.table.columns[family.positions[t]] for t in late)
                self.complaints.say(
                    "columns_ignored", f"{names} would belong to a period after the last, and is not used."
                )
            settled.append(replace(family, positions={t: at for t, at in family.positions.items() if t not in late}))
        return settled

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

    def number_times(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame

    def table_rows(self) -> pl.Expr:
        return FIRST

    def find_periods(self, shards: Shards) -> int:
        shards.viewed(lambda frame: frame.select(ID, ROW)).refuse(
            ~FIRST & (pl.col(ROW).diff() != 0),
            f"'{self.roles.id}' repeats: there is a second row",
            "A wide table has one row for each patient.",
        )
        return super().find_periods(shards)

    def to_periods(self, frame: pl.DataFrame, survival: bool, unexplained_loss: int) -> pl.DataFrame:
        outcome = next((family for family in self._families if family.option == "outcome"), None)
        if survival and outcome and (problem := misnumbered(outcome, self._families, self.table.columns)):
            raise DataError(f"{self.table.name}: {problem}")
        return super().to_periods(frame, survival, unexplained_loss)
