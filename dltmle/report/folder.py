"""Writes a result's page, figures, tables and JSON. Everything is rendered before the first file is replaced."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import polars as pl

from dltmle.report import words
from dltmle.report.contents import Contents
from dltmle.report.figures import FIGURES, rendered
from dltmle.report.page import page_html
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.ownership import HTML_COMMENT, JSON_FILE, PAGE_FILE, RESULT_FILE, sealed

_DIAGNOSTICS = (
    "weights",
    "overlap",
    "balance",
    "balance_by_decision",
    "calibration",
    "calibration_by_period",
    "components",
    "findings",
    "training",
    "accounting",
)


def safe_csv(table: pl.DataFrame) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return table.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@]|[\t\r])", "'$1")).write_csv()


def names_always_written(answers: Iterable[str]) -> list[str]:
    """Those of a run's files that do not depend on its results, so that a clash is found before the fit."""
    tables = [*answers, *_DIAGNOSTICS]
    figures = [f"figures/{name}.{kind}" for name in ("curves", "crude", "weights") for kind in ("svg", "png")]
    return [RESULT_FILE, JSON_FILE, PAGE_FILE, *[f"tables/{name}.csv" for name in tables], *figures]


def write_report(
    contents: Contents,
    folder: OutputFolder,
    beside: Mapping[str, bytes | str] | None = None,
    outdated: Iterable[str] = (),
) -> None:
    """`beside` are more files to write with it, and `outdated` more to delete if an earlier run wrote them."""
    files: dict[str, bytes | str] = dict(beside or {})
    files |= {
        f"tables/{name}.csv": safe_csv(table) for name, table in (contents.answers | contents.diagnostics).items()
    }
    drawings = {}
    for name, (draw, _, _) in FIGURES.items():
        if (figure := draw(contents)) is not None:
            files[f"figures/{name}.svg"] = drawings[name] = rendered(figure, "svg")
            figure.set_layout_engine("none")  # it has been laid out
            files[f"figures/{name}.png"] = rendered(figure, "png")
    files |= {PAGE_FILE: sealed(page_html(contents, drawings) + "\n", HTML_COMMENT), JSON_FILE: contents.json}
    # An earlier report in this folder may have had parts that this one lacks.
    parts = [f"tables/{name}.csv" for name in (*words.TITLES, *_DIAGNOSTICS, "flow")]
    parts += [f"figures/{name}.{kind}" for name in FIGURES for kind in ("svg", "png")]
    folder.write(files, [*parts, *outdated])
