"""Parses a rule as an SQL expression."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import sqlglot

from dltmle.data.names import plain
from dltmle.errors import PolicyError

_GRAMMAR = {"case", "when", "then", "else", "end", "and", "or", "not", "in", "is", "null", "between", "as"}
_OWN_FUNCTIONS = {"normal": "draw_normal", "keep": "keep_to"}  # sqlglot has other uses for their names
AS_WRITTEN = {parsed: written for written, parsed in _OWN_FUNCTIONS.items()}


def _disambiguated(text: str, columns: Collection[str]) -> str:
    """Quotes columns that are named like an SQL keyword, such as `union`, and sets our functions apart from sqlglot's."""
    tokens = sqlglot.tokenize(text, dialect="duckdb")
    for token in reversed(tokens):
        word, rest = text[token.start : token.end + 1], text[token.end + 1 :]
        if rest.lstrip().startswith("("):
            word = _OWN_FUNCTIONS.get(word.lower(), word)
        elif word.isidentifier() and plain(word) in columns and word.lower() not in _GRAMMAR:
            word = f'"{word}"'
        text = text[: token.start] + word + rest
    return text


def parse(text: str, columns: Collection[str] = ()) -> Any:
    """`columns` are the plain names that the rule might read."""
    try:
        tree = sqlglot.parse_one(_disambiguated(text, columns), dialect="duckdb")
    except sqlglot.errors.ParseError as error:
        detail = error.errors[0] if error.errors else {}
        where = f" near '{detail['highlight']}'" if detail.get("highlight") else ""
        raise PolicyError(
            f"does not parse{where}. A rule is an SQL expression, such as sbp > 1 or lag(treated) = 1"
        ) from error
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        raise PolicyError("does not parse. Check its quotes and brackets") from error
    return tree
