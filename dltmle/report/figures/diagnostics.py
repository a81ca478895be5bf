"""Figures of how well the models did."""

from __future__ import annotations

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dltmle.diagnostics.balance import DECISIONS
from dltmle.report import phrases
from dltmle.report.contents import Contents
from dltmle.report.figures.drawing import COLOURS, Drawing, text

_MOST_COVARIATES, _SMALLEST_BIN = 20, 30


def weights(contents: Contents) -> Figure | None:
    d = Drawing(contents)
    if len(d.question.times) == 1:
        return None
    titles = {
        "effective_sample_size": "Effective sample size",
        "largest_weight": "Largest weight",
        "total_weight": "Total weight per patient",
    }
    for axes, (column, title) in zip(d.axes(1, 3, 3), titles.items(), strict=True):
        for policy in d.policies:
            d.line(axes, d.x(d.question.times), d.by_period(policy)[column].cast(pl.Float64).to_numpy(), policy)
        if column == "total_weight":
            axes.axhline(1, color="0.4", linewidth=0.8)
        d.time_axis(axes, 3, titled=False)
        axes.set_title(title, fontsize="medium")
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    d.figure.supxlabel(text(phrases.time_axis(contents), 96), fontsize="medium")
    d.legend(d.policies)
    return d.figure


def balance(contents: Contents) -> Figure | None:
    """An older result has only each period's balance, in another sense, which is not drawn."""
    d, table = Drawing(contents), contents.diagnostics.get("balance_by_decision", pl.DataFrame())
    if not table.height or not (table := table.drop_nulls("unweighted")).height:
        return None
    table = table.with_columns(pl.col("unweighted", "weighted").cast(pl.Float64).abs())
    worst = table.group_by("covariate", maintain_order=True).agg(pl.col("unweighted").max())
    names = worst.sort("unweighted", maintain_order=True)["covariate"].to_list()[-_MOST_COVARIATES:]
    table = table.filter(pl.col("covariate").is_in(names))
    decisions = [decision for decision in DECISIONS if decision in table["decision"]]
    grid = d.axes(1, len(decisions), 1.8 + 0.25 * len(names), sharex=True, sharey=True)
    for axes, decision in zip(grid, decisions, strict=True):
        for policy in d.policies:
            rows = table.filter(policy=policy, decision=decision)
            y, colour = [names.index(name) for name in rows["covariate"]], d.style(policy)["color"]
            marker = d.style(policy)["marker"]
            axes.scatter(
                rows["unweighted"].to_numpy(), y, marker=marker, facecolors="none", edgecolors=colour, clip_on=False
            )
            axes.scatter(rows["weighted"].to_numpy(), y, marker=marker, color=colour, clip_on=False)
        axes.locator_params(axis="x", nbins=5)
        axes.axvline(0.1, color="0.4", linewidth=0.8)
        axes.set_title(decision.capitalize(), fontsize="medium")
    grid[0].set_yticks(range(len(names)), [text(contents.labels.term(name), 36) for name in names])
    grid[0].set(xlim=(0, None), ylim=(-0.5, len(names) - 0.5))
    d.figure.supxlabel(
        "Followers against deviators, in standard deviations: open before weighting, filled after", fontsize="medium"
    )
    d.legend(d.policies)
    return d.figure


def calibration(contents: Contents) -> Figure | None:
    d, table = (
        Drawing(contents),
        contents.diagnostics["calibration"].filter(pl.col("count") >= _SMALLEST_BIN).drop_nulls("observed"),
    )
    if not table.height:
        return None
    mechanisms = table["mechanism"].unique(maintain_order=True).to_list()[:4]
    for axes, name in zip(d.axes(1, len(mechanisms), 3.2), mechanisms, strict=True):
        rows = table.filter(pl.col("mechanism") == name)
        predicted, observed, count = (rows[column].to_numpy() for column in ("predicted", "observed", "count"))
        axes.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
        axes.errorbar(
            predicted,
            observed,
            2 * np.sqrt(predicted * (1 - predicted) / count),
            fmt="o",
            markersize=4,
            color=COLOURS[0],
        )
        top = min(1.03, 1.3 * max(predicted.max(), observed.max()))
        axes.locator_params(nbins=8 // len(mechanisms) + 1)
        axes.set(xlabel="Predicted", ylabel="Observed", xlim=(-top / 30, top), ylim=(-top / 30, top))
        axes.set_title(text(name, 80 // len(mechanisms), 2), fontsize="medium")
    return d.figure


def training(contents: Contents) -> Figure | None:
    d, table = Drawing(contents), contents.diagnostics.get("training", pl.DataFrame())
    if not table.height:
        return None
    titles = {"loss": "Training loss per patient", "validation_gain": "The network's held-out gain"}
    columns = [column for column in titles if table[column].null_count() < table.height]
    for axes, column in zip(d.axes(1, max(1, len(columns)), 3), columns, strict=False):
        for (fold,), rows in table.group_by("fold", maintain_order=True):
            axes.plot(
                rows["step"].to_numpy(),
                rows[column].to_numpy(),
                color=COLOURS[(fold - 1) % len(COLOURS)],
            )
        axes.set_title(titles[column], fontsize="medium")
        axes.set_xlabel("Step")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return d.figure
