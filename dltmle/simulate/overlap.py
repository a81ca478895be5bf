"""Worlds in which some patients seldom follow a policy, so that a few of those who do carry large weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.logistic import expit
from dltmle.simulate.world import Period, World, draw

_STATIC = {"never": "0", "always": "1"}


def _positivity(rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    """The world of Tran et al. (2019). A treatment that has started never stops."""
    w1, w2 = rng.normal(size=n), draw(rng, expit(np.full(n, -1.0)))
    l1, l2 = np.zeros((2, n))
    a: Ints = np.zeros(n, np.int8)
    for _ in range(tau):
        l1, l2 = (
            rng.normal(0.1 + 0.4 * w1 + 0.6 * l1 - 0.7 * l2 - 0.45 * a, 0.5),
            rng.normal(-0.55 + 0.5 * w1 + 0.75 * w2 + 0.1 * l1 + 0.3 * l2 - 0.75 * a, 0.5),
        )
        a = a | draw(rng, expit(-1 - 1.5 * w1 + 1.75 * w2 + 1.2 * l1 - 1.8 * l2 + 0.8 * l1 * l2))
        if policy:
            a = np.full(n, policy == "always", np.int8)
        hazard = expit(-1.9 + 1.2 * w1 - 2.4 * w2 - 1.8 * l1 - 1.6 * l2 + l1 * l2 - a)
        yield Period({"W1": w1, "W2": w2, "L1": l1, "L2": l2, "A": a}, hazard)


@dataclass(frozen=True)
class _Heavy:
    """Severity drives treatment steeply. Each array has the slopes on age, severity and a marker."""

    to_treatment: Floats
    to_outcome: Floats
    stickiness: float
    base_logit: float  # of the hazard
    measured: bool

    def periods(self, rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
        age, severity, marker = rng.normal(size=(3, n))
        treated: Ints = np.zeros(n, np.int8)
        for t in range(tau):
            severity = 0.7 * severity + 0.1 * age - 0.2 * treated + rng.normal(0.1, 0.7, n)
            marker = 0.5 * marker + rng.normal(0, 0.87, n)
            state = np.column_stack([age, severity, marker])
            treated = draw(rng, expit(state @ self.to_treatment + (t > 0) * self.stickiness * (2.0 * treated - 1)))
            if policy:
                treated = np.full(n, policy == "always", np.int8)
            columns = {"age": age, "severity": severity, "marker": marker, "treated": treated}
            index, lost = state @ self.to_outcome - 0.5 * treated, expit(-3.5 + 0.4 * severity)
            if self.measured:
                yield Period(columns, index, measured=rng.normal(index, 1), censoring=lost)
            else:
                yield Period(columns, expit(self.base_logit + index), censoring=lost)


def heavy_world(number: int) -> World:
    """Every third has a measured outcome."""
    rng = np.random.default_rng([number, 2025])
    law = _Heavy(
        to_treatment=np.array([rng.uniform(-0.5, 0.5), rng.uniform(0.8, 1.3), rng.uniform(-0.5, 0.5)]),
        to_outcome=np.array([rng.uniform(0, 0.5), rng.uniform(0.3, 0.8), rng.uniform(-0.4, 0.4)]),
        stickiness=rng.uniform(1.0, 2.2),
        base_logit=rng.uniform(-3.3, -2.0),
        measured=number % 3 == 0,
    )
    columns = {
        "id": "id", "time": "t", "treatment": "treated", "outcome": "score" if law.measured else "event",
        "censoring": "lost", "baseline": ["age"], "covariates": ["severity", "marker"],
    }  # fmt: skip
    return World(f"heavy-{number}", law.periods, columns, _STATIC, 1000, 4)


POSITIVITY = World(
    "positivity",
    _positivity,
    {"id": "id", "time": "t", "treatment": "A", "outcome": "Y", "baseline": ["W1", "W2"], "covariates": ["L1", "L2"]},
    _STATIC,
    1000,
    5,
)
