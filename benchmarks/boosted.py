"""Would boosted trees earn a place in the default? They start from a fit's own logits, and get the history ready-made."""

from __future__ import annotations

import numpy as np
import polars as pl
import xgboost
from yardsticks import TRUE_COLUMN, excess, fitted_logits

import dltmle
from dltmle.arrays import Floats
from dltmle.simulate import World

_LABEL = {"treatment": "treated", "loss": "lost", "event": "event"}
_SETTINGS = {
    "objective": "binary:logistic", "max_depth": 4, "eta": 0.1, "min_child_weight": 5, "lambda": 10, "max_bin": 64,
    "colsample_bytree": 0.5, "nthread": 1,
}  # fmt: skip


def _history(table: pl.DataFrame, world: World) -> Floats:
    summaries = [pl.col("treated").shift(lag) for lag in (1, 2, 3)]
    for name in world.columns["covariates"]:
        x = pl.col(name).forward_fill()
        summaries += [x, x.shift(1), x.shift(2), x.shift(3), x.diff(), x.cum_max(), x.cum_min(), x.cum_sum()]
        summaries += [x.ewm_mean(alpha=0.3), x.rolling_std(3, min_samples=1)]
    named = [own.over("id").alias(f"summary {index}") for index, own in enumerate(summaries)]
    return table.select("t", *world.columns["baseline"], *named).cast(pl.Float32).to_numpy()


def excess_after_trees(fit: dltmle.Fit, table: pl.DataFrame, world: World) -> dict[str, float]:
    """For each thousand rows of the first fold, summed over the models. A fifth of the other patients stop the boosting."""
    ids = fit._plan.task.cohort._ids.to_numpy()
    tested = np.isin(table["id"].to_numpy(), ids[fit._plan.splits[0] == 0])
    stopping, history = table["id"].to_numpy() % 5 == 0, _history(table, world)
    sums = {"before": 0.0, "after": 0.0}
    for name, logits in fitted_logits(fit, table, 0, np.arange(len(ids))).items():
        x = history if name == "treatment" else np.column_stack([history, table["treated"].to_numpy()])
        known, label = ~np.isnan(logits), table[_LABEL[name]].to_numpy()
        examples = known & ~tested & ((name != "event") | (table["lost"].to_numpy() == 0))
        training, held, test = (
            xgboost.DMatrix(x[rows], label[rows], base_margin=logits[rows], nthread=1)
            for rows in (examples & ~stopping, examples & stopping, known & tested)
        )
        trees = xgboost.train(
            _SETTINGS, training, 500, evals=[(held, "held")], early_stopping_rounds=20, verbose_eval=False
        )
        boosted = trees.predict(test, output_margin=True, iteration_range=(0, trees.best_iteration + 1))
        truth = table[TRUE_COLUMN[name]].to_numpy()[known & tested]
        sums["before"] += excess(logits[known & tested], truth)
        sums["after"] += excess(boosted, truth)
    return {name: 1000 * total / int(tested.sum()) for name, total in sums.items()}
