"""Column names as users type them: in any case, and with `{t}` where a wide table numbers its periods."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

_PLACE = r"\{t(?: ?([+-]) ?(\d{1,4}))?\}"  # {t}, {t+1} or {t-1}


def plain(name: str) -> str:
    """A name without the differences that people do not mean: case, and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "").split()).casefold()


def as_number(label: Any) -> float | None:
    try:
        return float(label)
    except (TypeError, ValueError):
        return None


def is_pattern(name: str) -> bool:
    return re.search(_PLACE, name) is not None


def name_pattern(name: str) -> re.Pattern[str]:
    """Matches the columns that a wide name stands for, with a group for the number or label in each."""
    before, _, _, after = re.split(_PLACE, name, maxsplit=1)
    return re.compile(f"{re.escape(before)}(.+){re.escape(after)}")


def numbered_ahead(name: str) -> int:
    """How far a wide name's numbers run ahead of its periods: 1 for `Y_{t+1}`, and -1 for `L_{t-1}`."""
    place = re.search(_PLACE, name)
    return int(place[1] + place[2]) if place and place[1] else 0


def renumbered(name: str, step: int) -> str:
    """The wide name whose numbers run `step` further ahead."""
    ahead = numbered_ahead(name) + step
    return re.sub(_PLACE, f"{{t{ahead:+d}}}" if ahead else "{t}", name)


def short_name(name: str) -> str:
    """The name that rules and reports use: without `{t}` and its separator."""
    return re.sub(rf"[_.\- ]{_PLACE}|{_PLACE}[_.\-]?(?: (?=\w))?", "", name) or name
