"""Sums up the rows that confounding.py stores. Each method is compared with another on the draws that both have."""

from __future__ import annotations

from typing import Any

import polars as pl

_DRAW = ["case", "world", "sample"]
_STEADY = 100


def _errors(row: dict[str, Any]) -> list[float]:
    """Of each policy's effect against never treating, or of the policies themselves in the paper's worlds."""
    errors = {name: estimate - row["yardstick"][name] for name, estimate in row["estimates"].items()}
    if row["case"].startswith(("simple", "continuous", "complex")):
        return list(errors.values())
    return [error - errors["never"] for name, error in errors.items() if name != "never"]


def _print(title: str, table: pl.DataFrame) -> None:
    print(f"\n{title}\n\n|", " | ".join(table.columns), "|\n|" + " --- |" * table.width)
    for values in table.rows():
        print("|", " | ".join(f"{value:.3g}" if isinstance(value, float) else str(value) for value in values), "|")


def _gaps(rows: list[dict[str, Any]]) -> pl.DataFrame:
    """`bias` averages each world's samples before it takes the size. `gap` takes the size of each sample's."""
    table = pl.DataFrame(
        {key: row[key] for key in (*_DRAW, "method", "seconds")} | {"contrast": contrast, "error": error}
        for row in rows
        for contrast, error in enumerate(_errors(row))
    )
    release = table.filter(pl.col("method") == "release").select(*_DRAW, "contrast", then="error")
    with_codes = release.filter(pl.col("case") == "flags").with_columns(case=pl.lit("codes"))
    table = table.join(pl.concat([release, with_codes]), [*_DRAW, "contrast"], maintain_order="left")
    measures = {
        "bias": lambda error: error.mean().over("world", "contrast").abs().mean(),
        "gap": lambda error: error.abs().mean(),
        "RMSE": lambda error: (error**2).mean().sqrt(),
    }
    summaries = []
    for (case, method), own in table.group_by("case", "method", maintain_order=True):
        summary = {"case": case, "method": method, "fits": own.select(_DRAW).n_unique()}
        for name, measure in measures.items():
            now, then = own.select(measure(pl.col("error")), measure(pl.col("then"))).row(0)
            summary |= {name: now, f"{name} / release's": now / then}
        summaries.append(summary | {"seconds": own["seconds"].mean()})
    return pl.DataFrame(summaries).sort("case", "method")


def _losses(rows: list[dict[str, Any]]) -> pl.DataFrame:
    table = pl.DataFrame({key: row[key] for key in (*_DRAW, "method")} | row["excess"] for row in rows)
    table = table.with_columns(total=pl.sum_horizontal("treatment", "loss", "event"))
    linear = table.filter(pl.col("method") == "linear").select(*_DRAW, of_linear="total")
    removed = 1 - pl.col("total").filter(pl.col("of_linear").is_not_null()).mean() / pl.col("of_linear").mean()
    return (
        table.join(linear, _DRAW, how="left")
        .group_by("case", "method")
        .agg(pl.col("treatment", "loss", "event").mean(), removed.alias("share of the linear path's removed"))
        .sort("case", "method")
    )


def print_tables(rows: list[dict[str, Any]]) -> None:
    if not any(row["method"] == "release" for row in rows):
        return
    _print("Errors at the last horizon", _gaps(rows))
    if steady := [row for row in rows if row.get("followers", 0) >= _STEADY]:
        _print(f"The same, where the true weights leave {_STEADY} effective followers in every period", _gaps(steady))
    if boosted := [row for row in rows if "trees" in row]:
        trees = pl.DataFrame({key: row[key] for key in ("case", "method")} | row["trees"] for row in boosted)
        _print(
            "Excess log loss in one fold, before and after boosted trees",
            trees.group_by("case", "method").mean().sort("case", "method"),
        )
    if scored := [row for row in rows if row.get("excess")]:
        _print("Excess log loss over the true probabilities, for each thousand rows", _losses(scored))
