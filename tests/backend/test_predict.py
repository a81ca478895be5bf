"""Predictions for new patients."""

import discrete_world as world
import numpy as np
import polars as pl
import pytest
from cohorts import QUICK, STATIC, read, registry
from polars.testing import assert_frame_equal

import dltmle
from dltmle import Cohort, DataError

TABLE = registry(500, 3).with_columns(
    sex=pl.col("sex").replace_strict({0: "F", 1: "M"}),
    smokes=pl.when(pl.col("id") % 3 == 0).then(pl.lit("yes")).otherwise(pl.lit("no")),
    marker=pl.when(pl.col("id") % 11 > 0).then("marker"),
)
BASELINE = ["age", "sex", "smokes"]
NEW = TABLE.filter(t=1).select("id", *BASELINE, "sbp", "marker").head(40)


@pytest.fixture(scope="module")
def fit():
    return dltmle.train(read(TABLE, baseline=BASELINE), STATIC | {"high": "sbp > 0", "as is": "natural"}, **QUICK)


def test_a_prediction_is_the_enumerated_risk_given_the_first_row():
    fit = dltmle.train(
        world.COHORT, {rule: rule for rule in world.POLICIES}, learner=world.Oracle(), folds=1, weight_bound=np.inf
    )
    for x, rule, horizon, estimate in fit.predict(pl.DataFrame({"id": [0, 1], "x": [0, 1]})).rows():
        expected = sum(
            p_natural * p_a * world.value(rule, horizon - 1, x, a)
            for natural, p_natural in world.both(world.treatment(x, 0))
            for a, p_a in world.both(world.POLICIES[rule](x, 0, natural))
        )
        assert estimate == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("targeting", ["td", "sequential", "none"])
@pytest.mark.parametrize("name", ["registry-stops", "continuous", "dose"])
def test_the_cohorts_own_predictions_average_to_the_estimate(name, targeting):
    simulated = dltmle.simulate.world(name)
    table = simulated.sample(1500, 2)
    cohort = Cohort.from_long(table, **simulated.columns)
    fit = dltmle.train(cohort, simulated.policies, learner="glm", horizons="last", targeting=targeting)
    means = fit.predict(table).group_by("policy", "horizon", maintain_order=True).agg(pl.col("estimate").mean())
    assert_frame_equal(means, fit.estimate().estimates.select(means.columns), rel_tol=1e-5)


def test_only_the_history_of_the_first_row_is_read(fit, tmp_path):
    expected = fit.predict(NEW)
    assert expected.columns == ["id", "policy", "horizon", "estimate"] and expected.height == 40 * 4 * 3
    later = pl.col("t") > 1
    changed = TABLE.filter(pl.col("id") < 40).with_columns(pl.col("sbp") + 100 * later, treated=7, event=None).reverse()
    changed.write_csv(tmp_path / "new.csv", separator=";", decimal_comma=True)
    for table in (changed, changed.to_pandas(), tmp_path / "new.csv"):
        assert_frame_equal(fit.predict(table), expected)


def test_a_patient_alone_is_read_as_the_cohort_was(fit):
    """By itself the sex F would pass for "false", and a blank says nothing of its column's type."""
    together = fit.predict(NEW)
    for patient in [*NEW.filter(sex="F")["id"][:3], 11]:
        alone = NEW.filter(id=patient).with_columns(pl.col("sex").str.to_lowercase(), pl.col("smokes") == "yes")
        assert_frame_equal(fit.predict(alone), together.filter(id=patient))
    assert fit.predict(NEW.drop("id"), policies="never", horizons="last")["id"].to_list() == list(range(1, 41))


def test_risks_never_fall(fit):
    assert fit.predict(NEW).select(pl.col("estimate").diff().over("id", "policy").min()).item() >= 0


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (NEW.drop("sbp"), "has no column 'sbp'"),
        (NEW.with_columns(pl.col("sex").replace("M", "X")), r"'sex' is 'X' for patient \d+.*only F, M"),
        (NEW.with_columns(pl.when(pl.col("id") != 5).then("age")), "'age' is blank for patient 5"),
        (NEW.with_columns(age=pl.lit("old")), "'age' holds numbers in the cohort"),
        (NEW.with_columns(smokes=2), "'smokes' should hold yes or no"),
        (NEW.with_columns(sbp=np.inf), "'sbp' is infinite"),
        (pl.concat([NEW, NEW[3]]), "second first row for patient 3"),
        (TABLE.drop("id"), "no 'id' to tell whose"),
        (NEW.clear(), "is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_that_the_models_cannot_read_is_refused(fit, table, message):
    with pytest.raises(DataError, match=message):
        fit.predict(table)


def test_a_value_in_another_unit_is_warned_of(fit):
    with pytest.warns(dltmle.DltmleWarning, match="outside_range: 'age' is far outside"):
        fit.predict(NEW.with_columns(pl.col("age") * 10 + 60))


def test_a_shifted_dose_needs_the_dose():
    simulated = dltmle.simulate.world("dose")
    table = simulated.sample(300, 2)
    fit = dltmle.train(Cohort.from_long(table, **simulated.columns), simulated.policies, learner="glm")
    with pytest.raises(DataError, match=r"has no dose\. The policy natural, more starts from the treatment"):
        fit.predict(table.drop("dose"))


def test_wide_tables_and_intervals_give_the_long_tables_predictions():
    table = registry(400, 3).filter((pl.col("lost") == 0).all().over("id"))
    roles = {"id": "id", "baseline": "age"}
    long = Cohort.from_long(table, time="t", treatment="treated", outcome="event", covariates="sbp", **roles)
    wide = table.pivot("t", index=["id", "age"], values=["sbp", "treated", "event"])
    wide = wide.rename({f"sbp_{t}": f"sbp_{t - 1}" for t in (1, 2, 3)})
    spells = table.with_columns(start=pl.col("t") - 1).reverse()
    cohorts = [
        (Cohort.from_wide(wide, treatment="treated_{t}", outcome="event_{t}", covariates="sbp_{t-1}", **roles), wide),
        (Cohort.from_start_stop(spells, start="start", stop="t", period=1, treatment="treated", outcome="event", covariates="sbp", **roles), spells),
    ]  # fmt: skip
    with_gaps = wide.with_columns(pl.when(pl.col("id") > 9).then("sbp_1"))
    patterns = {"treatment": "treated_{t}", "outcome": "event_{t}", "covariates": "sbp_{t-1}"}
    with pytest.raises(DataError, match="has no column 'sbp' for the first period"):
        dltmle.train(Cohort.from_wide(with_gaps, **patterns), STATIC, learner="glm").predict(wide.select("id"))
    expected = dltmle.train(long, STATIC, learner="glm").predict(table)
    for cohort, rows in cohorts:
        fit = dltmle.train(cohort, STATIC, learner="glm")
        assert_frame_equal(fit.predict(rows), expected)
        assert_frame_equal(fit.predict(table.filter(t=1).select("id", "age", "sbp")), expected)


def test_the_time_of_entry_is_asked_for_or_questioned_where_it_matters(fit):
    with pytest.warns(dltmle.DltmleWarning, match="other_entry: The cohort's patients all start at t = 1"):
        fit.predict(NEW.with_columns(t=3))
    staggered = read(TABLE.with_columns(pl.col("t") + pl.col("id") % 4), baseline=BASELINE)
    timed = dltmle.train(staggered, {"late": "t >= 3", "second": "period >= 2"}, learner="glm")
    with pytest.raises(DataError, match="has no 't', which the policy late reads"):
        timed.predict(NEW)
    assert timed.predict(NEW, policies="second").equals(timed.predict(NEW.with_columns(t=2), policies="second"))


def test_new_rules_are_not_taken_for_names(fit):
    with pytest.raises(dltmle.OptionError, match="no rules"):
        fit.predict(NEW, policies={"always": 0})
