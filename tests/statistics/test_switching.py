"""A rule that asks for a change of treatment that nobody makes never gets another policy's answer in silence."""

import numpy as np
import polars as pl
import pytest
from cohorts import assert_agrees, codes, quick

from dltmle import Cohort, InputError

pytestmark = pytest.mark.usefixtures("one_split")
ROLES = {"id": "id", "time": "t", "treatment": "a", "outcome": "y", "covariates": "x"}


def table(starts):
    """Four periods, with a hazard of .2 off treatment and .05 on it. Treatment begins in one of `starts`, for good."""
    rng, patients = np.random.default_rng(0), 2000
    treated = np.arange(1, 5) >= rng.choice(starts, (patients, 1))
    columns = {
        "a": treated * 1,
        "x": rng.normal(size=(patients, 4)),
        "y": rng.random((patients, 4)) < 0.2 - 0.15 * treated,
    }
    rows = pl.DataFrame(
        {"id": np.arange(patients).repeat(4), "t": [1, 2, 3, 4] * patients} | {k: v.ravel() for k, v in columns.items()}
    )
    return rows.filter(pl.col("y").cum_sum().over("id") - pl.col("y") == 0)


FIXED = table([1, 9])


@pytest.mark.parametrize(
    ("rows", "rule", "first"),
    [
        (FIXED, "period >= 3", 3),
        (FIXED, "x > 0", 2),
        (FIXED, lambda history: history["period"] >= 3, 3),
        (FIXED, "grace(period >= 2, 1)", 2),
        (FIXED.with_columns(pl.when(t=1).then("a")), "t >= 3", 3),
        (table([1, 2, 3, 9]), "period <= 2", 3),
        (table([1, 2, 3, 9]), "x > 0", 2),
    ],
)
def test_a_switch_that_nobody_makes_has_no_followers(rows, rule, first):
    result = quick(Cohort.from_long(rows, **ROLES), {"rule": rule, "never": 0})
    (notice,) = [notice for notice in result.warnings if notice.code == "no_followers"]
    assert f"Policy 'rule': from t = {first}" in notice.message
    assert result.estimates.filter(policy="rule", upper=1)["horizon"].to_list() == list(range(first, 5))
    assert_agrees(result["never"], 1 - 0.8**4)


def test_the_estimate_is_the_models_answer_to_the_rule_itself():
    late = quick(Cohort.from_long(FIXED, **ROLES), {"late": "period >= 3"})["late"]
    assert late.estimate == pytest.approx(1 - 0.8**2 * 0.95**2, abs=0.06) and late.estimate < 1 - 0.8**4 - 0.1


def test_rules_that_keep_to_what_patients_do_draw_no_warning():
    assert not codes(
        quick(Cohort.from_long(table([1, 2, 3, 4, 9]), **ROLES), {"late": "period >= 3", "odds": "odds(2)"})
    )
    assert not codes(quick(Cohort.from_long(FIXED, **ROLES), {"a": 1, "b": "natural", "c": "if(t = 1, x > 0, lag(a))"}))
    assert not codes(quick(Cohort.from_long(FIXED, treatment_times=[1], **ROLES), {"sick": "x > 0"}))


def test_a_rule_that_is_applied_only_at_the_start_says_so():
    assert codes(quick(Cohort.from_long(FIXED, **ROLES), {"coin": "bernoulli(0.5)"})) == {"rule_not_applied"}
    blank = Cohort.from_long(FIXED.with_columns(pl.when(t=1).then("a")), **ROLES)
    assert codes(quick(blank, {"sick": "x > 0"})) == {"rule_not_applied"}


def test_a_dose_that_nobody_changes_cannot_be_stepped_up():
    cohort = Cohort.from_long(FIXED.with_columns(a=pl.col("x").first().over("id")), **ROLES)
    with pytest.raises(InputError, match="nobody can follow it"):
        quick(cohort, {"up": "a + 0.1 * period"})
