"""The paper's worlds, by the formulas that its published numbers come from. docs/worlds.md states them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dltmle.arrays import Ints
from dltmle.logistic import expit
from dltmle.simulate.world import Period, World, draw

_COVARIATES = [f"L{index}" for index in range(1, 6)]


def simple_periods(rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    w = rng.normal(size=n)
    a: Ints = np.zeros(n, np.int8)
    for t in range(tau):
        covariate = rng.normal(0.1 * w - 0.1 * a, 1)
        a = draw(rng, expit(-3.1 + 0.3 * w + 0.3 * covariate + 6.5 * a if t else -0.5 * w + covariate))
        if policy:
            a = np.full(n, policy == "always", np.int8)
        yield Period(
            {"W": w, "L": covariate, "A": a}, expit(0.2 * w + 0.2 * covariate + (-4 - 0.5 * a if t else -3 - 2.0 * a))
        )


def _continuous(rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    for t, period in enumerate(simple_periods(rng, n, tau, policy)):
        yield replace(period, measured=period.hazard if t == tau - 1 else np.full(n, np.nan))


def _complex(rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    from scipy.special import ndtr

    fixed, lags = np.random.default_rng(1234), np.arange(tau, 0, -1)  # oldest first, as the history is kept
    alpha, beta = (np.array([fixed.normal(1 / (lag + 1), 0.02) for lag in lags]) for _ in range(2))
    gamma = 2 * fixed.binomial(1, 0.5, size=tau) - 1
    covariates, actions = np.empty((2 * tau, n, 5), np.float32), np.empty((2 * tau, n), np.float32)
    covariates[:tau], actions[:tau] = rng.normal(0, 0.1, (tau, n, 5)), rng.integers(0, 2, (tau, n))
    means = np.empty_like(actions)
    means[:tau] = covariates[:tau].mean(2)
    # The periods before the study reach the table as their averages.
    before = {f"W{index + 1}": covariates[:tau, :, index].mean(0) for index in range(5)} | {"W6": actions[:tau].mean(0)}
    for t in range(tau):
        past = slice(t, t + tau)
        pull = np.tensordot(alpha, covariates[past], 1) + ((beta * gamma) @ (2 * actions[past] - 1))[:, None]
        covariates[t + tau] = np.tanh(pull + rng.normal(0, 0.3, (n, 5)))
        means[t + tau] = covariates[t + tau].mean(1)
        m = means[past].prod(0).astype(float)
        signal = np.tan(m) + rng.normal(0, 0.2, n)
        actions[t + tau] = signal + (0 if policy else rng.normal(0, 0.05, n)) > 0
        columns = before | dict(zip(_COVARIATES, covariates[t + tau].T, strict=True))
        columns |= {"g": ndtr(np.tan(m) / 0.2), "A": actions[t + tau].astype(np.int8)}
        yield Period(columns, expit(np.tan(m - 0.7 * (actions[past].mean(0) - 0.5)) - 4.5))


_COLUMNS = {"id": "id", "time": "t", "treatment": "A", "outcome": "Y", "baseline": ["W"], "covariates": ["L"]}
SIMPLE = World("simple", simple_periods, _COLUMNS, {"always": "1", "never": "0"})
CONTINUOUS = World("continuous", _continuous, _COLUMNS, {"always": "1", "never": "0"}, patients=500)
COMPLEX = World(
    "complex",
    _complex,
    _COLUMNS | {"baseline": [f"W{index}" for index in range(1, 7)], "covariates": [*_COVARIATES, "g"]},
    {"stochastic": "bernoulli(g)"},
)
