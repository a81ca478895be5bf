"""A world is a generator of periods. This turns one into a long table, or into the truth under a policy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.arrays import Flags, Floats, Ints, Numbers
from dltmle.data.cohort import Cohort
from dltmle.errors import OptionError
from dltmle.runtime.forks import refuse_if_forked


@dataclass(frozen=True)
class Period:
    """One period for every patient, whether or not they are still at risk. Each array is (patients,)."""

    columns: dict[str, Numbers]  # what is recorded, apart from exits and the outcome
    hazard: Floats  # of the event; for a measured outcome, its mean
    measured: Floats | None = None
    censoring: Floats | float = 0.0
    competing: Floats | float = 0.0
    leaving: Floats | float = 0.0  # after the outcome, with no record of it


# (rng, patients, periods, the name of the policy in force or None)
Dynamics = Callable[[np.random.Generator, int, int, str | None], Iterator[Period]]
_CHUNK = 50_000


def draw(rng: np.random.Generator, probability: Floats | Flags) -> Ints:
    return (rng.random(len(probability)) < probability).astype(np.int8)


def check_sizes(patients: int, periods: int, seed: int) -> None:
    if patients < 1 or periods < 1 or seed < 0:
        raise OptionError("A simulation needs at least one patient and one period, and a seed of zero or more.")
    limits.enforce(periods, limits.PERIODS, "Periods to simulate", "Choose fewer.")


@dataclass(frozen=True)
class World:
    name: str
    _dynamics: Dynamics = field(repr=False)
    columns: Mapping[str, Any]  # keywords for Cohort.from_long
    policies: Mapping[str, str]  # the rules whose truth is known
    patients: int = 1000  # the usual size
    periods: int = 10

    def sample(self, patients: int | None = None, periods: int | None = None, seed: int = 0) -> pl.DataFrame:
        """A long table with the columns `id` and `t`."""
        refuse_if_forked()
        return pl.concat(self._chunks(patients, periods, seed))

    def cohort(self, patients: int | None = None, periods: int | None = None, seed: int = 0) -> Cohort:
        return Cohort.from_long(self.sample(patients, periods, seed), **self.columns)

    def truth(self, periods: int | None = None, draws: int = 400_000, seed: int = 0) -> dict[str, Floats]:
        """Each policy's risk or mean in every period, by Monte Carlo over the hazards themselves."""
        periods = periods or self.periods
        check_sizes(draws, periods, seed)
        curves: dict[str, Floats] = {name: np.zeros(periods) for name in self.policies}
        for name, curve in curves.items():
            for start in range(0, draws, _CHUNK):
                count = min(_CHUNK, draws - start)
                free, risk = np.ones(count), 0.0
                for t, period in enumerate(
                    self._dynamics(np.random.default_rng([seed, start, 1]), count, periods, name)
                ):
                    free = free * (1 - period.competing)
                    risk += float(free @ period.hazard)
                    free = free * (1 - period.hazard)
                    curve[t] += (risk if period.measured is None else period.hazard.sum()) / draws
        return curves

    def _chunks(self, patients: int | None, periods: int | None, seed: int) -> Iterator[pl.DataFrame]:
        patients, periods = (
            self.patients if patients is None else patients,
            self.periods if periods is None else periods,
        )
        check_sizes(patients, periods, seed)
        limits.enforce(patients * periods, limits.ROWS, "Patients times periods to simulate", "Choose fewer.")
        for start in range(0, patients, _CHUNK):
            count, rng = min(_CHUNK, patients - start), np.random.default_rng([seed, start])
            frames, present = [], np.ones(count, bool)
            for t, period in enumerate(self._dynamics(rng, count, periods, None)):
                lost, competing, event, leaves = rng.random((4, count)) < np.broadcast_arrays(
                    period.censoring, period.competing, period.hazard, period.leaving
                )
                competing &= ~lost
                event &= ~lost & ~competing & (period.measured is None)
                exits = {self.columns.get("censoring"): lost, self.columns.get("competing"): competing}
                outcome = event.astype(np.int8) if period.measured is None else np.where(lost, np.nan, period.measured)
                row: dict[str, Numbers] = {
                    "id": start + np.arange(count),
                    "t": np.full(count, t + 1, np.int32),
                    **period.columns,
                }
                row |= {name: flag.astype(np.int8) for name, flag in exits.items() if name} | {
                    self.columns["outcome"]: outcome
                }
                frames.append(pl.DataFrame({name: values[present] for name, values in row.items()}, nan_to_null=True))
                present &= ~(lost | competing | event | leaves)
            yield pl.concat(frames).sort("id", "t")
