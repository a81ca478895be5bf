"""What gave the answer: each component's held-out gain in each model, and what the search found, over all the folds."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict

import polars as pl

from dltmle.errors import Notice
from dltmle.estimand.task import Task
from dltmle.learners.apart import ApartModel
from dltmle.learners.groundwork import Groundwork
from dltmle.learners.linear.form import Form
from dltmle.learners.network.model import TransformerModel
from dltmle.learners.protocol import Model
from dltmle.learners.scoring import LATER, OUTCOME, Gain
from dltmle.learners.search.wording import in_words

_GAINS = {"model": pl.String, "component": pl.String, "gain": pl.Float64, "weight": pl.Float64, "rows": pl.Int64}


def _gains(model: Model) -> list[Gain]:
    if isinstance(model, ApartModel):
        of_values = (OUTCOME, LATER)
        mechanisms = [own for own in _gains(model.mechanisms) if own.model not in of_values]
        return mechanisms + [own for own in _gains(model.values) if own.model in of_values]
    return list(model.gains) if isinstance(model, Groundwork | TransformerModel) else []


def components_table(models: list[Model]) -> pl.DataFrame:
    """`gain` is in log likelihood for each thousand held-out rows, and `weight` is the mean over the folds."""
    gains = pl.DataFrame([asdict(own) for model in models for own in _gains(model)], _GAINS)
    gains = gains.with_row_index("order").sort(pl.col("order").min().over("model"), maintain_order=True)
    table = gains.group_by("model", "component", maintain_order=True).agg(
        gain=1000 * pl.col("gain").sum() / pl.col("rows").sum(),
        weight=pl.col("weight").sum() / len(models),
        folds_used=(pl.col("weight") > 0).sum().cast(pl.Int64),
        held_out_rows=pl.col("rows").sum(),
    )
    return table.with_columns(pl.when(pl.col("gain").is_finite()).then("gain"))


def _forms(model: Model) -> list[Form]:
    if isinstance(model, ApartModel):
        return _forms(model.mechanisms) + _forms(model.values)
    if isinstance(model, TransformerModel):
        return _forms(model.groundwork) if model.corrects and model.groundwork else []
    return [model.path.form] if isinstance(model, Groundwork) else []


def _found(form: Form, task: Task) -> list[tuple[str, str]]:
    schema, flags, features = task.estimand.schema, form.items.flags, task.features.names
    names = {
        "feature": [*features, *map(schema.code_name, form.items.own_columns)],
        "previous action": [f"lag({', '.join(schema.roles.treatment)})"],
        "period": ["period"],
        "rare": ["the number of codes", "the number of codes so far", "a score of the codes"],
    }
    found = [("term", in_words(signal, names)) for signal in form.found.signals]
    for item in form.scores.certain if form.scores and found else ():
        found.append(("code", features[flags[item]] if item < len(flags) else schema.code_name(item - len(flags))))
    return found


def faint_warnings(models: list[Model]) -> list[Notice]:
    """A confounder acts on two responses at least."""
    if not any(form.faint and form.faint.effects.shape[2] > 1 for model in models for form in _forms(model)):
        return []
    message = "Many covariates, each too faint to be singled out, together predict treatment, loss or the outcome. They are adjusted for as a whole, which leaves some of their confounding where patients are few for so many columns, and the intervals do not allow for that. Give summaries of them, such as a known risk score, as covariates too."
    return [Notice("faint_confounding", message)]


def findings_table(models: list[Model], task: Task) -> pl.DataFrame:
    """Each term that the search kept, and each code or rare flag in its scores, with the number of folds that found it."""
    folds: Counter[tuple[str, str]] = Counter()
    for model in models:
        folds.update(list(dict.fromkeys(own for form in _forms(model) for own in _found(form, task))))
    rows = [(kind, words, count) for (kind, words), count in folds.items()]
    table = pl.DataFrame(rows, {"kind": pl.String, "finding": pl.String, "folds": pl.Int64}, orient="row")
    return table.sort("kind", "folds", descending=True, maintain_order=True)
