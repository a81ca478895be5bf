"""A family of worlds, each drawn from its number, so that no learner can be tuned to one of them.

    z_t = rho * z_{t-1} + sqrt(1 - rho^2) * noise - response * A_{t-1}        for each covariate
    logit P(A_t = 1) = its rate + stickiness * (2 A_{t-1} - 1) + straight terms + confounders
    logit P(lost)    = its rate + straight terms + confounders - 0.2 * A_t
    logit P(event)   = its rate + straight terms + confounders + effect * A_t

A covariate is recorded as z, as a skewed or a binary function of it, or only at some visits. Every term reads the recorded
history alone. The table keeps each row's true probabilities, in the columns that `TRUE_COLUMNS` names.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dltmle.arrays import Flags, Floats, Ints, Numbers
from dltmle.logistic import expit, logit
from dltmle.simulate.reactions import REACTIONS
from dltmle.simulate.world import Period, World, draw

TRUE_COLUMNS = ("true_treated", "true_lost", "true_event")
Diagnoses = Literal["none", "flags", "codes"]
_FLAGS, _CONFOUNDING_FLAGS, _IDLE_CODES, _IDLE_CODES_A_ROW = 300, 30, 20_000, 3
_PILOT_PATIENTS, _PERIODS = 4_000, 12


@dataclass(frozen=True)
class Confounder:
    kind: str  # a key of REACTIONS
    columns: Ints  # the three that it may read
    signs: Floats  # whether it is their high or their low values that count
    level: float
    sizes: Floats  # on treatment, loss and the event, in log odds for a standard deviation of the term
    centre: float = 0.0
    scale: float = 1.0

    def value(self, past: Floats) -> Floats:
        """`past` is (periods so far, patients, covariates)."""
        return (REACTIONS[self.kind](past[:, :, self.columns] * self.signs, self.level) - self.centre) / self.scale


@dataclass(frozen=True)
class RareDiagnoses:
    """Each is recorded in the period that it is made, and the first few of `order` count from then on."""

    rates: Floats  # (flags,) a period
    order: Ints
    weights: Floats  # of those that count
    any_of_them: bool  # one is as bad as several
    sizes: Floats  # on treatment, loss and the event

    def burden(self, ever: Flags) -> Floats:
        counted = ever[:, self.order[:_CONFOUNDING_FLAGS]]
        return (np.minimum(counted.sum(1), 1) if self.any_of_them else np.minimum(counted @ self.weights, 2.5)) - 0.3


@dataclass(frozen=True)
class Law:
    recorded_as: list[str]  # for each covariate
    persistence: Floats
    response: Floats
    straight: Floats  # (2 + covariates, 3): the slopes of age, sex and each covariate, on treatment, loss and the event
    confounders: list[Confounder]
    stickiness: float
    rates: Floats  # of treatment, loss and the event
    effect: float
    rare: RareDiagnoses | None
    diagnoses: Diagnoses

    def covariates(self, rng: np.random.Generator, latent: Floats, last: Floats | None) -> tuple[Floats, Floats]:
        """What the table records, and what the clinician has in mind: the same, with old values where none is new."""
        recorded, known = latent.copy(), latent.copy()
        for column, form in enumerate(self.recorded_as):
            if form == "skewed":
                recorded[:, column] = np.exp(latent[:, column])
            elif form == "binary":
                recorded[:, column] = latent[:, column] > 0.8
                known[:, column] = 2.2 * recorded[:, column] - 0.45
            elif form == "often missing" and last is not None:
                unmeasured = rng.random(len(latent)) < 0.5
                recorded[unmeasured, column], known[unmeasured, column] = np.nan, last[unmeasured, column]
        return recorded, known

    def periods(self, rng: np.random.Generator, n: int, tau: int, policy: str | None) -> Iterator[Period]:
        for period, _ in self.periods_and_pasts(rng, n, tau, policy):
            yield period

    def periods_and_pasts(
        self, rng: np.random.Generator, n: int, tau: int, policy: str | None
    ) -> Iterator[tuple[Period, Floats]]:
        count, codes_rng = len(self.recorded_as), rng.spawn(1)[0]  # so that flags and codes describe the same patients
        age, sex, latent = rng.normal(size=n), rng.integers(0, 2, n, np.int8), rng.normal(size=(n, count))
        past, ever = np.empty((tau, n, count), np.float32), np.zeros((n, _FLAGS), bool)
        treated: Ints = np.zeros(n, np.int8)
        for t in range(tau):
            noise = np.sqrt(1 - self.persistence**2) * rng.normal(size=(n, count))
            latent = self.persistence * latent + noise - self.response * treated[:, None]
            recorded, past[t] = self.covariates(rng, latent, past[t - 1] if t else None)
            columns: dict[str, Numbers] = {"age": age, "sex": sex}
            columns |= {f"x{column + 1}": recorded[:, column] for column in range(count)}
            logits = logit(self.rates) + np.column_stack([age, sex - 0.5, np.nan_to_num(past[t])]) @ self.straight
            for confounder in self.confounders:
                logits += confounder.value(past[: t + 1])[:, None] * confounder.sizes
            if self.rare:
                made = rng.random((n, _FLAGS), np.float32) < self.rare.rates
                ever |= made
                logits += self.rare.burden(ever)[:, None] * self.rare.sizes
                columns |= _as_codes(codes_rng, made) if self.diagnoses == "codes" else _as_flags(made)
            chance = expit(logits[:, 0] + (t > 0) * self.stickiness * (2.0 * treated - 1))
            treated = draw(rng, chance) if policy is None else np.full(n, policy == "always", np.int8)
            lost, hazard = expit(logits[:, 1] - 0.2 * treated), expit(logits[:, 2] + self.effect * treated)
            columns |= {"treated": treated, **dict(zip(TRUE_COLUMNS, (chance, lost, hazard), strict=True))}
            yield Period(columns, hazard, censoring=lost), past[: t + 1]


def _as_flags(made: Flags) -> dict[str, Numbers]:
    return {f"d{flag + 1}": made[:, flag].astype(np.int8) for flag in range(_FLAGS)}


def _as_codes(rng: np.random.Generator, made: Flags) -> dict[str, Numbers]:
    """The diagnoses as text, among idle codes of which a few are common and most are rare."""
    rows, flags = made.nonzero()
    idle_rows = np.repeat(np.arange(len(made)), rng.poisson(_IDLE_CODES_A_ROW, len(made)))
    frequency = 1 / (20 + np.arange(_IDLE_CODES))
    idle = rng.choice(_IDLE_CODES, len(idle_rows), p=frequency / frequency.sum())
    words = [f"D{flag + 1} " for flag in flags.tolist()] + [f"Z{code} " for code in idle.tolist()]
    text = np.full(len(made), "", object)
    np.add.at(text, np.append(rows, idle_rows), np.array(words, object))
    return {"codes": np.strings.rstrip(text.astype(str))}


def _sizes(rng: np.random.Generator, on_treatment: tuple[float, float], on_event: tuple[float, float]) -> Floats:
    """The sick are usually, but not always, the ones who are treated."""
    direction = 1 if rng.random() < 0.85 else -1
    return np.array([direction * rng.uniform(*on_treatment), rng.uniform(0, on_event[0]), rng.uniform(*on_event)])


def _confounder(rng: np.random.Generator, recorded_as: list[str]) -> Confounder:
    columns = np.resize(rng.permutation(len(recorded_as)), 3)
    is_binary = np.array([recorded_as[column] == "binary" for column in columns])
    signs = np.where(is_binary | (rng.random(3) < 0.7), 1.0, -1.0)
    return Confounder(
        str(rng.choice(list(REACTIONS))), columns, signs, rng.uniform(0.6, 1.2), _sizes(rng, (0.3, 0.65), (0.25, 0.5))
    )


def _standardized(law: Law, rng: np.random.Generator) -> Law:
    """Gives each confounder mean 0 and variance 1 in a pilot that has no confounding."""
    pilot = replace(law, confounders=[], rare=None)
    pasts = [past for _, past in pilot.periods_and_pasts(rng, _PILOT_PATIENTS, _PERIODS, None)]
    confounders = []
    for confounder in law.confounders:
        values = np.array([confounder.value(past) for past in pasts])
        confounders.append(replace(confounder, centre=values.mean(), scale=max(values.std(), 0.25)))
    return replace(law, confounders=confounders)


def drawn_law(number: int, covariates: int | None, linear: bool | None, diagnoses: Diagnoses) -> Law:
    rng = np.random.default_rng([number, 2024])
    own_count, own_linear = round(2 * 25 ** rng.random()), rng.random() < 0.15
    count, linear = covariates or own_count, own_linear if linear is None else linear
    # A skewed column is not recorded on the scale on which it acts, so a linear world has none.
    forms = ["normal", "normal" if linear else "skewed", "binary", "often missing"]
    recorded_as = rng.choice(forms, count, p=[0.55, 0.15, 0.15, 0.15]).tolist()
    acts = rng.random((2 + count, 1)) < min(1, (5 if linear else 3) / (2 + count))
    terms = 0 if linear or diagnoses != "none" else rng.integers(2, 5)
    law = Law(
        recorded_as=recorded_as,
        persistence=rng.uniform(0.3, 0.9, count),
        response=rng.uniform(-0.1, 0.25, count) * (rng.random(count) < 0.5),
        straight=acts * rng.normal(0, 1, (2 + count, 1)) * rng.uniform(0.5, 1.5, (2 + count, 3)) * [0.25, 0.1, 0.2],
        confounders=[_confounder(rng, recorded_as) for _ in range(terms)],
        stickiness=rng.uniform(2.4, 3.6) if rng.random() < 0.8 else rng.uniform(0, 0.8),
        rates=np.array([rng.uniform(0.4, 0.55), rng.uniform(0.005, 0.02), np.exp(rng.uniform(-5, -2.8))]),
        effect=rng.uniform(-0.7, 0.1),
        rare=None,
        diagnoses=diagnoses,
    )
    if diagnoses != "none":
        rare = RareDiagnoses(
            rates=np.exp(rng.uniform(np.log(0.0005), np.log(0.005), _FLAGS)),
            order=rng.permutation(_FLAGS),
            weights=rng.uniform(0.5, 1.2, _CONFOUNDING_FLAGS),
            any_of_them=rng.random() < 0.5,
            sizes=_sizes(rng, (0.8, 1.4), (0.6, 1.1)),
        )
        law = replace(law, rare=rare)
    return _standardized(law, rng)


def drawn_world(
    number: int, *, covariates: int | None = None, linear: bool | None = None, diagnoses: Diagnoses = "none"
) -> World:
    """What is not given is drawn. With `diagnoses`, the confounding is by thirty of 300 rare ones.

    Where treatment is not sticky, almost nobody keeps to one for twelve periods, and so the world has four.
    """
    law = drawn_law(number, covariates, linear, diagnoses)
    names = [f"x{column + 1}" for column in range(len(law.recorded_as))]
    names += [f"d{flag + 1}" for flag in range(_FLAGS)] if diagnoses == "flags" else []
    columns = {
        "id": "id", "time": "t", "treatment": "treated", "outcome": "event", "censoring": "lost",
        "baseline": ["age", "sex"], "covariates": names,
    } | ({"codes": "codes"} if diagnoses == "codes" else {})  # fmt: skip
    periods = _PERIODS if law.stickiness > 1 else 4
    return World(f"drawn-{number}", law.periods, columns, {"never": "0", "always": "1"}, 5000, periods)
