"""What all layouts share: finding the named columns, and streaming the table's rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.data.cells import as_label, refuse_nested_types, tidy_cells
from dltmle.data.clock import Clock
from dltmle.data.complaints import Complaints
from dltmle.data.conditions import CONDITIONAL, Condition, column_in
from dltmle.data.names import plain, short_name
from dltmle.data.readers.table import Table
from dltmle.data.roles import ID, ROW, TIME, Roles, flag
from dltmle.data.runs import in_order
from dltmle.data.shards import Shards
from dltmle.data.totals import without_totals
from dltmle.errors import InputError
from dltmle.native.tables import Array

_SAMPLE_ROWS = 500_000


@dataclass(frozen=True)
class Calendar:
    """The periods, as results name them."""

    name: str
    labels: list[Any]
    ends: list[float]  # the time from entry to the end of each


class Layout(ABC):
    name: str
    growth = 1  # working rows for each row of the table, before `survey`
    outcome_at_end = False  # whether the layout itself says that the outcome is seen once, in the last period

    def __init__(self, table: Table, roles: Roles, complaints: Complaints) -> None:
        self.table, self.roles, self.complaints = table, roles, complaints
        self.time_columns: list[str] = []
        self.clock = Clock()
        self.sources: dict[str, int] = {}  # the position in the table of each column of a batch
        self.role_of: dict[str, str] = {}  # the name in `roles` that each of those serves, if it is another
        self.conditions: dict[str, Condition] = {}  # by the name in `roles`
        self.rows_read = 0
        self._factors: set[str] = set()  # the columns of a batch whose type says that they are categories
        self.prepare()
        complaints.time_name = self.time_columns[0] if self.time_columns else "t"

    @staticmethod
    @abstractmethod
    def claims(roles: Roles) -> bool: ...

    @abstractmethod
    def prepare(self) -> None:
        """Checks the options, and fills `sources` and `time_columns`."""

    @abstractmethod
    def number_times(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Makes TIME a number, from the typed time column."""

    @abstractmethod
    def survey(self, shards: Shards) -> int:
        """Decides what a period is, from all of the typed rows. Returns about how many patient-periods they make."""

    @abstractmethod
    def to_periods(self, frame: pl.DataFrame, survival: bool, unexplained_loss: int) -> pl.DataFrame:
        """One row for each patient and period, with PERIOD, which is 0 in each patient's first row."""

    @abstractmethod
    def calendar(self, shards: Shards, periods: int) -> Calendar: ...

    def label(self, time: float) -> Any:
        """A value of TIME as the table wrote it."""
        return self.clock.label(time)

    def reshape(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Adds TIME, as the table has it."""
        return batch.with_columns(pl.col(self.time_columns[0]).alias(TIME))

    def sorted(self, frame: pl.DataFrame) -> pl.DataFrame:
        return in_order(frame, TIME)

    def drop_blank_periods(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame

    def table_rows(self) -> pl.Expr:
        """How many rows of the table each working row answers for."""
        return pl.lit(1)

    def locate(self, named: list[tuple[str, str]]) -> None:
        """Finds these (option, name) pairs in the table."""
        owners: dict[int, str] = {}
        for option, name in named:
            column = name
            if option in CONDITIONAL and not self.table.matches(name) and column_in(name):
                self.conditions[name] = Condition.parse(name, flag(option))
                column = self.conditions[name].column
            position = self.sources[name] = self.table.find(column, flag(option))
            other = owners.setdefault(position, name)
            # A status column may serve several roles, if each is a condition that picks its own values.
            if other != name and not ({name, other} <= set(self.conditions) and other not in self.roles.treatment):
                raise InputError(
                    f"'{name}' ({flag(option)}) and '{other}' are the same column of {self.table.name}. It can have only one role, under one spelling, unless each role is a condition such as '{column} = 2'."
                )

    def value_labels(self) -> dict[str, Mapping[float, str]]:
        """The file's labels for the codes of each column that has any."""
        found: dict[str, Mapping[float, str]] = {}
        for source, position in self.sources.items():
            if position in self.table.value_labels or source in self._factors:
                name = self.role_of.get(source, source)
                found[name] = {**found.get(name, {}), **self.table.value_labels.get(position, {})}
        return found

    def batches(self) -> Iterator[pl.DataFrame]:
        """Tidied working rows, with ID, ROW and TIME."""
        roles = self.roles
        summed = [name for name in self.sources if self.role_of.get(name, name) not in (roles.id, *roles.covariates)]
        for batch in without_totals(self._tidied(), summed, self.complaints):
            if batch[ID].has_nulls():
                row = batch.filter(pl.col(ID).is_null())[ROW][0]
                raise InputError(
                    f"{self.table.name}: '{roles.id}' is blank in data row {row}. Every row needs its patient's id."
                )
            yield self.reshape(batch.drop(roles.id) if roles.id and roles.id != roles.cluster else batch)

    def _tidied(self) -> Iterator[pl.DataFrame]:
        id_column, codes = self.roles.id, self._missing_codes()
        for raw in self.table.batches(self.sources):
            refuse_nested_types(raw, self.complaints)
            self._factors.update(name for name, dtype in raw.schema.items() if dtype in (pl.Categorical, pl.Enum))
            numbers = pl.int_range(self.rows_read + 1, self.rows_read + raw.height + 1, eager=True).alias(ROW)
            self.rows_read += raw.height
            ids = raw.select(as_label(id_column, raw.schema[id_column])).to_series() if id_column else numbers
            batch = tidy_cells(raw).with_columns(ids.cast(pl.String).alias(ID), numbers)
            filled = batch.filter(pl.any_horizontal(pl.col(list(self.sources)).is_not_null()))
            self.complaints.ledger.enter("blank", batch.height - filled.height)
            for source, (name, values) in codes.items():
                filled = self._blanked(filled, source, name, values)
            if filled.height:
                yield filled

    def _missing_codes(self) -> dict[str, tuple[str, list[str]]]:
        """For each column of a batch that --missing names: that name, and the values that stand for a blank."""
        codes: dict[str, tuple[str, list[str]]] = {}
        for item in self.roles.missing:
            name, _, value = (part.strip() for part in item.rpartition("="))
            named = []
            for source, position in self.sources.items():
                role = self.role_of.get(source, source)
                spellings = (role, self.table.columns[position], column_in(role) if role in self.conditions else role)
                if plain(short_name(name)) in [plain(spelling or "") for spelling in spellings]:
                    named.append(source)
            if not named:
                raise InputError(f"--missing {item} must have the form COLUMN=VALUE, for a column that has a role.")
            for source in named:
                codes.setdefault(source, (name, []))[1].append(value)
        return codes

    def _blanked(self, batch: pl.DataFrame, source: str, name: str, values: list[str]) -> pl.DataFrame:
        text, wanted = pl.col(source).cast(pl.String), pl.Series(values)
        numbers = wanted.cast(pl.Float64, strict=False).drop_nulls().to_list()
        coded = text.is_in(values) | text.str.replace(",", ".").cast(pl.Float64, strict=False).is_in(numbers)
        message = f"As --missing asks, '{name}' is read as blank in {{cells}} (first: {{first}})."
        self.complaints.tally(batch, coded, "missing_codes_blanked", message, warn=False)
        return batch.with_columns(pl.when(~coded.fill_null(False)).then(pl.col(source)).alias(source))

    def check_periods(self, count: int) -> None:
        limits.enforce(count, limits.PERIODS, f"{self.table.name}: periods", "Use longer periods, with --period.")

    def warn_of_late_entry(self, counted_as: str) -> None:
        self.complaints.say(
            "staggered_entry",
            f"Patients enter at different times, and the clock restarts at each one's first row: horizons count {counted_as} since entry. They are not times on the table's own scale, such as age or time since diagnosis, and late entry is not treated as left truncation.",
            warn=True,
        )


def sample_of(shards: Shards, *columns: pl.Expr) -> list[Array]:
    """These expressions over the first rows of each shard, which are those of a random set of patients."""
    names = [str(index) for index in range(len(columns))]
    rows = max(1000, _SAMPLE_ROWS // len(shards))
    parts = [frame.select(**dict(zip(names, columns, strict=True))).head(rows) for frame in shards]
    return [np.asarray(series.to_numpy(), float) for series in pl.concat(parts)]
