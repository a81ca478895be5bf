"""Classical LTMLE: one regression on the whole history for each period, policy and horizon, from the last period back."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dltmle.arrays import Flags, Floats, Ints, in_columns
from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.law import policy_probabilities
from dltmle.estimand.links import Slot, policy_value, regression_slots
from dltmle.estimand.mechanisms import Sees
from dltmle.estimand.task import Task
from dltmle.learners.binary import class_splits, joined_splits
from dltmle.learners.classical.methods import Constant, Method, Regression, from_document, to_document
from dltmle.learners.protocol import FitContext, OwnLearner, OwnModel, PredictMechanisms, Weighting
from dltmle.logistic import expit, logit
from dltmle.roots import nearest_root
from dltmle.runtime.checkpoint import Checkpoint

_Q_LIMIT = logit(np.array([1 - 1e-4])).item()  # as in R's ltmle
_EPSILON_LIMIT = 20.0
Regress = Callable[[Floats, Floats, Floats], Regression]  # fits regressors, outcomes and weights


def _history(block: Block, node: Ints, period: int, sees: Sees, actions: Floats | None = None) -> Floats:
    """The baseline, and every covariate and action so far. `actions` replaces the observed earlier ones."""
    row = block.candidate_row[node]
    past = row[:, None] - np.arange(period, -1, -1)
    earlier = (block.action if actions is None else actions)[past[:, :-1]]
    parts = [block.baseline[block.patient[row]], block.covariates[past], earlier]
    if sees != "history":
        parts.append(block.action[node])
    if sees == "outcome" and not block.estimand.schema.survival:
        outcome = block.outcome[row, None]
        parts += [np.nan_to_num(outcome), np.isnan(outcome) * 1.0]
    return np.hstack([part.reshape(len(row), int(np.prod(part.shape[1:]))) for part in parts], dtype=float)


def _assigned_actions(block: Block, policy: int) -> Floats | None:
    """R's convention, where a policy fixes the actions: predict with the earlier ones set to the policy's too."""
    rule = block.estimand.policies[policy]
    if rule.random or rule.modifies or rule.keeps or block.rolls:
        return None
    return block.action[in_columns(block.options, block.probabilities[policy].argmax(1))]


def _regress(method: Method, seed: int, x: Floats, y: Floats, weight: Floats) -> Regression:
    x, y, weight = x[weight > 0], y[weight > 0], weight[weight > 0]
    if len(y) and x.shape[1] and y.min() < y.max():
        return method(x, y, weight, seed)
    return Constant(logit(np.array([np.average(y, weights=weight) if len(y) else 0.5]), 1e-9).item())


def _fluctuation(offset: Floats, y: Floats, weight: Floats) -> float:
    """The epsilon at which the weighted mean of y - expit(offset + epsilon) is zero."""
    if not weight.any():
        return 0.0
    weight = weight / weight.sum()

    def score(epsilon: Floats) -> tuple[Floats, Floats]:
        q = expit(offset + epsilon)
        return np.array([weight @ (y - q)]), np.array([-weight @ (q * (1 - q))])

    return float(nearest_root(score, 1, monotone=True, limit=_EPSILON_LIMIT)[0])


@dataclass(frozen=True)
class Step:
    """One regression of the next value, and its fluctuation if it was targeted."""

    regression: Regression
    epsilon: float = 0.0

    def predict(self, x: Floats) -> Floats:
        return self.regression.predict(x).clip(-_Q_LIMIT, _Q_LIMIT) + self.epsilon if len(x) else np.zeros(0)


# By mechanism and period: a regression for each of `class_splits`.
MechanismFits = dict[tuple[str, int], list[Regression]]
# By "Q" or "U", policy, period and the horizon's position.
ValueFits = dict[tuple[str, int, int, int], Step]


def _fit_mechanisms(block: Block, regress: Regress) -> MechanismFits:
    fits: MechanismFits = {}
    for mechanism in block.estimand.mechanisms:
        examples = block.examples[mechanism.name]
        weight = block.mass[examples.row] * examples.exposure
        for period in range(block.periods):
            here = np.flatnonzero(block.period[examples.row] == period)
            x, splits = (
                _history(block, examples.node[here], period, mechanism.sees),
                class_splits(examples.label[here], mechanism.classes),
            )
            fits[mechanism.name, period] = [regress(x[members], y, weight[here][members]) for members, y in splits]
    return fits


def _predict_mechanisms(fits: MechanismFits, block: Block) -> MechanismLogits:
    logits: MechanismLogits = {}
    for mechanism in block.estimand.mechanisms:
        examples = block.examples[mechanism.name]
        logits[mechanism.name] = np.zeros((len(examples.row), mechanism.columns))
        for period in range(block.periods):
            if len(here := np.flatnonzero(block.period[examples.row] == period)):
                x = _history(block, examples.node[here], period, mechanism.sees)
                logits[mechanism.name][here] = joined_splits([fit.predict(x) for fit in fits[mechanism.name, period]])
    return logits


class _ValueFitter:
    """Fits Q, and U where rows can stop. Under sequential targeting each regression is on the targeted one after it."""

    def __init__(
        self, block: Block, regress: Regress, predict_mechanisms: PredictMechanisms, context: FitContext
    ) -> None:
        self.block, self.regress = block, regress
        weighting = context.weighting if context.weighting and context.weighting.sequential else None
        needs_mechanisms = weighting or block.endings or any(policy.odds for policy in block.estimand.policies)
        mechanisms = predict_mechanisms(block) if needs_mechanisms else {}
        self.probabilities = policy_probabilities(block, mechanisms)
        self.weights = weighting.weights(block, mechanisms) if weighting else None
        self.mass = block.mass * outcome_weight(block, mechanisms)
        self.outcome_seen = regression_slots(block)[:, Slot.OUTCOME]
        self.fits: ValueFits = {}

    def _step(self, rows: Ints, x: Floats, y: Floats, used: Flags, weight: Floats) -> Step:
        step = Step(self.regress(x[used], y[used], self.mass[rows[used]]))
        if self.weights is None:
            return step
        return Step(step.regression, _fluctuation(step.predict(x), y, weight * self.block.mass[rows]))

    def fit_period(self, policy: int, period: int, actions: Floats | None, logits: Floats) -> None:
        """`logits`, (policies, nodes, horizons), holds the later periods' Q, and gains this one's."""
        block, rows, nodes = self.block, self.block.rows_by_period[period], self.block.candidates_by_period[period]
        observed = _history(block, block.regressed(policy)[rows], period, "action")
        assigned, counted = _history(block, nodes, period, "action", actions), block.counted(policy)[rows]
        link = self.weights[policy].link[rows] if self.weights else np.zeros((len(rows), len(Slot)))
        first, later, final = block.horizon_from[period], block.horizon_after[period], block.final_value[rows]
        goes_on, survives = block.exit[rows] == Exit.CONTINUES, block.survives[rows]
        steps = {}
        if first < later:
            steps[first] = self._step(rows, observed, final, self.outcome_seen[rows] & counted, link[:, Slot.OUTCOME])
        if later < (beyond := block.horizon_beyond[period]):
            following, successor = rows[goes_on] + 1, block.estimand.successors[policy]
            of_next = logits[successor, :, block.horizon_from[period + 1] :][:, : beyond - later]
            next_values = np.zeros((beyond - later, len(rows)))
            next_values[:, goes_on] = policy_value(
                of_next, block.options[following], self.probabilities[successor][following]
            ).T
            after_outcome = _history(block, rows, period, "outcome") if block.stops else None
            weight = np.where(survives, link[:, Slot.ONWARD], link[:, Slot.OUTCOME])
            for horizon, next_value in enumerate(next_values, later):
                if after_outcome is not None:
                    u = self._step(rows, after_outcome, next_value, goes_on, link[:, Slot.BRIDGE])
                    self.fits["U", policy, period, int(horizon)], next_value = u, expit(u.predict(after_outcome))
                y = np.where(survives, np.minimum(next_value + final, 1) if block.recurrent else next_value, final)
                steps[horizon] = self._step(rows, observed, y, block.uncensored[rows] & counted, weight)
        for horizon, step in steps.items():
            self.fits["Q", policy, period, int(horizon)], logits[policy, nodes, horizon] = step, step.predict(assigned)


def _fit_values(block: Block, regress: Regress, mechanisms: PredictMechanisms, context: FitContext) -> ValueFits:
    fitter, policies = _ValueFitter(block, regress, mechanisms, context), len(block.estimand.policies)
    actions = [_assigned_actions(block, policy) for policy in range(policies)]
    logits = np.zeros((policies, block.candidates, len(block.horizons)))
    for period in reversed(range(block.periods)):
        for policy in range(policies):
            fitter.fit_period(policy, period, actions[policy], logits)
        context.report(1 - period / block.periods)
    return fitter.fits


def _predict_values(fits: ValueFits, block: Block) -> Floats:
    logits = np.zeros((block.nodes, len(block.estimand.policies), len(block.horizons)))
    for policy in range(logits.shape[1]):
        actions = _assigned_actions(block, policy)
        for period, (rows, nodes) in enumerate(zip(block.rows_by_period, block.candidates_by_period, strict=True)):
            x = _history(block, nodes, period, "action", actions)
            for horizon in range(block.horizon_from[period], block.horizon_beyond[period]):
                logits[nodes, policy, horizon] = fits["Q", policy, period, horizon].predict(x)
            if block.stops:
                x = _history(block, rows, period, "outcome")
                for horizon in range(block.horizon_after[period], block.horizon_beyond[period]):
                    logits[block.after_outcome(rows), policy, horizon] = fits["U", policy, period, horizon].predict(x)
    return logits


@dataclass(frozen=True)
class RegressionModel(OwnModel):
    mechanisms: MechanismFits  # empty if another learner fitted them
    values: ValueFits  # likewise
    dependence: str | None  # of the values, on the weighting

    def predict(self, block: Block) -> Predictions:
        return Predictions(self.predict_mechanisms(block), _predict_values(self.values, block))

    def predict_mechanisms(self, block: Block) -> MechanismLogits:
        return _predict_mechanisms(self.mechanisms, block) if self.mechanisms else {}


class RegressionLearner(OwnLearner):
    def __init__(self, for_values: Method, for_mechanisms: Method) -> None:
        self._for_values, self._for_mechanisms = for_values, for_mechanisms

    def dependence(self, weighting: Weighting | None) -> str | None:
        return f"targeted with a bound of {weighting.bound!r}" if weighting and weighting.sequential else None

    def fit(self, task: Task, patients: Ints, context: FitContext) -> RegressionModel:
        block = task.block(patients)
        fits = (
            {} if context.mechanisms else _fit_mechanisms(block, partial(_regress, self._for_mechanisms, context.seed))
        )
        mechanisms = context.mechanisms or partial(_predict_mechanisms, fits)
        values = _fit_values(block, partial(_regress, self._for_values, context.seed), mechanisms, context)
        return RegressionModel(fits, values, self.dependence(context.weighting))

    def fit_mechanisms(self, task: Task, patients: Ints, context: FitContext) -> RegressionModel:
        fits = _fit_mechanisms(task.block(patients), partial(_regress, self._for_mechanisms, context.seed))
        return RegressionModel(fits, {}, None)

    def store(self, model: RegressionModel, checkpoint: Checkpoint) -> None:
        document = {
            "mechanisms": [[key, list(map(to_document, fits))] for key, fits in model.mechanisms.items()],
            "values": [[key, to_document(step.regression), step.epsilon] for key, step in model.values.items()],
        }
        packed = np.frombuffer(zlib.compress(json.dumps(document).encode(), 1), np.uint8)
        checkpoint.save({"regressions": packed}, {"dependence": model.dependence})

    def restore(self, task: Task, context: FitContext) -> RegressionModel | None:
        if (saved := context.checkpoint.load()) is None:
            return None
        document = json.loads(zlib.decompress(saved.arrays["regressions"].tobytes()))
        if document["values"] and saved.facts["dependence"] != self.dependence(context.weighting):
            return None
        return RegressionModel(
            {tuple(key): list(map(from_document, fits)) for key, fits in document["mechanisms"]},
            {tuple(key): Step(from_document(fit), epsilon) for key, fit, epsilon in document["values"]},
            saved.facts["dependence"],
        )
