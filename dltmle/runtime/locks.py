"""Keeps two runs from writing to one folder. The system frees a lock when its holder dies, even by `kill -9`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from dltmle.errors import StorageError
from dltmle.runtime.files import explained


@contextmanager
def _locked(folder: Path, file: Path) -> Iterator[None]:
    import filelock

    lock, second = (filelock.FileLock(file, blocking=False) for _ in range(2))
    with explained(folder):
        file.parent.mkdir(parents=True, exist_ok=True)
        # A holder removes the file as it finishes, and a lock taken on it in that moment would keep nobody out. So the
        # lock counts only if a second one, on the file that now has the name, fails.
        with suppress(filelock.Timeout):
            lock.acquire()
            second.acquire()
    if second.is_locked or not lock.is_locked:
        second.release()
        lock.release()
        raise StorageError(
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
