"""Quotes, archives, pipes, R's files and Hive folders. No line goes unaccounted for, and unused columns never matter."""

import gzip
import io
import os
import resource
import subprocess
import sys
import tarfile
import zipfile

import polars as pl
import pyarrow as pa
import pyreadr
import pytest
import rdata
from cohorts import OPTIONS, fates, read, registry, rows_of, warned
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import dataset, feather

from dltmle import InputError
from dltmle.data import shards
from dltmle.data.readers import delimited

TABLE = registry(60, 4)
HEADER, *LINES = TABLE.write_csv().splitlines()


def contents(source, **changes):
    return rows_of(read(source, **changes), pl.all())


RIGHT = contents(TABLE)


def with_notes(notes, place="last"):
    """`notes` are written as they are, by the index of their row."""
    cells = ["note", *[notes.get(index, "x") for index in range(len(LINES))]]
    joined = "{1},{0}\n" if place == "last" else "{0},{1}\n"
    return "".join(joined.format(cell, line) for cell, line in zip(cells, [HEADER, *LINES], strict=True))


STRAY = ['"feels fine', '"', '5" tall', 'said "no', 'fine"', '"a" and "b"']
PROPER = ['"a, b"', '"two\nlines"', '"three\n\nlines, with ""quotes"""', '""', '"a \\"b\\" c"', ' "a, b" ']


@given(
    st.dictionaries(st.integers(0, len(LINES) - 1), st.sampled_from(STRAY + PROPER), min_size=1, max_size=40),
    st.sampled_from(["first", "last"]),
    st.sampled_from([300, 1 << 24]),
)
def test_whatever_the_quotes_every_row_is_read(tmp_path_factory, notes, place, chunk):
    path = tmp_path_factory.mktemp("quotes") / "visits.csv"
    path.write_text(with_notes(notes, place))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "CHUNK", chunk)
        assert contents(path) == RIGHT


@pytest.mark.parametrize("notes", [{99: '"feels fine'}, {99: '"', 100: '"'}, {99: '"opens', 150: 'closes"'}])
def test_a_stray_quote_is_named_by_its_line(tmp_path, notes):
    (tmp_path / "visits.csv").write_text(with_notes(notes))
    cohort = read(tmp_path / "visits.csv")
    assert "101" in warned(cohort)["stray_quotes"] and fates(cohort)["used"][0] == TABLE.height


def test_a_ragged_line_is_numbered_past_cells_of_several_lines(tmp_path):
    (tmp_path / "visits.csv").write_text("Title\n\n" + with_notes({3: '"a\nb\nc"'}) + "\n1,2")
    with pytest.raises(InputError, match=f"line {len(LINES) + 7} has 2 fields"):
        read(tmp_path / "visits.csv")


def test_rows_above_the_header_are_not_taken_for_a_title(tmp_path):
    (tmp_path / "visits.csv").write_text("\n".join([*LINES[:30], HEADER, *LINES[30:]]))
    with pytest.raises(InputError, match="line 1 looks like data"):
        read(tmp_path / "visits.csv")


def test_blank_rows_are_accounted_for(tmp_path):
    (tmp_path / "visits.csv").write_text(with_notes({}) + ",,,,,,,,,a remark\n")
    assert fates(read(tmp_path / "visits.csv"))["blank"] == (1, 0)


@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize("quoted", [True, False])
def test_the_output_of_rs_write_table(tmp_path, separator, quoted):
    mark, note = '"' * quoted, '"a \\"b\\", c"' if quoted else "b"
    lines = [separator.join(f"{mark}{name}{mark}" for name in [*TABLE.columns, "note"])]
    lines += [separator.join([f"{mark}{n}{mark}", *line.split(","), note]) for n, line in enumerate(LINES, 1)]
    (tmp_path / "visits.txt").write_text("\n".join(lines) + "\n")
    assert contents(tmp_path / "visits.txt") == RIGHT


def test_r_files_with_factors_and_several_data_frames(tmp_path):
    frame = TABLE.to_pandas().assign(sex=lambda rows: rows.sex.map({0: "f", 1: "m"}).astype("category"))
    pyreadr.write_rds(tmp_path / "visits.rds", frame, compress="gzip")
    pyreadr.write_rdata(tmp_path / "visits.RData", frame, df_name="visits")
    assert contents(tmp_path / "visits.rds") == contents(tmp_path / "visits.RData") == contents(frame)
    with pytest.raises(InputError, match=r"no data frame 'other'\. It holds visits"):
        read(tmp_path / "visits.RData", sheet="other")


def test_an_r_file_with_a_list_column(tmp_path):
    """rdata writes what pyreadr cannot, from R's objects."""
    frame = TABLE.to_pandas()
    data = rdata.conversion.convert_python_to_r_data(frame.assign(odd=0.0), file_type="rds")
    data.object.value[-1] = rdata.conversion.convert_python_to_r_object([[1.0, 2.0]] * TABLE.height)
    rdata.unparser.unparse_file(tmp_path / "visits.rds", data, file_type="rds")
    assert contents(tmp_path / "visits.rds") == RIGHT
    with pytest.raises(InputError, match="'odd' holds a list"):
        read(tmp_path / "visits.rds", baseline=["odd"])


def archive(path, **members):
    with zipfile.ZipFile(path, "w") as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def test_zip_archives(tmp_path):
    text, parquet = TABLE.write_csv(), io.BytesIO()
    TABLE.write_parquet(parquet)
    clutter = {"README.txt": "About", "__MACOSX/._visits.csv": "x"}
    for members in (
        {"visits.csv": text},
        {"v.parquet": parquet.getvalue()},
        {"v.csv.gz": gzip.compress(text.encode())},
    ):
        assert contents(archive(tmp_path / "one.zip", **members | clutter)) == RIGHT
    both = archive(tmp_path / "two.zip", **{"a.csv": HEADER, "b.csv": text})
    with pytest.raises(InputError, match=r"a\.csv, b\.csv. Choose one with --sheet"):
        read(both)
    assert contents(both, sheet="b.csv") == RIGHT


def test_a_tar_archive(tmp_path):
    TABLE.write_parquet(tmp_path / "parts", partition_by="t")
    TABLE.write_csv(tmp_path / "visits.csv")
    for name in ("parts", "visits.csv"):
        with tarfile.open(tmp_path / "export.tar.gz", "w:gz") as tar:
            tar.add(tmp_path / name, name)
        assert contents(tmp_path / "export.tar.gz") == RIGHT


def test_a_note_may_quote_a_row(tmp_path):
    (tmp_path / "visits.csv").write_text(with_notes({3: f'"labs\n{LINES[0]},x\nend"'}))
    assert (
        contents(tmp_path / "visits.csv") == RIGHT and "line 5" in warned(read(tmp_path / "visits.csv"))["stray_quotes"]
    )


def test_a_compressed_file_that_is_cut_short_is_refused(tmp_path):
    for suffix, content in (
        ("gz", gzip.compress(with_notes({}).encode())),
        ("zst", pa.compress(with_notes({}).encode(), "zstd", asbytes=True)),
    ):
        (tmp_path / f"visits.csv.{suffix}").write_bytes(content[:-20])
        with pytest.raises(InputError, match=f"Cannot read.*visits.csv.{suffix}"):
            read(tmp_path / f"visits.csv.{suffix}")


def check(*words, **options):
    words = [sys.executable, "-m", "dltmle", "check", *map(str, words), *OPTIONS]
    return subprocess.run(words, stderr=subprocess.PIPE, timeout=120, **{"stdout": subprocess.PIPE} | options)


def test_standard_input_in_any_format():
    parquet = io.BytesIO()
    TABLE.write_parquet(parquet)
    for name, content in (("-", gzip.compress(TABLE.write_csv().encode())), ("/dev/stdin", parquet.getvalue())):
        assert b"60 patients" in check(name, input=content).stdout


def test_a_ragged_last_line_ends_the_program_with_an_error():
    done = check("-", input=TABLE.write_csv()[:-9].encode())
    assert done.returncode == 2 and f"standard input: line {TABLE.height + 1} has".encode() in done.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output_gives_a_clear_error():
    with open("/dev/full", "wb") as full:
        done = check("-", input=TABLE.write_csv().encode(), stdout=full)
    assert (
        done.returncode == 2 and b"Cannot write to standard output" in done.stderr and b"Traceback" not in done.stderr
    )


def test_a_hive_folder_with_null_and_escaped_partitions_and_unfinished_parts(tmp_path):
    table = TABLE.with_columns(site=(pl.col("id") % 3).replace_strict({0: "St Mary/2", 1: "a=b%", 2: None}))
    dataset.write_dataset(
        table.to_arrow(), tmp_path, format="parquet", partitioning=["site"], partitioning_flavor="hive"
    )
    (tmp_path / "_temporary" / "0").mkdir(parents=True)
    table.write_parquet(tmp_path / "_temporary" / "0" / "part-0.parquet")
    (tmp_path / "_SUCCESS").touch()
    part = next(tmp_path.glob("site=a*/*.parquet"))
    part.rename(part.with_name("000000_0"))
    assert contents(tmp_path, baseline=["site"]) == contents(table, baseline=["site"])


def test_a_column_that_some_parts_lack_is_blank_there(tmp_path):
    TABLE.filter(t=1).drop("marker").write_parquet(tmp_path / "a.parquet")
    TABLE.filter(pl.col("t") > 1).write_parquet(tmp_path / "b.parquet")
    assert contents(tmp_path) == contents(TABLE.with_columns(pl.when(pl.col("t") > 1).then("marker")))
    assert "a.parquet" in warned(read(tmp_path))["column_absent"]


@pytest.mark.slow
def test_thousands_of_parts_with_few_file_descriptors(tmp_path, monkeypatch):
    table = registry(1200, 2)
    for (patient,), rows in table.group_by("id"):
        rows.write_parquet(tmp_path / f"part-{patient}.parquet")
    monkeypatch.setattr(shards, "SHARD_ROWS", 1500)
    monkeypatch.setattr(shards, "SHARD_CELLS", 1)
    monkeypatch.setattr("dltmle.data.ingest.shard_count", lambda rows, columns: 2)
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, before[1]))
    try:
        assert fates(read(tmp_path))["used"] == (table.height, table["event"].sum())
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


def test_a_column_that_is_not_used_never_causes_a_refusal(tmp_path):
    count = TABLE.height
    union = pa.UnionArray.from_sparse(pa.array([0] * count, pa.int8()), [pa.array([1] * count)])
    odd = TABLE.to_arrow().append_column("odd", union).append_column("odd", pa.array([[1]] * count))
    feather.write_feather(odd, tmp_path / "visits.arrow")
    (tmp_path / "visits.csv").write_bytes(
        with_notes({5: "long" * 100_000, 7: "BAD"}).encode().replace(b"BAD", b"\xff\x81")
    )
    for source in (
        odd,
        tmp_path / "visits.arrow",
        tmp_path / "visits.csv",
        TABLE.to_dict() | {"odd": [object(), 1, "a"]},
        TABLE.to_pandas().assign(odd=[{1: 2}, *[3j] * (count - 1)]),
        TABLE.lazy().with_columns(odd=pl.col("id").cast(pl.String).str.to_date("%Y-%m-%d")),
    ):
        assert contents(source) == RIGHT


def test_encodings(tmp_path):
    table = TABLE.with_columns(pl.col("sex").replace_strict({0: "女性", 1: "男性"})).rename({"age": "年齢"})
    (tmp_path / "japanese.csv").write_text(table.write_csv(), "cp932")
    roles = {"baseline": ["年齢", "sex"]}
    assert contents(tmp_path / "japanese.csv", encoding="cp932", **roles) == contents(table, **roles)
    for encoding, message in (
        ("utf-8", "not text in utf-8"),
        ("klingon", "not a text encoding"),
        ("hex", "not a text encoding"),
    ):
        with pytest.raises(InputError, match=message):
            read(tmp_path / "japanese.csv", encoding=encoding, **roles)
