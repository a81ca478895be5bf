"""What follows from a contrast's own numbers: the number needed to treat, and E-values."""

from __future__ import annotations

import polars as pl


def number_needed(differences: pl.DataFrame) -> pl.DataFrame:
    """1 / (the reference's risk - the policy's). It is negative where the policy has more events.

    Each limit is the inverse of the difference's. Where those span 0 the interval runs from `lower` up through infinity,
    and comes back from minus infinity to `upper`. No standard error describes that.
    """

    def inverse(name: str) -> pl.Expr:
        return pl.when(pl.col(name) != 0).then(-1 / pl.col(name)).alias(name)

    return differences.with_columns(
        *map(inverse, ("estimate", "lower", "upper", "band_lower", "band_upper")),
        kind=pl.lit("nnt"),
        se=pl.lit(None, pl.Float64),
        through_infinity=(pl.col("lower") <= 0) & (pl.col("upper") >= 0),
    )


def _e_value(ratio: pl.Expr) -> pl.Expr:
    away = pl.when(ratio >= 1).then(ratio).when(ratio > 0).then(1 / ratio)
    return away + (away * (away - 1)).sqrt()


def with_e_values(contrasts: pl.DataFrame, applies: bool) -> pl.DataFrame:
    """VanderWeele and Ding's, for each supported ratio and for the limit nearest to 1. It `applies` to risks and counts."""
    lower, upper = pl.col("lower"), pl.col("upper")
    nearest = pl.when(lower > 1).then(lower).when(upper < 1).then(upper).when(lower <= upper).then(1.0)
    wanted = (pl.col("kind") == "ratio") & pl.col("supported") & applies
    return contrasts.with_columns(
        e_value=pl.when(wanted).then(_e_value(pl.col("estimate"))),
        e_value_limit=pl.when(wanted).then(_e_value(nearest)),
    )
