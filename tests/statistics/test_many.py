"""Many treatment levels, many combinations of them, and very many covariates."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, ndtr

import dltmle
from dltmle.learners import Task
from dltmle.learners.binary import halvings
from dltmle.learners.search.rare import features_by_row
from dltmle.learners.search.screening import MOST_FEATURES, screen

ROLES = {"id": "id", "time": "t", "outcome": "y", "outcome_type": "measured"}


def dosed(patients, treatments, levels, rule=None, seed=0):
    """Two periods. Each dose follows x and the dose before it, and the outcome falls with all of them."""
    rng, x, rows = np.random.default_rng(seed), np.zeros(patients), []
    for t in (1, 2):
        x, latent, doses = 0.5 * x + rng.standard_normal(patients), 0.0, []
        for _ in range(treatments):
            latent = 0.4 * x + 0.4 * latent + 0.8 * rng.standard_normal(patients)
            doses.append((ndtr(latent) * levels).astype(int))
        doses = np.array(doses) if rule is None else rule(np.array(doses))
        x, before = x - doses.mean(0) / levels, x
        y = x - doses.mean(0) / levels + 0.3 * rng.standard_normal(patients)
        named = {f"a{i}": own for i, own in enumerate(doses)}
        rows.append(pl.DataFrame({"id": np.arange(patients), "t": t, "x": before, "y": y, **named}))
    return pl.concat(rows)


def cohort_of(table):
    treatments = [name for name in table.columns if name.startswith("a")]
    return dltmle.Cohort.from_long(table, **ROLES, treatment=treatments, covariates=["x"], treatment_type="categorical")


@pytest.mark.parametrize("classes", [1, 2, 3, 13, 128])
def test_halvings_tell_every_class_from_every_other(classes):
    label = np.arange(classes)
    paths = [own.has(label) * (1 + (label >= own.cut)) for own in halvings(classes)]
    assert len(paths) == classes - 1 and len(set(zip(*paths, strict=True))) == classes * (classes > 1)


@pytest.mark.parametrize(("treatments", "levels", "step"), [(5, 3, 1), (1, 60, 5)])
def test_weights_alone_give_the_effect_of_a_shift_in_many_levels(treatments, levels, step):
    def shifted(doses):
        doses[0] += step * (doses[0] + step < levels)
        return doses

    rule = {"a0": f"case when a0 + {step} < {levels} then a0 + {step} else a0 end"}
    table = dosed(6000, treatments, levels)
    truth = dosed(400_000, treatments, levels, shifted, seed=1).filter(t=2)["y"].mean()
    result = dltmle.estimate(cohort_of(table), {"more": rule}, horizons="last", preset="linear", folds=2, compare=True)
    for row in result.comparison.filter(pl.col("estimator").is_in(["tmle", "ipw"])).iter_rows(named=True):
        assert abs(row["estimate"] - truth) < 3 * row["se"] < abs(table.filter(t=2)["y"].mean() - truth) * 1.5


def test_the_law_of_five_treatments_is_near_the_true_one_and_survives_saving(tmp_path):
    table = dosed(4000, 5, 3)
    cohort = cohort_of(table)
    fit = dltmle.train(cohort, {"none": 0}, hyperparameters={"max_epochs": 1}, folds=2)
    # Over everyone, the mean of 1 / P(A) is the number of combinations.
    assert (1 / fit.weights("none")["probability"]).mean() == pytest.approx(3**5, rel=0.15)
    assert -fit.weights("none")["probability"].log().mean() < np.log(3**5) - 0.8
    fit.save(tmp_path)
    assert dltmle.Fit.load(tmp_path, cohort).estimate().estimates.equals(fit.estimate().estimates)


def test_one_new_patient_at_every_level_at_once_is_predicted_as_level_by_level(monkeypatch):
    table = dosed(500, 3, 3)
    rule = ["case when ever(x > 0) then lag(a0, 1, 2) else a0 end", "natural", 1]
    fit = dltmle.train(cohort_of(table), {"mixed": rule}, preset="linear", folds=2)
    new = table.filter(pl.col("x") > 0, t=1).select("id", "x").head(1)
    at_once = fit.predict(new)["estimate"]
    monkeypatch.setattr("dltmle.job.predict._Predictor.rows_at_once", 1)
    np.testing.assert_allclose(at_once, fit.predict(new)["estimate"], atol=1e-5)


def test_a_rule_that_reads_another_treatment_has_the_inflow_of_trying_every_combination():
    cohort = cohort_of(dosed(50, 3, 3))
    task = Task(cohort, {"mixed": ["least(a0 + a2, 2)", "natural", "case when x > 0 then 1 else 0 end"]})
    rows, (inflow,) = task.history(np.arange(50)).carried, task.block(np.arange(50)).inflows
    a0, a1, a2 = np.indices((3, 3, 3)).reshape(3, -1)
    x, *seen = (rows[name].to_numpy()[:, None] for name in ("x", "a0", "a1", "a2"))
    np.testing.assert_array_equal(inflow, (np.minimum(a0 + a2, 2) == seen[0]) & (a1 == seen[1]) & ((x > 0) == seen[2]))


def wide(patients, faint_effect):
    """One period. x0 and x1 confound plainly, the next 300 each a little, and the last 100 not at all."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((402, patients))
    risk = 0.7 * x[0] - 0.5 * x[1] + faint_effect * x[2:302].sum(0)
    treated = rng.random(patients) < expit(risk)
    columns = {"id": np.arange(patients), "t": 1, "a": treated, "y": risk + rng.standard_normal(patients)}
    table = pl.DataFrame(columns | {f"x{i}": own for i, own in enumerate(x)})
    return dltmle.Cohort.from_long(table, **ROLES, treatment="a", baseline=[f"x{i}" for i in range(len(x))])


def test_a_parquet_file_may_have_over_a_thousand_covariates(tmp_path):
    table = dosed(20, 1, 2).with_columns((pl.col("x") + i).alias(f"x{i}") for i in range(1100))
    table.write_parquet(path := tmp_path / "wide.parquet")
    cohort = dltmle.Cohort.from_long(path, **ROLES, treatment="a0", covariates=table.columns[5:])
    assert len(cohort._schema.covariates) == 1100


@pytest.mark.parametrize("levels", [2, 3, 40])
def test_text_gets_an_indicator_for_each_level_between_the_other_features(levels):
    word = pl.when(pl.col("id") > 0).then(pl.format("w{}", pl.col("id") % levels))
    table = dosed(200, 1, 2).with_columns(word=word, z=-pl.col("x"))
    task = Task(dltmle.Cohort.from_long(table, **ROLES, treatment="a0", covariates=["x", "word", "z"]), {"never": 0})
    features = pl.DataFrame(task.block(np.arange(200)).covariates, task.features.covariate_names, orient="row")
    words = table.sort("id", "t")["word"]
    for level in sorted(words.drop_nulls().unique())[levels == 2 :]:
        np.testing.assert_array_equal(features[f"word = {level}"], words.eq_missing(level))
    np.testing.assert_allclose(features["z"], -features["x"], atol=1e-6)


def test_screening_keeps_the_confounders_and_makes_no_score_of_noise():
    block = Task(wide(3000, 0.0), {"never": 0}).block(np.arange(3000))
    left_out, faint = screen(block, features_by_row(block), ())
    assert set(range(402)) - set(left_out) == {0, 1} and faint is None
    assert screen(block, features_by_row(block)[:, :MOST_FEATURES], ()) == ((), None)


def test_faint_confounders_keep_their_coefficients_while_that_can_be_afforded():
    block = Task(wide(3000, 0.05), {"never": 0}).block(np.arange(3000))
    assert screen(block, features_by_row(block), ()) == ((), None)


@pytest.mark.slow
def test_more_faint_confounders_than_that_are_adjusted_for_together(tmp_path, monkeypatch):
    monkeypatch.setattr("dltmle.learners.search.screening.MOST_IF_FAINT", 300)
    cohort = wide(12_000, 0.03)

    def trained():
        return dltmle.train(cohort, {"never": 0, "always": 1}, preset="linear", folds=4)

    def difference(fit):
        return fit.estimate().contrasts.filter(kind="difference")["estimate"].item()

    with_scores = difference(fit := trained())
    assert "faint_confounding" in [notice.code for notice in fit.warnings]
    fit.save(tmp_path)
    assert difference(dltmle.Fit.load(tmp_path, cohort)) == with_scores
    monkeypatch.setattr("dltmle.learners.search.screening.fit_faint", lambda *_: None)
    assert abs(with_scores) < difference(trained()) / 2  # the truth is 0
