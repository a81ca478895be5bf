"""Patients of one cluster, or copies of one patient as in a bootstrap sample, are less evidence than their number says."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.data.population import design_effect
from dltmle.estimand.block import Block
from dltmle.learners.search.regressions import Regressions
from dltmle.learners.search.responses import Response

_MOST_COPIES = 20  # more patients than this who start alike only show that the columns are coarse
_PROBES = 24


def _units(block: Block, features: Floats) -> Ints:
    """Each patient's cluster. With none given, those whose first rows are the same are taken together."""
    if block.clusters is not None:
        return np.unique(block.clusters, return_inverse=True)[1]
    first_rows = np.ascontiguousarray(features[block.offsets[:-1]])
    as_bytes = first_rows.view(f"V{first_rows[0].nbytes}").ravel()
    _, first, kind, count = np.unique(as_bytes, return_index=True, return_inverse=True, return_counts=True)
    return np.where(count[kind] > _MOST_COPIES, np.arange(len(kind)), first[kind])


def discounted(block: Block, features: Floats, responses: list[Response]) -> list[Response]:
    """Each with its design effect.

    That is the variance of a feature's score when it is summed within units, over its variance when it is summed within
    patients. The median over some features stands for the terms that the search will try.
    """
    if not responses or not features.shape[1] or len(np.unique(units := _units(block, features))) == len(units):
        return responses
    probes = features[:, np.argsort(-features.std(0), kind="stable")[:_PROBES]].T
    probes = probes - probes.mean(1, keepdims=True)
    weaker = []
    for response, residual in zip(responses, Regressions(block, responses, probes).unexplained.residual, strict=True):
        by_patient = np.add.reduceat(probes * residual, block.offsets[:-1], axis=1, dtype=float)
        effects = [design_effect(own, units) for own in by_patient if own.any()]
        weaker.append(replace(response, design_effect=max(1.0, float(np.median(effects or [1.0])))))
    return weaker
