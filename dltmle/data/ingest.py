"""The path from a user's table to checked shards of rows at risk. Every step streams, a shard on each thread."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Ints
from dltmle.data import frequency, trajectories
from dltmle.data.codes import Vocabulary
from dltmle.data.decisions import find_decisions
from dltmle.data.describe import describe
from dltmle.data.final_status import refuse_repeated_status
from dltmle.data.fingerprint import fingerprint
from dltmle.data.flags import Flags
from dltmle.data.layouts import choose_layout
from dltmle.data.layouts.base import Calendar, Layout
from dltmle.data.ledger import EVENTS, ROWS
from dltmle.data.outcomes import infer_outcome_type
from dltmle.data.readers import open_table
from dltmle.data.roles import EXIT, FRACTION, ID, PERIOD, RECURRED, Roles
from dltmle.data.runs import in_order
from dltmle.data.scatter import scatter
from dltmle.data.schema import Schema, count_by_period
from dltmle.data.shards import Shards, shard_count
from dltmle.data.trajectories import Exit
from dltmle.data.typed import typed
from dltmle.errors import DataError
from dltmle.runtime.crew import Crew
from dltmle.runtime.progress import Report, part_of
from dltmle.runtime.team import Team


def ingest(source: Any, given: Roles, crew: Crew, report: Report) -> tuple[Schema, Shards]:
    """Each rank is left with only its own shards.

    The shares of the time that the steps `report` are those of a long table in Parquet.
    """
    with crew.team.refusing_together():
        table, complaints = open_table(source, given, crew.threads)
        layout = choose_layout(table, given, complaints)
    roles = layout.roles
    count = shard_count(table.rows * layout.growth, len(roles.columns))
    shards = scatter(_batches(layout, crew.team, part_of(report, 0, 0.3)), count, crew, complaints)
    if not len(shards):
        raise DataError(f"{table.name} is empty: it has column names but no rows.")
    shards, kinds = typed(shards, layout, part_of(report, 0.3, 0.5))
    if roles.frequency:
        frequency.check_frequencies(shards, roles.frequency, complaints)
    if (count := shard_count(layout.find_periods(shards), len(roles.columns))) > len(shards):
        shards = scatter(shards.own(), count, crew, complaints).map(layout.sorted)

    shards, outcome_type = _settle_outcome(shards, layout, given.outcome)
    survival = outcome_type == "survival"
    shards, reasons = _at_risk(shards, layout, survival, part_of(report, 0.55, 0.7))
    periods = trajectories.last_period(shards, roles, complaints) + 1
    calendar = layout.calendar(shards, periods)
    decisions = find_decisions(shards, roles, calendar.labels, complaints)
    shards = shards.map(
        lambda frame: _settled(frame, layout, calendar, decisions.periods, len(reasons)), part_of(report, 0.7, 0.85)
    )
    rows_used = _account_for_the_rest(shards, layout, periods)
    shards = _dealt(shards, layout)

    complaints.label = lambda period: calendar.labels[int(period)]
    complaints.time_name = calendar.name
    columns = describe(shards, roles, kinds, layout.value_labels(), complaints)
    report(0.92)
    vocabulary = Vocabulary.of(shards, roles.codes, table.name) if roles.codes else None
    for position, name in enumerate(roles.codes):
        if vocabulary is not None and position not in vocabulary.columns:
            complaints.say("no_codes", f"'{name}' (--codes) holds no code in any period at risk.", warn=True)
    schema = Schema(
        source=table.name,
        layout=layout.name,
        options=given.given(),
        roles=roles,
        kinds=kinds,
        outcome_type=outcome_type,
        treatment_type=columns.treatment_type,
        **vars(columns),
        time_name=calendar.name,
        times=calendar.labels,
        ends=calendar.ends,
        decided=decisions.periods,
        unchanging=decisions.unchanging,
        reasons=reasons,
        loss_follows_events=trajectories.loss_follows_events(shards, periods),
        events_inside=trajectories.has_events_inside(shards),
        **count_by_period(shards, periods, len(reasons), roles.outcome, columns.treatments),
        accounting=complaints.ledger.entries(),
        rows_used=rows_used,
        warnings=complaints.notices(warn=True),
        notes=complaints.notices(warn=False),
        fingerprint="",
        ids_are_text=layout.ids_are_text,
        vocabulary=vocabulary,
        most_events=trajectories.most_events(shards, roles.outcome) if roles.recurrent else 0.0,
    )
    return replace(schema, fingerprint=fingerprint(shards, schema)), shards


def _batches(layout: Layout, readers: Team, report: Report) -> Iterator[pl.DataFrame]:
    for batch in layout.batches(readers):
        yield batch
        report(min(1.0, layout.rows_read * readers.size / max(1, layout.table.rows)))


def _events(roles: Roles) -> pl.Expr:
    """How many events a row stands for, if the outcome is a survival outcome."""
    patients = pl.col(roles.frequency).cast(pl.Int64) if roles.frequency else 1
    return pl.col(roles.outcome).eq_missing(1).cast(pl.Int64) * patients


def _settle_outcome(shards: Shards, layout: Layout, written: str) -> tuple[Shards, str]:
    roles, complaints = layout.roles, layout.complaints
    shards = layout.place_outcomes(shards, _events(roles))
    outcome_type = infer_outcome_type(shards, roles, written, layout.outcome_at_end, complaints)
    survival = outcome_type == "survival"
    competes = roles.competing and not roles.competing_as_censoring
    if competes and outcome_type == "measured" and roles.competing_value is None:
        raise DataError(
            f"After the competing event '{roles.competing}' there is no '{roles.outcome}' to measure. Give it a value "
            "with --competing-value, or use --competing-as-censoring."
        )
    if survival and roles.competing_value not in (None, 0, 1):
        raise DataError("For a survival outcome --competing-value is 0 (cumulative incidence) or 1 (either event).")
    refuse_repeated_status(shards, roles, complaints)
    return shards, outcome_type


def _at_risk(shards: Shards, layout: Layout, survival: bool, report: Report) -> tuple[Shards, list[str]]:
    """Each patient's periods at risk, with EXIT, and the reasons for censoring that its codes stand for."""
    roles, complaints = layout.roles, layout.complaints
    flags = Flags(shards, roles, complaints)
    # An interval that just stops is a loss of its own kind, beside those that a censoring column names.
    unexplained = ["follow-up ends"] if (roles.censoring or roles.observed) and (roles.stop or roles.follow_up) else []
    reasons = [*flags.reasons, *unexplained, "blank outcome"]
    # LOST numbers the reasons from 1, and EXIT from 0.
    unexplained_loss, blank_reason = len(flags.reasons) + 1 if unexplained else 1, len(reasons) - 1

    def at_risk(frame: pl.DataFrame) -> pl.DataFrame:
        events = _events(roles) if survival else pl.lit(0, pl.Int64)
        frame = flags.add(frame).with_columns(layout.table_rows().cast(pl.Int32).alias(ROWS), events.alias(EVENTS))
        if roles.frequency:
            frame = complaints.ledger.drop(frame, pl.col(roles.frequency) == 0, "zero_frequency")
        if roles.carry_treatment:
            frame = trajectories.carry_treatments(frame, roles, complaints, survival)
        frame = layout.to_periods(frame, survival, unexplained_loss)
        return trajectories.cut_trajectories(frame, roles, complaints, survival, blank_reason)

    return shards.map(at_risk, report), reasons


def _settled(
    frame: pl.DataFrame, layout: Layout, calendar: Calendar, decided: dict[str, list[int]], reasons: int
) -> pl.DataFrame:
    """Ends every trajectory by the last period, and settles the treatments and the columns that do not vary."""
    roles, complaints, last = layout.roles, layout.complaints, len(calendar.labels) - 1
    late, blank = pl.col(PERIOD) > last, pl.col(EXIT) == Exit.LOST + reasons - 1
    end = f"{calendar.name} = {calendar.labels[-1]}"
    if FRACTION in frame.columns:
        complaints.tally(
            frame,
            late & (pl.col(EXIT) == Exit.EVENT.value),
            "unfinished_period",
            f"Nobody completes the period after {end}, so it is no horizon. That leaves out {{events}}, which a --period that divides the longest follow-up would use.",
        )
    message = f"{{patient-periods}} after {end}, the last period that anyone completes with an outcome, are not used."
    complaints.tally(frame, late, "rows_after_last_outcome", message, warn=False)
    complaints.tally(
        frame,
        blank & ~late,
        "blank_outcome",
        f"{{patients}} end on a blank '{roles.outcome}' (first: {{first}}), and count as lost in that period.",
    )
    frame = complaints.ledger.drop(frame, late, "after_last_period")
    frame = trajectories.settle_treatments(frame, roles, complaints, decided)
    # Nothing follows the last period, so how its survivors leave is not a fact about them.
    survives = (pl.col(PERIOD) == last) & pl.col(EXIT).is_in([Exit.CONTINUES.value, Exit.STOPS.value])
    frame = frame.with_columns(
        pl.when(survives).then(Exit.ENDS_AFTER.value).otherwise(pl.col(EXIT)).cast(pl.Int8).alias(EXIT)
    )
    kept = [ID, PERIOD, EXIT, *roles.treatment, roles.outcome, *roles.baseline, *roles.covariates, *roles.codes]
    kept += filter(
        None, (roles.weights, roles.cluster, roles.by, roles.time, roles.frequency, roles.probability_column)
    )
    kept += [name for name in (FRACTION, RECURRED, ROWS, EVENTS) if name in frame.columns]
    return trajectories.settle_fixed_columns(frame, roles, complaints).select(list(dict.fromkeys(kept)))


def _account_for_the_rest(shards: Shards, layout: Layout, periods: int) -> list[int]:
    """Enters the rows and events that are used, and returns how many of those rows start in each period."""

    def enter(frame: pl.DataFrame) -> Ints:
        layout.complaints.ledger.enter("used", int(frame[ROWS].sum()), int(frame[EVENTS].sum()))
        return np.bincount(frame[PERIOD].to_numpy(), frame[ROWS].to_numpy(), periods).astype(int)

    return np.sum(shards.each(enter), axis=0).tolist()


def _dealt(shards: Shards, layout: Layout) -> Shards:
    """The final shards. They depend on the cohort alone, not on how it was laid out, and so do folds and results."""
    roles = layout.roles
    inside = FRACTION in shards.schema and shards.any(pl.col(FRACTION) < 1)
    unneeded = [ROWS, EVENTS] if inside else [ROWS, EVENTS, FRACTION, RECURRED]
    shards = shards.viewed(lambda frame: frame[[name for name in frame.columns if name not in unneeded]])
    rows = int(shards.sums(rows=pl.col(roles.frequency) if roles.frequency else pl.len().cast(pl.Int64))["rows"])
    count = shard_count(rows, len(roles.treatment + roles.baseline + roles.covariates) + 4)
    if roles.frequency:
        frequency.check_size(rows, roles.frequency, layout.complaints)
    elif count == len(shards):
        return shards
    batches = frequency.copies(shards, roles.frequency, count) if roles.frequency else shards.own()
    return scatter(batches, count, shards.crew, layout.complaints).map(lambda frame: in_order(frame, PERIOD))
