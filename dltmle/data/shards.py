"""Tables too large for memory, as shards that each hold a random set of whole patients."""

from __future__ import annotations

import io
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.runtime.crew import Crew
from dltmle.runtime.progress import Report, unreported
from dltmle.runtime.scratch import Spill, Spilled

SHARD_ROWS = 600_000
SHARD_CELLS = 24_000_000
_FILE_BYTES = 1 << 23  # small enough to fit where others have been given up

Load = Callable[[], pl.DataFrame]
Change = Callable[[pl.DataFrame], pl.DataFrame]
Output = TypeVar("Output")


@dataclass(frozen=True)
class Elsewhere:
    """In place of the loader of a shard that another rank has."""

    rank: int

    def __call__(self) -> pl.DataFrame:
        raise LookupError(f"Rank {self.rank} has this shard.")


@dataclass(frozen=True)
class Shards:
    """Frames that are loaded when they are asked for, as often as they are asked for.

    If the crew has several ranks, each holds and works on only its own frames, and all must make the same calls.
    """

    loaders: list[Load]
    schemas: Sequence[pl.Schema] = ()  # each frame's types, where `scatter` made the frames
    crew: Crew = field(default_factory=Crew)
    complaints: Complaints | None = None  # which the work on a frame may add to
    spill: Spill | None = None  # that the frames lie in, and that changed ones go to

    def __len__(self) -> int:
        return len(self.loaders)

    def __iter__(self) -> Iterator[pl.DataFrame]:
        """Every frame, one after another, of shards that no ranks share."""
        return (load() for load in self.loaders)

    @property
    def own_positions(self) -> list[int]:
        return [index for index, load in enumerate(self.loaders) if not isinstance(load, Elsewhere)]

    def own(self) -> Iterator[pl.DataFrame]:
        """This rank's frames. Those of the ranks, one after another, are all of them in order."""
        return (self.loaders[index]() for index in self.own_positions)

    def files_of(self, ranks: Collection[int]) -> Iterator[tuple[int, memoryview]]:
        """These ranks' frames as Arrow files, with their positions, on the first rank. The others go through it too, and get none."""
        team = self.crew.team
        for position, load in enumerate(self.loaders):
            owner = load.rank if isinstance(load, Elsewhere) else team.rank
            if owner in ranks:
                for_the_first = [to_arrow_file(load())] if owner == team.rank else []
                for content in team.exchanged([for_the_first, *[[]] * (team.size - 1)])[owner]:
                    yield position, content

    def by_position(self, work: Callable[[int], Output], report: Report = unreported) -> list[Output]:
        """The work's output for each frame's position. Frames are worked on side by side."""
        complaints = self.complaints or Complaints("")
        jobs = {index: partial(complaints.apart, partial(work, index)) for index in self.own_positions}
        outputs = self.crew.outputs(jobs, report)
        for _, counts in outputs:
            complaints.absorb(counts)
        return [output for output, _ in outputs]

    def each(self, work: Callable[[pl.DataFrame], Output]) -> list[Output]:
        """The work's output for each frame. It should be small, and must not be a part of the frame."""
        return self.by_position(lambda index: work(self.loaders[index]()))

    def select(self, *columns: pl.Expr, **named: pl.Expr) -> pl.DataFrame:
        """These summaries of each frame, one below another."""

        def summary(frame: pl.DataFrame) -> pl.DataFrame:
            found = frame.select(*columns, **named)
            # Text would point into the frame's files, and keep them open.
            return pl.DataFrame(found.to_dict(as_series=False), found.schema) if pl.String in found.dtypes else found

        return pl.concat(self.each(summary), how="vertical_relaxed")

    def sums(self, **facts: pl.Expr) -> dict[str, Any]:
        return self.select(**{name: fact.sum() for name, fact in facts.items()}).sum().row(0, named=True)

    def any(self, fact: pl.Expr) -> bool:
        return bool(self.select(fact.any()).to_series().any())

    def distinct(self, values: pl.Expr, most: int | None = None) -> set[Any]:
        """But for blanks, and with no more than `most` from any one frame."""
        return set(self.select(values.drop_nulls().unique().slice(0, most)).to_series())

    def refuse(self, bad: pl.Expr, problem: str, advice: str, show: str | None = None) -> None:
        assert self.complaints
        self.each(partial(self.complaints.refuse, bad=bad, problem=problem, advice=advice, show=show))

    def of_first(self, work: Callable[[pl.DataFrame], Output]) -> Output:
        return replace(self, loaders=self.loaders[:1]).each(work)[0]

    @property
    def schema(self) -> pl.Schema:
        return self.of_first(lambda frame: frame.schema)

    def viewed(self, change: Change) -> Shards:
        """The changed frames, for a change so cheap that it can be made at each load."""

        def view(load: Load) -> Load:
            return load if isinstance(load, Elsewhere) else lambda: change(load())

        return replace(self, loaders=[*map(view, self.loaders)], schemas=())

    def map(self, change: Change, report: Report = unreported) -> Shards:
        """The changed frames, each computed once and kept: in memory if there is only one, else on disk.

        Each takes the place of the frame that it came from, in these shards too. A column that a change leaves alone stays
        where it is, and is not written again.
        """
        spill = self.spill or (Spill() if len(self) > 1 else None)

        def put_in_place(index: int) -> None:
            load = self.loaders[index]
            self.loaders[index] = _changed(load, change, spill) if spill else in_memory(change(load()))

        self.by_position(put_in_place, report)
        return replace(self, schemas=(), spill=spill)

    def on_every_rank(self) -> Shards:
        """The same frames, for one rank to use without the others."""
        team, loaders = self.crew.team, list(self.loaders)
        if team.size > 1:
            spill = self.spill or Spill()
            # In each round every rank sends one of its own, so that none waits while another writes.
            for positions in itertools.zip_longest(*team.gathered(self.own_positions)):
                own = positions[team.rank]
                content = b"" if own is None else to_scratch_file(loaders[own]())
                arrived = {at: team.bytes_of(rank, content) for rank, at in enumerate(positions) if at is not None}
                for position in sorted(arrived.keys() - {own}):
                    loaders[position] = on_disk(from_arrow_file(arrived[position]).get_columns(), spill)
        return Shards(loaders, crew=Crew(self.crew.threads))


def to_arrow_file(frame: pl.DataFrame) -> memoryview:
    buffer = io.BytesIO()
    frame.rechunk().write_ipc(buffer, record_batch_size=max(1, frame.height))
    return buffer.getbuffer()


@dataclass(frozen=True)
class _AsStream:
    """Hands a table from polars to pyarrow, or back, in one call. By its own type it would go a column at a time."""

    table: Any

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self.table.__arrow_c_stream__(requested_schema)


def _as_arrow(frame: pl.DataFrame) -> Any:
    import pyarrow as pa

    return pa.RecordBatchReader.from_stream(_AsStream(frame)).read_all()  # `pa.table` would import pandas


def to_scratch_file(frame: pl.DataFrame) -> memoryview:
    """The same in a third of the time, where it can be. pyarrow would also write long text of rows that were filtered out."""
    import pyarrow as pa

    table = _as_arrow(frame.rechunk())
    others = [table.column(at) for at, dtype in enumerate(frame.dtypes) if not dtype.is_numeric()]
    if any(buffer.size for column in others for chunk in column.chunks for buffer in chunk.buffers()[2:] if buffer):
        return to_arrow_file(frame)

    def write(sink: Any) -> None:
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write_table(table)

    write(measure := pa.MockOutputStream())
    content = np.empty(measure.size(), np.uint8)
    write(pa.FixedSizeBufferWriter(pa.py_buffer(content)))
    return content.data


def from_arrow_file(mapped: Any) -> pl.DataFrame:
    """Reads a mapped file without copying it."""
    import pyarrow as pa

    return pl.DataFrame(_AsStream(pa.ipc.open_file(pa.py_buffer(mapped)).read_all()))


def in_memory(frame: pl.DataFrame) -> Load:
    return lambda: frame


def in_pieces(files: list[Spilled]) -> Load:
    return lambda: pl.concat([from_arrow_file(file.read()) for file in files], how="vertical_relaxed")


@dataclass(frozen=True)
class _OnDisk:
    """A frame whose columns may lie in several Arrow files."""

    homes: dict[str, Spilled]  # of each column, in order

    def __call__(self) -> pl.DataFrame:
        columns = {
            (file, column.name): column
            for file in dict.fromkeys(self.homes.values())
            for column in from_arrow_file(file.read()).get_columns()
        }
        return pl.DataFrame([columns[home, name] for name, home in self.homes.items()])


def _places_in_memory(frame: pl.DataFrame) -> dict[str, list[Any]]:
    """Of the columns that are in one piece. Two that are alive at once and have the same place are the same."""
    names = [name for name, pieces in zip(frame.columns, frame.n_chunks("all"), strict=True) if pieces == 1]
    columns = _as_arrow(frame[names]).columns if names else []
    arrays = {name: own.chunk(0) for name, own in zip(names, columns, strict=True) if own.num_chunks}
    return {
        name: [own.type, own.offset, len(own), *[buffer and buffer.address for buffer in own.buffers()]]
        for name, own in arrays.items()
    }


def on_disk(columns: list[pl.Series], spill: Spill) -> _OnDisk:
    homes: dict[str, Spilled] = {}
    sizes = itertools.accumulate(own.estimated_size() for own in columns)
    for _, run in itertools.groupby(zip(sizes, columns, strict=True), lambda pair: pair[0] // _FILE_BYTES):
        frame = pl.DataFrame([own for _, own in run])
        homes |= dict.fromkeys(frame.columns, spill.put(to_scratch_file(frame)))
    return _OnDisk(homes)


def _changed(load: Load, change: Change, spill: Spill) -> _OnDisk:
    after = change(before := load())
    homes = {}
    if isinstance(load, _OnDisk):
        earlier = _places_in_memory(before)
        homes = {name: load.homes[name] for name, own in _places_in_memory(after).items() if earlier.get(name) == own}
    homes |= on_disk([own for own in after if own.name not in homes], spill).homes
    return _OnDisk({name: homes[name] for name in after.columns})


def shard_count(rows: int, columns: int) -> int:
    """A power of two, so that a rough count of rows usually gives the same answer as the exact one."""
    return int(2 ** math.ceil(math.log2(max(1, rows / SHARD_ROWS, rows * columns / SHARD_CELLS))))
