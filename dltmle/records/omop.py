"""OMOP's common data model, 5.3 and 5.4. A code is a concept's id, and a protocol's also stands for its descendants."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import polars as pl
import pyarrow as pa

from dltmle.arrays import Flags
from dltmle.errors import DataError, Notice, counted, listed
from dltmle.records.cells import Cells, day_of, read_cells
from dltmle.records.events import BIRTH, DEATH, OBSERVED, Source, as_events
from dltmle.records.files import File, unread_warnings

_PERSON = "person_id"
_NAMES_OF_DEATH = ("death", "meds_death", "meds_death*", "4306655")  # the last is its concept
_STATIC = ("gender", "race", "ethnicity")
_PART_NUMBER = re.compile(r"[_-](part[_-]?)?\d+(?=$|\.[^/]*$)", re.IGNORECASE)
_MIDDLE_OF_A_YEAR = 7, 1


@dataclass(frozen=True)
class _Table:
    """How the names of a table's columns start."""

    time: str  # before _date and _datetime
    concept: str | None = None
    end: str | None = None
    value: str | None = None


_DATED = {
    "observation_period": _Table("observation_period_start", end="observation_period_end"),
    "drug_exposure": _Table("drug_exposure_start", "drug_concept_id", end="drug_exposure_end"),
    "condition_occurrence": _Table("condition_start", "condition_concept_id"),
    "procedure_occurrence": _Table("procedure", "procedure_concept_id"),
    "measurement": _Table("measurement", "measurement_concept_id", value="value_as_number"),
    "death": _Table("death"),
}
_TABLES = ("person", *_DATED, "concept_ancestor")


def omop_tables(files: list[File]) -> dict[str, list[File]]:
    """A table is a file of its name, numbered files of its name, or the files in a folder of its name."""
    tables, places = defaultdict(list), defaultdict(set)
    for file in files:
        words = [*file.words[:-1], _PART_NUMBER.sub("", file.words[-1])]
        if file.is_table and (named := [depth for depth, word in enumerate(words) if word in _TABLES]):
            table, place = words[named[0]], "/".join(file.inside.split("/")[: named[0] + 1])
            tables[table].append(file)
            places[table].add(_PART_NUMBER.sub("_*", place))
    for table, own in places.items():
        if len(own) > 1:
            raise DataError(f"{files[0].source} has the table {table} more than once: {listed(sorted(own))}. Keep one.")
    return dict(tables)


def _time(cells: Cells, stem: str) -> pl.Series:
    """The date decides the day, and the datetime serves where it is blank, and to order a day's records."""
    date, exact = cells.times(f"{stem}_date"), cells.times(f"{stem}_datetime")
    return exact.zip_with((date.is_null() | (day_of(date) == day_of(exact))).fill_null(False), date)


class Omop(Source):
    kind = "OMOP"

    def __init__(self, files: list[File], tables: dict[str, list[File]], patterns: Collection[str]) -> None:
        """`tables` are those among the `files`. Only the descendants of these `patterns` are looked up."""
        super().__init__()
        self._tables = tables
        self._unmapped, self._negative_supplies = Counter[str](), 0
        read = [file for own in tables.values() for file in own]
        alike = [own for own in files if any(table in word for word in own.words for table in _TABLES)]
        self.warnings += unread_warnings(read, sorted(set(alike) - set(read), key=lambda own: own.name))
        if absent := [table for table in _DATED if table not in tables]:
            self.notes.append(Notice("tables_absent", f"The source has no table {listed(absent)}."))
        self.rows = sum(file.rows for table in ("person", *_DATED) for file in tables.get(table, ()))
        self._descendants = self._read_descendants([int(own) for own in patterns if own.isdecimal() and len(own) < 19])

    def _read_descendants(self, ancestors: list[int]) -> dict[str, set[str]]:
        names, found, rows = ["ancestor_concept_id", "descendant_concept_id"], defaultdict(set), 0
        for file in self._tables.get("concept_ancestor", ()):
            for cells in read_cells(file, names):
                pairs = pl.DataFrame([cells.whole_numbers(name, required=True) for name in names])
                rows += pairs.height
                for ancestor, descendant in pairs.filter(pl.col(names[0]).is_in(ancestors)).rows():
                    found[str(ancestor)].add(str(descendant))
        if not rows:
            message = "The source has no rows of concept_ancestor, so each code matches only itself, and none of its descendants."
            self.warnings.append(Notice("no_ancestors", message))
        return dict(found)

    def _of_one_code(self, code: str, count: int) -> pl.Series:
        return self.book.positions(pa.repeat(code, count))

    def _persons(self, cells: Cells) -> Iterator[pl.DataFrame]:
        person, blank = cells.whole_numbers(_PERSON, required=True), cells.numbers("dltmle:none")
        year, month, day = (cells.whole_numbers(f"{part}_of_birth") for part in ("year", "month", "day"))
        exact = cells.times("birth_datetime")
        says_more = month.fill_null(0).eq(0) & (exact.cast(pl.Datetime("ms")).dt.year() == year).fill_null(False)
        month, day = (
            own.set(own.eq_missing(0), None).fill_null(usual)
            for own, usual in zip((month, day), _MIDDLE_OF_A_YEAR, strict=True)
        )
        date = (year.cast(pl.String) + "-" + month.cast(pl.String) + "-" + day.cast(pl.String)).str.to_date(
            "%Y-%m-%d", strict=False
        )
        cells.refuse(
            date.is_null() & year.is_not_null(), "year_of_birth", "With the month and the day of birth it is no date."
        )
        born = date.cast(pl.Datetime("ms")).cast(pl.Int64).set(says_more, None).fill_null(exact)
        yield as_events(person, born, self._of_one_code(BIRTH, len(person)), blank)
        for fact in _STATIC:
            concept = cells.whole_numbers(f"{fact}_concept_id")
            known = (concept != 0).fill_null(False)
            code = self.book.positions((f"{fact}//" + concept.filter(known).cast(pl.String)).to_arrow())
            yield as_events(person.filter(known), born.clear(len(code)), code, blank.filter(known))

    def _last_day(self, cells: Cells, table: _Table, start: pl.Series) -> pl.Series:
        """A drug with no end date lasts for its days' supply, if it has that."""
        assert table.end
        until, supply = day_of(_time(cells, table.end)), cells.whole_numbers("days_supply")
        cells.refuse(until < start, f"{table.end}_date", "That is before the record's start.")
        if table.concept is None:
            cells.refuse(until.is_null(), f"{table.end}_date", "Every observation period needs its end.")
        self._negative_supplies += int((until.is_null() & (supply < 0)).sum())
        by_supply = start + supply.set((supply <= 0).fill_null(False), None).clip(upper_bound=100_000) - 1
        return until.fill_null(by_supply.cast(pl.Int32))

    def _records(self, name: str, cells: Cells) -> pl.DataFrame:
        table, person = _DATED[name], cells.whole_numbers(_PERSON, required=True)
        times = _time(cells, table.time)
        cells.refuse(times.is_null(), f"{table.time}_date", "Every record needs its date.")
        if table.concept:
            concept = cells.whole_numbers(table.concept).fill_null(0)
            self._unmapped[name] += int((concept == 0).sum())
            code = self.book.positions(concept.to_arrow())
        else:
            code = self._of_one_code(DEATH if name == "death" else OBSERVED, len(person))
        events = as_events(person, times, code, cells.numbers(table.value or "dltmle:none"))
        return events.with_columns(until=self._last_day(cells, table, events["day"])) if table.end else events

    def _batches(self) -> Iterator[pl.DataFrame]:
        birth = ["month_of_birth", "day_of_birth", "birth_datetime", *[f"{fact}_concept_id" for fact in _STATIC]]
        for file in self._tables["person"]:
            for cells in read_cells(file, [_PERSON], ["year_of_birth", *birth], _PERSON):
                yield from self._persons(cells)
        for name, table in _DATED.items():
            required = [_PERSON, f"{table.time}_date", *filter(None, [table.concept])]
            optional = [f"{table.time}_datetime", *filter(None, [table.value])]
            optional += [f"{table.end}_date", f"{table.end}_datetime", "days_supply"] if table.end else []
            for file in self._tables.get(name, ()):
                yield from (self._records(name, cells) for cells in read_cells(file, required, optional, _PERSON))

    def events(self) -> Iterator[pl.DataFrame]:
        for batch in self._batches():
            yield batch if "until" in batch.columns else batch.with_columns(until=pl.lit(None, pl.Int32))
        if self._negative_supplies:
            message = f"{counted(self._negative_supplies, 'row')} of drug_exposure have no end and a days_supply below zero, as a reversed claim would. They count as records with no end of their own."
            self.warnings.append(Notice("negative_supply", message))
        if unmapped := [f"{counted(count, 'row')} of {name}" for name, count in self._unmapped.items() if count]:
            self.warnings.append(
                Notice("no_concept", f"With no concept, and so of no use as codes: {listed(unmapped)}.")
            )

    def check_pattern(self, pattern: str) -> str | None:
        if (pattern.isdecimal() and int(pattern)) or pattern.lower() in _NAMES_OF_DEATH:
            return None
        return "In OMOP a code is a concept's id, such as 201826, or death for the table of deaths"

    def meaningless(self) -> Flags:
        return (self.book.codes == "0").to_numpy()  # the concept of whatever was not mapped

    def matching(self, pattern: str) -> Flags:
        codes = {pattern, *self._descendants.get(pattern, ())} | (
            {DEATH} if pattern.lower() in _NAMES_OF_DEATH else set()
        )
        return self.book.codes.is_in(sorted(codes)).to_numpy()
