"""A part of a block is what reading those patients alone would give."""

from dataclasses import fields, is_dataclass

import numpy as np
import polars as pl
import pytest
from cohorts import STATIC, read, registry

from dltmle import Cohort, simulate
from dltmle.learners import Task


def of_world(name):
    world = simulate.world(name)
    return Task(world.cohort(60, 4), world.policies)


def surveyed_trial_with_codes():
    codes = pl.when(pl.col("sbp") > 0).then(pl.format("{} c{}", pl.lit("high"), pl.col("id") % 4))
    table = registry(60).with_columns(w=1 + pl.col("id") % 3, site=pl.col("id") % 7, dx=codes.str.split(" "))
    return Task(read(table, weights="w", cluster="site", codes="dx"), STATIC, treatment_probability=0.5)


def lost_inside_periods():
    rng = np.random.default_rng(0)
    table = pl.DataFrame({"x": rng.random(60), "a": rng.integers(2, size=60), "time": rng.uniform(0, 3, 60)})
    table = table.with_columns(y=rng.integers(2, size=60))
    return Task(
        Cohort.from_follow_up(table, follow_up="time", period=1, treatment="a", outcome="y", baseline="x"), STATIC
    )


def assert_same(ours, theirs, name):
    if ours is theirs:
        return
    if is_dataclass(ours):
        ours, theirs = ({field.name: getattr(own, field.name) for field in fields(own)} for own in (ours, theirs))
    elif isinstance(ours, list):
        ours, theirs = dict(enumerate(ours)), dict(enumerate(theirs))
    if not isinstance(ours, dict):
        return np.testing.assert_array_equal(ours, theirs, err_msg=name, strict=True)
    assert ours.keys() == theirs.keys()
    for key in ours:
        assert_same(ours[key], theirs[key], f"{name}.{key}")


@pytest.mark.parametrize("members", [[0], [59], [1, 2, 17, 30, 58], range(60)], ids=str)
@pytest.mark.parametrize(
    "make",
    [
        "registry-stops",
        "registry-stochastic",
        "levels",
        "dose",
        "pressure",
        surveyed_trial_with_codes,
        lost_inside_periods,
    ],
)
def test_a_part_is_what_reading_gives(make, members):
    task = of_world(make) if isinstance(make, str) else make()
    assert_same(task._read(np.arange(60)).part(np.array(members)), task._read(np.array(members)), "block")


def test_a_learner_that_writes_into_its_block_spoils_no_other():
    task, everyone = of_world("registry"), np.arange(60)
    task.block(everyone).covariates[:] = 0
    assert task.block(everyone).covariates.any()
