"""How much the data say about each policy, and which estimates they can carry."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.inference.question import Question

LEAST_CARRIERS = 10
LEAST_FREEDOM = 0.5  # that of a cluster and a half


@dataclass(frozen=True)
class Support:
    """Every array is (policies, periods). A follower is uncensored and has a weight above zero."""

    followers: Ints  # patients
    trials: Ints  # of theirs
    seen: Ints  # followers whose outcome is known
    events: Ints  # among followers, in this period
    effective: Floats  # Kish's effective sample size
    carriers: Floats  # that, over the share of the cohort that is still at risk, or over a half if that is more
    seen_carriers: Floats  # the same, of those whose outcome is known
    largest: Floats  # weight
    bounded: Floats  # the proportion of weights that the bound cut
    total_weight: Floats  # over the number of patients; near 1 if the mechanisms are right
    total_weight_se: Floats
    crude: Floats  # the followers' outcome, with no adjustment
    weighted: Floats  # the same, with their weights
    alike: Flags  # all those outcomes are the same
    event_fraction: Floats  # the weighted mean fraction of the period that had passed at the followers' events
    event_fraction_variance: Floats  # of that mean
    impossible: Flags  # the policy has by then asked for a switch that nobody ever makes, whoever seems to follow it

    def at(self, periods: list[int]) -> Support:
        return Support(**{field.name: getattr(self, field.name)[:, periods] for field in fields(self)})

    def events_at_horizons(self, question: Question) -> Ints:
        """(policies, horizons): the followers' events that each estimate counts."""
        return (self.events.cumsum(1) if question.never_falls else self.events)[:, question.horizons]

    def _trust(self, carriers: Floats) -> Floats:
        return np.minimum(carriers.round(6) / LEAST_CARRIERS, 1) ** 2 * ~self.impossible

    def trust(self, policy: int, horizons: list[int]) -> Floats:
        """(periods, horizons): how far each period's followers can be relied on for each horizon, from 0 to 1."""
        period = np.arange(self.carriers.shape[1])[:, None]
        before, at = self._trust(self.carriers)[policy, :, None], self._trust(self.seen_carriers)[policy, horizons]
        return np.where(period < horizons, before, np.where(period == horizons, at, 1))

    @property
    def carried(self) -> Flags:
        """The periods at which, as a horizon, there would be full trust in every period so far."""
        before = np.pad(self._trust(self.carriers)[:, :-1], ((0, 0), (1, 0)), constant_values=1)
        return (np.minimum.accumulate(before, axis=1) == 1) & (self._trust(self.seen_carriers) == 1)


@dataclass(frozen=True)
class Standing:
    """What stands behind each estimate. Every array is (policies, horizons)."""

    nobody: Flags  # no follower's outcome is seen there, so any estimate extrapolates
    handful: Flags  # some are seen, but too few to carry an interval
    one_cluster: Flags  # in effect
    no_events: Flags  # no follower has had the event
    all_events: Flags  # every follower has
    constant: Flags  # the followers' outcomes do not vary
    known: Flags  # there is a standard error

    @property
    def at_edge(self) -> Flags:
        return self.no_events | self.all_events

    @property
    def supported(self) -> Flags:
        return ~(self.nobody | self.handful | self.one_cluster)


def last_supported_text(question: Question, whose: str, times: list[Any]) -> str:
    """`times` are those that the data support, in order."""
    if not times:
        return f"The data support {whose} at no horizon."
    return f"The last horizon that the data support for {whose} is {question.time_name} = {times[-1]}."


def standing_of(question: Question, support: Support, se: Floats, units: int, freedom: Floats) -> Standing:
    events = support.events_at_horizons(question)
    anyone_starts = support.followers[:, :1] > 0
    trusted = support.carried[:, question.horizons]
    support = support.at(question.horizons)
    nobody = (support.seen == 0) | support.impossible
    crude, followed_risk = np.nan_to_num(support.crude, nan=0.5), trusted & question.is_risk
    no_events = followed_risk & (events == 0) & (crude == 0)
    all_events = followed_risk & (crude > 1 - 1e-12)
    # Where the followers' outcomes are all alike, a standard error is only the outcome model's own noise.
    has_spread, at_edge = (se >= 1e-9) & (units > 1) & ~(trusted & support.alike), no_events | all_events
    constant = trusted & ~at_edge & ~has_spread & (units > 1)
    known = np.where(trusted, has_spread | at_edge, anyone_starts & has_spread)
    one_cluster = trusted & ~constant & ((freedom < LEAST_FREEDOM) | (units < 2))
    return Standing(nobody, ~nobody & ~trusted, one_cluster, no_events, all_events, constant, known)
