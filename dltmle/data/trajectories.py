"""Cuts each patient's rows to the periods at risk, and says how every row ends."""

from __future__ import annotations

from enum import IntEnum

import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.data.roles import COMPETING, ENDED, EXIT, LOST, PERIOD, TIME, Roles
from dltmle.data.runs import FIRST, LAST, after, carried_forward, from_here_on, so_far
from dltmle.data.shards import Shards
from dltmle.errors import InputError


class Exit(IntEnum):
    """What follows a row's treatment. Codes from LOST up are the reasons for censoring. Cohort stores hold these."""

    CONTINUES = 0
    EVENT = 1
    COMPETING = 2
    STOPS = 3  # the outcome was seen, and no row follows
    ENDS_AFTER = 4  # the same, because the study ended
    ENDS_BEFORE = 5  # the study ended before the outcome was seen
    LOST = 6


def infer_outcome_type(shards: Shards, roles: Roles, complaints: Complaints) -> str:
    """Survival if the outcome is 0/1 and the rows after a 1 are only padding."""
    outcome = pl.col(roles.outcome)
    changed = ~FIRST & pl.any_horizontal(
        pl.col(column) != pl.col(column).shift() for column in (*roles.treatment, *roles.covariates[:50])
    )
    later = after(outcome == 1)
    facts = {
        "other": (outcome != 0) & (outcome != 1),
        "recovers": later & (outcome == 0),
        "informative": (later & changed) | (after(later & (outcome == 0)) & (outcome == 1)),
        "changes": changed,
        "before_last": ~LAST & outcome.is_not_null(),
        "several": ~LAST,
        "lasting": ~LAST & (outcome != 0),
        "large": (outcome.abs() > 9) | (outcome != outcome.floor()),
        "filled": outcome.is_not_null(),
    }
    for frame in shards:
        if frame.schema[roles.outcome] == pl.String:
            complaints.refuse(
                frame,
                outcome.is_not_null(),
                f"the outcome '{roles.outcome}' is",
                "It must be a number, or yes or no.",
                roles.outcome,
            )
        if roles.outcome_type == "survival":
            complaints.refuse(
                frame,
                facts["other"],
                f"the survival outcome '{roles.outcome}' is",
                "It must be 0 or 1. Competing events go in a column of their own, named by --competing.",
                roles.outcome,
            )
    if roles.outcome_type:
        return roles.outcome_type
    counts = [frame.select(**{name: fact.sum() for name, fact in facts.items()}) for frame in shards]
    seen = pl.concat(counts).sum().row(0, named=True)
    # Values other than 0 and 1 are codes or slips, not measurements, if they are rare or only ever end a trajectory.
    ending = seen["before_last"] and not seen["lasting"] and not seen["large"]
    if roles.follow_up or roles.stop or ending or seen["other"] < seen["filled"] / 200:
        for frame in shards:
            complaints.refuse(
                frame,
                facts["other"],
                f"'{roles.outcome}' looks like an event, but is",
                "An event is 0 or 1, and a competing event needs its own column, named by --competing. For a measurement, add --outcome-type measured.",
                roles.outcome,
            )
    at_the_end = seen["several"] and not seen["before_last"]
    measured = seen["other"] or at_the_end or (seen["recovers"] and (seen["informative"] or not seen["changes"]))
    return "measured" if measured else "survival"


def _fill_gaps(frame: pl.DataFrame, roles: Roles, survival: bool) -> pl.DataFrame:
    period, added = pl.col(PERIOD), "dltmle:added"
    following = pl.when(LAST).then(period + 1).otherwise(period.shift(-1))
    frame = frame.with_columns(pl.int_ranges(period, following, dtype=pl.Int32).alias(added)).explode(added)
    real = pl.col(added) == period
    return frame.with_columns(
        pl.when(real).then(pl.col(*roles.covariates, TIME)),
        pl.when(real).then(pl.col(roles.outcome)).otherwise(0.0 if survival else None),
        pl.col(added).alias(PERIOD),
    ).drop(added)


def cut_trajectories(
    frame: pl.DataFrame, roles: Roles, complaints: Complaints, survival: bool, blank_reason: int
) -> pl.DataFrame:
    """Keeps the rows at risk and adds EXIT. `blank_reason` is the censoring reason for a blank survival outcome."""
    outcome, period = pl.col(roles.outcome), pl.col(PERIOD)
    lost, ended, competing = pl.col(LOST) > 0, pl.col(ENDED), pl.col(COMPETING) == 1
    over = after(lost | (ended > 0) | competing | ((outcome == 1) & survival))
    complaints.tally(
        frame,
        over,
        "rows_after_exit",
        "{rows} after an event or the end of follow-up (first: {first}) are not used.",
        warn=False,
    )
    frame = frame.filter(~over)

    skips = ~FIRST & (period.diff() > 1)
    if roles.gaps == "carry":
        complaints.tally(
            frame,
            skips,
            "skipped_periods",
            "{rows} follow skipped periods (first: {first}). Treatment and covariates are carried through each gap, with no event in it.",
        )
        frame = _fill_gaps(frame, roles, survival)
    else:
        complaints.tally(
            frame,
            skips & ~after(skips),
            "skipped_periods",
            "{patients} come back after skipping a period (first: {first}). Their follow-up ends before the gap, and is corrected for as a loss. --gaps carry fills the gaps instead.",
        )
        complaints.tally(
            frame, so_far(skips), "rows_after_gap", "{rows} after a skipped period are not used.", warn=False
        )
        frame = frame.filter(~so_far(skips))

    unseen = lost | (ended == 1)
    ignored = (unseen | competing) & (outcome == 1 if survival else outcome.is_not_null() & (outcome != 0))
    complaints.tally(
        frame,
        ignored,
        "outcome_unseen",
        f"{{rows}} hold a value of '{roles.outcome}' in the period of a loss or a competing event (first: {{first}}). Those come first in a period, so the value is not used.",
    )
    blank = outcome.is_null() & ~unseen & ~competing & survival
    trailing = blank & ~from_here_on(~blank)
    complaints.refuse(
        frame,
        blank & ~trailing,
        f"'{roles.outcome}' is blank",
        "The patient is still at risk: fill it in, end follow-up there with --censoring, or use --outcome-type measured.",
    )
    code = (
        pl.when(ended == 1).then(Exit.ENDS_BEFORE.value)
        .when(lost).then(pl.col(LOST) + (Exit.LOST.value - 1))
        .when(competing).then(Exit.COMPETING.value)
        .when(blank).then(Exit.LOST.value + blank_reason)
        .when((outcome == 1) & survival).then(Exit.EVENT.value)
        .when(ended == 2).then(Exit.ENDS_AFTER.value)
        .when(LAST).then(Exit.STOPS.value)
        .otherwise(Exit.CONTINUES.value)
    )  # fmt: skip
    frame = frame.with_columns(
        code.cast(pl.Int8).alias(EXIT), pl.when(~unseen & ~competing).then(outcome).alias(roles.outcome)
    )
    padding = after(pl.col(EXIT) != Exit.CONTINUES.value)
    complaints.tally(
        frame,
        padding,
        "rows_after_blank",
        "{rows} after a patient's outcomes turn blank for good are not used.",
        warn=False,
    )
    return frame.filter(~padding)


def last_period(shards: Shards, roles: Roles, complaints: Complaints) -> int:
    """The last period in which any outcome is seen."""
    seen = pl.col(roles.outcome).is_not_null()
    lasts = [frame.select(pl.col(PERIOD).filter(seen).max()).item() for frame in shards]
    if all(last is None for last in lasts):
        raise InputError(f"{complaints.source}: '{roles.outcome}' is never seen while a patient is at risk.")
    return int(max(last for last in lasts if last is not None))


def settle_treatments(
    frame: pl.DataFrame, roles: Roles, complaints: Complaints, decided: dict[str, list[int]]
) -> pl.DataFrame:
    """Refuses a blank where treatment is decided, and carries treatment through the periods where it is not."""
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
    frame = frame.with_columns(
        pl.when(early.shift(-1)).then(left).otherwise(pl.col(EXIT)).cast(pl.Int8).alias(EXIT)
    ).filter(~early)
    for column, missing in blank.items():
        complaints.refuse(
            frame,
            missing,
            f"'{column}' is blank",
            "The patient is still at risk. Fill it in, or end follow-up there with --censoring.",
        )
    return frame.with_columns(carried_forward(column) for column in roles.treatment)


def settle_fixed_columns(frame: pl.DataFrame, roles: Roles, complaints: Complaints) -> pl.DataFrame:
    """Gives every row its patient's first value of the columns that do not vary."""
    design = {roles.weights: "--weights", roles.cluster: "--cluster", roles.by: "--by"}
    fixed = list(dict.fromkeys([*roles.baseline, *filter(None, design)]))
    entry = pl.when(FIRST).then(pl.int_range(pl.len())).forward_fill()
    starts = frame.select(entry).to_series()
    for column in fixed:
        differs = pl.col(column).is_not_null() & pl.col(column).ne_missing(pl.lit(frame[column].gather(starts)))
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
    return frame.with_columns(frame[column].gather(starts) for column in fixed)
