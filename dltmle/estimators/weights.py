"""From predicted mechanisms to each link's cumulative weight."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dltmle.data.trajectories import Exit
from dltmle.estimand import links
from dltmle.estimand.block import Block
from dltmle.estimand.exposure import odds_so_far, weight_through_period
from dltmle.estimand.mechanisms import TREATMENT, UNSEEN, ratio_name
from dltmle.estimand.timing import Baselines
from dltmle.logistic import LOGIT_LIMIT, class_probabilities, expit
from dltmle.native import _cpu
from dltmle.native.tables import Array

Cumulate = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Weights:
    share: Array  # (rows, options), final even where the policy depends on the treatment mechanism
    link: Array  # (rows, SLOTS), bounded; zero where there is no link
    before: Array  # (rows,) bounded, on entering the period
    after: Array  # (rows,) unbounded, once treatment and censoring have happened


def treatment_law(block: Block, mechanisms: dict[str, Array]) -> Array:
    """(rows, levels): the probability of each level. One that nobody had in a period has none there."""
    counts = np.array(block.task.schema.level_counts)
    law = np.eye(counts.shape[1])[block.level]
    if TREATMENT in mechanisms:
        rows = block.examples[TREATMENT].row
        fitted = class_probabilities(mechanisms[TREATMENT]) * (counts > 0)[block.period[rows]]
        law[rows] = fitted / fitted.sum(1, keepdims=True)
    return law


def final_shares(block: Block, mechanisms: dict[str, Array]) -> list[Array]:
    shares = list(block.shares)
    for index, policy in enumerate(block.task.policies):
        if policy.odds is not None:
            tilted = treatment_law(block, mechanisms) * [1, policy.odds]
            shares[index] = tilted / tilted.sum(1, keepdims=True)
    return shares


def _native_cumulate(ratios: Array, offsets: Array) -> Array:
    return _cpu.cumulative_weights(ratios, offsets, np.inf, 1)


def _own_period_risk(block: Block, values: Array | None, policy: int) -> Array:
    """Each row's predicted chance of the event in its own period, or NaN where that period is no horizon."""
    task, risk = block.task, np.full(block.rows, np.nan)
    if values is not None and task.schema.survival and not task.competing_value:
        rows = np.flatnonzero((task.horizon_from < task.horizon_after)[block.period])
        risk[rows] = expit(values[rows, policy, task.horizon_from[block.period[rows]]].astype(float))
    return risk


def link_weights(
    block: Block,
    mechanisms: dict[str, Array],
    bound: float,
    cumulate: Cumulate = _native_cumulate,
    values: Array | None = None,
    baselines: Baselines | None = None,
) -> list[Weights]:
    """The predicted `values` and the `baselines` of loss serve only where follow-up ends inside periods."""
    task, rows = block.task, np.arange(block.rows)
    through = weight_through_period(block, mechanisms, baselines) if task.timing else None
    factors = {
        "action": block.uncensored * 1.0 if through is None else through[:, -1],
        "outcome": (block.exit == Exit.CONTINUES) * 1.0,
        UNSEEN: np.ones(block.rows),
    }
    for mechanism in task.mechanisms:
        if mechanism.censors and (through is None or mechanism.exit is None):
            stays = class_probabilities(mechanisms[mechanism.name])[:, 0]
            factors[UNSEEN if mechanism.name == UNSEEN else mechanism.sees][block.examples[mechanism.name].row] /= stays
    law = None if task.schema.continuous else treatment_law(block, mechanisms)
    filled, weights, shares = links.filled_slots(block), [], final_shares(block, mechanisms)
    for index, (policy, share, inflow) in enumerate(zip(task.policies, shares, block.inflows, strict=True)):
        ratio = np.ones(block.rows)
        if law is not None and not policy.natural:
            ratio = (share[rows, block.level] if inflow is None else (inflow * law).sum(1)) / law[rows, block.level]
        elif ratio_name(policy) in mechanisms:
            examples = block.examples[ratio_name(policy)]
            observed = examples.label == 0
            ratio[examples.row[observed]] = np.exp(
                mechanisms[ratio_name(policy)][observed, 0].clip(-LOGIT_LIMIT, LOGIT_LIMIT)
            )
        steps = np.stack([ratio * factors["action"], factors["outcome"]], 1)
        after, onward = cumulate(steps.ravel(), 2 * block.offsets).reshape(-1, 2).T
        entering = np.where(block.period == 0, 1.0, np.roll(onward, 1))
        before = np.minimum(entering, bound)
        link = np.zeros((block.rows, links.SLOTS))
        link[:, links.OUTCOME], link[:, links.ONWARD], link[:, links.BRIDGE] = after * factors[UNSEEN], after, onward
        link = np.minimum(link, bound) * filled
        link[:, links.START] = block.period == 0
        if law is not None and policy.odds is not None:
            p = law[:, 1]
            link[:, links.TILT] = before * policy.odds * (block.level - p) / (policy.odds * p + 1 - p) ** 2
        if through is not None:
            # The sum over steps of (the change in the weight) * (Q - the value of a patient who has lived so far).
            change = np.diff(np.minimum((entering * ratio)[:, None] * through, bound), axis=1)
            event, competing = odds_so_far(block, _own_period_risk(block, values, index))
            link[:, links.PART_EVENT] = (change * event).sum(1)
            link[:, links.PART_COMPETING] = (change * competing).sum(1)
        weights.append(Weights(share, link, before, after))
    return weights
