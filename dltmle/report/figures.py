"""The report's figures. They are plain `Figure` objects, so no display and no pyplot state is involved."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dltmle.diagnostics.balance import DECISIONS
from dltmle.report import words
from dltmle.report.contents import Contents

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_POLICIES, _MOST_COVARIATES, _MOST_GROUPS = 14, 20, 12
_SMALLEST_BIN = 30


def _text(label: Any) -> str:
    """Dollar signs would start mathematics."""
    text = str(label)
    return (text if len(text) <= 44 else text[:43] + "…").replace("$", r"\$")


class _Drawing:
    def __init__(self, contents: Contents, figure: Figure | None = None) -> None:
        self.contents, self.question = contents, contents.question
        self.figure = figure or Figure()
        self.figure.set_layout_engine("constrained")
        times = self.question.times
        self.numeric = not isinstance(times[0], str)
        self.position = {time: time if self.numeric else index for index, time in enumerate(times)}
        self.policies = self.question.policies[:_MOST_POLICIES]

    def axes(self, rows: int = 1, columns: int = 1, height: float = 3.6, **options: Any) -> list[Any]:
        self.figure.set_size_inches(8, height)
        grid = list(self.figure.subplots(rows, columns, squeeze=False, **options).flat)
        for axes in grid:
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="y", color="0.92")
            axes.set_axisbelow(True)
        return grid

    def style(self, policy: str) -> dict[str, Any]:
        index = self.question.policies.index(policy)
        return {"color": _COLOURS[index % len(_COLOURS)], "marker": "os"[index // len(_COLOURS) % 2], "markersize": 3}

    def x(self, labels: Any) -> list[Any]:
        return [self.position[label] for label in labels]

    def ticks(self, most: int = 8) -> list[Any]:
        times = self.question.times
        return times[::-1][:: -(-len(times) // most)][::-1]

    def time_axis(self, axes: Any, most: int = 8) -> None:
        axes.update_datalim([(x, 0) for x in self.x(self.ticks(most))], updatey=False)  # also where no horizon is
        axes.set_xticks(self.x(self.ticks(most)), [_text(time) for time in self.ticks(most)])
        axes.set_xlabel(_text(self.question.time_name))

    def legend(self, axes: Any, policies: list[str]) -> None:
        lines = [axes.plot([], [], **self.style(policy))[0] for policy in policies]
        axes.legend(lines, [_text(policy) for policy in policies], frameon=False, fontsize="small")

    def curves(self, axes: Any, table: pl.DataFrame, bands: bool = True) -> None:
        for policy in self.policies:
            rows = table.filter(pl.col("policy") == policy)
            x, style = self.x(rows["horizon"]), self.style(policy)
            shown = rows.select(pl.when("supported").then(pl.col("estimate", "^.*(lower|upper)$")))
            if not rows["supported"].all():
                axes.plot(x, rows["estimate"].to_numpy(), linestyle=":", markerfacecolor="white", **style)
            axes.plot(x, shown["estimate"].to_numpy(), **style)
            if shown["lower"].count() == 1:
                axes.vlines(x, shown["lower"].to_numpy(), shown["upper"].to_numpy(), color=style["color"])
            for lower, upper in (("lower", "upper"), ("band_lower", "band_upper"))[: 1 + bands]:
                axes.fill_between(
                    x, shown[lower].to_numpy(), shown[upper].to_numpy(), color=style["color"], alpha=0.13, linewidth=0
                )
        if not table["supported"].all():
            self.figure.supxlabel(f"Dotted: {words.UNSUPPORTED}", fontsize="small")

    def by_period(self, policy: str) -> pl.DataFrame:
        return words.everyone(self.contents.diagnostics["weights"]).filter(pl.col("policy") == policy)


def curves_figure(contents: Contents, figure: Figure | None = None) -> Figure:
    d = _Drawing(contents, figure)
    strip = 0.3 + 0.22 * len(d.policies)
    main, counts = d.axes(2, 1, 4 + strip, height_ratios=[3.4, strip])
    d.curves(main, words.everyone(contents.estimates))
    d.time_axis(main)
    d.legend(main, d.policies)
    main.set_ylabel(_text(words.quantity(contents)))
    if d.question.never_falls:
        main.set_ylim(bottom=0)
    counts.set(xlim=main.get_xlim(), ylim=(len(d.policies) - 0.5, -0.5), xticks=[])
    counts.set_yticks(range(len(d.policies)), [_text(policy) for policy in d.policies], fontsize="small")
    counts.set_title("At risk and following the policy", loc="left", fontsize="small")
    counts.set_frame_on(False)
    counts.grid(False)
    counts.tick_params(length=0, pad=12)
    for row, policy in enumerate(d.policies):
        followers = dict(d.by_period(policy).select("time", "followers").rows())
        for time in d.ticks():
            counts.text(
                d.position[time],
                row,
                f"{followers[time]:,}",
                ha="center",
                va="center",
                fontsize="small",
                color=d.style(policy)["color"],
            )
    return d.figure


def _contrasts(contents: Contents) -> Figure | None:
    d, table = _Drawing(contents), words.everyone(contents.contrasts)
    if not table.height:
        return None
    for axes, kind, null in zip(d.axes(1, 2), ("difference", "ratio"), (0, 1), strict=True):
        rows = table.filter(pl.col("kind") == kind)
        d.curves(axes, rows)
        d.time_axis(axes, 5)
        axes.axhline(null, color="0.4", linewidth=0.8)
        axes.set_title(f"{kind.capitalize()} against {_text(table['reference'][0])}", fontsize="medium")
        if kind == "ratio":  # the first horizons' intervals can be vast
            ratios, (bottom, top) = [0, 1, *rows["estimate"].drop_nulls()], axes.get_ylim()
            axes.set_ylim(max(bottom, 3 * min(ratios)), min(top, 3 * max(ratios)))
    d.legend(d.figure.axes[0], [policy for policy in d.policies if policy != table["reference"][0]])
    return d.figure


def _subgroups(contents: Contents) -> Figure | None:
    d, groups = _Drawing(contents), contents.subgroups[:_MOST_GROUPS]
    if not groups:
        return None
    columns = min(3, len(groups))
    rows = -(-len(groups) // columns)
    grid = d.axes(rows, columns, 2.8 * rows, sharey=True)
    for axes, group in zip(grid, groups, strict=False):
        d.curves(axes, contents.estimates.filter(pl.col("group") == group))
        d.time_axis(axes, 4)
        axes.set_title(_text(f"{d.question.by} = {group}"), fontsize="medium")
    for axes in grid[len(groups) :]:
        axes.set_visible(False)
    d.legend(grid[0], d.policies)
    return d.figure


def _crude(contents: Contents) -> Figure:
    d = _Drawing(contents)
    (axes,) = d.axes()
    d.curves(axes, words.everyone(contents.estimates), bands=False)
    for policy in d.policies:
        rows = d.by_period(policy).drop_nulls("crude")
        axes.plot(d.x(rows["time"]), rows["crude"].to_numpy(), linestyle="--", **d.style(policy) | {"marker": "x"})
    d.time_axis(axes)
    d.legend(axes, d.policies)
    axes.set_ylabel(_text(words.quantity(contents)))
    return d.figure


def _weights(contents: Contents) -> Figure:
    d = _Drawing(contents)
    titles = {
        "effective_sample_size": "Effective sample size",
        "largest_weight": "Largest weight",
        "total_weight": "Total weight per patient",
    }
    for axes, (column, title) in zip(d.axes(1, 3, 3), titles.items(), strict=True):
        for policy in d.policies:
            axes.plot(d.x(d.question.times), d.by_period(policy)[column].to_numpy(), **d.style(policy))
        d.time_axis(axes, 4)
        axes.set_title(title, fontsize="medium")
        axes.set_ylim(bottom=0)
    axes.axhline(1, color="0.4", linewidth=0.8)
    d.legend(d.figure.axes[0], d.policies)
    return d.figure


def _balance(contents: Contents) -> Figure | None:
    """An older result has only each period's balance, in another sense, which is not drawn."""
    d, table = _Drawing(contents), contents.diagnostics.get("balance_by_decision", pl.DataFrame())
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
            axes.scatter(rows["unweighted"].to_numpy(), y, facecolors="none", edgecolors=colour)
            axes.scatter(rows["weighted"].to_numpy(), y, color=colour)
        axes.axvline(0.1, color="0.4", linewidth=0.8)
        axes.set_title(decision.capitalize(), fontsize="medium")
    grid[0].set_yticks(range(len(names)), [_text(name) for name in names])
    grid[0].set_xlim(left=0)
    d.figure.supxlabel(
        "Followers against deviators, in standard deviations: hollow without weights, filled with", fontsize="medium"
    )
    d.legend(grid[-1], d.policies)
    return d.figure


def _calibration(contents: Contents) -> Figure | None:
    d, table = _Drawing(contents), contents.diagnostics["calibration"].filter(pl.col("count") >= _SMALLEST_BIN)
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
            color=_COLOURS[0],
        )
        top = min(1.03, 1.3 * max(predicted.max(), observed.max()))
        axes.set(xlabel="Predicted", ylabel="Observed", xlim=(-top / 30, top), ylim=(-top / 30, top))
        axes.set_title(_text(name), fontsize="medium")
    return d.figure


def _training(contents: Contents) -> Figure | None:
    d, table = _Drawing(contents), contents.diagnostics.get("training", pl.DataFrame())
    if not table.height:
        return None
    titles = {"loss": "Training loss per patient", "validation_gain": "The network's held-out gain"}
    columns = [column for column in titles if table[column].null_count() < table.height]
    for axes, column in zip(d.axes(1, max(1, len(columns)), 3), columns, strict=False):
        for (fold,), rows in table.group_by("fold", maintain_order=True):
            axes.plot(
                rows["step"].to_numpy(),
                rows[column].to_numpy(),
                label=f"fold {fold}",
                color=_COLOURS[(fold - 1) % len(_COLOURS)],
            )
        axes.set_title(titles[column], fontsize="medium")
        axes.set_xlabel("Step")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.legend(frameon=False, fontsize="small")
    return d.figure


# For each figure: what draws it, its title and its caption.
FIGURES: dict[str, tuple[Callable[[Contents], Figure | None], str, str]] = {
    "curves": (curves_figure, "Curves", "Dark shading is the {level} interval at each horizon. Light shading is the band that holds over all of them at once."),
    "contrasts": (_contrasts, "Contrasts over time", "With {level} intervals and simultaneous bands."),
    "subgroups": (_subgroups, "Subgroups", "Each is targeted on its own, from the same fit."),
    "crude": (_crude, "Crude beside adjusted", "Dashed lines are the outcomes of those who happened to follow each policy, with no adjustment."),
    "weights": (_weights, "Weights", "Total weight stays near 1 when the treatment and censoring models are right and every kind of patient can follow the policy."),
    "balance": (_balance, "Balance", "Those who follow a policy against those who deviate from it, at the first decision and at later ones: open before weighting, filled after. The line is at 0.1. A modified policy is not meant to balance."),
    "calibration": (_calibration, "Calibration", "Predicted against observed probabilities. Bars are two standard errors, and should mostly cross the line."),
    "training": (_training, "Training", "The gain is in log likelihood, over the regressions that the network corrects. Where it is zero, they stand alone."),
}  # fmt: skip


def rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dltmle"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the SVG keeps the text, for the reader's own fonts
        figure.savefig(buffer, format=kind, dpi=200, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()
