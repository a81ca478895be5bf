"""The terms of --by and --modifiers: columns or expressions, with commas between them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from dltmle.errors import OptionError

_PIECES = re.compile(r"""'[^']*'|"[^"]*"|.""", re.DOTALL)


def as_one_text(option: str, terms: Any) -> str | None:
    if isinstance(terms, str | None):
        return terms or None
    if not isinstance(terms, Sequence) or not all(isinstance(term, str) for term in terms):
        raise OptionError(f"{option} must be columns or expressions as text, and not {terms!r:.60}.")
    return ", ".join(terms) or None


def split_terms(text: str) -> list[str]:
    """At the commas that are in no brackets and no quotes."""
    terms, depth = [""], 0
    for piece in _PIECES.findall(text):
        depth += (piece == "(") - (piece == ")")
        if piece == "," and depth == 0:
            terms.append("")
        else:
            terms[-1] += piece
    return list(dict.fromkeys(term.strip() for term in terms if term.strip()))
