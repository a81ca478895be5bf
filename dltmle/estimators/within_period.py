"""Each row's weight for loss inside its period, by the model of estimand/timing.py.

W(u) is 1 / G(u) while the patient is followed, stays as it is after an event, and is 0 after a loss. W(1) takes the place
of  1{uncensored} / its probability.  The influence value also gains, summed over the steps k of the period,

    (the change in W over step k) * [a_k (1 - Q) + b_k (c - Q)] / (1 - a_k - b_k)

where a and b are the chances of the event and of a competing event by the middle of the step, and c is the competing
event's value. Those are the links PART_EVENT and PART_COMPETING.

A recurrent event at u counts by W(u), so that those before a loss count too, as Nelson and Aalen's do. It so gains

    (the sum over the period's events of  W(u) - W(1))  -  (their expected number) * (the mean over the period of  W(u) - W(1))

Both parts have mean zero. That much more weight on PART_EVENT and less on PART_COMPETING adds it, as  (1 - Q) - (0 - Q) = 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block, Endings, MechanismLogits
from dltmle.estimand.exposure import loss_rates
from dltmle.estimand.timing import STEPS, LossHazards, Timing, step_ends, stratum_of
from dltmle.logistic import expit
from dltmle.runtime.team import Team

_LEAST_SURVIVAL = 0.05


@dataclass(frozen=True)
class WithinPeriod:
    block: Block
    timing: Timing
    stratum: Ints  # (rows,)
    weight: Floats  # (rows, STEPS + 1): W at the period's start and after each step
    of_events: Floats | None  # (rows,) for a recurrent outcome: the sum over its events of W(u) - W(1)

    @staticmethod
    def of(block: Block, endings: Endings, mechanisms: MechanismLogits, hazards: LossHazards | None) -> WithinPeriod:
        timing, moment = endings.timing, endings.moment
        rates, stratum, ends = loss_rates(block, mechanisms), stratum_of(moment), step_ends(timing.strata)
        so_far = np.zeros((block.rows, STEPS))
        for code, hazard in (hazards or timing.scaled).items():
            so_far += rates[code][:, None] * np.minimum(hazard.before(ends)[stratum], hazard.before(moment)[:, None])
        followed = block.uncensored[:, None] | (ends[stratum] < moment[:, None])
        weight = np.column_stack([np.ones(block.rows), np.exp(np.minimum(so_far, 50)) * followed])
        finished, of_events = ~timing.unfinished[stratum], None
        if endings.events is not None and endings.event_moment is not None:
            by_then = [
                rates[code] * own.before(endings.event_moment) for code, own in (hazards or timing.scaled).items()
            ]
            of_events = endings.events * (np.exp(np.minimum(sum(by_then), 50)) - weight[:, -1]) * finished
        return WithinPeriod(block, timing, stratum, weight * finished[:, None], of_events)

    @property
    def at_the_end(self) -> Floats:
        return self.weight[:, -1]

    def _risk(self, values: Floats | None) -> Floats:
        """Each row's chance of the event in its whole period: the predicted one where there is one, else its stratum's."""
        block, risk = self.block, self.timing.incidence.whole[self.stratum]
        if values is not None and block.estimand.schema.survival and not block.competing_value:
            return self._as_predicted(risk, values)
        return risk

    def _as_predicted(self, outcome: Floats, values: Floats) -> Floats:
        """Overwrites each row's expected outcome in its own period, where that period is a horizon."""
        block, rows = self.block, np.flatnonzero(self.block.at_horizon)
        outcome[rows] = expit(values[rows, block.horizon_from[block.period[rows]]].astype(float))
        return outcome

    def part_weights(self, entering: Floats, bound: float, values: Floats | None) -> tuple[Floats, Floats]:
        """The weights of PART_EVENT and PART_COMPETING, for rows with this cumulative weight once treated.

        `values` is the policy's (nodes, horizons) logits. How a row's risk spreads over the period is its stratum's.
        """
        incidence, risk = self.timing.incidence, self._risk(values)
        spared = (1 - risk) / np.maximum(1 - incidence.whole[self.stratum], _LEAST_SURVIVAL)
        a = risk[:, None] * incidence.spread[self.stratum]
        b = incidence.competing[self.stratum] * spared[:, None]
        surviving = np.maximum(1 - a - b, _LEAST_SURVIVAL)
        change = np.diff(np.minimum(entering[:, None] * self.weight, bound), axis=1)
        of_event, of_competing = (change * (a / surviving)).sum(1), (change * (b / surviving)).sum(1)
        if self.of_events is None:
            return of_event, of_competing
        over_the_period = np.trapezoid(self.weight, axis=1) / STEPS - self.at_the_end
        gained = np.minimum(entering, bound) * (self.of_events - self._expected_events(values) * over_the_period)
        return of_event + gained, of_competing - gained

    def _expected_events(self, values: Floats | None) -> Floats:
        """Of a recurrent outcome in each row's period, scaled: as predicted where it is, and else the cohort's mean."""
        block = self.block
        expected = np.full(block.rows, block.estimand.schema.outcome.mean / block.estimand.span)
        return expected if values is None else self._as_predicted(expected, values)


class RateSums:
    """Gathers the predicted rates of loss over blocks, to fit the cumulative hazards to them."""

    def __init__(self, timing: Timing, patients: int) -> None:
        self.timing = timing
        # For each reason: the rate in each patient's last row, and by stratum the sum of mass * rate over survivors.
        self._last = {code: np.zeros(patients) for code in timing.reasons}
        self._completing = {code: np.zeros(timing.strata) for code in timing.reasons}

    def add(self, block: Block, mechanisms: MechanismLogits) -> None:
        assert block.endings
        rates, stratum = loss_rates(block, mechanisms), stratum_of(block.endings.moment)
        for code, sums in self._completing.items():
            self._last[code][block.patients] = rates[code][block.offsets[1:] - 1]
            sums += np.bincount(stratum, block.mass * rates[code] * block.survives, len(sums))

    def hazards(self, team: Team) -> LossHazards:
        timing = self.timing
        return {
            code: timing.cumulative_hazard(code, team.sum(self._last[code])[timing.patient], team.sum(completing))
            for code, completing in self._completing.items()
        }
