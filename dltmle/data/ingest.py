"""The path from a user's table to checked shards of rows at risk. Every step streams, one shard at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import polars as pl

from dltmle.data import trajectories
from dltmle.data.cells import ColumnReader, Reading, as_label
from dltmle.data.complaints import Complaints, date_label, tidy_number
from dltmle.data.flags import Flags
from dltmle.data.layouts import choose_layout
from dltmle.data.layouts.long import LongLayout
from dltmle.data.readers import open_table, plain
from dltmle.data.roles import EXIT, ID, PERIOD, TIME, Roles
from dltmle.data.runs import FIRST, carried_forward, in_order
from dltmle.data.schema import Schema, count_by_period, describe_columns, fingerprint, treatment_levels
from dltmle.data.shards import Shards, scatter, shard_count
from dltmle.data.trajectories import Exit
from dltmle.errors import InputError, counted, listed


def ingest(source: Any, roles: Roles) -> tuple[Schema, Shards]:
    table = open_table(source, roles)
    complaints = Complaints(table.name)
    layout = choose_layout(table, roles, complaints)
    options, roles = roles.given(), layout.roles
    shards = scatter(layout.batches(), shard_count(table.rows * layout.growth, len(roles.columns)))
    if not len(shards):
        raise InputError(f"{table.name} is empty: it has column names but no rows.")
    shards, kinds = _typed(shards, layout, complaints)
    layout.survey(shards)
    outcome_type = trajectories.infer_outcome_type(shards, roles, complaints)
    survival = outcome_type == "survival"
    _check_competing(roles, survival)
    flags = Flags(shards, roles, complaints)
    reasons = [*flags.reasons, "blank outcome"]

    def at_risk(frame: pl.DataFrame) -> pl.DataFrame:
        frame = layout.to_periods(flags.add(frame), survival)
        return trajectories.cut_trajectories(frame, roles, complaints, survival, len(reasons) - 1)

    shards = shards.map(at_risk)
    last = trajectories.last_period(shards, roles, complaints)
    time_name, times = _period_labels(shards, layout, last, complaints)
    decided = _decision_periods(shards, roles, times, complaints)
    kept = [ID, PERIOD, EXIT, *roles.treatment, roles.outcome, *roles.baseline, *roles.covariates]
    kept = list(dict.fromkeys([*kept, *filter(None, (roles.weights, roles.cluster, roles.by, roles.time))]))

    def settled(frame: pl.DataFrame) -> pl.DataFrame:
        late, blank = pl.col(PERIOD) > last, pl.col(EXIT) == Exit.LOST + len(reasons) - 1
        complaints.tally(
            frame,
            late,
            "rows_after_last_outcome",
            f"{{rows}} after {time_name} = {times[-1]}, the last with an outcome, are not used.",
            warn=False,
        )
        complaints.tally(
            frame,
            blank & ~late,
            "blank_outcome",
            f"{{patients}} end on a blank '{roles.outcome}' (first: {{first}}), and count as lost in that period.",
        )
        frame = trajectories.settle_treatments(frame.filter(~late), roles, complaints, decided)
        # Nothing follows the last period, so how its survivors leave is not a fact about them.
        survives = (pl.col(PERIOD) == last) & pl.col(EXIT).is_in([Exit.CONTINUES.value, Exit.STOPS.value])
        frame = frame.with_columns(
            pl.when(survives).then(Exit.ENDS_AFTER.value).otherwise(pl.col(EXIT)).cast(pl.Int8).alias(EXIT)
        )
        return trajectories.settle_fixed_columns(frame, roles, complaints).select(kept)

    shards = shards.map(settled)
    # The shards depend on the cohort alone, not on how it was laid out, and so do folds and results.
    count = shard_count(
        sum(frame.height for frame in shards), len(roles.treatment + roles.baseline + roles.covariates) + 4
    )
    if count != len(shards):
        shards = scatter(shards, count).map(lambda frame: in_order(frame, PERIOD))
    columns = _describe(shards, roles, kinds, complaints)
    schema = Schema(
        source=table.name,
        layout=layout.name,
        options=options,
        roles=roles,
        kinds=kinds,
        outcome_type=outcome_type,
        time_name=time_name,
        times=times,
        decided=decided,
        reasons=reasons,
        warnings=complaints.notices(warn=True),
        notes=complaints.notices(warn=False),
        fingerprint=fingerprint(
            shards, [roles.named(), outcome_type, columns["treatment_type"], decided, roles.competing_value]
        ),
        **columns,
        **count_by_period(shards, last + 1, len(reasons), roles.outcome, columns["treatments"]),
    )
    return schema, shards


def _typed(shards: Shards, layout: LongLayout, complaints: Complaints) -> tuple[Shards, dict[str, str]]:
    """Converts every column, and sorts each shard by patient and time."""
    roles = layout.roles
    if unused := set(roles.categorical) - set(roles.columns):
        raise InputError(
            f"--categorical names {listed(sorted(unused))}, which has no role. Add it to --baseline or --covariates."
        )
    reader = ColumnReader(shards, roles, complaints, layout.table.delimiter)
    as_text = {*roles.categorical, roles.time if roles.times else None}
    readings: dict[str, Reading] = {}
    for name in roles.columns:
        if name == roles.cluster and name not in (*roles.baseline, roles.by, roles.weights):
            readings[name] = Reading("text", lambda _, name=name: as_label(name, pl.String()))  # type: ignore[misc]
        elif name != roles.id:
            readings[name] = reader.read(
                name, as_text=name in as_text or (name == roles.censoring and reader.names_reasons(name))
            )
    time_kind = readings[layout.time_column].kind if layout.time_column else None
    if time_kind == "date":
        complaints.label = date_label
    elif time_kind == "text":
        complaints.label = lambda position: layout.labels[int(position)]

    def convert(frame: pl.DataFrame) -> pl.DataFrame:
        frame = frame.with_columns(reading.convert(pl.col(name)).alias(name) for name, reading in readings.items())
        for series in frame.select(list(readings)):
            if series.dtype.is_float() and not series.is_finite().all():
                where = (
                    frame.drop(TIME)
                    if series.name == layout.time_column
                    else layout.number_times(frame, time_kind == "text")
                )
                complaints.refuse(
                    where,
                    ~pl.col(series.name).is_finite(),
                    f"'{series.name}' is infinite",
                    "Correct it, or leave it blank if it is unknown.",
                )
        frame = in_order(layout.number_times(frame, time_kind == "text"), TIME)
        return layout.drop_blank_periods(frame)

    return shards.map(convert), {name: reading.kind for name, reading in readings.items()}


def _check_competing(roles: Roles, survival: bool) -> None:
    if roles.competing and not survival and not roles.competing_as_censoring and roles.competing_value is None:
        raise InputError(
            f"After the competing event '{roles.competing}' there is no '{roles.outcome}' to measure. Give it a value "
            "with --competing-value, or use --competing-as-censoring."
        )
    if survival and roles.competing_value not in (None, 0, 1):
        raise InputError("For a survival outcome --competing-value is 0 (cumulative incidence) or 1 (either event).")


def _period_labels(shards: Shards, layout: LongLayout, last: int, complaints: Complaints) -> tuple[str, list[Any]]:
    pairs = pl.concat([frame.select(PERIOD, TIME).drop_nulls().unique() for frame in shards]).unique()
    pairs = pairs.filter(pl.col(PERIOD) <= last).sort(PERIOD)
    if pairs[PERIOD].to_list() != list(range(last + 1)):
        complaints.say(
            "staggered_entry",
            "Patients start at different times or keep different calendars, so horizons count periods since entry.",
        )
        return "period", list(range(1, last + 2))
    if layout.since_entry:
        complaints.say("staggered_entry", "Patients start at different times, so horizons are times since entry.")
        return "time since entry", [tidy_number(time) for time in pairs[TIME]]
    return layout.roles.stop or complaints.time_name, [complaints.label(time) for time in pairs[TIME]]


def find_period(times: list[Any], wanted: Any, option: str, time_name: str) -> int:
    """The period with this label, however a number is spelled."""

    def key(label: Any) -> Any:
        try:
            return round(float(label), 9)
        except (TypeError, ValueError):
            return plain(str(label))

    keys = [key(time) for time in times]
    if key(wanted) not in keys:
        raise InputError(
            f"{option}: there is no period at {time_name} = {wanted}. The periods run from {times[0]} to {times[-1]}: {listed(times)}."
        )
    return keys.index(key(wanted))


def _decision_periods(shards: Shards, roles: Roles, times: list[Any], complaints: Complaints) -> dict[str, list[int]]:
    given = sorted(
        {find_period(times, time, "--treatment-times", complaints.time_name) for time in roles.treatment_times}
    )
    decided = {}
    for name in roles.treatment:
        column, period = pl.col(name), pl.col(PERIOD)
        recorded = {
            t
            for frame in shards
            for t in frame.select(period.filter(column.is_not_null()).unique())[PERIOD]
            if t < len(times)
        }
        moves = ~FIRST & (column != carried_forward(name).shift())
        if given:
            for frame in shards:
                complaints.refuse(
                    frame,
                    moves & ~period.is_in(given),
                    f"'{name}' changes outside --treatment-times, to",
                    "Add that time, or correct the value.",
                    name,
                )
        elif not recorded:
            raise InputError(f"{complaints.source}: '{name}' is blank in every row.")
        elif len(recorded) > 1 and not any(frame.select(moves.any()).item() for frame in shards):
            for frame in shards:
                complaints.refuse(
                    frame,
                    column.is_null() & period.is_in(sorted(recorded)) & (pl.col(EXIT) < Exit.ENDS_BEFORE.value),
                    f"'{name}' is blank",
                    "The patient is still at risk. Fill it in, or end follow-up there with --censoring.",
                )
            recorded = {min(recorded)}
        decided[name] = given or sorted(recorded)
        if len(decided[name]) < len(times):
            complaints.say(
                "treatment_times",
                f"'{name}' is decided only at {listed(times[t] for t in decided[name])}, so policies act only then. --treatment-times sets these times.",
            )
    return decided


def _describe(shards: Shards, roles: Roles, kinds: dict[str, str], complaints: Complaints) -> dict[str, Any]:
    def describe(names: Any, once_each: bool = False) -> Any:
        return describe_columns(shards, {name: kinds[name] for name in names}, once_each)

    treatments = [
        replace(column, levels=treatment_levels(shards, column, roles.treatment_type, complaints.source))
        for column in describe(roles.treatment)
    ]
    sizes = [len(column.levels or ()) for column in treatments]
    # A subgroup's estimate needs models that know the subgroup.
    baseline = describe(dict.fromkeys([*roles.baseline, *filter(None, [roles.by])]), once_each=True)
    covariates = describe(roles.covariates)
    if blanks := [f"'{column.name}' in {counted(column.blanks, 'row')}" for column in covariates if column.blanks]:
        complaints.say(
            "missing_covariates",
            f"Blank covariates: {listed(blanks)}. The last value is carried forward, with an indicator and the time since it was measured.",
            warn=True,
        )
    if blanks := [f"'{column.name}' for {counted(column.blanks, 'patient')}" for column in baseline if column.blanks]:
        complaints.say(
            "missing_baseline", f"Blank baseline values: {listed(blanks)}. Each gets an indicator.", warn=True
        )
    return {
        "treatment_type": "continuous" if 0 in sizes else "binary" if sizes == [2] else "categorical",
        "outcome": describe([roles.outcome])[0],
        "treatments": treatments,
        "baseline": baseline,
        "covariates": covariates,
    }
