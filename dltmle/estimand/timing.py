"""Follow-up that ends inside a period.

A period's outcome is known for a patient who has an event at the fraction u of it before any loss, and for one who
completes it (u = 1). Each is weighted by 1 / G(u), where G(u) is the chance of not being lost by u:

    G(u | history) = exp(-sum over the reasons r for loss of  rate_r(history) * B_r(u))

The rate is -log(1 - the learner's probability of that loss in the period). The cumulative hazard B_r is a step function for each
*stratum* of strata.py, fitted to the times of loss given those rates. Where the rates are all equal
G is the Kaplan-Meier curve of loss, and the weighted risk is exactly Kaplan-Meier's, or Aalen-Johansen's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.trajectories import Exit, is_event, is_loss

STEPS = 16  # into which a period is cut, to follow a patient's weight through it
# A *moment* is one integer that orders exits: by stratum, then by fraction, and at one fraction events before losses.
_TICKS, _ORDERS = 1 << 24, 32
_STRATUM = 2 * _TICKS * _ORDERS
_LEAST_RATE = 1e-6


def moments(stratum: Ints, fraction: Floats, exit: Ints) -> Ints:
    """When each row ends. One that goes on, or stops after its outcome, is there to the very end."""
    happens, lost = is_event(exit), is_loss(exit)
    order = np.where(happens, 0, np.where(lost, 1 + exit.astype(np.int64) - Exit.ENDS_BEFORE, _ORDERS - 1))
    return stratum * _STRATUM + np.round(fraction * _TICKS).astype(np.int64) * _ORDERS + order


def step_ends(strata: int) -> Ints:
    """(strata, STEPS): the last moment of each step of each stratum."""
    return np.arange(strata)[:, None] * _STRATUM + (np.arange(1, STEPS + 1) * (_TICKS // STEPS) + 1) * _ORDERS - 1


def _step_middles(strata: int) -> Ints:
    return step_ends(strata) - _TICKS // STEPS // 2 * _ORDERS


def stratum_of(moment: Ints) -> Ints:
    return moment // _STRATUM


def rate_of(logits: Floats) -> Floats:
    """-log(1 - p), from the logit of p."""
    return np.maximum(np.logaddexp(0, logits.astype(float).clip(max=25)), _LEAST_RATE)


@dataclass(frozen=True)
class Steps:
    """A step function for each stratum, which starts at zero."""

    moment: Ints  # of each jump, rising
    total: Floats  # (jumps + 1,): the sum of all earlier jumps, over all strata

    @staticmethod
    def of(moment: Ints, jump: Floats) -> Steps:
        return Steps(moment, np.append(0, jump.cumsum()))

    def before(self, moment: Ints) -> Floats:
        """The sum of the stratum's jumps that come before each moment."""
        start = np.searchsorted(self.moment, stratum_of(moment) * _STRATUM)
        return self.total[np.searchsorted(self.moment, moment)] - self.total[start]

    def whole(self, stratum: Ints) -> Floats:
        return self.before((stratum + 1) * _STRATUM - 1)


LossHazards = dict[int, Steps]  # B_r, by the exit code of each reason for loss


def _jumps(lost_at: Ints, mass: Floats, rate: Floats, staying: Floats) -> Floats:
    """Kalbfleisch and Prentice's jump d of a cumulative hazard at each time of loss, which allows for ties.

    It solves  sum over those lost then of mass * rate / (exp(rate * d) - 1) = staying,  the sum of mass * rate over those
    who remain. `lost_at` numbers the time at which each is lost. With equal rates, exp(-rate * d) is the proportion remaining.
    """
    # The left side falls as d grows, and is below mass / d.
    high = np.log(np.bincount(lost_at, mass, len(staying)) / staying)
    low = high - 40
    for _ in range(48):
        middle = (low + high) / 2
        exposure = np.minimum(rate * np.exp(middle)[lost_at], 500)
        too_small = np.bincount(lost_at, mass * rate / np.expm1(exposure), len(staying)) > staying
        low, high = np.where(too_small, middle, low), np.where(too_small, high, middle)
    return np.exp((low + high) / 2)


@dataclass(frozen=True)
class Incidence:
    """Aalen-Johansen's chances since a period's start, in each stratum."""

    whole: Floats  # (strata,) of the event by the period's end
    spread: Floats  # (strata, STEPS): of the event by the middle of each step, over `whole`
    competing: Floats  # (strata, STEPS): of a competing event by then


@dataclass(frozen=True)
class Timing:
    """Every trajectory that ends in an event or a loss, in the order of their moments, and what follows from those alone."""

    patient: Ints
    moment: Ints
    exit: Ints
    mass: Floats  # sampling weights, all above zero
    completing: Floats  # (strata,) the mass of the rows that end in neither

    @staticmethod
    def of(patient: Ints, moment: Ints, exit: Ints, mass: Floats, completing: Floats) -> Timing:
        order = np.flatnonzero(mass > 0)
        order = order[np.argsort(moment[order], kind="stable")]
        return Timing(patient[order], moment[order], exit[order], mass[order], completing)

    @property
    def strata(self) -> int:
        return len(self.completing)

    @cached_property
    def reasons(self) -> list[int]:
        return [int(code) for code in np.unique(self.exit) if code >= Exit.ENDS_BEFORE]

    @cached_property
    def unfinished(self) -> Flags:
        """(strata,): where the last patient at risk is lost. G(1) is then 0, and no weight can stand in for the rest."""
        stratum = stratum_of(self.moment)
        is_last = np.append(stratum[1:] != stratum[:-1], True)[: len(stratum)]
        last_is_lost = np.zeros(self.strata, bool)
        last_is_lost[stratum[is_last]] = is_loss(self.exit[is_last])
        return last_is_lost & (self.completing == 0)

    def cumulative_hazard(self, code: int, rate: Floats, completing: Floats) -> Steps:
        """B for one reason. `rate` has each ending trajectory's, and `completing` the others' sum of mass * rate."""
        lost = (self.exit == code) & ~self.unfinished[stratum_of(self.moment)]
        times, lost_at = np.unique(self.moment[lost], return_inverse=True)
        leaving = Steps.of(self.moment, self.mass * rate)
        staying = completing[stratum_of(times)] + leaving.whole(stratum_of(times)) - leaving.before(times + 1)
        return Steps.of(times, _jumps(lost_at, self.mass[lost], rate[lost], np.maximum(staying, 1e-12)))

    @cached_property
    def marginal(self) -> LossHazards:
        """With every rate 1: minus the logarithm of the Kaplan-Meier curve of each kind of loss."""
        return {code: self.cumulative_hazard(code, np.ones(len(self.mass)), self.completing) for code in self.reasons}

    @cached_property
    def scaled(self) -> LossHazards:
        """The marginal hazards, scaled to end at 1. With them G(u) = G(1) ^ s(u), for a G(1) that is given."""
        return {
            code: replace(
                steps, total=np.append(0, (np.diff(steps.total) / steps.whole(stratum_of(steps.moment))).cumsum())
            )
            for code, steps in self.marginal.items()
        }

    def exposure(self, code: int, moment: Ints) -> Floats:
        """How much a row that ends at this moment, in another way, counts in fitting the chance of this loss.

        It is the odds of the loss by then over its odds by the period's end. A logistic regression with these weights
        estimates the chance of the loss in a period that nothing else cuts short.
        """
        if code not in self.marginal:
            return np.ones(len(moment))
        so_far = np.expm1(self.marginal[code].before(moment))
        whole = np.expm1(self.marginal[code].whole(stratum_of(moment)))
        return np.divide(so_far, whole, out=np.ones(len(moment)), where=whole > 0)

    def _incidence(self, exit: Exit) -> Steps:
        chosen, stratum = self.exit == exit, stratum_of(self.moment)
        entering = self.completing + np.bincount(stratum, self.mass, self.strata)
        weight = np.exp(sum(steps.before(self.moment[chosen]) for steps in self.marginal.values()))
        return Steps.of(self.moment[chosen], self.mass[chosen] * weight / entering[stratum[chosen]])

    @cached_property
    def incidence(self) -> Incidence:
        events, middles = self._incidence(Exit.EVENT), _step_middles(self.strata)
        whole = events.whole(np.arange(self.strata))
        evenly = np.tile((np.arange(STEPS) + 0.5) / STEPS, (self.strata, 1))
        spread = np.divide(events.before(middles), whole[:, None], out=evenly, where=whole[:, None] > 0)
        return Incidence(whole, spread, self._incidence(Exit.COMPETING).before(middles))
