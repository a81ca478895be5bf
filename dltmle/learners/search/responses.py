"""What a confounder predicts: treatment, loss and the period's outcome. The search weighs a term by all of them at once."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.data.schema import FEW_LEVELS
from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.mechanisms import Kind, Mechanism, decided_periods
from dltmle.learners.binary import class_splits, halvings
from dltmle.learners.scales import LOGISTIC, STRAIGHT, Logistic

_MOST_RESPONSES = 8
# With fewer examples of its rarer class than this, a response can show nothing.
_LEAST_INFORMATION = 10.0


@dataclass(frozen=True)
class Response:
    y: Floats  # (rows,) in [0, 1]
    weight: Floats  # (rows,) zero where the row is no example
    sees_action: bool
    scale: Logistic = LOGISTIC
    design_effect: float = 1.0  # which divides its log likelihood

    @property
    def is_binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())

    @property
    def information(self) -> float:
        """About the number of examples in the rarer class."""
        total = float(self.weight.sum())
        mean = float(self.weight @ self.y) / total if total else 0.0
        return total * mean * (1 - mean) * bool(np.ptp(self.y[self.weight > 0]) if total else 0)


def _response(y: Floats, weight: Floats, sees_action: bool, scale: Logistic = LOGISTIC) -> Response:
    return Response(y.astype(np.float32), weight.astype(np.float32), sees_action, scale)


def _splits(block: Block, mechanism: Mechanism, label: Ints) -> Iterable[tuple[Ints | slice, Floats]]:
    """Many levels are halved, column by column, and only the first halvings can have a say."""
    if mechanism.classes <= FEW_LEVELS or not mechanism.factor:
        return class_splits(label, mechanism.classes)
    sizes = mechanism.factor.sizes(block.estimand.schema)
    return [
        (members := np.flatnonzero(halving.has(level)), (level[members] >= halving.cut) * 1.0)
        for size, level in zip(sizes, np.unravel_index(label, sizes), strict=True)
        for halving in halvings(size)[:_MOST_RESPONSES]
    ]


def _of_mechanisms(block: Block, mass: Floats) -> list[Response]:
    responses = []
    for mechanism in block.estimand.mechanisms:
        if mechanism.kind is Kind.DOSE_RATIO:
            continue
        examples = block.examples[mechanism.name]
        exposed = mass[examples.row] * examples.exposure
        for members, above in _splits(block, mechanism, examples.label):
            y, weight = np.zeros((2, block.rows), np.float32)
            y[examples.row[members]], weight[examples.row[members]] = above, exposed[members]
            # The search knows only whole actions, and one of those would give a factor's own level away.
            responses.append(Response(y, weight, mechanism.sees != "history" and not mechanism.factor))
    return responses


def _of_doses(block: Block, mass: Floats) -> list[Response]:
    """Whatever moves the dose's mean moves the density ratios too."""
    if not any(mechanism.kind is Kind.DOSE_RATIO for mechanism in block.estimand.mechanisms):
        return []
    decided = decided_periods(block.estimand.schema)[block.period]
    doses = block.action[: block.rows].T
    return [_response((dose - dose.min()) / (np.ptp(dose) or 1), mass * decided, False, STRAIGHT) for dose in doses]


def list_responses(block: Block, outcome_scale: Logistic) -> list[Response]:
    """The outcome's first. Of very many treatment levels, only the commoner ones have a say."""
    mass = block.mass / (block.mass[block.mass > 0].mean() if block.mass.any() else 1)
    known = mass * outcome_weight(block)
    # A count's scale would hide its evidence.
    outcome = block.outcome > 0 if block.recurrent else np.nan_to_num(block.outcome)
    outcomes = [
        _response(outcome * 1.0, known * ~np.isnan(block.outcome), True, outcome_scale),
        _response(1.0 * (block.exit == Exit.COMPETING), known * block.uncensored, True),
    ]
    others = sorted(_of_mechanisms(block, mass) + _of_doses(block, mass), key=lambda own: -own.information)
    return [own for own in outcomes + others if own.information >= _LEAST_INFORMATION][:_MOST_RESPONSES]
