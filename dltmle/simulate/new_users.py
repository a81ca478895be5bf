"""A world in which patients start a drug at many different times, and the truth for trials that start whenever they may.

    marker = .7 marker' + .3 frailty - .4 treated' + N(0, .7)
    treated ~ expit(2.2 + .5 marker  if treated', else  start + .7 marker + .3 frailty)
    lost ~ expit(-4.2 + .4 marker)        event ~ expit(risk + .6 marker + .3 frailty - .6 treated + .02 t)

A prime is the last period's value. A patient is eligible while never yet treated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints
from dltmle.logistic import expit

COLUMNS: dict[str, Any] = {
    "id": "id", "time": "t", "treatment": "treated", "outcome": "event", "censoring": "lost", "baseline": ["frailty"],
    "covariates": ["marker"],
}  # fmt: skip
ELIGIBLE = "not ever(treated = 1)"
# The chance of treatment, from the trial's age, the natural chance, and the last period's treatment.
Rule = Callable[[int, Floats, Flags], Floats | float]
# For each: its rule as dltmle reads it, and the same as a function.
POLICIES: dict[str, tuple[str, Rule]] = {
    "never": ("0", lambda age, natural, before: 0.0),
    "always": ("1", lambda age, natural, before: 1.0),
    "start": ("itt(1)", lambda age, natural, before: natural if age else 1.0),
    "wait": ("itt(0)", lambda age, natural, before: natural if age else 0.0),
    "within three": ("grace(true, 2)", lambda age, natural, before: np.where(before, 1.0, 1 / max(3 - age, 1))),
}


@dataclass(frozen=True)
class _Patients:
    """At a decision."""

    id: Ints
    frailty: Floats
    marker: Floats
    before: Flags  # the last period's treatment
    ever: Flags

    def among(self, chosen: Flags) -> _Patients:
        return _Patients(*[own[chosen] for own in vars(self).values()])

    def after(self, treated: Flags, rng: np.random.Generator) -> _Patients:
        marker = 0.7 * self.marker + 0.3 * self.frailty - 0.4 * treated + 0.7 * rng.standard_normal(len(treated))
        return replace(self, marker=marker, before=treated, ever=self.ever | treated)


@dataclass(frozen=True)
class NewUsers:
    start: float = -2.0
    risk: float = -3.6

    def _natural(self, own: _Patients) -> Floats:
        return expit(np.where(own.before, 2.2 + 0.5 * own.marker, self.start + 0.7 * own.marker + 0.3 * own.frailty))

    def _hazard(self, own: _Patients, treated: Flags, period: int) -> Floats:
        return expit(self.risk + 0.6 * own.marker + 0.3 * own.frailty - 0.6 * treated + 0.02 * period)

    def _periods(
        self, patients: int, periods: int, rng: np.random.Generator
    ) -> Iterator[tuple[_Patients, Flags, Flags, Flags]]:
        """Those at risk in each, and who is then treated, is lost, and has the event."""
        frailty, marker = rng.standard_normal((2, patients))
        own = _Patients(np.arange(patients), frailty, marker, np.zeros(patients, bool), np.zeros(patients, bool))
        for period in range(periods):
            draws = rng.random((3, len(own.id)))
            treated, lost = draws[0] < self._natural(own), draws[1] < expit(-4.2 + 0.4 * own.marker)
            event = (draws[2] < self._hazard(own, treated, period)) & ~lost
            yield own, treated, lost, event
            own = own.after(treated, rng).among(~lost & ~event)

    def sample(self, patients: int, periods: int, seed: int) -> pl.DataFrame:
        parts = [
            pl.DataFrame(
                {"id": own.id, "t": period, "frailty": own.frailty, "marker": own.marker, "eligible": ~own.ever}
                | {"treated": treated, "lost": lost, "event": event}
            )
            for period, (own, treated, lost, event) in enumerate(
                self._periods(patients, periods, np.random.default_rng(seed)), 1
            )
        ]
        return pl.concat(parts).cast({pl.Boolean: pl.Int8}).sort("id", "t")

    def truth(self, rule: Rule, starts: range, length: int, patients: int = 300_000) -> Floats:
        """The risk by each horizon, over all the trials that start in these periods, from 0."""
        rng, risks, trials = np.random.default_rng(0), np.zeros(length), 0
        for start, (at_risk, *_) in enumerate(self._periods(patients, starts.stop, rng)):
            if start not in starts:
                continue
            own = at_risk.among(~at_risk.ever)
            surviving, trials = np.ones(len(own.id)), trials + len(own.id)
            for age in range(length):
                treated = rng.random(len(own.id)) < rule(age, self._natural(own), own.before)
                surviving *= 1 - self._hazard(own, treated, start + age)
                risks[age] += (1 - surviving).sum()
                own = own.after(treated, rng)
        return risks / trials
