"""Tables too large for memory, as shards that each hold a random set of whole patients."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from dltmle.arrays import Ints
from dltmle.data.hashing import hash_text
from dltmle.data.roles import ID
from dltmle.runtime.files import Spill

SHARD_ROWS = 600_000
SHARD_CELLS = 24_000_000
_MOST_PIECES = 64  # of one shard. Each piece that is mapped holds a file descriptor.


@dataclass(frozen=True)
class Shards:
    """Frames that are loaded when they are asked for, as often as they are asked for."""

    loaders: Sequence[Callable[[], pl.DataFrame]]
    schemas: Sequence[pl.Schema] = ()  # each frame's types, where `scatter` made the frames

    def __len__(self) -> int:
        return len(self.loaders)

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return (load() for load in self.loaders)

    def viewed(self, change: Callable[[pl.DataFrame], pl.DataFrame]) -> Shards:
        """The changed frames, for a change so cheap that it can be made at each load."""
        return Shards([lambda load=load: change(load()) for load in self.loaders])

    def map(self, change: Callable[[pl.DataFrame], pl.DataFrame]) -> Shards:
        """The changed frames, each computed once and kept: in memory if there is only one, else on disk.

        A column that a change leaves alone stays where it is, and is not written again.
        """
        if len(self) == 1:
            frame = change(self.loaders[0]())
            return Shards([lambda: frame])
        spill = Spill()
        return Shards([_changed(load, change, spill) for load in self.loaders])


def to_arrow_file(frame: pl.DataFrame) -> memoryview:
    buffer = io.BytesIO()
    frame.rechunk().write_ipc(buffer, record_batch_size=max(1, frame.height))
    return buffer.getbuffer()


def from_arrow_file(mapped: Any) -> pl.DataFrame:
    """Reads a mapped file without copying it."""
    import pyarrow as pa

    frame = pl.from_arrow(pa.ipc.open_file(pa.py_buffer(mapped)).read_all(), rechunk=False)
    assert isinstance(frame, pl.DataFrame)
    return frame


def _loader(spill: Spill, places: list[tuple[int, int]]) -> Callable[[], pl.DataFrame]:
    return lambda: pl.concat([from_arrow_file(spill.get(place)) for place in places], how="vertical_relaxed")


@dataclass(frozen=True)
class _OnDisk:
    """A frame whose columns may lie in several Arrow files."""

    homes: dict[str, tuple[Spill, tuple[int, int]]]  # of each column, in order

    def __call__(self) -> pl.DataFrame:
        files = {
            (spill, place): from_arrow_file(spill.get(place)) for spill, place in dict.fromkeys(self.homes.values())
        }
        return pl.DataFrame([files[home][name] for name, home in self.homes.items()])


def _is_same_memory(before: pl.Series, after: pl.Series) -> bool:
    def memory(series: pl.Series) -> list[Any]:
        array = series.to_arrow(compat_level=pl.CompatLevel.newest())
        return [array.type, array.offset, len(array), *[buffer and buffer.address for buffer in array.buffers()]]

    return before.n_chunks() == after.n_chunks() == 1 and memory(before) == memory(after)


def _changed(load: Callable[[], pl.DataFrame], change: Callable[[pl.DataFrame], pl.DataFrame], spill: Spill) -> _OnDisk:
    after = change(before := load())
    homes = load.homes if isinstance(load, _OnDisk) else {}
    homes = {own.name: homes[own.name] for own in after if own.name in homes and _is_same_memory(before[own.name], own)}
    if changed := [own for own in after if own.name not in homes]:
        home = spill, spill.put(to_arrow_file(pl.DataFrame(changed)))
        homes |= {own.name: home for own in changed}
    return _OnDisk({name: homes[name] for name in after.columns})


def shard_count(rows: int, columns: int) -> int:
    """A power of two, so that a rough count of rows usually gives the same answer as the exact one."""
    return int(2 ** math.ceil(math.log2(max(1, rows / SHARD_ROWS, rows * columns / SHARD_CELLS))))


def _joined(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The batches, with small ones put together. A folder may hold thousands of tiny files."""
    waiting: list[pl.DataFrame] = []
    cells = 0
    for batch in batches:
        if batch.height:
            waiting.append(batch)
            cells += batch.height * batch.width
        if cells >= SHARD_CELLS // 8:
            yield pl.concat(waiting, how="vertical_relaxed", rechunk=len(waiting) > 1)
            waiting, cells = [], 0
    if waiting:
        yield pl.concat(waiting, how="vertical_relaxed", rechunk=len(waiting) > 1)


def scatter(batches: Iterable[pl.DataFrame], count: int, hashed: Callable[[pl.Series], Ints] = hash_text) -> Shards:
    """Brings each patient's rows together, whatever order they come in. Empty shards are left out."""
    if count == 1:
        frames = list(_joined(batches))
        whole = pl.concat(frames, how="vertical_relaxed") if frames else None
        return Shards([]) if whole is None else Shards([lambda: whole], [whole.schema])
    spill = Spill()
    places: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    headers: dict[int, pl.DataFrame] = {}  # for each shard, a frame with its types and no rows
    for batch in _joined(batches):
        keyed = batch.with_columns(pl.Series("dltmle:shard", hashed(batch[ID]) % count))
        for (shard,), part in keyed.partition_by("dltmle:shard", as_dict=True, include_key=False).items():
            places[shard].append(spill.put(to_arrow_file(part)))
            if shard not in headers or headers[shard].schema != part.schema:
                headers[shard] = pl.concat([headers.get(shard, part).clear(), part.clear()], how="vertical_relaxed")
    for pieces in places:
        if len(pieces) > _MOST_PIECES:
            parts = [from_arrow_file(bytes(spill.get(place))) for place in pieces]
            pieces[:] = [spill.put(to_arrow_file(pl.concat(parts, how="vertical_relaxed")))]
    return Shards(
        [_loader(spill, places[shard]) for shard in sorted(headers)],
        [headers[shard].schema for shard in sorted(headers)],
    )
