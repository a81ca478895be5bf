"""Finds the columns that roles name in a table, and streams their cells."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime

import polars as pl

from dltmle.data.cells import labels_of, refuse_nested_types, tidy_cells
from dltmle.data.codes import from_cells
from dltmle.data.columns import number_in
from dltmle.data.complaints import Complaints
from dltmle.data.conditions import CONDITIONAL, Condition, column_in
from dltmle.data.names import plain, short_name
from dltmle.data.readers.parts import Part
from dltmle.data.readers.table import Table
from dltmle.data.roles import ID, ROW, Roles, flag
from dltmle.data.totals import Totals
from dltmle.errors import DataError
from dltmle.runtime.team import Team


def _moments(values: list[str]) -> pl.Series:
    """Those of the values that are dates or moments in ISO's form."""
    moments = []
    for value in values:
        with suppress(ValueError):
            moments.append(datetime.fromisoformat(value).replace(tzinfo=None))
    return pl.Series(moments, dtype=pl.Datetime("us"))


class NamedColumns:
    def __init__(self, table: Table, roles: Roles, complaints: Complaints) -> None:
        self.table, self.roles, self.complaints = table, roles, complaints
        self.sources: dict[str, int] = {}  # the position in the table of each column of a batch
        self.role_of: dict[str, str] = {}  # the name in `roles` that each of those serves, if it is another
        self.conditions: dict[str, Condition] = {}  # by the name in `roles`
        self.rows_read = 0
        self._factors: set[str] = set()  # the columns of a batch whose type says that they are categories
        self.codes_in_text: set[str] = set()  # the columns of codes, by their names in `roles`, that were not lists
        self.ids_are_text = False  # by their type, in a table that has types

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
                raise DataError(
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

    def rows(self, readers: Team | None = None) -> Iterator[pl.DataFrame]:
        """Batches of the table's tidied rows, with ID and ROW.

        Each of the `readers` gets an even part of them. In the end, each knows what any of them found.
        """
        roles, readers = self.roles, readers or Team()
        never_summed = (roles.id, *roles.covariates, *roles.codes)
        summed = [name for name in self.sources if self.role_of.get(name, name) not in never_summed]
        totals, part = Totals(summed, self.complaints), self.table.part_of(readers)
        with readers.refusing_together():
            yield from map(self._with_ids, totals.all_but_the_last(self._tidied(part)))
        readers.agree("data", part.checksum())
        with readers.refusing_together():
            if (last := totals.the_last(readers)) is not None:
                yield self._with_ids(last)
        self.complaints.pool(readers)
        for codes, factors, ids_are_text in readers.gathered((self.codes_in_text, self._factors, self.ids_are_text)):
            self.codes_in_text |= codes
            self._factors |= factors
            self.ids_are_text |= ids_are_text

    def _with_ids(self, batch: pl.DataFrame) -> pl.DataFrame:
        roles = self.roles
        if batch[ID].has_nulls():
            row = batch.filter(pl.col(ID).is_null())[ROW][0]
            raise DataError(
                f"{self.table.name}: '{roles.id}' is blank in data row {row}. Every row needs its patient's id."
            )
        if roles.id and self.table.delimiter:
            self._refuse_repeated_header(batch, roles.id)
        return batch.drop(roles.id) if roles.id and roles.id != roles.cluster else batch

    def _refuse_repeated_header(self, batch: pl.DataFrame, id_column: str) -> None:
        """A patient may have the id column's name for an id, so a second cell must match too."""
        names = {source: self.table.columns[position] for source, position in self.sources.items()}
        suspects = batch.filter(batch[ID] == names[id_column])
        if not suspects.height:
            return
        matches = pl.sum_horizontal(pl.col(source).cast(pl.String) == name for source, name in names.items())
        if len(rows := suspects.filter(matches > 1)[ROW]):
            raise DataError(
                f"{self.table.name}: data row {rows[0]} repeats the column names, as when files are joined end to end. Remove that line."
            )

    def _tidied(self, part: Part) -> Iterator[pl.DataFrame]:
        id_column, codes = self.roles.id, self._missing_codes()
        of_codes = [name for name in self.sources if self.role_of.get(name, name) in self.roles.codes]
        for raw in self.table.batches(self.sources, part):
            self.codes_in_text.update(
                self.role_of.get(name, name) for name in of_codes if not raw.schema[name].is_nested()
            )
            raw = raw.with_columns(from_cells(raw, name, self.complaints) for name in of_codes)
            refuse_nested_types(raw, self.complaints)
            self._factors.update(name for name, dtype in raw.schema.items() if dtype in (pl.Categorical, pl.Enum))
            first = part.rows_before + self.rows_read + 1
            numbers = pl.int_range(first, first + raw.height, eager=True).alias(ROW)
            self.rows_read += raw.height
            # In delimited text every cell is text, whatever it holds.
            if (
                id_column
                and self.table.delimiter is None
                and raw.schema[id_column] in (pl.String, pl.Categorical, pl.Enum)
            ):
                self.ids_are_text = True
            ids = labels_of(raw[id_column]) if id_column else numbers
            batch = tidy_cells(raw).with_columns(*raw.select(of_codes), ids.cast(pl.String).alias(ID), numbers)
            filled = batch.filter(pl.any_horizontal(pl.col(list(self.sources)).is_not_null()))
            self.complaints.ledger.enter("blank", batch.height - filled.height)
            for source, (name, values) in codes.items():
                filled = self._blanked(filled, source, name, values)
            if filled.height:
                yield filled

    def sources_named(self, name: str) -> list[str]:
        """The columns of a batch that go by this name, in the table or in a role."""
        named = []
        for source, position in self.sources.items():
            role = self.role_of.get(source, source)
            spellings = (role, self.table.columns[position], column_in(role) if role in self.conditions else role)
            if plain(short_name(name)) in [plain(spelling or "") for spelling in spellings]:
                named.append(source)
        return named

    def _missing_codes(self) -> dict[str, tuple[str, list[str]]]:
        """For each column of a batch that --missing names: that name, and the values that stand for a blank."""
        codes: dict[str, tuple[str, list[str]]] = {}
        for item in self.roles.missing:
            name, _, value = (part.strip() for part in item.rpartition("="))
            named = self.sources_named(name)
            if not named:
                raise DataError(f"--missing {item} must have the form COLUMN=VALUE, for a column that has a role.")
            for source in named:
                codes.setdefault(source, (name, []))[1].append(value)
        return codes

    def _is_any_of(self, source: str, dtype: pl.DataType, values: list[str]) -> pl.Expr:
        """A cell may spell a value in another way, as 99.0 does 99."""
        cell, numbers = pl.col(source), pl.Series(values).cast(pl.Float64, strict=False).drop_nulls().to_list()
        text = cell.cast(pl.String)
        if dtype == pl.Datetime:
            return text.is_in(values) | cell.dt.replace_time_zone(None).is_in(_moments(values).implode())
        if dtype != pl.String:
            return text.is_in(values) | text.cast(pl.Float64, strict=False).is_in(numbers)
        decimals = self.roles.decimal or (",." if self.table.delimiter == ";" else ".,")  # the likelier first
        return text.is_in(values) | pl.coalesce(number_in(text, own) for own in decimals).is_in(numbers)

    def _blanked(self, batch: pl.DataFrame, source: str, name: str, values: list[str]) -> pl.DataFrame:
        coded = self._is_any_of(source, batch.schema[source], values)
        message = f"As --missing asks, '{name}' is read as blank in {{cells}} (first: {{first}})."
        self.complaints.tally(batch, coded, "missing_codes_blanked", message, warn=False)
        return batch.with_columns(pl.when(~coded.fill_null(False)).then(pl.col(source)).alias(source))
