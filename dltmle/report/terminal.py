"""Plain text for a terminal. A user's names pass through as text: never as markup, and never as control codes."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from rich.cells import cell_len

from dltmle.errors import printable
from dltmle.report import answer, words
from dltmle.report.contents import Contents
from dltmle.report.full_tables import TITLES, readable, shown_answers

_SHOWN_HORIZONS = 10
_NUMERIC = re.compile(r"[-\d.,e+%<]+( to \S+)?|unknown|not supported|")


def text_table(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    cells = [[printable(str(cell)).replace("\n", " ") for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    right = [all(_NUMERIC.fullmatch(cell) for cell in column[1:]) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])

    def padded(cell: str, width: int, to_right: bool) -> str:
        gap = " " * (width - cell_len(cell))
        return gap + cell if to_right else cell + gap

    return "\n".join("  ".join(map(padded, row, widths, right)).rstrip() for row in cells)


def frame_table(frame: pl.DataFrame) -> str:
    """For a frame whose columns have our own names."""
    return text_table([name.replace("_", " ") for name in frame.columns], frame.rows())


def paragraph(text: str) -> str:
    return textwrap.fill(printable(text), 100, break_on_hyphens=False)


def as_text(contents: Contents) -> str:
    told = [
        *answer.interaction_text(contents),
        *(answer.confounding_text(contents) if "tipping" in contents.answers else ()),
    ]
    parts = [
        paragraph(text)
        for text in (answer.question_text(contents), " ".join(answer.answer_text(contents)), " ".join(told))
        if text
    ]
    horizons = contents.estimates["horizon"].unique(maintain_order=True)
    step = -(-len(horizons) // _SHOWN_HORIZONS)
    shown = [*horizons.gather(np.arange(len(horizons) - 1, -1, -step)), contents.headline]
    for name, table in shown_answers(contents).items():
        if "horizon" in table.columns:
            table = table.filter(pl.col("horizon").is_in(shown if name == "estimates" else shown[-1:]))
            table = table.rename({"horizon": f"horizon ({contents.question.time_name})"})
        parts.append(f"{TITLES[name]}\n{text_table(*readable(contents, table))}")
    parts += map(paragraph, words.caveats(contents))
    if len(horizons) > 1:
        parts.append(f"All {len(horizons)} horizons, with simultaneous bands, are in what --json and --out write.")
    if contents.warnings:
        parts.append(
            "Read the warnings before you use these numbers: "
            + ", ".join(dict.fromkeys(w.code for w in contents.warnings))
            + "."
        )
    accounting = words.accounting_text(contents.diagnostics.get("accounting"))
    return "\n\n".join([*parts, paragraph(f"{words.data_text(contents)} {accounting} {words.flow_text(contents)}")])
