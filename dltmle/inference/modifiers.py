"""How a policy's effect varies with what is known at the start: its best linear projection.

Given anything known before the first treatment, a patient's uncentred influence value has their expected outcome under
the policy as its mean. So with x the modifiers, m the sampling weights and A = the sum of m x x',

    beta = A^-1 (the sum of m x phi)        and its error is the sum of  A^-1 m x (phi - x' beta) / (1 - leverage)

Each policy has its own beta, and a contrast's is the difference of two. The degrees of freedom are Satterthwaite's, from
the fourth powers of the errors' terms, so they are few where a few heavy weights carry a coefficient.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.arrays import Floats
from dltmle.data.population import Population
from dltmle.estimand.starting_values import Modifiers
from dltmle.estimators.chain_store import ChainBlock, ChainStore
from dltmle.estimators.solution import Solution
from dltmle.inference.curves import Curves
from dltmle.inference.intervals import Confidence, interval, p_value, pooled_freedom
from dltmle.inference.question import Question
from dltmle.inference.support import LEAST_FREEDOM
from dltmle.inference.unit_sums import UnitSums
from dltmle.runtime.team import Team


@dataclass(frozen=True)
class Projection:
    """On the outcome's own scale. The first term is the intercept."""

    terms: list[str]
    estimate: Floats  # (terms, horizons, policies)
    covariance: Floats  # (terms, horizons, policies, policies)
    freedom: Floats  # (terms, horizons, policies)


def project(
    modifiers: Modifiers, store: ChainStore, solutions: list[Solution], curves: Curves, span: float,
    population: Population, team: Team,
) -> Projection:  # fmt: skip
    x, mass = modifiers.matrix, population.mass
    solver = modifiers.solver(mass)  # (patients, terms): A^-1 m x
    leverage = np.minimum((solver * x).sum(1), 0.99)
    shape = (len(modifiers.terms), store.horizons, store.policies)

    def uncentred(block: ChainBlock) -> Floats:
        """(patients, horizons, policies)"""
        return span * np.stack([own.influence(block) for own in solutions], 2) + np.nan_to_num(curves.estimate.T)

    beta = team.sum(store.total(lambda block: np.tensordot(solver[block.patients].T, uncentred(block), 1), *shape))
    sums = [UnitSums(population, shape[1:]) for _ in modifiers.terms]
    for block in store.blocks:
        own = block.patients
        residuals = (uncentred(block) - np.tensordot(x[own], beta, 1)) / (1 - leverage[own, None, None])
        for term, of_term in enumerate(sums):
            of_term.add(own, solver[own, term, None, None] * residuals)
    covariance, fourth_powers = map(np.array, zip(*[own.finish(team) for own in sums], strict=True))
    units, variance = population.units, np.diagonal(covariance, axis1=2, axis2=3)
    with np.errstate(all="ignore"):
        freedom = np.fmin(2 * variance**2 / (fourth_powers - variance**2 / units).clip(0), units - 1)
    return Projection(modifiers.terms, beta, covariance * units / (units - 1), np.maximum(freedom, LEAST_FREEDOM))


def modifiers_table(
    question: Question, curves: Curves, projection: Projection, reference: str, horizons: list[int]
) -> pl.DataFrame:
    """Where a policy is not supported, or its followers have had no event, there is no interval."""
    base, signs, parts = question.position_of(reference), np.array([1.0, -1.0]), []
    has_interval = curves.supported & curves.known & (curves.binomial_size == 0)
    for (policy, name), period in itertools.product(enumerate(question.policies), horizons):
        at, both = question.horizons.index(period), [policy, base]
        estimate, covariance = (
            projection.estimate[:, at, both] @ signs,
            projection.covariance[:, at][:, both][:, :, both],
        )
        variance = covariance @ signs @ signs
        se = np.sqrt(np.where(has_interval[both, at].all() & (variance > 0), variance, np.nan))
        freedom = pooled_freedom(np.diagonal(covariance, axis1=1, axis2=2).T, projection.freedom[:, at, both].T)
        confidence = Confidence(question.level, freedom)
        lower, upper = interval(estimate, se, confidence.quantile)
        columns = {
            "policy": name,
            "reference": reference,
            "horizon": pl.Series([question.times[period]] * len(se), dtype=question.horizon_type),
            "term": projection.terms,
            "estimate": estimate + 0 * (curves.estimate[both, at] @ signs),  # unknown where either curve is
            "se": se,
            "lower": lower,
            "upper": upper,
            "p_value": p_value(estimate, se, "linear", confidence),
            "supported": bool(curves.supported[both, at].all()),
        }
        parts.append(pl.DataFrame(columns, nan_to_null=True))
    return pl.concat(parts).filter(pl.col("policy") != reference)
