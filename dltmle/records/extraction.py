"""From a source and a protocol to a table and a study file.

The events are read once, and dealt into shards of whole patients on disk. Each shard then gives its own rows, so memory
does not grow with the source, and the source need be in no order.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pyarrow import parquet

from dltmle.arrays import Ints
from dltmle.data.hashing import mixed
from dltmle.data.roles import ID
from dltmle.data.scatter import scatter
from dltmle.data.shards import Load, Shards, from_arrow_file, to_arrow_file
from dltmle.errors import DataError, Notice, OptionError, counted, listed, warn
from dltmle.records.code_sets import CodeSets, check_patterns, match_codes, named_sets
from dltmle.records.doubts import count_doubts, doubt_warnings
from dltmle.records.events import Source
from dltmle.records.files import list_files
from dltmle.records.meds import Meds, meds_files
from dltmle.records.omop import Omop, omop_tables
from dltmle.records.patients import choose_patients, follow_up, refuse_undated
from dltmle.records.periods import BRIDGED, Periods, period_counts
from dltmle.records.protocol import Protocol, read_protocol
from dltmle.records.static_facts import survey
from dltmle.records.summary import TABLE_FILE, Counts, study_text, table_warnings
from dltmle.runtime.cores import available_threads
from dltmle.runtime.crew import Crew
from dltmle.runtime.files import PathLike, explained, scratch_beside, to_json
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.ownership import STUDY_FILE
from dltmle.runtime.progress import Progress, Report
from dltmle.runtime.scratch import Spill, Spilled
from dltmle.runtime.threads import in_waves

FORMAT = 1
SUMMARY_FILE = "extract.json"
SHARD_EVENTS, ROWS_AT_ONCE = 1_500_000, 500_000
_MOST_WORKERS = 4  # each holds a shard


@dataclass(frozen=True)
class Extraction:
    """What `extract` found. The table and the study file are in `folder`."""

    folder: Path
    source: str  # MEDS or OMOP
    events: int
    codes: int  # different ones
    flow: pl.DataFrame  # step, patients_left_out, patients
    matches: pl.DataFrame  # set, codes, records, patients: over the whole source
    table: dict[str, int]  # counts of its patients, rows, treatment and events
    notes: list[Notice]
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "source": {"kind": self.source, "events": self.events, "codes": self.codes},
            "flow": self.flow.to_dicts(),
            "matches": self.matches.to_dicts(),
            "table": self.table,
            "warnings": [asdict(notice) for notice in self.warnings],
            "notes": [asdict(notice) for notice in self.notes],
        }


def _open_source(path: Path, protocol: Protocol) -> Source:
    files = list_files(path)
    if "person" in (tables := omop_tables(files)):
        return Omop(files, tables, [pattern for own in named_sets(protocol).values() for pattern in own])
    if tables.keys() - {"measurement", "death"}:
        raise DataError(f"{path} has tables of OMOP, but not the table person.")
    if found := meds_files(files):
        return Meds(found)
    file = next((own for own in files if own.is_table and own.columns), None)
    first = f" {file.name} starts with the columns {listed(file.columns)}." if file else ""
    raise DataError(
        f"{path} is neither MEDS, which has data/*.parquet with subject_id, time and code, nor OMOP, which has person and other tables as Parquet or CSV.{first}"
    )


def _dealt(source: Source, threads: int, report: Report) -> Shards:
    def batches() -> Iterator[pl.DataFrame]:
        for batch in source.events():
            yield batch
            report(min(1.0, source.book.records.sum() / max(1, source.rows)))

    def hashed(ids: pl.Series) -> Ints:
        return mixed(ids.to_numpy().view(np.uint64))

    return scatter(batches(), 1 + source.rows // SHARD_EVENTS, Crew(threads), None, hashed)


def _of_shard(
    load: Load, source: Source, sets: CodeSets, periods: Periods, protocol: Protocol, spill: Spill
) -> tuple[Counts, list[Spilled]]:
    """Its counts, and its rows. A few events can make many rows, so those are made some patients at a time."""
    events, counts, parts = load().rechunk(), Counts(), []
    refuse_undated(events, sets, protocol)
    counts.add_events(events, sets)
    patients, flow = choose_patients(events, sets, protocol, needs_person=source.kind == "OMOP")
    counts.flow.update(flow)
    patients = follow_up(patients, events, sets, protocol)
    counts.doubts.update(count_doubts(patients, events, sets, protocol))
    turn = (period_counts(patients, protocol).cast(pl.Int64).cum_sum() // ROWS_AT_ONCE).alias("turn")
    for some in patients.with_columns(turn).partition_by("turn", include_key=False) if patients.height else ():
        rows = periods.rows(some, events.filter(pl.col(ID).is_in(some[ID].implode())))
        counts.add_rows(rows)
        parts.append(spill.put(to_arrow_file(rows.drop(BRIDGED))))
    return counts, parts


def _write_rows(path: Path, outputs: Iterator[tuple[Counts, list[Spilled]]], shards: int, report: Report) -> Counts:
    total, writer = Counts(), None
    with explained(path.parent / TABLE_FILE), path.open("xb") as file:
        with ExitStack() as held:
            for done, (counts, parts) in enumerate(outputs, 1):
                total.absorb(counts)
                for part in parts:
                    table = from_arrow_file(part.read()).to_arrow()
                    writer = writer or held.enter_context(parquet.ParquetWriter(file, table.schema))
                    writer.write_table(table)
                report(done / shards)
        file.flush()
        os.fsync(file.fileno())
    return total


@contextmanager
def _claimed(out: Path, source: Path, inputs: list[PathLike]) -> Iterator[OutputFolder]:
    """A folder that was made for a run which fails is removed again."""
    if out.resolve().is_relative_to(source.resolve()):
        raise OptionError(f"{out} lies inside the source, whose files are only read. Choose a folder outside it.")
    is_new = not out.exists()
    try:
        with OutputFolder.opened(out, inputs) as folder:
            folder.check([TABLE_FILE, STUDY_FILE, SUMMARY_FILE])
            yield folder
    except BaseException:
        if is_new:
            with suppress(OSError):
                out.rmdir()
        raise


def run_extraction(
    path: PathLike, given: PathLike | Mapping[str, Any], out: PathLike, threads: int | None, progress: Progress
) -> Extraction:
    refuse_if_forked()
    if threads is not None and not (isinstance(threads, int) and threads >= 1):
        raise OptionError(f"--threads must be a whole number from 1, not {threads!r}.")
    protocol, threads = read_protocol(given), min(threads or available_threads(), _MOST_WORKERS)
    source = _open_source(Path(path), protocol)
    check_patterns(protocol, source)
    inputs = [path] if isinstance(given, Mapping) else [path, given]
    with _claimed(Path(out), Path(path), inputs) as folder, scratch_beside(Path(out) / TABLE_FILE) as table:
        with progress.stage("Reading events") as (report,):
            shards = _dealt(source, threads, report)
        if not len(shards):
            raise DataError(f"{path} holds no events.")
        sets = match_codes(protocol, source, os.fspath(path))
        with progress.stage("Making periods") as (report,):
            facts = survey(shards, sets)
            work = partial(
                _of_shard,
                source=source,
                sets=sets,
                periods=Periods(sets, facts, protocol),
                protocol=protocol,
                spill=Spill(),
            )
            outputs = in_waves([partial(work, load) for load in shards.loaders], threads)
            counts = _write_rows(table, outputs, len(shards), report)
        flow = counts.flow_table()
        if not flow["patients"][-1]:
            steps = "; ".join(f"{step}: {counted(count, 'patient')}" for step, count in counts.flow.items())
            raise DataError(f"{path}: nobody enters the cohort ({steps}).")
        extraction = Extraction(
            folder=Path(out),
            source=source.kind,
            events=int(source.book.records.sum()),
            codes=len(sets.codes),
            flow=flow,
            matches=counts.matches_table(sets, source.book.records),
            table={"patients": flow["patients"][-1], **counts.table},
            notes=[*source.notes, *sets.notes, *facts.notes],
            warnings=[
                *source.warnings,
                *sets.warnings,
                *doubt_warnings(counts.doubts),
                *table_warnings(counts, sets, facts, protocol),
            ],
        )
        study = study_text(counts, sets, facts, protocol)
        folder.write({TABLE_FILE: table, STUDY_FILE: study, SUMMARY_FILE: to_json(extraction.to_dict())})
    return extraction


def extract(
    source: PathLike,
    protocol: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    threads: int | None = None,
    progress: bool = False,
) -> Extraction:
    """Turns MEDS or OMOP records into `out/table.parquet` and `out/study.toml`. The protocol is a TOML file, or a dict of its keys."""
    extraction = run_extraction(source, protocol, out, threads, Progress(progress))
    warn(extraction.warnings)
    return extraction
