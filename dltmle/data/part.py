"""Some of a cohort's patients, dealt and described as they would be if the table had held no others."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from dltmle.arrays import Flags
from dltmle.data.codes import Vocabulary
from dltmle.data.describe import with_codings
from dltmle.data.roles import PERIOD, STARTS
from dltmle.data.runs import in_order, so_far
from dltmle.data.scatter import scatter
from dltmle.data.schema import Column, Schema, count_by_period, describe_columns
from dltmle.data.shards import Load, Shards, shard_count
from dltmle.runtime.crew import Crew


def _described(shards: Shards, columns: list[Column], once_each: bool = False, own_levels: bool = True) -> list[Column]:
    """Labelled codes keep their levels, and so does text unless it is to have its `own_levels`."""
    found = describe_columns(shards, {column.name: column.kind for column in columns}, once_each)
    described = [
        new if new.is_text and own_levels else replace(new, levels=old.levels)
        for old, new in zip(columns, found, strict=True)
    ]
    return with_codings(shards, described, once_each)


def _rows_of_starters(load: Load, starts: Flags, periods: int) -> Load:
    def rows() -> pl.DataFrame:
        frame = load().with_columns(pl.Series(STARTS, starts))
        patient = (pl.col(PERIOD) == 0).cum_sum()
        return frame.filter(patient.is_in(patient.filter(STARTS).implode()) & (pl.col(PERIOD) < periods))

    return rows


def part_of_cohort(
    schema: Schema, shards: Shards, starts: list[Flags], periods: int, threads: int
) -> tuple[Schema, Shards]:
    """The first `periods` rows of the patients who start a trial. `starts` marks those rows of each shard, and becomes STARTS.

    The counts by period leave out the rows before a patient's first trial, which are only history.
    """
    roles, crew = schema.roles, Crew(threads)
    loaders = [
        _rows_of_starters(load, own, periods) for load, own in zip(shards.loaders, starts, strict=True) if own.any()
    ]
    part = Shards(loaders, crew=crew).map(lambda frame: frame)
    count = shard_count(sum(part.each(len)), len(roles.treatment + roles.baseline + roles.covariates) + 4)
    if count != len(part):
        part = scatter(part, count, crew, None).map(lambda frame: in_order(frame, PERIOD))
    treatments = _described(part, schema.treatments, own_levels=False)
    counted = part.viewed(lambda frame: frame.filter(so_far(pl.col(STARTS))))
    described = replace(
        schema,
        outcome=_described(part, [schema.outcome])[0],
        treatments=treatments,
        baseline=_described(part, schema.baseline, once_each=True),
        covariates=_described(part, schema.covariates),
        vocabulary=Vocabulary.of(part, roles.codes, schema.source) if roles.codes else None,
        times=schema.times[:periods],
        ends=schema.ends[:periods],
        enrolled=True,
        **count_by_period(counted, periods, len(schema.reasons), roles.outcome, treatments),
    )
    return described, part
