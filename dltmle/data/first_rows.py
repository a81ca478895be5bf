"""Reads the first row of each new patient, with every column in the form that a cohort has it in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from dltmle.data.cells import Reading, typed_ids
from dltmle.data.codes import as_sets, check_separators
from dltmle.data.cohort import Cohort
from dltmle.data.columns import ColumnReader
from dltmle.data.complaints import Complaints, tidy_number
from dltmle.data.conditions import Condition, column_in
from dltmle.data.named import NamedColumns
from dltmle.data.names import as_number, is_pattern, name_pattern, numbered_ahead, plain, short_name
from dltmle.data.readers import open_table
from dltmle.data.readers.table import Table
from dltmle.data.roles import EXIT, FRACTION, ID, PERIOD, ROW, STARTS, Roles
from dltmle.data.runs import FIRST, in_order
from dltmle.data.scatter import scatter
from dltmle.data.schema import Column, Schema
from dltmle.data.shards import Shards, shard_count
from dltmle.data.trajectories import Exit
from dltmle.errors import DataError, Notice, OptionError, counted, listed
from dltmle.runtime.cores import available_threads
from dltmle.runtime.crew import Crew

_READING = ("sheet", "encoding", "decimal", "date_format")
_ORDER = "dltmle:order"
_FAR = 0.25  # of a column's range in the cohort: a value this far outside it is worth a warning


@dataclass(frozen=True)
class FirstRows:
    source: str
    shards: Shards  # a row for each patient, with the columns that the cohort stores
    ids: pl.Series  # in the order of those rows
    absent: list[str]  # of the columns that were wanted but not required, which hold stand-ins
    entry_unknown: bool  # the table has no time, and the cohort's patients enter at several
    warnings: list[Notice]


def _first_period_column(table: Table, pattern: str, first: Any) -> int | None:
    """Among those that a wide name stands for. `first` is the first period's label."""
    matches = [(name_pattern(plain(pattern)).fullmatch(plain(name)), at) for at, name in enumerate(table.columns)]
    labels, ahead, start = {match[1]: at for match, at in matches if match}, numbered_ahead(pattern), as_number(first)
    if start is None:
        return None if ahead else labels.get(plain(str(first)))
    numbered = {number: at for label, at in labels.items() if (number := as_number(label)) is not None}
    # Where periods are not numbered one apart, the next number on that side stands for one ahead or one behind.
    beside = sorted((number for number in numbered if (number - start) * ahead > 0), key=lambda own: abs(own - start))
    return numbered.get(start + ahead, numbered[beside[0]] if beside and abs(ahead) == 1 else None)


def _locate(named: NamedColumns, schema: Schema, given: Roles, name: str) -> bool:
    """Finds the column that the cohort knows by this name, and says whether there is one."""
    written = next((own for _, own in given.named() if short_name(own) == name), name)
    table, column = named.table, name
    if name in schema.roles.treatment and not table.matches(name) and (inside := column_in(written)):
        named.conditions[name], column, written = Condition.parse(written, "--treatment"), short_name(inside), inside
    position = _first_period_column(table, written, schema.times[0]) if is_pattern(written) else None
    if position is None and table.matches(column):
        position = table.find(column, "as in the cohort")
    if position is not None:
        named.sources[name] = position
    return position is not None


def _as_levels(reader: ColumnReader, column: Column) -> Reading:
    cells, levels = reader.cells[column.name], column.levels or []
    spellings = {}
    for label in cells.levels():
        alike = [label] if label in levels else [level for level in levels if plain(level) == plain(label)]
        if len(alike) != 1:
            advice = f"The cohort had only {listed(levels)}, so the models know nothing of it."
            cells.shards.refuse(cells.label() == label, f"'{column.name}' is", advice, column.name)
        spellings[label] = alike[0]
    return Reading("text", lambda _: cells.label().replace(spellings))


def _reading(reader: ColumnReader, named: NamedColumns, schema: Schema, column: Column) -> Reading:
    """The cohort says what a column holds. A few new rows could be taken for something else."""
    name, cells = column.name, reader.cells[column.name]
    if name in named.conditions:
        return reader.read_condition(name, named.conditions[name], named.value_labels().get(name, {}))
    if column.is_text:
        return _as_levels(reader, column)
    if column.kind == "yes/no":
        return reader.read_yes_no(name)
    reading = reader.read_times(name) if name == schema.roles.time else reader.read(name)
    if reading.kind != column.kind and cells.count(pl.Expr.is_not_null)[0]:
        wanted = "dates" if column.kind == "date" else "numbers"
        cells.refuse(lambda text: text.is_not_null(), f"holds {wanted} in the cohort, but here it is", "Correct it.")
    return Reading(column.kind, lambda values: reading.convert(values).cast(pl.Float64))


def _as_onset(reader: ColumnReader, schema: Schema, name: str, clock: str | None) -> Reading:
    """Whether it had begun at the patient's entry."""
    onset, entry = reader.read_times(name), pl.lit(0.0)
    if start := schema.roles.time or schema.roles.start:
        if clock is None:
            raise DataError(f"{reader.complaints.source} has no '{start}', to tell whether '{name}' had begun by then.")
        entry = reader.read_times(clock).convert(pl.col(clock))
    if onset.kind == "text":
        reader.cells[name].refuse(lambda text: text.is_not_null(), "must be a time, but is", "Correct it.")
    return Reading("number", lambda column: (onset.convert(column) <= entry).fill_null(False).cast(pl.Float64))


def _check_values(frame: pl.DataFrame, column: Column, complaints: Complaints) -> None:
    name, value = column.name, pl.col(column.name)
    if not column.blanks:
        advice = "It was never blank in the cohort, so the models cannot do without it. Fill it in."
        complaints.refuse(frame, value.is_null(), f"'{name}' is blank", advice)
    if column.is_text:
        return
    complaints.refuse(frame, ~value.is_finite(), f"'{name}' is infinite", "Correct it.")
    if column.levels:
        advice = f"The cohort had only {listed(map(tidy_number, column.levels))}, so the models know nothing of it."
        complaints.refuse(frame, ~value.is_in(column.levels), f"'{name}' is", advice, name)
    margin = _FAR * (column.high - column.low)
    complaints.tally(
        frame,
        ~value.is_between(column.low - margin, column.high + margin),
        "outside_range",
        f"'{name}' is far outside what the cohort had, {column.low:.6g} to {column.high:.6g}, for {{patients}} (first: {{first}}). Their predictions extrapolate. Check its unit.",
    )


def _check_codes(frame: pl.DataFrame, schema: Schema, name: str, complaints: Complaints) -> None:
    assert schema.vocabulary is not None
    known = schema.vocabulary.of_column(schema.roles.codes.index(name))["code"]
    complaints.tally(
        frame,
        as_sets(name).list.eval(~pl.element().is_in(known.implode())).list.any(),
        "new_codes",
        f"'{name}' has a code that the cohort never had, for {{patients}} (first: {{first}}). Rules read it, but the models know of no effect of it.",
    )


def _check_entry(frame: pl.DataFrame, schema: Schema, entries: pl.Series, complaints: Complaints) -> None:
    """`entries` holds the one time at which all of the cohort's patients start."""
    comparable = frame.schema[entries.name].is_numeric() == entries.dtype.is_numeric()
    complaints.tally(
        frame,
        pl.col(entries.name) != entries[0] if comparable else pl.col(ID).is_not_null(),
        "other_entry",
        f"The cohort's patients all start at {schema.time_name} = {schema.times[0]}, and this table has {{patients}} at another time (first: {{first}}). Each first row is taken as the patient's entry, and horizons count from it.",
    )


def _order_in_time(reader: ColumnReader, schema: Schema, clock: str | None) -> pl.Expr:
    if clock is None:
        return pl.lit(0.0)
    reading = reader.read_times(clock)
    if reading.kind != "text":
        return reading.convert(pl.col(clock)).cast(pl.Float64)
    positions = {plain(label): float(index) for index, label in enumerate(schema.roles.times)}
    cells = reader.cells[clock]
    return cells.label().replace_strict(
        {label: positions.get(plain(label)) for label in cells.levels()}, return_dtype=pl.Float64
    )


def _stand_ins(cohort: Cohort, present: list[str]) -> list[pl.Expr]:
    """What a cohort stores and a first row need not have. No prediction of V_1 reads these, but a rule may read the time."""
    schema, example = cohort._schema, next(iter(cohort._shards))
    fixed = {PERIOD: 0, EXIT: Exit.ENDS_AFTER.value, FRACTION: 1.0, STARTS: True, schema.outcome.name: None}
    fixed |= {column.name: column.mean for column in schema.treatments if column.levels is None}
    blank = [column.name for column in (*schema.baseline, *schema.covariates)] + list(schema.roles.codes)
    return [
        pl.lit(fixed.get(name, None if name in blank else example[name][0]), dtype).alias(name)
        for name, dtype in example.schema.items()
        if name not in (ID, *present)
    ]


def _find_columns(
    source: Any, cohort: Cohort, wanted: list[str], reading: Mapping[str, str]
) -> tuple[NamedColumns, str | None]:
    """The table with its columns found, and the one that orders a patient's rows, if it has that."""
    if unknown := [name for name in reading if name not in _READING]:
        raise OptionError(
            f"'{unknown[0]}' is no option of predict. A table is read as the cohort was, but for {listed(_READING)}."
        )
    schema = cohort._schema
    options: dict[str, Any] = {**schema.options, "sheet": None, **reading}
    given = Roles(**options)
    table, complaints = open_table(source, given)
    roles = replace(schema.roles, decimal=given.decimal, date_format=given.date_format, cluster=None)
    named = NamedColumns(table, roles, complaints)
    for column in (*schema.baseline, *schema.covariates, *schema.code_columns):
        # A covariate that nobody has in the first period, as where a wide table's start later, is not needed.
        if not _locate(named, schema, given, column.name) and cohort._first_values(column.name).count():
            raise DataError(
                f"{table.name} has no column '{column.name}' for the first period, which the models adjust for. Its columns are {listed(table.columns, 20)}."
            )
    for name in wanted:
        _locate(named, schema, given, name)
    patient, clock = (
        name if name and _locate(named, schema, given, name) else None for name in (roles.id, roles.time or roles.start)
    )
    codes = tuple(item for item in roles.missing if named.sources_named(item.rpartition("=")[0].strip()))
    named.roles = replace(roles, id=patient, missing=codes)
    return named, clock


def _first_of_each_patient(named: NamedColumns, schema: Schema, clock: str | None) -> Shards:
    """Still as the table wrote them. They alone are read, so that nothing in a patient's later rows can be refused."""
    table, complaints = named.table, named.complaints
    if not named.sources:
        raise DataError(f"{table.name} has none of the cohort's columns, not even its id.")
    shards = scatter(named.rows(), shard_count(table.rows, len(named.sources)), Crew(available_threads()), complaints)
    if not len(shards):
        raise DataError(f"{table.name} is empty: it has column names but no rows.")
    if not named.roles.id and (blank := complaints.ledger["blank"].rows):
        complaints.say(
            "blank_rows", f"Blank in every column that is read, and so left out: {counted(blank, 'row')}.", warn=True
        )
    if clock and schema.roles.id and not named.roles.id and shards.any(pl.col(clock).n_unique() > 1):
        raise DataError(f"{table.name} has rows at several times, and no '{schema.roles.id}' to tell whose each is.")
    order = _order_in_time(ColumnReader(shards, named.roles, complaints, table.delimiter), schema, clock)
    ordered_by = schema.roles.time or schema.roles.start
    advice = f"Keep one, or tell them apart by '{ordered_by}'." if ordered_by else "Keep one."

    def first_rows(frame: pl.DataFrame) -> pl.DataFrame:
        frame, time = in_order(frame.with_columns(order.alias(_ORDER)), _ORDER, ROW), pl.col(_ORDER)
        complaints.refuse(frame, time.is_null(), f"'{clock}' is blank, or no time of the cohort's,", "Correct it.")
        complaints.refuse(frame, FIRST.shift() & ~FIRST & (time.diff() == 0), "there is a second first row", advice)
        return frame.filter(FIRST)

    shards = shards.map(first_rows)
    return replace(shards, schemas=shards.each(lambda frame: frame.schema))


def read_first_rows(source: Any, cohort: Cohort, wanted: list[str], reading: Mapping[str, str]) -> FirstRows:
    """The baseline columns and covariates are required, and `wanted` names others to read if they are all there.

    With no id, each row is a patient, numbered from 1.
    """
    schema = cohort._schema
    named, clock = _find_columns(source, cohort, wanted, reading)
    shards, complaints = _first_of_each_patient(named, schema, clock), named.complaints
    absent = [name for name in wanted if name not in named.sources]
    columns = {column.name: column for column in (*schema.baseline, *schema.covariates) if column.name in named.sources}
    treatments = {column.name: column for column in schema.treatments}
    for name in () if absent else wanted:
        columns.setdefault(name, treatments.get(name, Column(name, "number", high=1.0)))  # or else a probability

    reader = ColumnReader(shards, named.roles, complaints, named.table.delimiter)
    readings = {
        name: _as_onset(reader, schema, name, clock)
        if name in schema.roles.onset
        else _reading(reader, named, schema, own)
        for name, own in columns.items()
    }
    codes = [name for name in schema.roles.codes if name in named.sources]
    readings |= {name: Reading("codes", lambda column: column.cast(pl.String)) for name in codes}
    for name in sorted(named.codes_in_text):
        check_separators(shards, name, complaints)
    time = schema.roles.time
    if time and clock and time not in readings:
        readings[time] = reader.read_times(time)
    entries = cohort._first_values(time).unique() if time else pl.Series([None])

    def converted(frame: pl.DataFrame) -> pl.DataFrame:
        frame = frame.select(ID, ROW, *[own.convert(pl.col(name)).alias(name) for name, own in readings.items()])
        for column in columns.values():
            _check_values(frame, column, complaints)
        for name in codes:
            _check_codes(frame, schema, name, complaints)
        if time in readings and len(entries) == 1:
            _check_entry(frame, schema, entries, complaints)
        return frame.drop(ROW).with_columns(_stand_ins(cohort, list(readings)))

    shards = shards.map(converted)
    ids = typed_ids(pl.concat([frame[ID] for frame in shards]), named.ids_are_text)
    entry_unknown = len(entries) > 1 and time not in readings
    return FirstRows(named.table.name, shards, ids, absent, entry_unknown, complaints.notices(warn=True))
