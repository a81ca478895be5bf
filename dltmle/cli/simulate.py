"""`dltmle simulate`: writes a world's cohort a chunk at a time, and prints its truth."""

from __future__ import annotations

import itertools
import shlex
from pathlib import Path

import polars as pl

from dltmle import simulate as worlds
from dltmle.cli.shared import Options, check_json, deliver
from dltmle.data.roles import flag
from dltmle.errors import InputError, OptionError, StorageError
from dltmle.report.terminal import text_table
from dltmle.runtime.files import partial_file, to_json
from dltmle.runtime.ownership import check_replaceable, is_stamped, stamp

_DRAWS = 4_000_000  # patients times periods


def _is_simulated(path: Path, world: worlds.World, seed: int) -> bool:
    """Whether this command wrote the file. One with no stamp must be what this seed, or the default, gives for the world."""
    if stamped := is_stamped(path):
        return True
    try:
        scan = pl.scan_parquet(path) if path.suffix == ".parquet" else pl.scan_csv(path, infer_schema_length=None)
        if scan.collect_schema().names() != world.sample(2, 1).columns:
            return False
        if stamped is None:  # the columns are then all that there is to go by
            return True
        table = scan.collect()
        patients, periods = table["id"].n_unique(), table["t"].n_unique()
        return any(table.equals(world.sample(patients, periods, own).cast(table.schema)) for own in {0, seed})
    except (InputError, pl.exceptions.PolarsError):
        return False


def _write(world: worlds.World, path: Path, patients: int | None, periods: int, seed: int) -> None:
    from pyarrow import parquet

    if path.suffix not in (".csv", ".parquet"):
        raise OptionError(f"{path} must end in .csv or .parquet.")
    chunks = world._chunks(patients, periods, seed)
    first = next(chunks)
    with partial_file(path) as file:
        if path.suffix == ".csv":
            for chunk in itertools.chain([first], chunks):
                file.write(chunk.write_csv(include_header=chunk is first).encode())
            return
        with parquet.ParquetWriter(file, first.to_arrow().schema) as writer:
            for chunk in itertools.chain([first], chunks):
                writer.write_table(chunk.to_arrow())


def simulate(options: Options) -> None:
    if "world" not in options:
        rows = [[w.name, w.patients, w.periods, ", ".join(w.policies)] for w in map(worlds.world, worlds.names())]
        print(text_table(["world", "patients", "periods", "policies"], rows))
        return
    world = worlds.world(options["world"])
    path, periods = (
        Path(options.get("file") or options.get("out") or f"{world.name}.csv"),
        options.get("periods", world.periods),
    )
    if path.exists() and not ("file" in options or "out" in options):
        raise StorageError(f"{path} exists. Name the file to write.")
    seed = options.get("seed", 0)
    check_json(options)
    check_replaceable(path, "The file", lambda file: _is_simulated(file, world, seed), ())
    _write(world, path, options.get("patients"), periods, seed)
    stamp(path)
    draws = min(400_000, max(10_000, _DRAWS // periods))
    truth = world.truth(periods, draws)
    command = ["dltmle", "estimate", str(path)]
    command += [
        word
        for name, value in world.columns.items()
        for word in (flag(name), value if isinstance(value, str) else ",".join(value))
    ]
    command += [word for name, rule in world.policies.items() for word in ("--policy", f"{name}={rule}")]
    rows = [[t + 1, *[f"{curve[t]:.4g}" for curve in truth.values()]] for t in range(periods - 1, -1, -periods // 10)][
        ::-1
    ]
    text = f"The truth under each policy, from {draws:,} draws:\n\n{text_table(['t', *truth], rows)}\n\nTo estimate it:\n\n{shlex.join(command)}"
    curves = [
        {"policy": name, "horizon": t + 1, "truth": value}
        for name, curve in truth.items()
        for t, value in enumerate(curve.tolist())
    ]
    deliver(options, text, lambda: to_json({"format": 1, "truth": curves}))
