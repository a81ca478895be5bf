"""Opens what format 1 stored. A store gains what can be worked out from its rows, and a fit gets the cohort that it saw."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from dltmle.data.clock import period_ends
from dltmle.data.complaints import Complaints
from dltmle.data.describe import report_codings, with_codings
from dltmle.data.fingerprint import digest_of_frames
from dltmle.data.roles import PERIOD
from dltmle.data.runs import in_order
from dltmle.data.scatter import scatter
from dltmle.data.schema import Column, Schema
from dltmle.data.shards import Shards
from dltmle.data.trajectories import Exit


def ends_of_format_1(times: list[Any], width: float | None) -> list[float]:
    """Format 1 kept only the periods' labels, and their width if it was given."""
    if width is None and not any(isinstance(time, str) for time in times) and (np.diff(times) > 0).all():
        return period_ends(times)
    if width is None and all(isinstance(time, str) for time in times):
        moments = pl.Series(times).str.slice(0, 10).str.to_date("%Y-%m-%d", strict=False)
        if not moments.has_nulls() and moments.n_unique() == len(times):
            return period_ends(moments.cast(pl.Int64).to_numpy(), may_count_from_zero=False)
    return ((width or 1.0) * np.arange(1, len(times) + 1)).tolist()


def schema_of_format_1(document: dict[str, Any], shards: Shards) -> Schema:
    roles, intervals = document["roles"], document["layout"] in ("start-stop", "one row a patient")
    once = [name for name, periods in document["decided"].items() if len(periods) == 1 < len(document["times"])]
    schema = Schema.from_document(
        document
        | {
            "ends": ends_of_format_1(document["times"], roles["period"]),
            "unchanging": once if document["layout"] != "wide" and not roles["treatment_times"] else [],
            "loss_follows_events": False,
            "events_inside": False,
            "accounting": [],
            "rows_used": [],
        }
    )
    complaints = Complaints(schema.source, schema.time_name, lambda period: schema.times[int(period)])
    shards = replace(shards, complaints=complaints)
    coded: dict[str, Any] = {"outcome": with_codings(shards, [schema.outcome])[0]}
    for role in ("treatments", "baseline", "covariates"):
        coded[role] = with_codings(shards, getattr(schema, role), once_each=role == "baseline")
        report_codings(shards, coded[role], complaints, once_each=role == "baseline")
    if intervals and np.array(schema.exits)[:, Exit.ENDS_BEFORE :].any():
        complaints.say(
            "old_store",
            "This store does not keep when in a period follow-up ended, and counts each loss from its period's start, which makes risks too high. Prepare it again from the table.",
            warn=True,
        )
    return replace(
        schema,
        **coded,
        warnings=schema.warnings + complaints.notices(warn=True),
        notes=schema.notes + complaints.notices(warn=False),
    )


def as_fitted_in_format_1(schema: Schema, shards: Shards, wanted: str) -> tuple[Schema, Shards]:
    """The cohort as a fit of format 1, whose data had the fingerprint `wanted`, saw it.

    Every number was standardized by its mean and standard deviation, a rule acted only where treatment was
    decided, and polars' hash dealt the patients into shards.
    """

    def plain(column: Column) -> Column:
        return replace(column, coding=None, levels=column.levels if column.is_text else None)

    schema = replace(
        schema,
        unchanging=[],
        outcome=plain(schema.outcome),
        treatments=[replace(column, coding=None) for column in schema.treatments],
        baseline=[plain(column) for column in schema.baseline],
        covariates=[plain(column) for column in schema.covariates],
    )
    if schema.fingerprint != wanted and len(shards) > 1:
        dealt = scatter(shards, len(shards), shards.crew, None, lambda ids: ids.hash().to_numpy())
        dealt = dealt.map(lambda rows: in_order(rows, PERIOD))
        if digest_of_frames(dealt, schema) == wanted:
            return replace(schema, fingerprint=wanted), dealt
    return schema, shards
