"""Figures for a reviewer's questions: who benefits, how much confounding the answer bears, and who was in the study."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dltmle.errors import counted
from dltmle.report import phrases
from dltmle.report.contents import Contents
from dltmle.report.figures.drawing import WIDTH, Drawing, text

MOST_ROWS, MOST_BOUNDED = 48, 6


def forest_rows(contents: Contents) -> list[tuple[str, phrases.Row | None]]:
    """Each policy's heading, which has no row, and then its subgroups."""
    if not contents.subgroups or not contents.contrasts.height:
        return []
    table = contents.at_headline(contents.contrasts.filter(kind="difference"))
    rows: list[tuple[str, phrases.Row | None]] = []
    tests = dict(contents.at_headline(contents.answers["interactions"]).select("policy", "p_value").rows())
    for own in table.partition_by("policy"):
        policy = own["policy"][0]
        test = "" if tests[policy] is None else f" (interaction {phrases.p_equals(tests[policy])})"
        rows.append((text(contents.labels(policy), 24) + test, None))
        rows += [(text(phrases.group(contents, row["group"])), row) for row in own.to_dicts()]
    return rows


def forest(contents: Contents) -> Figure | None:
    d, rows, factor = Drawing(contents), forest_rows(contents)[:MOST_ROWS], phrases.scale(contents)
    if not any(row and row["supported"] and row["lower"] is not None for _, row in rows):
        return None
    (axes,) = d.axes(height=1.1 + 0.25 * len(rows))
    for place, (_, row) in enumerate(rows):
        if row and row["supported"] and row["lower"] is not None:
            colour = d.style(row["policy"])["color"]
            axes.hlines(place, factor * row["lower"], factor * row["upper"], color=colour)
            axes.plot(factor * row["estimate"], place, "D" if row["group"] is None else "s", color=colour, markersize=5)
    axes.axvline(0, color="0.4", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [name for name, _ in rows], fontsize="small")
    for label, (_, row) in zip(axes.get_yticklabels(), rows, strict=True):
        label.set_fontweight("normal" if row else "bold")
    numbers = axes.secondary_yaxis("right")
    numbers.set_yticks(
        range(len(rows)),
        [phrases.estimate_and_interval(contents, row) if row else "" for _, row in rows],
        fontsize="small",
    )
    for own, side in ((axes, "left"), (numbers, "right")):
        own.tick_params(axis="y", length=0)
        own.spines[side].set_visible(False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=5)
    axes.grid(False)
    against = f"Difference from {contents.labels(contents.contrasts['reference'][0])}"
    axes.set_xlabel(text(phrases.in_unit(contents, against, of_difference=True), 40, 2))
    return d.figure


def bounded_contrasts(contents: Contents) -> list[dict[str, Any]]:
    return contents.answers["tipping"].filter("supported").to_dicts() if "tipping" in contents.answers else []


def sensitivity(contents: Contents) -> Figure | None:
    tipping = bounded_contrasts(contents)[:MOST_BOUNDED]
    if not tipping:
        return None
    d, columns, factor = Drawing(contents), min(len(tipping), 2), phrases.scale(contents)
    grid = d.axes(rows := -(-len(tipping) // columns), columns, 3 * rows)
    for axes, tips in zip(grid, tipping, strict=False):
        own = contents.grid_of_bounds().filter(policy=tips["policy"], reference=tips["reference"])
        largest = max(1.5, 1.3 * (tips["gamma_of_estimate"] or 10), *contents.answers["sensitivity"]["gamma"])
        own = own.filter(pl.col("gamma").shift(fill_value=1) < largest)
        gamma, colour = own["gamma"].to_numpy(), d.style(tips["policy"])["color"]
        low, high, lower, upper = factor * own.select("low", "high", "lower", "upper").to_numpy().T
        axes.fill_between(gamma, lower, upper, color=colour, alpha=0.12, linewidth=0)
        axes.fill_between(gamma, low, high, facecolor=colour, edgecolor=colour, alpha=0.35)
        axes.axhline(0, color="0.4", linewidth=0.8)
        if (tips["gamma"] or 1) > 1:
            axes.axvline(tips["gamma"], color="0.2", linewidth=0.8, linestyle="--")
        ticks = [
            own for own in ((1, 1.25, 1.5, 1.75, 2) if gamma[-1] <= 2 else (1, 1.5, 2, 3, 5, 10)) if own <= gamma[-1]
        ]
        axes.set(
            xscale="log",
            xlim=(1, gamma[-1]),
            xlabel="Γ",
            ylabel=text(phrases.in_unit(contents, "Difference", True), 32),
        )
        axes.set_xticks(ticks, [f"{own:g}" for own in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_title(
            f"{d.name(tips['policy'], 38)} against\n{d.name(tips['reference'], 24)} {text(phrases.when(contents, tips['horizon']), 20)}",
            fontsize="medium",
        )
    for axes in grid[len(tipping) :]:
        axes.set_visible(False)
    return d.figure


def _patients(count: int | None) -> str:
    return "* patients" if count is None else counted(count, "patient")


def _left_out(row: phrases.Row, noun: str) -> str:
    """Where a trial starts in every period, a step may leave out periods and no patient."""
    patients = _patients(row["patients_left_out"])
    return patients if noun == "patients" else f"{phrases.count(row['periods_left_out'])} periods, and {patients}"


def flow(contents: Contents) -> Figure | None:
    """Boxes down the left, with those who were left out between them on the right. Places are in lines of text."""
    if "endings" not in contents.diagnostics:
        return None
    first, *steps = contents.diagnostics["flow"].to_dicts()
    noun = "periods" if contents.question.trials == "every" else "patients"
    left_out = [text(f"{row['step']}: {_left_out(row, noun)}", 46, 2) for row in steps if row[f"{noun}_left_out"] != 0]
    endings = [f"{phrases.count(count)} {ending}" for ending, count in contents.diagnostics["endings"].rows()]
    boxes = [(0.25, f"{_patients(first['patients'])} at risk in the table")]
    if left_out:
        boxes.append((0.72, "\n".join(["Left out, by the first condition not met:", *left_out])))
    boxes += [(0.25, f"{phrases.population(contents)} analysed"), (0.25, "\n".join(endings))][0 if steps else 1 :]
    heights = np.array([own.count("\n") + 1 for _, own in boxes]) + 2.4
    middles, figure = heights.cumsum() - heights / 2, Figure(figsize=(WIDTH, 0.18 * heights.sum()))
    axes: Any = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(heights.sum(), 0))
    axes.set_axis_off()
    frame = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": "0.2"}
    arrow = {"arrowstyle": "-|>", "color": "0.2", "shrinkA": 0, "shrinkB": 0}
    shift, above = 0.0 if left_out else 0.25, None
    for (x, words), y, height in zip(boxes, middles, heights, strict=True):
        axes.text(x + shift, y, words, ha="center", va="center", ma="left", bbox=frame)
        if x > 0.25:
            axes.plot([0.25, x], [y, y], color="0.2", linewidth=1)
            continue
        if above is not None:
            axes.annotate("", (x + shift, y - height / 2 + 0.7), (x + shift, above), arrowprops=arrow, zorder=1)
        above = y
    return figure
