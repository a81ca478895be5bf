"""A `Fit`: the fitted models and their out-of-fold predictions. Everything after training reads it."""

from __future__ import annotations

import time
import uuid
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import polars as pl

from dltmle.data.cohort import Cohort
from dltmle.data.first_rows import read_first_rows
from dltmle.diagnostics.gravity import gravest_first
from dltmle.errors import Notice, OptionError, counted, listed, warn
from dltmle.estimand.definition import Horizons
from dltmle.estimators.table import Estimator
from dltmle.inference.curves import Curves
from dltmle.inference.tables import headline_period
from dltmle.inference.variance import PLAIN
from dltmle.job import fit_folder, record
from dltmle.job.bounds import find_bounds
from dltmle.job.components import components_table, faint_warnings, findings_table
from dltmle.job.crossfit import CrossFit
from dltmle.job.evidence import Evidence
from dltmle.job.folds import fit_folds
from dltmle.job.infer import infer
from dltmle.job.options import learner_name
from dltmle.job.output import Output, claimed
from dltmle.job.patients import influence_table, weights_table
from dltmle.job.plan import Asked, Plan
from dltmle.job.predict import check_entry, columns_beyond_history, prediction_table
from dltmle.job.predicted import KeptBlocks
from dltmle.job.remembered import Remembered
from dltmle.job.result import Result
from dltmle.job.result_file import Answer, Stored
from dltmle.job.robustness import is_small, other_answers
from dltmle.job.suppression import suppressed
from dltmle.job.time_zero import describe_follow_up, describe_patients, last_rows
from dltmle.learners.protocol import Model, Weighting, can_store, dependence
from dltmle.runtime.files import PathLike
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.progress import Progress
from dltmle.runtime.threads import limited_threads

_REFITTED = Notice(
    "fitted_again",
    "Under sequential targeting these regressions are each fitted to the targeted one after it. The other estimators need them untargeted, so they were fitted once more.",
)
_NOT_AS_TRAINED = Notice(
    "trained_otherwise",
    "This learner uses the targeting and the weight bound as it fits, and was trained with others. The estimates are valid, but giving these to train() gives slightly different ones.",
)
_PLAIN_VARIANCE = Notice(
    "plain_variance",
    "Standard errors are those of the influence values alone, which run too small where a few weights are large. --variance robust allows for that.",
)


class Fit:
    """What `dltmle.train` returns. A keyword that is left out of a method is as it was in `train`."""

    def __init__(self, plan: Plan, models: list[Model], warnings: Sequence[Notice] = ()) -> None:
        self._plan, self._crossfit, self._networks = plan, CrossFit(plan, models), record.networks_of(models)
        self._found_warnings = list(warnings)  # about the stored fit that it came from
        self._identity, self._seconds = uuid.uuid4().hex, 0.0
        # By bound and subgroups: for those that `train` was given, and for the latest others.
        self._kept: dict[tuple[float, Hashable], Evidence] = {}
        self._described: dict[float, dict[str, pl.DataFrame]] = {}  # by bound

    @staticmethod
    def _trained(plan: Plan, output: Output, progress: Progress, for_robustness: bool = False) -> Fit:
        started = time.perf_counter()
        with limited_threads(plan.context.backend, plan.context.threads):
            fit = Fit(plan, fit_folds(plan, output.checkpoints, progress), output.warnings)
            if for_robustness and is_small(plan.task):
                fit._crossfit.remembered = Remembered()
            fit._evidence(plan.asked, progress, output.kept_blocks(plan))
        plan.context.backend.compare_notes(plan.context.team)
        fit._seconds = time.perf_counter() - started
        return fit

    @property
    def policies(self) -> list[str]:
        return list(self._plan.asked.question.policies)

    @property
    def horizons(self) -> list[Any]:
        """Those that were fitted, as times."""
        return self._plan.asked.question.horizon_labels

    @property
    def warnings(self) -> list[Notice]:
        """About the data, the policies and the training. A `Result` has these, and those of its own estimates."""
        return gravest_first([*self._warnings_before_fitting, *self._warnings_of_fitting, *self._found_warnings])

    def __repr__(self) -> str:
        plan = self._plan
        return (
            f"<Fit of the {learner_name(plan.training.learner)} learner in {counted(plan.folds, 'fold')}, for "
            f"{listed(self.policies)} at {counted(len(self.horizons), 'horizon')}: {plan.task.cohort}>"
        )

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Fit holds native and open resources, and cannot be pickled. Use fit.save and Fit.load.")

    def estimate(
        self,
        *,
        horizons: Horizons = None,
        reference: str | None = None,
        by: str | Sequence[str] | None = None,
        modifiers: str | Sequence[str] | None = None,
        contrasts: str | Sequence[str] | None = None,
        sensitivity: float | Sequence[float] | None = None,
        rmst: bool | None = None,
        msm: str | None = None,
        estimator: str = "tmle",
        compare: bool = False,
        targeting: str | None = None,
        weight_bound: float | None = None,
        level: float = 0.95,
        variance: str | None = None,
        labels: Mapping[str, Any] | None = None,
        suppress: int | None = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        progress: bool = False,
    ) -> Result:
        """The estimates, with no refit. Another `weight_bound` or `by` predicts the patients again."""
        asked = self._plan.ask(
            horizons, reference=reference, by=by, rmst=rmst, msm=msm, estimator=estimator, compare=compare,
            targeting=targeting, weight_bound=weight_bound, level=level, variance=variance, modifiers=modifiers,
            contrasts=contrasts, sensitivity=sensitivity, labels=labels, suppress=suppress,
        )  # fmt: skip
        with claimed(self._plan, out, overwrite, asked.reported) as output:
            result = self._result(
                asked, Progress(progress and self._plan.context.team.leads), for_report=out is not None
            )
            if output.folder and output.checkpoints and can_store(self._plan.learner):
                fit_folder.store_models(self._plan, self._crossfit.models, output.checkpoints)
            result = output.write(result)
        warn(result.warnings)
        return result

    def influence(
        self,
        policy: str,
        horizon: Any = None,
        *,
        estimator: str = "tmle",
        targeting: str | None = None,
        weight_bound: float | None = None,
    ) -> pl.DataFrame:
        """`id, influence`, at the last horizon by default. They have mean 0, and sd / sqrt(n) is the plain standard error.

        Each includes its patient's sampling weight. With clusters, sum them within each cluster first.
        """
        horizons = None if horizon is None else [horizon]
        asked = self._plan.ask(horizons, estimator=estimator, targeting=targeting, weight_bound=weight_bound)
        question, chosen = asked.question, asked.request.estimators[estimator]
        position, period = question.position_of(str(policy)), asked.reported.horizons[-1]
        with self._working_and_warning():
            evidence = self._serving(chosen)._evidence(asked, Progress(False))
            solution = evidence.solution(chosen, position)
            table = influence_table(self._plan.task, evidence, solution, question.horizons.index(period))
        if chosen.uses_values or evidence.groups[0].support.seen[position, period]:
            return table
        return table.with_columns(pl.lit(None, pl.Float64).alias("influence"))

    def weights(self, policy: str, *, weight_bound: float | None = None) -> pl.DataFrame:
        """`id, period, fold, probability, weight` for each period at risk. Periods and folds count from 1.

        `fold` is that of the first split. `probability` is the out-of-fold chance of the treatment that was observed.
        `weight` is the bounded cumulative weight for treatment and censoring through that period, without any sampling weight.
        With an eligibility rule, periods count from time zero, and `trial` is the patient's own period in which that was.
        """
        asked = self._plan.ask(weight_bound=weight_bound)
        with self._working_and_warning():
            return weights_table(self._crossfit, asked.question.position_of(str(policy)), asked.bound, Progress(False))

    def predict(
        self,
        table: Any,
        *,
        policies: str | Sequence[str] | None = None,
        horizons: Horizons = None,
        targeting: str | None = None,
        **reading: str,
    ) -> pl.DataFrame:
        """`id, policy, horizon, estimate`: each new patient's expected outcome, given their first row of this table.

        The table is a frame or a path, with the cohort's baseline columns and covariates. `reading` may set `sheet`,
        `encoding`, `decimal` or `date_format`. Predictions are targeted as the estimates are, unless `targeting="none"`.
        """
        task, asked = self._plan.task, self._plan.ask(horizons, targeting=targeting)
        question, tmle = asked.question, asked.request.estimators["tmle"]
        if isinstance(policies, Mapping):
            raise OptionError(
                f"predict takes the names of fitted policies, such as {self.policies[:2]}, and no rules. A new rule needs train."
            )
        names = self.policies if policies is None else [policies] if isinstance(policies, str) else list(policies)
        positions = [question.position_of(str(name)) for name in names]
        if not positions:
            raise OptionError("policies is empty. Name at least one, or leave it out for all.")
        if not sum(task.estimand.schema.exits[0]):
            raise OptionError(
                "predict takes a new patient's first row for time zero, and in this fit no trial starts in a first row."
            )
        with self._working_and_warning():
            first = read_first_rows(table, task.cohort, columns_beyond_history(task), reading)
            entry_warnings = check_entry(task, first, positions)
            fit, epsilon = self._serving(tmle), np.zeros((len(question.policies), len(question.horizons)))
            for position in positions if tmle.uses_weights else ():
                epsilon[position] = fit._evidence(asked, Progress(False)).solution(tmle, position).epsilon[0]
            shown = [question.horizons.index(period) for period in asked.reported.horizons]
            predictions = prediction_table(fit._crossfit, question, first, epsilon, positions, shown)
        warn([*first.warnings, *entry_warnings])
        return predictions

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Writes the models and their settings to `folder/fit`, in place of any fit there. No patient's rows are written.

        Another fit that has a result beside it is replaced only with `overwrite`.
        """
        plan = self._plan
        if not can_store(plan.learner):
            raise OptionError(
                "Only dltmle's own learners can be saved, as a stored fit holds numbers and never code. Keep the Result with result.save(), or train again when you need the fit."
            )

        def write() -> None:
            with OutputFolder.opened(folder):
                fit_folder.replace_with(plan, self._crossfit.models, Path(folder) / fit_folder.FOLDER, overwrite)

        plan.context.team.from_leader(write)

    @staticmethod
    def load(
        folder: PathLike,
        cohort: Cohort,
        *,
        policies: Mapping[str, Any] | None = None,
        threads: int | None = None,
        backend: str = "auto",
    ) -> Fit:
        """A fit that `save` or `--out` wrote, with the cohort that it was trained on.

        `policies` gives again those rules that were Python functions or polars expressions.
        """
        fit = Fit(*fit_folder.load(Path(folder), cohort, policies or {}, threads, backend))
        warn(fit.warnings)
        return fit

    @contextmanager
    def _working(self) -> Iterator[None]:
        refuse_if_forked()
        with limited_threads(self._plan.context.backend, self._plan.context.threads):
            yield

    @contextmanager
    def _working_and_warning(self) -> Iterator[None]:
        """For a call that gives a table, which cannot hold a warning as a `Result` does."""
        backend = self._plan.context.backend
        known = backend.notices
        with self._working():
            yield
        warn([notice for notice in backend.notices if notice not in known])

    @property
    def _warnings_of_fitting(self) -> list[Notice]:
        return [*record.divergence_warnings(self._networks), *faint_warnings(self._crossfit.models)]

    @property
    def _warnings_before_fitting(self) -> list[Notice]:
        plan = self._plan
        return [*plan.context.backend.notices, *plan.task.estimand.schema.warnings, *plan.warnings]

    def _evidence(self, asked: Asked, progress: Progress, blocks: KeptBlocks | None = None) -> Evidence:
        """Chains depend on the bound, and the tallies on the subgroups too."""
        plan, key = self._plan, (asked.bound, asked.subgroups.key)
        if key in self._kept:
            return self._kept[key]
        same_bound = next((own for (bound, _), own in self._kept.items() if bound == asked.bound), None)
        as_trained = plan.asked.bound, plan.asked.subgroups.key
        self._kept = {kept: own for kept, own in self._kept.items() if kept == as_trained}  # memory is given back first
        if same_bound:
            evidence = replace(same_bound, tally=self._crossfit.tally(asked.subgroups, asked.bound, progress))
        else:
            evidence = self._crossfit.evidence(asked.subgroups, asked.bound, progress, blocks)
        self._kept[key] = evidence
        return evidence

    def _patients(self, bound: float) -> dict[str, pl.DataFrame]:
        if bound not in self._described:
            self._described[bound] = describe_patients(self._crossfit, bound)
        return self._described[bound]

    def _is_as_if_trained_with(self, weighting: Weighting) -> bool:
        return dependence(self._plan.learner, weighting) == dependence(self._plan.learner, self._plan.asked.weighting)

    @cached_property
    def _untargeted(self) -> Fit | None:
        """Only if this fit's learner targeted each regression as it went. That is the one case of fitting again."""
        plan = self._plan
        weighting = replace(plan.asked.weighting, sequential=False)
        if self._is_as_if_trained_with(weighting):
            return None
        plan = replace(plan, context=replace(plan.context, weighting=weighting))
        return Fit(plan, fit_folds(plan, None, Progress(False)))

    def _serving(self, estimator: Estimator) -> Fit:
        needs_untargeted = estimator.uses_values and not estimator.sequential
        return (self._untargeted or self) if needs_untargeted else self

    def _other_answers(self, asked: Asked, answers: dict[str, Answer], evidence: Evidence) -> dict[str, Curves]:
        if not asked.request.compare and not is_small(self._plan.task):
            return {}

        def serves(estimator: Estimator) -> bool:
            needs_untargeted = estimator.uses_values and not estimator.sequential
            return not needs_untargeted or self._is_as_if_trained_with(replace(asked.weighting, sequential=False))

        with_bound = partial(self._crossfit.evidence, progress=Progress(False), diagnosed=False)
        return other_answers(asked, answers, evidence, serves, with_bound)

    def _notes(self, asked: Asked, fits: Collection[Fit]) -> list[Notice]:
        task, request = self._plan.task, asked.request
        notes = [
            *task.estimand.schema.notes,
            *record.caveat_notes(request),
            *(task.enrolment.notes if task.enrolment else ()),
        ]
        notes += [_REFITTED] * any(fit is not self for fit in fits) + [_PLAIN_VARIANCE] * (asked.variance == PLAIN)
        return notes + [_NOT_AS_TRAINED] * (self in fits and not self._is_as_if_trained_with(asked.weighting))

    def _result(self, asked: Asked, progress: Progress, for_report: bool = False, described: bool = True) -> Result:
        """Unless it is `described`, it lacks the tables of the patients at time zero, which need a pass of their own."""
        plan, question, request, started = self._plan, asked.question, asked.request, time.perf_counter()
        with self._working():
            fits = {name: self._serving(estimator) for name, estimator in request.estimators.items()}
            evidence = {name: fit._evidence(asked, progress) for name, fit in fits.items()}
            with progress.stage("Targeting") as (report,):
                answers, warnings = infer(question, request, asked.variance, evidence, report)
            own, everyone = evidence[request.estimator], answers[request.estimator].curves[0][1]
            estimator, modifiers = request.estimators[request.estimator], asked.modifiers
            projection = own.projection(modifiers, estimator, everyone, question.span) if modifiers else None
            fit, reported, bounds = fits[request.estimator], asked.reported, {}
            if reported.gammas:
                headline = headline_period(question, everyone, reported.reference, reported.horizons)
                bounds = find_bounds(fit._crossfit, reported.gammas, reported.horizons, headline, asked.bound, progress)
            others = fit._other_answers(asked, answers, own) if for_report or request.compare else {}
            last = last_rows(plan.task, reported.horizons[-1])
            patients = self._patients(asked.bound) if described else {}
            patients = patients | describe_follow_up(plan.task, last, question.trials)
        plan.context.backend.compare_notes(plan.context.team)
        notes = self._notes(asked, fits.values())
        origin = record.rmst_origin(plan.task.estimand.schema) if request.rmst and not plan.task.enrolment else ()
        stored = Stored(
            question=question,
            estimator=request.estimator,
            answers=answers,
            reported=asked.reported,
            diagnostics=own.diagnostics(question)
            | {
                "components": components_table(self._crossfit.models),
                "findings": findings_table(self._crossfit.models, plan.task),
                "training": record.training_table(self._networks),
                "accounting": record.accounting(plan.task),
                **patients,
            },
            warnings=gravest_first(
                [
                    *self._warnings_before_fitting,
                    *asked.warnings,
                    *warnings,
                    *self._warnings_of_fitting,
                    *origin,
                    *self._found_warnings,
                ]
            ),
            notes=notes,
            projection=projection,
            bounds=bounds,
            other_answers=others,
            run=record.run_record(plan, asked, self._networks, last.events)
            | {
                "config": None if _NOT_AS_TRAINED in notes else record.study_file(plan, asked),
                "seconds": round(self._seconds + time.perf_counter() - started, 2),
            },
        )
        if least := request.suppress:
            stored = suppressed(stored, plan.task.cohort, least)
        return Result(stored, (self._identity, request.estimator, request.targeting, asked.bound, asked.subgroups.key))
