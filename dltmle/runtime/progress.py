"""Progress on stderr, with the time that is left: bars on a terminal, and lines elsewhere."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta

from dltmle.runtime.interruption import stop_if_abandoned

Report = Callable[[float], None]
SECONDS_BETWEEN_LINES = 30.0


def unreported(fraction: float) -> None:
    pass


def part_of(report: Report, start: float, end: float) -> Report:
    """For a step that takes the whole from `start` to `end`."""
    return lambda fraction: report(start + fraction * (end - start))


def _time_left(started: float, fraction: float) -> str:
    if fraction < 0.02:
        return ""
    return f"about {timedelta(seconds=round((time.monotonic() - started) * (1 - fraction) / fraction))} left"


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown

    @contextmanager
    def stage(self, title: str, parts: int = 1) -> Iterator[list[Report]]:
        """Yields a function for each part of the stage, to be called with how much of that part is done, from 0 to 1.

        Once the job is abandoned those calls raise, which is how Ctrl-C reaches a user's own learner on another thread.
        """
        done = [0.0] * parts
        with self._display(title) as show:

            def reporter(part: int) -> Report:
                def report(fraction: float) -> None:
                    stop_if_abandoned()
                    done[part] = fraction
                    show(sum(done) / parts)

                return report

            yield [reporter(part) for part in range(parts)]

    def _display(self, title: str) -> AbstractContextManager[Report]:
        if not self.shown:
            return nullcontext(unreported)
        return _bar(title) if sys.stderr.isatty() else nullcontext(_Lines(title))


class _Lines:
    """One as the stage starts, and another now and then while it lasts."""

    def __init__(self, title: str) -> None:
        self._title, self._started = title, time.monotonic()
        self._say("")

    def _say(self, words: str) -> None:
        self._last = time.monotonic()
        print(f"{self._title} ... {words}".rstrip(", "), file=sys.stderr, flush=True)

    def __call__(self, fraction: float) -> None:
        if time.monotonic() - self._last >= SECONDS_BETWEEN_LINES:
            self._say(f"{fraction:.0%}, {_time_left(self._started, fraction)}")


@contextmanager
def _bar(title: str) -> Iterator[Report]:
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.TimeElapsedColumn(), progress.TextColumn("{task.description}")
    with progress.Progress(title, *columns, console=Console(stderr=True), transient=True) as bar:
        task, started = bar.add_task("", total=1), time.monotonic()
        yield lambda fraction: bar.update(task, completed=fraction, description=_time_left(started, fraction))
