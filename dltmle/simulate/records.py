"""The world of new_users.py as a hospital would have recorded it: dated events, in MEDS or in OMOP.

A period has 30 days from the diagnosis. The marker is measured on some day of the 30 before each period, and frailty once
before entry. A treated period has a dispensing on its first day. A loss comes on that day too, and an event on a later one.
"""

from __future__ import annotations

import datetime
from pathlib import Path

import numpy as np
import polars as pl

from dltmle.errors import OptionError, StorageError
from dltmle.runtime.files import PathLike, explained
from dltmle.simulate.new_users import NewUsers

WIDTH, LOOKBACK = 30, 400  # days
_FIRST_ENTRY = (datetime.date(2015, 1, 1) - datetime.date(1970, 1, 1)).days
# Each code's table and concept in OMOP, which leaves the ids above two billion to a site's own use.
_CONCEPTS = {
    "DX/diabetes": ("condition_occurrence", 2_000_000_001),
    "DX/infarction": ("condition_occurrence", 2_000_000_002),
    "RX/statin/low": ("drug_exposure", 2_000_000_011),
    "RX/statin/high": ("drug_exposure", 2_000_000_012),
    "LAB/marker": ("measurement", 2_000_000_021),
    "LAB/frailty": ("measurement", 2_000_000_022),
}
_ANY_STATIN, _FIRST_IDLE, _IDLE_CODES = 2_000_000_010, 2_000_001_000, 200
_GENDERS = {"GENDER//F": 8532, "GENDER//M": 8507}


def events_of(table: pl.DataFrame, seed: int, idle: int = 1) -> pl.DataFrame:
    """`id`, `day` since 1970, `code` and `value`, from a sample. Each of its rows also gets so many `idle` codes."""
    rng, first = np.random.default_rng(seed), table["t"] == 1
    entry = _FIRST_ENTRY + rng.integers(1500, size=first.arg_true().len())[first.cum_sum().to_numpy() - 1]
    rows = table.with_columns(start=entry + WIDTH * (table["t"].to_numpy() - 1))
    entries, lasts = rows.filter(first), rows.filter(pl.col("id").is_last_distinct())

    def records(own: pl.DataFrame, code: str | pl.Series, days: range | None, value: str | None = None) -> pl.DataFrame:
        """One for each row, on one of these days from its start."""
        day = None if days is None else pl.col("start") + pl.Series(rng.integers(days.start, days.stop, own.height))
        columns = own.select("id", day=day, code=pl.lit(code), value=pl.col(value) if value else None)
        return columns.cast({"day": pl.Int32, "value": pl.Float64})

    def any_of(codes: list[str], own: pl.DataFrame) -> pl.Series:
        return pl.Series(codes).gather(rng.integers(len(codes), size=own.height))

    treated, idle_codes = rows.filter(treated=1), [f"PX/{number}" for number in range(_IDLE_CODES)]
    parts = [
        records(entries, any_of(list(_GENDERS), entries), None),
        records(entries, "MEDS_BIRTH", range(-80 * 365, -40 * 365)),
        records(entries, "ENROLLED", range(-LOOKBACK, 1 - LOOKBACK)),
        records(entries, "LAB/frailty", range(-90, 0), "frailty"),
        records(entries, "DX/diabetes", range(1)),
        records(rows, "LAB/marker", range(-WIDTH, 0), "marker"),
        records(treated, any_of(["RX/statin/low", "RX/statin/high"], treated), range(1)),
        records(rows.filter(event=1), "DX/infarction", range(1, WIDTH)),
        records(lasts.filter(lost=1), "DISENROLLED", range(1)),
        records(lasts.filter(lost=0), "DISENROLLED", range(WIDTH - 1, WIDTH)),
        *[records(rows, any_of(idle_codes, rows), range(-WIDTH, 0)) for _ in range(idle)],
    ]
    return pl.concat(parts).sort("id", "day", maintain_order=True)


def as_meds(events: pl.DataFrame) -> pl.DataFrame:
    time = pl.col("day").cast(pl.Date).cast(pl.Datetime("us"))
    return events.select(subject_id="id", time=time, code="code", numeric_value=pl.col("value").cast(pl.Float32))


def as_omop(events: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """The tables by name, with the columns that dltmle reads."""
    concepts = _CONCEPTS | {f"PX/{n}": ("procedure_occurrence", _FIRST_IDLE + n) for n in range(_IDLE_CODES)}
    known = pl.DataFrame([(code, *own) for code, own in concepts.items()], ["code", "table", "concept"], orient="row")
    events = events.select(person_id="id", date=pl.col("day").cast(pl.Date), code="code", value="value")
    coded, date = events.join(known, "code", maintain_order="left"), pl.col("date")

    def date_of(code: str) -> pl.Expr:
        return date.filter(pl.col("code") == code).first()

    born, persons = date_of("MEDS_BIRTH"), events.group_by("person_id", maintain_order=True)
    statins = [concept for table, concept in _CONCEPTS.values() if table == "drug_exposure"]
    return {
        "person": persons.agg(
            gender_concept_id=pl.col("code").replace_strict(_GENDERS, default=None).max(),
            year_of_birth=born.dt.year(),
            month_of_birth=born.dt.month(),
            day_of_birth=born.dt.day(),
        ),
        "observation_period": persons.agg(
            observation_period_start_date=date_of("ENROLLED"), observation_period_end_date=date_of("DISENROLLED")
        ),
        "condition_occurrence": coded.filter(table="condition_occurrence").select(
            "person_id", condition_concept_id="concept", condition_start_date=date
        ),
        "drug_exposure": coded.filter(table="drug_exposure").select(
            "person_id",
            drug_concept_id="concept",
            drug_exposure_start_date=date,
            drug_exposure_end_date=date + datetime.timedelta(WIDTH - 1),
        ),
        "procedure_occurrence": coded.filter(table="procedure_occurrence").select(
            "person_id", procedure_concept_id="concept", procedure_date=date
        ),
        "measurement": coded.filter(table="measurement").select(
            "person_id", measurement_concept_id="concept", measurement_date=date, value_as_number="value"
        ),
        "concept_ancestor": pl.DataFrame({"ancestor_concept_id": _ANY_STATIN, "descendant_concept_id": statins}),
    }


def write_records(folder: PathLike, kind: str, patients: int = 5000, periods: int = 12, seed: int = 0) -> pl.DataFrame:
    """Writes simulated "meds" or "omop" records to a new folder, and returns the long table that they stand for."""
    if kind not in ("meds", "omop") or min(patients, periods) < 1:
        raise OptionError("write_records needs the kind 'meds' or 'omop', and at least one patient and one period.")
    if (folder := Path(folder)).exists():
        raise StorageError(f"{folder} exists. Name a new folder.")
    table = NewUsers().sample(patients, periods, seed)
    events = events_of(table, seed)
    for name, own in (as_omop(events) if kind == "omop" else {"data/0": as_meds(events)}).items():
        with explained(path := folder / f"{name}.parquet"):
            path.parent.mkdir(parents=True, exist_ok=True)
            own.write_parquet(path)
    return table
