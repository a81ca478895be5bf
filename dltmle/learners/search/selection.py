"""Chooses among terms: adds, drops and swaps them while the log likelihood, less what the terms cost, rises.

The log likelihood is taken as quadratic about the present fit, so one table of cross products serves every choice. A term
costs about the logarithm of the number of terms as simple as itself. That is the most that chance would give the best of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats
from dltmle.learners.products import products_and_scores
from dltmle.learners.search.regressions import RIDGE, Regressions
from dltmle.learners.search.signals import Column, Least, Product, Ramp, Signal, Step, Sum, Summary, factors_of, walk

_SUMMARY, _THRESHOLD, _COMBINATION, _RESPONSE, _MARGIN = 2.6, 2.2, 1.0, 0.8, 1.0
_MOST_ADDED, _MOST_MOVES = 8, 60
MOST_TERMS = 40


def cost(term: Signal, known: set[Signal], columns: int, responses: int) -> float:
    """In log likelihood. A signal that other terms already shape is `known`, and naming it again costs little."""
    total, unknown = _MARGIN + _RESPONSE * responses, set[Signal]()
    for factor in factors_of(term):
        if isinstance(factor, Step | Ramp) and factor.of in known:
            total += _THRESHOLD + math.log(len(known))
        else:
            unknown.update(walk(factor))
    in_index = {part for own in unknown if isinstance(own, Sum) and len(own.parts) > 3 for part in own.parts}
    for part in unknown - in_index:  # an index was fitted, and not picked from many
        if isinstance(part, Column):
            total += math.log(columns)
        elif isinstance(part, Summary):
            total += _SUMMARY
        elif isinstance(part, Step) or (isinstance(part, Ramp) and part.bends):
            total += _THRESHOLD
        elif isinstance(part, Sum | Least | Product):
            total += _COMBINATION
    return round(total + _COMBINATION * (len(factors_of(term)) - 1), 6)  # a set's order must not reach the last digit


@dataclass(frozen=True)
class Choice:
    chosen: list[int]  # positions among the terms that were offered
    coefficients: Floats  # (responses, base and chosen terms), from which to refit
    gain: float


def _best_move(
    products: Floats, pull: Floats, costs: Floats, chosen: list[int], may_add: bool
) -> tuple[float, int, int]:
    """The gain, the position in `chosen` of the term to drop, and the term to add. Either may be -1."""
    covariance = np.linalg.inv(products[:, chosen][:, :, chosen])
    beta = np.einsum("rij,rj->ri", covariance, pull[:, chosen])
    on_chosen = covariance @ products[:, chosen]  # each term's regression on the chosen ones
    variance = np.einsum("rjj->rj", products) - (on_chosen * products[:, chosen]).sum(1)
    score = pull - np.einsum("ri,rij->rj", beta, products[:, chosen])
    own = np.einsum("rii->ri", covariance)

    gains = np.full((len(chosen) + 1, len(costs) + 1), -np.inf)
    gains[:-1, -1] = costs[chosen] - (beta**2 / own).sum(0) / 2
    if may_add:
        gains[-1, :-1] = (score**2 / np.maximum(variance, RIDGE)).sum(0) / 2 - costs
    score_without = score[:, None] + on_chosen * (beta / own)[:, :, None]
    variance_without = variance[:, None] + on_chosen**2 / own[:, :, None]
    gains[:-1, :-1] = gains[:-1, -1:] + (score_without**2 / np.maximum(variance_without, RIDGE)).sum(0) / 2 - costs
    gains[:, chosen] = -np.inf
    drop, add = np.unravel_index(gains.argmax(), gains.shape)
    return float(gains[drop, add]), int(drop) if drop < len(chosen) else -1, int(add) if add < len(costs) else -1


def choose(regressions: Regressions, table: Floats, costs: Floats) -> Choice:
    """`table` is (regressors, rows): the base, the terms that are in the regressions now, and then others."""
    base, fitted, unexplained = len(regressions.base), regressions.coefficients.shape[1], regressions.unexplained
    products, scores = products_and_scores(table, unexplained.information, unexplained.residual)
    pull = np.einsum("rij,rj->ri", products[:, :, :fitted], regressions.coefficients) + scores
    products += regressions.ridge_of(len(table))[:, :, None] * np.eye(len(table))

    # The base is always in, so it is taken out of the terms once and for all.
    on_base = np.linalg.solve(products[:, :base, :base], products[:, :base, base:])
    of_terms = products[:, base:, base:] - products[:, base:, :base] @ on_base
    pull_of_terms = pull[:, base:] - np.einsum("rb,rbj->rj", pull[:, :base], on_base)

    chosen, total = list(range(fitted - base)), 0.0
    most = min(MOST_TERMS, len(chosen) + _MOST_ADDED)
    for _ in range(_MOST_MOVES):
        gain, drop, add = _best_move(of_terms, pull_of_terms, costs, chosen, len(chosen) < most)
        if not gain > 0.05:
            break
        chosen = [term for position, term in enumerate(chosen) if position != drop] + [add] * (add >= 0)
        total += gain
    kept = [*range(base), *[base + term for term in chosen]]
    return Choice(chosen, np.linalg.solve(products[:, kept][:, :, kept], pull[:, kept, None])[:, :, 0], total)
