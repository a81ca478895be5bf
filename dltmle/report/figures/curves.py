"""Figures of estimates over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from dltmle.report import phrases
from dltmle.report.between_horizons import in_every_period
from dltmle.report.contents import Contents, everyone
from dltmle.report.figures.drawing import MOST_BANDS, MOST_DOUBLE_BANDS, Drawing, has_few_horizons, text

MOST_PANELS = 15
_BARS_APART = 2.2  # points
_UNSUPPORTED: dict[str, Any] = {"linestyle": ":", "marker": "", "linewidth": 1}
_COLUMNS = ("estimate", "lower", "upper", "band_lower", "band_upper")


def _beyond_the_limits(axes: Any, x: Any, y: Any, **style: Any) -> None:
    """A line that the axes do not stretch to hold."""
    limits = axes.dataLim.frozen()
    axes.plot(x, y, **style)
    axes.dataLim.set(limits)


def _bars(d: Drawing, axes: Any, x: Any, shown: Any, policy: str, aside: float, with_bars: bool) -> None:
    """So that it hides no other, a policy's bar stands some points `aside` from its marker."""
    if with_bars:
        beside = axes.transData + ScaledTranslation(_BARS_APART * aside / 72, 0, axes.figure.dpi_scale_trans)
        axes.vlines(x, shown[1], shown[2], color=d.style(policy)["color"], linewidth=1.2).set_transform(beside)
    d.line(axes, x, shown[0], policy, linestyle="")


def _curves(
    d: Drawing, axes: Any, table: pl.DataFrame, factor: float, policies: list[str], bands: int, from_zero: bool
) -> None:
    """`bands` counts the intervals and the simultaneous band. The axes' limits follow only what is supported."""
    for place, policy in enumerate(policies):
        rows, style = table.filter(pl.col("policy") == policy), d.style(policy)
        x, every = d.x(rows["horizon"]), factor * rows["estimate"].cast(pl.Float64).to_numpy()
        shown = factor * rows.select(pl.when("supported").then(pl.col(_COLUMNS).cast(pl.Float64))).to_numpy().T
        is_horizon = rows["is_horizon"].to_numpy()
        if has_few := has_few_horizons(d.question, is_horizon.sum()):
            _bars(d, axes, x[is_horizon], shown[:, is_horizon], policy, place - (len(policies) - 1) / 2, bands > 0)
            if is_horizon.all():  # a line would say what lies between
                continue
        if from_zero:
            x, every, shown = np.append(d.origin, x), np.append(0, every), np.pad(shown, ((0, 0), (1, 0)))
            is_horizon = np.append(True, is_horizon)
        d.line(axes, x, shown[0], policy, **{"marker": ""} if has_few else {})
        if (is_lost := np.isnan(shown[0])).any():
            with_its_ends = np.convolve(is_lost, [1, 1, 1])[1:-1] > 0
            _beyond_the_limits(axes, x, np.where(with_its_ends, every, np.nan), color=style["color"], **_UNSUPPORTED)
        if has_few or not bands:
            continue
        x, shown = x[is_horizon], shown[:, is_horizon]
        axes.fill_between(x, shown[1], shown[2], color=style["color"], alpha=0.12, linewidth=0)
        for ends in shown[3:] if bands > 1 else ():
            axes.plot(x, ends, color=style["color"], linestyle=style["linestyle"], linewidth=0.5)


def _whole_curves(contents: Contents) -> pl.DataFrame:
    return in_every_period(
        contents.question, contents.every_fitted_horizon(), everyone(contents.diagnostics["weights"])
    )


def _of_subgroup(contents: Contents, group: Any) -> pl.DataFrame:
    tables = (own.filter(pl.col("group") == group) for own in (contents.estimates, contents.diagnostics["weights"]))
    return in_every_period(contents.question, *tables)


def _without_bare_limits(d: Drawing, table: pl.DataFrame) -> pl.DataFrame:
    """Where no follower of a policy ever has the event, its limits say only how few they are, and would dwarf the curves."""
    estimates = everyone(d.contents.estimates).filter("supported")
    with_events = estimates.filter(pl.col("estimate") != 0)["policy"].unique().to_list()
    if not (d.question.never_falls and with_events):
        return table
    return table.with_columns(pl.when(pl.col("policy").is_in(with_events)).then(pl.col(_COLUMNS[1:])))


def _key(table: pl.DataFrame) -> dict[str, dict[str, Any]]:
    return {} if table["supported"].all() else {phrases.UNSUPPORTED: _UNSUPPORTED | {"color": "0.3"}}


def _estimates(d: Drawing, axes: Any, table: pl.DataFrame, policies: list[str], bands: int = 2) -> None:
    bands = min(bands, sum(len(policies) <= most for most in (MOST_BANDS, MOST_DOUBLE_BANDS)))
    table = _without_bare_limits(d, table) if len(policies) > 1 else table
    _curves(d, axes, table, phrases.scale(d.contents), policies, bands, d.question.never_falls)
    axes.autoscale_view()


def _outcome_axis(d: Drawing, axes: Any) -> None:
    if d.question.never_falls:
        axes.set_ylim(bottom=0)
    axes.set_ylabel(text(phrases.in_unit(d.contents, phrases.capital(phrases.quantity(d.contents))), 38, 2))


def _one_time(d: Drawing, axes: Any, table: pl.DataFrame) -> None:
    """With a single period there is no curve, and each policy has a row."""
    factor = phrases.scale(d.contents)
    for place, policy in enumerate(d.policies):
        (row,) = table.filter(pl.col("policy") == policy).to_dicts()
        if not row["supported"] or row["estimate"] is None:
            axes.text(0.5, place, phrases.UNSUPPORTED, transform=axes.get_yaxis_transform(), ha="center", va="center")
            continue
        axes.plot(factor * row["estimate"], place, **d.style(policy) | {"markersize": 6})
        if row["lower"] is not None:
            axes.hlines(place, factor * row["lower"], factor * row["upper"], color=d.style(policy)["color"])
    axes.set_yticks(range(len(d.policies)), [d.name(policy, 30, 2) for policy in d.policies])
    axes.set_ylim(len(d.policies) - 0.5, -0.5)
    axes.set_xlabel(text(phrases.in_unit(d.contents, phrases.capital(phrases.quantity(d.contents))), 60, 2))


def _main(d: Drawing, axes: Any) -> dict[str, dict[str, Any]] | None:
    """Returns what a legend needs beside the policies, or None if it needs no legend."""
    table = _whole_curves(d.contents).filter(pl.col("policy").is_in(d.policies))
    if len(d.question.times) == 1:
        _one_time(d, axes, table)
        return None
    _estimates(d, axes, table, d.policies)
    d.time_axis(axes)
    _outcome_axis(d, axes)
    return _key(table)


def draw_curves(contents: Contents, axes: Any, policies: list[str]) -> Any:
    """In the user's own axes, whose figure keeps its size and its layout."""
    if _main(d := Drawing(contents, axes.figure, policies), axes) is not None:
        axes.legend(*d.legend_parts(d.policies), frameon=False, fontsize="small")
    return axes.figure


def _count_at(d: Drawing, by_period: pl.DataFrame, place: float) -> str:
    """For an event it is the risk set of the period that starts there, and at the end those who are left."""
    question = d.question
    time = d.period_after(place) if question.survival else d.period_at(place)
    if time is not None:
        return phrases.count(by_period.filter(pl.col("time") == time)["followers"].item())
    if question.competing or question.trials == "every":  # the table does not have all the patients who then left
        return ""
    return phrases.count((by_period["followers"] - by_period["events"])[-1])


def _at_risk(d: Drawing, axes: Any, limits: tuple[float, float]) -> None:
    axes.set(xlim=limits, ylim=(len(d.policies) - 0.5, -0.5), xticks=[], frame_on=False)
    axes.set_yticks(range(len(d.policies)), [d.name(policy, 26) for policy in d.policies], fontsize="small")
    axes.set_title("At risk and following the policy", loc="left", fontsize="small")
    axes.grid(False)
    letters = 1
    for row, policy in enumerate(d.policies):
        by_period = d.by_period(policy)
        for place in d.ticks(8):
            count = _count_at(d, by_period, place)
            axes.text(place, row, count, ha="center", va="center", fontsize="small", in_layout=row == 0)
            letters = max(letters, len(count))
    axes.tick_params(length=0, pad=6 + 2.8 * letters)  # a count at the axes' edge is centred on it


def curves_figure(contents: Contents, figure: Figure | None = None, policies: list[str] | None = None) -> Figure:
    d = Drawing(contents, figure, policies)
    if len(d.question.times) == 1:
        _main(d, d.axes(height=1 + 0.45 * len(d.policies))[0])
        return d.figure
    strip = 0.2 * len(d.policies)
    main, counts = d.axes(2, 1, 4.2 + strip, height_ratios=[3.3, strip])
    d.legend(d.policies, _main(d, main))
    _at_risk(d, counts, main.get_xlim())
    return d.figure


def _panels(d: Drawing, panels: list[tuple[str, pl.DataFrame, list[str]]]) -> None:
    """Each has a title, its rows and its policies."""
    columns = min(3, len(panels))
    rows = -(-len(panels) // columns)
    grid = d.axes(rows, columns, 0.5 + 2.2 * rows, sharey=True)
    for axes, (title, table, policies) in zip(grid, panels, strict=False):
        _estimates(d, axes, table, policies, bands=1)
        d.time_axis(axes, 4, titled=False)
        axes.set_title(text(title, 84 // columns, 2), fontsize="small")
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    if d.question.never_falls:
        grid[0].set_ylim(bottom=0)
    d.figure.supxlabel(text(phrases.time_axis(d.contents), 80), fontsize="medium")
    d.figure.supylabel(
        text(phrases.in_unit(d.contents, phrases.capital(phrases.quantity(d.contents))), 28 * rows, 2),
        fontsize="medium",
    )


def each_policy(contents: Contents) -> Figure | None:
    d = Drawing(contents)
    if len(d.policies) <= MOST_BANDS or len(d.question.times) == 1:
        return None
    table = _whole_curves(contents)
    _panels(d, [(contents.labels(policy), table, [policy]) for policy in d.policies])
    return d.figure


def subgroups(contents: Contents) -> Figure | None:
    d, table = Drawing(contents), contents.estimates
    if not contents.subgroups or len(d.question.times) == 1:
        return None
    groups = contents.subgroups[:MOST_PANELS]
    _panels(d, [(phrases.group(contents, own), _of_subgroup(contents, own), d.policies) for own in groups])
    d.legend(d.policies, _key(table))
    return d.figure


def contrasts(contents: Contents) -> Figure | None:
    d, table = Drawing(contents), everyone(contents.contrasts).with_columns(is_horizon=True)
    horizons, supported = table["horizon"].n_unique(), table.filter("supported")
    if horizons < 2 or supported.is_empty():
        return None
    drawn = supported if has_few_horizons(d.question, horizons) else table  # with no line, nothing can be dotted
    policies = [own for own in d.policies if own in drawn["policy"]]
    if not policies:
        return None
    kinds = ["difference", "ratio"][: 1 + (d.question.is_risk or d.question.recurrent)]
    for axes, kind in zip(d.axes(1, len(kinds), 3.4), kinds, strict=True):
        rows, is_ratio = _without_bare_limits(d, table.filter(pl.col("kind") == kind)), kind == "ratio"
        if is_ratio:  # with no events in one arm it says nothing
            rows = rows.with_columns(estimate=pl.when(pl.col("lower").is_not_null()).then("estimate"))
        bands = int(len(policies) <= MOST_BANDS)
        _curves(
            d,
            axes,
            rows,
            1 if is_ratio else phrases.scale(contents),
            policies,
            bands,
            d.question.never_falls and not is_ratio,
        )
        axes.axhline(is_ratio, color="0.4", linewidth=0.8)
        axes.autoscale_view()
        d.time_axis(axes, 5)
        axes.set_title(f"{kind.capitalize()} against\n{d.name(table['reference'][0], 38)}", fontsize="medium")
        if is_ratio:  # the first horizons' intervals can be vast
            axes.set_ylim(0, min(axes.get_ylim()[1], 3 * max([1, *rows.filter("supported")["estimate"].drop_nulls()])))
        else:
            axes.set_ylabel(text(phrases.capital(phrases.unit(contents, of_difference=True)), 30))
    d.legend(policies, _key(drawn))
    return d.figure


def crude(contents: Contents) -> Figure | None:
    d, table = Drawing(contents), _whole_curves(contents)
    if len(d.question.times) == 1:
        return None
    (axes,) = d.axes()
    _estimates(d, axes, table, d.policies, bands=0)
    for policy in d.policies:
        rows = d.by_period(policy).drop_nulls("crude")
        rows = rows.filter("supported") if "supported" in rows.columns else rows
        y = phrases.scale(contents) * rows["crude"].cast(pl.Float64).to_numpy()
        d.line(axes, d.x(rows["time"]), y, policy, linewidth=0.6, markerfacecolor="white")
    d.time_axis(axes)
    _outcome_axis(d, axes)
    d.legend(
        d.policies,
        {"crude": {"color": "0.3", "linewidth": 0.6, "marker": "o", "markerfacecolor": "white"}} | _key(table),
    )
    return d.figure
