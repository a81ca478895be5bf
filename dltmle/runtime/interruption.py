"""How Ctrl-C, or one job's failure, reaches work on other threads. Python itself interrupts only the main one."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TypeVar

Output = TypeVar("Output")


class _Watched(threading.local):
    events: tuple[threading.Event, ...] = ()  # of those who wait for this thread, and of those who wait for them


_WATCHED = _Watched()


def stop_if_abandoned() -> None:
    if any(event.is_set() for event in _WATCHED.events):
        raise KeyboardInterrupt


class Waiter:
    """A thread that has handed work to others."""

    def __init__(self) -> None:
        self._events = (*_WATCHED.events, threading.Event())

    def run(self, job: Callable[[], Output]) -> Output:
        """For one of those others."""
        _WATCHED.events = self._events
        return job()

    def abandon(self) -> None:
        self._events[-1].set()
