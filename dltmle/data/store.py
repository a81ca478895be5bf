"""The cohort store: a folder with `cohort.json` and one memory-mapped Arrow file for each shard."""

from __future__ import annotations

import functools
import mmap
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from dltmle.data.migration import schema_of_format_1
from dltmle.data.schema import Schema, fingerprint
from dltmle.data.shards import Shards, from_arrow_file
from dltmle.errors import InputError, StorageError
from dltmle.runtime.files import PathLike, read_document, staged_folder, to_json, write_atomically
from dltmle.runtime.locks import lock_beside
from dltmle.runtime.threads import in_waves

FORMAT = 6
_MANIFEST = "cohort.json"
_WRITERS = 2  # which only wait for the disk, while the next shard is made ready


def is_store(path: PathLike) -> bool:
    return os.path.isfile(Path(path) / _MANIFEST)


def _shard_files(folder: Path, sizes: list[int]) -> list[Path]:
    return [folder / f"shard-{index}.arrow" for index in range(len(sizes))]


def check_destination(path: PathLike, source: PathLike | None = None) -> None:
    """A store may take the place of another store that is not its `source`, and of nothing else."""
    folder = Path(path)
    if source and Path(source).resolve() == folder.resolve():
        raise StorageError(f"{path} is what this cohort was read from. Choose a new folder.")
    try:
        sizes = read_document(folder / _MANIFEST, "cohort", FORMAT)["shard_bytes"]
        own = {folder / _MANIFEST, *_shard_files(folder, sizes)}
    except (InputError, KeyError):
        own = set()
    if folder.exists() and (not folder.is_dir() or not set(folder.iterdir()) <= own):
        raise StorageError(f"{folder} holds something other than a cohort store. Choose a new folder.")


def write_store(path: PathLike, schema: Schema, shards: Shards) -> None:
    check_destination(path)
    with lock_beside(Path(path)), staged_folder(path) as folder:
        sizes: list[int] = []

        def write(index: int, content: memoryview) -> memoryview:
            write_atomically(folder / f"shard-{index}.arrow", content)
            return content

        def written() -> Iterator[pl.DataFrame]:
            jobs = (functools.partial(write, *numbered) for numbered in enumerate(shards.files()))
            for content in in_waves(jobs, _WRITERS):
                sizes.append(len(content))
                yield from_arrow_file(content)

        if schema.fingerprint:
            for _ in written():
                pass
        else:  # among ranks each shard has to be sent here, so it is digested on its way
            schema = replace(schema, fingerprint=fingerprint(written(), schema))
        document = {"kind": "cohort", "format": FORMAT, "shard_bytes": sizes, "schema": schema.to_document()}
        write_atomically(folder / _MANIFEST, to_json(document))
        check_destination(path)  # writing a large store takes minutes, in which a file may have been put there


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


def _read_shard(path: Path, identity: tuple[int, int]) -> pl.DataFrame:
    try:
        with path.open("rb") as file:
            replaced = _identity(os.fstat(file.fileno())) != identity
            frame = None if replaced else from_arrow_file(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    except (ValueError, OSError) as error:
        raise StorageError(f"{path} is damaged. Run `dltmle prepare` again.") from error
    if frame is None:
        raise StorageError(f"{path.parent} was prepared again while it was in use. Open it again.")
    return frame


def read_store(path: PathLike) -> tuple[Schema, Shards]:
    document = read_document(Path(path) / _MANIFEST, "cohort", FORMAT)
    files = _shard_files(Path(path).resolve(), document["shard_bytes"])
    for file, size in zip(files, document["shard_bytes"], strict=True):
        if not file.is_file() or file.stat().st_size != size:
            raise StorageError(f"{file} is missing or cut short. Run `dltmle prepare` again.")
    shards = Shards([functools.partial(_read_shard, file, _identity(file.stat())) for file in files])
    if document["format"] == 1:
        return schema_of_format_1(document["schema"], shards), shards
    return Schema.from_document(document["schema"]), shards
