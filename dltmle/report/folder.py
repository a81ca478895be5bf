"""Writes a result's page, figures, tables and JSON. Everything is rendered before the first file is replaced."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from dltmle.inference.result import Result
from dltmle.report import words
from dltmle.report.figures import FIGURES, rendered
from dltmle.report.page import page_html
from dltmle.runtime.files import write_atomically


def safe_csv(table: pl.DataFrame) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return table.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@]|[\t\r])", "'$1")).write_csv()


def write_report(result: Result, folder: Path) -> None:
    files: dict[str, bytes | str] = {f"tables/{name}.csv": safe_csv(table) for name, table in result.tables().items()}
    drawings = {}
    for name, (draw, _, _) in FIGURES.items():
        if (figure := draw(result)) is not None:
            files[f"figures/{name}.svg"] = drawings[name] = rendered(figure, "svg")
            figure.set_layout_engine("none")  # it has been laid out
            files[f"figures/{name}.png"] = rendered(figure, "png")
    files |= {"report.html": page_html(result, drawings), "result.json": result.to_json()}
    for name, content in files.items():
        write_atomically(folder / name, content)
    # An earlier report in this folder may have had parts that this one lacks.
    optional = [f"tables/{name}.csv" for name in words.TITLES] + [
        f"figures/{name}.{kind}" for name in FIGURES for kind in ("svg", "png")
    ]
    for name in set(optional) - set(files):
        (folder / name).unlink(missing_ok=True)
