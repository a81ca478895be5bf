"""The table of weighted cross products, from which every regression here takes its Newton steps."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats
from dltmle.native import _cpu


def weighted_products(table: Floats, weight: Floats) -> Floats:
    """The float64 sum over rows of weight * x x', for a table of (regressors, rows) in either order in memory."""
    by_example = table.flags.f_contiguous
    x = np.ascontiguousarray(table.T if by_example else table, np.float32)
    total = _cpu.cross_products(x, np.ascontiguousarray(weight, np.float32), by_example)
    total[np.diag_indices_from(total)] *= 1 + 1e-5  # float32 rounding must not make it indefinite
    return total
