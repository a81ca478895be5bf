"""R's lmtp on a drawn world's sample. It needs Rscript on the path, with lmtp, earth and xgboost."""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path

import polars as pl

from dltmle.simulate import World


def wide_table(table: pl.DataFrame, covariates: list[str]) -> pl.DataFrame:
    """As lmtp and cleverly want it: no blank among those at risk, 1 for still observed, and an event carried forward."""
    table = table.with_columns(
        pl.col(covariates).forward_fill().over("id"),
        observed=1 - pl.col("lost"),
        event=pl.when(pl.col("lost") == 0).then("event"),
    )
    wide = table.pivot("t", index=["id", "age", "sex"], values=[*covariates, "treated", "observed", "event"])
    for t in sorted(table["t"].unique())[1:]:
        wide = wide.with_columns(
            pl.when(pl.col(f"event_{t - 1}") == 1).then(1).otherwise(f"event_{t}").alias(f"event_{t}")
        )
    return wide


def by_lmtp(table: pl.DataFrame, world: World, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        wide_table(table, world.columns["covariates"]).write_csv(path := f"{folder}/wide.csv")
        command = [
            "Rscript",
            str(Path(__file__).with_suffix(".R")),
            path,
            str(seed),
            ",".join(world.columns["covariates"]),
            "SL.glm,SL.earth,boosted",
        ]
        never, always, _ = subprocess.check_output(command, text=True).split()[-3:]
    return {"never": float(never), "always": float(always)}
