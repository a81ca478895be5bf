"""Each row's weight for loss inside its period, by the model of timing.py."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block
from dltmle.estimand.task import Task
from dltmle.estimand.timing import STEPS, Baselines, Steps, rate_of, step_ends, step_middles, stratum_of
from dltmle.native.tables import Array
from dltmle.runtime.team import Team

_LEAST_SURVIVAL = 0.05


def loss_rates(block: Block, mechanisms: dict[str, Array]) -> dict[int, Array]:
    """For each reason for loss, every row's rate. It is 0 in periods where nobody is lost for that reason."""
    rates = {}
    for mechanism in block.task.mechanisms:
        if mechanism.exit is not None and mechanism.exit >= Exit.ENDS_BEFORE:
            rates[mechanism.exit] = np.zeros(block.rows)
            rates[mechanism.exit][block.examples[mechanism.name].row] = rate_of(mechanisms[mechanism.name][:, 0])
    return rates


def weight_through_period(block: Block, mechanisms: dict[str, Array], baselines: Baselines | None) -> Array:
    """(rows, STEPS + 1): W at the period's start and after each step.

    W(u) is 1 / G(u) while the patient is followed, stays as it is after an event, and is 0 after a loss. With no
    `baselines`, the learner's probabilities are taken as they are for G(1).
    """
    timing = block.task.timing
    assert timing
    rates, stratum, ends = loss_rates(block, mechanisms), stratum_of(block.moment), step_ends(timing.strata)
    hazard = np.zeros((block.rows, STEPS))
    for code, baseline in (baselines or timing.shares).items():
        hazard += rates[code][:, None] * np.minimum(
            baseline.before(ends)[stratum], baseline.before(block.moment)[:, None]
        )
    followed = block.uncensored[:, None] | (ends[stratum] < block.moment[:, None])
    weight = np.column_stack([np.ones(block.rows), np.exp(np.minimum(hazard, 50)) * followed])
    return weight * ~timing.unfinished[stratum][:, None]


def outcome_weight(block: Block, mechanisms: dict[str, Array] | None = None) -> Array:
    """G(1) / G(u): how much each row counts in a regression of its period's outcome, beside one that completes it.

    An early event had less time to be hidden by a loss, so among the rows with a known outcome there are too many.
    """
    timing = block.task.timing
    if timing is None:
        return np.ones(block.rows)
    rates, stratum = loss_rates(block, mechanisms) if mechanisms else {}, stratum_of(block.moment)
    spared = np.zeros(block.rows)
    for code, baseline in (timing.shares if rates else timing.marginal).items():
        spared += rates.get(code, 1.0) * (baseline.whole(stratum) - baseline.before(block.moment))
    return np.exp(-spared) * ~timing.unfinished[stratum]


def event_exposure(block: Block, logits: Array) -> Array:
    """How much each row counts in a logistic regression of the event against getting through the period.

    A patient lost at u counts as event-free, by the odds of the event by u over its odds by the period's end. Those come
    from a first fit's `logits`, with Breslow's baseline. No model of loss is needed, so the fit stays right where that is wrong.
    """
    rate, stratum, lost = rate_of(logits), stratum_of(block.moment), ~block.uncensored
    order = np.argsort(block.moment, kind="stable")
    leaving = Steps.of(block.moment[order], (block.mass * rate)[order])
    events = order[(block.exit[order] == Exit.EVENT) & (block.mass[order] > 0)]
    at_risk = leaving.whole(stratum[events]) - leaving.before(block.moment[events])
    baseline = Steps.of(block.moment[events], block.mass[events] / np.maximum(at_risk, 1e-12))
    whole = baseline.whole(stratum[lost])
    share = np.divide(baseline.before(block.moment[lost]), whole, out=np.array(block.fraction)[lost], where=whole > 0)
    exposure = np.ones(block.rows)
    exposure[lost] = np.expm1(rate[lost] * share) / np.expm1(rate[lost])
    return exposure


def odds_so_far(block: Block, risk: Array) -> tuple[Array, Array]:
    """a / S and b / S, each (rows, STEPS), at the middle of each step.

    a(u) and b(u) are a row's chances of the event and of a competing event by u, and S = 1 - a - b. `risk` is its chance
    of the event in the whole period, or NaN to take its stratum's. How that spreads over the period is the stratum's.
    """
    timing = block.task.timing
    assert timing
    stratum = stratum_of(block.moment)
    events, competing = (
        steps.before(step_middles(timing.strata)) for steps in (timing.events, timing.competing_events)
    )
    all_events = timing.events.whole(np.arange(timing.strata))
    evenly = np.broadcast_to((np.arange(STEPS) + 0.5) / STEPS, events.shape)
    spread = np.divide(events, all_events[:, None], out=evenly.copy(), where=all_events[:, None] > 0)
    risk = np.where(np.isnan(risk), all_events[stratum], risk)
    event = risk[:, None] * spread[stratum]
    other = competing[stratum] * ((1 - risk) / np.maximum(1 - all_events[stratum], _LEAST_SURVIVAL))[:, None]
    surviving = np.maximum(1 - event - other, _LEAST_SURVIVAL)
    return event / surviving, other / surviving


@dataclass(frozen=True)
class RateSums:
    """Gathers the predicted rates of loss over blocks, to fit the baselines to them."""

    task: Task
    last: dict[int, Array]  # for each reason, (patients,): the rate in each patient's last row
    completing: dict[int, Array]  # for each reason, (strata,): the sum of mass * rate over rows that end in no exit

    @staticmethod
    def zeros(task: Task) -> RateSums:
        assert task.timing
        reasons, patients, strata = task.timing.reasons, task.cohort.patients, task.timing.strata
        return RateSums(
            task, {code: np.zeros(patients) for code in reasons}, {code: np.zeros(strata) for code in reasons}
        )

    def add(self, block: Block, mechanisms: dict[str, Array]) -> None:
        rates, stratum = loss_rates(block, mechanisms), stratum_of(block.moment)
        for code, sums in self.completing.items():
            self.last[code][block.patients] = rates[code][block.offsets[1:] - 1]
            sums += np.bincount(stratum, block.mass * rates[code] * block.survives, len(sums))

    def baselines(self, team: Team) -> Baselines:
        timing = self.task.timing
        assert timing
        return {
            code: timing.baseline(code, team.sum(self.last[code])[timing.patient], team.sum(self.completing[code]))
            for code in timing.reasons
        }
