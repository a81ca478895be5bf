"""Rubin's rules. With m imputed data sets, W their mean covariance, and B the covariance between their estimates,

    estimate = their mean        covariance = W + (1 + 1 / m) B        lambda = the share of the variance that is B's

The degrees of freedom are Barnard and Rubin's:  1 / nu = lambda^2 / (m - 1) + (n + 3) / ((n + 1) n (1 - lambda)),  where n is
those that complete data would have.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dltmle.arrays import Floats
from dltmle.inference.curves import Curves
from dltmle.inference.modifiers import Projection
from dltmle.inference.sensitivity import Bounds


def _stacked(parts: Sequence[Any], name: str) -> Any:
    return np.array([getattr(own, name) for own in parts])


def added_covariance(first: Floats, second: Floats) -> Floats:
    """(1 + 1 / m) B, between the last axes of two arrays whose first axis is the imputations."""
    m, (a, b) = len(first), (np.nan_to_num(own - own.mean(0)) for own in (first, second))
    return (1 + 1 / m) * np.einsum("m...i,m...j->...ij", a, b) / (m - 1)


def _freedom(complete: Floats, added: Floats, total: Floats) -> Floats:
    """`complete` has each imputation's. The other two are variances."""
    share, inverse = np.divide(added, total, out=np.zeros_like(total), where=total > 0), (1 / complete).mean(0)
    with np.errstate(divide="ignore"):
        of_observed = inverse * (1 + 3 * inverse) / (1 + inverse) / np.maximum(1 - share, 1e-9)
        return np.maximum(1 / (share**2 / (len(complete) - 1) + of_observed), 1)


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
        freedom=_freedom(_stacked(parts, "freedom"), np.diag(added).reshape(shape), np.diag(total).reshape(shape)),
        units=min(own.units for own in parts),
    )


def pooled_projection(parts: Sequence[Projection]) -> Projection:
    estimates = _stacked(parts, "estimate")
    total = _stacked(parts, "covariance").mean(0) + (added := added_covariance(estimates, estimates))
    freedom = _freedom(_stacked(parts, "freedom"), *(np.diagonal(own, axis1=2, axis2=3) for own in (added, total)))
    return Projection(parts[0].terms, estimates.mean(0), total, freedom)


def pooled_bounds(parts: Sequence[Bounds]) -> Bounds:
    """Their intervals grow from the pooled estimate's, which has the spread between the data sets."""
    return replace(parts[0], **{name: _stacked(parts, name).mean(0) for name in ("shift", "covariance")})
