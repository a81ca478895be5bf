"""Keeps two runs from writing to one folder. The system frees a lock when its holder dies, even by `kill -9`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from dltmle.errors import InputError
from dltmle.runtime.files import explained


@contextmanager
def _locked(folder: Path, file: Path) -> Iterator[None]:
    import filelock

    lock = filelock.FileLock(file, blocking=False)
    with explained(folder):
        file.parent.mkdir(parents=True, exist_ok=True)
        # A holder removes the file as it finishes. A lock on a file that has gone in that moment would keep nobody out.
        with file.open("ab") as opened:
            with suppress(filelock.Timeout):
                lock.acquire()
            held = lock.is_locked and file.exists() and os.path.samestat(os.fstat(opened.fileno()), file.stat())
    if not held:
        lock.release()
        raise InputError(
            f"{folder} is in use by another run of dltmle, which holds its lock. Wait for that run, or choose another folder."
        )
    try:
        yield
    finally:
        with suppress(OSError):
            file.unlink()
        lock.release()


def lock_inside(folder: Path) -> AbstractContextManager[None]:
    return _locked(folder, folder / ".dltmle.lock")


def lock_beside(folder: Path) -> AbstractContextManager[None]:
    """For a folder that is replaced whole."""
    target = folder.resolve()
    return _locked(folder, target.with_name(f".{target.name}.dltmle.lock"))
