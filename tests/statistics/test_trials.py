"""Eligibility and sequential trials: against plain loops, against trials stacked by hand, and against the truth."""

import functools

import numpy as np
import one_patient as plain
import polars as pl
import pytest
from cohorts import QUICK, assert_agrees, codes, command, evidence_of
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from random_world import BOUND, CLOCKED, LENGTH, RULES, World, fluctuation_of

import dltmle
from dltmle.estimators.table import ESTIMATORS, TARGETING
from dltmle.simulate.new_users import COLUMNS, ELIGIBLE, POLICIES, NewUsers

pytestmark = pytest.mark.usefixtures("one_split")
WORLDS = st.builds(World, st.integers(0, 2**32), st.booleans(), st.booleans(), st.sampled_from(["every", "first"]))
POLICY, HORIZON = st.integers(0, len(RULES) + len(CLOCKED) - 1), st.integers(0, LENGTH - 1)
STATIC, EVERY = {"never": 0, "always": 1}, {"eligible": ELIGIBLE, "trials": "every"}
LINEAR = {"preset": "no-network", "threads": 1}


@pytest.fixture
def drawn_predictions(monkeypatch):
    """A learner of one's own is otherwise refused for trials."""
    monkeypatch.setattr("dltmle.job.options.OwnLearner", World)


@pytest.mark.usefixtures("no_fading", "drawn_predictions")
@pytest.mark.parametrize("targeting", ["td", "sequential", "none"])
@given(world=WORLDS, policy=POLICY, horizon=HORIZON)
@settings(max_examples=12)
@pytest.mark.slow_cases("none")
def test_the_estimate_and_influence_values_are_those_of_the_plain_loop(targeting, world, policy, horizon):
    solution = evidence_of(world.trained).solution(TARGETING[targeting], policy)
    patients = world.trial_chains(policy, horizon, fluctuation_of(world, solution, horizon))
    psi = np.mean([plain.value(periods[0]) for trials in patients for periods, _ in trials])
    sums = np.array([sum(plain.influence(*own, psi) for own in trials) for trials in patients])
    counts = np.array([len(trials) for trials in patients])
    assert solution.estimate[horizon] == pytest.approx(psi, abs=1e-6)
    found = world.trained.influence(world.rules[policy], horizon + 1, targeting=targeting)["influence"]
    np.testing.assert_allclose(found, (sums - counts * sums.sum() / counts.sum()) / counts.mean(), atol=1e-5)
    right = 0
    if targeting == "td":
        right = solution.epsilon[0, horizon] * plain.penalty(
            lambda at: [own for trials in world.trial_chains(policy, horizon, lambda _: at) for own in trials]
        )
    for stage in {"td": [None], "sequential": range(2 * LENGTH), "none": []}[targeting]:
        scores = [plain.score(chain, stage) for trials in patients for _, chain in trials]
        assert np.mean(scores) == pytest.approx(right, abs=1e-6)


@pytest.mark.usefixtures("drawn_predictions")
@given(WORLDS, POLICY, HORIZON)
@settings(max_examples=12)
def test_the_weights_start_again_with_each_trial(world, policy, horizon):
    trials = [periods for own in world.trial_chains(policy, horizon) for periods, _ in own]
    weight, y = np.transpose([plain.weighted_outcome(own, horizon, BOUND, world.competing_value) for own in trials])
    ipw = evidence_of(world.trained).solution(ESTIMATORS["ipw"], policy)
    assert ipw.estimate[horizon] == pytest.approx(np.average(y, weights=weight) if weight.any() else 0)
    expected = [min(after, BOUND) for own in trials for _, after, _ in plain.weights(own) if after]
    found = world.trained.weights(world.rules[policy]).filter(pl.col("weight") > 0)
    np.testing.assert_allclose(found["weight"], expected, rtol=1e-9)


@functools.cache
def new_users(patients=400, periods=6):
    return NewUsers(start=-1.5, risk=-3).sample(patients, periods, 0)


def read(table, **changes):
    return dltmle.Cohort.from_long(table, **COLUMNS | changes)


def test_one_trial_is_the_plain_estimate():
    table = new_users()
    first = dltmle.estimate(read(table), STATIC, eligible="period = 1 and frailty > -1", trials="every", **QUICK)
    chosen = dltmle.estimate(read(table.filter(pl.col("frailty") > -1)), STATIC, **QUICK)
    assert_frame_equal(first.estimates, chosen.estimates, abs_tol=1e-6)


@pytest.fixture(scope="module")
def large():
    return new_users(6000, 8)


def test_every_kind_of_strategy_finds_its_truth(large):
    result = dltmle.estimate(
        read(large), {name: own[0] for name, own in POLICIES.items()}, horizons=4, **EVERY | LINEAR
    )
    for name, (_, rule) in POLICIES.items():
        assert_agrees(result[name], NewUsers(start=-1.5, risk=-3).truth(rule, range(5), 4, 100_000)[-1])
    assert (result.run["patients"], result.run["trials"]) == (6000, large.filter(pl.col("t") <= 5)["eligible"].sum())


def test_stacking_by_hand_agrees(large):
    starts = large.filter(pl.col("eligible") == 1, pl.col("t") <= 5).select("id", trial="t")
    stacked = (
        starts.join(large, "id").with_columns(t=pl.col("t") - pl.col("trial") + 1).filter(pl.col("t").is_between(1, 4))
    )
    stacked = stacked.with_columns(person="id", id=pl.col("id") * 10 + pl.col("trial"))
    by_hand = dltmle.estimate(read(stacked, cluster="person", baseline=["frailty", "trial"]), STATIC, **LINEAR)
    shared = dltmle.estimate(read(large), STATIC, horizons=4, **EVERY | LINEAR)
    for name in STATIC:
        assert shared[name].estimate == pytest.approx(by_hand[name].estimate, abs=0.5 * by_hand[name].se)
        assert shared[name].se == pytest.approx(by_hand[name].se, rel=0.1)


@pytest.mark.parametrize("options", [{"learner": "glm"}, {"learner": "glm", "targeting": "sequential"}])
def test_the_regressions_find_the_truth_too(large, options):
    result = dltmle.estimate(read(large), {"grace": POLICIES["within three"][0]}, horizons=4, **EVERY | options)
    truth = NewUsers(start=-1.5, risk=-3).truth(POLICIES["within three"][1], range(5), 4, 100_000)
    assert_agrees(result["grace"], truth[-1])


def test_the_flow_counts_who_each_clause_leaves_out():
    table, rule = new_users(), "frailty > 0 and lag(treated, 1, 1) = 0 and marker > 0"
    result = dltmle.estimate(read(table), STATIC, eligible=rule, horizons=2, **QUICK)
    steps = [pl.col("frailty") > 0, pl.col("treated").shift().over("id") == 0, pl.col("marker") > 0, pl.col("t") <= 5]
    kept = [table.filter(True, *steps[:count]) for count in range(5)]
    flow = result.diagnostics["flow"]
    assert flow.select("patients", "periods").rows()[:5] == [(own["id"].n_unique(), own.height) for own in kept]
    assert flow["step"][1] == "frailty > 0" and result.run["patients"] == result.run["trials"] == flow["patients"][-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eligible": "treated = 1"}, "--eligible"),
        ({"eligible": "event = 0"}, "--eligible"),
        ({"eligible": "nothing > 1"}, "nothing"),
        ({"eligible": "frailty > 0 and marker > 99"}, "0 patients left after 'marker > 99'"),
        ({"eligible": "period >= 5", "horizons": 4}, "room for a horizon of 4"),
        ({"trials": "each"}, "first or every"),
        ({"trials": "every", "learner": "deepace"}, "deepace"),
    ],
)
def test_what_cannot_be_asked_is_refused(options, message):
    with pytest.raises(dltmle.InputError, match=message):
        dltmle.estimate(read(new_users()), STATIC, **options)


def test_a_saved_fit_of_trials_gives_the_same_answer_and_predicts(tmp_path):
    cohort = read(new_users())
    fit = dltmle.train(cohort, {"never": 0, "start": "itt(1)"}, horizons=[2, 3], **EVERY | QUICK)
    fit.save(tmp_path)
    again = dltmle.Fit.load(tmp_path, cohort)
    assert again.estimate().estimates.equals(fit.estimate().estimates)
    assert again.predict(new_users().filter(t=1).head(5)).height == 5 * 2 * 2
    with pytest.raises(dltmle.InputError, match="--overwrite"):
        dltmle.train(cohort, {"never": 0, "start": "itt(1)"}, horizons=[2, 3], eligible=ELIGIBLE, out=tmp_path, **QUICK)


def test_the_output_counts_patients_and_trials_apart():
    result = dltmle.estimate(read(new_users()), STATIC, horizons=1, **EVERY | QUICK)
    assert f"400 eligible patients in {new_users()['eligible'].sum():,} trials" in " ".join(repr(result).split())


def test_a_public_table_has_its_known_patients_and_trials(outside_data):
    options = "--id id --time period --treatment treatment --outcome outcome --covariates nvarA,eligible --trials every"
    words = [*options.split(), "--eligible", "eligible = 1", "--horizons", 1, "--json", "-"]
    entered = command("check", outside_data / "trial_example.csv.gz", *words).json["flow"][-1]
    assert (entered["patients"], entered["periods"]) == (503, 22_710)


def test_those_who_become_eligible_too_late_are_warned_of():
    result = dltmle.estimate(read(new_users()), STATIC, eligible="marker > 0.5", horizons=5, **QUICK)
    assert "no_room" in codes(result)
