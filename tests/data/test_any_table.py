"""One cohort in continuous time, in every layout and format, gives Kaplan-Meier's answer and loses no row or event."""

import bz2
import gzip
import lzma
import zipfile
from datetime import datetime

import numpy as np
import polars as pl
import pyarrow as pa
import pyreadr
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from survival import incidence

import dltmle
from dltmle import Cohort


def draw(rng):
    """Each patient's arm, time and status: 0 for a loss, 1 for the event and 2 for a competing one."""
    patients = rng.integers(150, 400)
    arm = np.arange(patients) % 2
    event = rng.weibull(rng.uniform(0.7, 2), patients) * rng.uniform(8, 20) * (1 + arm / 2)
    other = rng.exponential(rng.choice([30, 1e9]), patients)
    lost = np.minimum(rng.beta(*rng.uniform(0.7, 2, 2), patients) * rng.uniform(15, 40), 10)
    lost[:4] = event[:4] = other[:4] = 10  # in each arm, someone is there to the end
    time = np.minimum(np.minimum(event, other), lost)
    status = np.select([time == lost, time == event], [0, 1], 2)
    return pl.DataFrame({"id": np.arange(patients), "arm": arm, "time": time, "status": status})


STATUS = {"treatment": "arm", "outcome": "status = 1", "competing": "status = 2"}


def one_row(cohort, width, rng):
    return cohort, Cohort.from_follow_up, STATUS | {"id": "id", "follow_up": "time", "period": width}


def counted_rows(cohort, width, rng):
    table = cohort.group_by("arm", "time", "status", maintain_order=True).len("n")
    return table, Cohort.from_follow_up, STATUS | {"follow_up": "time", "period": width, "frequency": "n"}


def start_stop(cohort, width, rng):
    """Each patient's time is cut at random, with a row of no length at one cut, and starts on a clock of their own."""
    rows = []
    for patient, arm, time, status in cohort.rows():
        cuts = np.sort(rng.uniform(0, time, rng.integers(3)))
        edges, entry = [0, *cuts[:1], *cuts, time], float(rng.integers(5))
        for index in range(len(edges) - 1):
            rows.append(
                (patient, arm, entry + edges[index], entry + edges[index + 1], status * (index == len(edges) - 2))
            )
    table = pl.DataFrame(rows, ["id", "arm", "start", "stop", "status"], orient="row")
    return table, Cohort.from_start_stop, STATUS | {"id": "id", "start": "start", "stop": "stop", "period": width}


def dated(cohort, width, rng):
    table, read, options = start_stop(cohort, width, rng)
    moments = [
        (pl.lit(datetime(2020, 1, 1)) + pl.duration(microseconds=(pl.col(name) * 86400e6).round()))
        .dt.to_string("iso")
        .alias(name)
        for name in ("start", "stop")
    ]
    return table.with_columns(moments), read, options


def periods_of(cohort, width):
    """A row for each period. These layouts cannot say when in it a patient left, so a loss is put at its start."""
    table = cohort.with_columns(last=(pl.col("time") / width - 1e-9).ceil().cast(pl.Int64))
    table = table.with_columns(t=pl.int_ranges(1, pl.col("last") + 1)).explode("t")
    ends = pl.col("t") == pl.col("last")
    lost = ends & (pl.col("status") == 0) & (pl.col("time") < pl.col("t") * width - 1e-9)
    return table.select("id", "t", "arm", status=pl.col("status") * ends, lost=lost * 1).filter(
        pl.col("t") * width <= 10 + 1e-9
    )


def long(cohort, width, rng):
    return periods_of(cohort, width), Cohort.from_long, STATUS | {"id": "id", "time": "t", "censoring": "lost"}


def wide(cohort, width, rng):
    table = periods_of(cohort, width).pivot("t", index=["id", "arm"], values=["status", "lost"])
    roles = {"outcome": "status_{t} = 1", "competing": "status_{t} = 2", "censoring": "lost_{t}"}
    return table, Cohort.from_wide, STATUS | roles


def zipped(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/table.csv", table.write_csv())


FORMATS = {
    "csv": lambda table, path: table.write_csv(path),
    "txt": lambda table, path: table.write_csv(path, separator=" ", quote_style="non_numeric", null_value="NA"),
    "tsv": lambda table, path: path.write_text(table.write_csv(separator="\t"), "utf-16"),
    "csv.gz": lambda table, path: path.write_bytes(gzip.compress(table.write_csv().encode())),
    "csv.xz": lambda table, path: path.write_bytes(lzma.compress(table.write_csv().encode(), preset=0)),
    "csv.bz2": lambda table, path: path.write_bytes(bz2.compress(table.write_csv().encode())),
    "csv.zst": lambda table, path: path.write_bytes(pa.compress(table.write_csv().encode(), "zstd", asbytes=True)),
    "zip": zipped,
    "parquet": lambda table, path: table.write_parquet(path),
    "parts": lambda table, path: table.write_parquet(path, partition_by="arm"),
    "arrow": lambda table, path: table.write_ipc(path),
    "xlsx": lambda table, path: table.write_excel(path),
    "dta": lambda table, path: pyreadstat.write_dta(table.to_pandas(), path),
    "sav": lambda table, path: pyreadstat.write_sav(table.to_pandas(), path),
    "xpt": lambda table, path: pyreadstat.write_xport(table.to_pandas(), path),
    "rds": lambda table, path: pyreadr.write_rds(path, table.to_pandas()),
    "rda": lambda table, path: pyreadr.write_rdata(path, table.to_pandas()),
}


@pytest.mark.parametrize("layout", [one_row, counted_rows, start_stop, dated, long, wide])
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
@pytest.mark.slow_cases("dated", "counted_rows")
def test_a_cohort_in_any_layout_and_format_gives_kaplan_meier(tmp_path_factory, layout, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("tables")
    cohort = draw(rng)
    for suffix, write in FORMATS.items():
        width = rng.choice([rng.uniform(1.5, 9), 10 / rng.integers(1, 7)])
        table, read, options = layout(cohort, width, rng)
        write(table.sample(fraction=1, shuffle=True, seed=seed), folder / f"table.{suffix}")
        result = dltmle.estimate(
            read(folder / f"table.{suffix}", **options), {"0": 0, "1": 1}, learner="glm", threads=1
        )

        periods, time, status = int(10 / width + 1e-9), cohort["time"].to_numpy(), cohort["status"].to_numpy()
        if layout in (long, wide):
            time = np.where(status == 0, np.floor(time / width + 1e-9), np.ceil(time / width)) * width
        ends, arm = width * np.arange(1, periods + 1), cohort["arm"].to_numpy()
        expected = [incidence(time[arm == own], status[arm == own], end) for own in (0, 1) for end in ends]
        # A regression's risks stop at 0.0001, as R's ltmle has them.
        np.testing.assert_allclose(result.estimates["estimate"], expected, atol=3e-4, err_msg=suffix)

        accounting, events = result.diagnostics["accounting"], ((status == 1) & (time <= ends[-1] + 1e-9)).sum()
        assert (result.run["patients"], result.run["events"]) == (cohort.height, events), suffix
        assert accounting["rows"].sum() == table.height and accounting.filter(fate="used")["events"].item() == events
        assert accounting["events"].sum() == (events if layout in (long, wide) else (status == 1).sum())
