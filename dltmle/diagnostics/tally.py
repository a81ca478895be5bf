"""Per-period sums over blocks, from which the diagnostics and most warnings come."""

from __future__ import annotations

import numpy as np

from dltmle.data.trajectories import Exit
from dltmle.diagnostics.sums import CALIBRATION_EDGES, Followed, Sums
from dltmle.estimand import links
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.mechanisms import STUDY_ENDS
from dltmle.estimand.task import Task
from dltmle.estimators.weights import Weights
from dltmle.logistic import class_probabilities

# A predicted chance of the study ending above this means that the patient's own data all but fix it.
_CERTAIN = 0.8


def empty_sums(task: Task) -> Sums:
    features = [*task.baseline_names, *task.covariate_names]
    groups, mechanisms = max(1, len(task.population.group_labels)), [m.name for m in task.mechanisms]
    return Sums.zeros(groups, len(task.policies), task.periods, features, mechanisms)


def add_block(sums: Sums, block: Block, predictions: Predictions, weights: list[Weights], bound: float) -> None:
    task = block.task
    group = task.population.group[block.patients][block.patient]
    features = np.hstack([block.baseline[block.patient], block.covariates, np.ones((block.rows, 1))], dtype=np.float32)
    final, ends = links.final_value(block), block.uncensored & ~block.survives
    seen = block.uncensored & (ends | ~np.isnan(block.outcome))
    event = block.exit == Exit.EVENT if task.schema.survival else final * seen > 0
    # Where the table does not say when in its period an event came, the middle is the best guess.
    fraction = np.full(block.rows, 0.5) if block.fraction is None or not task.schema.events_inside else block.fraction
    followed = Followed(group, block.period, block.mass, seen, ends, final, event, outcome_weight(block), fraction)
    for index, own in enumerate(weights):
        sums.add_followers(index, followed, own.after, bound)
        # Those who followed up to this period against those who go on following, without weights and with them.
        views = np.stack([own.before > 0, own.after > 0, own.before, np.minimum(own.after, bound)]) * block.mass
        for period, members in enumerate(block.rows_by_period):
            reached = members[own.before[members] > 0]
            sums.balance[index, period] += views[:, reached] @ features[reached]
    fixed = np.zeros(len(block.patients), bool)
    for index, mechanism in enumerate(task.mechanisms):
        examples = block.examples[mechanism.name]
        fitted = class_probabilities(predictions.mechanisms[mechanism.name])
        # With several levels every level's probability is scored, and the periods follow the last level.
        classes = np.arange(mechanism.classes)[mechanism.classes == 2 :]
        chance, happened = fitted[:, classes], examples.label[:, None] == classes
        bins = np.searchsorted(CALIBRATION_EDGES, chance.ravel())
        exposure = np.ones_like(chance) * np.reshape(examples.exposure, (-1, 1))
        for row, values in enumerate((exposure, exposure * chance, exposure * happened)):
            sums.calibration[index, row] += np.bincount(bins, values.ravel(), len(CALIBRATION_EDGES) + 1)
            sums.mechanism_periods[index, row] += np.bincount(block.period[examples.row], values[:, -1], task.periods)
        if mechanism.name in STUDY_ENDS:
            fixed[block.patient[examples.row[chance[:, 0] > _CERTAIN]]] = True
    sums.extrapolated[0] += fixed.sum()
