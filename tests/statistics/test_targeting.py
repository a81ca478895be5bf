import discrete_world as world
import numpy as np
import pytest
from cohorts import evidence_of, read, registry
from hypothesis import given
from hypothesis import strategies as st

import dltmle
from dltmle.estimand import task
from dltmle.estimators import chain_store
from dltmle.estimators.solution import Sample
from dltmle.estimators.table import TARGETING
from dltmle.inference.intervals import Confidence, band_quantile, summary
from dltmle.roots import nearest_root


def limit(rule, wrong, targeting):
    options = {"learner": world.Oracle(wrong), "folds": 1, "targeting": targeting, "weight_bound": np.inf}
    return dltmle.estimate(world.COHORT, {"p": rule}, **options).estimates["estimate"].to_numpy()


@pytest.mark.parametrize("targeting", ["td", "sequential"])
@pytest.mark.parametrize(
    ("rule", "wrong"),
    # An odds multiplier is defined by the treatment mechanism, so it cannot survive getting that wrong.
    [
        (rule, wrong)
        for rule in world.POLICIES
        for wrong in ("values", "mechanisms")
        if (rule, wrong) != ("odds(3)", "mechanisms")
    ],
)
def test_the_enumerated_truth_is_recovered_when_either_half_is_wrong(rule, wrong, targeting, no_fading):
    np.testing.assert_allclose(limit(rule, wrong, targeting), world.truth(rule), atol=1e-6)


def test_without_targeting_wrong_values_give_a_wrong_answer():
    assert np.abs(limit("1", "values", "none") - world.truth("1")).min() > 0.1


def test_the_odds_multipliers_influence_value_is_the_derivative_of_its_truth():
    """In one period the estimand is a closed form of the cell counts, which can be differentiated directly."""
    fit = dltmle.train(
        world.COHORT, {"p": "odds(3)"}, learner=world.Oracle(), folds=1, weight_bound=np.inf, horizons=[1]
    )
    first = world.TABLE.filter(t=1)
    x, a, lost, y, p = (first[name].to_numpy() for name in ("x", "a", "lost", "y", "p"))
    mass = p / p.mean()
    influence = fit.influence("p")["influence"].to_numpy() / mass

    def estimand(w):
        total = 0
        for level in (0, 1):
            p = np.average(a, weights=w * (x == level))
            risks = [np.average(y, weights=w * (x == level) * (a == arm) * (1 - lost)) for arm in (0, 1)]
            total += np.average(x == level, weights=w) * ((1 - p) * risks[0] + 3 * p * risks[1]) / (1 + 2 * p)
        return total

    for patient in range(0, len(mass), 23):
        nudged = mass / mass.sum() + 1e-6 * (np.arange(len(mass)) == patient)
        assert influence[patient] == pytest.approx((estimand(nudged) - estimand(mass)) / 1e-6, abs=1e-3)


def small_fit():
    options = {"preset": "paper", "hyperparameters": {"max_epochs": 1, "num_layers": 1}, "threads": 1}
    return dltmle.train(read(registry(900, 6)), {"never": 0, "coin": "bernoulli(0.5)", "odds": "odds(2)"}, **options)


@pytest.mark.parametrize("targeting", ["td", "sequential"])
def test_targeting_solves_its_equation_to_rounding_error(targeting):
    evidence = evidence_of(small_fit())
    for policy in range(3):
        sample = Sample(evidence.chains, policy, np.ones(900), evidence.team)
        assert np.abs(sample.means(sample.no_fluctuation()).score).min() > 1e-2
        assert np.abs(sample.means(TARGETING[targeting].solve(sample).epsilon).score).max() < 1e-12


def test_small_blocks_spilled_to_disk_give_the_same_answer(monkeypatch):
    whole = small_fit()
    monkeypatch.setattr(chain_store, "MEMORY_BUDGET", 0)
    monkeypatch.setattr(task, "BLOCK_CELLS", 60_000)
    spilled = small_fit()
    assert len(evidence_of(spilled).chains.blocks) > 5 and evidence_of(spilled).chains._spill
    first, second = (fit.estimate(compare=True) for fit in (whole, spilled))
    np.testing.assert_allclose(second.comparison["estimate"], first.comparison["estimate"], rtol=1e-12)
    np.testing.assert_allclose(second.covariance(), first.covariance(), rtol=1e-9, atol=1e-18)


@given(st.floats(0.05, 0.9), st.floats(1.0, 3.0), st.floats(3.5, 6.0), st.sampled_from([-1, 1]))
def test_the_root_nearest_zero_is_taken_on_either_side(near, middle, far, side):
    score = -np.polynomial.Polynomial.fromroots([side * near, -side * middle, side * far])
    assert nearest_root(lambda x: (score(x), score.deriv()(x)), 1)[0] == pytest.approx(side * near)


def test_the_band_quantile_lies_between_pointwise_and_sidak():
    assert band_quantile(np.eye(20)) == pytest.approx(3.016, abs=0.03)
    assert band_quantile(np.ones((20, 20))) == pytest.approx(1.96, abs=0.03)


def test_a_band_holds_a_whole_curve_with_few_clusters():
    rng, clusters, known = np.random.default_rng(0), 12, np.ones(8, bool)
    held = []
    for curves in rng.normal(size=(1500, clusters, len(known))):
        band = summary(curves.mean(0), np.cov(curves.T) / clusters, known, Confidence(freedom=clusters - 1))
        held.append(((band["band_lower"] < 0) & (band["band_upper"] > 0)).all())
    assert 0.93 < np.mean(held) < 0.97


def test_outside_predictions_in_one_period_give_the_textbook_estimate():
    rng, n = np.random.default_rng(0), 4000
    x = rng.integers(2, size=n)
    a = rng.random(n) < 0.2 + 0.5 * x
    y = rng.random(n) < 0.1 + 0.4 * x + 0.1 * a
    p = np.array([a[x == level].mean() for level in (0, 1)])[x]
    risk = np.array([y[a & (x == level)].mean() for level in (0, 1)])[x]
    wrong = dltmle.target(y, q_policy={"all": np.full((n, 1), 0.9)}, ratios={"all": (a / p)[:, None]})["all"]
    right = dltmle.target(y, q_policy={"all": risk[:, None]}, ratios={"all": (a / p)[:, None]}, variance="plain")["all"]
    assert wrong.estimate == pytest.approx(risk.mean(), abs=1e-7)
    assert right.se == pytest.approx((risk + a / p * (y - risk)).std(ddof=1) / n**0.5, rel=1e-6)
    with pytest.raises(dltmle.InputError, match=r"outside bounds.*patient index 0"):
        dltmle.target(y, q_policy={"all": np.full((n, 1), 1.5)}, ratios={"all": (a / p)[:, None]})


def test_outside_predictions_for_a_stochastic_policy_recover_the_enumerated_truth():
    table = world.TABLE
    patient, t, x, a, lost = (table[name].to_numpy() for name in ("id", "t", "x", "a", "lost"))
    last = np.append(np.diff(patient) > 0, True)
    stops = last & (t < 3) & (lost + table["died"].to_numpy() + table["y"].to_numpy() == 0)
    p, g = world.treatment(x, np.roll(a, 1) * (t > 1)), 0.2 + 0.5 * x
    # Here rows that stop are treated as censored among the survivors of the period before.
    stayed = np.where(t > 1, 1 - world.stopping(np.roll(x, 1), np.roll(a, 1)), 1)
    ratios, chances = np.zeros((patient[-1] + 1, 3)), np.full((patient[-1] + 1, 3, 2), 0.5)
    ratios[patient, t - 1] = np.where(a, g / p, (1 - g) / (1 - p)) * (1 - lost) / (1 - world.censoring(x, a)) / stayed
    chances[patient, t - 1] = np.stack([1 - g, g], 1)
    outcome = np.where(lost | stops, np.nan, table["y"])[last]
    result = dltmle.target(
        outcome, q_policy={"p": np.full(chances.shape, 0.3)}, q_observed={"p": np.full(ratios.shape, 0.3)}, ratios={"p": ratios},
        probabilities={"p": chances}, lengths=(t + stops)[last], weights=table["p"].to_numpy()[last], weight_bound=np.inf,
    )  # fmt: skip
    # A constant Q makes this the normalized weighted mean, which needs the weights alone to be right.
    weight = ratios.cumprod(1)[np.arange(len(outcome)), (t + stops)[last] - 1] * table["p"].to_numpy()[last]
    assert result["p"].estimate == pytest.approx(np.nan_to_num(outcome) @ weight / weight.sum(), abs=1e-7)
    assert result["p"].estimate == pytest.approx(world.truth("bernoulli(0.2 + 0.5 * x)")[-1], abs=1e-6)
