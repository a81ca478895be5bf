"""What `estimate` returns. It holds the estimates' covariance, so new contrasts and reports need no refit."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Floats
from dltmle.data.decisions import periods_labelled
from dltmle.errors import Notice, OptionError, listed, optional
from dltmle.inference import restricted, tables
from dltmle.inference.curves import Curves, at_level
from dltmle.inference.delta import ANY_RANGE, Errors, Estimate
from dltmle.inference.interactions import interactions_table
from dltmle.inference.intervals import Confidence, checked_level
from dltmle.inference.modifiers import modifiers_table
from dltmle.inference.question import Question
from dltmle.inference.sensitivity import sensitivity_table, tipping_table
from dltmle.inference.variance import by_pair, joint_covariance
from dltmle.job import result_file
from dltmle.job.config import plain_value
from dltmle.job.options import Request
from dltmle.job.result_file import Answer, Stored
from dltmle.report.contents import Contents
from dltmle.report.labels import Labels, check_labels
from dltmle.runtime.files import PathLike, to_json, write_atomically
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.ownership import RESULT_FILE, check_replaceable, is_our_json

Derive = Callable[[Question, Curves], tuple[Question, Curves]]


class Result:
    """Tables are polars frames with the JSON's columns. With subgroups they gain `group`, which is null for everyone."""

    def __init__(self, stored: Stored, identity: Hashable = None) -> None:
        """Results with one `identity` have the same estimates, which so combine."""
        self._stored, self._identity = stored, identity or uuid.uuid4().hex

    @property
    def diagnostics(self) -> dict[str, pl.DataFrame]:
        return self._stored.diagnostics

    @property
    def warnings(self) -> list[Notice]:
        return self._stored.warnings

    @property
    def notes(self) -> list[Notice]:
        return self._stored.notes

    @property
    def run(self) -> dict[str, Any]:
        return self._stored.run

    @cached_property
    def estimates(self) -> pl.DataFrame:
        return self._table(tables.estimates_table)

    @cached_property
    def contrasts(self) -> pl.DataFrame:
        return self._table(partial(self._contrasts_table, further=self._stored.reported.contrasts))

    @cached_property
    def comparison(self) -> pl.DataFrame:
        """The rows of `estimates`, with `estimator`, for each one that was run: all of them under `compare=True`."""
        return pl.concat(
            self._table(tables.estimates_table, answer=answer).select(pl.lit(name).alias("estimator"), pl.all())
            for name, answer in self._stored.answers.items()
        )

    @cached_property
    def interactions(self) -> pl.DataFrame:
        """For each policy and horizon, the test that its difference from the reference is the same in every subgroup."""
        stored, groups = self._stored, [curves for _, curves in self._answer.curves]
        self._require(stored.reported.interactions, "by")
        reported = stored.reported
        return interactions_table(stored.question, groups, self._covariances, reported.reference, reported.horizons)

    @cached_property
    def modifiers(self) -> pl.DataFrame:
        """The best linear projection of each policy's difference from the reference, on the `modifiers` that were asked for."""
        stored = self._stored
        self._require(stored.reported.modifiers, "modifiers")
        assert stored.projection
        reported = stored.reported
        return modifiers_table(
            stored.question, self._everyone, stored.projection, reported.reference, reported.horizons
        )

    @cached_property
    def sensitivity(self) -> pl.DataFrame:
        """Bounds under unmeasured confounding, on each policy's outcome and on its difference from the reference."""
        return self._bounds("asked").filter(pl.col("gamma").is_in(self._stored.reported.gammas))

    @cached_property
    def tipping(self) -> pl.DataFrame:
        """At the report's horizon, the least confounding at which each difference's interval, and its estimate, could be zero."""
        return tipping_table(self._grid_of_bounds)

    def with_contrasts(self, kinds: str | Sequence[str]) -> Result:
        """The same result, with these further kinds of contrast: `hazard_ratio` and `nnt`."""
        further = list(Request(contrasts=kinds).contrasts)
        tables.check_contrasts(self._stored.question, further)
        return self._reporting(contrasts=further)

    def with_labels(self, labels: Mapping[str, Any]) -> Result:
        """The same result, whose report has these words for columns, levels, policies and the unit of time."""
        check_labels(labels)
        return self._reporting(labels=self._stored.reported.labels | plain_value(labels))

    def against(self, reference: str) -> Result:
        """The same result, with contrasts against another policy."""
        self._stored.question.position_of(str(reference))
        return self._reporting(reference=str(reference))

    def at_level(self, level: float) -> Result:
        """The same result, with intervals and bands at another level."""
        stored, old, new = self._stored, self._stored.question.level, checked_level(level)
        answers = {
            name: replace(answer, curves=[(group, at_level(curves, old, new)) for group, curves in answer.curves])
            for name, answer in stored.answers.items()
        }
        question = replace(stored.question, level=new)
        return Result(
            replace(stored, question=question, answers=answers, run=self.run | {"level": new}), self._identity
        )

    def rmst(self, whole_periods: bool = False) -> pl.DataFrame:
        """The restricted mean time free of the event up to each horizon: the area under the curve of 1 - risk.

        With `whole_periods` it is the periods completed without the event, times their width.
        """
        derive = restricted.whole_periods if whole_periods else restricted.restricted_means
        return self._table(tables.estimates_table, derive)

    def rmst_contrasts(self, whole_periods: bool = False) -> pl.DataFrame:
        derive = restricted.whole_periods if whole_periods else restricted.restricted_means
        return self._table(self._contrasts_table, derive)

    def msm(self, formula: str) -> pl.DataFrame:
        """The coefficients of a working marginal structural model, such as `threshold + horizon`."""
        from dltmle.inference.formulas import design
        from dltmle.inference.msm import project

        return self._table(lambda question, curves: project(design(formula, question), question, curves))

    def covariance(self) -> Floats:
        """Of the rows of `estimates`, in their order. A row with no standard error has NaN."""
        question = self._stored.question
        shown = np.flatnonzero(
            np.tile(np.isin(question.horizons, self._stored.reported.horizons), len(question.policies))
        )
        joint = joint_covariance(self._covariances, shown)
        unknown = self.estimates["se"].is_null().to_numpy()
        joint[unknown], joint[:, unknown] = np.nan, np.nan
        return joint

    def __getitem__(self, key: str | tuple[Any, ...]) -> Estimate:
        """`result[policy]` at the last horizon, `result[policy, horizon]`, or `result[policy, horizon, group]`."""
        name, horizon, group = (*(key if isinstance(key, tuple) else (key,)), None, None)[:3]
        question, groups = self._stored.question, dict(self._answer.curves)
        if group not in groups:
            raise OptionError(
                f"There is no subgroup {group!r}. The subgroups are: {listed(list(groups)[1:]) or 'none'}."
            )
        curves, labels, policy = groups[group], question.horizon_labels, question.position_of(str(name))
        if horizon is None:
            at = question.horizons.index(self._stored.reported.horizons[-1])
        else:
            (at,) = periods_labelled(labels, [horizon], "horizon", question.time_name)
        loading = np.zeros(curves.estimate.shape)
        loading[policy, at] = 1 if curves.known[policy, at] else np.nan
        return Estimate(
            float(curves.estimate[policy, at]),
            _loadings={list(groups).index(group): loading.ravel()},
            _errors=Errors((self._identity, question.level), self._covariances),
            _scale=question.scale,
            _confidence=Confidence(question.level, float(curves.freedom[policy, at])),
            _supported=bool(curves.supported[policy, at]),
            _range=(question.low, float(curves.ceiling[policy, at])) if question.cuts_intervals else ANY_RANGE,
            _leans_differences=question.leans_differences,
            _equivalent_size=float(curves.equivalent_size[policy, at]),
        )

    def tables(self) -> dict[str, pl.DataFrame]:
        """Every table that the JSON holds, by its key there, and then the diagnostics."""
        return self._contents.answers | self.diagnostics

    def to_pandas(self, table: str = "estimates") -> Any:
        optional("pandas", "pandas", "to_pandas")
        found = self.tables()
        if table not in found:
            raise OptionError(f"There is no table '{table}'. Choose from {listed(found, 12)}.")
        return found[table].to_pandas()

    def to_dict(self) -> dict[str, Any]:
        return self._contents.document()

    def to_json(self, path: PathLike | None = None) -> str:
        text = to_json(self.to_dict())
        if path is not None:
            check_replaceable(path, "The file", is_our_json, ())
            write_atomically(path, text)
        return text

    def save(self, folder: PathLike) -> None:
        """Writes the one file that `load` needs."""
        with OutputFolder.opened(folder) as output:
            output.write({RESULT_FILE: result_file.to_bytes(self._stored)})

    @staticmethod
    def load(folder: PathLike) -> Result:
        refuse_if_forked()
        return Result(result_file.read(Path(folder) / RESULT_FILE if Path(folder).is_dir() else folder))

    def report(self, folder: PathLike) -> None:
        """Writes the HTML report, the manuscript, the figures, the CSV tables and the JSON."""
        from dltmle.report.folder import write_report

        with OutputFolder.opened(folder) as output:
            write_report(replace(self._contents), output)  # a copy, whose JSON has any change made to `run` since

    def plot(
        self, ax: Any = None, policies: str | Sequence[str] | None = None, labels: Mapping[str, Any] | None = None
    ) -> Any:
        """A matplotlib figure of the curves with their bands, and the numbers at risk.

        Given axes, it draws only the curves, in those, and returns their figure. `labels` are as in `with_labels`.
        """
        from matplotlib import pyplot

        from dltmle.report.figures.curves import curves_figure, draw_curves

        if not (ax is None or isinstance(ax, pyplot.Axes)):
            raise OptionError(f"ax must be one of matplotlib's axes, and not {ax!r:.80}.")
        question, contents = self._stored.question, (self.with_labels(labels) if labels else self)._contents
        names = question.policies if policies is None else [policies] if isinstance(policies, str) else list(policies)
        for name in names:
            question.position_of(name)  # refuses one that is unknown
        if not names:
            raise OptionError("policies is empty. Name at least one, or leave it out for all.")
        return curves_figure(contents, pyplot.figure(), names) if ax is None else draw_curves(contents, ax, names)

    def __repr__(self) -> str:
        from dltmle.report.terminal import as_text

        return as_text(self._contents)

    def _repr_html_(self) -> str:
        from dltmle.report.page import notebook_html

        return notebook_html(self._contents)

    @property
    def _answer(self) -> Answer:
        return self._stored.answers[self._stored.estimator]

    @property
    def _everyone(self) -> Curves:
        return self._answer.curves[0][1]

    @cached_property
    def _covariances(self) -> dict[Any, Floats | None]:
        within = [curves.covariance for _, curves in self._answer.curves]
        return by_pair(within, self._answer.between, self._stored.question.clustered)

    @cached_property
    def _contents(self) -> Contents:
        stored = self._stored
        makers: dict[str, Callable[[], pl.DataFrame]] = {
            "estimates": lambda: self.estimates,
            "contrasts": lambda: self.contrasts,
            "comparison": lambda: self.comparison,
            "rmst": self.rmst,
            "rmst_contrasts": self.rmst_contrasts,
            "rmst_whole_periods": partial(self.rmst, whole_periods=True),
            "rmst_whole_periods_contrasts": partial(self.rmst_contrasts, whole_periods=True),
            "msm": lambda: self.msm(stored.reported.msm or ""),
            "interactions": lambda: self.interactions,
            "modifiers": lambda: self.modifiers,
            "sensitivity": lambda: self.sensitivity,
            "tipping": lambda: self.tipping,
        }
        answers = {name: makers[name]() for name in stored.reported.tables}
        subgroups = [group for group, _ in self._answer.curves[1:]]
        uses_arcsine = bool(self._everyone.equivalent_size.all())
        if stored.other_answers:
            answers["robustness"] = tables.robustness_table(
                stored.question, stored.other_answers, stored.reported.reference, stored.reported.horizons
            )
        reported = stored.reported
        headline = tables.headline_period(stored.question, self._everyone, reported.reference, reported.horizons)
        return Contents(
            stored.question, subgroups, answers, self.diagnostics, self.warnings, self.notes, self.run, uses_arcsine,
            Labels(reported.labels), stored.question.times[headline], self._every_fitted_horizon, lambda: self._grid_of_bounds,
        )  # fmt: skip

    def _every_fitted_horizon(self) -> pl.DataFrame:
        return tables.estimates_table(self._stored.question, self._everyone)

    def _reporting(self, **changes: Any) -> Result:
        return Result(replace(self._stored, reported=replace(self._stored.reported, **changes)), self._identity)

    def _saying(self, warnings: Iterable[Notice] = (), notes: Iterable[Notice] = ()) -> Result:
        stored = replace(self._stored, warnings=[*self.warnings, *warnings], notes=[*self.notes, *notes])
        return Result(stored, self._identity)

    def _contrasts_table(self, question: Question, curves: Curves, further: Sequence[str] = ()) -> pl.DataFrame:
        return tables.contrasts_table(question, curves, self._stored.reported.reference, further)

    def _require(self, was_asked: bool, keyword: str) -> None:
        if not was_asked:
            raise OptionError(f"This result was estimated without {keyword}=, and so has no such table.")

    def _bounds(self, which: str) -> pl.DataFrame:
        stored = self._stored
        self._require(bool(stored.bounds), "sensitivity")
        return sensitivity_table(stored.question, self._everyone, stored.bounds[which], stored.reported.reference)

    @cached_property
    def _grid_of_bounds(self) -> pl.DataFrame:
        return self._bounds("grid")

    def _table(
        self,
        build: Callable[[Question, Curves], pl.DataFrame],
        derive: Derive = lambda question, curves: (question, curves),
        answer: Answer | None = None,
    ) -> pl.DataFrame:
        refuse_if_forked()
        question, horizons = self._stored.question, self._stored.reported.horizons
        parts = [
            (group, build(*tables.at_horizons(*derive(question, curves), horizons)))
            for group, curves in (answer or self._answer).curves
        ]
        return tables.with_groups(parts)
