"""MEDS: a row for each event, with `subject_id`, `time`, `code` and perhaps `numeric_value`."""

from __future__ import annotations

import difflib
from collections.abc import Iterator

import polars as pl

from dltmle.arrays import Flags
from dltmle.data.codes import holds
from dltmle.errors import listed
from dltmle.records.cells import read_cells
from dltmle.records.events import Source, as_events
from dltmle.records.files import File, unread_warnings

_MOST_COMPARED = 50_000  # codes, for a suggestion
_IDS = ("subject_id", "patient_id")  # the second up to version 0.3.1


def meds_files(files: list[File]) -> list[File]:
    """Those under a folder named `data`, or else all but the metadata. None unless one has a column of MEDS's ids."""
    chosen = [own for own in files if "data" in own.words[:-1] and "metadata" not in own.words]
    chosen = chosen or [own for own in files if "metadata" not in own.words]
    return chosen if any(name in own.columns for own in chosen if own.is_table for name in _IDS) else []


class Meds(Source):
    kind = "MEDS"

    def __init__(self, files: list[File]) -> None:
        super().__init__()
        self._files = [own for own in files if own.is_table]
        self.rows = sum(own.rows for own in self._files)
        self.warnings += unread_warnings(
            self._files, [own for own in files if "data" in own.words and not own.is_table]
        )

    def events(self) -> Iterator[pl.DataFrame]:
        for file in self._files:
            patient = next((name for name in _IDS if name in file.columns), _IDS[0])
            for cells in read_cells(file, [patient, "time", "code"], ["numeric_value"], patient, codes=["code"]):
                if (codes := cells.batch["code"]).null_count:
                    cells.refuse(pl.Series(codes.is_null()), "code", "Every event needs one.")
                code = self.book.positions(codes)
                if (blank := self.book.position_of("")) is not None:
                    cells.refuse(code == blank, "code", "Every event needs one.")
                yield as_events(
                    cells.whole_numbers(patient, required=True),
                    cells.times("time"),
                    code,
                    cells.numbers("numeric_value"),
                )

    def check_pattern(self, pattern: str) -> str | None:
        return None

    def hint(self, pattern: str) -> str:
        close = difflib.get_close_matches(pattern.strip("*"), self.book.codes.head(_MOST_COMPARED).to_list(), 3)
        hint = f" It has such codes as {listed(close)}. Case counts, and * stands for any characters." if close else ""
        return hint + " In MEDS a death is MEDS_DEATH*." * ("death" in pattern.lower())

    def matching(self, pattern: str) -> Flags:
        """* stands for any characters."""
        return self.book.codes.to_frame().select(holds("code", pattern)).to_series().to_numpy()
