"""The tables that describe the patients, as a journal would print them."""

from __future__ import annotations

import polars as pl

from dltmle.data.complaints import tidy_number
from dltmle.diagnostics.baseline import BLANK
from dltmle.report import phrases
from dltmle.report.blocks import Table
from dltmle.report.contents import Contents
from dltmle.report.phrases import Row

_MOST_ROWS = 80
_SUPPRESSED = " * Suppressed."


def _cell(row: Row, prefix: str) -> str:
    mean, sd = row[f"{prefix}mean"], row[f"{prefix}sd"]
    if mean is None:
        return "*" if row["count"] is None else ""
    if row["level"] is not None:
        return f"{100 * mean:.1f}%" if prefix else f"{row['count']:,} ({100 * mean:.1f}%)"
    return f"{phrases.number(mean, sd and sd / 10)} ({phrases.number(sd, sd / 10)})" if sd else str(tidy_number(mean))


def _largest(rows: list[Row], column: str) -> str:
    differences = [abs(row[column]) for row in rows[1:] if row[column] is not None]
    return f"{max(differences):.2f}" if differences else ""


def _characteristic(contents: Contents, variable: str, level: str | None) -> str:
    name = contents.labels(variable)
    return (
        name if level is None else f"{name}: {'missing' if level == BLANK else contents.labels.level(variable, level)}"
    )


def baseline(contents: Contents) -> list[Table]:
    """Two groups fit side by side with their weighted selves. More take a second table."""
    table = contents.diagnostics.get("baseline", pl.DataFrame())
    if not table.height:
        return []
    groups = table.select("treatment", "patients").unique(maintain_order=True).rows()
    characteristics = table.partition_by("variable", "level")
    names = [contents.labels.level(contents.question.treatment, name) for name, _ in groups]
    names = [name if name != own else f"{contents.labels(contents.question.treatment)} = {name}" for name, (own, _) in zip(names, groups, strict=True)]  # fmt: skip
    sides = {"": [f"{name}\n(n = {count:,})" for name, (_, count) in zip(names, groups, strict=True)]}
    if table["weighted_mean"].count():
        sides["weighted_"] = [f"{name},\nweighted" for name in names]
    described, total = sum(count for _, count in groups), contents.run.get("trials", contents.run["patients"])
    note = "Values are mean (SD), or n (%). SMD is the largest standardized difference from the first group."
    note += " Weights are 1 over the fitted chance of the first treatment." if len(sides) == 2 else " No chance of the first treatment was fitted, so there are no weights."  # fmt: skip
    note += " Counts are of patients, and all else uses the sampling weights." * bool(contents.run.get("weights"))
    note += " A patient counts once for each trial." * (contents.question.trials == "every")
    note += f" These are {described:,} of {total:,}." * (described < total) + _SUPPRESSED * table["count"].has_nulls()
    note += f" The first {_MOST_ROWS} rows are shown, and tables/baseline.csv has all." * (
        len(characteristics) > _MOST_ROWS
    )

    def of_sides(prefixes: list[str], title: str) -> Table:
        rows = []
        for own in (part.to_dicts() for part in characteristics[:_MOST_ROWS]):
            cells = [
                [*[_cell(row, prefix) for row in own], _largest(own, f"{prefix}difference")] for prefix in prefixes
            ]
            rows.append(
                [_characteristic(contents, own[0]["variable"], own[0]["level"]), *[c for part in cells for c in part]]
            )
        return Table(title, ["", *[heading for prefix in prefixes for heading in (*sides[prefix], "SMD")]], rows, note)

    title = "The patients at time zero, by their first treatment"
    if len(groups) <= 2 or len(sides) == 1:
        return [of_sides(list(sides), title)]
    return [of_sides([""], title), of_sides(["weighted_"], "The same, after weighting")]


def missing(contents: Contents) -> list[Table]:
    table = contents.diagnostics.get("missing", pl.DataFrame({"blank": []})).filter(pl.col("blank").ne_missing(0))
    handling = {
        "outcome": ("patients, at the last horizon", "As loss to follow-up"),
        "baseline": ("patients", "An indicator"),
        "covariate": ("periods at risk", "The last value, with an indicator and the time since"),
    }
    rows = [
        [
            contents.labels(row["variable"]),
            "*" if row["blank"] is None else f"{row['blank']:,} ({row['share']:.1%})",
            *handling[row["role"]],
        ]
        for row in table.head(_MOST_ROWS).to_dicts()
    ]
    note = "Other columns have none." if table.height <= _MOST_ROWS else "tables/missing.csv has the rest."
    note += _SUPPRESSED * table["blank"].has_nulls()
    return [Table("Missing data", ["", "Missing", "Among", "Handled by"], rows, note)] if rows else []
