"""Patients' trajectories, checked and ready to fit."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import polars as pl

from dltmle.arrays import Ints, offsets_of, runs_from
from dltmle.data.cells import typed_ids
from dltmle.data.ingest import ingest
from dltmle.data.names import is_pattern
from dltmle.data.population import Population
from dltmle.data.roles import ID, PERIOD, Roles
from dltmle.data.schema import Schema
from dltmle.data.shards import Shards
from dltmle.data.store import check_destination, read_store, write_store
from dltmle.errors import OptionError
from dltmle.runtime.cores import available_threads
from dltmle.runtime.crew import Crew
from dltmle.runtime.files import PathLike
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.progress import Report, unreported

Output = TypeVar("Output")


class Cohort:
    """One row for each patient and period at risk. Large cohorts stay on disk and are read a shard at a time.

    Every constructor takes a path, or a pandas or polars frame. Its keywords are the options of `dltmle estimate` that
    describe the data, with underscores: docs/input.md lists them.
    """

    def __init__(
        self,
        schema: Schema,
        shards: Shards,
        origin: dict[str, Any],
        as_in_format_1: bool = False,
        crew: Crew | None = None,
    ) -> None:
        """Each rank of a `crew` looks at only its own shards, and tells the others how long their patients are."""
        self._as_in_format_1 = as_in_format_1  # its columns are coded for a fit of that format
        self._schema, self._shards = schema, shards
        self._origin = origin  # the options that would read this cohort again
        self._offsets = self._over_shards(self._find_offsets, crew or Crew())
        self._shard_starts = offsets_of([len(offsets) - 1 for offsets in self._offsets])
        self._lengths = np.concatenate([np.diff(offsets) for offsets in self._offsets])

    def _find_offsets(self, shard: int) -> Ints:
        period = self._shards.loaders[shard]()[PERIOD].to_numpy()
        return np.append(np.flatnonzero(period == 0), len(period))

    def _over_shards(self, work: Callable[[int], Output], crew: Crew) -> list[Output]:
        return crew.outputs({own: partial(work, own) for own in crew.team.share(len(self._shards))})

    @classmethod
    def _read(cls, table: Any, roles: Roles, crew: Crew | None = None, report: Report = unreported) -> Cohort:
        refuse_if_forked()
        schema, shards = ingest(table, roles, crew := crew or Crew(available_threads()), report)
        lasting = isinstance(table, str | os.PathLike) and (os.path.isfile(table) or os.path.isdir(table))
        origin = {"data": os.path.abspath(table), **schema.options} if lasting else {}
        return cls(schema, shards.on_every_rank(), origin, crew=crew)

    @classmethod
    def _open(cls, path: PathLike, crew: Crew) -> Cohort:
        refuse_if_forked()
        schema, shards = read_store(path)
        crew.team.agree("data", schema.fingerprint)
        return cls(schema, shards, {"data": os.path.abspath(path)}, crew=crew)

    @classmethod
    def from_table(cls, table: Any, **columns: Any) -> Cohort:
        """From any layout. The keywords say which it is, as they do on the command line."""
        return cls._read(table, Roles(**columns))

    @classmethod
    def from_long(cls, table: Any, *, id: str | None = None, time: str | None = None, **columns: Any) -> Cohort:
        """From one row for each patient and period, or, with `follow_up` and `period`, for each visit."""
        return cls._read(table, Roles(id=id, time=time, **columns))

    @classmethod
    def from_wide(cls, table: Any, **columns: Any) -> Cohort:
        """From one row for each patient, where `{t}` in a column's name stands for the period. With none there is one."""
        roles = Roles(**columns)
        if (roles.time or roles.stop or roles.follow_up) and not any(is_pattern(column) for column in roles.columns):
            raise OptionError("A wide table needs {t} in at least one column name, as in treatment='A_{t}'.")
        return cls._read(table, roles)

    @classmethod
    def from_start_stop(
        cls, table: Any, *, id: str, start: str, stop: str, period: float | str, **columns: Any
    ) -> Cohort:
        """From intervals, which are cut into periods of width `period`."""
        return cls._read(table, Roles(id=id, start=start, stop=stop, period=period, **columns))

    @classmethod
    def from_follow_up(cls, table: Any, *, follow_up: str, period: float, **columns: Any) -> Cohort:
        """From one row for each patient, with a follow-up time and the status at that time."""
        return cls._read(table, Roles(follow_up=follow_up, period=period, **columns))

    @classmethod
    def open(cls, path: PathLike) -> Cohort:
        """A store written by `save` or `dltmle prepare`."""
        return cls._open(path, Crew())

    def save(self, path: PathLike) -> None:
        refuse_if_forked()
        check_destination(path, self._origin.get("data"))
        write_store(path, self._schema, self._shards)

    @property
    def patients(self) -> int:
        return len(self._lengths)

    @property
    def times(self) -> list[Any]:
        """Each period's label, as horizons are given and reported."""
        return list(self._schema.times)

    def __len__(self) -> int:
        return self.patients

    def __str__(self) -> str:
        return self._schema.in_words

    def __repr__(self) -> str:
        return f"<Cohort of {self}>"

    @cached_property
    def _ids(self) -> pl.Series:
        return typed_ids(self._first_values(ID), self._schema.ids_are_text)

    @cached_property
    def _population(self) -> Population:
        roles = self._schema.roles
        weights, clusters = (self._first_values(name) if name else None for name in (roles.weights, roles.cluster))
        return Population.of(self.patients, weights=weights, clusters=clusters)

    def _shard_of(self, patients: Ints) -> Ints:
        return np.searchsorted(self._shard_starts, patients, side="right") - 1

    def _patients_of(self, shard: int) -> Ints:
        return np.arange(*self._shard_starts[shard : shard + 2])

    def _rows(self, patients: Ints, lengths: Ints | None = None) -> pl.DataFrame:
        """The rows of these patients, whose numbers must rise. With `lengths`, only so many of each one's first."""
        shard, lengths, parts = self._shard_of(patients), self._lengths[patients] if lengths is None else lengths, []
        for index in np.unique(shard):
            starts = self._offsets[index][patients[shard == index] - self._shard_starts[index]]
            rows, frame = runs_from(starts, lengths[shard == index])[0], self._shards.loaders[index]()
            parts.append(frame.slice(rows[0], len(rows)) if rows[-1] - rows[0] == len(rows) - 1 else frame[rows])
        return pl.concat(parts, rechunk=True)

    def _first_rows(self, columns: list[str]) -> pl.DataFrame:
        """Each patient's, with PERIOD."""
        pairs = zip(self._shards, self._offsets, strict=True)
        return pl.concat([frame.select(PERIOD, *columns)[offsets[:-1]] for frame, offsets in pairs])

    def _first_values(self, column: str) -> pl.Series:
        return self._first_rows([column])[column]


def require_cohort(given: Any) -> Cohort:
    if not isinstance(given, Cohort):
        raise OptionError(f"Expected a Cohort, not a {type(given).__name__}. Make one with Cohort.from_long.")
    return given
