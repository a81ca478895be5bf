"""The same question answered in other ways, from the same fit, for the report's table of robustness."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dltmle.data.population import Subgroups
from dltmle.estimand.task import Task
from dltmle.estimators.table import ESTIMATORS, Estimator, choose_estimator
from dltmle.inference.curves import Curves
from dltmle.inference.variance import ROBUST
from dltmle.job.evidence import Evidence
from dltmle.job.infer import answer_of
from dltmle.job.plan import Asked
from dltmle.job.result_file import Answer

MOST_CELLS_UNASKED = 10_000_000  # rows times estimates. Past this a report has the table only with --compare.
_TIGHTER = 4


def is_small(task: Task) -> bool:
    return bool(task.lengths.sum() * task.estimand.estimates <= MOST_CELLS_UNASKED)


def other_bounds(bound: float, largest_weight: float) -> list[float]:
    """A tighter one, and none at all if the job's own cut anything."""
    tighter = float(f"{min(bound, largest_weight) / _TIGHTER:.2g}")
    bounds = [tighter] if tighter >= 2 else []
    return [*bounds, np.inf] if np.isfinite(bound) and largest_weight >= bound else bounds


def other_answers(
    asked: Asked, answers: dict[str, Answer], evidence: Evidence, serves: Callable[[Estimator], bool],
    with_bound: Callable[[Subgroups, float], Evidence],
) -> dict[str, Curves]:  # fmt: skip
    """Everyone's curves, by what was changed. Estimators that this fit does not serve would need another, and are left out."""
    request, question, found = asked.request, asked.question, {}

    def curves(own: Evidence, estimator: Estimator) -> Curves:
        return answer_of(question, own.of_everyone(), estimator, asked.variance == ROBUST)[0].curves[0][1]

    for name in ESTIMATORS:
        if name in answers:
            found[name] = answers[name].curves[0][1]
        elif serves(estimator := choose_estimator(name, request.targeting)):
            found[name] = curves(evidence, estimator)
    chosen, nobody = request.estimators[request.estimator], Subgroups.none(len(evidence.population.mass))
    for bound in other_bounds(asked.bound, float(evidence.groups[0].support.largest.max())) * chosen.uses_weights:
        name = f"weights bounded at {bound:g}" if np.isfinite(bound) else "weights not bounded"
        found[name] = curves(with_bound(nobody, bound), chosen)
    return found
