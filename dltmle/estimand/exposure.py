"""How much each row counts in fitting the outcome, where follow-up ends inside periods. timing.py has the model."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats
from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block, Endings, MechanismLogits
from dltmle.estimand.mechanisms import Kind
from dltmle.estimand.timing import Steps, rate_of, stratum_of


def loss_rates(block: Block, mechanisms: MechanismLogits) -> dict[int, Floats]:
    """For each reason for loss, every row's rate. It is 0 in periods where nobody is lost for that reason."""
    rates: dict[int, Floats] = {}
    for mechanism in block.estimand.mechanisms:
        if mechanism.kind is Kind.LOSS:
            rates[mechanism.exit] = np.zeros(block.rows)
            rates[mechanism.exit][block.examples[mechanism.name].row] = rate_of(mechanisms[mechanism.name][:, 0])
    return rates


def outcome_weight(block: Block, mechanisms: MechanismLogits | None = None) -> Floats:
    """G(1) / G(u): how much each row counts in a regression of its period's outcome, beside one that completes it.

    An early event had less time to be hidden by a loss, so among the rows with a known outcome there are too many.
    With no `mechanisms`, G is Kaplan-Meier's.
    """
    if block.endings is None:
        return np.ones(block.rows)
    timing, moment = block.endings.timing, block.endings.moment
    rates, stratum = loss_rates(block, mechanisms) if mechanisms else {}, stratum_of(moment)
    spared = np.zeros(block.rows)
    for code, hazard in (timing.scaled if rates else timing.marginal).items():
        spared += rates.get(code, 1.0) * (hazard.whole(stratum) - hazard.before(moment))
    return np.exp(-spared) * ~timing.unfinished[stratum]


def event_exposure(block: Block, endings: Endings, logits: Floats) -> Floats:
    """How much each row counts in a logistic regression of the event against getting through the period.

    A patient lost at u counts as event-free, by the odds of the event by u over its odds by the period's end. Those come
    from a first fit's `logits`, with Breslow's hazard. No model of loss is needed, so the fit stays right where that is wrong.
    """
    moment, rate, lost = endings.moment, rate_of(logits), ~block.uncensored
    stratum, order = stratum_of(moment), np.argsort(moment, kind="stable")
    leaving = Steps.of(moment[order], (block.mass * rate)[order])
    events = order[(block.exit[order] == Exit.EVENT) & (block.mass[order] > 0)]
    at_risk = leaving.whole(stratum[events]) - leaving.before(moment[events])
    hazard = Steps.of(moment[events], block.mass[events] / np.maximum(at_risk, 1e-12))
    whole = hazard.whole(stratum[lost])
    elapsed = np.divide(hazard.before(moment[lost]), whole, out=np.asarray(block.fraction)[lost], where=whole > 0)
    exposure = np.ones(block.rows)
    exposure[lost] = np.expm1(rate[lost] * elapsed) / np.expm1(rate[lost])
    return exposure
