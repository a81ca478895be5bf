"""The cohort store: a folder with `cohort.json` and one memory-mapped Arrow file for each shard."""

from __future__ import annotations

import functools
import mmap
from pathlib import Path

import polars as pl

from dltmle.data.schema import Schema
from dltmle.data.shards import Shards, from_arrow_file, to_arrow_file
from dltmle.errors import InputError
from dltmle.runtime.files import PathLike, read_document, staged_folder, to_json, write_atomically

FORMAT = 1
_MANIFEST = "cohort.json"


def is_store(path: PathLike) -> bool:
    return (Path(path) / _MANIFEST).is_file()


def check_destination(path: PathLike) -> None:
    """A store may take the place of another store, and of nothing else."""
    folder = Path(path)
    own = {_MANIFEST, *(file.name for file in folder.glob("shard-*.arrow"))} if is_store(folder) else set()
    if folder.is_file() or (folder.is_dir() and any(file.name not in own for file in folder.iterdir())):
        raise InputError(f"{folder} holds something other than a cohort store. Choose a new folder.")


def write_store(path: PathLike, schema: Schema, shards: Shards) -> None:
    check_destination(path)
    with staged_folder(path) as folder:
        sizes = []
        for index, frame in enumerate(shards):
            content = bytes(to_arrow_file(frame))
            write_atomically(folder / f"shard-{index}.arrow", content)
            sizes.append(len(content))
        document = {"kind": "cohort", "format": FORMAT, "shard_bytes": sizes, "schema": schema.to_document()}
        write_atomically(folder / _MANIFEST, to_json(document))


def _read_shard(path: Path) -> pl.DataFrame:
    with path.open("rb") as file:
        try:
            return from_arrow_file(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        except (ValueError, OSError) as error:
            raise InputError(f"{path} is damaged: {error}. Run `dltmle prepare` again.") from error


def read_store(path: PathLike) -> tuple[Schema, Shards]:
    document = read_document(Path(path) / _MANIFEST, "cohort", FORMAT)
    files = [Path(path).resolve() / f"shard-{index}.arrow" for index in range(len(document["shard_bytes"]))]
    for file, size in zip(files, document["shard_bytes"], strict=True):
        if not file.is_file() or file.stat().st_size != size:
            raise InputError(f"{file} is missing or cut short. Run `dltmle prepare` again.")
    return Schema.from_document(document["schema"]), Shards([functools.partial(_read_shard, file) for file in files])
