"""What a drawn world's true probabilities say of a sample and of a fit."""

from __future__ import annotations

import numpy as np
import polars as pl

import dltmle
from dltmle.arrays import Floats, Ints
from dltmle.logistic import cross_entropy, logit

TRUE_COLUMN = {"treatment": "true_treated", "loss": "true_lost", "event": "true_event"}


def _with_true_weights(table: pl.DataFrame, action: int) -> pl.DataFrame:
    chance = pl.col("true_treated") if action else 1 - pl.col("true_treated")
    follows = (pl.col("treated") == action) & (pl.col("lost") == 0)
    return table.with_columns(weight=(follows / chance / (1 - pl.col("true_lost"))).cum_prod().over("id"))


def effective_followers(table: pl.DataFrame, action: int) -> float:
    """The least effective sample size of any period. Where it is small, the yardstick is itself mostly noise."""
    size = pl.col("weight").sum() ** 2 / (pl.col("weight") ** 2).sum()
    return float(_with_true_weights(table, action).group_by("t").agg(size=size)["size"].fill_nan(0).to_numpy().min())


def weighted_with_the_truth(table: pl.DataFrame, action: int) -> float:
    """The last period's risk under a fixed action: Kaplan-Meier's, with followers weighted by the true probabilities."""
    weighted = _with_true_weights(table, action)
    hazard = (pl.col("weight") * pl.col("event")).sum() / pl.col("weight").sum()
    return float(1 - np.prod(1 - weighted.group_by("t").agg(hazard=hazard)["hazard"].fill_nan(0).to_numpy()))


def excess(logits: Floats, truth: Floats) -> float:
    """The expected log loss of these logits, less that of the true probabilities. It needs no labels, and so has little noise."""
    return float((cross_entropy(logits.astype(float), truth) - cross_entropy(logit(truth, 1e-12), truth)).sum())


def fitted_logits(fit: dltmle.Fit, table: pl.DataFrame, fold: int, patients: Ints) -> dict[str, Floats]:
    """One fold's logits for each row of the table, and NaN outside these patients' examples.

    The table must be the fit's own, with every period a horizon.
    """
    task, model = fit._plan.task, fit._crossfit.models[fold]
    first_row = np.searchsorted(table["id"].to_numpy(), task.cohort._ids.to_numpy())
    fitted: dict[str, Floats] = {name: np.full(table.height, np.nan) for name in TRUE_COLUMN}
    for piece in task.pieces(patients):
        block = task.block(piece)
        row, predictions = first_row[piece][block.patient] + block.period, model.predict(block)
        for name, logits in predictions.mechanisms.items():
            fitted[name if name == "treatment" else "loss"][row[block.examples[name].row]] = logits[:, 0]
        fitted["event"][row] = predictions.values[np.arange(block.rows), 0, block.period]
    return fitted


def excess_log_loss(fit: dltmle.Fit, table: pl.DataFrame) -> dict[str, float]:
    """Out of fold, for each thousand rows."""
    sums = dict.fromkeys(TRUE_COLUMN, 0.0)
    for fold in range(fit._plan.folds):
        for name, logits in fitted_logits(fit, table, fold, np.flatnonzero(fit._plan.splits[0] == fold)).items():
            rows = ~np.isnan(logits)
            sums[name] += excess(logits[rows], table[TRUE_COLUMN[name]].to_numpy()[rows])
    return {name: 1000 * total / table.height for name, total in sums.items()}
