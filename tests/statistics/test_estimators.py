"""The four estimators, the two halves of a fit, and known treatment probabilities."""

from types import SimpleNamespace

import discrete_world as world
import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, POLICIES, QUICK, STATIC, assert_agrees, codes, command, quick, read, registry
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from survival import incidence

import dltmle
from dltmle import Cohort, DataError, OptionError
from dltmle.learners import SklearnLearner

RULES = {rule: rule for rule in world.POLICIES if rule != "odds(3)"}
TRUTH = np.concatenate([world.truth(rule) for rule in RULES])
ARMS = {"never": 0, "always": 1}


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        (None, {"tmle", "onestep", "ipw", "gformula"}),
        ("values", {"tmle", "onestep", "ipw"}),
        ("mechanisms", {"tmle", "onestep", "gformula"}),
    ],
)
def test_each_estimator_is_right_just_when_the_half_that_it_needs_is(wrong, right, no_fading):
    result = dltmle.estimate(
        world.COHORT, RULES, learner=world.Oracle(wrong), folds=1, weight_bound=np.inf, compare=True
    )
    for (name,), rows in result.comparison.group_by("estimator"):
        error = np.abs(rows["estimate"].to_numpy() - TRUTH).max()
        # The wrong weights add up to 4,000 times the patients, and onestep multiplies Q's single precision by that.
        assert error < (1e-5 if name == "onestep" else 1e-6) if name in right else error > 0.02, name


@pytest.mark.parametrize(("for_mechanisms", "for_values"), [("values", "mechanisms"), ("mechanisms", "values")])
def test_each_half_comes_from_its_own_learner(for_mechanisms, for_values):
    learners = {"mechanism_learner": world.Oracle(for_mechanisms), "learner": world.Oracle(for_values)}
    result = dltmle.estimate(world.COHORT, RULES, **learners, folds=1, weight_bound=np.inf, compare=True)
    for name in ("ipw", "gformula"):
        error = np.abs(result.comparison.filter(estimator=name)["estimate"].to_numpy() - TRUTH).max()
        assert (error < 1e-6) == (for_mechanisms == "values")


def test_the_command_compares_them_and_says_what_each_interval_leaves_out(tmp_path):
    registry(600, 3).write_csv(tmp_path / "visits.csv")
    job = ["estimate", tmp_path / "visits.csv", *OPTIONS, *POLICIES, "--learner", "glm", "--by", "sex"]
    shown = command(*job, "--compare", "--out", tmp_path / "out")
    compared = command("report", tmp_path / "out", "--json", "-").json
    caveats = [note["message"] for note in compared["notes"] if note["code"] == "interval_caveat"]
    page = (tmp_path / "out" / "report.html").read_text()
    for name, caveat in zip(("tmle", "onestep", "ipw", "gformula"), caveats, strict=True):
        alone = command(*job, "--estimator", name, "--json", "-").json
        assert [row | {"estimator": name} for row in alone["estimates"]] == [
            row for row in compared["comparison"] if row["estimator"] == name
        ]
        assert caveat == f"{name}: {alone['run']['interval_caveat']}" and "not allow for" in caveat
        assert caveat in " ".join(shown.out.split()) and f"{name}: The interval" in page
    assert command("estimate", "--config", tmp_path / "out" / "study.toml", "--json", "-").json["comparison"]


def test_weighting_with_no_covariates_is_kaplan_meier():
    rng = np.random.default_rng(0)
    arm, event, lost = rng.integers(2, size=800), rng.exponential(3, 800), np.minimum(rng.uniform(0, 6, 800), 3)
    table = pl.DataFrame({"arm": arm, "time": np.minimum(event, lost), "y": (event < lost) * 1})
    cohort = Cohort.from_follow_up(table, follow_up="time", period=1, treatment="arm", outcome="y")
    found = dltmle.estimate(cohort, {"treated": 1}, learner="glm", estimator="ipw").estimates["estimate"]
    treated = table.filter(arm=1)
    np.testing.assert_allclose(found, [incidence(treated["time"], treated["y"], end) for end in (1, 2, 3)], atol=1e-6)


def test_weighting_has_no_estimate_where_nobody_follows(tmp_path):
    table = registry().with_columns(pl.when(pl.col("t") < 4).then("treated").otherwise(0).alias("treated"))
    result = quick(read(table), estimator="ipw", rmst=True, msm="policy + horizon", out=tmp_path)
    assert result.estimates.filter(policy="always")["estimate"].is_null().to_list() == [False] * 3 + [True] * 2
    assert "no_followers" in codes(result) and "always 5 unknown not supported" in " ".join(repr(result).split())


def test_a_one_step_risk_is_kept_in_its_range_with_a_warning():
    q, ratios = np.full((200, 1), 0.05), np.append(150.0, np.ones(199) / 4)[:, None]
    q[0] = 0.9
    outcome = np.arange(200) % 20 == 1
    result = dltmle.target(outcome, q_policy={"p": q}, ratios={"p": ratios}, estimator="onestep", weight_bound=np.inf)
    assert result["p"].estimate == 0 and "out_of_range" in codes(result)


def trial(patients=3000, periods=2):
    """Each period's treatment is drawn with a chance that depends on a severity which the cohort will not be given."""
    rng, shape = np.random.default_rng(0), (patients, periods)
    severe = rng.random(shape) < 0.5
    chance = np.where(severe, 0.8, 0.25)
    a = rng.random(shape) < chance
    y = rng.random(shape) < 0.05 + 0.3 * severe - 0.04 * a
    patient, t = np.indices(shape)
    columns = {"id": patient, "t": t + 1, "a": a * 1, "y": y * 1, "p": np.where(a, chance, 1 - chance), "p1": chance}
    table = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.filter(pl.col("y").cum_sum().over("id") - pl.col("y") == 0)


def randomized(table, **roles):
    return Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y", **roles)


@pytest.mark.parametrize("learner", ["transformer", "glm"])
def test_known_probabilities_remove_confounding_that_no_column_shows(learner):
    options = QUICK if learner == "transformer" else {"learner": learner}
    fit = dltmle.train(randomized(trial(), treatment_probability="p"), ARMS, **options)
    result, unadjusted = fit.estimate(), dltmle.estimate(randomized(trial()), ARMS, **options)
    for policy, hazard in (("never", 0.2), ("always", 0.16)):
        assert_agrees(result[policy], 1 - (1 - hazard) ** 2)
        assert abs(unadjusted[policy].estimate - (1 - (1 - hazard) ** 2)) > 4 * unadjusted[policy].se
    expected = trial().select("p", weight=(pl.col("a") / pl.col("p")).cum_prod().over("id"))
    np.testing.assert_allclose(fit.weights("always").select("probability", "weight"), expected)
    assert not result.warnings and result.run["treatment_probability"] == "p"


def test_every_layout_and_a_store_take_the_probabilities(tmp_path):
    table = trial(400)
    expected = dltmle.estimate(randomized(table, treatment_probability="p"), ARMS, learner="glm").estimates["estimate"]
    table.pivot("t", index="id", values=["p", "a", "y"]).write_csv(tmp_path / "wide.csv")
    table.with_columns(start=pl.col("t") - 1).write_csv(tmp_path / "long.csv")
    roles = ["--id", "id", "--treatment", "a", "--outcome", "y", "--treatment-probability", "p"]
    assert command("prepare", tmp_path / "long.csv", tmp_path / "store", *roles, "--time", "t").code == 0
    for words in (
        [tmp_path / "wide.csv", "--treatment", "a_{t}", "--outcome", "y_{t}", "--treatment-probability", "p_{t}"],
        [tmp_path / "long.csv", *roles, "--start", "start", "--stop", "t", "--period", "1"],
        [tmp_path / "store"],
    ):
        rows = command("estimate", *words, *POLICIES, "--learner", "glm", "--json", "-").json["estimates"]
        np.testing.assert_allclose([row["estimate"] for row in rows], expected)


def test_a_number_applies_once_where_the_arm_never_changes():
    table = trial(600, 3).with_columns(a=pl.col("id") % 3)
    fit = dltmle.train(randomized(table), {"two": 2}, learner="glm", treatment_probability="1/3")
    assert set(fit.weights("two")["weight"]) == {0, 3} and not fit.warnings


def test_an_odds_multiplier_of_known_probabilities_is_a_plain_random_policy():
    cohort = randomized(trial(600).with_columns(a=(pl.col("id") // pl.col("t")) % 2))
    result = dltmle.estimate(
        cohort, {"odds": "odds(3)", "coin": "bernoulli(0.75)"}, learner="glm", treatment_probability=0.5
    )
    assert (result["odds"].estimate, result["odds"].se) == pytest.approx((result["coin"].estimate, result["coin"].se))


@pytest.mark.parametrize(
    ("table", "given", "advice"),
    [
        (trial(), "p1", "1 - p for the untreated"),
        (trial(), 0.3, "1 - p for the untreated"),
        (trial(40, 1), 0.6, "it would be 1/2"),
        (trial(40, 1).with_columns(a=pl.col("id") % 4), 0.5, "it would be 1/4"),
        (trial().with_columns(p=1.0), "p", "Too few follow never, always"),
        (trial(periods=1).with_columns(a=pl.col("id") % 4, p=0.5), "p", "Too few follow never, always"),
        (
            trial(periods=3).with_columns(a=(pl.col("id") % 2 == 0) ^ (pl.col("id") % 23 == pl.col("t"))),
            0.5,
            "only the first",
        ),
    ],
    ids=[
        "the chance of treatment",
        "too small",
        "too large",
        "four arms",
        "a column of ones",
        "a column for four arms",
        "only the first was drawn",
    ],
)
def test_probabilities_that_the_treatments_belie_are_warned_of(table, given, advice):
    fit = dltmle.train(randomized(table, treatment_probability=given), ARMS, learner="glm")
    assert [advice in notice.message for notice in fit.warnings if notice.code == "treatment_probability"] == [True]


def test_probabilities_that_cannot_be_used_are_refused():
    table = trial(200)
    for bad, shown in ((0.0, "0"), (50.0, "50"), (None, "blank")):
        changed = table.with_columns(pl.when(pl.col("id") == 7).then(bad).otherwise("p").alias("p"))
        with pytest.raises(DataError, match=rf"'p' \(--treatment-probability\) is {shown} for patient 7 at t = 1"):
            dltmle.train(randomized(changed, treatment_probability="p"), ARMS)
    for given, message in (("p", "no such column. Read the data again"), (50, "between 0 and 1")):
        with pytest.raises(OptionError, match=message):
            dltmle.train(randomized(table), ARMS, treatment_probability=given)
    with pytest.raises(OptionError, match="needs the chance of every level"):
        dltmle.train(
            randomized(table.with_columns(a=pl.col("id") % 3), treatment_probability="p"),
            {"less": "greatest(a - 1, 0)"},
        )
    with pytest.raises(OptionError, match="continuous"):
        dltmle.train(dltmle.simulate.world("dose").cohort(100, 2), {"more": "dose + 1"}, treatment_probability=0.5)


def test_a_classifier_fits_the_mechanisms_and_a_regressor_the_values():
    cohort = read(registry(1500, 2))
    classifier = make_pipeline(StandardScaler(), LogisticRegression(C=1e9, tol=1e-9))
    ours = dltmle.train(cohort, STATIC, learner="glm")
    theirs = dltmle.train(cohort, STATIC, learner=SklearnLearner(LinearRegression(), classifier, margin=1e-9), folds=1)
    np.testing.assert_allclose(theirs.weights("never")["probability"], ours.weights("never")["probability"], atol=1e-4)
    first = registry(1500, 2).filter(t=1)
    x = first.select("age", "sex", "sbp", "marker", "treated")
    seen = (first["lost"] == 0).to_numpy()
    line = LinearRegression().fit(x.to_numpy()[seen], first["event"].to_numpy()[seen])
    expected = line.predict(x.with_columns(treated=1).to_numpy()).clip(1e-4, 1).mean()
    assert theirs.estimate(estimator="gformula")["always", 1].estimate == pytest.approx(expected, abs=1e-6)


def test_a_classifier_alone_leaves_the_values_to_our_own_learner():
    cohort, learner = read(registry(400, 2)), SklearnLearner(classifier=RandomForestClassifier(3, min_samples_leaf=20))
    ours = quick(cohort, compare=True).comparison
    theirs = dltmle.estimate(cohort, STATIC, learner=learner, folds=2, compare=True).comparison
    mixed = quick(cohort, mechanism_learner=learner, compare=True).comparison
    for name, expected in (("gformula", ours), ("ipw", theirs)):
        assert mixed.filter(estimator=name)["estimate"].equals(expected.filter(estimator=name)["estimate"])
    assert not ours["estimate"].equals(theirs["estimate"])


@pytest.mark.parametrize("role", ["learner", "mechanism_learner"])
@pytest.mark.parametrize("model", [None, SimpleNamespace(predict=lambda block: np.zeros(block.rows))])
def test_a_learner_that_returns_the_wrong_thing_is_told_what_to_return(role, model):
    learner = SimpleNamespace(fit=lambda task, patients, context: model)
    with pytest.raises(dltmle.FitError, match="must return"):
        dltmle.estimate(read(registry(100, 2)), STATIC, **{"learner": "glm", role: learner})


def test_an_unseeded_estimator_repeats_and_one_with_no_weights_runs_where_none_are_needed():
    table = registry(200, 2)
    learner = SklearnLearner(KNeighborsRegressor(30), RandomForestClassifier(3, min_samples_leaf=20))
    first, second = (dltmle.estimate(read(table), STATIC, learner=learner, folds=2).estimates for _ in range(2))
    assert first.equals(second)
    with pytest.raises(dltmle.FitError, match=r"KNeighborsRegressor\.fit takes no sample_weight"):
        dltmle.estimate(read(table.with_columns(w=1 + pl.col("sex")), weights="w"), STATIC, learner=learner)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (RandomForestRegressor, r"SklearnLearner\(RandomForestRegressor\(...\)\)"),
        (lambda: RandomForestRegressor, r"SklearnLearner\(RandomForestRegressor\(...\)\)"),
        (lambda: make_pipeline(LogisticRegression()), r"SklearnLearner\(regressor, classifier=Pipeline"),
        (lambda: SklearnLearner(LogisticRegression()), "is a classifier"),
        (lambda: SklearnLearner(LinearRegression(), LinearSVC()), "no predict_proba"),
        (lambda: SklearnLearner(LinearRegression), "takes scikit-learn estimators"),
        (SklearnLearner, "takes scikit-learn estimators"),
    ],
)
def test_scikit_learn_in_the_wrong_place_is_told_where_to_go(make, message):
    with pytest.raises(OptionError, match=message):
        dltmle.estimate(read(registry()), STATIC, learner=make())
