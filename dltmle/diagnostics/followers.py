"""Sums over each policy's followers, by subgroup and period, and the `Support` that they give."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.trajectories import Exit
from dltmle.diagnostics.grids import grid_table, ratio
from dltmle.estimand.paths import Paths
from dltmle.estimand.trials import Stride
from dltmle.inference.question import Question
from dltmle.inference.support import Support
from dltmle.native import _cpu

# "Mass" is sampling weight, "weight" that times the bounded cumulative weight, and "ended" an event of any kind.
# Those who are "blank" go on past the period, but have no outcome in it.
_SUMS = (
    "outcome_weight", "ended_outcome_weight",
    "followers", "events", "seen", "seen_mass", "outcome_mass", "square_mass", "ended_mass", "ended_outcome_mass",
    "ended_square_mass", "weight", "weight_squared", "seen_weight", "seen_weight_squared", "ended_weight", "bounded",
    "event_weight", "event_weight_squared", "event_fraction", "event_fraction_squared", "blank_mass", "blank_weight",
)  # fmt: skip
_ROUNDING = 1e-12  # of a mean square


@dataclass(frozen=True)
class Outcomes:
    """What happened in each row."""

    group: Ints
    period: Ints
    mass: Floats
    seen: Flags  # the outcome is known
    blank: Flags  # it is not, though the patient was followed through the period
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
            blank=paths.uncensored & ~seen,
            ends=ends,
            outcome=paths.final_value,
            event=paths.exit == Exit.EVENT if survival else seen & (paths.final_value > 0),
            known=np.ones(paths.rows) if known is None else known,
            fraction=np.full(paths.rows, 0.5) if fraction is None else fraction,
        )


def _still_at_risk(ended: Floats, followed: Floats) -> Floats:
    """On entering each period, by Kaplan and Meier."""
    remaining = np.cumprod(1 - np.nan_to_num(ratio(ended, followed)), axis=1)
    return np.hstack([np.ones((len(remaining), 1)), remaining[:, :-1]])


def _plain_values(row: Outcomes) -> dict[str, Floats | Flags]:
    """Those that are summed over followers as they are."""
    known = row.mass * row.known
    return {
        "trials": np.ones(len(known)),
        "events": row.event,
        "seen": row.seen,
        "seen_mass": known * row.seen,
        "outcome_mass": known * row.outcome * row.seen,
        "square_mass": known * row.outcome * row.outcome * row.seen,
        "blank_mass": known * row.blank,
        "ended_mass": known * row.ends,
        "ended_outcome_mass": known * row.outcome * row.ends,
        "ended_square_mass": known * row.outcome * row.outcome * row.ends,
    }


def _weighted_values(row: Outcomes) -> dict[str, Floats | Flags]:
    """Those that are summed with the followers' weights."""
    return {
        "weight": np.ones(len(row.mass)),
        "seen_weight": row.seen,
        "blank_weight": row.blank,
        "ended_weight": row.ends,
        "outcome_weight": row.outcome * row.seen,
        "ended_outcome_weight": row.outcome * row.ends,
        "event_weight": row.event,
        "event_fraction": row.event * row.fraction,
        "event_fraction_squared": row.event * row.fraction**2,
    }


class FollowerSums:
    def __init__(self, groups: int, policies: int, periods: int, rolls: bool = False, recurrent: bool = False) -> None:
        self._sums = {name: np.zeros((groups, policies, periods)) for name in (*_SUMS, *["trials"] * rolls)}
        self.largest, self._recurrent = np.zeros((groups, policies, periods)), recurrent

    def _enter(self, policy: int, group: Ints, period: Ints | int, sums: dict[str, Any], largest: Floats) -> None:
        """Each array has an entry for each patient and period. The `sums` are over their trials of that age."""
        squares = {f"{name}_squared": sums[name] ** 2 for name in ("weight", "seen_weight", "event_weight")}
        terms = sums | squares | {"followers": sums["trials"] > 0, "seen": sums["seen"] > 0}
        shape = self.largest[:, policy].shape
        cell, by_cell = group.astype(np.int64) * shape[1] + period, np.zeros(shape[0] * shape[1])
        columns = [
            np.ascontiguousarray(terms[name], bool if terms[name].dtype == bool else float) for name in self._sums
        ]
        for total, more in zip(self.sums, _cpu.sums_by_cell(columns, cell, len(by_cell)), strict=True):
            total[:, policy] += more.reshape(shape)
        np.maximum.at(by_cell, cell, largest)
        self.largest[:, policy] = np.maximum(self.largest[:, policy], by_cell.reshape(shape))

    def add(self, policy: int, outcomes: Outcomes, unbounded: Floats, bound: float) -> None:
        rows = np.flatnonzero((unbounded > 0) & (outcomes.mass > 0))
        row, bounded = Outcomes(*[array[rows] for array in vars(outcomes).values()]), np.minimum(unbounded[rows], bound)
        weight = row.mass * bounded
        sums = _plain_values(row) | {name: weight * values for name, values in _weighted_values(row).items()}
        self._enter(policy, row.group, row.period, sums | {"bounded": unbounded[rows] > bound}, bounded)

    def add_trials(
        self,
        policy: int,
        outcomes: Outcomes,
        patient: Ints,
        strides: Iterable[Stride],
        after: list[Floats],
        bound: float,
    ) -> None:
        """Where trials roll. A patient's trials of one age are one follower. `after` has each phase's factor for each row."""
        from scipy.sparse import csr_array

        values = _plain_values(outcomes), _weighted_values(outcomes)
        tables = [np.stack([*own.values()], 1, dtype=float) for own in values]
        for age, phase, reached, entering in strides:
            unbounded = entering * after[phase][reached]
            follows = np.flatnonzero(unbounded * outcomes.mass[reached])
            if not len(follows):
                continue
            rows, bounded = reached[follows], np.minimum(unbounded[follows], bound)
            firsts = np.flatnonzero(np.diff(patient[rows], prepend=-1))
            sums = {"bounded": np.add.reduceat(unbounded[follows] > bound, firsts, dtype=int)}
            for names, table, weight in zip(
                values, tables, (np.ones(len(rows)), outcomes.mass[rows] * bounded), strict=True
            ):
                by_patient = csr_array((weight, rows, np.append(firsts, len(rows))), (len(firsts), len(patient)))
                sums |= dict(zip(names, (by_patient @ table).T, strict=True))
            self._enter(policy, outcomes.group[rows[firsts]], age, sums, np.maximum.reduceat(bounded, firsts))

    @property
    def sums(self) -> list[Floats]:
        return [*self._sums.values()]

    def named(self, name: str) -> Floats:
        return self._sums[name]

    def support(self, group: int | None, mass: float, impossible: Flags) -> Support:
        """For one subgroup, or for everyone. `mass` is the sum of its patients' sampling weights."""
        chosen = slice(None) if group is None else slice(group, group + 1)
        s = {name: array[chosen].sum(0) for name, array in self._sums.items()}

        def earlier(array: Floats) -> Floats:
            return array.cumsum(1) - array

        def mean_of(value: str, by: str) -> Floats:
            """Kaplan-Meier among followers, by mass or by weight: those who ended earlier keep the value that they ended on.

            Those who are blank count at the mean of the measured survivors.
            """
            seen, blank, ended = (s[f"{who}_{by}"] for who in ("seen", "blank", "ended"))
            of_seen, of_ended = s[f"{value}_{by}"], s[f"ended_{value}_{by}"]
            of_blank = np.where(blank > 0, blank * ratio(of_seen - of_ended, seen - ended), 0)
            entering = _still_at_risk(ended, seen + blank)
            settled = earlier(entering * np.nan_to_num(ratio(of_ended, seen + blank)))
            return settled + entering * ratio(of_seen + of_blank, seen + blank)

        def mean_outcome(by: str) -> Floats:
            """Of recurrent events it is Nelson and Aalen's mean, among those whom the competing event has spared."""
            if not self._recurrent:
                return mean_of("outcome", by)
            seen = s[f"seen_{by}"]
            return (_still_at_risk(s[f"ended_{by}"], seen) * ratio(s[f"outcome_{by}"], seen)).cumsum(1)

        crude, crude_square = mean_outcome("mass"), mean_of("square", "mass")
        alike = crude == 0 if self._recurrent else crude_square - crude**2 <= _ROUNDING * crude_square
        trials = s.get("trials", s["followers"])
        fraction = np.nan_to_num(ratio(s["event_fraction"], s["event_weight"]), nan=0.5)
        spread = (ratio(s["event_fraction_squared"], s["event_weight"]) - fraction**2).clip(0)
        # Peto's effective sample size: how many such followers it would take to stand for the whole cohort.
        at_risk = np.maximum(_still_at_risk(s["ended_weight"], s["seen_weight"] + s["blank_weight"]), 0.5)
        effective = np.nan_to_num(ratio(s["weight"] ** 2, s["weight_squared"]))
        return Support(
            followers=s["followers"].astype(int),
            trials=trials.astype(int),
            seen=s["seen"].astype(int),
            events=s["events"].astype(int),
            effective=effective,
            carriers=effective / at_risk,
            seen_carriers=np.nan_to_num(ratio(s["seen_weight"] ** 2, s["seen_weight_squared"])) / at_risk,
            largest=self.largest[chosen].max(0),
            bounded=np.nan_to_num(ratio(s["bounded"], trials)),
            total_weight=(s["weight"] + earlier(s["ended_weight"])) / mass,
            total_weight_se=np.sqrt(s["weight_squared"]) / mass,
            crude=crude,
            weighted=mean_outcome("weight"),
            alike=alike,
            event_fraction=fraction,
            event_fraction_variance=np.nan_to_num(spread * ratio(s["event_weight_squared"], s["event_weight"] ** 2)),
            impossible=impossible,
        )


def weights_table(question: Question, support: Support) -> pl.DataFrame:
    columns: dict[str, Floats | Ints | Flags] = {
        "followers": support.followers,
        **({"trials": support.trials} if question.trials == "every" else {}),
        "events": support.events,
        "effective_sample_size": support.effective,
        "largest_weight": support.largest,
        "share_bounded": support.bounded,
        "total_weight": support.total_weight,
        "crude": question.low + question.span * support.crude,
        "supported": support.carried,
        "weighted": question.low + question.span * support.weighted,
    }
    return grid_table({"policy": question.policies, "time": question.times}, columns)
