"""Tells whether training blew up. Held-out patients would then discard the network, and nobody would know why."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dltmle.errors import Notice, listed

# A loss this many times the one that training started from, and one more, is no noise of the batches.
_GROWTH = 3.0


def has_diverged(start: float, losses: Sequence[float]) -> bool:
    """`start` is the loss for each patient before training, and `losses` the same over each stretch of it."""
    return any(not math.isfinite(loss) or loss > _GROWTH * start + 1 for loss in losses)


def divergence_notice(folds: Sequence[int], corrects: bool) -> Notice:
    effect = (
        "Held-out patients kept only what helped, so the answer there comes from the linear path, alone or nearly so"
        if corrects
        else "Its predictions are not to be trusted"
    )
    return Notice(
        "diverged", f"The network's training diverged in fold {listed(folds)}. {effect}. Lower the learning_rate."
    )
