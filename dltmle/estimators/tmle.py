"""Targeted minimum loss-based estimation: moves the logits of Q by epsilon until the score is zero, then plugs in."""

from __future__ import annotations

from dltmle.arrays import Floats
from dltmle.estimators.solution import Sample, Solution
from dltmle.roots import nearest_root


def _plugged_in(sample: Sample, epsilon: Floats) -> Solution:
    means = sample.means(epsilon)
    return Solution(means.plug_in, sample.efficient_influence(epsilon, means), means.score, epsilon)


def tmle(sample: Sample) -> Solution:
    """One epsilon for all of a horizon's links. It moves V' as well as Q, so the score need not be monotone."""
    epsilon = sample.no_fluctuation()

    def score(point: Floats) -> tuple[Floats, Floats]:
        epsilon[:] = point
        means = sample.means(epsilon)
        return means.score, means.slope

    epsilon[:] = nearest_root(score, sample.store.horizons)
    return _plugged_in(sample, epsilon)


def sequential_tmle(sample: Sample) -> Solution:
    """One epsilon for each stage, from the last back."""
    epsilon = sample.no_fluctuation()
    for stage in reversed(range(sample.store.stages)):

        def score(point: Floats, stage: int = stage) -> tuple[Floats, Floats]:
            epsilon[stage] = point
            means = sample.means(epsilon, stage)
            return means.score, means.slope

        epsilon[stage] = nearest_root(score, sample.store.horizons, monotone=True)
    return _plugged_in(sample, epsilon)
