"""Fits the linear path's regressions over all periods: the mechanisms, and then the period's own outcome."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.population import design_effect
from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.exposure import event_exposure, outcome_weight
from dltmle.estimand.mechanisms import Mechanism
from dltmle.learners.bayes import FIXED, Posterior, empirical_bayes, with_more_rows
from dltmle.learners.binary import class_splits
from dltmle.learners.design import Design
from dltmle.learners.linear.form import Form
from dltmle.learners.linear.levels import ManyLevels
from dltmle.learners.linear.path import OfOutcomes, Pooled, predict_mechanisms
from dltmle.learners.linear.terms import Group, Terms, curvature_scores
from dltmle.learners.scales import LOGISTIC, STRAIGHT, Logistic
from dltmle.runtime.threads import over_rows

# A feature that is curved in any one model enters every model as a curve, as its confounding needs both sides. Chance
# gives this chi-squared once in 100,000 tries, so a straight truth keeps its straight fit.
_CURVE_EVIDENCE, _MOST_CURVES = 33.0, 12
_SCORED_CELLS = 20_000_000
# Where most patients are censored, noise in their logits multiplies the weights of the few who are left.
_DOUBT_OF_CENSORING = 2.0
_BEYOND_DOUBT = (Group.PERIODS, Group.FOUND)
# Those who break a policy's condition count as at most this many rows in all, so that it has a fair model even if few meet it.
_BORROWED_ROWS = 10.0


def _priors(groups: Ints, *unshrunk: Group) -> Ints:
    """Each coefficient's group in `empirical_bayes`. A trend that is shrunk is one more feature."""
    shrunk = np.where(groups == Group.TREND, Group.FEATURES, groups)
    return np.where(np.isin(groups, (Group.INTERCEPT, *unshrunk)), FIXED, shrunk)


def _design_effects(block: Block, row: Ints, x: Floats, residual: Floats) -> Floats:
    """For each column, that of its score within clusters, and at least 1.

    A trait of the clinic, set against a treatment that whole clinics share, is only as much evidence as there are clinics.
    """
    if block.clusters is None or not len(row):
        return np.ones(x.shape[1])
    cluster = np.unique(block.clusters, return_inverse=True)[1][block.patient[row]]
    effects = np.ones(x.shape[1])
    for index, column in enumerate(x.T):
        score = (column - column.mean()) * residual
        effects[index] = max(1.0, design_effect(score - score.mean(), cluster))
    return effects


class PooledFit:
    """The regressions on one block's rows, and on those of the `earlier` fit if there is one."""

    def __init__(self, terms: Terms, earlier: PooledFit | None = None, scores_curves: bool = False) -> None:
        self.form, self._scores_curves = terms.form, scores_curves
        self.posteriors: dict[str, Posterior] = dict(earlier.posteriors) if earlier else {}
        self._curvatures: list[Floats] = [np.zeros(terms.core.shape[1])]
        mechanisms = over_rows(partial(self._mechanism, terms), terms.block.estimand.mechanisms, terms.block.rows)
        logits = predict_mechanisms(terms, mechanisms) if terms.block.endings else {}  # they weigh early events
        outcomes = self._outcomes(terms, logits)
        of_keepers = {policy: self._outcomes(terms, logits, policy) for policy in terms.block.meets}
        self.pooled = Pooled(mechanisms, outcomes, of_keepers)

    @property
    def curvature(self) -> Floats:
        """Each feature's strongest sign of being curved, in any of the regressions."""
        strongest: Floats = np.max(self._curvatures, axis=0)
        return strongest

    def _fit(
        self,
        name: str,
        terms: Terms,
        x: Design,
        groups: Ints,
        y: Floats,
        row: Ints,
        weight: Floats,
        scale: Logistic = LOGISTIC,
        doubt: Floats | float = 1.0,
    ) -> Floats:
        if name in self.posteriors:
            self.posteriors[name] = with_more_rows(self.posteriors[name], x, y, weight, groups, scale)
        else:
            if terms.block.clusters is not None:  # the whole model could hide a cluster's residuals, by fitting them
                matrix = x.matrix()
                fixed = matrix[:, groups == FIXED]
                least = empirical_bayes(Design.of(fixed), y, weight, groups[groups == FIXED], scale).mean
                doubt = doubt * _design_effects(terms.block, row, matrix, weight * (y - scale.mean(fixed @ least)))
            self.posteriors[name] = empirical_bayes(x, y, weight, groups, scale, doubt)
        coefficients = self.posteriors[name].mean.astype(np.float32)
        if self._scores_curves:
            some = slice(None, None, 1 + terms.core.shape[1] * len(row) // _SCORED_CELLS)
            fitted = scale.mean(x.among(some).times(coefficients))
            residual, variance = weight[some] * (y[some] - fitted), weight[some] ** 2 * scale.slope(fitted)
            features = terms.core.take(row[some], 0)
            scores = curvature_scores(terms.form, features, residual, variance)
            scores /= _design_effects(terms.block, row[some], features, residual)
            self._curvatures.append(scores)
        return coefficients

    def _mechanism(self, terms: Terms, mechanism: Mechanism) -> Floats:
        if mechanism.classes > self.form.few_levels:
            return self._many_levels(terms, mechanism)
        block, examples = terms.block, terms.block.examples[mechanism.name]
        design, groups = terms.pooled(examples.node, mechanism.sees)
        # Of many treatments most say nothing of a mechanism, and unshrunk they would only add noise to the weights.
        unshrunk = [] if block.estimand.schema.factored else [Group.TREATMENTS]
        priors, doubt = _priors(groups, *unshrunk), np.ones(len(groups))
        if mechanism.censors:  # which often climbs steeply: among the features, that trend would loosen their prior
            priors = _priors(groups, *unshrunk, Group.TREND)
            doubt[~np.isin(groups, _BEYOND_DOUBT)] = _DOUBT_OF_CENSORING
        weight, splits = block.mass[examples.row] * examples.exposure, []
        for split, (at, y) in enumerate(class_splits(examples.label, mechanism.classes)):
            name, x = f"{mechanism.name}, {split}", design.among(at)
            splits.append(self._fit(name, terms, x, priors, y, examples.row[at], weight[at], doubt=doubt))
        return np.array(splits)

    def _many_levels(self, terms: Terms, mechanism: Mechanism) -> Floats:
        examples, levels, fitted = terms.block.examples[mechanism.name], ManyLevels(terms.block, mechanism), []
        history, groups = terms.pooled(examples.node, mechanism.sees, last_levels=False)
        # A halving may have few examples, so even the last treatment's effect is shrunk.
        priors = _priors(np.append(groups, np.full(levels.columns_beside, Group.BESIDE)))
        for number, (members, above, beside) in enumerate(levels.problems()):
            x, row = Design(len(members), [*history.among(members).parts, beside]), examples.row[members]
            fitted.append(self._fit(f"{mechanism.name}, {number}", terms, x, priors, above, row, terms.block.mass[row]))
        return np.array(fitted)

    def _outcomes(self, terms: Terms, logits: MechanismLogits, keeping_to: int | None = None) -> OfOutcomes:
        """Given the action, or else given only that it meets the condition of the policy `keeping_to`."""
        block = terms.block
        nodes: Ints = np.arange(block.rows)
        say, suffix = np.ones(block.rows), ""
        if keeping_to is not None:
            nodes, suffix = block.regressed(keeping_to), f", {keeping_to}"
            say[~block.counted(keeping_to)] = _BORROWED_ROWS / max(block.rows, 100 * _BORROWED_ROWS)
        weight = block.mass * outcome_weight(block, logits)
        everyone, groups = terms.pooled(nodes, "action")
        # Few may meet a condition twice running, so for those who keep to one the last treatment's effect is shrunk too.
        priors = _priors(groups, Group.TREATMENTS) if keeping_to is None else _priors(groups)

        def fit(name: str, known: Flags, y: Floats, weight: Floats, scale: Logistic = LOGISTIC) -> Floats:
            rows = np.flatnonzero(known)
            x = everyone.among(rows)
            return self._fit(name + suffix, terms, x, priors, y[rows], rows, (say * weight)[rows], scale)

        outcome = fit("outcome", ~np.isnan(block.outcome), block.outcome, weight, self.form.scale)
        competes = block.exit == Exit.COMPETING
        if block.endings and block.estimand.schema.survival:
            exposed = block.mass * event_exposure(block, block.endings, everyone.times(outcome))
            outcome = fit(
                "outcome, with the lost as partly event-free", ~competes, np.nan_to_num(block.outcome), exposed
            )
        if not competes.any() and "competing" not in self.posteriors:
            return OfOutcomes(outcome, None)
        return OfOutcomes(outcome, fit("competing", block.uncensored, competes * 1.0, weight))


def _is_straight(block: Block, form: Form) -> bool:
    """Whether a measured outcome is fitted better by least squares than by a logistic curve between its extremes."""
    rows = np.flatnonzero(~np.isnan(block.outcome))
    y, weight = block.outcome[rows], block.mass[rows]
    if not block.estimand.schema.measured or ((y == 0) | (y == 1)).all():
        return False
    design, groups = Terms(block, form).pooled(rows, "action")
    priors = _priors(groups, Group.TREATMENTS)

    def squared_error(scale: Logistic) -> float:
        fitted = scale.mean(design.times(empirical_bayes(design, y, weight, priors, scale).mean))
        return float(weight @ (y - fitted) ** 2)

    return squared_error(STRAIGHT) < squared_error(LOGISTIC)


def fit_plain(block: Block, form: Form) -> PooledFit:
    """Settles the outcome's scale and which features are curves, and fits with those."""
    form = replace(form, straight=_is_straight(block, form))
    fit = PooledFit(Terms(block, form), scores_curves=True)
    count = min(_MOST_CURVES, int((fit.curvature > _CURVE_EVIDENCE).sum()))
    bent = tuple(sorted(np.argsort(-fit.curvature)[:count].tolist()))
    return PooledFit(Terms(block, replace(form, bent=bent))) if bent else fit
