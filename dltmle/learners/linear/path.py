"""A fitted linear path, and its predictions.

Mechanisms and the one-period outcome are logistic regressions pooled over periods. Later horizons have a regression for
each period, as values.py says. For a policy that keeps to a condition, both are fitted without the action, on the rows that
meet it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dltmle.arrays import Flags, Floats, Ints, row_sums
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.learners.binary import joined_splits
from dltmle.learners.linear.form import Form
from dltmle.learners.linear.levels import ManyLevels
from dltmle.learners.linear.terms import Terms
from dltmle.learners.linear.values import Outcomes, Rest, Values
from dltmle.logistic import expit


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


def predict_mechanisms(terms: Terms, coefficients: list[Floats]) -> MechanismLogits:
    logits = {}
    for mechanism, own in zip(terms.block.estimand.mechanisms, coefficients, strict=True):
        few = mechanism.classes <= terms.form.few_levels
        design, _ = terms.pooled(terms.block.examples[mechanism.name].node, mechanism.sees, last_levels=few)
        index = design.times(own[:, : design.columns].T)
        if few:
            logits[mechanism.name] = joined_splits(list(index.T))
        else:
            logits[mechanism.name] = ManyLevels(terms.block, mechanism).logits(index, own[:, design.columns :])
    return logits


@dataclass(frozen=True)
class Pooled:
    """The coefficients of the regressions over all periods."""

    mechanisms: list[Floats]  # each (splits or halvings, terms)
    outcomes: OfOutcomes  # given the action
    of_keepers: dict[int, OfOutcomes]  # by policy: given only that the action meets its condition

    def predict_mechanisms(self, terms: Terms) -> MechanismLogits:
        return predict_mechanisms(terms, self.mechanisms)

    def predict_outcomes(self, terms: Terms, candidates: Ints) -> Outcomes:
        """Of these candidates, which must include the earlier rows of each."""
        block = terms.block
        index, competing = np.zeros((2, block.candidates), np.float32)
        of_keepers = [(block.regressed(policy), own) for policy, own in self.of_keepers.items()]
        for nodes, own in [(candidates, self.outcomes), *of_keepers]:
            design, _ = terms.pooled(nodes, "action")
            index[nodes] = design.times(own.outcome)
            if own.competing is not None:
                competing[nodes] = expit(design.times(own.competing))
        earlier, mean = terms.lagged(index[: block.rows, None]), terms.form.scale.mean(index)
        return Outcomes(index, earlier, mean, None if self.outcomes.competing is None else competing)


@dataclass(frozen=True)
class LinearPath:
    form: Form
    pooled: Pooled
    rest: dict[int, Rest]  # by period

    def terms(self, block: Block) -> Terms:
        return Terms(block, self.form)

    def predict(self, terms: Terms, wanted: Flags | None = None) -> Predictions:
        """The values that are not `wanted`, which is (candidates, policies), are left at zero."""
        block = terms.block
        if wanted is None:
            wanted = np.ones((block.candidates, len(block.estimand.policies)), bool)
        candidates = np.flatnonzero(row_sums(wanted))
        with_history = (
            np.append(np.arange(block.rows), candidates[candidates >= block.rows]) if block.rolls else candidates
        )
        values = Values(terms, self.pooled.predict_outcomes(terms, with_history))
        return Predictions(self.pooled.predict_mechanisms(terms), values.logits(self.rest, candidates, wanted))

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
