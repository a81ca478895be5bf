"""Fits a model for each fold. Folds are independent, so each gets a rank or a thread before any gets a second."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dltmle.job.plan import Plan
from dltmle.learners.protocol import FitContext, Model, OwnLearner, can_store, restored_or_fitted
from dltmle.runtime.checkpoint import Checkpoint, files_of_fold
from dltmle.runtime.files import write_atomically
from dltmle.runtime.progress import Progress, Report
from dltmle.runtime.team import Team
from dltmle.runtime.threads import in_waves


def workers(plan: Plan, jobs: int) -> int:
    """How many of so many jobs a rank runs at once. The reference gives all the threads to torch."""
    return 1 if plan.context.backend.name == "reference" else max(1, min(jobs, plan.context.threads))


def fold_context(plan: Plan, fold: int, folder: Path | None, team: Team | None = None) -> FitContext:
    """`team` is the ranks that fit this fold, if not all do."""
    context, team = plan.context, team or plan.context.team
    return replace(
        context,
        seed=int(np.random.SeedSequence([context.seed, fold]).generate_state(1)[0]),
        team=team,
        checkpoint=Checkpoint.of_fold(folder, fold, team),
    )


def _fitted(
    plan: Plan, numbers: Sequence[int], folder: Path | None, team: Team, reports: Sequence[Report]
) -> list[Model]:
    at_once, jobs = workers(plan, len(numbers)) if team.size == 1 else 1, []
    for number, report in zip(numbers, reports, strict=False):
        split, fold = divmod(number, plan.folds)
        patients = np.flatnonzero((plan.splits[split] != fold) | (plan.folds == 1))
        context = replace(
            fold_context(plan, number, folder, team), threads=plan.context.threads // at_once, report=report
        )
        jobs.append(partial(restored_or_fitted, plan.learner, plan.task, patients, context))
    return list(in_waves(jobs, at_once, plan.context.threads))


def _pass_on(numbers: Sequence[int], folder: Path, team: Team) -> None:
    """Every rank names the folds whose files it has, and is given those of the others."""
    files = [file for number in numbers for file in files_of_fold(folder, number) if file.exists()]
    for rank, contents in enumerate(team.gathered({file.name: file.read_bytes() for file in files})):
        for name, content in contents.items() if rank != team.rank else ():
            write_atomically(folder / name, content)


def _fitted_apart(plan: Plan, folder: Path | None, progress: Progress) -> list[Model]:
    """The ranks form a team for each fold, and hand each other the finished folds as files. Only rank 0's files last."""
    everyone, learner = plan.context.team, plan.learner
    assert isinstance(learner, OwnLearner)
    teams = min(everyone.size, plan.fits)
    own, team = everyone.split(teams)
    in_a_round = teams * min(everyone.gathered(workers(plan, plan.fits)))
    with (
        tempfile.TemporaryDirectory() as scratch,
        progress.stage("Fitting", len(range(own, plan.fits, teams))) as reports,
    ):
        here = folder if folder and everyone.leads else Path(scratch)
        _pass_on(range(plan.fits) if everyone.leads else (), here, everyone)
        for first in range(0, plan.fits, in_a_round):
            numbers = range(first + own, min(first + in_a_round, plan.fits), teams)
            _fitted(plan, numbers, here, team, reports[first // teams :])
            _pass_on(numbers if team.leads else (), here, everyone)
        models = [learner.restore(plan.task, fold_context(plan, number, here, Team())) for number in range(plan.fits)]
    assert all(models)
    return [model for model in models if model]


def fit_folds(plan: Plan, folder: Path | None, progress: Progress) -> list[Model]:
    """The folds of one split after another, numbered on. With a `folder`, each resumes from its checkpoint there."""
    team = plan.context.team
    if team.size > 1 and plan.fits > 1 and can_store(plan.learner):
        return _fitted_apart(plan, folder, progress)
    with progress.stage("Fitting", plan.fits) as reports:
        return _fitted(plan, range(plan.fits), folder, team, reports)
