"""The arrays and kernels against one_patient.py, on random tables with random predictions."""

import functools

import numpy as np
import one_patient as plain
import polars as pl
import pytest
from cohorts import evidence_of
from hypothesis import given, settings
from hypothesis import strategies as st
from random_world import BOUND, PATIENTS, PERIODS, RULES, World, fluctuation_of

import dltmle
from dltmle.estimand.links import NONE, build_links
from dltmle.estimators.solution import Sample
from dltmle.estimators.table import ESTIMATORS, TARGETING
from dltmle.estimators.weights import Weigher
from dltmle.logistic import expit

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
    chains = world.chains(policy, horizon, fluctuation_of(world, solution, horizon))
    psi = np.mean([plain.value(periods[0]) for periods, _ in chains])
    expected = np.array([plain.influence(periods, chain, psi) for periods, chain in chains])
    assert solution.estimate[horizon] == pytest.approx(psi, abs=1e-6)
    found = world.trained.influence(list(RULES)[policy], horizon, targeting=targeting)["influence"]
    np.testing.assert_allclose(found, expected - expected.mean(), atol=1e-5)
    right = 0
    if targeting == "td":
        right = solution.epsilon[0, horizon] * plain.penalty(lambda at: world.chains(policy, horizon, lambda _: at))
    for stage in {"td": [None], "sequential": range(2 * PERIODS), "none": []}[targeting]:
        assert np.mean([plain.score(chain, stage) for _, chain in chains]) == pytest.approx(right, abs=1e-6)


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
