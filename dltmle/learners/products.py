"""The table of weighted cross products, from which every regression here takes its Newton steps."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats
from dltmle.native import _cpu
from dltmle.runtime.threads import own_threads


def products_and_scores(table: Floats, weight: Floats, residual: Floats | None) -> tuple[Floats, Floats]:
    """For each response, the float64 sums over rows of weight * x x', and of residual * x.

    The table is (regressors, rows), in either order in memory, and the others are (responses, rows).
    """
    by_example = table.flags.f_contiguous
    x, weight = (np.ascontiguousarray(own, np.float32) for own in (table.T if by_example else table, weight))
    residual = None if residual is None else np.ascontiguousarray(residual, np.float32)
    products, scores = _cpu.cross_products(x, weight, residual, by_example, own_threads())
    for own in products:
        definite(own)
    return products, scores


def weighted_products(table: Floats, weight: Floats) -> Floats:
    """The first of those, for one response."""
    products: Floats = products_and_scores(table, weight[None], None)[0][0]
    return products


def definite(products: Floats) -> Floats:
    """Raises the diagonal a little, in place, so that float32 rounding cannot have made them indefinite."""
    products.flat[:: len(products) + 1] *= 1 + 1e-5
    return products
