"""Cuts each patient's rows to the periods at risk, and says how every row ends."""

from __future__ import annotations

from collections.abc import Collection
from enum import IntEnum

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.complaints import Complaints
from dltmle.data.ledger import EVENTS, ROWS
from dltmle.data.roles import (
    AFTER_OUTCOME,
    BEFORE_OUTCOME,
    COMPETING,
    ENDED,
    EXIT,
    FRACTION,
    ID,
    LOST,
    PERIOD,
    RECURRED,
    TIME,
    Roles,
)
from dltmle.data.runs import (
    FIRST,
    LAST,
    after,
    at_entry,
    carried_forward,
    ever_before_the_end,
    from_here_on,
    so_far,
    something_changes,
)
from dltmle.data.shards import Shards
from dltmle.errors import DataError


class Exit(IntEnum):
    """What follows a row's treatment. Codes from LOST up are the reasons for censoring. Cohort stores hold these."""

    CONTINUES = 0
    EVENT = 1
    COMPETING = 2
    STOPS = 3  # the outcome was seen, and no row follows
    ENDS_AFTER = 4  # the same, because the study ended
    ENDS_BEFORE = 5  # the study ended before the outcome was seen
    LOST = 6


def is_event(exit: Ints) -> Flags:
    """The outcome's own event, or a competing one."""
    return (exit == Exit.EVENT) | (exit == Exit.COMPETING)


def is_loss(exit: Ints) -> Flags:
    """Follow-up ends, for any reason, before the period's outcome is seen."""
    return exit >= Exit.ENDS_BEFORE


def blank_treatment_advice(roles: Roles) -> str:
    advice = "The patient is still at risk. Fill it in, or end follow-up there with --censoring."
    return advice if roles.carry_treatment else f"{advice} --carry-treatment takes the last value, if there is one."


def ends_follow_up(roles: Roles, survival: bool) -> pl.Expr:
    event = pl.col(roles.outcome).eq_missing(1) & survival
    return (pl.col(LOST) > 0) | (pl.col(ENDED) > 0) | (pl.col(COMPETING) == 1) | event


def drop_after_exit(
    frame: pl.DataFrame, roles: Roles, complaints: Complaints, survival: bool, padded: bool
) -> pl.DataFrame:
    """In a table that may be `padded`, a 1 that follows a 1 only says that the event has happened."""
    if not ever_before_the_end(frame, ends_follow_up(roles, survival)):
        return frame
    over, event = after(ends_follow_up(roles, survival)), pl.col(EVENTS) > 0
    later_event = over & event & ~(event.shift() & padded)
    if roles.recurrent:
        later_event = over & (pl.col(roles.outcome) > 0)
    complaints.tally(
        frame,
        later_event & after(event),
        "later_events",
        f"{{events}} come after a patient's first (first: {{first}}), and are not used: the answer is the risk of a first '{roles.outcome}'. For their mean number add --outcome-type recurrent. If it is a state that comes and goes, add --outcome-type measured",
    )
    complaints.tally(
        frame,
        later_event & ~after(event),
        "events_after_exit",
        "{events} come after the patient is lost or has a competing event (first: {first}), and are not used. Check the columns that end follow-up.",
    )
    complaints.tally(
        frame,
        over
        & ~after(over)
        & pl.col(LOST).shift().gt(0)
        & (pl.col(LOST) == 0)
        & pl.col(roles.outcome).is_not_null()
        & something_changes(roles),
        "return_after_loss",
        "{patients} have rows with outcomes after they are lost (first: {first}). Their follow-up ends at the loss.",
    )
    message = (
        "{patient-periods}" if padded else "{rows}"
    ) + " after an event or the end of follow-up (first: {first}) are not used."
    complaints.tally(frame, over, "rows_after_exit", message, warn=False)
    return complaints.ledger.drop(frame, over, "after_exit")


def stop_at_gaps(frame: pl.DataFrame, skips: pl.Expr, roles: Roles, complaints: Complaints) -> pl.DataFrame:
    """Reports the rows that follow a skipped period and, unless --gaps says to carry on, drops all from the first."""
    if not frame.select(skips.any()).item():
        return frame
    if roles.gaps == "carry":
        complaints.tally(
            frame,
            skips,
            "skipped_periods",
            "{rows} follow skipped periods (first: {first}). Treatment and covariates are carried through each gap, with no event in it."
            + f" So is '{roles.time}', and a rule that counts time should use `period`." * bool(roles.time),
        )
        return frame
    complaints.tally(
        frame,
        skips & ~after(skips),
        "skipped_periods",
        "{patients} come back after skipping a period (first: {first}). Their follow-up ends before the gap, and is corrected for as a loss. --gaps carry fills the gaps instead.",
    )
    complaints.tally(
        frame,
        so_far(skips) & (pl.col(EVENTS) > 0),
        "events_after_gap",
        "{events} come after a skipped period (first: {first}), and are not used. --gaps carry keeps them.",
    )
    complaints.tally(frame, so_far(skips), "rows_after_gap", "{rows} after a skipped period are not used.", warn=False)
    return complaints.ledger.drop(frame, so_far(skips), "after_gap")


def _fill_gaps(frame: pl.DataFrame, roles: Roles, survival: bool) -> pl.DataFrame:
    period, added = pl.col(PERIOD), "dltmle:added"
    following = pl.when(LAST).then(period + 1).otherwise(period.shift(-1))
    frame = frame.with_columns(pl.int_ranges(period, following, dtype=pl.Int32).alias(added)).explode(added)
    real = pl.col(added) == period
    if roles.probability_column:  # a treatment that is carried through a gap was not drawn
        frame = frame.with_columns(pl.when(real).then(pl.col(roles.probability_column)).otherwise(1.0))
    return frame.with_columns(
        pl.when(real).then(pl.col(*roles.covariates, *roles.codes, TIME)),
        pl.when(real).then(pl.col(roles.outcome)).otherwise(0.0 if survival or roles.recurrent else None),
        pl.col(ROWS, EVENTS) * real,
        pl.col(added).alias(PERIOD),
    ).drop(added)


def cut_trajectories(
    frame: pl.DataFrame, roles: Roles, complaints: Complaints, survival: bool, blank_reason: int
) -> pl.DataFrame:
    """Keeps the rows at risk and adds EXIT. `blank_reason` is the censoring reason for a blank survival outcome."""
    outcome, period = pl.col(roles.outcome), pl.col(PERIOD)
    lost, ended, competing = pl.col(LOST) > 0, pl.col(ENDED), pl.col(COMPETING) == 1
    frame = drop_after_exit(frame, roles, complaints, survival, padded=True)
    frame = stop_at_gaps(frame, ~FIRST & (period.diff() > 1), roles, complaints)
    if roles.gaps == "carry":
        frame = _fill_gaps(frame, roles, survival)

    unseen = lost | (ended == BEFORE_OUTCOME)
    # Recurrent events count up to a competing event, and up to a loss if the table says when in the period each came.
    hidden = unseen & (RECURRED not in frame.columns) if roles.recurrent else unseen | competing
    ignored = hidden & (outcome == 1 if survival else outcome.is_not_null() & (outcome != 0))
    complaints.tally(
        frame,
        ignored,
        "outcome_unseen",
        f"{{rows}} hold a value of '{roles.outcome}' in the period of a loss or a competing event (first: {{first}}). Those come first in a period, so the value is not used.",
    )
    frame = complaints.ledger.drop_events(frame, unseen | competing, "unseen")
    blank = outcome.is_null() & ~unseen & ~competing & (survival or roles.recurrent)
    if ever_before_the_end(frame, blank):
        complaints.refuse(
            frame,
            blank & from_here_on(~blank),
            f"'{roles.outcome}' is blank",
            "The patient is still at risk: fill it in, end follow-up there with --censoring, or use --outcome-type measured.",
        )
    code = (
        pl.when(ended == BEFORE_OUTCOME).then(Exit.ENDS_BEFORE.value)
        .when(lost).then(pl.col(LOST) + (Exit.LOST.value - 1))
        .when(competing).then(Exit.COMPETING.value)
        .when(blank).then(Exit.LOST.value + blank_reason)
        .when((outcome == 1) & survival).then(Exit.EVENT.value)
        .when(ended == AFTER_OUTCOME).then(Exit.ENDS_AFTER.value)
        .when(LAST).then(Exit.STOPS.value)
        .otherwise(Exit.CONTINUES.value)
    )  # fmt: skip
    value = pl.when(competing).then(outcome.fill_null(0)).otherwise(outcome) if roles.recurrent else outcome
    frame = frame.with_columns(code.cast(pl.Int8).alias(EXIT), pl.when(~hidden).then(value).alias(roles.outcome))
    if not ever_before_the_end(frame, pl.col(EXIT) != Exit.CONTINUES.value):
        return frame
    padding = after(pl.col(EXIT) != Exit.CONTINUES.value)
    complaints.tally(
        frame,
        padding,
        "rows_after_blank",
        "{patient-periods} after a patient's outcomes turn blank for good are not used.",
        warn=False,
    )
    return complaints.ledger.drop(frame, padding, "after_blank")


def completes_period(roles: Roles, columns: Collection[str]) -> pl.Expr:
    """With an outcome."""
    completes = pl.col(roles.outcome).is_not_null() & (pl.col(EXIT) < Exit.ENDS_BEFORE.value)
    return completes & (pl.col(FRACTION) == 1) if FRACTION in columns else completes


def last_period(shards: Shards, roles: Roles, complaints: Complaints) -> int:
    """The last period that anyone completes with an outcome. In a later one only the events would be seen."""
    completes = completes_period(roles, shards.schema)
    if lasts := shards.distinct(pl.col(PERIOD).filter(completes).max()):
        return int(max(lasts))
    if roles.stop or roles.follow_up:
        gaps = " Follow-up ends at gaps, unless you add --gaps carry." if complaints.ledger["after_gap"].rows else ""
        raise DataError(
            f"{complaints.source}: nobody is followed with an outcome to the end of the first period. Use a shorter --period, in the unit of the table's times.{gaps}"
        )
    raise DataError(f"{complaints.source}: '{roles.outcome}' is never seen while a patient is at risk.")


def loss_follows_events(shards: Shards, periods: int) -> bool:
    """Whether in some period a patient is lost after another has had an event. If not, when in it does not matter."""
    if FRACTION not in shards.schema:
        return False

    def extremes(frame: pl.DataFrame) -> list[Floats]:
        first_event, last_loss = np.full(periods, np.inf), np.full(periods, -np.inf)
        period, exit, fraction = (frame[name].to_numpy() for name in (PERIOD, EXIT, FRACTION))
        happens, lost = is_event(exit), is_loss(exit)
        np.minimum.at(first_event, period[happens], fraction[happens])
        if RECURRED in frame.columns:
            recurs = frame[RECURRED].to_numpy() < 1
            np.minimum.at(first_event, period[recurs], frame[RECURRED].to_numpy()[recurs])
        np.maximum.at(last_loss, period[lost], fraction[lost])
        return [first_event, last_loss]

    first_events, last_losses = np.stack(shards.each(extremes), 1)
    return bool((first_events.min(0) <= last_losses.max(0)).any())


def has_events_inside(shards: Shards) -> bool:
    return FRACTION in shards.schema and shards.any((pl.col(EXIT) == Exit.EVENT.value) & (pl.col(FRACTION) < 1))


def most_events(shards: Shards, outcome: str) -> float:
    """Of any one patient, for a recurrent outcome."""
    return float(
        max(shards.each(lambda frame: frame.group_by(ID).agg(pl.col(outcome).sum())[outcome].to_numpy().max()))
    )


def carry_treatments(frame: pl.DataFrame, roles: Roles, complaints: Complaints, survival: bool) -> pl.DataFrame:
    """Fills each blank treatment with the patient's last."""
    names = [name for name in roles.treatment if name not in roles.onset]
    for name in names:
        complaints.tally(
            frame,
            pl.col(name).is_null() & carried_forward(name).is_not_null() & ~after(ends_follow_up(roles, survival)),
            "treatment_carried",
            f"As --carry-treatment asks, a blank '{name}' takes the patient's last value in {{rows}} (first: {{first}}).",
            warn=False,
        )
    return frame.with_columns(map(carried_forward, names))


def settle_treatments(
    frame: pl.DataFrame, roles: Roles, complaints: Complaints, decided: dict[str, list[int]]
) -> pl.DataFrame:
    """Refuses a blank where treatment is decided, and carries treatment through the periods where it is not."""
    if not any(frame[column].has_nulls() for column in roles.treatment):
        return frame
    blank = {column: pl.col(column).is_null() & pl.col(PERIOD).is_in(periods) for column, periods in decided.items()}
    # Someone lost in a period with no treatment on record left after the period before.
    early = pl.any_horizontal(blank.values()) & (pl.col(EXIT) >= Exit.ENDS_BEFORE.value) & ~FIRST
    complaints.tally(
        frame,
        early,
        "lost_before_treatment",
        "{patients} are lost in a period with no treatment on record (first: {first}), so follow-up ends with the period before.",
        warn=False,
    )
    left = (
        pl.when(pl.col(EXIT).shift(-1) == Exit.ENDS_BEFORE.value)
        .then(Exit.ENDS_AFTER.value)
        .otherwise(Exit.STOPS.value)
    )
    frame = frame.with_columns(pl.when(early.shift(-1)).then(left).otherwise(pl.col(EXIT)).cast(pl.Int8).alias(EXIT))
    frame = complaints.ledger.drop(frame, early, "no_treatment")
    for column, missing in blank.items():
        complaints.refuse(
            frame,
            missing,
            f"'{column}' is blank",
            blank_treatment_advice(roles),
        )
    return frame.with_columns(carried_forward(column) for column in roles.treatment)


def settle_fixed_columns(frame: pl.DataFrame, roles: Roles, complaints: Complaints) -> pl.DataFrame:
    """Gives every row its patient's first value of the columns that do not vary."""
    design = {roles.weights: "--weights", roles.cluster: "--cluster", roles.by: "--by"}
    fixed = list(dict.fromkeys([*roles.baseline, *filter(None, design)]))
    goes_on = frame.select(~FIRST).to_series()
    unsettled = [
        name for name in fixed if frame[name].has_nulls() or (goes_on & (frame[name] != frame[name].shift())).any()
    ]
    first_values = frame.select(pl.col(name).gather(at_entry(pl.int_range(pl.len()))) for name in unsettled).to_dict()
    for column, first_value in first_values.items():
        differs = pl.col(column).is_not_null() & pl.col(column).ne_missing(pl.lit(first_value))
        if column in design:
            complaints.refuse(
                frame,
                FIRST & pl.col(column).is_null(),
                f"'{column}' ({design[column]}) is blank",
                "Every patient needs a value.",
            )
            complaints.refuse(
                frame,
                differs,
                f"'{column}' ({design[column]}) changes to",
                "It must be the same in all of a patient's rows.",
                column,
            )
        complaints.tally(
            frame,
            differs,
            "baseline_varies",
            f"The baseline column '{column}' differs from the patient's first value in {{rows}} (first: {{first}}). The first value is used: list it in --covariates if it changes over time.",
        )
    if roles.weights:
        bad = (
            pl.col(roles.weights).is_not_null()
            if frame.schema[roles.weights] == pl.String
            else pl.col(roles.weights) < 0
        )
        complaints.refuse(
            frame, bad, f"the weight '{roles.weights}' is", "Weights must be numbers, zero or above.", roles.weights
        )
    return frame.with_columns(first_values.values())
