"""A fitted linear path, and its predictions.

Mechanisms and the one-period outcome are logistic regressions pooled over periods. For a horizon after its period,

    Q = hazard + (1 - hazard) * rest        for a survival outcome
    Q = rest                                for a measured one

where `rest` is that period's regression of the next period's V, for every policy and horizon at once. A competing event
with chance d then gives  d * (its value) + (1 - d) * Q.

For a policy that keeps to a condition, both are fitted without the action, on the rows that meet it.

A mean of V lies within the range of V, and `rest` is held there. A policy that few follow for long would otherwise add up
each period's effect in a straight line, far past anything that was seen.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.learners.binary import joined_splits
from dltmle.learners.linear.design import Design, Inputs, Regressors
from dltmle.learners.linear.form import Form
from dltmle.learners.linear.terms import Terms
from dltmle.learners.scales import LOGISTIC
from dltmle.logistic import expit, logit


@dataclass(frozen=True)
class Outcomes:
    """What the pooled regressions say of each candidate's own period."""

    index: Floats
    earlier_index: Floats  # (rows, lags)
    mean: Floats  # the hazard, or a measured outcome's mean
    competing: Floats | None  # its chance


@dataclass(frozen=True)
class OfOutcomes:
    """The coefficients of a period's own outcome, and of the competing event if there is one."""

    outcome: Floats
    competing: Floats | None

    def arrays(self, suffix: str) -> dict[str, Floats]:
        return {name + suffix: own for name, own in vars(self).items() if own is not None}

    @staticmethod
    def from_stored(arrays: dict[str, NDArray[Any]], suffix: str) -> OfOutcomes:
        return OfOutcomes(arrays["outcome" + suffix], arrays.get("competing" + suffix))


@dataclass(frozen=True)
class Pooled:
    """The coefficients of the regressions over all periods."""

    mechanisms: list[Floats]  # each (classes - 1, terms)
    outcomes: OfOutcomes  # given the action
    of_keepers: dict[int, OfOutcomes]  # by policy: given only that the action meets its condition

    def predict_mechanisms(self, terms: Terms) -> MechanismLogits:
        logits = {}
        for mechanism, coefficients in zip(terms.block.estimand.mechanisms, self.mechanisms, strict=True):
            design, _ = terms.pooled(terms.block.examples[mechanism.name].node, mechanism.sees)
            logits[mechanism.name] = joined_splits(list(design.times(coefficients.T).T))
        return logits

    def predict_outcomes(self, terms: Terms) -> Outcomes:
        block = terms.block
        index, competing = np.zeros((2, block.candidates), np.float32)
        of_keepers = [(block.regressed(policy), own) for policy, own in self.of_keepers.items()]
        for nodes, own in [(np.arange(block.candidates), self.outcomes), *of_keepers]:
            design, _ = terms.pooled(nodes, "action")
            index[nodes] = design.times(own.outcome)
            if own.competing is not None:
                competing[nodes] = expit(design.times(own.competing))
        earlier, mean = terms.lagged(index[: block.rows, None]), terms.form.scale.mean(index)
        return Outcomes(index, earlier, mean, None if self.outcomes.competing is None else competing)


@dataclass(frozen=True)
class Rest:
    """One period's regression of the next V. Its columns are policies by later horizons."""

    coefficients: Floats  # (1 + terms, columns): intercepts, and then slopes
    bounds: Floats | None  # (2, columns) on the index; a fold's file before its format 3 has none

    def index(self, design: Design) -> Floats:
        index = design.times(self.coefficients[1:]) + self.coefficients[0]
        return index if self.bounds is None else index.clip(self.bounds[0], self.bounds[1])


def fitted_together(block: Block) -> list[list[int]]:
    """The policies whose `rest` has the same rows and regressors. Each that keeps to a condition has its own."""
    others = [policy for policy in range(len(block.estimand.policies)) if policy not in block.meets]
    return [group for group in (others, *[[policy] for policy in block.meets]) if group]


class Period:
    """One period's candidates, with what the pooled regressions say of them."""

    def __init__(self, terms: Terms, outcomes: Outcomes, period: int) -> None:
        block = self.block = terms.block
        self.rows, self.nodes = block.rows_by_period[period], block.candidates_by_period[period]
        self.first, self.later = block.horizon_from[period], block.horizon_after[period]
        self.scale, self.outcome = terms.form.scale, outcomes.mean[self.nodes]
        self.competing = None if outcomes.competing is None else outcomes.competing[self.nodes]
        self._terms, self._outcomes = terms, outcomes

    def _design(self, nodes: Ints, outcome: Floats) -> Design:
        """A measured outcome, expected or seen, is a regressor too where rows can stop just after it."""
        parts = self._terms.per_period(nodes, self._outcomes.index, self._outcomes.earlier_index)
        if self.block.stops and not self.block.estimand.schema.survival:
            centred = (outcome[:, None] - 0.5).astype(np.float32)
            parts.append(Regressors([Inputs(centred, np.arange(len(nodes)))], scale=8))
        return Design(len(nodes), parts)

    def before_outcome(self) -> Design:
        """The candidates' regressors of `rest`."""
        return self._design(self.nodes, self.outcome)

    def after_outcome(self, policy: int, rows: Ints) -> Design:
        """These rows' regressors of this policy's `rest`, once their outcome has been seen."""
        nodes, seen = self.block.regressed(policy)[rows], self.block.outcome[rows]
        return self._design(nodes, np.where(np.isnan(seen), self._outcomes.mean[nodes], seen))

    def fill(self, logits: Floats, rest: Rest | None) -> None:
        """Puts this period's Q and U into `logits`. The last period has no `rest`."""
        block, (_, policies, horizons) = self.block, logits.shape
        outcome, own_horizons = self.outcome[:, None, None], self.later - self.first
        q = np.empty((len(self.nodes), policies, horizons - self.first), np.float32)
        q[:, :, :own_horizons] = outcome
        if rest is not None:
            shape = (-1, policies, horizons - self.later)
            onward = self.scale.mean(rest.index(self.before_outcome())).reshape(shape)
            q[:, :, own_horizons:] = onward + outcome * (1 - onward) if block.estimand.schema.survival else onward
            for group in fitted_together(block) if block.stops else ():
                u = rest.index(self.after_outcome(group[0], self.rows)).reshape(shape)[:, group]
                u = u if self.scale is LOGISTIC else _logit_of_straight(self.scale.mean(u))
                logits[block.after_outcome(self.rows)[:, None], group, self.later :] = u
        if self.competing is not None:
            q += self.competing[:, None, None] * (np.float32(block.competing_value) - q)
        logits[self.nodes, :, self.first :] = logit(q) if self.scale is LOGISTIC else _logit_of_straight(q)


def _logit_of_straight(mean: Floats) -> Floats:
    """A straight line can leave the outcome's range. It is held where targeting and the network can still move it."""
    return logit(mean, 2e-3)


def zero_values(block: Block) -> Floats:
    return np.zeros((block.nodes, len(block.estimand.policies), len(block.horizons)), np.float32)


@dataclass(frozen=True)
class LinearPath:
    form: Form
    pooled: Pooled
    rest: dict[int, Rest]  # by period

    def terms(self, block: Block) -> Terms:
        return Terms(block, self.form)

    def predict(self, terms: Terms) -> Predictions:
        outcomes, values = self.pooled.predict_outcomes(terms), zero_values(terms.block)
        for period in range(terms.block.periods):
            Period(terms, outcomes, period).fill(values, self.rest.get(period))
        return Predictions(self.pooled.predict_mechanisms(terms), values)

    def arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {f"mechanism.{index}": own for index, own in enumerate(self.pooled.mechanisms)}
        arrays |= {f"rest.{period}": own.coefficients for period, own in self.rest.items()}
        arrays |= {f"bounds.{period}": own.bounds for period, own in self.rest.items() if own.bounds is not None}
        for policy, of_keepers in self.pooled.of_keepers.items():
            arrays |= of_keepers.arrays(f".{policy}")
        return arrays | self.pooled.outcomes.arrays("")

    @staticmethod
    def from_stored(arrays: dict[str, NDArray[Any]], form: dict[str, Any] | None) -> LinearPath:
        def numbered(prefix: str) -> dict[int, Floats]:
            return {int(name.removeprefix(prefix)): own for name, own in arrays.items() if name.startswith(prefix)}

        mechanisms = [own for _, own in sorted(numbered("mechanism.").items())]
        of_keepers = {policy: OfOutcomes.from_stored(arrays, f".{policy}") for policy in numbered("outcome.")}
        pooled = Pooled(mechanisms, OfOutcomes.from_stored(arrays, ""), of_keepers)
        rest = {period: Rest(own, arrays.get(f"bounds.{period}")) for period, own in numbered("rest.").items()}
        return LinearPath(Form.from_document(form or {"bent": arrays["bent"].tolist()}), pooled, rest)
