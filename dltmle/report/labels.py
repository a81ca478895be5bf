"""The user's own words for columns, levels, policies and units. They change only what people read, and never a table's keys."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from dltmle.errors import Notice, OptionError, listed

TIME_UNIT, OUTCOME_UNIT = "time_unit", "outcome_unit"


def check_labels(labels: Any) -> None:
    def is_text(own: Any) -> bool:
        return isinstance(own, str) or (
            isinstance(own, Mapping) and all(isinstance(text, str) for text in own.values())
        )

    if not (isinstance(labels, Mapping) and all(map(is_text, labels.values()))):
        raise OptionError(
            f"labels must give text for each name, or a table of texts for a column's levels, as in {{'d': 'death', 'sex': {{'F': 'female'}}}}, and not {labels!r:.80}."
        )


def unused_labels(labels: Mapping[str, Any], names: Collection[str]) -> list[Notice]:
    known = {*names, TIME_UNIT, OUTCOME_UNIT}
    unused = [key for key in labels if key not in known and not any(key.startswith(f"{name}.") for name in names)]
    message = f"These labels name no column and no policy, and are not used: {listed(unused)}. The units are {TIME_UNIT} and {OUTCOME_UNIT}."
    return [Notice("unused_labels", message)] if unused else []


@dataclass(frozen=True)
class Labels:
    """A level's is under `column.level`, or in a table under the column's name."""

    given: Mapping[str, Any]

    def get(self, name: str) -> str | None:
        return own if isinstance(own := self.given.get(name), str) else None

    def __call__(self, name: str) -> str:
        return self.get(name) or name

    def level(self, column: str, level: Any) -> str:
        levels = own if isinstance(own := self.given.get(column), Mapping) else {}
        return str(self.get(f"{column}.{level}") or levels.get(str(level), level))

    def term(self, text: str) -> str:
        """Of a column, or of `column = level`."""
        if self.get(text) or " = " not in text:
            return self(text)
        column, _, level = text.partition(" = ")
        return f"{self(column)} = {self.level(column, level)}"
