"""Sums over each policy's followers, by subgroup and period, and the `Support` that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.trajectories import Exit
from dltmle.diagnostics.grids import grid_table, ratio
from dltmle.estimand.paths import Paths
from dltmle.inference.question import Question
from dltmle.inference.support import Support

# "Mass" is sampling weight, "weight" that times the bounded cumulative weight, and "ended" an event of any kind.
_SUMS = (
    "followers", "events", "seen", "seen_mass", "outcome_mass", "square_mass", "ended_mass", "ended_outcome_mass",
    "ended_square_mass", "weight", "weight_squared", "seen_weight", "seen_weight_squared", "ended_weight", "bounded",
    "event_weight", "event_weight_squared", "event_fraction", "event_fraction_squared",
)  # fmt: skip
_ROUNDING = 1e-12  # of a mean square


@dataclass(frozen=True)
class Outcomes:
    """What happened in each row."""

    group: Ints
    period: Ints
    mass: Floats
    seen: Flags  # the outcome is known
    ends: Flags  # in an event of any kind
    outcome: Floats
    event: Flags
    known: (
        Floats  # the row's weight among those with a known outcome: below 1 for an event that came before some losses
    )
    fraction: Floats  # of its period that had passed at the event

    @staticmethod
    def of(
        paths: Paths,
        survival: bool,
        group: Ints,
        mass: Floats,
        known: Floats | None = None,
        fraction: Floats | None = None,
    ) -> Outcomes:
        """With no `fraction`, the middle of the period is the best guess at when an event came."""
        ends = paths.uncensored & ~paths.survives
        seen = ends | (paths.uncensored & ~np.isnan(paths.outcome))
        return Outcomes(
            group=group,
            period=paths.period,
            mass=mass,
            seen=seen,
            ends=ends,
            outcome=paths.final_value,
            event=paths.exit == Exit.EVENT if survival else seen & (paths.final_value > 0),
            known=np.ones(paths.rows) if known is None else known,
            fraction=np.full(paths.rows, 0.5) if fraction is None else fraction,
        )


def _still_at_risk(ended: Floats, seen: Floats) -> Floats:
    """On entering each period, by Kaplan and Meier."""
    remaining = np.cumprod(1 - np.nan_to_num(ratio(ended, seen)), axis=1)
    return np.hstack([np.ones((len(remaining), 1)), remaining[:, :-1]])


class FollowerSums:
    def __init__(self, groups: int, policies: int, periods: int) -> None:
        self._sums = {name: np.zeros((groups, policies, periods)) for name in _SUMS}
        self.largest = np.zeros((groups, policies, periods))

    def add(self, policy: int, outcomes: Outcomes, unbounded: Floats, bound: float) -> None:
        rows = np.flatnonzero((unbounded > 0) & (outcomes.mass > 0))
        row, bounded = Outcomes(*[array[rows] for array in vars(outcomes).values()]), np.minimum(unbounded[rows], bound)
        weight, known = row.mass * bounded, row.mass * row.known
        terms: dict[str, Floats | Flags] = {
            "followers": np.ones(len(rows)),
            "events": row.event,
            "seen": row.seen,
            "seen_mass": known * row.seen,
            "outcome_mass": known * row.outcome * row.seen,
            "square_mass": known * row.outcome * row.outcome * row.seen,
            "ended_mass": known * row.ends,
            "ended_outcome_mass": known * row.outcome * row.ends,
            "ended_square_mass": known * row.outcome * row.outcome * row.ends,
            "weight": weight,
            "weight_squared": weight**2,
            "seen_weight": weight * row.seen,
            "seen_weight_squared": weight**2 * row.seen,
            "ended_weight": weight * row.ends,
            "bounded": unbounded[rows] > bound,
            "event_weight": weight * row.event,
            "event_weight_squared": weight**2 * row.event,
            "event_fraction": weight * row.event * row.fraction,
            "event_fraction_squared": weight * row.event * row.fraction**2,
        }
        shape = self.largest[:, policy].shape
        cell, largest = row.group * shape[1] + row.period, np.zeros(shape[0] * shape[1])
        for name, values in terms.items():
            self._sums[name][:, policy] += np.bincount(cell, values, len(largest)).reshape(shape)
        np.maximum.at(largest, cell, bounded)
        self.largest[:, policy] = np.maximum(self.largest[:, policy], largest.reshape(shape))

    @property
    def sums(self) -> list[Floats]:
        return [*self._sums.values()]

    def support(self, group: int | None, mass: float, impossible: Flags) -> Support:
        """For one subgroup, or for everyone. `mass` is the sum of its patients' sampling weights."""
        chosen = slice(None) if group is None else slice(group, group + 1)
        s = {name: array[chosen].sum(0) for name, array in self._sums.items()}

        def earlier(array: Floats) -> Floats:
            return array.cumsum(1) - array

        def crude_mean(of_the_seen: Floats, of_the_ended: Floats) -> Floats:
            """Kaplan-Meier among followers, with no adjustment: those who ended earlier keep the value that they ended on."""
            entering = _still_at_risk(s["ended_mass"], s["seen_mass"])
            settled = earlier(entering * np.nan_to_num(ratio(of_the_ended, s["seen_mass"])))
            return settled + entering * ratio(of_the_seen, s["seen_mass"])

        crude = crude_mean(s["outcome_mass"], s["ended_outcome_mass"])
        crude_square = crude_mean(s["square_mass"], s["ended_square_mass"])
        fraction = np.nan_to_num(ratio(s["event_fraction"], s["event_weight"]), nan=0.5)
        spread = (ratio(s["event_fraction_squared"], s["event_weight"]) - fraction**2).clip(0)
        # Peto's effective sample size: how many such followers it would take to stand for the whole cohort.
        at_risk = np.maximum(_still_at_risk(s["ended_weight"], s["seen_weight"]), 0.5)
        effective = np.nan_to_num(ratio(s["weight"] ** 2, s["weight_squared"]))
        return Support(
            followers=s["followers"].astype(int),
            seen=s["seen"].astype(int),
            events=s["events"].astype(int),
            effective=effective,
            carriers=effective / at_risk,
            seen_carriers=np.nan_to_num(ratio(s["seen_weight"] ** 2, s["seen_weight_squared"])) / at_risk,
            largest=self.largest[chosen].max(0),
            bounded=np.nan_to_num(ratio(s["bounded"], s["followers"])),
            total_weight=(s["weight"] + earlier(s["ended_weight"])) / mass,
            total_weight_se=np.sqrt(s["weight_squared"]) / mass,
            crude=crude,
            alike=crude_square - crude**2 <= _ROUNDING * crude_square,
            event_fraction=fraction,
            event_fraction_variance=np.nan_to_num(spread * ratio(s["event_weight_squared"], s["event_weight"] ** 2)),
            impossible=impossible,
        )


def weights_table(question: Question, support: Support) -> pl.DataFrame:
    columns: dict[str, Floats | Ints | Flags] = {
        "followers": support.followers,
        "events": support.events,
        "effective_sample_size": support.effective,
        "largest_weight": support.largest,
        "share_bounded": support.bounded,
        "total_weight": support.total_weight,
        "crude": question.low + question.span * support.crude,
        "supported": support.carried,
    }
    return grid_table({"policy": question.policies, "time": question.times}, columns)
