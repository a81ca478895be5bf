"""Worlds whose treatment has several levels or is continuous, and depends on how sick a patient is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dltmle.logistic import class_probabilities, expit
from dltmle.simulate.world import Period, World

_LEVELS = np.array(["none", "low", "high"])


def _levels(rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    age, severity, level = rng.normal(size=n), rng.normal(size=n), np.zeros(n, int)
    for t in range(tau):
        severity = 0.6 * severity + 0.2 * age - 0.3 * level + rng.normal(0.3, 0.7, n)
        liking = 0.6 * severity[:, None] * np.arange(3) + 2.0 * (t > 0) * (level[:, None] == np.arange(3))
        level = (rng.random((n, 1)) > class_probabilities(liking).cumsum(1)[:, :2]).sum(1)
        level = {"high": np.full(n, 2), "less": np.maximum(level - 1, 0)}.get(policy or "", level)
        hazard = expit(-2.4 + 0.8 * severity + 0.3 * age - 0.4 * level)
        yield Period({"age": age, "severity": severity, "drug": _LEVELS[level]}, hazard)


def _dose(rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    age, severity, dose = rng.normal(size=n), rng.normal(size=n), np.zeros(n)
    for _ in range(tau):
        severity = 0.6 * severity + 0.2 * age - 0.3 * dose + rng.normal(0, 0.7, n)
        dose = rng.normal(0.7 * severity + 0.3 * dose, 1) + 0.4 * (policy == "more")
        mean = 10 + 2 * severity + 0.4 * np.abs(severity) + 0.5 * age - 0.8 * dose
        yield Period({"age": age, "severity": severity, "dose": dose}, mean, measured=rng.normal(mean, 1))


_CEILINGS = {"under_140": 140.0, "under_125": 125.0}


def _pressure(rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    """Frailty lowers blood pressure and kills, so that a low pressure looks harmful although it protects."""
    from scipy.special import ndtr, ndtri

    age, frailty, sbp = rng.normal(size=n), rng.normal(size=n), np.full(n, 128.0)
    for _ in range(tau):
        frailty = 0.7 * frailty + 0.1 * age + 0.01 * (sbp - 128) + rng.normal(0, 0.7, n)
        usual, ceiling = 126 + 0.5 * (sbp - 126) + 2 * age - 5 * frailty, _CEILINGS.get(policy or "", np.inf)
        sbp = usual + 12 * ndtri(rng.random(n) * ndtr((ceiling - usual) / 12))  # a normal, cut off at the ceiling
        hazard = expit(-2.8 + 0.3 * age + 0.9 * frailty + 0.025 * (sbp - 128) + 0.02 * np.maximum(sbp - 140, 0))
        yield Period({"age": age, "frailty": frailty, "sbp": sbp}, hazard, censoring=expit(-3.5 + 0.3 * frailty))


_COLUMNS = {"id": "id", "time": "t", "baseline": ["age"], "covariates": ["severity"]}
_LESS = "case when drug = 'high' then 'low' else 'none' end"
LEVELS = World(
    "levels", _levels, _COLUMNS | {"treatment": "drug", "outcome": "event"}, {"high": "high", "less": _LESS}, 3000, 4
)
DOSE = World(
    "dose",
    _dose,
    _COLUMNS | {"treatment": "dose", "outcome": "score"},
    {"natural": "natural", "more": "dose + 0.4"},
    2000,
    4,
)
PRESSURE = World(
    "pressure",
    _pressure,
    _COLUMNS | {"covariates": ["frailty"], "treatment": "sbp", "outcome": "event", "censoring": "lost"},
    {name: f"keep(sbp < {ceiling:g})" for name, ceiling in _CEILINGS.items()} | {"natural": "natural"},
    3000,
    4,
)
