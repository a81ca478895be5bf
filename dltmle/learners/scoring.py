"""How well predictions do on held-out patients, as log likelihoods, and what each component has gained."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats
from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.definition import Estimand
from dltmle.estimand.exposure import outcome_weight
from dltmle.learners.linear.path import Pooled
from dltmle.learners.linear.terms import Terms
from dltmle.logistic import class_probabilities, cross_entropy, expit, logit

OUTCOME, LATER = "outcome", "later horizons"
LINEAR, SEARCH, NETWORK = "linear", "search", "network"


@dataclass(frozen=True)
class Gain:
    model: str  # a mechanism's name, OUTCOME or LATER
    component: str
    gain: float  # in held-out log likelihood, over the components before it; the first's is over a constant
    weight: float  # how much of the component the model keeps
    rows: int  # that were held out


def outcome_dispersion(estimand: Estimand) -> float:
    """A measured outcome's variance over that of a 0/1 outcome with its mean. It puts both losses on one scale."""
    outcome = estimand.schema.outcome
    if estimand.schema.survival or not outcome.sd:
        return 1.0
    mean = (outcome.mean - estimand.low) / estimand.span
    return min(1.0, (outcome.sd / estimand.span) ** 2 / (mean * (1 - mean)))


def mechanism_loss(block: Block, name: str, logits: Floats) -> float:
    examples = block.examples[name]
    if logits.shape[1] == 1:
        of_observed = expit(logits[:, 0] * (2.0 * examples.label - 1))
    else:
        of_observed = class_probabilities(logits)[np.arange(len(logits)), examples.label]
    return float(-(block.mass[examples.row] * examples.exposure) @ np.log(of_observed))


def _outcome_loss(block: Block, mean: Floats, competing: Floats | None) -> float:
    """`mean` and `competing` are (rows,)."""
    weight, seen = block.mass * outcome_weight(block), ~np.isnan(block.outcome)
    loss = (
        weight[seen] @ cross_entropy(logit(mean[seen], 1e-4), block.outcome[seen]) / outcome_dispersion(block.estimand)
    )
    if competing is not None:
        loss += (weight * block.uncensored) @ cross_entropy(logit(competing), 1.0 * (block.exit == Exit.COMPETING))
    return float(loss)


def _losses(block: Block, mechanisms: MechanismLogits, mean: Floats, competing: Floats | None) -> dict[str, float]:
    losses = {name: mechanism_loss(block, name, logits) for name, logits in mechanisms.items()}
    return losses | {OUTCOME: _outcome_loss(block, mean, competing)}


def pooled_losses(terms: Terms, pooled: Pooled) -> dict[str, float]:
    """Of each mechanism, and of every period's own outcome."""
    outcomes, rows = pooled.predict_outcomes(terms, np.arange(terms.block.rows)), terms.block.rows
    competing = None if outcomes.competing is None else outcomes.competing[:rows]
    return _losses(terms.block, pooled.predict_mechanisms(terms), outcomes.mean[:rows], competing)


def constant_losses(fitted_on: Block, block: Block) -> dict[str, float]:
    """The same for models that know nothing of a patient."""
    mechanisms = {}
    for mechanism in block.estimand.mechanisms:
        examples = fitted_on.examples[mechanism.name]
        counts = np.bincount(examples.label, fitted_on.mass[examples.row] * examples.exposure, mechanism.classes) + 0.5
        logits = np.log(counts[1:] / counts[0] if mechanism.classes == 2 else counts)
        mechanisms[mechanism.name] = np.tile(logits, (len(block.examples[mechanism.name].row), 1))

    def mean(values: Floats, weight: Floats) -> Floats:
        return np.full(block.rows, (weight @ values + 0.5) / (weight.sum() + 1))

    outcome = mean(np.nan_to_num(fitted_on.outcome), fitted_on.mass * ~np.isnan(fitted_on.outcome))
    competes = 1.0 * (fitted_on.exit == Exit.COMPETING)
    competing = mean(competes, fitted_on.mass * fitted_on.uncensored) if competes.any() else None
    return _losses(block, mechanisms, outcome, competing)
