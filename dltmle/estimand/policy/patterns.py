"""Warns of a code that a rule asks for, and that nobody has."""

from __future__ import annotations

from collections.abc import Iterable

from dltmle.data.codes import holds
from dltmle.data.schema import Schema
from dltmle.errors import Notice, listed


def unmatched_patterns(whose: str, patterns: Iterable[tuple[str, str]], schema: Schema) -> list[Notice]:
    """Each pattern of has() comes after its column."""
    warnings = []
    for name, pattern in dict.fromkeys(patterns):
        assert schema.vocabulary is not None
        codes = schema.vocabulary.of_column(schema.roles.codes.index(name))
        if not codes.select(holds("code", pattern).any()).item():
            examples = listed(codes["code"].head(3))
            message = f"{whose} asks for '{pattern}', which matches no code in '{name}', so that never holds. It has {f'such codes as {examples}' if examples else 'no codes'}. Case and dots count, and * stands for any characters."
            warnings.append(Notice("code_never_seen", message))
    return warnings
