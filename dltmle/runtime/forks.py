"""A forked process inherits its parent's thread pools without their threads, and would wait on them for ever."""

from __future__ import annotations

import os
import sys
import threading
from pathlib import Path

from dltmle.errors import OptionError

_POOL_THREADS = ("async-executor", "tokio-", "rayon", "polars-0")
_FORKED_WITHOUT_EXEC = 0x40  # a flag of Linux's /proc/self/stat
_PATIENCE = 3.0  # seconds, for a query that takes a millisecond


def _pools_are_running() -> bool:
    if "polars" not in sys.modules:
        return False
    try:
        return any(name.read_text().startswith(_POOL_THREADS) for name in Path("/proc/self/task").glob("*/comm"))
    except OSError:  # a thread ended while they were listed
        return True


def _was_forked() -> bool:
    try:
        return bool(int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, ValueError, IndexError):
        return False


class _Inheritance:
    def __init__(self) -> None:
        # None where it has to be tried: the fork came before dltmle was imported, or threads cannot be listed.
        self.dead_pools: bool | None = None if "polars" in sys.modules and _was_forked() else False
        self._for_the_child: bool | None = False

    def before_fork(self) -> None:
        listable = sys.platform == "linux" and self.dead_pools is not None
        self._for_the_child = self.dead_pools or (_pools_are_running() if listable else None)

    def in_the_child(self) -> None:
        self.dead_pools = self._for_the_child


_INHERITANCE = _Inheritance()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_INHERITANCE.before_fork, after_in_child=_INHERITANCE.in_the_child)


def _polars_hangs() -> bool:
    import polars as pl

    query = pl.DataFrame({"key": range(3000)}).lazy().group_by(pl.col("key") % 3).len().sort("key")
    trial = threading.Thread(target=query.collect, daemon=True)
    trial.start()
    trial.join(_PATIENCE)
    return trial.is_alive()


def refuse_if_forked() -> None:
    if _INHERITANCE.dead_pools is None:
        _INHERITANCE.dead_pools = _polars_hangs()
    if _INHERITANCE.dead_pools:
        raise OptionError(
            "This process was forked from one that had started threads, so it would hang. Start workers with spawn, as in "
            "multiprocessing.get_context('spawn').Pool() or ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
