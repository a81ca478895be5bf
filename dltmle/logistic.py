"""Moving between logits and probabilities without overflow."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats

LOGIT_LIMIT = 25.0


def expit(logits: Floats) -> Floats:
    return 1 / (1 + np.exp(-np.clip(logits, -LOGIT_LIMIT, LOGIT_LIMIT)))


def logit(probability: Floats, margin: float = 1e-6) -> Floats:
    inside = np.clip(probability, margin, 1 - margin)
    return np.log(inside / (1 - inside))


def class_probabilities(logits: Floats) -> Floats:
    """Float64 (examples, classes), from one logit for two classes or from one for each."""
    logits = logits.astype(float)
    if logits.shape[1] == 1:
        odds = np.exp(logits[:, 0].clip(-LOGIT_LIMIT, LOGIT_LIMIT))
        return np.stack([1 / (1 + odds), odds / (1 + odds)], 1)
    weights = np.exp(np.maximum(logits - logits.max(1, keepdims=True), -LOGIT_LIMIT))
    return weights / weights.sum(1, keepdims=True)


def cross_entropy(logits: Floats, target: Floats) -> Floats:
    return np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits))) - logits * target
