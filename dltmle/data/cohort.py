"""Patients' trajectories, checked and ready to fit."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Ints, gather_runs, offsets_of
from dltmle.data.cells import typed_ids
from dltmle.data.ingest import ingest
from dltmle.data.names import is_pattern
from dltmle.data.population import Population, Subgroups
from dltmle.data.roles import ID, PERIOD, Roles
from dltmle.data.schema import Schema
from dltmle.data.shards import Shards
from dltmle.data.store import read_store, write_store
from dltmle.errors import OptionError, StorageError, counted
from dltmle.runtime.files import PathLike
from dltmle.runtime.forks import refuse_if_forked


class Cohort:
    """One row for each patient and period at risk. Large cohorts stay on disk and are read a shard at a time.

    Every constructor takes a path, or a pandas or polars frame. Its keywords are the options of `dltmle estimate` that
    describe the data, with underscores: docs/input.md lists them.
    """

    def __init__(self, schema: Schema, shards: Shards, origin: dict[str, Any], as_in_format_1: bool = False) -> None:
        self._as_in_format_1 = as_in_format_1  # its columns are coded for a fit of that format
        self._schema, self._shards = schema, shards
        self._origin = origin  # the options that would read this cohort again
        self._offsets = [np.append(np.flatnonzero(frame[PERIOD].to_numpy() == 0), frame.height) for frame in shards]
        self._shard_starts = offsets_of([len(offsets) - 1 for offsets in self._offsets])
        self._lengths = np.concatenate([np.diff(offsets) for offsets in self._offsets])

    @classmethod
    def _read(cls, table: Any, roles: Roles) -> Cohort:
        refuse_if_forked()
        schema, shards = ingest(table, roles)
        lasting = isinstance(table, str | os.PathLike) and (os.path.isfile(table) or os.path.isdir(table))
        return cls(schema, shards, {"data": os.path.abspath(table), **schema.options} if lasting else {})

    @classmethod
    def from_long(cls, table: Any, *, id: str, time: str, **columns: Any) -> Cohort:
        """From one row for each patient and period."""
        return cls._read(table, Roles(id=id, time=time, **columns))

    @classmethod
    def from_wide(cls, table: Any, **columns: Any) -> Cohort:
        """From one row for each patient, where `{t}` in a column's name stands for the period."""
        roles = Roles(**columns)
        if not any(is_pattern(column) for column in roles.columns):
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
        refuse_if_forked()
        return cls(*read_store(path), {"data": os.path.abspath(path)})

    def save(self, path: PathLike) -> None:
        refuse_if_forked()
        if "data" in self._origin and Path(self._origin["data"]).resolve() == Path(path).resolve():
            raise StorageError(f"{path} is what this cohort was read from. Choose a new folder.")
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
        schema = self._schema
        size = f"{counted(self.patients, 'patient')} over {counted(len(schema.times), 'period')}"
        return f"{size}, with a {schema.treatment_type} treatment and a {schema.outcome_type} outcome"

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

    def _subgroups(self, by: str | None) -> Subgroups:
        """By this baseline column, or else by the one that the cohort was read with."""
        by = by or self._schema.roles.by
        if not by:
            return Subgroups.none(self.patients)
        if by not in [column.name for column in self._schema.baseline]:
            raise OptionError(f"--by {by}: this cohort has no such baseline column. Read the data again with it.")
        values = self._first_values(by)
        return Subgroups.of(
            values.replace_strict({0.0: "no", 1.0: "yes"}) if self._schema.kinds[by] == "yes/no" else values
        )

    def _shard_of(self, patients: Ints) -> Ints:
        return np.searchsorted(self._shard_starts, patients, side="right") - 1

    def _rows(self, patients: Ints) -> pl.DataFrame:
        """The rows of these patients, whose numbers must rise."""
        shard, parts = self._shard_of(patients), []
        for index in np.unique(shard):
            rows, _ = gather_runs(self._offsets[index], patients[shard == index] - self._shard_starts[index])
            parts.append(self._shards.loaders[index]()[rows])
        return pl.concat(parts, rechunk=True)

    def _first_values(self, column: str) -> pl.Series:
        """Each patient's value of a column that does not vary."""
        pairs = zip(self._shards, self._offsets, strict=True)
        return pl.concat([frame[column].gather(offsets[:-1]) for frame, offsets in pairs])


def require_cohort(given: Any) -> Cohort:
    if not isinstance(given, Cohort):
        raise OptionError(f"Expected a Cohort, not a {type(given).__name__}. Make one with Cohort.from_long.")
    return given
