"""Deals a table's rows into shards, so that each patient's are together whatever order they come in."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import polars as pl

from dltmle.arrays import Ints
from dltmle.data import shards as sharding
from dltmle.data.complaints import Complaints
from dltmle.data.hashing import hash_text
from dltmle.data.roles import ID
from dltmle.data.shards import Elsewhere, Load, Shards, from_arrow_file, in_memory, in_pieces, on_disk, to_scratch_file
from dltmle.runtime.crew import Crew
from dltmle.runtime.scratch import Spill, Spilled
from dltmle.runtime.threads import in_waves

_SHARD = "dltmle:shard"
# Of one shard. Each piece that is mapped holds a file descriptor, and each of its columns takes time to open.
_MOST_PIECES, _MOST_COLUMNS_OF_PIECES = 64, 2_000
_ROWS_OF_A_PIECE = 2_000  # where memory allows
_MOST_WRITERS = 4  # one thread reads, and cannot feed more


def _joined(batches: Iterable[pl.DataFrame], count: int) -> Iterator[pl.DataFrame]:
    """The batches, put together until they give each of `count` shards a fair piece."""
    waiting: list[pl.DataFrame] = []
    rows = cells = 0
    for batch in batches:
        if batch.height:
            waiting.append(batch)
            rows, cells = rows + batch.height, cells + batch.height * batch.width
        if cells >= sharding.SHARD_CELLS or (cells >= sharding.SHARD_CELLS // 8 and rows >= count * _ROWS_OF_A_PIECE):
            yield pl.concat(waiting, how="vertical_relaxed", rechunk=len(waiting) > 1)
            waiting, rows, cells = [], 0, 0
    if waiting:
        yield pl.concat(waiting, how="vertical_relaxed", rechunk=len(waiting) > 1)


def _read(pieces: list[Spilled]) -> pl.DataFrame:
    """Into memory, as they may be too many to keep mapped."""
    return pl.concat([from_arrow_file(bytes(piece.read())) for piece in pieces], how="vertical_relaxed")


class _Dealer:
    def __init__(self, count: int, crew: Crew, hashed: Callable[[pl.Series], Ints]) -> None:
        self.count, self.crew, self.hashed = count, crew, hashed
        self.spill, self.owners = Spill(), [crew.team.owner(shard, count) for shard in range(count)]
        self.pieces: list[list[Spilled]] = [[] for _ in range(count)]
        self.headers: dict[int, pl.DataFrame] = {}  # for each shard with rows, a frame with its types and none

    def _cut(self, batch: pl.DataFrame) -> tuple[pl.DataFrame, dict[int, Spilled]]:
        """The batch's header, and its piece of each shard."""
        keyed = batch.with_columns(pl.Series(_SHARD, (self.hashed(batch[ID]) % self.count).astype(np.int32)))
        parts = keyed.partition_by(_SHARD, as_dict=True, include_key=False)
        # In the order in which the shards are given up, so that neighbours leave holes that are large enough to fill.
        pieces = {own: self.spill.put(to_scratch_file(parts[own,])) for (own,) in sorted(parts)}
        return pl.DataFrame(schema=batch.schema), pieces

    def deal(self, batches: Iterable[pl.DataFrame]) -> None:
        jobs = (partial(self._cut, batch) for batch in _joined(batches, self.count))
        for header, pieces in in_waves(jobs, min(self.crew.threads, _MOST_WRITERS)):
            for shard, piece in pieces.items():
                self.pieces[shard].append(piece)
                self._note(shard, header)

    def _note(self, shard: int, header: pl.DataFrame) -> None:
        if (before := self.headers.setdefault(shard, header)).schema != header.schema:
            self.headers[shard] = pl.concat([before, header], how="vertical_relaxed")

    def _parcel(self, shard: int | None) -> list[bytes]:
        """All that this rank has of the shard, which it then has no more."""
        if shard is None:
            return []
        pieces, self.pieces[shard] = self.pieces[shard], []
        return [bytes(piece.read()) for piece in pieces]

    def send_to_owners(self) -> None:
        """In each round every rank is sent the rest of one of its shards. Rows keep the order of the ranks."""
        team = self.crew.team
        own_headers, self.headers = self.headers, {}
        for headers in team.gathered(own_headers):
            for shard, header in headers.items():
                self._note(shard, header)
        owned = [[shard for shard in sorted(self.headers) if self.owners[shard] == rank] for rank in range(team.size)]
        for shards in itertools.zip_longest(*owned):
            parcels = [self._parcel(None if rank == team.rank else shard) for rank, shard in enumerate(shards)]
            arrived = [[*map(self.spill.put, parcel)] for parcel in team.exchanged(parcels)]
            if (own := shards[team.rank]) is not None:
                arrived[team.rank] = self.pieces[own]
                self.pieces[own] = [piece for pieces in arrived for piece in pieces]

    def loader(self, shard: int) -> Load:
        if self.owners[shard] != self.crew.team.rank:
            return Elsewhere(self.owners[shard])
        pieces, self.pieces[shard] = self.pieces[shard], []
        if len(pieces) <= min(_MOST_PIECES, max(1, _MOST_COLUMNS_OF_PIECES // self.headers[shard].width)):
            return in_pieces(pieces)
        return on_disk(_read(pieces).get_columns(), self.spill)


def scatter(
    batches: Iterable[pl.DataFrame],
    count: int,
    crew: Crew,
    complaints: Complaints | None,
    hashed: Callable[[pl.Series], Ints] = hash_text,
) -> Shards:
    """Empty shards are left out. Each rank of the crew ends with its own shards.

    Each is given a run of the batches, and sends the others their rows.
    """
    if count == 1 and crew.team.size == 1:
        frames = list(_joined(batches, 1))
        whole = [pl.concat(frames, how="vertical_relaxed")] if frames else []
        return Shards([*map(in_memory, whole)], [frame.schema for frame in whole], crew, complaints)
    if complaints and count > 1:
        complaints.in_shards = True
    dealer = _Dealer(count, crew, hashed)
    dealer.deal(batches)
    if crew.team.size > 1:
        dealer.send_to_owners()
    filled = sorted(dealer.headers)
    loaders = list(in_waves([partial(dealer.loader, shard) for shard in filled], crew.threads))
    return Shards(loaders, [dealer.headers[shard].schema for shard in filled], crew, complaints, dealer.spill)
