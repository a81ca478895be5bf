"""What `estimate` returns. It holds the estimates' covariance, so new contrasts and reports need no refit."""

from __future__ import annotations

import json
import uuid
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dltmle.data.decisions import find_period
from dltmle.errors import DltmleWarning, InputError, Notice, listed, optional
from dltmle.inference import restricted, tables
from dltmle.inference.curves import Curves, Question
from dltmle.inference.delta import Estimate
from dltmle.job.migration import result_of_format_1
from dltmle.native.tables import Array
from dltmle.runtime.files import PathLike, arrays_file, read_arrays, to_json, write_atomically
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.ownership import RESULT_FILE, check_replaceable, is_our_json

FORMAT = 2  # of the stored result
JSON_FORMAT = 1  # which only ever gains keys
_ARRAYS = ("estimate", "covariance", "known", "followed", "event_fraction", "event_fraction_variance")


@dataclass(frozen=True)
class Reported:
    """Which derived tables a result shows."""

    reference: str
    horizons: list[int]  # periods
    rmst: bool = False
    msm: str | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Tables are polars frames with the JSON's columns. With subgroups they gain `group`, which is null for everyone."""

    _question: Question
    _curves: list[tuple[Any, Curves]]  # everyone's, under None, and then each subgroup's
    _reported: Reported
    diagnostics: dict[str, pl.DataFrame]
    warnings: list[Notice]
    notes: list[Notice]
    run: dict[str, Any]
    _influence: Array | None = None
    _identity: str = field(default_factory=lambda: uuid.uuid4().hex)

    @cached_property
    def estimates(self) -> pl.DataFrame:
        return self._table(tables.estimates_table)

    @cached_property
    def contrasts(self) -> pl.DataFrame:
        return self._table(lambda question, curves: tables.contrasts_table(question, curves, self._reported.reference))

    def against(self, reference: str) -> Result:
        """The same result, with contrasts against another policy."""
        self._policy(reference)
        return replace(self, _reported=replace(self._reported, reference=reference))

    def rmst(self, whole_periods: bool = False) -> pl.DataFrame:
        """The restricted mean time free of the event up to each horizon: the area under the curve of 1 - risk.

        With `whole_periods` it is the periods completed without the event, times their width.
        """
        return self._table(
            tables.estimates_table, restricted.whole_periods if whole_periods else restricted.restricted_means
        )

    def rmst_contrasts(self, whole_periods: bool = False) -> pl.DataFrame:
        return self._table(
            lambda question, curves: tables.contrasts_table(question, curves, self._reported.reference),
            restricted.whole_periods if whole_periods else restricted.restricted_means,
        )

    def msm(self, formula: str) -> pl.DataFrame:
        """The coefficients of a working marginal structural model, such as `threshold + horizon`."""
        from dltmle.inference.formulas import design
        from dltmle.inference.msm import project

        return self._table(lambda question, curves: project(design(formula, question), question, curves))

    def __getitem__(self, key: str | tuple[Any, ...]) -> Estimate:
        """`result[policy]` at the last horizon, `result[policy, horizon]`, or `result[policy, horizon, group]`."""
        name, horizon, group = (*(key if isinstance(key, tuple) else (key,)), None, None)[:3]
        question, groups = self._question, dict(self._curves)
        if group not in groups:
            raise InputError(
                f"There is no subgroup {group!r}. The subgroups are: {listed(list(groups)[1:]) or 'none'}."
            )
        curves, labels = groups[group], question.horizon_labels
        at = len(labels) - 1 if horizon is None else find_period(labels, horizon, "horizon", question.time_name)
        policy = self._policy(str(name))
        strength, basis = np.linalg.eigh(curves.covariance)
        loading = (
            basis[policy * len(labels) + at] * np.sqrt(strength.clip(0)) * (1 if curves.known[policy, at] else np.nan)
        )
        # Subgroups are independent of each other unless clusters span them.
        family = self._identity, group is None, group if question.clustered else None
        scale, clusters = "logit" if question.is_risk else "linear", curves.units if question.clustered else None
        return Estimate(
            float(curves.estimate[policy, at]),
            {group: loading},
            family,
            scale,
            clusters,
            bool(curves.followed[policy, at]),
        )

    def tables(self) -> dict[str, pl.DataFrame]:
        """Every table that the JSON holds, by its key there, and then the diagnostics."""
        return self._answers() | self.diagnostics

    def to_pandas(self, table: str = "estimates") -> Any:
        optional("pandas", "pandas", "to_pandas")
        found = self.tables()
        if table not in found:
            raise InputError(f"There is no table '{table}'. Choose from {listed(found, 12)}.")
        return found[table].to_pandas()

    def to_dict(self) -> dict[str, Any]:
        def rows(table: pl.DataFrame) -> list[dict[str, Any]]:
            return [
                {key: value for key, value in row.items() if key != "group" or value is not None}
                for row in table.to_dicts()
            ]

        return {
            "format": JSON_FORMAT,
            **{name: rows(table) for name, table in self._answers().items()},
            "warnings": [asdict(notice) for notice in self.warnings],
            "notes": [asdict(notice) for notice in self.notes],
            "run": self.run,
            "diagnostics": {name: rows(table) for name, table in self.diagnostics.items()},
        }

    def to_json(self, path: PathLike | None = None) -> str:
        text = to_json(self.to_dict())
        if path is not None:
            check_replaceable(path, "The file", is_our_json, ())
            write_atomically(path, text)
        return text

    def save(self, folder: PathLike) -> None:
        """Writes the one file that `load` needs."""
        with OutputFolder.opened(folder) as output:
            output.write({RESULT_FILE: self._stored()})

    def _stored(self) -> bytes:
        arrays = {
            f"{index}.{name}": getattr(curves, name)
            for index, (_, curves) in enumerate(self._curves)
            for name in _ARRAYS
        }
        # A safetensors header has a size limit, so the tables go in the body.
        columns = {name: table.to_dict(as_series=False) for name, table in self.diagnostics.items()}
        arrays["diagnostics"] = np.frombuffer(json.dumps(columns).encode(), np.uint8)
        document = {
            "kind": "result",
            "format": FORMAT,
            "question": asdict(self._question),
            "groups": [[group, curves.units] for group, curves in self._curves],
            "reported": asdict(self._reported),
            "warnings": [asdict(notice) for notice in self.warnings],
            "notes": [asdict(notice) for notice in self.notes],
            "run": self.run,
        }
        return arrays_file(arrays, document)

    @staticmethod
    def load(folder: PathLike) -> Result:
        refuse_if_forked()
        arrays, document = read_arrays(
            Path(folder) / RESULT_FILE if Path(folder).is_dir() else folder, "result", FORMAT
        )
        if document["format"] == 1:
            arrays, document = result_of_format_1(arrays, document)
        curves = [
            (group, Curves(**{name: arrays[f"{index}.{name}"] for name in _ARRAYS}, units=units))
            for index, (group, units) in enumerate(document["groups"])
        ]
        diagnostics = {
            name: pl.DataFrame(columns, strict=False)
            for name, columns in json.loads(arrays["diagnostics"].tobytes()).items()
        }
        cautions, notes = ([Notice(**item) for item in document[key]] for key in ("warnings", "notes"))
        return Result(
            Question(**document["question"]),
            curves,
            Reported(**document["reported"]),
            diagnostics,
            cautions,
            notes,
            document["run"],
        )

    def report(self, folder: PathLike) -> None:
        """Writes the HTML report, the figures, the CSV tables and the JSON."""
        from dltmle.report.folder import write_report

        with OutputFolder.opened(folder) as output:
            write_report(self, output)

    def plot(self) -> Any:
        """A matplotlib figure of the curves with their bands, and the numbers at risk."""
        from matplotlib import pyplot

        from dltmle.report.figures import curves_figure

        return curves_figure(self, pyplot.figure())

    def __repr__(self) -> str:
        from dltmle.report.terminal import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from dltmle.report.page import notebook_html

        return notebook_html(self)

    def _policy(self, name: str) -> int:
        if name not in self._question.policies:
            raise InputError(f"There is no policy '{name}'. The policies are {listed(self._question.policies)}.")
        return self._question.policies.index(name)

    def _answers(self) -> dict[str, pl.DataFrame]:
        found = {"estimates": self.estimates, "contrasts": self.contrasts}
        if self._reported.rmst:
            found |= {
                "rmst": self.rmst(),
                "rmst_contrasts": self.rmst_contrasts(),
                "rmst_whole_periods": self.rmst(whole_periods=True),
                "rmst_whole_periods_contrasts": self.rmst_contrasts(whole_periods=True),
            }
        if self._reported.msm:
            found["msm"] = self.msm(self._reported.msm)
        return found

    def _table(
        self,
        build: Callable[[Question, Curves], pl.DataFrame],
        derive: Callable[[Question, Curves], tuple[Question, Curves]] = lambda question, curves: (question, curves),
    ) -> pl.DataFrame:
        refuse_if_forked()
        parts = [
            (group, build(*tables.at_horizons(*derive(self._question, curves), self._reported.horizons)))
            for group, curves in self._curves
        ]
        return with_groups(parts)


def with_groups(parts: list[tuple[Any, pl.DataFrame]]) -> pl.DataFrame:
    if len(parts) == 1:
        return parts[0][1]
    labels = pl.Series(
        "group", [group for group, table in parts for _ in range(table.height)], pl.Series([parts[1][0]]).dtype
    )
    return pl.concat([table for _, table in parts]).insert_column(0, labels)


def warn(result: Result) -> Result:
    """Raises the result's warnings at the user's call."""
    for notice in result.warnings:
        warnings.warn(f"{notice.code}: {notice.message}", DltmleWarning, stacklevel=3)
    return result
