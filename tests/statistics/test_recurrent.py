"""The mean number of events, where death ends them."""

import numpy as np
import polars as pl
import pytest
from cohorts import assert_agrees

import dltmle
from dltmle.logistic import expit

pytestmark = pytest.mark.usefixtures("one_split")
ROLES = {"id": "id", "treatment": "a", "outcome": "y", "outcome_type": "recurrent"}


def infections(patients, seed, deaths):
    """A row up to each infection, and a last one up to death, loss, or time 4."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        death, loss = rng.exponential(6) if deaths else np.inf, min(rng.exponential(5), 4)
        end = min(death, loss)
        times = [*np.sort(rng.uniform(0, end, rng.poisson(rng.gamma(2, 0.3) * end))), end]
        rows += [(patient, a, b, 1, int(b < end), int(b == death)) for a, b in zip([0, *times], times, strict=False)]
    return pl.DataFrame(rows, ["id", "start", "stop", "a", "y", "died"], orient="row", infer_schema_length=None)


def mean_count(table, by):
    """Ghosh and Lin's, which with no deaths is Nelson and Aalen's."""
    ends, alive, total = table.group_by("id").agg(pl.col("stop").max())["stop"].to_numpy(), 1.0, 0.0
    for time, event, died in table.filter(pl.col("stop") <= by).sort("stop").select("stop", "y", "died").rows():
        at_risk = (ends >= time).sum()
        total, alive = total + alive * event / at_risk, alive * (1 - died / at_risk)
    return total


@pytest.mark.parametrize(("width", "deaths"), [(0.5, False), (2, False), (1, True)])
def test_with_no_covariates_it_is_nelson_and_aalens(width, deaths):
    table = infections(1500, 0, deaths)
    cohort = dltmle.Cohort.from_start_stop(table, start="start", stop="stop", period=width, competing="died", **ROLES)
    result = dltmle.estimate(cohort, {"all": 1}, preset="no-network", horizons=[2, 4], threads=1)
    for horizon in (2, 4):
        assert_agrees(result["all", horizon], mean_count(table, horizon), within=0.5)


def counts(patients, periods, policy=None):
    """Events raise a marker, which draws treatment, further events and death."""
    rng, rows = np.random.default_rng(0), []
    own, marker = np.arange(patients), rng.standard_normal(patients)
    for t in range(1, periods + 1):
        a = rng.random(len(own)) < (expit(marker) if policy is None else policy)
        died = rng.random(len(own)) < expit(marker - 3.5)
        y = rng.poisson(expit(marker - 1 - 0.8 * a)) * ~died
        rows.append(pl.DataFrame({"id": own, "t": t, "marker": marker, "a": a, "died": died, "y": y}))
        own, marker = own[~died], (0.6 * marker + 0.4 * y - 0.3 * a + 0.6 * rng.standard_normal(len(own)))[~died]
    return pl.concat(rows)


@pytest.mark.parametrize("learner", ["transformer", "glm"])
def test_every_estimator_finds_the_truth_under_confounding(learner):
    cohort = dltmle.Cohort.from_long(counts(5000, 3), time="t", covariates="marker", competing="died", **ROLES)
    fit = dltmle.train(
        cohort,
        {"never": 0, "always": 1},
        learner=learner,
        hyperparameters={"max_epochs": 1} if learner != "glm" else None,
    )
    for estimator in ("tmle", "onestep", "ipw"):
        for name, policy in (("never", 0), ("always", 1)):
            assert_agrees(fit.estimate(estimator=estimator)[name], counts(200_000, 3, policy)["y"].sum() / 200_000)


def test_other_than_counts_are_refused():
    with pytest.raises(dltmle.InputError, match="number of events in that row"):
        dltmle.Cohort.from_long(counts(50, 2).with_columns(pl.col("y") / 2), time="t", **ROLES)
