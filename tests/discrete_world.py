"""A three-period world of binary variables, small enough to enumerate.

Its cohort holds every possible trajectory once, weighted by its probability, so an estimator's value on it is the
estimator's limit, with no sampling error. It has time-varying confounding, censoring, a competing event, and rows that
stop.
"""

import functools

import numpy as np
import polars as pl

from dltmle import Cohort
from dltmle.learners import Predictions
from dltmle.logistic import expit, logit

PERIODS = 3


def covariate(previous_x, previous_a):
    return expit(-0.3 + 1.2 * previous_x - 1.1 * previous_a)


def treatment(x, previous_a):
    return expit(-1.2 + 2.0 * x + 0.8 * previous_a)


def censoring(x, a):
    return expit(-2.2 + 1.2 * x - 0.5 * a)


def competing(x, a):
    return expit(-2.5 + 0.8 * x + 0.4 * a)


def event(x, a):
    return expit(-2.0 + 1.9 * x - 0.7 * a)


def stopping(x, a):
    return expit(-1.8 + 1.3 * x + 0.3 * a)


# For each rule, the chance of treatment in a period with this covariate, last treatment and natural treatment.
POLICIES = {
    "1": lambda x, previous, natural: 1,
    "x = 1 or lag(a) = 1": lambda x, previous, natural: max(x, previous),
    "bernoulli(0.2 + 0.5 * x)": lambda x, previous, natural: 0.2 + 0.5 * x,
    "a = 1 and x = 0": lambda x, previous, natural: natural * (1 - x),
    "natural": lambda x, previous, natural: natural,
    "odds(3)": lambda x, previous, natural: expit(logit(treatment(x, previous)) + np.log(3)),
}


def both(p):
    return (0, 1 - p), (1, p)


@functools.cache
def rest(rule, periods, x, a):
    """The risk over the next `periods` periods, for a survivor of one with this covariate and treatment."""
    if periods == 0:
        return 0.0
    return sum(
        p_x * p_natural * p_a * value(rule, periods - 1, new_x, new_a)
        for new_x, p_x in both(covariate(x, a))
        for natural, p_natural in both(treatment(new_x, a))
        for new_a, p_a in both(POLICIES[rule](new_x, a, natural))
    )


@functools.cache
def value(rule, further, x, a):
    return (1 - competing(x, a)) * (event(x, a) + (1 - event(x, a)) * rest(rule, further, x, a))


def truth(rule):
    return [rest(rule, periods, 0, 0) for periods in range(1, PERIODS + 1)]


def _paths(t, previous_x, previous_a):
    for x, p_x in both(covariate(previous_x, previous_a)):
        for a, p_a in both(treatment(x, previous_a)):
            p = p_x * p_a
            for ending, chance in (
                ((1, 0, 0), censoring(x, a)),
                ((0, 1, 0), competing(x, a)),
                ((0, 0, 1), event(x, a)),
            ):
                yield [(t, x, a, *ending)], p * chance
                p *= 1 - chance
            stop = stopping(x, a) if t < PERIODS else 1
            yield [(t, x, a, 0, 0, 0)], p * stop
            for later, p_later in _paths(t + 1, x, a) if t < PERIODS else ():
                yield [(t, x, a, 0, 0, 0), *later], p * (1 - stop) * p_later


TABLE = pl.DataFrame(
    [(number, p, *row) for number, (rows, p) in enumerate(_paths(1, 0, 0)) for row in rows],
    ["id", "p", "t", "x", "a", "lost", "died", "y"],
    orient="row",
)
COLUMNS = {
    "id": "id",
    "time": "t",
    "treatment": "a",
    "outcome": "y",
    "covariates": "x",
    "censoring": "lost",
    "competing": "died",
}
COHORT = Cohort.from_long(TABLE, weights="p", **COLUMNS)


class Oracle:
    """A learner that knows the truth, and can be told to get one half of it wrong."""

    def __init__(self, wrong=None):
        self.wrong = wrong

    def fit(self, task, patients, context):
        return self

    def predict(self, block):
        task, row = block.task, block.candidate_row
        x, a = (block.covariates[row, 0] > 0) * 1, (block.action[:, 0] > 0) * 1
        previous = block.previous_action[row, 0] > 0
        laws = {"treatment": treatment(x, previous), "censoring (1)": censoring(x, a), "rows stop": stopping(x, a)}
        mechanisms = {name: logit(laws[name])[examples.node, None] for name, examples in block.examples.items()}
        nodes = [(value, *each) for each in zip(block.period[row], x, a, strict=True)]
        nodes += [(rest, *node[1:]) for node in nodes[: block.nodes - block.candidates]]
        values = logit(
            np.array(
                [
                    [[f(p.text, max(0, h - t), x, a) for h in task.horizons] for p in task.policies]
                    for f, t, x, a in nodes
                ]
            )
        )
        if self.wrong == "mechanisms":
            mechanisms = {name: 0.3 - 0.5 * logits for name, logits in mechanisms.items()}
        return Predictions(mechanisms, 0.5 - 0.4 * values.clip(-3, 3) if self.wrong == "values" else values)
