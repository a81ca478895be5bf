"""Finds the figures' fonts, and cuts each down once. Every PDF would else cut down the whole font, which takes longer than drawing it."""

from __future__ import annotations

import tempfile
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.text import Text


def installed_families() -> tuple[list[str], list[str]]:
    """Those of the user's font families to use, and those that are absent. matplotlib would complain of these for each word."""
    found, absent = [], []
    for family in matplotlib.rcParams["font.family"]:
        try:
            findfont(FontProperties(family=[family]), fallback_to_default=False)
            found.append(family)
        except ValueError:
            absent.append(family)
    return found or ["DejaVu Sans"], absent


def _is_drawn_as_spelt(text: str) -> bool:
    """Mathematics, accents that stand apart, and writing from right to left may each be drawn with other letters."""
    return "$" not in text and not {"NSM", "R", "AL"} & {*map(unicodedata.bidirectional, text)}


def _texts_by_font(figures: Iterable[Figure]) -> dict[str, list[Text]]:
    by_font = defaultdict(list)
    for figure in figures:
        for text in figure.findobj(Text):
            if text.get_text() and _is_drawn_as_spelt(text.get_text()):
                by_font[str(findfont(text.get_fontproperties()))].append(text)
    return by_font


def _cut_down(source: str, texts: list[Text], target: Path) -> None:
    """Writes the font with only these texts' letters, and has them use it. A text that needs a second font keeps its own."""
    from fontTools import subset, ttLib

    with ttLib.TTFont(source, lazy=True, recalcTimestamp=False) as font:
        known = {"\n", *map(chr, font.getBestCmap() or ())}
        texts = [text for text in texts if known.issuperset(text.get_text())]
        subsetter = subset.Subsetter(subset.Options(glyph_names=True, name_IDs=["*"], passthrough_tables=True))
        subsetter.populate(text="".join(text.get_text() for text in texts) + " lp")  # the last two measure a line
        subsetter.subset(font)
        font.save(target)
    for text in texts:
        properties = text.get_fontproperties().copy()
        properties.set_file(target)
        text.set_fontproperties(properties)


@contextmanager
def with_small_fonts(figures: Iterable[Figure]) -> Iterator[None]:
    """The figures must have been drawn before, so that their ticks have labels, and must not be drawn after."""
    with tempfile.TemporaryDirectory(prefix="dltmle-", ignore_cleanup_errors=True) as folder:
        for number, (source, texts) in enumerate(_texts_by_font(figures).items()):
            if source.lower().endswith(".ttf"):
                _cut_down(source, texts, Path(folder, f"{number}.ttf"))
        yield
