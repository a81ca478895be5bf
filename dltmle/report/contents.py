"""All that a report shows, as plain tables, and its form as JSON."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import polars as pl

from dltmle.errors import Notice
from dltmle.inference.question import Question
from dltmle.report.labels import Labels
from dltmle.runtime.files import to_json

JSON_FORMAT = 1  # which only ever gains keys


def _rows(table: pl.DataFrame) -> list[dict[str, Any]]:
    return [
        {key: value for key, value in row.items() if key != "group" or value is not None} for row in table.to_dicts()
    ]


def everyone(table: pl.DataFrame) -> pl.DataFrame:
    return table.filter(pl.col("group").is_null()).drop("group") if "group" in table.columns else table


@dataclass(frozen=True)
class Contents:
    question: Question
    subgroups: list[Any]
    answers: dict[str, pl.DataFrame]  # by their keys in the JSON
    diagnostics: dict[str, pl.DataFrame]
    warnings: list[Notice]
    notes: list[Notice]
    run: dict[str, Any]
    uses_arcsine: bool  # as the scale of its intervals
    labels: Labels
    headline: Any  # the horizon of which the report speaks
    # For figures alone: everyone's estimates at every horizon that was fitted, and the bounds over a grid of Gamma.
    every_fitted_horizon: Callable[[], pl.DataFrame]
    grid_of_bounds: Callable[[], pl.DataFrame]

    @property
    def estimates(self) -> pl.DataFrame:
        return self.answers["estimates"]

    @property
    def contrasts(self) -> pl.DataFrame:
        return self.answers["contrasts"]

    def at_headline(self, table: pl.DataFrame) -> pl.DataFrame:
        return table.filter(pl.col("horizon") == self.headline)

    @property
    def weights_at_headline(self) -> pl.DataFrame:
        return everyone(self.diagnostics["weights"]).filter(pl.col("time") == self.headline)

    def document(self) -> dict[str, Any]:
        return {
            "format": JSON_FORMAT,
            **{name: _rows(table) for name, table in self.answers.items()},
            "warnings": [asdict(notice) for notice in self.warnings],
            "notes": [asdict(notice) for notice in self.notes],
            "run": self.run,
            "diagnostics": {name: _rows(table) for name, table in self.diagnostics.items()},
        }

    @cached_property
    def json(self) -> str:
        """Kept, as one command may write it to several places."""
        return to_json(self.document())
