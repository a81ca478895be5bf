"""A variance that allows for heavy weights, by enlarging the two parts of the influence value  D = (V_1 - psi) + R.

R is a patient's sum of weighted residuals. Where a few weights are large, its sum of squares fails in three ways.

1. It rests on a few residuals, and misses the heavy patient who happened not to have the event. modelled_squares.py gives a
   second figure, which does not. The two are averaged, the first by its degrees of freedom and the second as if it had 20.
   So the models count for nothing in a large sample. For a measurement the second rests on  1 / sum(s^2)  patients, and adds
   no more freedom than it has beyond the first's.
2. A heavy unit pulls the fit toward itself, which shrinks its own residual. The sum is divided by the share that is kept.
3. If the followers' weights add up to less than they should, targeting moves the estimate by more than the score, and R
   is multiplied by that gain.

With s each unit's share of the weights, and t its share of the squared weights, a sum of squared residuals around a
weighted mean keeps  1 - 2 sum(s t) + sum(s^2)  of its size, and has about  1 / sum(t^2) - 1  degrees of freedom. For n like
units those are (n - 1) / n and n - 1. The units are clusters, or else patients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimators.chain_store import ChainBlock
from dltmle.estimators.solution import Sample, Solution
from dltmle.estimators.trial_chains import TrialReductions
from dltmle.inference.intervals import pooled_freedom
from dltmle.inference.modelled_squares import has_binary_outcomes, of_binary_outcomes, of_measurements

_MODEL_FREEDOM = 20.0
_LEAST_KEPT = 0.01


@dataclass(frozen=True)
class Allowance:
    """For one policy. Each is (horizons,)."""

    of_first_value: Floats  # factors
    of_residuals: Floats
    freedom: Floats
    equivalent_size: Floats  # that of arcsine.py, and 0 for a measurement

    def applied(self, solution: Solution) -> Solution:
        def parts(block: ChainBlock) -> tuple[Floats, Floats]:
            first_value, residuals = solution.parts(block)
            return self.of_first_value * first_value, self.of_residuals * residuals

        return replace(solution, parts=parts)


def _over(top: Floats, bottom: Floats, otherwise: float) -> Floats:
    return np.divide(top, bottom, out=np.full(bottom.shape, otherwise, float), where=bottom > 1e-100)


def _moments(weight: Floats, squared: Floats) -> Floats:
    """From each unit's sums of weights and of squared weights, (units, horizons): what `_kept_and_count` needs."""
    return np.stack([own.sum(0) for own in (weight, squared, weight * squared, weight**2, squared**2)])


def _kept_and_count(moments: Floats) -> tuple[Floats, Floats]:
    """The share of a sum of squares that is kept, and the effective number of units."""
    weight, squared, product, weight_2, squared_2 = moments
    kept = 1 - 2 * _over(product, weight * squared, 0) + _over(weight_2, weight**2, 0)
    return kept.clip(_LEAST_KEPT), _over(squared**2, squared_2, 1)


class _Units:
    """Weights summed within clusters, if there are any, and the patients' own moments."""

    def __init__(self, cluster: Ints | None, horizons: int) -> None:
        self._cluster, self.of_patients = cluster, np.zeros((5, horizons))
        self.by_cluster = np.zeros((2, 0 if cluster is None else cluster.max() + 1, horizons))

    def add(self, patients: Ints, weight: Floats, moments: Floats) -> None:
        self.of_patients += moments
        if self._cluster is not None:
            np.add.at(self.by_cluster[0], self._cluster[patients], weight)
            np.add.at(self.by_cluster[1], self._cluster[patients], weight**2)

    @property
    def moments(self) -> Floats:
        return self.of_patients if self._cluster is None else _moments(*self.by_cluster)


@dataclass(frozen=True)
class _Modelled:
    squares: Floats | float  # the second figure for the sum of squares
    freedom: Floats | float  # that it adds
    equivalent_size: Floats


def _modelled(sample: Sample, solution: Solution, by_weights: Floats, by_squares: Floats) -> _Modelled:
    """The followers' effective number is  1 / sum(s^2)  by their weights, and  1 / sum(t^2)  by their squared weights.

    The equivalent size is that of a simple sample with the modelled variance. The models need events to learn whether heavy
    patients are the ones at risk, so its reciprocal is averaged with that of the first number, which counts as one event.
    """
    is_binary = has_binary_outcomes(sample)
    # A measurement's figure takes each link alone, and trials that share a row share its residual.
    if solution.plug_in is None or (not is_binary and isinstance(sample.store.reductions, TrialReductions)):
        return _Modelled(0.0, 0.0, by_weights * is_binary)
    if not is_binary:
        gained = (by_weights - by_squares).clip(0, _MODEL_FREEDOM)
        return _Modelled(of_measurements(sample, solution.epsilon), gained, np.zeros_like(gained))
    squares, risk = of_binary_outcomes(sample, solution.epsilon), solution.plug_in
    events, variance = by_weights * risk * (1 - risk), squares / sample.mass.sum() ** 2
    return _Modelled(squares, _MODEL_FREEDOM, (events + 1) / (by_weights * variance + 1 / by_weights))


def allowance(sample: Sample, solution: Solution, cluster: Ints | None) -> Allowance:
    horizons = sample.store.horizons
    everyone, followers, sums = _Units(cluster, 1), _Units(cluster, horizons), np.zeros((2, horizons))
    everyone.add(
        np.arange(len(sample.mass)), sample.mass[:, None], _moments(sample.mass[:, None], sample.mass[:, None] ** 2)
    )

    def of_block(block: ChainBlock) -> tuple[Ints, Floats, Floats, list[Floats]]:
        mass = sample.mass[block.patients]
        weight = mass[:, None] * block.policies[sample.policy].arrays.weight_and_outcome()[0]
        return (
            block.patients,
            weight,
            _moments(weight, weight**2),
            [mass**2 @ part**2 for part in solution.parts(block)],
        )

    for patients, weight, moments, squares in sample.store.each(of_block):
        followers.add(patients, weight, moments)
        sums += squares
    followers.of_patients, followers.by_cluster = map(sample.team.sum, (followers.of_patients, followers.by_cluster))
    of_first_value, observed = sample.team.sum(sums)
    weight, squared = followers.of_patients[:2]
    by_weights, by_squares = _over(weight**2, squared, 1), _kept_and_count(followers.of_patients)[1]
    model = _modelled(sample, solution, by_weights, by_squares)

    (first_kept, units), (kept, count) = _kept_and_count(everyone.moments), _kept_and_count(followers.moments)
    model_share = model.freedom / (model.freedom + by_squares)
    of_residuals = solution.gain**2 * (model_share * model.squares + (1 - model_share) * observed / kept)

    # The models know nothing of what a cluster's patients have in common, so they add freedom only as far as
    # a cluster's weight is one patient's, and never beyond the number of clusters.
    first_freedom = np.full(horizons, np.inf if cluster is None else max(units[0] - 1, 1e-9))
    gained = np.minimum(model.freedom * count / by_squares, (first_freedom - (count - 1)).clip(0))
    freedom = np.maximum(count - 1 + gained, 1e-9)
    # With R and V the two parts' variances, (R + V)^2 = R^2 + V (V + 2 R). Each term has its own part's freedom.
    shares = np.stack([of_residuals**2, of_first_value * (of_first_value + 2 * of_residuals)])

    present = int(np.count_nonzero(sample.mass if cluster is None else everyone.by_cluster[0]))
    usual = max(present - 1, 1) / present  # variance.py divides by this
    return Allowance(
        of_first_value=np.sqrt(usual / first_kept),
        of_residuals=np.sqrt(usual * _over(of_residuals, observed, 1)),
        freedom=pooled_freedom(shares, np.stack([freedom, first_freedom])),
        equivalent_size=model.equivalent_size,
    )
