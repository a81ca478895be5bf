"""The patients at time zero, by their first treatment, as they are and weighted by 1 over its chance.

A standardized difference is a group's mean less the first group's, over the root of the mean of their unweighted variances.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Floats, Ints
from dltmle.data.complaints import level_text, tidy_number
from dltmle.data.schema import Column, Schema

_MOST_TREATMENTS, _MOST_LEVELS = 6, 20  # the rarer ones are put together
OTHER, BLANK = "(other)", "(blank)"
_COLUMNS = {
    "variable": pl.String, "level": pl.String, "treatment": pl.String, "patients": pl.Int64, "count": pl.Int64,
    "mean": pl.Float64, "sd": pl.Float64, "difference": pl.Float64, "weighted_mean": pl.Float64, "weighted_sd": pl.Float64,
    "weighted_difference": pl.Float64,
}  # fmt: skip


def _commonest(values: pl.Series, most: int) -> tuple[list[str], Ints]:
    """Its levels as text, in order, and each value's position among them. A blank has the position after the last."""
    counts = values.drop_nulls().alias("level").value_counts().sort("count", "level", descending=[True, False])
    kept = counts["level"].head(most if counts.height <= most else most - 1).sort()
    labels = [level_text(own) for own in kept] + [OTHER] * (counts.height > most)
    position = values.replace_strict(kept, range(len(kept)), default=len(kept), return_dtype=pl.Int64).to_numpy()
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


def _described(column: Column, values: pl.Series) -> dict[str | None, Floats]:
    """A number under None, or each level's indicator. They are NaN where the value is blank."""
    blank = values.is_null().to_numpy()
    found: dict[str | None, Floats]
    has_two_values = (
        column.kind != "date" and not column.is_text and ((values == column.low) | (values == column.high)).all()
    )
    if has_two_values and column.levels is None:
        name = "yes" if column.kind == "yes/no" else str(tidy_number(column.high))
        found = {name: (values == column.high).cast(pl.Float64).to_numpy()}
    elif column.is_text or column.levels is not None:
        labels, position = _commonest(values, _MOST_LEVELS)
        found = {label: np.where(blank, np.nan, position == number) for number, label in enumerate(labels)}
    else:
        found = {None: values.cast(pl.Float64).to_numpy()}
    return found | ({BLANK: blank * 1.0} if blank.any() else {})


def _mean_and_variance(values: Floats, group: Ints, weight: Floats, groups: int) -> tuple[Floats, Floats]:
    total, squares = (np.bincount(group, own, groups) for own in (weight, weight**2))
    mean = np.bincount(group, weight * values, groups) / total
    return mean, np.bincount(group, weight * (values - mean[group]) ** 2, groups) / (total - squares / total)


def baseline_table(schema: Schema, rows: pl.DataFrame, mass: Floats, weight: Floats) -> pl.DataFrame:
    """`rows` are those of time zero. `mass` is their sampling weights, and `weight` is NaN where the chance is not known."""
    names, group = first_treatments(schema, rows)
    patients, table = np.bincount(group, minlength=len(names)).tolist(), []
    for column in (*schema.baseline, *schema.covariates):
        for level, values in _described(column, rows[column.name]).items():
            seen = ~np.isnan(values)
            own, x, count = group[seen], values[seen], len(names)
            with np.errstate(all="ignore"):
                plain, weighted = (_mean_and_variance(x, own, w[seen], count) for w in (mass, mass * weight))
                scale = np.sqrt((plain[1] + plain[1][0]) / 2)
                moments = [
                    (mean, np.sqrt(variance), np.where(scale > 0, (mean - mean[0]) / scale, np.nan))
                    for mean, variance in (plain, weighted)
                ]
            counts = np.bincount(own, None if level is None else x, count).astype(int).tolist()
            numbers = np.vstack(moments).T.tolist()
            table += [
                (column.name, level, *cells, *more)
                for *cells, more in zip(names, patients, counts, numbers, strict=True)
            ]
    finite = pl.when(pl.col(pl.Float64).is_finite()).then(pl.col(pl.Float64))
    return pl.DataFrame(table, _COLUMNS, orient="row").with_columns(finite)


def missing_table(schema: Schema, patients: int, periods: int) -> pl.DataFrame:
    """Each column's blanks: among patients for a baseline column or the last measured outcome, and else among the periods at risk."""
    at_risk = max(schema.rows_at_risk, 1)
    rows = [(own.name, "baseline", own.blanks, own.blanks / patients) for own in schema.baseline]
    rows += [(own.name, "covariate", own.blanks, own.blanks / at_risk) for own in schema.covariates]
    if schema.measured:
        unseen = patients - schema.outcomes_seen[periods - 1]
        rows.append((schema.outcome.name, "outcome", unseen, unseen / patients))
    columns = {"variable": pl.String, "role": pl.String, "blank": pl.Int64, "share": pl.Float64}
    return pl.DataFrame(rows, columns, orient="row")
