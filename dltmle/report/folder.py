"""Writes a result's page, manuscript, figures, tables and JSON. Everything is rendered before the first file is replaced."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import polars as pl

from dltmle.report import outline
from dltmle.report.contents import Contents
from dltmle.report.figures import FIGURES, KINDS, draw
from dltmle.report.full_tables import TITLES
from dltmle.report.manuscript import manuscript_docx
from dltmle.report.page import page_html
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.ownership import (
    HTML_COMMENT,
    JSON_FILE,
    MANUSCRIPT_FILE,
    PAGE_FILE,
    RESULT_FILE,
    sealed,
    vouching_for,
)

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
    "baseline",
    "missing",
    "flow",
    "endings",
)
_ANSWERS = (*TITLES, "rmst_whole_periods", "rmst_whole_periods_contrasts", "tipping", "robustness")


def safe_csv(table: pl.DataFrame) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return table.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@]|[\t\r])", "'$1")).write_csv()


def names_always_written(answers: Iterable[str]) -> list[str]:
    """Those of a run's files that do not depend on its results, so that a clash is found before the fit."""
    tables = [*answers, *_DIAGNOSTICS]
    figures = [f"figures/{name}.{kind}" for name in ("curves", "flow") for kind in KINDS]
    return [RESULT_FILE, JSON_FILE, PAGE_FILE, MANUSCRIPT_FILE, *[f"tables/{name}.csv" for name in tables], *figures]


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
    figures, title = draw(contents), outline.title(contents)
    files |= {f"figures/{name}.{kind}": content for name, own in figures.items() for kind, content in own.files.items()}
    blocks = outline.report_blocks(contents, {name: own.picture for name, own in figures.items()})
    manuscript = manuscript_docx(title, blocks, figures)
    vouched = [manuscript, *[own.files["pdf"] for own in figures.values()]]
    files |= {
        MANUSCRIPT_FILE: manuscript,
        PAGE_FILE: sealed(page_html(title, blocks, figures) + f"\n{vouching_for(vouched)}\n", HTML_COMMENT),
        JSON_FILE: contents.json,
    }
    # An earlier report in this folder may have had parts that this one lacks.
    parts = [f"tables/{name}.csv" for name in (*_ANSWERS, *_DIAGNOSTICS)]
    parts += [f"figures/{name}.{kind}" for name in FIGURES for kind in KINDS]
    folder.write(files, [*parts, *outdated])
