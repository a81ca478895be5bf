"""Bounds on a policy's outcome, if in each period a hidden cause can change the odds of following it by at most Gamma.

Those who deviate in a period would then have had, under the policy, at most or at least f(Q):

    upper:  f(q) = min(Gamma q, 1 - (1 - q) / Gamma)        lower:  f(q) = max(q / Gamma, 1 - Gamma (1 - q))

With F = 1 where the patient follows, and p the chance of that, a bound is an ordinary chain with

    V = F Q + (1 - F) f(Q)        and each period's ratio multiplied by  p + f'(Q) (1 - p)

and with a Q of its own, which is the mean of that next V. It is the usual Q moved by a small logistic regression, stage by
stage from the last, on how far the next V has moved. The weights correct for what that misses. A Q on the wrong side of f's
bend only widens the bound, as f is concave for the upper and convex for the lower.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.errors import Notice, OptionError, listed
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.law import treatment_law
from dltmle.estimand.links import NONE, Slot, Weights, build_links
from dltmle.estimand.policy.assignment import Policy
from dltmle.estimand.task import Task
from dltmle.estimators.chains import node_stages, stage_count
from dltmle.logistic import expit, logit

_WHICH = "a policy that sets each treatment to a level, by a value or by a rule that does not read the natural one"
_FEATURES = 3
_NEWTON_STEPS, _RIDGE = 6, np.diag([1e-3, 0.5, 0.5])  # with few followers, all of a stage moves alike


def has_bounds(policy: Policy) -> bool:
    """Whether it sets a level, which a patient either takes or does not, or leaves treatment alone."""
    return policy.natural or not (policy.random or policy.modifies or policy.keeps or policy.schema.continuous)


def check_sensitivity(task: Task) -> list[Notice]:
    """Refuses a task that has no bounds, and warns of each policy that has none."""
    if task.estimand.rolls:
        raise OptionError(
            "--sensitivity has no bounds for trials that start after entry. The E-values are a rough guide."
        )
    without = [policy.name for policy in task.policies if not has_bounds(policy)]
    if all(policy.natural or policy.name in without for policy in task.policies):
        raise OptionError(f"--sensitivity needs {_WHICH}, and there is none. The E-values are a rough guide.")
    message = f"--sensitivity has no bounds for {listed(without)}. It needs {_WHICH}."
    return [Notice("no_bounds", message)] if without else []


def of_deviators(q: Floats, tilt: float) -> tuple[Floats, Floats]:
    """f and f'. `tilt` is Gamma for the upper bound, and 1 / Gamma for the lower."""
    is_below_the_bend = q < 1 / (1 + tilt)
    return np.where(is_below_the_bend, tilt * q, 1 - (1 - q) / tilt), np.where(is_below_the_bend, tilt, 1 / tilt)


def _moves(features: Floats, start: Floats, target: Floats, mass: Floats) -> Floats:
    """(horizons, features): for each horizon, a logistic regression of the `target` with the logits `start` as its offset."""
    beta, by_horizon = np.zeros((start.shape[1], _FEATURES)), features.transpose(1, 2, 0)
    for _ in range(_NEWTON_STEPS):
        fitted = expit(start + (features * beta).sum(2))
        score = by_horizon @ (mass * (target - fitted)).T[:, :, None] - _RIDGE @ beta[:, :, None]
        information = (by_horizon * (mass * fitted * (1 - fitted)).T[:, None]) @ by_horizon.swapaxes(1, 2) + _RIDGE
        step = np.linalg.solve(information, score)[:, :, 0]
        beta += step / np.maximum(1, np.abs(step).max(1, keepdims=True))
    return beta


@dataclass(frozen=True)
class Moved:
    """One bound's regressions."""

    tilt: float
    beta: Floats  # (stages, horizons, features)


class FollowersChains:
    """One policy's links in a block, at some of the horizons. Only the nodes that they read are kept."""

    def __init__(self, block: Block, policy: int, predictions: Predictions, weights: Weights, horizons: Ints) -> None:
        links = build_links(block, weights.probability, weights.link != 0, block.regressed(policy))
        has_term, term = np.diff(links.terms.offsets) > 0, np.full(len(links.row), NONE)
        term[has_term] = links.terms.node
        nodes = np.unique(np.concatenate([links.node[links.node != NONE], links.terms.node]))
        rows = block.node_row[nodes]
        self._patients, self._stages = len(block.patients), stage_count(block.periods, block.stops)

        # Of the links. The node after the last stands for none, and is 0.
        self._node, self._next = (
            np.where(own == NONE, len(nodes), np.searchsorted(nodes, own)) for own in (links.node, term)
        )
        self._serves: Flags = (horizons >= links.first[:, None]) & (horizons < links.last[:, None])
        self._patient, self._constant = block.patient[links.row], links.constant
        self._weight = weights.link[links.row, links.slot]
        self._regresses = np.isin(links.slot, (Slot.OUTCOME, Slot.ONWARD, Slot.BRIDGE))
        # The observed treatment's nodes come first. A link's weight has the factors of its patient's, up to its own row's.
        followed = nodes[nodes < block.rows]
        self._last_factor = np.where(links.slot == Slot.START, 0, np.searchsorted(followed, links.row) + 1)
        self._first_factor = np.minimum(np.searchsorted(followed, block.offsets[self._patient]), self._last_factor)
        self._chance = 1 / np.maximum(weights.ratio[followed], 1)[:, None]

        # Of the nodes.
        is_read = horizons >= block.horizon_from[block.period[rows]][:, None]
        self._logits = np.where(is_read, predictions.values[nodes, policy][:, horizons], 0).astype(float)
        self._deviates = ((nodes >= block.rows) & (nodes < block.candidates))[:, None]
        self._stage, self._mass = node_stages(block)[nodes], block.mass[rows]
        self._lean: Floats = np.zeros(len(nodes))  # toward following, which foretells how many will deviate later
        if block.estimand.schema.tabulated and block.known_probability is None:
            law = treatment_law(block, predictions.mechanisms)
            self._lean = logit((law[rows] * weights.probability[rows]).sum(1), 0.02)

    def _features(self, nodes: Ints | slice) -> Floats:
        """(nodes, horizons, features)"""
        logits = self._logits[nodes].clip(-8, 8) / 4
        return np.stack(np.broadcast_arrays(1.0, logits, self._lean[nodes, None] / 2), 2)

    def _values(self, q: Floats, tilt: float, nodes: Ints | slice) -> Floats:
        """V at a Q, and U at a U."""
        return np.where(self._deviates[nodes], of_deviators(q, tilt)[0], q)

    def fit(self, tilt: float) -> Moved:
        usual, horizons = expit(self._logits), self._logits.shape[1]
        moved_by = np.zeros((len(usual) + 1, horizons))  # each node's value, less the usual one
        beta, stage_of_link = np.zeros((self._stages, horizons, _FEATURES)), np.append(self._stage, NONE)[self._node]
        for stage in reversed(range(self._stages)):
            links, nodes = (
                np.flatnonzero((stage_of_link == stage) & self._regresses),
                np.flatnonzero(self._stage == stage),
            )
            own = self._node[links]
            target, mass = (
                (usual[own] + moved_by[self._next[links]]).clip(0, 1),
                self._mass[own, None] * self._serves[links],
            )
            beta[stage] = _moves(self._features(own), self._logits[own], target, mass)
            q = expit(self._logits[nodes] + (self._features(nodes) * beta[stage]).sum(2))
            moved_by[nodes] = self._values(q, tilt, nodes) - usual[nodes]
        return Moved(tilt, beta)

    def uncentred_influence(self, moved: Moved, bound: float) -> Floats:
        """(patients, horizons). Its mean estimates the bound."""
        every, none = slice(None), np.zeros((1, self._logits.shape[1]))
        q = expit(self._logits + (self._features(every) * moved.beta[self._stage]).sum(2))
        value, prediction = np.vstack([self._values(q, moved.tilt, every), none]), np.vstack([q, none])
        slope = of_deviators(q[: len(self._chance)], moved.tilt)[1]
        so_far = np.vstack([none, np.log(self._chance + slope * (1 - self._chance)).cumsum(0)])
        factor = np.exp(np.minimum(so_far[self._last_factor] - so_far[self._first_factor], 100))
        weight = (self._weight[:, None] * factor).clip(-bound, bound)
        terms = weight * self._serves * (self._constant[:, None] + value[self._next] - prediction[self._node])
        return np.stack([np.bincount(self._patient, own, self._patients) for own in terms.T], 1)
