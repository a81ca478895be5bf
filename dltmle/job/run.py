"""The main job: table → Cohort → learner → chains → targeting → Result."""

from __future__ import annotations

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dltmle.data.cohort import Cohort
from dltmle.design.task import Horizons
from dltmle.inference.infer import infer
from dltmle.inference.result import Result, warn
from dltmle.job import config
from dltmle.job.crossfit import CrossFit, limited_threads
from dltmle.job.plan import Plan
from dltmle.job.settings import Settings
from dltmle.learners.protocol import Learner
from dltmle.runtime.files import PathLike, write_atomically
from dltmle.runtime.progress import Progress


def run(
    plan: Plan, out: Path | None = None, overwrite: bool = False, progress: bool = False, keep_influence: bool = False
) -> Result:
    started, context = time.perf_counter(), plan.context
    shown = Progress(progress and context.team.leads)
    crossfit = CrossFit(plan.task, plan.folds, context, shown)
    with limited_threads(context):
        models = crossfit.fit(plan.learner, plan.claim(out, overwrite))
        evidence = crossfit.predict(models)
        with shown.stage("Targeting"):
            result = infer(plan.question, evidence, plan.reported, context.targeting, context.team, keep_influence)
    result = plan.annotate(result, models, time.perf_counter() - started)
    if out and context.team.leads:
        result.save(out)
        if result.run["config"]:
            write_atomically(out / config.FILE_NAME, result.run["config"])
        result.report(out)
    return result


def estimate(
    cohort: Cohort,
    policies: Mapping[str, Any],
    *,
    horizons: Horizons = None,
    reference: str | None = None,
    by: str | None = None,
    rmst: bool = False,
    msm: str | None = None,
    learner: str | Learner = "transformer",
    preset: str = "default",
    hyperparameters: Mapping[str, Any] | None = None,
    tune: int = 0,
    targeting: str = "td",
    weight_bound: float | None = None,
    folds: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    backend: str = "auto",
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """The outcome that each policy would have given, had everyone followed it and nobody been lost.

    `policies` maps names to rules: a treatment value, an SQL expression, a polars expression or a function. The keywords
    are the options of `dltmle estimate`; docs/api.md explains each.
    """
    settings = Settings(learner, preset, hyperparameters or {}, tune, targeting, weight_bound, folds, seed, threads)
    plan = Plan.of(
        cohort, policies, settings, backend=backend, horizons=horizons, reference=reference, by=by, rmst=rmst, msm=msm
    )
    return warn(run(plan, None if out is None else Path(out), overwrite, progress))
