"""The main job: table → Cohort → learner → chains → targeting → Result."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from dltmle.data.cohort import Cohort
from dltmle.errors import Notice
from dltmle.estimand.task import Horizons
from dltmle.job import reuse
from dltmle.job.crossfit import CrossFit, limited_threads
from dltmle.job.infer import infer
from dltmle.job.plan import Plan
from dltmle.job.result import Result, warn
from dltmle.job.settings import Settings
from dltmle.learners.protocol import Learner
from dltmle.runtime.files import PathLike
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.ownership import JSON_FILE, RESULT_FILE, STUDY_FILE
from dltmle.runtime.progress import Progress


def _fit_and_infer(plan: Plan, checkpoints: Path | None, progress: bool, keep_influence: bool) -> Result:
    started, context = time.perf_counter(), plan.context
    shown = Progress(progress and context.team.leads)
    crossfit = CrossFit(plan.task, plan.folds, context, shown)
    with limited_threads(context):
        models = crossfit.fit(plan.learner, checkpoints)
        evidence = crossfit.predict(models, plan.survey.impossible)
        with shown.stage("Targeting"):
            result = infer(plan.question, evidence, plan.reported, context.targeting, context.team, keep_influence)
    return plan.annotate(result, models, time.perf_counter() - started)


def _write(result: Result, folder: OutputFolder) -> Result:
    """Writes the result, its report and, unless the user's own has that name, the study file that repeats it."""
    from dltmle.report.folder import write_report

    study, path, files = result.run["config"], folder.path / STUDY_FILE, {}
    if study and folder.may_write(STUDY_FILE):
        files[STUDY_FILE] = study
    elif study and not (path.is_file() and path.read_bytes() == study.encode()):
        message = f"{path} is left as it is. The study file that repeats this run is run.config in {JSON_FILE}."
        result = replace(result, notes=[*result.notes, Notice("study_file_kept", message)])
    write_report(result, folder, {RESULT_FILE: result._stored(), **files}, outdated=[STUDY_FILE])
    return result


def run(
    plan: Plan,
    out: Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
    keep_influence: bool = False,
    inputs: Iterable[PathLike] = (),
) -> Result:
    """`inputs` are the files that the job was read from, beside its data."""
    plan.agree()
    if out is None:
        return _fit_and_infer(plan, None, progress, keep_influence)
    from dltmle.report.folder import names_always_written

    data, notices, folders = plan.task.cohort._origin.get("data"), [], []
    with ExitStack() as held:

        def claim() -> bytes:
            folder = held.enter_context(OutputFolder.opened(out, [*inputs, *filter(None, [data])]))
            folder.check(names_always_written(plan.reported.rmst, bool(plan.reported.msm)))
            notices.extend(plan.claim(out / reuse.FOLDER, overwrite))
            folders.append(folder)
            return b""

        plan.context.team.from_leader(claim)
        result = _fit_and_infer(plan, out / reuse.FOLDER, progress, keep_influence)
        result = replace(result, warnings=[*result.warnings, *notices])
        return _write(result, folders[0]) if folders else result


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
    folder = None if out is None else Path(out)
    plan = Plan.of(
        reuse.cohort_for(cohort, folder, overwrite),
        policies,
        settings,
        backend=backend,
        horizons=horizons,
        reference=reference,
        by=by,
        rmst=rmst,
        msm=msm,
    )
    return warn(run(plan, folder, overwrite, progress))
