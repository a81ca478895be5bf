"""Every table of the answer as text, on the JSON's own scale."""

from __future__ import annotations

import polars as pl

from dltmle.report import phrases
from dltmle.report.contents import Contents
from dltmle.report.phrases import UNSUPPORTED, Row, number

TITLES = {
    "estimates": "Estimates",
    "contrasts": "Contrasts",
    "comparison": "The estimators side by side",
    "rmst": "Restricted mean time free of the event",
    "rmst_contrasts": "Contrasts of restricted means",
    "msm": "Working marginal structural model",
    "interactions": "Tests that the difference is the same in every subgroup",
    "modifiers": "How the difference varies",
    "sensitivity": "Bounds under unmeasured confounding",
}
Text = tuple[list[str], list[list[str]]]  # headings, and rows


def shown_answers(contents: Contents) -> dict[str, pl.DataFrame]:
    """The others are told in sentences, or are only in the JSON and the CSV files."""
    return {name: table for name, table in contents.answers.items() if name in TITLES and table.height}


def _span(row: Row, lower: str = "lower", upper: str = "upper") -> str:
    if not row.get("supported", True):
        return UNSUPPORTED
    if row.get("kind") == "nnt":
        return phrases.number_needed(row, lower, upper)[1]
    if row[lower] is None and row[upper] is None:
        return "unknown"
    return f"{number(row[lower], row['se'])} to {number(row[upper], row['se'])}"


def _estimate(row: Row) -> str:
    """A standard error that is not supported says nothing of how many digits to show."""
    if row.get("kind") == "nnt":
        return phrases.number_needed(row)[0]
    if row["estimate"] is None or row.get("supported", True):
        return number(row["estimate"], row["se"])
    return number(row["estimate"], max(row["se"] or 0, abs(row["estimate"]) / 10))


def _cells(row: Row, bands: bool) -> dict[str, str]:
    """By heading, in which {} stands for the level."""
    cells = {}
    if "low" in row:
        row = row | {"se": phrases.rough_se(row)}
        cells = {"bounds": _span(row, "low", "high"), "{} CI": _span(row)}
    elif "estimate" in row:
        has_se = row.get("supported", True) and row.get("kind") != "nnt"
        cells = {"estimate": _estimate(row), "SE": number(row["se"], row["se"]) * has_se, "{} CI": _span(row)}
    if bands and "band_lower" in row:
        cells["{} band"] = _span(row, "band_lower", "band_upper")
    return cells | ({"p": phrases.p_value(row["p_value"])} if "p_value" in row else {})


def readable(contents: Contents, table: pl.DataFrame, bands: bool = False) -> Text:
    """Of a table that has rows. Its keys are the columns before its first number."""
    keys = table.columns[: next(at for at, name in enumerate(table.columns) if name in ("estimate", "low", "p_value"))]

    def key_text(key: str, value: object) -> str:
        if value is None:
            return "everyone" if key == "group" else ""
        return (
            contents.labels(str(value))
            if key in ("policy", "reference")
            else str(value).replace("_", " " if key == "kind" else "_")
        )

    rows = table.to_dicts()
    headings = [*keys, *[heading.format(phrases.level(contents)) for heading in _cells(rows[0], bands)]]
    return headings, [[*[key_text(key, row[key]) for key in keys], *_cells(row, bands).values()] for row in rows]
