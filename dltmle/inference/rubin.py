"""Rubin's rules. With m imputed data sets, W their mean covariance, and B the covariance between their estimates,

estimate = their mean        covariance = W + (1 + 1 / m) B
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dltmle.arrays import Floats
from dltmle.inference.curves import Curves
from dltmle.inference.imputations import Imputations, added_covariance, barnard_rubin
from dltmle.inference.modifiers import Projection
from dltmle.inference.sensitivity import Bounds


def _stacked(parts: Sequence[Any], name: str) -> Any:
    return np.array([getattr(own, name) for own in parts])


def flat_estimates(parts: Sequence[Curves]) -> Floats:
    return np.array([own.estimate.ravel() for own in parts])


def pooled_curves(parts: Sequence[Curves]) -> Curves:
    """An estimate is supported only if it is in every data set."""
    shape, added = parts[0].estimate.shape, added_covariance(flat_estimates(parts), flat_estimates(parts))
    total = _stacked(parts, "covariance").mean(0) + added
    means = ("estimate", "event_fraction", "event_fraction_variance")
    sizes = ("binomial_size", "equivalent_size")  # the least, which is 0 unless all have one
    return Curves(
        **{name: _stacked(parts, name).mean(0) for name in means},
        **{name: _stacked(parts, name).min(0) for name in (*sizes, "known", "supported")},
        ceiling=_stacked(parts, "ceiling").max(0),
        covariance=total,
        freedom=barnard_rubin(_stacked(parts, "freedom"), np.diag(added).reshape(shape), np.diag(total).reshape(shape)),
        units=min(own.units for own in parts),
        imputations=Imputations(_stacked(parts, "estimate"), _stacked(parts, "freedom")),
    )


def pooled_projection(parts: Sequence[Projection]) -> Projection:
    estimates = _stacked(parts, "estimate")
    total = _stacked(parts, "covariance").mean(0) + (added := added_covariance(estimates, estimates))
    freedom = barnard_rubin(_stacked(parts, "freedom"), *(np.diagonal(own, axis1=2, axis2=3) for own in (added, total)))
    return Projection(parts[0].terms, estimates.mean(0), total, freedom)


def pooled_bounds(parts: Sequence[Bounds]) -> Bounds:
    """Their intervals grow from the pooled estimate's, which has the spread between the data sets."""
    return replace(parts[0], **{name: _stacked(parts, name).mean(0) for name in ("shift", "covariance")})
