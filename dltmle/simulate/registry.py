"""A registry with confounding that a main-terms regression misses, hidden memory and informative censoring."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.logistic import expit
from dltmle.simulate.world import Period, World, draw


def _assign(policy: str | None, rng: np.random.Generator, usual: Floats, sbp: Floats, previous: Ints) -> Ints:
    chances: dict[str, Floats | Flags] = {
        "always": np.ones(len(sbp)),
        "never": np.zeros(len(sbp)),
        "threshold": (sbp > 1) | (previous == 1),
        "lean": np.where(previous == 1, 0.98, 0.3),
        "doubled": 2 * usual / (1 + usual),
    }
    return draw(rng, chances.get(policy or "", usual))


def _periods(
    rng: np.random.Generator, n: int, tau: int, policy: str | None, *, slower: float = 0.0
) -> Iterator[Period]:
    """`slower` lowers the log odds of switching, censoring and the event."""
    age, sex = rng.normal(size=n), rng.integers(0, 2, n, np.int8)
    sbp, marker, burden = rng.normal(0.3 * age, 1), rng.normal(size=n), np.zeros(n)
    treated: Ints = np.zeros(n, np.int8)
    for t in range(tau):
        sbp = 0.7 * sbp + 0.2 * age - 0.3 * treated + rng.normal(0, 0.7, n)
        marker = 0.9 * marker + rng.normal(0, 0.44, n)
        u, burden = np.tanh(marker**2 - 1), 0.85 * burden + 0.15 * np.maximum(sbp, 0)
        usual = expit((t > 0) * (3.5 + slower) * (2.0 * treated - 1) + 0.5 * sbp + 0.9 * u)
        treated = _assign(policy, rng, usual, sbp, treated)
        yield Period(
            {"age": age, "sex": sex, "sbp": sbp, "marker": marker, "treated": treated},
            hazard=expit(-4.4 - slower + 0.3 * age + 0.2 * sex + 0.3 * sbp + 0.9 * u + 0.8 * burden - 0.6 * treated),
            censoring=expit(-4.8 - slower + 0.4 * np.abs(sbp) - 0.3 * treated),
        )


def _stopping(rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    for period in _periods(rng, n, tau, policy):
        row = period.columns
        yield replace(period, leaving=expit(-3.0 + 0.5 * row["sbp"] + 0.3 * row["age"] - 0.4 * row["treated"]))


def _competing(rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
    for period in _periods(rng, n, tau, policy):
        row = period.columns
        yield replace(period, competing=expit(-3.6 + 0.6 * row["age"] + 0.4 * row["sbp"] + 0.4 * row["treated"]))


_COLUMNS = {
    "id": "id", "time": "t", "treatment": "treated", "outcome": "event", "censoring": "lost",
    "baseline": ["age", "sex"], "covariates": ["sbp", "marker"],
}  # fmt: skip
_STATIC = {"never": "0", "always": "1"}
_MORE = {"threshold": "sbp > 1 or lag(treated) = 1", "natural": "natural"}
_RANDOM = {"lean": "bernoulli(case when lag(treated) = 1 then 0.98 else 0.3 end)", "doubled": "odds(2)"}
REGISTRY = World("registry", _periods, _COLUMNS, _STATIC | _MORE, 5000, 20)
STOPPING = World("registry-stops", _stopping, _COLUMNS, _STATIC, 5000, 20)
LONG = World("registry-long", partial(_periods, slower=np.log(365 / 30)), _COLUMNS, _STATIC, 20_000, 365)
STOCHASTIC = World("registry-stochastic", _periods, _COLUMNS, _RANDOM, 3000, 6)
COMPETING = World("registry-competing", _competing, _COLUMNS | {"competing": "died"}, _STATIC, 3000, 10)
