"""Everything that is settled, and so can be refused, before any fitting starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dltmle.arrays import Ints
from dltmle.data.cohort import Cohort, require_cohort
from dltmle.data.population import Subgroups
from dltmle.errors import Notice, OptionError, listed
from dltmle.estimand.adherence import Adherence, check_adherence
from dltmle.estimand.definition import Horizons, choose_horizons
from dltmle.estimand.enrolment import enrol
from dltmle.estimand.leaks import leak_warnings
from dltmle.estimand.starting_values import Modifiers, subgroups_of
from dltmle.estimand.task import Task
from dltmle.estimators.confounding_bounds import check_sensitivity
from dltmle.estimators.weights import Weigher, default_bound
from dltmle.inference.question import Question
from dltmle.inference.restricted import check_restricted_mean
from dltmle.inference.tables import check_contrasts
from dltmle.inference.variance import ROBUST
from dltmle.job.config import plain_value
from dltmle.job.options import Request, Training
from dltmle.job.result_file import Reported
from dltmle.job.workload import workload
from dltmle.learners.network.hyperparameters import PRESETS
from dltmle.learners.network.seen import COMMONEST_CODES
from dltmle.learners.protocol import FitContext, Learner, Weighting
from dltmle.report.labels import unused_labels
from dltmle.runtime.backend import choose_backend
from dltmle.runtime.cores import available_threads
from dltmle.runtime.crew import Crew
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.team import Team


def _question(task: Task) -> Question:
    estimand = task.estimand
    schema, roles, policies = estimand.clock, estimand.schema.roles, estimand.asked_policies
    times = schema.times[: estimand.length]
    textual = any(isinstance(time, str) for time in schema.times)
    steps = np.diff([] if textual else schema.times)
    even = len(steps) and np.allclose(steps, steps[0])
    return Question(
        policies=[policy.name for policy in policies],
        rules=[policy.text for policy in policies],
        times=[str(time) for time in times] if textual else times,
        horizons=estimand.asked_horizons.tolist(),
        time_name=schema.time_name,
        outcome=roles.outcome,
        treatment=", ".join(roles.treatment),
        survival=schema.survival,
        competing=None if roles.competing_as_censoring else roles.competing,
        censored=any(mechanism.censors for mechanism in task.mechanisms),
        low=estimand.low,
        span=estimand.span,
        period_width=float(schema.ends[0] if roles.period else steps[0] if even else 1),
        ends=schema.ends[: estimand.length],
        numbers=[policy.number for policy in policies],
        clustered=task.population.cluster is not None,
        recurrent=schema.recurrent,
        trials=estimand.trials.which if estimand.trials else None,
    )


def _fitted_horizons(task: Task, wanted: Horizons) -> list[int]:
    """The wanted periods, which must be among the fitted ones. "all" and "last" are of those."""
    schema, fitted = task.estimand.clock, task.estimand.asked_horizons.tolist()
    if isinstance(wanted, str) and wanted in ("all", "last"):
        return fitted if wanted == "all" else fitted[-1:]
    periods: list[int] = choose_horizons(schema, wanted).tolist()
    if missing := [schema.times[period] for period in periods if period not in fitted]:
        have = listed(schema.times[period] for period in fitted)
        raise OptionError(
            f"This fit has no horizon at {schema.time_name} = {listed(missing)}. It has {have}. Train again with that one."
        )
    return periods


@dataclass(frozen=True)
class Asked:
    """A request, held against a task, with its defaults worked out."""

    request: Request
    question: Question
    reported: Reported
    subgroups: Subgroups
    bound: float
    variance: str
    rolls: bool  # as the task's trials do
    modifiers: Modifiers | None
    warnings: list[Notice]

    @staticmethod
    def of(task: Task, training: Training, request: Request, horizons: list[int]) -> Asked:
        subgroups, warnings = subgroups_of(task, request.by, request.suppress or 0)
        variance = request.variance or training.usual_variance(request.targeting)
        question = replace(
            _question(task),
            by=subgroups.column,
            groups_in_words=subgroups.in_words,
            level=float(request.level),
            leans_differences=variance == ROBUST,
        )
        if request.reference is not None and request.reference not in question.policies:
            raise OptionError(
                f"--reference '{request.reference}' is not a policy. The policies are {listed(question.policies)}."
            )
        check_contrasts(question, request.contrasts)
        warnings += check_sensitivity(task) if request.sensitivity else []
        modifiers = Modifiers.of(task, request.modifiers, request.suppress or 0) if request.modifiers else None
        if request.rmst:
            check_restricted_mean(question)
        if request.msm:
            from dltmle.inference.formulas import design

            design(request.msm, replace(question, horizons=horizons))
        reference = request.reference or question.policies[0]
        reported = Reported(
            reference, horizons, request.rmst, request.msm, bool(request.compare), contrasts=list(request.contrasts),
            gammas=list(request.sensitivity), modifiers=modifiers is not None, interactions=subgroups.column is not None,
            labels=plain_value(request.labels or {}),
        )  # fmt: skip
        warnings += unused_labels(
            reported.labels, [*task.estimand.schema.roles.columns, *question.policies, question.time_name]
        )
        bound = request.weight_bound or PRESETS[training.preset].weight_bound or default_bound(task.cohort.patients)
        return Asked(
            request, question, reported, subgroups, float(bound), variance, task.estimand.rolls, modifiers, warnings
        )

    @property
    def weighting(self) -> Weighting:
        sequential = any(estimator.sequential for estimator in self.request.estimators.values())
        # A stage is then a trial's own, so a learner cannot target each period as it goes.
        return Weighting(Weigher(self.bound), self.bound, sequential and not self.rolls)


@dataclass(frozen=True)
class Plan:
    cohort: Cohort  # as it was given. The task has only those who enter.
    task: Task
    rules: Mapping[str, Any]  # the policies as they were given
    training: Training
    asked: Asked  # what will be asked of the fit, unless a later call says otherwise
    adherence: Adherence
    learner: Learner
    folds: int
    repeats: int  # how many times the patients are split into folds
    context: FitContext

    @staticmethod
    def of(cohort: Cohort, policies: Mapping[str, Any], training: Training, request: Request) -> Plan:
        refuse_if_forked()
        threads = int(training.threads or available_threads())
        enrolment = enrol(require_cohort(cohort), training.eligible, training.trials, training.horizons, threads)
        schema = enrolment.trials.clock if enrolment else cohort._schema
        wanted: list[int] = choose_horizons(schema, training.horizons).tolist()
        # The restricted mean needs the risk in every period up to the last horizon.
        fitted = schema.times[: wanted[-1] + 1] if request.rmst and schema.survival else training.horizons
        task = Task(cohort, policies, fitted, treatment_probability=training.treatment_probability, enrolment=enrolment)
        asked = Asked.of(task, training, request, wanted)
        learner, folds, repeats = training.make_learner(task), training.fold_count(task), training.repeat_count(task)
        team, facts = Team.join(), [schema.fingerprint, task.cohort.patients, asked.question.policies, task.periods]
        team.agree("data or settings", [*facts, training.backend])
        adherence = check_adherence(task, Crew(threads, team))
        work = (
            workload(learner, task, folds, folds * repeats, threads, team.size) if training.backend == "auto" else None
        )
        backend = choose_backend(training.backend, work, team)
        context = FitContext(
            seed=int(training.seed),
            threads=threads,
            weighting=asked.weighting,
            backend=backend,
            team=team.on(backend.device),
        )
        return Plan(cohort, task, dict(policies), training, asked, adherence, learner, folds, repeats, context)

    @property
    def fits(self) -> int:
        return self.folds * self.repeats

    @cached_property
    def splits(self) -> Ints:
        """(repeats, patients): each patient's fold."""
        return self.task.population.folds(self.folds, self.context.seed, self.repeats)

    @cached_property
    def warnings(self) -> list[Notice]:
        """About the policies, and about what the models are given."""
        notices, codes = [*self.adherence.warnings, *leak_warnings(self.task)], self.task.estimand.schema.vocabulary
        if self.training.preset == "paper" and codes and len(codes) > COMMONEST_CODES:
            message = f"--preset paper adjusts for only the commonest {COMMONEST_CODES:,} of {len(codes):,} codes. The default searches them all."
            notices.append(Notice("codes_left_out", message))
        if self.task.estimand.rolls and self.context.backend.name != "cpu":
            notices.append(
                Notice(
                    "cpu_targeting",
                    "Trials that start after entry are targeted by the CPU kernels, whatever the back end.",
                )
            )
        return [*(self.task.enrolment.warnings if self.task.enrolment else ()), *notices]

    def ask(self, horizons: Horizons = None, **changes: Any) -> Asked:
        """The plan's own request, but for those changes that are not None."""
        request = replace(self.asked.request, **{name: value for name, value in changes.items() if value is not None})
        periods = self.asked.reported.horizons if horizons is None else _fitted_horizons(self.task, horizons)
        return Asked.of(self.task, self.training, request, periods)
