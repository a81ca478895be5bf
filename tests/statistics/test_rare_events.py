"""Intervals where the followers have only a few events."""

import numpy as np
import polars as pl
import pytest
from cohorts import STATIC, codes, read, registry
from scipy import stats

import dltmle
from dltmle.inference.arcsine import Arcsine
from dltmle.inference.shared_events import with_own_events
from dltmle.logistic import expit


@pytest.mark.parametrize("size", [40, 2000])
def test_with_equal_weights_each_tail_is_right_on_average_and_never_far_out(size):
    """Exactly, over every count, for true risks that give from half an event to thirty."""
    events, truth = np.arange(size + 1)[:, None], np.linspace(0.5, 30, 400) / size
    risk, chance = events / size, stats.binom.pmf(events, size, truth)
    lower, upper = Arcsine(np.array(size)).interval(risk, np.sqrt(risk * (1 - risk) / size), 1.96)
    too_low, too_high = (chance * (upper < truth)).sum(0), (chance * (lower > truth)).sum(0)
    assert 0.02 < too_low.mean() < 0.03 and 0.02 < too_high.mean() < 0.03
    assert (too_low + too_high).max() < 0.08


@pytest.mark.parametrize("estimator", ["tmle", "ipw"])
def test_an_event_in_a_light_patient_does_not_make_the_treatment_look_safer(estimator):
    rng = np.random.default_rng(5)
    x = rng.normal(size=1000)
    treated = rng.random(1000) < expit(1.5 * x - 1.5)
    lightest, event, limits = np.argsort(-x * treated), (rng.random(1000) < 0.04) & ~treated, []
    for count in range(3):
        event[lightest[:count]] = True
        table = pl.DataFrame({"id": np.arange(1000), "t": 1, "x": x, "a": treated * 1, "y": event * 1})
        cohort = dltmle.Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y", covariates=["x"])
        result = dltmle.estimate(cohort, STATIC, preset="linear", repeats=1, threads=1, estimator=estimator)
        limits.append([result["always"].upper, (result["always"] - result["never"]).upper + result["never"].estimate])
    assert (np.array(limits) > 0.8 * np.array(limits[0])).all()


@pytest.fixture(scope="module")
def few_events():
    return dltmle.estimate(read(registry(500, 3)), STATIC, learner="glm", variance="robust", rmst=True)


def test_over_one_period_the_time_lost_has_the_risks_own_interval(few_events):
    risks, means = few_events.estimates.filter(horizon=1), few_events.rmst(whole_periods=True).filter(horizon=1)
    np.testing.assert_allclose(
        1 - means.select("upper", "lower").to_numpy(), risks.select("lower", "upper"), atol=1e-12
    )
    of_risks, of_means = few_events.contrasts.row(0, named=True), few_events.rmst_contrasts(True).row(0, named=True)
    assert (-of_means["upper"], of_means["p_value"]) == pytest.approx((of_risks["lower"], of_risks["p_value"]))


def test_a_risk_keeps_its_interval_as_a_percentage_or_as_survival(few_events):
    risk, row = few_events["always"], few_events.estimates.row(-1, named=True)
    assert (risk.lower, risk.upper) == pytest.approx((row["lower"], row["upper"]))
    assert ((100 * risk).upper, (1 - risk).lower) == pytest.approx((100 * risk.upper, 1 - risk.upper))
    assert (100 * risk - 100 * few_events["never"]).lower == pytest.approx(100 * (risk - few_events["never"]).lower)


def test_a_subgroup_that_is_one_cluster_is_not_supported_and_is_told_why():
    table = registry(800, 2).with_columns(site=pl.when(pl.col("sex") == 1).then(99).otherwise(pl.col("id") % 40))
    result = dltmle.estimate(read(table, cluster="site"), STATIC, learner="glm", by="sex")
    assert not result.estimates.filter(group=1)["supported"].any()
    assert "few_clusters" in codes(result) and "no_variation" not in codes(result)


def test_one_event_in_a_patient_who_follows_both_policies_is_no_finding():
    table = pl.DataFrame({"id": range(400), "t": 1, "a": [0, 1] * 200, "y": [1] + [0] * 399})
    cohort = dltmle.Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y")
    policies = {"never": 0, "observed": "natural", "again": "natural"}
    result = dltmle.estimate(cohort, policies, preset="linear", folds=2, repeats=1)
    assert result.contrasts.filter(policy="observed")["p_value"].min() > 0.3
    ratio = result["observed"] / result["never"]
    assert ratio.lower < 0.2 and ratio.upper > 2
    assert (result["again"] - result["observed"]).se < 1e-4 * result["observed"].se


@pytest.mark.parametrize(
    ("events", "found", "kept"), [(2, 0.99, 0.5), (2, 0.3, 0.3), (2, -0.9, -0.9), (198, 0.98, 0.98)]
)
def test_only_a_correlation_that_few_events_cannot_bear_out_is_lowered(events, found, kept):
    variance, risk = 0.001, np.full((2, 1), 0.1)
    covariance = with_own_events(variance * np.array([[1, found], [found, 1]]), risk, np.full((2, 1), events))
    assert covariance / variance == pytest.approx(np.array([[1, kept], [kept, 1]]))
