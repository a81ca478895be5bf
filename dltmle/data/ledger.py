"""Where every row and every event of the user's table went.

Each working row carries the number of the table's rows and events that it answers for. A step that leaves rows out enters
both under a fate, by `Ledger.drop` or `enter`, so the entries always add up to the table.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import polars as pl

ROWS, EVENTS = "dltmle:rows", "dltmle:events"

FATES = {
    "used": "used",
    "after_last_horizon": "after the last horizon that was asked for",
    "blank": "blank in every column that is read",
    "total": "a total, not a patient",
    "zero_frequency": "a frequency of zero",
    "no_length": "an interval of no length that records nothing",
    "repeated_status": "the final status, repeated on an earlier row",
    "at_entry": "an outcome at the first visit, before any treatment",
    "after_exit": "after the patient's event, competing event or loss",
    "after_gap": "after a gap in the patient's rows",
    "after_blank": "after the patient's outcomes turn blank for good",
    "unseen": "in the period of a loss or a competing event, which comes first",
    "no_treatment": "lost with no treatment on record",
    "after_last_period": "after the last period that anyone completes with an outcome",
}


@dataclass(frozen=True)
class Entry:
    fate: str
    rows: int
    events: int


@dataclass
class Ledger:
    _entries: dict[str, Entry] = field(default_factory=dict)

    def enter(self, fate: str, rows: int, events: int = 0) -> None:
        if rows or events:
            before = self[fate]
            self._entries[fate] = Entry(fate, before.rows + rows, before.events + events)

    def drop(self, frame: pl.DataFrame, unused: pl.Expr, fate: str) -> pl.DataFrame:
        """The frame without its `unused` rows."""
        found = frame.select(unused.fill_null(False)).to_series()
        if not found.any():
            return frame
        self.enter(fate, int(frame[ROWS].filter(found).sum()), int(frame[EVENTS].filter(found).sum()))
        return frame.filter(~found)

    def drop_events(self, frame: pl.DataFrame, unused: pl.Expr, fate: str) -> pl.DataFrame:
        """The frame with all of its rows, but without the events of those that are `unused`."""
        found = frame.select(unused.fill_null(False)).to_series()
        self.enter(fate, 0, int(frame[EVENTS].filter(found).sum()))
        return frame.with_columns((pl.col(EVENTS) * ~pl.lit(found)).alias(EVENTS))

    def absorb(self, other: Ledger) -> None:
        for entry in other.entries():
            self.enter(entry.fate, entry.rows, entry.events)

    def __getitem__(self, fate: str) -> Entry:
        return self._entries.get(fate, Entry(fate, 0, 0))

    def entries(self) -> list[Entry]:
        return [self._entries[fate] for fate in FATES if fate in self._entries]
