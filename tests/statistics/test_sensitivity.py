"""Bounds under unmeasured confounding, in worlds where the hidden cause is known."""

import functools
import itertools

import numpy as np
import polars as pl
import pytest
from cohorts import codes, quick, read, registry
from hidden_cause import PERIODS, POLICIES, HiddenCause
from polars.testing import assert_frame_equal

import dltmle

WORLDS = [HiddenCause(1, 2.0), HiddenCause(2, 3.0, loss=0.05), HiddenCause(3, 1.5, loss=0.1)]
COLUMNS = {"id": "id", "time": "t", "treatment": "A", "outcome": "Y", "covariates": "L", "censoring": "lost"}


@functools.cache
def fit_of(world):
    cohort = dltmle.Cohort.from_long(world.table(40_000), frequency="count", **COLUMNS)
    return dltmle.train(cohort, POLICIES | {"natural": "natural"}, preset="linear", folds=2, threads=1)


@functools.cache
def result_of(world):
    return fit_of(world).estimate(sensitivity=[1, 1.2, world.gamma])


def risks(table):
    return table.filter(pl.col("reference").is_null())


@pytest.mark.parametrize("seed", range(30))
def test_the_exact_bounds_hold_the_truth_on_both_sides(seed):
    world = HiddenCause(seed, 1 + seed / 10, loss=0.1 * (seed % 2))
    for name in POLICIES:
        low, high = (world.bound(name, PERIODS, world.gamma, upper) for upper in (False, True))
        assert low - 1e-12 <= world.truth(name, PERIODS) <= high + 1e-12


@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.slow_cases("world0", "world1")
def test_the_estimates_are_the_exact_bounds_and_hold_a_truth_that_the_usual_interval_misses(world):
    table, missed = risks(result_of(world).sensitivity).filter(pl.col("policy") != "natural"), 0
    for row in table.to_dicts():
        exact = [world.bound(row["policy"], row["horizon"], row["gamma"], upper) for upper in (False, True)]
        assert [row["low"], row["high"]] == pytest.approx(exact, abs=0.004)
        truth = world.truth(row["policy"], row["horizon"])
        assert row["gamma"] < world.gamma or row["low"] < truth < row["high"]
        missed += row["gamma"] == 1 and not row["lower"] < truth < row["upper"]
    assert missed >= 3


@pytest.mark.parametrize("world", WORLDS)
def test_a_gamma_of_1_gives_the_usual_rows_and_larger_ones_widen(world):
    result = result_of(world)
    at_one, usual = (
        result.sensitivity.filter(gamma=1),
        pl.concat([result.estimates, result.contrasts.filter(kind="difference")], how="diagonal"),
    )
    for name, column in {"low": "estimate", "high": "estimate", "lower": "lower", "upper": "upper"}.items():
        np.testing.assert_allclose(at_one[name], usual[column], atol=1e-9)
    tables = result.sensitivity.filter(pl.col("policy") != "natural").partition_by("gamma")
    for narrow, wide in itertools.pairwise(tables):
        assert (wide["low"] < narrow["low"]).all() and (wide["high"] > narrow["high"]).all()
        assert (wide["lower"] < wide["low"]).all() and (wide["upper"] > wide["high"]).all()
    natural = risks(result.sensitivity).filter(policy="natural")
    np.testing.assert_allclose(natural["low"], natural["high"], atol=1e-6)


def test_a_difference_takes_opposite_sides_and_follows_the_reference():
    table = result_of(WORLDS[0]).against("always").sensitivity.filter(gamma=2, horizon=PERIODS)
    never, always = (
        risks(table).row(by_predicate=pl.col("policy") == name, named=True) for name in ("never", "always")
    )
    (row,) = table.filter(policy="never", reference="always").to_dicts()
    assert (row["low"], row["high"]) == pytest.approx((never["low"] - always["high"], never["high"] - always["low"]))


def test_the_conclusion_tips_where_the_interval_reaches_zero():
    world = WORLDS[1]
    (row,) = result_of(world).tipping.filter(policy="always").to_dicts()
    assert 1 < row["gamma"] < row["gamma_of_estimate"]
    there = fit_of(world).estimate(sensitivity=[row["gamma"], row["gamma_of_estimate"]]).sensitivity
    first, second = there.filter(policy="always", reference="never", horizon=PERIODS).to_dicts()
    assert min(abs(first["lower"]), abs(first["upper"])) < 1e-3 and min(abs(second["low"]), abs(second["high"])) < 1e-3


def test_bounds_are_stored_and_follow_the_level(tmp_path):
    (result := result_of(WORLDS[0])).save(tmp_path)
    loaded = dltmle.Result.load(tmp_path)
    assert_frame_equal(loaded.sensitivity, result.sensitivity), assert_frame_equal(loaded.tipping, result.tipping)
    assert (loaded.at_level(0.5).sensitivity["lower"] > result.sensitivity["lower"]).all()


def test_a_policy_with_no_bounds_is_named_and_left_out():
    cohort = read(registry(300, 3))
    result = quick(cohort, {"never": 0, "coin": "bernoulli(0.5)"}, sensitivity=2)
    assert "no_bounds" in codes(result) and set(result.sensitivity["policy"]) == {"never"} and not result.tipping.height
    with pytest.raises(dltmle.OptionError, match="there is none"):
        quick(cohort, {"coin": "bernoulli(0.5)"}, sensitivity=2)


@pytest.mark.parametrize("given", [0.5, "a lot", [2, np.inf], [np.nan], {"gamma": 2}])
def test_a_gamma_that_is_no_odds_ratio_is_refused(given):
    with pytest.raises(dltmle.OptionError, match="takes odds ratios"):
        fit_of(WORLDS[0]).estimate(sensitivity=given)
