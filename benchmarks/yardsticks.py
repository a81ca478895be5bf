"""What a drawn world's true probabilities say of a sample and of a fit."""

from __future__ import annotations

import numpy as np
import polars as pl

import dltmle
from dltmle.arrays import Floats
from dltmle.logistic import cross_entropy, logit


def weighted_with_the_truth(table: pl.DataFrame, action: int) -> float:
    """The last period's risk under a fixed action: Kaplan-Meier's, with followers weighted by the true probabilities."""
    chance = pl.col("true_treated") if action else 1 - pl.col("true_treated")
    follows = (pl.col("treated") == action) & (pl.col("lost") == 0)
    weighted = table.with_columns(weight=(follows / chance / (1 - pl.col("true_lost"))).cum_prod().over("id"))
    hazard = (pl.col("weight") * pl.col("event")).sum() / pl.col("weight").sum()
    return float(1 - np.prod(1 - weighted.group_by("t").agg(hazard=hazard)["hazard"].fill_nan(0).to_numpy()))


def _excess(logits: Floats, truth: Floats) -> float:
    """The expected log loss of these logits, less that of the true probabilities. It needs no labels, and so has little noise."""
    return float((cross_entropy(logits.astype(float), truth) - cross_entropy(logit(truth, 1e-12), truth)).sum())


def excess_log_loss(fit: dltmle.Fit, table: pl.DataFrame) -> dict[str, float]:
    """Out of fold, for each thousand rows. The table must be the fit's own, with every period a horizon."""
    task, crossfit = fit._plan.task, fit._crossfit
    ids, sums = task.cohort._ids.to_numpy(), {"treatment": 0.0, "loss": 0.0, "event": 0.0}
    first_row = np.searchsorted(table["id"].to_numpy(), ids)
    treated, lost, event = (table[f"true_{name}"].to_numpy() for name in ("treated", "lost", "event"))
    for fold, model in enumerate(crossfit.models):
        for patients in task.pieces(np.flatnonzero(crossfit.fold == fold)):
            block = task.block(patients)
            row, predictions = first_row[patients][block.patient] + block.period, model.predict(block)
            for name, logits in predictions.mechanisms.items():
                key, truth = ("treatment", treated) if name == "treatment" else ("loss", lost)
                sums[key] += _excess(logits[:, 0], truth[row[block.examples[name].row]])
            sums["event"] += _excess(predictions.values[np.arange(block.rows), 0, block.period], event[row])
    return {name: 1000 * total / table.height for name, total in sums.items()}
