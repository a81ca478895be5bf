"""Byte strings in nameless temporary files, which even `kill -9` does not leave behind."""

from __future__ import annotations

import _thread
import bisect
import mmap
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dltmle.runtime.files import explained

_MOST_FILES = 4  # of one `Spill`
_SLOW_TO_CLOSE = 1 << 28  # bytes. The system takes a tenth of a second to free a gigabyte, which nobody need wait for.


def _whole_pages(size: int) -> int:
    return -(-size // mmap.ALLOCATIONGRANULARITY) * mmap.ALLOCATIONGRANULARITY


class _Mapping(mmap.mmap):
    of: Spilled  # which must keep its place while this is read


class Spilled:
    """One of the strings. Once nothing refers to it, its place is free for another."""

    def __init__(self, home: _File, start: int, size: int) -> None:
        self._home, self._start, self._size = home, start, size

    def read(self) -> Any:
        """Through a mapping of its own, whose pages stop counting as resident memory once it is dropped."""
        if not self._size:
            return b""
        mapping = _Mapping(self._home.file.fileno(), self._size, offset=self._start, access=mmap.ACCESS_READ)
        mapping.of = self
        return mapping

    def __del__(self) -> None:
        self._home.given_up.append((self._start, self._size))


class _File:
    """One thread at a time may write to it."""

    def __init__(self) -> None:
        with explained(tempfile.gettempdir()):
            self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.given_up: deque[tuple[int, int]] = deque()  # starts and sizes. The collector may add one at any moment.
        self._holes: list[tuple[int, int]] = []  # starts and ends, in order, of which no two touch
        self._end = 0

    def __del__(self) -> None:
        if not hasattr(self, "file"):
            return
        if self._end > _SLOW_TO_CLOSE and not sys.is_finalizing():
            # Not by `threading`, which takes locks that the collector may have interrupted.
            with suppress(RuntimeError):
                _thread.start_new_thread(self.file.close, ())
                return
        self.file.close()

    def _add_hole(self, start: int, end: int) -> None:
        at = bisect.bisect(self._holes, (start, end))
        if at < len(self._holes) and self._holes[at][0] == end:
            end = self._holes.pop(at)[1]
        if at and self._holes[at - 1][1] == start:
            start = self._holes.pop(at := at - 1)[0]
        self._holes.insert(at, (start, end))

    def _place_for(self, size: int) -> int:
        """In the first hole that is large enough, or else at the end."""
        while self.given_up:
            start, length = self.given_up.popleft()
            if length:
                self._add_hole(start, start + _whole_pages(length))
        for at, (start, end) in enumerate(self._holes):
            if end - start >= size:
                self._holes[at : at + 1] = [(start + size, end)] if end - start > size else []
                return start
        self._end += size
        return self._end - size

    def put(self, content: Any) -> Spilled:
        view, written = memoryview(content).cast("B"), 0
        with explained(f"scratch files in {tempfile.gettempdir()} (TMPDIR moves them)"):
            start = self.file.seek(self._place_for(_whole_pages(len(view))))
            while written < len(view):
                written += self.file.write(view[written:])
        return Spilled(self, start, len(view))


class Spill:
    """Several threads may write to it at once. Each then has a file of its own, as the system makes a file's writers take turns."""

    def __init__(self) -> None:
        self._idle, self._writers = deque([_File()]), threading.Semaphore(_MOST_FILES)

    def put(self, content: Any) -> Spilled:
        with self._writers:
            try:
                file = self._idle.popleft()
            except IndexError:
                file = _File()
            try:
                return file.put(content)
            finally:
                self._idle.append(file)

    def keep(self, array: NDArray[Any]) -> Callable[[], NDArray[Any]]:
        """A function that gives the array again, not to be written to."""
        spilled, dtype, shape = self.put(array.ravel()), array.dtype, array.shape
        return lambda: np.frombuffer(spilled.read(), dtype).reshape(shape)
