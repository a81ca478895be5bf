"""Keeps a contrast's variance from cancelling when two policies' few events all happen to be in patients who follow both.

The two estimates then move together exactly, and the influence values know nothing of the events that the other patients might
have had. So a policy whose followers have had m events is taken to have at least two more of its own, and the correlation of
two policies is at most the root of the product of their  m / (m + 2).  Over a half, a risk rests on its non-events instead.

With more than a handful of events that only one of them has, the correlation is already lower, and nothing changes.
"""

from __future__ import annotations

import itertools

import numpy as np

from dltmle.arrays import Floats, Ints

_OWN_EVENTS = 2.0


def with_own_events(covariance: Floats, risk: Floats, events: Ints) -> Floats:
    """The last two are (policies, horizons), and `covariance` is that of the flattened risks. No variance changes."""
    variance, blocks = np.diag(covariance).reshape(risk.shape), covariance.reshape(2 * risk.shape).copy()
    with np.errstate(all="ignore"):
        rarer = events * np.where(risk > 0.5, (1 - risk).clip(0) / risk, 1)
        shared_se = np.sqrt(variance * rarer / (rarer + _OWN_EVENTS))
        for first, second in itertools.combinations(range(len(risk)), 2):
            found, most = np.diag(blocks[first, :, second]), shared_se[first] * shared_se[second]
            # Two names of one rule have the same influence values.
            are_one = np.isclose(found, variance[[first, second]], rtol=1e-6, atol=0).all(0)
            root = np.where((found > most) & ~are_one, np.sqrt(most / found), 1.0)
            blocks[first, :, second] *= np.outer(root, root)
            blocks[second, :, first] *= np.outer(root, root)
    return blocks.reshape(covariance.shape)
