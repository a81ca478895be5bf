"""How ranks share out a table's rows. Each takes a run of them, in the order of the ranks."""

from __future__ import annotations

import hashlib
import socket
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.data.readers.sources import Source, reading
from dltmle.runtime.team import Team

READ_WHOLE = "read_whole"  # a note about one run, and not about the cohort
Read = Callable[[list[int]], Iterator[pl.DataFrame]]  # batches of the columns at these positions
ReadRows = Callable[[list[int], range], Iterator[pl.DataFrame]]  # the same, of only these rows


@dataclass(frozen=True)
class Part:
    rows_before: int
    read: Read
    # Once the part has been read: a number that every rank must have the same of, if the table is the same.
    checksum: Callable[[], int] = lambda: 0


# Finds this rank's part without reading the others. Every rank must call it, and either all or none get one.
Enter = Callable[[Team], Part | None]


def _digest(source: Source) -> str:
    whole = hashlib.sha256()
    with source.open() as file:
        while piece := file.read(1 << 20):
            whole.update(piece)
    return whole.hexdigest()


def _identity(source: Source) -> tuple[object, ...] | None:
    """Equal for two ranks only if they have opened one and the same file."""
    if source.origin is None:
        return None
    status = source.origin.stat()
    return socket.gethostname(), status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns


def say_read_whole(complaints: Complaints, reason: str) -> None:
    complaints.say(READ_WHOLE, f"{reason}, so each read all of its own.")


def have_the_same_bytes(team: Team, files: Sequence[tuple[str, Source]], complaints: Complaints) -> bool:
    """Each of the `files` has a label, which must agree too. They are read only if the ranks have copies of their own."""

    def agree_in(fact: Callable[[Source], object]) -> bool:
        with team.refusing_together(), reading(complaints.source):
            own = [(label, fact(source)) for label, source in files]
        return all(theirs == own for theirs in team.gathered(own)) and all(found for _, found in own)

    if not (same := agree_in(_identity) or agree_in(_digest)):
        say_read_whole(complaints, "The ranks' files differ in their bytes")
    return same


def by_row_number(files: Sequence[tuple[str, Source]], height: int, read: ReadRows, complaints: Complaints) -> Enter:
    """For a format that knows its exact `height`, and can start at any row."""

    def enter(team: Team) -> Part | None:
        if not have_the_same_bytes(team, files, complaints):
            return None
        rows = team.share(height)
        return Part(rows.start, lambda positions: read(positions, rows))

    return enter


def _checksum(batch: pl.DataFrame) -> int:
    """Categories count by their names, which their codes may not tell. Types that no role takes are refused later."""
    cells = []
    for column in batch:
        if isinstance(column.dtype, pl.List | pl.Array) and not column.dtype.inner.is_nested():
            cells.append(column.cast(pl.List(pl.String)).list.join(" "))
        elif column.dtype in (pl.Categorical, pl.Enum):
            cells.append(column.cast(pl.String))
        elif not column.dtype.is_nested() and column.dtype not in (pl.Object, pl.Null):
            cells.append(column)
    return int(pl.DataFrame(cells).hash_rows().sum()) if cells else 0


def passing_over_the_rest(read: Read, about_height: int, team: Team) -> Part:
    """For any table: each rank reads all of it, and keeps its own rows. The last also keeps any beyond `about_height`."""
    rows, sums = team.share(about_height), []

    def own(positions: list[int]) -> Iterator[pl.DataFrame]:
        start = 0
        for batch in read(positions):
            sums.append(_checksum(batch))
            end = None if team.rank == team.size - 1 else max(0, rows.stop - start)
            if (kept := batch[max(0, rows.start - start) : end]).height:
                yield kept
            start += batch.height

    return Part(rows.start, own, lambda: sum(sums) % 2**64)
