"""The spread between m imputed data sets, and Barnard and Rubin's degrees of freedom. With lambda its share of a variance,

    1 / nu = lambda^2 / (m - 1) + (n + 3) / ((n + 1) n (1 - lambda))

where n is the degrees of freedom that complete data would have.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats
from dltmle.inference.intervals import pooled_freedom


def added_covariance(first: Floats, second: Floats) -> Floats:
    """(1 + 1 / m) B, between the last axes of two arrays whose first axis is the imputations."""
    m, (a, b) = len(first), (np.nan_to_num(own - own.mean(0)) for own in (first, second))
    return (1 + 1 / m) * np.einsum("m...i,m...j->...ij", a, b) / (m - 1)


def barnard_rubin(complete: Floats, added: Floats, total: Floats) -> Floats:
    """`complete` has each imputation's degrees of freedom. The other two are variances."""
    share, inverse = np.divide(added, total, out=np.zeros_like(total), where=total > 0), (1 / complete).mean(0)
    with np.errstate(divide="ignore"):
        of_observed = inverse * (1 + 3 * inverse) / (1 + inverse) / np.maximum(1 - share, 1e-9)
        return np.maximum(1 / (share**2 / (len(complete) - 1) + of_observed), 1)


@dataclass(frozen=True)
class Imputations:
    """Each array is (imputed data sets, policies, horizons)."""

    estimate: Floats
    freedom: Floats

    def freedom_of_contrast(self, slopes: dict[int, Floats], variances: Floats, total: Floats) -> Floats:
        """An imputed confounder can move two policies apart, and so be a far larger share of their contrast than of either.

        `slopes` are the contrast's derivatives in the policies, `variances` those of its terms, and `total` its own.
        """
        moved = np.sum([slope * self.estimate[:, policy] for policy, slope in slopes.items()], 0)
        complete = np.array([pooled_freedom(variances, own[list(slopes)]) for own in self.freedom])
        return barnard_rubin(complete, np.diag(added_covariance(moved, moved)), np.nan_to_num(total, posinf=0))
