"""The robust variance, degrees of freedom, and repeated splits into folds."""

from unittest import mock

import numpy as np
import polars as pl
import pytest
from cohorts import STATIC, codes, quick, read, registry
from scipy import stats
from scipy.optimize import brentq

import dltmle
from dltmle.inference import heavy_weights
from dltmle.inference.modelled_squares import of_measurements
from dltmle.logistic import expit, logit
from dltmle.report.methods import methods_paragraphs


def one_decision(patients, steepness, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=patients)
    chance, q = expit(steepness * x), expit(-1 - 0.5 * x)
    weight = (rng.random(patients) < chance) / chance
    return (rng.random(patients) < q) * 1.0, q, weight


def targeted(y, q, weight, **options):
    return dltmle.target(y, q_policy={"a": q[:, None]}, ratios={"a": weight[:, None]}, weight_bound=1e9, **options)


def solved(y, q, weight):
    return expit(logit(q) + brentq(lambda epsilon: weight @ (y - expit(logit(q) + epsilon)), -3, 3))


def reach_in_logits(found):
    """Of the interval, in standard errors."""
    mean = found.estimate
    return (logit(np.array(found.upper)) - logit(np.array(mean))) * mean * (1 - mean) / found.se


@pytest.mark.parametrize("seed", range(4))
def test_the_robust_variance_is_the_formula_of_the_docs(seed):
    y, q, weight = one_decision(n := 400, 1.5, seed)
    found = targeted(y, q, weight)["a"]
    q = solved(y, q, weight)
    first, residual = q - q.mean(), weight * (y - q)
    s, t = weight / weight.sum(), weight**2 / (weight**2).sum()
    count, kept = 1 / (t @ t), 1 - 2 * s @ t + s @ s
    gain = max(1, (q @ (1 - q)) / (weight @ (q * (1 - q))))
    wanted = gain**2 * (20 * weight**2 @ (q * (1 - q)) + count * (residual @ residual) / kept) / (20 + count)
    influence = first * np.sqrt(n / (n - 1)) + residual * np.sqrt(wanted / (residual @ residual))
    assert found.estimate == pytest.approx(q.mean(), abs=1e-6)
    assert found.se == pytest.approx(np.linalg.norm(influence) / n, rel=1e-4)
    freedom = (count - 1 + 20) * (1 + first @ first / wanted) ** 2
    risk, by_weights = q.mean(), 1 / (s @ s)
    by_model = risk * (1 - risk) / (weight**2 @ (q * (1 - q)) / n**2)
    h = np.average([1 / by_weights, 1 / by_model], weights=[1, by_weights * risk * (1 - risk)]) / 2
    angle, upper = np.arcsin(np.sqrt([(risk + h) / (1 + 2 * h), found.upper]))
    angle_se = np.sqrt((found.se**2 + 2 * h**2) / (4 * (risk + h) * (1 - risk + h)))
    assert (upper - angle) / angle_se == pytest.approx(stats.t.ppf(0.975, freedom), rel=1e-4)


def test_a_heavy_patient_who_happens_to_have_no_event_still_counts():
    y, q, weight = one_decision(1000, 0.2)
    q[:3], weight[:3], y[:3] = 0.15, 45, 0
    robust, plain = (targeted(y, q, weight, variance=name)["a"] for name in ("robust", "plain"))
    assert robust.estimate == plain.estimate
    assert robust.se > 1.25 * plain.se


def test_with_light_weights_the_two_variances_agree_even_if_the_outcome_model_is_wrong():
    y, q, weight = one_decision(20_000, 0.3)
    robust, plain = (targeted(y, q**4, weight, variance=name)["a"] for name in ("robust", "plain"))
    assert (robust.se, robust.upper) == pytest.approx((plain.se, plain.upper), rel=0.02)


def test_a_proportion_is_not_given_the_variance_of_an_event():
    _, q, weight = one_decision(300, 1.0)
    y = q + np.random.default_rng(1).normal(0, 0.01, 300)
    assert targeted(y, q, weight)["a"].se < 1.05 * targeted(y, q, weight, variance="plain")["a"].se


@pytest.mark.parametrize("seed", range(3))
def test_the_robust_variance_of_a_measurement_is_the_formula_of_the_docs(seed):
    _, q, weight = one_decision(n := 400, 1.5, seed)
    y = np.random.default_rng(seed).beta(20 * q, 20 * (1 - q))
    found = targeted(y, q, weight, bounds=(0, 1))["a"]
    q = solved(y, q, weight)
    first, residual = q - q.mean(), weight * (y - q)
    s, t = weight / weight.sum(), weight**2 / (weight**2).sum()
    count, kept = 1 / (t @ t), 1 - 2 * s @ t + s @ s
    modelled, its_freedom = (weight @ weight) * (s @ (y - q) ** 2), min(20, 1 / (s @ s) - count)
    gain = max(1, (q @ (1 - q)) / (weight @ (q * (1 - q))))
    wanted = gain**2 * (its_freedom * modelled + count * (residual @ residual) / kept) / (its_freedom + count)
    influence = first * np.sqrt(n / (n - 1)) + residual * np.sqrt(wanted / (residual @ residual))
    assert found.se == pytest.approx(np.linalg.norm(influence) / n, rel=1e-4)
    freedom = (count - 1 + its_freedom) * (1 + first @ first / wanted) ** 2
    assert reach_in_logits(found) == pytest.approx(stats.t.ppf(0.975, freedom), rel=1e-4)


def test_one_heavy_patient_does_not_leave_a_measurement_with_one_degree_of_freedom():
    y, weight = np.random.default_rng(0).normal(0.5, 0.1, 400), np.append(40.0, np.full(399, 0.9))
    found = targeted(y, np.full(400, 0.5), weight, bounds=(0, 1))["a"]
    known = 1.96 * 0.1 * np.linalg.norm(weight) / weight.sum()
    assert found.upper - found.estimate == pytest.approx(known, rel=0.15)


def test_each_period_of_a_measurement_has_its_own_spread_and_weights():
    rng, n = np.random.default_rng(0), 20_000
    ratios = rng.lognormal(-0.18, 0.6, (n, 2))
    steps = rng.normal(0, [0.1, 0.02], (n, 2))
    q, y = np.column_stack([np.full(n, 0.5), 0.5 + steps[:, 0]]).clip(0.01, 0.99), (0.5 + steps.sum(1)).clip(0, 1)
    with mock.patch.object(heavy_weights, "of_measurements", wraps=of_measurements) as spy:
        dltmle.target(y, q_policy={"a": q}, ratios={"a": ratios}, weight_bound=1e9, bounds=(0, 1))
    wanted = (ratios.cumprod(1) ** 2).sum(0) @ [0.1**2, 0.02**2]
    assert of_measurements(*spy.call_args.args) == pytest.approx([wanted], rel=0.04)


def test_clusters_count_by_their_sizes():
    y, q, _ = one_decision(3000, 0)
    even, lopsided = np.arange(3000) % 30, np.where(np.arange(3000) < 1500, 0, np.arange(3000) % 30)
    results = [targeted(y, q, np.ones(3000), clusters=own, bounds=(0, 2)) for own in (even, lopsided)]
    reach = [(result["a"].upper - result["a"].estimate) / result["a"].se for result in results]
    shares = np.bincount(lopsided) / 3000
    assert reach == pytest.approx(stats.t.ppf(0.975, [29, 1 / (shares @ shares) - 1]))
    assert not codes(results[0]) and "30 clusters, which count as only 4" in results[1].warnings[0].message


def test_clusters_of_one_patient_are_as_good_as_none():
    rng = np.random.default_rng(0)
    y, q, weights = rng.random(1000) < 0.3, np.full(1000, 0.3), np.exp(1.2 * rng.normal(size=1000) - 0.72)
    alone, clustered = (targeted(y * 1.0, q, weights, clusters=own) for own in (None, np.arange(1000)))
    assert "few_clusters" not in codes(clustered)
    np.testing.assert_allclose(*(own.estimates.select("lower", "upper") for own in (alone, clustered)), rtol=1e-3)


def test_one_dominant_cluster_supports_no_interval():
    y, q, _ = one_decision(3000, 0)
    result = targeted(y, q, np.ones(3000), clusters=np.maximum(np.arange(3000) - 2900, 0))
    assert result.estimates.select("supported", "lower", "upper").row(0) == (False, 0, 1)
    assert codes(result) == {"few_clusters"}


def test_repeats_bring_two_seeds_together():
    cohort = read(registry(400, 1))

    def gap(repeats):
        runs = [dltmle.estimate(cohort, STATIC, learner="glm", folds=2, repeats=repeats, seed=own) for own in range(4)]
        return np.std([run.estimates["estimate"] for run in runs], axis=0).mean()

    assert gap(9) < 0.6 * gap(1)


def test_the_spread_between_splits_is_in_the_robust_variance(monkeypatch):
    fit = dltmle.train(read(registry(400, 3)), STATIC, learner="glm", folds=2, repeats=3)
    with_spread, with_events = fit.estimate().estimates.select("se", pl.col("estimate") > 0)
    monkeypatch.setattr("dltmle.job.infer._between_splits", lambda *_: 0)
    assert (with_spread > fit.estimate().estimates["se"]).filter(with_events).all()


def test_a_small_cohort_is_split_several_times_and_its_fit_keeps_them_all(tmp_path):
    cohort = read(registry(200, 2))
    fit = dltmle.train(cohort, STATIC, preset="linear")
    result = fit.estimate()
    assert result.run["repeats"] > 1 == quick(cohort).run["repeats"]
    assert f"averaged over {result.run['repeats']} splits" in " ".join(methods_paragraphs(result._contents))
    fit.save(tmp_path)
    assert dltmle.Fit.load(tmp_path, cohort).estimate().estimates.equals(result.estimates)
    with pytest.raises(dltmle.OptionError, match="one fold"):
        dltmle.estimate(cohort, STATIC, learner="glm", repeats=2)


def test_no_patient_is_predicted_by_a_model_that_saw_them():
    class Remembering:
        def __init__(self, patients=()):
            self.patients = patients

        def fit(self, task, patients, context):
            return Remembering(patients)

        def predict(self, block):
            assert not np.isin(block.patients, self.patients).any()
            logits = {name: np.zeros((len(own.row), 1)) for name, own in block.examples.items()}
            return dltmle.learners.Predictions(logits, np.zeros((block.nodes, 2, len(block.horizons))))

    result = dltmle.estimate(read(registry(100, 2)), STATIC, learner=Remembering(), folds=3, repeats=3)
    assert result.estimates.filter(pl.col("estimate").is_null()).is_empty()


def test_a_censoring_model_makes_no_large_weight_of_noise():
    """Follow-up ends for most in the last periods, at random. Ten covariates have nothing to do with it."""
    spreads = []
    for seed in range(5):
        rng, noise = np.random.default_rng(seed), list("bcdefghijk")
        end, event = rng.uniform(4.5, 8.3, 900), rng.exponential(10, 900)
        columns = {"days": np.minimum(end, event), "y": (event < end) * 1, "a": rng.integers(0, 2, 900)}
        table = pl.DataFrame(columns | {name: rng.normal(size=900) for name in noise})
        cohort = dltmle.Cohort.from_follow_up(
            table, follow_up="days", period=1, treatment="a", outcome="y", baseline=noise
        )
        fit = dltmle.train(cohort, {"natural": "natural"}, preset="linear", folds=4, horizons="last")
        weights = fit.weights("natural").filter(pl.col("weight") > 0, period=7)
        weights = weights.join(table.select("a").with_row_index("id", 1).cast(pl.Int64), on="id")
        spreads.append(weights.select((pl.col("weight") / pl.col("weight").median().over("fold", "a")).max()).item())
    assert np.mean(spreads) < 1.3
