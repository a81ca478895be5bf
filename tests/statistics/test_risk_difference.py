"""The interval for a difference of two risks."""

import numpy as np
import pytest
from cohorts import STATIC, read, registry
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

import dltmle
from dltmle.inference.arcsine import Arcsine
from dltmle.inference.intervals import interval
from dltmle.inference.risk_difference import Logit, TwoRisks

Z = 1.96


def ends(risk, se, correlation, size=None):
    """For (2, cases) of risks and standard errors, on the logit scale unless they have a size."""
    risk, se = np.reshape(risk, (2, -1)), np.reshape(se, (2, -1))
    covariance = correlation * se.prod(0)
    se_of_difference = np.sqrt(((se**2).sum(0) - 2 * covariance).clip(0))
    scale = Logit() if size is None else Arcsine(np.reshape(size, (2, 1)))
    return np.array(TwoRisks(risk, se, covariance, scale).interval(risk[0] - risk[1], se_of_difference, Z))


def pairs(least, most):
    return st.tuples(st.floats(least, most), st.floats(least, most)).map(np.array)


@given(pairs(0.01, 0.99), pairs(0.01, 0.6), st.floats(-0.99, 0.99))
def test_each_end_is_as_far_from_the_estimated_logits_as_the_quantile(risk, logit_se, correlation):
    precision = np.linalg.inv(np.outer(logit_se, logit_se) * [[1, correlation], [correlation, 1]])

    def distance(second, difference):
        moved = logit([second + difference, second]) - logit(risk)
        return np.sqrt(moved @ precision @ moved)

    for end in ends(risk, logit_se * risk * (1 - risk), correlation)[:, 0]:
        seconds = np.linspace(max(0, -end), min(1, 1 - end), 402)
        nearest = 1 + np.argmin([distance(second, end) for second in seconds[1:-1]])
        around = seconds[[nearest - 1, nearest + 1]]
        found = minimize_scalar(distance, bounds=around, args=(end,), options={"xatol": 1e-12})
        assert found.fun == pytest.approx(Z, rel=1e-4)


def test_it_is_symmetric_where_errors_are_small_and_one_risks_own_where_the_other_is_known():
    np.testing.assert_allclose(ends([0.3, 0.1], [3e-5, 4e-5], 0)[:, 0] - 0.2, [-Z * 5e-5, Z * 5e-5], rtol=1e-3)
    own = expit(logit(0.05) + np.array([-Z, Z]) * 0.02 / (0.05 * 0.95))
    np.testing.assert_allclose(ends([0.05, 0.2], [0.02, 1e-12], 0)[:, 0], own - 0.2)


@pytest.mark.parametrize("size", [None, [475, 475]])
def test_two_policies_that_seldom_differ_get_a_narrow_interval(size):
    lower, upper = ends([0.05, 0.05], [0.01, 0.01], 0.9999, size)[:, 0]
    symmetric = 2 * Z * 0.01 * np.sqrt(2 * 0.0001)
    assert symmetric < upper - lower < 1.1 * symmetric


def test_against_an_edge_the_logits_give_way_to_a_symmetric_interval():
    np.testing.assert_allclose(ends([0.0, 0.2], [0.03, 0.04], 0)[:, 0], [-0.2 - Z * 0.05, -0.2 + Z * 0.05])


def test_with_no_events_it_reaches_that_risks_exact_limit():
    upper = ends([0.0, 0.2], [0.03, 1e-9], 0, [60, 1e12])[1, 0]
    assert upper == pytest.approx(1 - 0.025 ** (1 / 60) - 0.2, rel=1e-4)


@given(st.tuples(st.integers(0, 30), st.integers(0, 30)), pairs(30, 3000), st.floats(-0.5, 0.9), st.floats(0.1, 3.5))
def test_it_excludes_zero_just_when_its_statistic_passes_the_quantile(events, size, correlation, quantile):
    risk = (events / size)[:, None]
    se = np.sqrt(risk * (1 - risk) / size[:, None])
    risks, difference = TwoRisks(risk, se, correlation * se.prod(0), Arcsine(size[:, None])), risk[0] - risk[1]
    lower, upper = risks.interval(difference, se.sum(0), quantile)
    assert lower <= difference <= upper
    assert (lower > 0 or upper < 0) == (abs(risks.statistic(difference, se.sum(0))) > quantile)


def test_it_misses_on_both_sides_alike_where_a_symmetric_one_does_not():
    rng, sizes, truth = np.random.default_rng(0), np.array([[400], [8000]]), np.array([[0.05], [0.04]])
    risk = rng.binomial(sizes, truth, (2, 10_000)) / sizes
    se = np.sqrt(risk * (1 - risk) / sizes)

    def tails(lower, upper):
        return np.array([(upper < 0.01).mean(), (lower > 0.01).mean()])

    too_low, too_high = tails(*interval(risk[0] - risk[1], np.hypot(*se), Z))
    assert too_low > 3 * too_high
    assert (abs(tails(*ends(risk, se, 0)) - 0.025) < 0.012).all()
    assert (abs(tails(*ends(risk, se, 0, sizes)) - 0.025) < 0.012).all()


def test_a_results_table_and_its_arithmetic_lean_alike_unless_the_variance_is_plain():
    fit = dltmle.train(read(registry(600, 3)), STATIC, learner="glm")
    for variance in ("robust", "plain"):
        result = fit.estimate(variance=variance)
        row = result.contrasts.filter(kind="difference").row(-1, named=True)
        difference = result["always"] - result["never"]
        assert (difference.lower, difference.upper) == pytest.approx((row["lower"], row["upper"]))
        assert (100 * difference).upper == pytest.approx(100 * row["upper"])
        assert ((1 - result["never"]) - (1 - result["always"])).lower == pytest.approx(row["lower"])
        assert row["band_lower"] < row["lower"] < row["upper"] < row["band_upper"]
        is_symmetric = row["lower"] + row["upper"] == pytest.approx(2 * row["estimate"])
        assert is_symmetric == (variance == "plain")
        just_reaching = result.at_level(1 - row["p_value"]).contrasts.filter(kind="difference")
        assert just_reaching["upper"][-1] == pytest.approx(0, abs=1e-7)
