"""A fit's bounds under unmeasured confounding: their regressions on a sample, and then one more pass over the patients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.task import Task
from dltmle.estimators.confounding_bounds import FollowersChains, has_bounds
from dltmle.inference.sensitivity import GRID, Bounds
from dltmle.inference.unit_sums import UnitSums
from dltmle.job.crossfit import CrossFit, Valued
from dltmle.runtime.progress import Progress


class _Request:
    """Some values of Gamma at some horizons."""

    def __init__(self, task: Task, gammas: Sequence[float], horizons: list[int], sample: Valued) -> None:
        self._task, self._gammas, self._horizons = task, sorted({1.0, *gammas}), horizons
        self._served = np.array([has_bounds(policy) for policy in task.policies])
        # By policy and tilt. The tilt of 1 serves both sides.
        tilts = {tilt for gamma in self._gammas for tilt in (1 / gamma, gamma)}
        self._moved = {policy: {tilt: own.fit(tilt) for tilt in tilts} for policy, own in self._chains(sample).items()}
        shape = (len(self._gammas), len(horizons), 2 * len(task.policies) + 1)
        self._totals, self._sums = np.zeros(shape), UnitSums(task.population, shape)

    def _chains(self, own: Valued) -> dict[int, FollowersChains]:
        horizons = np.searchsorted(own.block.horizons, self._horizons)
        return {
            policy: FollowersChains(own.block, policy, own.predictions, own.weights[policy], horizons)
            for policy in np.flatnonzero(self._served).tolist()
        }

    def terms(self, own: Valued, bound: float) -> Floats:
        """(patients, gammas, horizons, sides and then 1): each one's uncentred influence values, times their sampling weight."""
        terms = np.zeros((len(own.block.patients), *self._totals.shape))
        terms[..., -1] = 1
        for policy, chains in self._chains(own).items():
            for number, gamma in enumerate(self._gammas):
                for side, tilt in enumerate((1 / gamma, gamma)):
                    terms[:, number, :, 2 * policy + side] = chains.uncentred_influence(
                        self._moved[policy][tilt], bound
                    )
        return terms * self._task.population.mass[own.block.patients, None, None, None]

    def add(self, patients: Ints, terms: Floats) -> None:
        self._totals += terms.sum(0)
        self._sums.add(patients, terms)

    def finish(self, crossfit: CrossFit) -> Bounds:
        team, span, patients = crossfit.plan.context.team, self._task.estimand.span, self._task.cohort.patients
        means, products = team.sum(self._totals)[..., :-1] / patients, self._sums.finish(team)[0]
        # A centred term is the uncentred one, less its mean times the sampling weight, which is the last.
        sides = means.shape[-1]
        centring = np.concatenate([np.broadcast_to(np.eye(sides), (*means.shape, sides)), -means[..., None]], -1)
        covariance = centring @ products @ centring.swapaxes(-1, -2) / patients**2
        return Bounds(self._gammas, self._horizons, self._served, span * (means - means[0]), span**2 * covariance)


def find_bounds(
    crossfit: CrossFit, gammas: Sequence[float], horizons: list[int], headline: int, bound: float, progress: Progress
) -> dict[str, Bounds]:
    """Those that were `asked` for, and a `grid` at the `headline` period for the tipping point."""
    task, sample = crossfit.plan.task, crossfit.valued_sample(bound, progress)
    requests = {"asked": _Request(task, gammas, horizons, sample), "grid": _Request(task, GRID, [headline], sample)}

    def work(own: Valued) -> tuple[Ints, list[Floats]]:
        return own.block.patients, [request.terms(own, bound) for request in requests.values()]

    for patients, terms in crossfit.over_valued("Bounding", work, bound, progress):
        for request, own in zip(requests.values(), terms, strict=True):
            request.add(patients, own)
    return {name: request.finish(crossfit) for name, request in requests.items()}
