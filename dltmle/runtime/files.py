"""Writing that never leaves half a file, and versioned formats."""

from __future__ import annotations

import errno
import glob
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from dltmle.errors import DiskFullError, StorageError

PathLike = str | os.PathLike[str]
_PARTIAL = ".dltmle-partial"


def _partial_name(target: Path) -> Path:
    """A name beside the target that no file of the user's has, and no other run."""
    return target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:12]}{_PARTIAL}")


def remove_partial_files(folder: Path) -> None:
    """What a killed run left behind. The folder must be locked."""
    with suppress(OSError):
        for file in folder.glob(f".*.{'?' * 12}{_PARTIAL}"):
            if file.is_file():
                file.unlink()


@contextmanager
def explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            advice = "Free some space and run the same command again. Files written earlier are whole"
            raise DiskFullError(f"Cannot write {path}: the disk is full. {advice}.") from error
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Files written earlier are whole."
        ) from error


@contextmanager
def partial_file(path: PathLike) -> Iterator[BinaryIO]:
    """A file to fill, which takes the place of `path` only once it is whole and on disk."""
    with explained(path):
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device must not be replaced
            with Path(path).open("wb") as file:
                yield file
            return
        target = Path(path).resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = _partial_name(target)
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A name for a file that is too large to hold in memory. Unless it has been moved by the end, it is removed."""
    partial = _partial_name(path)
    try:
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: PathLike, content: bytes | memoryview | str) -> None:
    with partial_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def check_writable(folder: PathLike) -> None:
    """Fails now, not after the fit, if results cannot go here."""
    with explained(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


@contextmanager
def staged_folder(path: PathLike) -> Iterator[Path]:
    """A folder to fill, which takes the place of `path` only once it is whole. The caller holds the lock on `path`."""
    target = Path(path).resolve()
    partial, old = _partial_name(target), _partial_name(target)
    with explained(path):
        for leftover in target.parent.glob(f".{glob.escape(target.name[:100])}.{'?' * 12}{_PARTIAL}"):
            shutil.rmtree(leftover, ignore_errors=True)
        partial.mkdir(parents=True)
        try:
            yield partial
            if target.exists():
                target.rename(old)
            partial.rename(target)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)


def to_json(document: Any) -> str:
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _versioned(document: Any, path: PathLike, kind: str, version: int) -> dict[str, Any]:
    if not isinstance(document, dict) or document.get("kind") != kind or not isinstance(document.get("format"), int):
        raise StorageError(f"{path} is not a dltmle {kind}.")
    if document["format"] > version:
        raise StorageError(
            f"{path} has {kind} format {document['format']}, and this dltmle reads up to {version}. Upgrade."
        )
    return document


def read_document(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    try:
        document = json.loads(Path(path).read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise StorageError(f"Cannot read the {kind} in {path}: {error}.") from error
    return _versioned(document, path, kind, version)


def arrays_file(arrays: dict[str, NDArray[Any]], document: dict[str, Any]) -> bytes:
    """The content of one safetensors file, with a JSON document in its header."""
    contiguous = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    return safetensors.numpy.save(contiguous, {"dltmle": json.dumps(document)})


def read_arrays(path: PathLike, kind: str, version: int) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    try:
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            document = json.loads((file.metadata() or {}).get("dltmle", "null"))
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (OSError, ValueError, safetensors.SafetensorError) as error:
        raise StorageError(f"Cannot read the {kind} in {path}: {error}.") from error
    return arrays, _versioned(document, path, kind, version)
