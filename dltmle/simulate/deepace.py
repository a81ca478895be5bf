"""The world of Frauen et al. (2023), as their code runs it. Almost nobody follows its policies, so it tests Q alone.

X_t = tanh(sum over lags j = 1..4 of [a_j X_{t-j} + b_j (2 A_{t-j} - 1) / 4] + N(0, .1))       for each of 6 covariates
A_t = 1{tan(product over j = 0..4 of mean X_{t-j}) + Y_{t-1} / 6 + N(0, .2) > 0}
Y_t = mean X_t + sum over j = 0..4 of (-1)^j (2 A_{t-j} - 1) / (2 (j + 1)) + N(0, .1)
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from dltmle.arrays import Floats, Numbers
from dltmle.simulate.world import Period, World

_LAGS, _NAMES = 4, [f"X{index}" for index in range(1, 7)]
_TREATED_IN = {"never": range(0), "middle": range(6, 11), "most": range(4, 14)}
_RULES = {"never": "0", "middle": "period between 6 and 10", "most": "period between 4 and 13", "always": "1"}


def _periods(a: Floats, b: Floats, rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    """`a` and `b` are (lags, covariates). The lists hold the latest period first."""
    covariates, signs = list(rng.normal(0, 0.1, (_LAGS, n, len(_NAMES)))), [np.full(n, -1.0)] * _LAGS
    outcome = rng.normal(0, 0.1, n)
    for t in range(1, tau + 1):
        pull = sum(a[lag] * covariates[lag] + 0.25 * b[lag] * signs[lag][:, None] for lag in range(_LAGS))
        covariates = [np.tanh(pull + rng.normal(0, 0.1, (n, len(_NAMES)))), *covariates[:_LAGS]]
        means = np.mean(covariates, axis=2)
        treated = np.tan(means.prod(0)) + outcome / 6 + rng.normal(0, 0.2, n) > 0
        if policy:
            treated = np.full(n, policy == "always" or t in _TREATED_IN[policy])
        signs = [2.0 * treated - 1, *signs[:_LAGS]]
        expected = means[0] + 0.5 * sum((-1) ** lag * sign / (lag + 1) for lag, sign in enumerate(signs))
        outcome = expected + rng.normal(0, 0.1, n)
        columns: dict[str, Numbers] = dict(zip(_NAMES, covariates[0].T, strict=True))
        yield Period(columns | {"A": treated.astype(np.int8)}, expected, measured=outcome)


def deepace_world(number: int) -> World:
    """Each of the authors' runs draws the coefficients anew, as each `number` does."""
    rng, lags = np.random.default_rng([number, 2023]), np.arange(1, _LAGS + 1)[:, None]
    a, size = rng.normal(1 / (6 - lags), 0.02, (2, _LAGS, len(_NAMES)))
    dynamics = partial(_periods, a, size * rng.choice([-1, 1], (_LAGS, 1)))
    columns = {"id": "id", "time": "t", "treatment": "A", "outcome": "Y", "covariates": _NAMES}
    return World(f"deepace-{number}", dynamics, columns, _RULES, 1000, 15)
