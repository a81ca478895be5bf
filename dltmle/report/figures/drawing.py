"""What the figures share. They are plain `Figure` objects, so no display and no pyplot state is involved."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dltmle.errors import printable
from dltmle.inference.question import Question
from dltmle.report import phrases
from dltmle.report.contents import Contents, everyone

# Of Okabe and Ito's palette, which colour-blind readers can tell apart. Dashes and markers do the same in greyscale.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("solid", (0, (5, 1.5)), (0, (6, 1.5, 1.5, 1.5)), (0, (2.5, 1.2)))
_MARKERS = "os^Dv<>PXph*d8"
WIDTH = 8  # inches
MOST_BANDS, MOST_DOUBLE_BANDS = 4, 2  # policies whose intervals, and whose bands too, can share axes and still be read
_LEGEND_LETTERS = 105  # across the figure


def text(label: Any, width: int = 44, lines: int = 1) -> str:
    """Cut to fit. Dollar signs would start mathematics."""
    whole = printable(" ".join(str(label).split()))
    if len(whole) > width * lines:  # its end is often what tells it from others
        whole = f"{whole[: width * lines * 2 // 3 - 1]}…{whole[-(width * lines // 3) :]}"
    return "\n".join(textwrap.wrap(whole, width)).replace("$", r"\$")


def has_few_horizons(question: Question, horizons: int) -> bool:
    """Their intervals are then bars, as shading would say what lies between."""
    return horizons < min(len(question.times), 6) or horizons == 1


def tidy(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    return axes


class Drawing:
    def __init__(self, contents: Contents, figure: Figure | None = None, policies: list[str] | None = None) -> None:
        self.contents, self.question, self.figure = contents, contents.question, figure or Figure()
        self.policies = (policies or self.question.policies)[: len(_MARKERS)]
        times, ends = self.question.times, self.question.ends
        self._is_numeric = not isinstance(times[0], str)
        places = (phrases.times_since_entry(contents) or times) if self._is_numeric else range(1, len(times) + 1)
        self._places = np.array(places, float)
        self.position = dict(zip(times, self._places, strict=True))
        self.origin = self._places[0] - (ends[0] if ends and ends[0] and self._is_numeric else 1)

    def axes(self, rows: int = 1, columns: int = 1, height: float = 3.6, **options: Any) -> list[Any]:
        self.figure.set_layout_engine("constrained")
        self.figure.set_size_inches(WIDTH, height)
        return [*map(tidy, self.figure.subplots(rows, columns, squeeze=False, **options).flat)]

    def style(self, policy: str) -> dict[str, Any]:
        index = self.question.policies.index(policy)
        return {
            "color": COLOURS[index % len(COLOURS)],
            "linestyle": _DASHES[index % len(_DASHES)],
            "marker": _MARKERS[index % len(_MARKERS)],
            "markersize": 4,
        }

    def line(self, axes: Any, x: Any, y: Any, policy: str, **changes: Any) -> None:
        """With about eight markers, the last at its end."""
        marked = np.flatnonzero(np.isfinite(y))[:: -max(1, len(x) // 8)]
        axes.plot(x, y, markevery=marked.tolist(), **self.style(policy) | changes)

    def name(self, policy: str, width: int = 44, lines: int = 1) -> str:
        return text(self.contents.labels(policy), width, lines)

    def x(self, labels: Any) -> Any:
        return np.array([self.position[label] for label in labels])

    def ticks(self, most: int) -> Any:
        """Round numbers, or where periods are few or have names, the periods' own."""
        places = self._places
        letters = max(len(str(time)) for time in self.question.times)
        most = max(2, min(most, 8 * most // (letters + 3)))
        if not self._is_numeric:
            return places[:: -math.ceil(len(places) / most)][::-1]
        are_apart = np.diff(places, prepend=self.origin).min() * 1.5 * most >= places[-1] - self.origin
        if len(places) <= most and are_apart:
            return np.append(0, places) if self.origin == 0 else places
        ticks = MaxNLocator(most - 1, integer=bool((places % 1 == 0).all()), steps=[1, 2, 5, 10]).tick_values(
            self.origin, places[-1]
        )
        return ticks[(ticks >= self.origin) & (ticks <= places[-1])]

    def period_at(self, place: float) -> Any:
        """The label of the period that holds this place."""
        return self.question.times[int(np.searchsorted(self._places, place - 1e-9))]

    def period_after(self, place: float) -> Any:
        """The same of the moment just after it, or None at the end."""
        later = self.question.times[int(np.searchsorted(self._places, place + 1e-9)) :]
        return later[0] if later else None

    def time_axis(self, axes: Any, most: int = 8, titled: bool = True) -> None:
        ticks, margin = self.ticks(most), 0.02 * (self._places[-1] - self.origin)
        labels = [f"{own:.10g}" if self._is_numeric else text(self.period_at(own), 20) for own in ticks]
        axes.set_xticks(ticks, labels)
        axes.set_xlim(self.origin - margin, self._places[-1] + margin)
        if titled:
            axes.set_xlabel(text(phrases.time_axis(self.contents), 12 * most))

    def legend_parts(self, policies: list[str]) -> tuple[list[Line2D], list[str]]:
        return [Line2D([], [], **self.style(own)) for own in policies], [self.name(own, 44, 2) for own in policies]

    def legend(self, policies: list[str], more: dict[str, dict[str, Any]] | None = None) -> None:
        """Above the axes, where it hides nothing. The figure grows to hold it."""
        handles, names = self.legend_parts(policies)
        handles, names = handles + [Line2D([], [], **own) for own in (more or {}).values()], names + list(more or {})
        letters = max(len(line) for name in names for line in name.split("\n") or [""])
        columns = max(1, min(len(names), _LEGEND_LETTERS // (letters + 9)))
        lines = -(-len(names) // columns) * max(1 + name.count("\n") for name in names)
        self.figure.set_figheight(self.figure.get_figheight() + 0.2 * lines)
        self.figure.legend(
            handles, names, loc="outside upper center", ncols=columns, frameon=False, fontsize="small", handlelength=3
        )

    def by_period(self, policy: str) -> pl.DataFrame:
        return everyone(self.contents.diagnostics["weights"]).filter(pl.col("policy") == policy)
