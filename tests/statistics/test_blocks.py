"""A part of a block, or of its predictions, is what working out that part alone would give."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
import polars as pl
import pytest
from cohorts import STATIC, read, registry

from dltmle import Cohort, simulate
from dltmle.estimators.chains import build_chains
from dltmle.estimators.weights import Weigher
from dltmle.learners import FitContext, Task
from dltmle.learners.network.learner import TransformerLearner
from dltmle.learners.without_network import PathLearner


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


WORLDS = ["registry", "registry-stops", "registry-stochastic", "levels", "dose", "pressure"]
KINDS = pytest.mark.parametrize("make", [*WORLDS, surveyed_trial_with_codes, lost_inside_periods])


@pytest.mark.parametrize("members", [[0], [59], [1, 2, 17, 30, 58], range(60)], ids=str)
@KINDS
def test_a_part_is_what_reading_gives(make, members):
    task = of_world(make) if isinstance(make, str) else make()
    assert_same(
        task.block_of_first_rows(np.arange(60)).part(np.array(members)),
        task.block_of_first_rows(np.array(members)),
        "block",
    )


def keeping_to_a_condition():
    return Task(read(registry(60)), {"stay": "keep(treated = 0)", "always": 1})


def fitted(learner, task, patients, monkeypatch):
    if learner == "linear":
        return PathLearner(searches=False).fit(task, patients, FitContext())
    model = TransformerLearner(learner, {"max_epochs": 1}).fit(task, patients, FitContext())
    monkeypatch.setattr(type(model), "_share", lambda *_: 1.0)
    return replace(model, parameters=model.architecture.initialize(np.random.default_rng(0)))


@pytest.mark.parametrize("learner", ["linear", "no-search", "paper"])
@pytest.mark.parametrize("make", [*WORLDS, surveyed_trial_with_codes, lost_inside_periods, keeping_to_a_condition])
def test_chains_read_no_value_that_is_left_out_for_followers(make, learner, monkeypatch):
    task, everyone = of_world(make) if isinstance(make, str) else make(), np.arange(60)
    model, block = fitted(learner, task, everyone, monkeypatch), task.block(everyone)

    def chains(predictions):
        weights = Weigher(50)(block, predictions.mechanisms, predictions.values)
        return [
            build_chains(block, predictions.values[:, policy], own.probability, own.link, block.regressed(policy))
            for policy, own in enumerate(weights)
        ]

    whole, for_followers = model.predict(block), model.predict_for_followers(block)
    everyone_follows = all(policy.random for policy in task.policies)
    if learner == "linear" or make == "registry":  # a network leaves out only whole branches
        assert np.array_equal(for_followers.values, whole.values) == everyone_follows
    assert_same(for_followers.mechanisms, whole.mechanisms, "mechanisms")
    assert_same(model.predict_mechanisms(block), whole.mechanisms, "mechanisms alone")
    assert_same(chains(for_followers), chains(whole), "chains")


def test_a_learner_that_writes_into_its_block_spoils_no_other():
    task, everyone = of_world("registry"), np.arange(60)
    task.block(everyone).covariates[:] = 0
    assert task.block(everyone).covariates.any()
