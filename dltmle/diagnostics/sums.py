"""Tables of followers, weights, balance and calibration, from sums over patients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dltmle.native.tables import Array
from dltmle.runtime.team import Team

CALIBRATION_EDGES = np.array([0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.99])
_BY_PERIOD = (
    "followers", "events", "seen", "seen_mass", "outcome_mass", "ended_mass", "ended_outcome_mass", "weight",
    "weight_squared", "ended_weight", "bounded", "event_weight", "event_weight_squared", "event_fraction", "event_fraction_squared",
)  # fmt: skip


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.full(np.broadcast(top, bottom).shape, np.nan), where=bottom != 0)


@dataclass(frozen=True)
class Followed:
    """What happened in each row."""

    group: Array
    period: Array
    mass: Array
    seen: Array  # the outcome is known
    ends: Array  # in an event of any kind
    outcome: Array
    event: Array
    known: Array  # the row's weight among those with a known outcome: below 1 for an event that came before some losses
    fraction: Array  # of its period that had passed at the event


@dataclass(frozen=True)
class Sums:
    """A follower is uncensored and has a weight above zero. "Mass" is sampling weight, and "ended" an event of any kind."""

    features: list[str]
    mechanisms: list[str]
    by_period: dict[str, Array]  # each (groups, policies, periods), over followers
    largest: Array  # (groups, policies, periods)
    balance: Array  # (policies, periods, 4, features + 1): sums of features, and of 1, under four weightings
    calibration: Array  # (mechanisms, 3, bins): count, predicted and observed
    mechanism_periods: Array  # (mechanisms, 3, periods): the same
    extrapolated: Array  # (1,) patients whose end of study their own data fix

    @staticmethod
    def zeros(groups: int, policies: int, periods: int, features: list[str], mechanisms: list[str]) -> Sums:
        shape = groups, policies, periods
        return Sums(
            features,
            mechanisms,
            {name: np.zeros(shape) for name in _BY_PERIOD},
            np.zeros(shape),
            np.zeros((policies, periods, 4, len(features) + 1)),
            np.zeros((len(mechanisms), 3, len(CALIBRATION_EDGES) + 1)),
            np.zeros((len(mechanisms), 3, periods)),
            np.zeros(1),
        )

    def add_followers(self, policy: int, followed: Followed, unbounded: Array, bound: float) -> None:
        rows = np.flatnonzero((unbounded > 0) & (followed.mass > 0))
        f, bounded = Followed(*[array[rows] for array in vars(followed).values()]), np.minimum(unbounded[rows], bound)
        weight, known = f.mass * bounded, f.mass * f.known
        terms = {
            "followers": np.ones(len(rows)),
            "events": f.event,
            "seen": f.seen,
            "seen_mass": known * f.seen,
            "outcome_mass": known * f.outcome * f.seen,
            "ended_mass": known * f.ends,
            "ended_outcome_mass": known * f.outcome * f.ends,
            "weight": weight,
            "weight_squared": weight**2,
            "ended_weight": weight * f.ends,
            "bounded": unbounded[rows] > bound,
            "event_weight": weight * f.event,
            "event_weight_squared": weight**2 * f.event,
            "event_fraction": weight * f.event * f.fraction,
            "event_fraction_squared": weight * f.event * f.fraction**2,
        }
        for name, values in terms.items():
            total = self.by_period[name][:, policy]
            total += np.bincount(f.group * total.shape[1] + f.period, values, total.size).reshape(total.shape)
        np.maximum.at(self.largest[:, policy], (f.group, f.period), bounded)

    def share_out(self, team: Team) -> None:
        for array in (
            *self.by_period.values(),
            self.balance,
            self.calibration,
            self.mechanism_periods,
            self.extrapolated,
        ):
            array[...] = team.sum(array)
        self.largest[...] = team.sum(self.largest, "MAX")

    def support(self, group: int | None, mass: float) -> Support:
        chosen = slice(None) if group is None else slice(group, group + 1)
        s = {name: array[chosen].sum(0) for name, array in self.by_period.items()}

        def earlier(array: Array) -> Array:
            return array.cumsum(1) - array

        # Kaplan-Meier among followers, with no adjustment: those who ended earlier keep the value that they ended on.
        remaining = np.cumprod(1 - np.nan_to_num(_ratio(s["ended_mass"], s["seen_mass"])), axis=1)
        entering = np.hstack([np.ones((len(remaining), 1)), remaining[:, :-1]])
        settled = earlier(entering * np.nan_to_num(_ratio(s["ended_outcome_mass"], s["seen_mass"])))
        fraction = np.nan_to_num(_ratio(s["event_fraction"], s["event_weight"]), nan=0.5)
        spread = (_ratio(s["event_fraction_squared"], s["event_weight"]) - fraction**2).clip(0)
        return Support(
            followers=s["followers"].astype(int),
            seen=s["seen"].astype(int),
            events=s["events"].astype(int),
            effective=np.nan_to_num(_ratio(s["weight"] ** 2, s["weight_squared"])),
            largest=self.largest[chosen].max(0),
            bounded=np.nan_to_num(_ratio(s["bounded"], s["followers"])),
            total_weight=(s["weight"] + earlier(s["ended_weight"])) / mass,
            total_weight_se=np.sqrt(s["weight_squared"]) / mass,
            crude=settled + entering * _ratio(s["outcome_mass"], s["seen_mass"]),
            event_fraction=fraction,
            event_fraction_variance=np.nan_to_num(spread * _ratio(s["event_weight_squared"], s["event_weight"] ** 2)),
        )

    def balance_table(self, policies: list[str], times: list[Any]) -> pl.DataFrame:
        """Differences in standard deviations between those who go on following and all who could have."""
        means = _ratio(self.balance[..., :-1], self.balance[..., -1:])
        columns = {"unweighted": means[:, :, 1] - means[:, :, 0], "weighted": means[:, :, 3] - means[:, :, 2]}
        return grid_table({"policy": policies, "time": times, "covariate": self.features}, columns)

    def calibration_tables(self, times: list[Any]) -> dict[str, pl.DataFrame]:
        tables = {}
        bins = {"bin": list(range(len(CALIBRATION_EDGES) + 1))}
        for name, sums, keys in (
            ("calibration", self.calibration, bins),
            ("calibration_by_period", self.mechanism_periods, {"time": times}),
        ):
            columns = {
                "count": sums[:, 0].round().astype(int),
                "predicted": _ratio(sums[:, 1], sums[:, 0]),
                "observed": _ratio(sums[:, 2], sums[:, 0]),
            }
            tables[name] = grid_table({"mechanism": self.mechanisms, **keys}, columns).filter(pl.col("count") > 0)
        return tables


@dataclass(frozen=True)
class Support:
    """How much the data say about each policy. Every array is (policies, periods)."""

    followers: Array
    seen: Array  # followers whose outcome is known
    events: Array
    effective: Array  # Kish's effective sample size
    largest: Array
    bounded: Array  # the share of weights that the bound cut
    total_weight: Array  # over the number of patients; near 1 if the mechanisms are right
    total_weight_se: Array
    crude: Array
    event_fraction: Array  # the weighted mean share of the period that had passed at the followers' events
    event_fraction_variance: Array  # of that mean

    def table(self, policies: list[str], times: list[Any], low: float, span: float) -> pl.DataFrame:
        columns = {
            "followers": self.followers,
            "events": self.events,
            "effective_sample_size": self.effective,
            "largest_weight": self.largest,
            "share_bounded": self.bounded,
            "total_weight": self.total_weight,
            "crude": low + span * self.crude,
        }
        return grid_table({"policy": policies, "time": times}, columns)


def grid_table(keys: dict[str, list[Any]], columns: dict[str, Array]) -> pl.DataFrame:
    """A tidy table from arrays with one axis for each key. NaN becomes null."""
    index = np.indices([len(labels) for labels in keys.values()])
    table = {
        name: pl.Series(labels, strict=False).gather(at.ravel())
        for (name, labels), at in zip(keys.items(), index, strict=True)
    }
    return pl.DataFrame(table | {name: array.ravel() for name, array in columns.items()}, nan_to_null=True)
