"""The patients at time zero, by their first treatment, as they are and weighted by 1 over its chance.

A standardized difference is a group's mean less the first group's, over the root of the mean of their unweighted variances.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints, Numbers
from dltmle.data.complaints import level_text
from dltmle.data.schema import Column, Schema

_MOST_TREATMENTS, _MOST_LEVELS = 6, 20  # the rarer ones are put together
_CELLS_AT_ONCE = 10_000_000
ReadColumns = Callable[[list[str]], pl.DataFrame]
OTHER, BLANK = "(other)", "(blank)"
_COLUMNS = {
    "variable": pl.String, "level": pl.String, "treatment": pl.String, "patients": pl.Int64, "count": pl.Int64,
    "mean": pl.Float64, "sd": pl.Float64, "weighted_mean": pl.Float64, "weighted_sd": pl.Float64,
}  # fmt: skip


def _commonest(values: pl.Series, most: int) -> tuple[list[str], Ints]:
    """Its levels as text, in order, and each value's position among them. A blank has the position after the last."""
    counts = values.drop_nulls().alias("level").value_counts().sort("count", "level", descending=[True, False])
    kept = counts["level"].head(most if counts.height <= most else most - 1).sort()
    labels = [level_text(own) for own in kept] + [OTHER] * (counts.height > most)
    position = values.replace_strict(kept, range(len(kept)), default=len(kept), return_dtype=pl.Int8).to_numpy()
    return labels, np.where(values.is_null().to_numpy(), len(labels), position)


def first_treatments(schema: Schema, rows: pl.DataFrame) -> tuple[list[str], Ints]:
    """Of several columns each combination is a group. A dose is cut at its median."""
    if not schema.continuous and len(schema.treatments) == 1:
        return _commonest(rows[schema.treatments[0].name], _MOST_TREATMENTS)
    parts = []
    for column in schema.treatments:
        values = rows[column.name]
        if column.levels is None:
            middle = float(np.median(values.to_numpy()))
            values = (values > middle).replace_strict({False: f"{middle:.4g} or less", True: f"over {middle:.4g}"})
        parts.append(values.cast(pl.String).str.replace(r"\.0$", "" if values.dtype.is_float() else ".0"))
    return _commonest(pl.DataFrame(parts).select(pl.concat_str(pl.all(), separator=", ")).to_series(), _MOST_TREATMENTS)


def _described(column: Column, values: pl.Series) -> Iterator[tuple[str | None, Numbers, Flags]]:
    """A number under None, or each level's indicator, with the patients for whom it is known."""
    known = values.is_not_null().to_numpy()
    has_two_values = (
        column.kind != "date" and not column.is_text and ((values == column.low) | (values == column.high)).all()
    )
    is_flag = column.kind == "yes/no" or (column.low, column.high) == (0, 1)
    if has_two_values and column.levels is None and (is_flag or values.drop_nulls().n_unique() == 2):
        name = "yes" if column.kind == "yes/no" else level_text(column.high)
        yield name, values.eq_missing(column.high).to_numpy(), known
    elif column.is_text or column.levels is not None:
        labels, position = _commonest(values, _MOST_LEVELS)
        yield from ((label, position == number, known) for number, label in enumerate(labels))
    else:
        yield None, values.to_numpy(), known
    if not known.all():
        yield BLANK, ~known, np.ones_like(known)


def _mean_and_variance(values: Floats, weight: Floats) -> tuple[Any, Any]:
    total = weight.sum()
    mean = weight @ values / total
    return mean, weight @ (values - mean) ** 2 / (total - weight @ weight / total)


def _one_after_another(read: ReadColumns, columns: list[Column], patients: int) -> Iterator[pl.Series]:
    at_once = max(1, _CELLS_AT_ONCE // patients)
    for first in range(0, len(columns), at_once):
        names = [column.name for column in columns[first : first + at_once]]
        yield from read(names).select(names)


def against_the_first_group(table: pl.DataFrame) -> pl.DataFrame:
    """With the standardized differences from whichever group comes first in it."""

    def of_first(name: str) -> pl.Expr:
        return pl.col(name).first().over("variable", "level")

    scale = ((pl.col("sd") ** 2 + of_first("sd") ** 2) / 2).sqrt()
    return table.select(
        pl.exclude("difference", "^weighted_.*$"),
        difference=pl.when(scale > 0).then((pl.col("mean") - of_first("mean")) / scale),
        weighted_mean="weighted_mean",
        weighted_sd="weighted_sd",
        weighted_difference=pl.when(scale > 0).then((pl.col("weighted_mean") - of_first("weighted_mean")) / scale),
    )


def baseline_table(schema: Schema, read: ReadColumns, mass: Floats, weight: Floats) -> pl.DataFrame:
    """`read` gives columns of the rows of time zero. `mass` is their sampling weights, and `weight` is NaN where the chance is not known."""
    names, group = first_treatments(schema, read(list(schema.roles.treatment)))
    groups, table = [group == number for number in range(len(names))], []
    patients, weight = [int(own.sum()) for own in groups], mass * weight
    columns = [*schema.baseline, *schema.covariates]
    for column, as_read in zip(columns, _one_after_another(read, columns, len(mass)), strict=True):
        for level, values, known in _described(column, as_read):
            counts, moments = [], []
            with np.errstate(all="ignore"):
                for members in groups:
                    rows = np.flatnonzero(members & known)
                    x = values[rows].astype(float)
                    counts.append(len(x) if level is None else int(x.sum()))
                    moments.append([_mean_and_variance(x, own[rows]) for own in (mass, weight)])
                mean, variance = np.moveaxis(np.array(moments), 2, 0)  # each is (groups, as they are and weighted)
                numbers = np.stack([mean, np.sqrt(variance)], 2).reshape(len(names), -1).tolist()
            table += [
                (column.name, level, *cells, *more)
                for *cells, more in zip(names, patients, counts, numbers, strict=True)
            ]
    finite = pl.when(pl.col(pl.Float64).is_finite()).then(pl.col(pl.Float64))
    return against_the_first_group(pl.DataFrame(table, _COLUMNS, orient="row").with_columns(finite))


def missing_table(schema: Schema, patients: int, unmeasured: int) -> pl.DataFrame:
    """Each column's blanks: among patients for a baseline column or the last measured outcome, and else among the periods at risk."""
    at_risk = max(schema.rows_at_risk, 1)
    rows = [(own.name, "baseline", own.blanks, own.blanks / patients) for own in schema.baseline]
    rows += [(own.name, "covariate", own.blanks, own.blanks / at_risk) for own in schema.covariates]
    if schema.measured:
        rows.append((schema.outcome.name, "outcome", unmeasured, unmeasured / patients))
    columns = {"variable": pl.String, "role": pl.String, "blank": pl.Int64, "share": pl.Float64}
    return pl.DataFrame(rows, columns, orient="row")
