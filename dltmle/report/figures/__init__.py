"""The report's figures, drawn and turned into files."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from dltmle.errors import Notice, listed, warn
from dltmle.report import phrases
from dltmle.report.blocks import Picture
from dltmle.report.contents import Contents
from dltmle.report.figures import answers, curves, diagnostics
from dltmle.report.figures.drawing import MOST_BANDS, MOST_DOUBLE_BANDS, has_few_horizons
from dltmle.report.figures.fonts import installed_families, with_small_fonts

KINDS = ("svg", "png", "pdf")
# For each figure: what draws it, its title and its caption.
FIGURES: dict[str, tuple[Callable[[Contents], Figure | None], str, str]] = {
    "curves": (curves.curves_figure, "Estimates under each policy", "{shading}{between}{counts}"),
    "policies": (curves.each_policy, "Each policy by itself", "With {level} intervals."),
    "contrasts": (curves.contrasts, "Contrasts over time", "Any shading or bar is the {level} interval at a horizon."),
    "forest": (answers.forest, "The difference{when} in each subgroup", "With {level} intervals. Each is targeted on its own, from the same fit.{cut_rows}"),
    "subgroups": (curves.subgroups, "Subgroups over time", "Any shading or bar is the {level} interval at a horizon.{cut_panels}"),
    "sensitivity": (answers.sensitivity, "The difference under unmeasured confounding", "Γ is the most by which a hidden cause changes the odds of following a policy in any one period. Dark shading is the bounds, and light shading their {level} interval, which reaches zero at any dashed line.{cut_bounds}"),
    "flow": (answers.flow, "The flow of patients", "Follow-up is as it was observed, whatever the treatment."),
    "crude": (curves.crude, "Crude beside adjusted", "Thin lines with open markers are the outcomes of those who happened to follow each policy, with no adjustment."),
    "weights": (diagnostics.weights, "Weights", "Total weight stays near 1 when the treatment and censoring models are right and every kind of patient can follow the policy."),
    "balance": (diagnostics.balance, "Balance", "Those who follow a policy against those who deviate from it, at the first decision and at later ones: open before weighting, filled after. The line is at 0.1. A modified policy is not meant to balance."),
    "calibration": (diagnostics.calibration, "Calibration", "Predicted against observed probabilities. Bars are two standard errors, and should mostly cross the line."),
    "training": (diagnostics.training, "Training", "Each line is a fold. The gain is in log likelihood, over the regressions that the network corrects. Where it is zero, they stand alone."),
}  # fmt: skip
# The SVG keeps its text, for the reader's own fonts, and the PDF embeds its font in the form that journals ask for.
_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "dltmle",
    "pdf.fonttype": 42,
    "text.usetex": False,
    "axes.titley": 1.0,  # or each drawing would measure the axes again, to place their title
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "svg": {"metadata": {"Date": None}},
    "png": {"dpi": 200, "pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}
_NO_GLYPH = "Glyph .* missing"
_NO_FONT = Notice(
    "missing_font",
    "The figures' font lacks some of their letters, which are boxes in the manuscript and the PNG and PDF files. The page and the SVG files have them. "
    "Set matplotlib's font.family to a font that has them.",
)


@dataclass(frozen=True)
class Drawn:
    picture: Picture
    files: dict[str, bytes]  # by kind


def _shading(contents: Contents) -> str:
    question, level = contents.question, phrases.level(contents)
    if len(question.policies) > MOST_BANDS and len(question.times) > 1:
        return "The next figure has their intervals."
    if has_few_horizons(question, len(question.horizons)):
        return f"Bars are {level} intervals."
    whose = ", for each policy whose followers have any event" * question.never_falls
    band = " Fine lines are the band that holds over all of them at once." * (
        len(question.policies) <= MOST_DOUBLE_BANDS
    )
    return f"Shading is the {level} interval at each horizon{whose}.{band}"


def _between(contents: Contents) -> str:
    question = contents.question
    if len(question.horizons) == len(question.times):
        return ""
    which = f" Estimates are at {len(question.horizons)} of the {len(question.times)} periods."
    lines = " Where it is not dotted, a line between them follows the weighted outcomes of the policy's followers, and is shifted to pass through the estimates."
    return which + lines * ("weighted" in contents.diagnostics["weights"].columns)


def _counts(contents: Contents) -> str:
    question = contents.question
    if len(question.times) == 1:
        return ""
    period = "the period that goes on from that time" if question.survival else "that period"
    return f" Each count is of followers in {period}" + (
        ", less those who are lost in it." if question.censored else "."
    )


def _cut(count: int, most: int, things: str) -> str:
    return f" Only the first {most} {things} are drawn, and the tables have all." * (count > most)


def _file(figure: Figure, kind: str) -> bytes:
    figure.savefig(file := io.BytesIO(), format=kind, **_OPTIONS[kind])
    return file.getvalue()


def rendered(figures: dict[str, Figure], kinds: Collection[str]) -> dict[str, dict[str, bytes]]:
    """The files, by name and then by kind."""
    for figure in figures.values():
        if engine := figure.get_layout_engine():  # once, as each saving would first draw it all to lay it out
            engine.execute(figure)
            figure.set_layout_engine(None)
    files = {name: {kind: _file(own, kind) for kind in kinds if kind != "pdf"} for name, own in figures.items()}
    if "pdf" in kinds:
        with with_small_fonts(figures.values()):
            for name, figure in figures.items():
                files[name]["pdf"] = _file(figure, "pdf")
    return files


def draw(contents: Contents, names: Iterable[str] = FIGURES, kinds: Collection[str] = KINDS) -> dict[str, Drawn]:
    """Those of these figures that the result has anything for."""
    words = {
        "level": phrases.level(contents),
        "when": phrases.when(contents, contents.headline),
        "shading": _shading(contents),
        "between": _between(contents),
        "counts": _counts(contents),
        "cut_rows": _cut(len(answers.forest_rows(contents)), answers.MOST_ROWS, "rows"),
        "cut_bounds": _cut(len(answers.bounded_contrasts(contents)), answers.MOST_BOUNDED, "differences"),
        "cut_panels": _cut(len(contents.subgroups), curves.MOST_PANELS, "subgroups"),
    }
    families, absent = installed_families()
    with matplotlib.rc_context(_SETTINGS | {"font.family": families}), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _NO_GLYPH)
        made = {name: FIGURES[name][0](contents) for name in names}
        files = rendered({name: figure for name, figure in made.items() if figure is not None}, kinds)
    others = [own for own in caught if not re.match(_NO_GLYPH, str(own.message))]
    for own in others:
        warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)
    if absent:
        message = f"matplotlib's font.family names {listed(absent)}, which is not installed. The figures use {listed(families)}."
        warn([Notice("missing_font", message)])
    if len(others) < len(caught) and "png" in kinds:
        warn([_NO_FONT])
    return {
        name: Drawn(Picture(name, title.format(**words), caption.format(**words)), files[name])
        for name, (_, title, caption) in FIGURES.items()
        if name in files
    }
