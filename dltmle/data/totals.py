"""Leaves out the rows of totals that spreadsheets add under a table."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.data.roles import ID, ROW
from dltmle.data.runs import FIRST
from dltmle.runtime.team import Team

_TOTAL = r"(?i)^((grand |sub-? ?)?totals?|sum|summe|gesamt|mean|average):?$"
_SUBTOTAL = r"(?i)^(sub-? ?)?total\s|\s(sub-? ?)?total$"  # as in "Arm 1 Total"
_MOST_COLUMNS = 12


def warn_of_margins(name: str, levels: Iterable[str], complaints: Complaints) -> None:
    """In a table of counts, a level called Total is likely to repeat the patients of the others."""
    if margins := [
        level for level in levels if re.fullmatch(_TOTAL, level) or level.lower() in ("all", "both", "overall")
    ]:
        complaints.say(
            "total_row",
            f"'{name}' has the level '{margins[0]}'. If those rows add up the others, their patients are counted twice: remove them.",
            warn=True,
        )


def _is_a_total(ids: pl.Expr) -> pl.Expr:
    return ids.str.contains(f"{_TOTAL}|{_SUBTOTAL}").fill_null(False)


def _drop(batch: pl.DataFrame, is_total: pl.Expr, complaints: Complaints) -> pl.DataFrame:
    totals = batch.filter(is_total)
    if not totals.height:
        return batch
    complaints.ledger.enter("total", totals.height)
    complaints.tally(
        totals,
        pl.col(ROW) > 0,
        "total_row",
        "Left out as a total and not a patient: {rows} (first: data row {row}).",
    )
    return batch.filter(~is_total)


@dataclass
class _Above:
    """Of each column, over the rows above the last."""

    total: dict[str, float]
    largest: dict[str, float]

    def add(self, numbers: pl.DataFrame) -> None:
        total = {series.name: float(series.sum()) for series in numbers}
        self.join(_Above(total, {own.name: own.abs().fill_null(0).to_numpy().max(initial=0) for own in numbers}))

    def join(self, other: _Above) -> None:
        for name, total in other.total.items():
            self.total[name] += total
            self.largest[name] = max(self.largest[name], other.largest[name])

    def is_summed_in(self, last: dict[str, float | None]) -> bool:
        """Whether most numbers of the last row are the sums of their columns, and one is far larger than any there."""
        filled = {name: value for name, value in last.items() if value is not None}
        summed = [name for name in filled if math.isclose(filled[name], self.total[name], rel_tol=1e-4, abs_tol=1e-9)]
        is_far_larger = any(abs(filled[name]) > 3 * self.largest[name] > 0 for name in summed)
        return len(summed) >= len(filled) / 2 and is_far_larger


class Totals:
    """Drops any row whose id is a word such as Total, and a last row that holds such a word or the sums of `columns`."""

    def __init__(self, columns: list[str], complaints: Complaints) -> None:
        self.columns, self.complaints = columns[:_MOST_COLUMNS], complaints
        self._above = _Above(dict.fromkeys(self.columns, 0.0), dict.fromkeys(self.columns, 0.0))
        self._last: pl.DataFrame | None = None

    def _numbers(self, batch: pl.DataFrame) -> pl.DataFrame:
        return batch.select(pl.col(self.columns).cast(pl.Float64, strict=False))

    def all_but_the_last(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        for batch in batches:
            if batch.select(_is_a_total(pl.col(ID).filter(FIRST)).any()).item():  # a run of one id is matched once
                batch = _drop(batch, _is_a_total(pl.col(ID)), self.complaints)
            if not batch.height:
                continue
            if self._last is not None:
                batch = pl.concat([self._last, batch], how="vertical_relaxed")
            body, self._last = batch.head(-1), batch.tail(1)
            self._above.add(self._numbers(body))
            if body.height:
                yield body

    def the_last(self, team: Team) -> pl.DataFrame | None:
        """That row, unless it is a total. The ranks have read parts of the table in their order, and all must call this."""
        last, final = self._last, None if self._last is None else self._numbers(self._last)
        ranks = team.gathered((self._above, final))
        if last is None or final is None or any(own is not None for _, own in ranks[team.rank + 1 :]):
            return last
        for above, their_last in ranks[: team.rank]:
            if their_last is not None:
                above.add(their_last)
                self._above.join(above)
        # The word stands where a number belongs.
        worded = any(
            self._above.largest[name] and last.select(pl.col(name).cast(pl.String).str.contains(_TOTAL)).item()
            for name in self.columns
        )
        is_total = worded or self._above.is_summed_in({series.name: series[0] for series in final})
        return _drop(last, pl.col(ROW).is_not_null() & is_total, self.complaints)
