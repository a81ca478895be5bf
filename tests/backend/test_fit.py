"""`train` and `Fit`, as another package would use them."""

import shutil

import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, POLICIES, QUICK, STATIC, codes, command, quick, read, registry
from polars.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression, LogisticRegression

import dltmle
from dltmle import Fit, OptionError, StorageError
from dltmle.data import shards
from dltmle.learners import SklearnLearner

TABLE = registry(400, 3)
COHORT = read(TABLE)
TINY = {"dim_emb": 8, "hidden_size": 8, "num_layers": 1, "nhead": 2, "max_epochs": 1}
STORABLE = {
    "default": QUICK,
    "paper": {"preset": "paper", "hyperparameters": TINY},
    "tuned": QUICK | {"tune": 2},
    "glm": {"learner": "glm", "folds": 2},
    "glm, sequential": {"learner": "glm", "targeting": "sequential", "weight_bound": np.inf},
    "superlearner": {"learner": "superlearner", "horizons": [2]},
    "deepace": {"learner": "deepace", "hyperparameters": {"max_epochs": 1}, "weight_bound": 20},
    "apart": QUICK | {"mechanism_learner": "glm", "rmst": True, "horizons": "last", "by": "sex"},
}


@pytest.fixture(scope="module")
def fit():
    return dltmle.train(COHORT, STATIC, **QUICK)


@pytest.fixture
def no_fitting(monkeypatch):
    return lambda: monkeypatch.delattr("dltmle.job.fit.fit_folds")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"targeting": "sequential", "level": 0.8, "reference": "always"},
        {"weight_bound": 3, "compare": True, "rmst": True},
        {"by": "sex", "estimator": "ipw", "msm": "policy + horizon"},
    ],
    ids=str,
)
def test_a_fit_gives_what_estimate_gives_with_no_refit(fit, options, no_fitting):
    expected = quick(COHORT, **options).tables()
    no_fitting()
    found = fit.estimate(**options).tables()
    assert list(found) == list(expected)
    for name, table in expected.items():
        assert_frame_equal(found[name], table, check_exact=True)


def test_a_fit_reports_any_of_its_own_horizons_and_no_other(fit):
    result = fit.estimate(horizons=[1, 2])
    pointwise = pl.exclude("band_lower", "band_upper")  # a band holds over the horizons that are shown
    assert result.estimates.select(pointwise).equals(
        fit.estimate().estimates.filter(pl.col("horizon") < 3).select(pointwise)
    )
    assert result["never"].estimate == result.estimates["estimate"][1]
    with pytest.raises(OptionError, match=r"no horizon at t = 1\. It has 3"):
        dltmle.train(COHORT, STATIC, horizons="last", **QUICK).estimate(horizons=[1])


@pytest.mark.parametrize("estimator", ["tmle", "onestep", "ipw", "gformula"])
def test_influence_values_give_the_covariance_of_the_estimates(estimator):
    world = dltmle.simulate.world("dose")  # its outcome has a scale of its own
    table = world.sample(300, 2).with_columns(w=1 + pl.col("id") % 3)
    fit = dltmle.train(dltmle.Cohort.from_long(table, **world.columns, weights="w"), world.policies, **QUICK)
    result = fit.estimate(estimator=estimator, variance="plain")
    rows = result.estimates.select("policy", "horizon").rows()
    values = np.array([fit.influence(*row, estimator=estimator)["influence"] for row in rows])
    np.testing.assert_allclose(values.mean(1), 0, atol=1e-12)
    np.testing.assert_allclose(np.cov(values) / 300, result.covariance(), rtol=1e-9)


def test_influence_values_and_weights_belong_to_their_ids_whatever_the_shards(monkeypatch):
    whole = dltmle.train(COHORT, STATIC, learner="glm")
    monkeypatch.setattr(shards, "SHARD_ROWS", 300)
    dealt = dltmle.train(read(TABLE.reverse()), STATIC, learner="glm")
    assert whole.influence("never")["id"].to_list() == list(range(400))
    assert_frame_equal(dealt.influence("never"), whole.influence("never"), abs_tol=1e-5)
    assert_frame_equal(dealt.weights("never"), whole.weights("never"), rel_tol=1e-5)


@pytest.mark.parametrize(
    ("written", "expected"),
    [(["7", "007", "8"], pl.String), (["7", "9", "8"], pl.String), ([7, 9, 8], pl.Int64)],
)
def test_ids_come_back_as_they_were_written(written, expected, tmp_path):
    ids = pl.Series([*written, *map(type(written[0]), range(100, 497))])
    table = TABLE.with_columns(id=ids.gather(TABLE["id"]))
    read(table).save(tmp_path / "store")
    fit = dltmle.train(dltmle.Cohort.open(tmp_path / "store"), STATIC, learner="glm")
    for found in (fit.influence("never"), fit.weights("never"), fit.predict(table)):
        assert found["id"].dtype == expected and set(found["id"]) == set(ids)


def test_weights_are_out_of_fold_and_agree_with_the_diagnostics(fit):
    weights = fit.weights("always").join(TABLE, left_on=["id", "period"], right_on=["id", "t"])
    assert weights.height == TABLE.height and set(weights["fold"]) == {1, 2}
    assert weights.group_by("id").agg(pl.col("fold").n_unique())["fold"].max() == 1
    follows = weights.select(((pl.col("treated") == 1) & (pl.col("lost") == 0)).cum_min().over("id")).to_series()
    assert ((weights["weight"] > 0) == follows).all()
    largest = weights.group_by("period").agg(pl.col("weight").max()).sort("period")["weight"]
    assert (
        largest.to_list() == fit.estimate().diagnostics["weights"].filter(policy="always")["largest_weight"].to_list()
    )


def test_a_probability_that_no_model_gave_is_null():
    assert dltmle.train(COHORT, {"as is": "natural"}, learner="glm").weights("as is")["probability"].is_null().all()


@pytest.mark.parametrize("name", STORABLE)
@pytest.mark.slow_cases("deepace", "superlearner")
def test_a_saved_fit_gives_the_same_bits_with_no_fitting(name, tmp_path, no_fitting):
    fit = dltmle.train(COHORT, STATIC, **{"threads": 1} | STORABLE[name])
    fit.save(tmp_path)
    no_fitting()
    loaded = Fit.load(tmp_path, read(TABLE), threads=1)
    for ask in (lambda own: own.estimate().estimates, lambda own: own.weights("never"), lambda own: own.predict(TABLE)):
        assert_frame_equal(ask(loaded), ask(fit), check_exact=True)
    assert loaded.estimate().diagnostics["training"].equals(fit.estimate().diagnostics["training"])


def test_what_is_saved_does_not_grow_with_the_patients(tmp_path):
    sizes = []
    for patients in (300, 3000):
        dltmle.train(read(registry(patients, 3)), STATIC, learner="glm").save(tmp_path)
        sizes.append(sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file()))
    assert sizes[1] < 1.3 * sizes[0]


def test_rules_of_every_kind_are_loaded_or_asked_for(tmp_path):
    code = {"function": lambda history: history["sbp"] > 0, "expression": pl.col("marker") > 0}
    fit = dltmle.train(COHORT, {"over_{0,1}": "sbp > {}", "listed": [True], **code}, learner="glm", horizons=[1])
    fit.save(tmp_path)
    with pytest.raises(OptionError, match=r"lacks the rule of function, expression.*policies="):
        Fit.load(tmp_path, COHORT)
    with pytest.raises(StorageError, match="'function' assigned other treatments"):
        Fit.load(tmp_path, COHORT, policies=code | {"function": lambda history: history["sbp"] > 1})
    assert Fit.load(tmp_path, COHORT, policies=code).estimate().estimates.equals(fit.estimate().estimates)


def test_loading_refuses_other_data_and_a_fit_that_is_not_whole(fit, tmp_path):
    with pytest.raises(StorageError, match="holds no fit"):
        Fit.load(tmp_path, COHORT)
    fit.save(tmp_path)
    with pytest.raises(StorageError, match=r"other data.*predict"):
        Fit.load(tmp_path, read(registry(400, 3, seed=1)))
    (tmp_path / "fit" / "fold-2.safetensors").unlink()
    with pytest.raises(StorageError, match="no finished model for fold 2"):
        Fit.load(tmp_path, COHORT)


def test_saving_replaces_a_fit_and_nothing_else(fit, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    fit.save(tmp_path)
    dltmle.train(COHORT, STATIC, learner="glm").save(tmp_path)
    assert sorted(file.name for file in tmp_path.rglob("*")) == ["fit", "fit.json", "fold-1.safetensors", "notes.txt"]
    shutil.move(tmp_path / "notes.txt", tmp_path / "fit")
    with pytest.raises(StorageError, match="something other than a fit"):
        fit.save(tmp_path)
    assert (tmp_path / "fit" / "notes.txt").read_text() == "mine"


def test_a_fit_beside_its_result_is_replaced_only_when_asked(fit, tmp_path):
    fit.estimate().save(tmp_path)
    fit.save(tmp_path)
    fit.save(tmp_path)
    other = dltmle.train(COHORT, {"other": 1}, learner="glm")
    with pytest.raises(StorageError, match="result of another fit"):
        other.save(tmp_path)
    other.save(tmp_path, overwrite=True)
    assert Fit.load(tmp_path, COHORT).policies == ["other"]


def test_a_learner_that_is_code_is_not_saved(tmp_path):
    fit = dltmle.train(COHORT, STATIC, learner=SklearnLearner(LinearRegression(), LogisticRegression()), folds=2)
    with pytest.raises(OptionError, match="Only dltmle's own learners"):
        fit.save(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_folder_of_a_command_is_a_saved_fit_and_follows_its_last_run(tmp_path, monkeypatch):
    monkeypatch.setattr("dltmle.report.folder.write_report", lambda *_, **__: None)
    TABLE.write_parquet(tmp_path / "visits.parquet")
    job = ["estimate", tmp_path / "visits.parquet", *OPTIONS, *POLICIES, "--learner", "glm", "--json", "-"]
    for targeting in ("td", "sequential"):
        written = command(*job, "--targeting", targeting, "--out", tmp_path / "out").json["estimates"]
        assert written == command(*job, "--targeting", targeting).json["estimates"]
        assert Fit.load(tmp_path / "out", COHORT).estimate().to_dict()["estimates"] == written


def test_regressions_that_were_targeted_as_they_went_are_not_passed_off_as_the_g_formula():
    plain, targeted = (dltmle.train(COHORT, STATIC, learner="glm", targeting=way) for way in ("td", "sequential"))
    compared = targeted.estimate(compare=True, variance="robust")
    for name in ("onestep", "ipw", "gformula"):
        assert (
            compared.comparison.filter(estimator=name)
            .drop("estimator")
            .equals(plain.estimate(estimator=name).estimates)
        )
    assert "fitted_again" in {note.code for note in compared.notes}
    assert "trained_otherwise" in {note.code for note in plain.estimate(targeting="sequential").notes}


def test_training_raises_the_warnings_about_the_data():
    with pytest.warns(dltmle.DltmleWarning, match="missing_covariates"):
        fit = dltmle.train(read(TABLE.with_columns(pl.when(pl.col("id") > 9).then("sbp"))), STATIC, learner="glm")
    assert "missing_covariates" in codes(fit) & codes(fit.estimate())


def test_values_that_were_fitted_to_a_users_mechanisms_are_not_reused_with_others(tmp_path):
    def estimates(penalty, **options):
        mechanisms = SklearnLearner(classifier=LogisticRegression(C=penalty))
        job = {"learner": "glm", "mechanism_learner": mechanisms, "targeting": "sequential", "folds": 1}
        return dltmle.train(COHORT, {"more": "odds(2)"}, **job, **options).estimate().estimates

    estimates(1e-3, out=tmp_path)
    assert_frame_equal(estimates(10, out=tmp_path), estimates(10), check_exact=True)
