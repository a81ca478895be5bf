"""The one form that the records of every source take. An event has

ID       its patient
day      since 1970, or null for a static fact
moment   within the day, which orders two values of one day
code     a position in the `CodeBook`
value    a number, or null
until    the last day of a record that has an end of its own; a source with none leaves the column out
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import polars as pl
import pyarrow as pa

from dltmle.arrays import Flags, Ints
from dltmle.data.roles import ID
from dltmle.errors import Notice
from dltmle.records.cells import day_of, moment_of

BIRTH, DEATH = "MEDS_BIRTH", "MEDS_DEATH"  # how their codes start
ALWAYS = -(2**31)  # a day before any other, for a static fact
OBSERVED = "dltmle:observation period"


class CodeBook:
    """Every code that has been met, and the number of its records."""

    def __init__(self) -> None:
        self._positions: dict[str, int] = {}
        self.records: Ints = np.zeros(0, np.int64)

    @property
    def codes(self) -> pl.Series:
        """Without the spaces that a column of fixed width puts around them. So two may be alike."""
        return pl.Series("code", list(self._positions), pl.String).str.strip_chars()

    def position_of(self, code: str) -> int | None:
        return self._positions.get(code)

    def positions(self, codes: pa.Array) -> pl.Series:
        """None of the codes may be null. One of nothing but spaces is the empty one."""
        encoded = codes if pa.types.is_dictionary(codes.type) else codes.dictionary_encode()
        indices = encoded.indices.to_numpy()
        counts = np.bincount(indices, minlength=len(encoded.dictionary))
        used, own = np.flatnonzero(counts), np.zeros(len(counts), np.uint32)
        words = encoded.dictionary.take(used).cast(pa.string()).to_pylist()
        own[used] = [self._positions.setdefault(word if word.strip() else "", len(self._positions)) for word in words]
        self.records = np.pad(self.records, (0, len(self._positions) - len(self.records)))
        np.add.at(self.records, own[used], counts[used])
        return pl.Series("code", own.take(indices))


def as_events(patient: pl.Series, times: pl.Series, code: pl.Series, value: pl.Series) -> pl.DataFrame:
    return pl.DataFrame({ID: patient, "day": day_of(times), "moment": moment_of(times), "code": code, "value": value})


class Source(ABC):
    kind: str
    rows: int  # about how many events it has

    def __init__(self) -> None:
        self.book, self.notes, self.warnings = CodeBook(), list[Notice](), list[Notice]()

    @abstractmethod
    def events(self) -> Iterator[pl.DataFrame]:
        """Batches, in any order. They fill the `book`."""

    @abstractmethod
    def check_pattern(self, pattern: str) -> str | None:
        """What is wrong with a protocol's code, if it could match nothing in any such source."""

    @abstractmethod
    def matching(self, pattern: str) -> Flags:
        """For each code of the finished `book`."""

    def meaningless(self) -> Flags:
        """The codes that say nothing of a patient."""
        return np.zeros(len(self.book.codes), bool)

    def hint(self, pattern: str) -> str:
        """Sentences, each after a space, for a protocol whose code matches nothing."""
        return ""
