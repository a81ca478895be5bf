"""The arrays and kernels against one_patient.py, on random tables with random predictions."""

import functools
from dataclasses import dataclass

import numpy as np
import one_patient as plain
import polars as pl
import pytest
from cohorts import evidence_of
from hypothesis import given, settings
from hypothesis import strategies as st

import dltmle
from dltmle.estimand.links import NONE, build_links
from dltmle.estimators.solution import Sample
from dltmle.estimators.table import ESTIMATORS, TARGETING
from dltmle.estimators.weights import Weigher
from dltmle.learners import Predictions
from dltmle.logistic import expit, logit

PATIENTS, PERIODS, BOUND = 60, 4, 6.0
# For each rule, the chance of treatment given the covariate, the natural treatment and the treatment mechanism's.
RULES = {
    "x = 1": lambda x, natural, pi: x,
    "bernoulli(0.3 + 0.4 * x)": lambda x, natural, pi: 0.3 + 0.4 * x,
    "a = 1 and x = 0": lambda x, natural, pi: natural * (1 - x),
    "natural": lambda x, natural, pi: natural,
    "odds(2)": lambda x, natural, pi: plain.with_odds_multiplier(2, pi),
}


@dataclass
class World:
    """A table, and a learner whose every prediction is a number drawn beforehand, by patient and period."""

    seed: int
    survival: bool
    stops: bool

    def __post_init__(self):
        rng, shape = np.random.default_rng(self.seed), (PATIENTS, PERIODS)
        self.x, self.a = rng.integers(2, size=(2, *shape))
        exits = [
            "goes on",
            "lost",
            "competing",
            "event" if self.survival else "goes on",
            "stops" if self.stops else "goes on",
        ]
        self.exit = rng.choice(exits, shape, p=[0.7, 0.08, 0.06, 0.08, 0.08])
        self.y = (
            (self.exit == "event") * 1.0
            if self.survival
            else np.where(rng.random(shape) < 0.2, np.nan, rng.random(shape))
        )
        # The first two patients fix the outcome's range, and make sure of every horizon.
        self.exit[:2], self.y[:2] = "goes on", 0 if self.survival else [[0], [1]]
        self.length = [next((t + 1 for t in range(PERIODS) if row[t] != "goes on"), PERIODS) for row in self.exit]
        self.competing_value = 0.0 if self.survival else 0.25
        names = ("treatment", "censoring (1)", "outcome missing", "rows stop")
        self.chance = {name: rng.uniform(0.15, 0.85 if name == "treatment" else 0.4, shape) for name in names}
        self.q = rng.uniform(0.1, 0.9, (*shape, 3, len(RULES), PERIODS))  # for each action, and then U
        rows = [
            (i, t, self.x[i, t], self.a[i, t], self.exit[i, t] == "lost", self.exit[i, t] == "competing", self.y[i, t])
            for i in range(PATIENTS)
            for t in range(self.length[i])
        ]
        table = pl.DataFrame(np.array(rows, float), ["id", "t", "x", "a", "lost", "died", "y"], orient="row")
        kind = {"outcome_type": "survival"} if self.survival else {"outcome_type": "measured", "competing_value": 0.25}
        roles = {"treatment": "a", "outcome": "y", "covariates": "x", "censoring": "lost", "competing": "died"}
        cohort = dltmle.Cohort.from_long(table, id="id", time="t", **roles | kind)
        self.trained = dltmle.train(
            cohort, {rule: rule for rule in RULES}, learner=self, folds=1, weight_bound=BOUND, threads=1
        )

    def fit(self, task, patients, context):
        self.task = task
        return self

    def predict(self, block):
        patient, row = block.patients[block.patient], block.candidate_row
        mechanisms = {
            name: logit(self.chance[name][patient[own.row], block.period[own.row], None])
            for name, own in block.examples.items()
        }
        values = self.q[patient[row], block.period[row], (block.action[:, 0] > 0) * 1]
        return Predictions(mechanisms, logit(np.vstack([values, self.q[patient, block.period, 2]])[: block.nodes]))

    def _chance(self, name, patient, t):
        """A mechanism has none in a period where it never acted."""
        acts = any(mechanism.name == name and mechanism.active[t] for mechanism in self.task.mechanisms)
        return self.chance[name][patient, t] if acts else 0.0

    def periods(self, patient, policy, horizon, epsilon=lambda stage: 0.0):
        found = []
        for t in range(self.length[patient]):
            pi, q = self.chance["treatment"][patient, t], self.q[patient, t, :, policy, horizon]
            treats = [list(RULES.values())[policy](self.x[patient, t], natural, pi) for natural in (0, 1)]
            found.append(
                plain.Period(
                    action=self.a[patient, t],
                    exit=self.exit[patient, t],
                    outcome=None if np.isnan(self.y[patient, t]) else self.y[patient, t],
                    treatment=[1 - pi, pi],
                    policy=[[1 - chance, chance] for chance in treats],
                    uncensored=1 - self._chance("censoring (1)", patient, t),
                    measured=1 - self._chance("outcome missing", patient, t),
                    goes_on=1 - self._chance("rows stop", patient, t),
                    q=[plain.fluctuated(own, epsilon(2 * t)) for own in q[:2]],
                    u=plain.fluctuated(q[2], epsilon(2 * t + 1)) if self.task.stops else None,
                )
            )
        return found

    def chains(self, policy, horizon, epsilon=lambda stage: 0.0):
        """Each patient's periods and links."""
        odds = 2 if list(RULES)[policy] == "odds(2)" else None
        periods = [self.periods(patient, policy, horizon, epsilon) for patient in range(PATIENTS)]
        return [(own, plain.links(own, horizon, BOUND, self.competing_value, odds)) for own in periods]


WORLDS = st.builds(World, st.integers(0, 2**32), st.booleans(), st.booleans())
POLICY, HORIZON = st.integers(0, len(RULES) - 1), st.integers(0, PERIODS - 1)


@given(WORLDS, POLICY)
def test_the_weights_are_those_of_the_plain_loop(world, policy):
    periods = [world.periods(patient, policy, 0) for patient in range(PATIENTS)]
    found = world.trained.weights(list(RULES)[policy])
    expected = [min(after, BOUND) for own in periods for _, after, _ in plain.weights(own)]
    np.testing.assert_allclose(found["weight"], expected, rtol=1e-9)
    np.testing.assert_allclose(found["probability"], [row.treatment[row.action] for own in periods for row in own])


@given(WORLDS, POLICY, HORIZON)
def test_the_links_are_those_of_the_plain_loop(world, policy, horizon):
    block = world.task.block(np.arange(PATIENTS))
    predictions = world.predict(block)
    weights, q = Weigher(BOUND)(block, predictions.mechanisms)[policy], expit(predictions.values[:, policy, horizon])
    links = build_links(block, weights.probability, weights.link != 0, np.arange(block.rows))
    terms = np.split(links.terms.coefficient * q[links.terms.node], links.terms.offsets[1:-1])
    found = [
        (block.patient[row], weights.link[row, links.slot[i]], q[links.node[i]], links.constant[i] + terms[i].sum())
        for i, row in enumerate(links.row)
        if links.node[i] != NONE and links.first[i] <= horizon < links.last[i]
    ]
    expected = [
        (patient, link.weight, link.prediction, link.next_value)
        for patient, (_, chain) in enumerate(world.chains(policy, horizon))
        for link in chain
        if link.weight
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@given(WORLDS, POLICY, HORIZON, st.floats(-2, 2))
def test_the_targeting_score_and_its_slope_are_those_of_the_plain_loop(world, policy, horizon, epsilon):
    def mean_score(at):
        return np.mean([plain.score(chain) for _, chain in world.chains(policy, horizon, lambda stage: at)])

    evidence = evidence_of(world.trained)
    sample = Sample(evidence.chains, policy, np.ones(PATIENTS), evidence.team)
    means = sample.means(sample.no_fluctuation() + epsilon)
    assert means.score[horizon] == pytest.approx(mean_score(epsilon), abs=1e-6)  # chains keep Q in single precision
    slope = (mean_score(epsilon + 1e-5) - mean_score(epsilon - 1e-5)) / 2e-5
    assert means.slope[horizon] == pytest.approx(slope, abs=1e-6)


@pytest.mark.usefixtures("no_fading")
@pytest.mark.parametrize("targeting", ["td", "sequential", "none"])
@given(world=WORLDS, policy=POLICY, horizon=HORIZON)
@settings(max_examples=12)
def test_the_estimate_and_influence_values_are_those_of_the_plain_loop(targeting, world, policy, horizon):
    solution = evidence_of(world.trained).solution(TARGETING[targeting], policy)
    epsilon, per_period = solution.epsilon[:, horizon], 1 if world.task.stops else 2
    chains = world.chains(
        policy, horizon, lambda stage: epsilon[min(stage // per_period, len(epsilon) - 1)].clip(-30, 30)
    )
    psi = np.mean([plain.value(periods[0]) for periods, _ in chains])
    expected = np.array([plain.influence(periods, chain, psi) for periods, chain in chains])
    assert solution.estimate[horizon] == pytest.approx(psi, abs=1e-6)
    found = world.trained.influence(list(RULES)[policy], horizon, targeting=targeting)["influence"]
    np.testing.assert_allclose(found, expected - expected.mean(), atol=1e-5)
    for stage in {"td": [None], "sequential": range(2 * PERIODS), "none": []}[targeting]:
        assert np.mean([plain.score(chain, stage) for _, chain in chains]) == pytest.approx(0, abs=1e-6)


@given(WORLDS, POLICY, HORIZON)
def test_onestep_and_ipw_are_their_plain_formulas(world, policy, horizon):
    chains, evidence = world.chains(policy, horizon), evidence_of(world.trained)
    onestep = np.mean([plain.influence(periods, chain, 0) for periods, chain in chains])
    assert evidence.solution(ESTIMATORS["onestep"], policy).estimate[horizon] == pytest.approx(onestep, abs=1e-6)
    weight, y = np.transpose([plain.weighted_outcome(own, horizon, BOUND, world.competing_value) for own, _ in chains])
    ipw = evidence.solution(ESTIMATORS["ipw"], policy)
    assert ipw.estimate[horizon] == pytest.approx(np.average(y, weights=weight) if weight.any() else 0)
    expected = weight * (y - ipw.estimate[horizon]) / (weight.mean() or 1)
    np.testing.assert_allclose(ipw.influence(evidence.chains.blocks[0])[:, horizon], expected, atol=1e-12)


@given(st.integers(0, 2**32))
@settings(max_examples=5)
def test_influence_values_with_loss_inside_the_period_are_those_of_the_plain_loop(seed):
    """With no covariates G is the Kaplan-Meier curve of loss, and the chances of events are Aalen-Johansen's."""
    rng, patients = np.random.default_rng(seed), 120
    times = rng.exponential([[1.5], [2], [5]], (3, patients))
    end, status = np.minimum(times.min(0), 1), np.where(times.min(0) < 1, times.argmin(0), 3)  # 0 is lost, 3 completes
    table = pl.DataFrame({"arm": 1, "time": end, "status": status})
    roles = {"treatment": "arm", "outcome": "status = 1", "competing": "status = 2"}
    cohort = dltmle.Cohort.from_follow_up(table, follow_up="time", period=1, **roles)
    found = dltmle.train(cohort, {"all": 1}, learner="glm").influence("all", estimator="onestep")["influence"]

    @functools.cache
    def staying(u):
        return np.prod([1 - 1 / (end >= time).sum() for time in end[status == 0] if time < u])

    @functools.cache
    def chances_at(u):
        return [sum(1 / staying(time) for time in end[status == kind] if time < u) / patients for kind in (1, 2)]

    q, expected = chances_at(1)[0], []
    for own_end, own_status in zip(end, status, strict=True):
        weight_at = functools.partial(plain.weight_inside_period, end=own_end, lost=own_status == 0, staying=staying)
        chain = [
            plain.Link(weight_at(1), q, own_status == 1, 0),
            *plain.links_inside_period(q, 1, weight_at, chances_at),
        ]
        expected.append(plain.score(chain))
    np.testing.assert_allclose(found, np.array(expected) - np.mean(expected), atol=1e-5)
