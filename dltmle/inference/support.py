"""How much the data say about each policy, and which estimates they can carry."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.inference.question import Question


@dataclass(frozen=True)
class Support:
    """Every array is (policies, periods). A follower is uncensored and has a weight above zero."""

    followers: Ints
    seen: Ints  # followers whose outcome is known
    events: Ints  # among followers, in this period
    effective: Floats  # Kish's effective sample size
    largest: Floats  # weight
    bounded: Floats  # the proportion of weights that the bound cut
    total_weight: Floats  # over the number of patients; near 1 if the mechanisms are right
    total_weight_se: Floats
    crude: Floats  # the followers' outcome, with no adjustment
    event_fraction: Floats  # the weighted mean fraction of the period that had passed at the followers' events
    event_fraction_variance: Floats  # of that mean
    impossible: Flags  # the policy has by then asked for a switch that nobody ever makes, whoever seems to follow it

    def at(self, periods: list[int]) -> Support:
        return Support(**{field.name: getattr(self, field.name)[:, periods] for field in fields(self)})


@dataclass(frozen=True)
class Standing:
    """What stands behind each estimate. Every array is (policies, horizons)."""

    nobody: Flags  # no follower's outcome is seen there, so any estimate extrapolates
    no_events: Flags  # no follower has had the event
    all_events: Flags  # every follower has
    constant: Flags  # the followers' outcomes do not vary
    known: Flags  # there is a standard error

    @property
    def at_edge(self) -> Flags:
        return self.no_events | self.all_events


def standing_of(question: Question, support: Support, se: Floats, units: int) -> Standing:
    events = (support.events.cumsum(1) if question.survival else support.events)[:, question.horizons]
    anyone_starts = support.followers[:, :1] > 0
    support = support.at(question.horizons)
    nobody = (support.seen == 0) | support.impossible
    crude, followed_risk = np.nan_to_num(support.crude, nan=0.5), ~nobody & question.is_risk
    no_events = followed_risk & (events == 0) & (crude == 0)
    all_events = followed_risk & (crude > 1 - 1e-12)
    no_spread = (se < 1e-9) | (units < 2)
    one_measurement = (support.seen < 2) & (not question.survival)
    constant = ~nobody & ~no_events & ~all_events & (no_spread | one_measurement)
    known = np.where(nobody, anyone_starts & ~no_spread, ~constant)
    return Standing(nobody, no_events, all_events, constant, known)
