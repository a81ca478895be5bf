"""Progress on stderr: bars on a terminal, and one line for each stage elsewhere."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[float], None]


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self.cancelled = threading.Event()

    @contextmanager
    def stage(self, title: str, parts: int = 1) -> Iterator[list[Report]]:
        """Yields a function for each part of the stage, to be called with how much of that part is done, from 0 to 1.

        Once the job is cancelled those calls raise, which is how Ctrl-C reaches folds on other threads.
        """
        done = [0.0] * parts
        with self._display(title) as show:

            def reporter(part: int) -> Report:
                def report(fraction: float) -> None:
                    if self.cancelled.is_set():
                        raise KeyboardInterrupt
                    done[part] = fraction
                    show(sum(done) / parts)

                return report

            yield [reporter(part) for part in range(parts)]

    @contextmanager
    def _display(self, title: str) -> Iterator[Report]:
        if not (self.shown and sys.stderr.isatty()):
            if self.shown:
                print(f"{title} ...", file=sys.stderr, flush=True)
            yield lambda fraction: None
            return
        from rich import progress
        from rich.console import Console

        columns = progress.TextColumn(title), progress.BarColumn(), progress.TimeElapsedColumn()
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=1)
            yield lambda fraction: bar.update(task, completed=fraction)
