"""A fitted linear path, and its predictions.

Mechanisms and the one-period outcome are logistic regressions pooled over periods. For a horizon after its period,

    Q = hazard + (1 - hazard) * rest        for a survival outcome
    Q = rest                                for a measured one

where `rest` is that period's regression of the next period's V, for every policy and horizon at once. A competing event
with chance d then gives  d * (its value) + (1 - d) * Q.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dltmle.arrays import Floats
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.learners.binary import joined_splits
from dltmle.learners.linear.terms import Form, Terms
from dltmle.logistic import expit, logit

# The form of every fit that stores none. It must not follow a change of Form's defaults.
_FIRST_FORM: dict[str, Any] = {
    "knots": [-2.2, -1.4, -0.7, 0.0, 0.7, 1.4, 2.2], "memory": 0.7, "most_remembered": 80, "most_products": 160,
    "period_bins": 16, "few_periods": 5,
}  # fmt: skip


@dataclass(frozen=True)
class Pooled:
    """The coefficients of the regressions over all periods."""

    mechanisms: list[Floats]  # each (classes - 1, terms)
    outcome: Floats
    competing: Floats | None

    def predict_mechanisms(self, terms: Terms) -> MechanismLogits:
        logits = {}
        for mechanism, coefficients in zip(terms.block.estimand.mechanisms, self.mechanisms, strict=True):
            x, _ = terms.pooled(terms.block.examples[mechanism.name].node, mechanism.sees)
            logits[mechanism.name] = joined_splits(list(coefficients @ x.T))
        return logits


class Period:
    """One period's candidates, with what the pooled regressions say of them."""

    def __init__(self, terms: Terms, pooled: Pooled, period: int) -> None:
        block = self.block = terms.block
        self.rows, self.nodes = block.rows_by_period[period], block.candidates_by_period[period]
        self.first, self.later = block.horizon_from[period], block.horizon_after[period]
        x, _ = terms.pooled(self.nodes, "action")
        self.outcome = expit(x @ pooled.outcome)  # the hazard, or a measured outcome's mean
        self.competing = None if pooled.competing is None else expit(x @ pooled.competing)
        # The regressors of `rest`: for the candidates, and for the rows once their outcome has been seen.
        if block.stops and not block.estimand.schema.survival:
            seen = block.outcome[self.rows]
            self.before_outcome = terms.per_period(self.nodes, self.outcome)
            self.after_outcome = terms.per_period(self.rows, np.where(np.isnan(seen), self.outcome[: len(seen)], seen))
        else:
            self.before_outcome = terms.per_period(self.nodes)
            self.after_outcome = self.before_outcome[: len(self.rows)]

    def fill(self, logits: Floats, rest: Floats | None) -> None:
        """Puts this period's Q and U into `logits`. The last period has no `rest`."""
        block, (_, policies, horizons) = self.block, logits.shape
        outcome, own_horizons = self.outcome[:, None, None], self.later - self.first
        q = np.empty((len(self.nodes), policies, horizons - self.first), np.float32)
        q[:, :, :own_horizons] = outcome
        if rest is not None:
            intercepts, slopes, shape = rest[0], rest[1:], (-1, policies, horizons - self.later)
            onward = expit(self.before_outcome @ slopes + intercepts).reshape(shape)
            q[:, :, own_horizons:] = onward + outcome * (1 - onward) if block.estimand.schema.survival else onward
            if block.stops:
                u = (self.after_outcome @ slopes + intercepts).reshape(shape)
                logits[block.after_outcome(self.rows), :, self.later :] = u
        if self.competing is not None:
            q += self.competing[:, None, None] * (np.float32(block.competing_value) - q)
        logits[self.nodes, :, self.first :] = logit(q)


def zero_values(block: Block) -> Floats:
    return np.zeros((block.nodes, len(block.estimand.policies), len(block.horizons)), np.float32)


@dataclass(frozen=True)
class LinearPath:
    form: Form
    pooled: Pooled
    rest: dict[int, Floats]  # by period, (1 + terms, policies * later horizons): intercepts, and then slopes

    def predict(self, block: Block) -> Predictions:
        terms, values = Terms(block, self.form), zero_values(block)
        for period in range(block.periods):
            Period(terms, self.pooled, period).fill(values, self.rest.get(period))
        return Predictions(self.pooled.predict_mechanisms(terms), values)

    def predict_mechanisms(self, block: Block) -> MechanismLogits:
        return self.pooled.predict_mechanisms(Terms(block, self.form))

    def arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {f"mechanism.{index}": own for index, own in enumerate(self.pooled.mechanisms)}
        arrays |= {f"rest.{period}": own for period, own in self.rest.items()}
        arrays["outcome"] = self.pooled.outcome
        if self.pooled.competing is not None:
            arrays["competing"] = self.pooled.competing
        return arrays

    @staticmethod
    def from_stored(arrays: dict[str, NDArray[Any]], form: dict[str, Any] | None) -> LinearPath:
        def numbered(prefix: str) -> dict[int, Floats]:
            return {int(name.removeprefix(prefix)): own for name, own in arrays.items() if name.startswith(prefix)}

        form = form or _FIRST_FORM | {"bent": arrays["bent"].tolist()}
        tuples: dict[str, Any] = {name: tuple(form[name]) for name in ("bent", "knots")}
        mechanisms = [own for _, own in sorted(numbered("mechanism.").items())]
        pooled = Pooled(mechanisms, arrays["outcome"], arrays.get("competing"))
        return LinearPath(Form(**form | tuples), pooled, numbered("rest."))
