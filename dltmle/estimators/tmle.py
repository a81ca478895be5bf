"""Solves the efficient influence equation, and sums the influence values' covariance, in passes over the chains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dltmle.estimators.chain_store import ChainStore
from dltmle.native.tables import EVERY_STAGE, Array
from dltmle.runtime.team import Team

METHODS = ("td", "sequential", "none")
_EPSILON_LIMIT = 30.0
_SCORE_TOLERANCE = 1e-15
Score = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Targeted:
    """On the outcome's [0, 1] scale."""

    estimate: Array  # (policies, horizons)
    covariance: Array  # of the flattened estimates
    score: Array  # (policies, horizons): the mean influence value, which targeting brings to zero
    units: int  # independent patients or clusters
    influence: Array | None  # (patients, policies * horizons), if asked for


def _newton(score: Score, point: Array, value: Array, slope: Array, low: Array, high: Array, falling: Array) -> Array:
    """Newton steps that stay between `low` and `high`. The score is positive at `low` where `falling`, else negative."""
    reach, done = 1.0, np.abs(value) <= _SCORE_TOLERANCE
    for _ in range(100):
        below = (value > 0) == falling
        low, high = np.where(below, point, low), np.where(below, high, point)
        with np.errstate(all="ignore"):
            proposal = point - (value / slope).clip(-reach, reach)
            # Where the score only tends to zero, as with no events, Newton would creep toward infinity.
            creeping = (reach > 8) & (np.abs(proposal - point) > 0.5) & np.isinf(low - high)
            fallback = np.where(np.isinf(low - high), point + np.where(below, reach, -reach), (low + high) / 2)
        proposal = np.where((proposal >= low) & (proposal <= high) & ~creeping, proposal, fallback)
        proposal = np.where(done, point, proposal.clip(-_EPSILON_LIMIT, _EPSILON_LIMIT))
        # Newton's error squares at each step, so after one this small the root is exact to rounding.
        done |= np.abs(proposal - point) < np.where(proposal == fallback, 1e-13, 1e-8)
        point, reach = proposal, 2 * reach
        if done.all():
            break
        value, slope = score(point)
        done |= np.abs(value) <= _SCORE_TOLERANCE
    return point


def nearest_root(score: Score, size: int, monotone: bool = False) -> Array:
    """For each horizon, the root nearest zero of a score that is positive far to the left and negative far right."""
    zero, far = np.zeros(size), np.full(size, np.inf)
    at_zero, slope = score(zero)
    root = _newton(score, zero, at_zero, slope, -far, far, np.True_)
    if monotone:
        return root
    mirrored, mirrored_slope = score(-root)
    nearer = (mirrored * at_zero < 0) & (np.abs(mirrored) > 1e-12)
    if not nearer.any():
        return root
    low, high = np.minimum(-root, 0), np.maximum(-root, 0)
    return np.where(nearer, _newton(score, -root, mirrored * nearer, mirrored_slope, low, high, np.False_), root)


def _fluctuate(store: ChainStore, policy: int, mass: Array, method: str, team: Team) -> tuple[Array, Array]:
    """Epsilon, (stages, horizons), and at it the means of V_1, the score and its slope."""
    epsilon, total = np.zeros((store.stages, store.horizons)), mass.sum()
    blocks = [(block.policies[policy], mass[block.patients]) for block in store.blocks]

    def means(stage: int) -> Array:
        sums = np.zeros((3, store.horizons))
        for chains, own in blocks:
            sums += store.reductions.score(chains(), epsilon, own, stage)
        return team.sum(sums) / total

    for stage in {"td": [EVERY_STAGE], "sequential": reversed(range(store.stages)), "none": []}[method]:
        rows = slice(None) if stage == EVERY_STAGE else stage

        def score(point: Array, stage: int = stage, rows: slice | int = rows) -> tuple[Array, Array]:
            epsilon[rows] = point
            _, value, slope = means(stage)
            return value, slope

        epsilon[rows] = nearest_root(score, store.horizons, monotone=stage != EVERY_STAGE)
    return epsilon, means(EVERY_STAGE)


def target_chains(
    store: ChainStore, mass: Array, cluster: Array | None, method: str, team: Team, keep_influence: bool = False
) -> Targeted:
    """`mass` is each patient's sampling weight, or zero outside the subgroup being estimated."""
    fitted = [_fluctuate(store, policy, mass, method, team) for policy in range(store.policies)]
    estimate, score = (np.array([means[row] for _, means in fitted]) for row in (0, 1))
    size, centre, total = estimate.size, (estimate + score).ravel(), mass.sum()
    covariance = np.zeros((size, size))
    by_cluster = np.zeros((0 if cluster is None else cluster.max() + 1, size))
    kept = np.zeros((len(mass), size)) if keep_influence else None
    for block in store.blocks:
        parts = [
            store.reductions.influence(chains(), epsilon).sum(0)
            for chains, (epsilon, _) in zip(block.policies, fitted, strict=True)
        ]
        influence = (np.hstack(parts) - centre) * (mass[block.patients, None] / total)
        if kept is not None:
            kept[block.patients] = influence * len(mass)
        if cluster is None:
            covariance += influence.T @ influence
        else:
            np.add.at(by_cluster, cluster[block.patients], influence)
    if cluster is None:
        covariance, units = team.sum(covariance), int(np.count_nonzero(mass))
    else:
        by_cluster = team.sum(by_cluster)
        covariance, units = by_cluster.T @ by_cluster, len(np.unique(cluster[mass > 0]))
    return Targeted(
        estimate, covariance * units / max(units - 1, 1), score, units, None if kept is None else team.sum(kept)
    )
