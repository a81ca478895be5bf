"""Thresholds on a continuous treatment, and doses that many really have."""

import numpy as np
import polars as pl
import pytest
from cohorts import assert_agrees, codes, quick, read, registry
from polars.testing import assert_frame_equal

import dltmle
from dltmle import Cohort, simulate
from dltmle.logistic import expit

PRESSURE = simulate.world("pressure")
GLM = {"learner": "glm", "hyperparameters": None, "folds": 1}


@pytest.fixture(scope="module")
def truth():
    return {name: curve[-1] for name, curve in PRESSURE.truth(3, draws=100_000).items()}


@pytest.mark.parametrize(
    "options",
    [{}, GLM, GLM | {"targeting": "sequential"}, {"preset": "paper", "hyperparameters": {"max_epochs": 3}}],
    ids=["default", "glm", "sequential", "paper"],
)
@pytest.mark.slow_cases("paper")
def test_two_thresholds_in_one_fit_recover_their_truths(truth, options):
    result = quick(PRESSURE.cohort(12_000, 3), PRESSURE.policies, **options)
    for name, value in truth.items():
        assert_agrees(result[name], value)
    crude = result.diagnostics["weights"].filter(policy="under_125")["crude"][-1]
    assert crude > result["under_125"].upper


def test_the_outcome_model_alone_recovers_them(truth):
    result = quick(PRESSURE.cohort(12_000, 3), PRESSURE.policies, estimator="gformula")
    for name, value in truth.items():
        assert_agrees(result[name], value)


def test_keeping_to_one_level_is_setting_it():
    result = quick(read(registry(1500)), {"kept": "keep(treated = 1)", "set": 1})
    assert abs((result["kept"] - result["set"]).estimate) < 0.3 * result["set"].se


def test_a_dose_of_zero_that_half_take():
    rng = np.random.default_rng(0)
    w = rng.normal(size=4000)
    dose = (rng.random(4000) < expit(w)) * rng.lognormal(0, 0.4, 4000)
    table = pl.DataFrame({"W": w, "A_1": dose, "Y_1": w + dose + rng.normal(size=4000)})
    cohort = Cohort.from_wide(table, treatment="A_{t}", outcome="Y_{t}", baseline="W")
    result = quick(cohort, {"none": 0, "kept": "keep(A = 0)"})
    assert_agrees(result["none"], 0.0)
    assert result["none"].estimate == pytest.approx(result["kept"].estimate, abs=0.01)
    assert result.diagnostics["weights"]["crude"][0] < -0.3


def test_a_cap_on_rounded_pressures_warns_and_points_to_keep():
    cohort = Cohort.from_long(PRESSURE.sample(600).with_columns(pl.col("sbp").round()), **PRESSURE.columns)
    (notice,) = [own for own in quick(cohort, {"cap": "least(sbp, 140)"}).warnings if own.code == "dose_piles_up"]
    assert "keep(sbp <= 140)" in notice.message
    assert "dose_piles_up" not in codes(quick(cohort, {"lower": "sbp - 5"}))


@pytest.mark.parametrize("rule", ["keep(sbp < 100)", "keep(sbp between 130 and 131)", "keep(sbp < 0)"])
def test_a_condition_that_few_meet_does_not_give_a_wild_risk(rule):
    for seed in range(4):
        result = quick(
            PRESSURE.cohort(1000, 3, seed), {"natural": "natural", "p": rule}, preset="linear", hyperparameters=None
        )
        assert result["p"].estimate < 1.75 * result["natural"].estimate
        assert "not supported" in repr(result["p"])


def test_a_stored_fit_keeps_its_thresholds(tmp_path):
    cohort = PRESSURE.cohort(400)
    fit = dltmle.train(cohort, PRESSURE.policies, preset="linear", folds=2)
    fit.save(tmp_path)
    assert_frame_equal(dltmle.Fit.load(tmp_path, cohort).estimate().estimates, fit.estimate().estimates)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("keep(age > 0)", "condition on the treatment"),
        ("keep(sbp)", "condition on the treatment"),
        ("keep()", r"gives keep\(\) 0 arguments"),
        ("case when age > 0 then keep(sbp < 140) else sbp end", r"keep\(\) inside an expression"),
        ("least(sbp, 140)", r"keep\(sbp <= 140\)"),
        ("round(sbp / 20) * 20", r"keep\(sbp between LOW and HIGH\)"),
        ("greatest(sbp - 10, 120)", "only where there is room"),
    ],
)
def test_a_rule_that_is_refused(rule, message):
    with pytest.raises(dltmle.PolicyError, match=message):
        quick(PRESSURE.cohort(300), {"p": rule})
