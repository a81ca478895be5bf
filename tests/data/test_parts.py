"""The ranks' parts of a table, one after another, are the table, and each knows how many rows come before it."""

import gzip
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import polars as pl
import pyarrow.feather
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from dltmle.data import readers
from dltmle.data.readers import delimited, open_table
from dltmle.data.roles import Roles
from dltmle.runtime.team import Team

ROLES = Roles(treatment=("a",), outcome="y", id="id", time="t")
TABLE = pl.DataFrame({"id": range(50), "a": [None] * 25 + ["x"] * 25, "y": [date(2020, 1, 2)] * 30 + [None] * 20})


def read_in_parts(sources):
    """A thread stands for each rank. Returns each one's part, its rows and the codes of its notes."""
    posted, barrier = [None] * len(sources), threading.Barrier(len(sources), timeout=20)

    class Threads(Team):
        def gathered(self, value):
            posted[self.rank] = value
            barrier.wait()
            values = list(posted)
            barrier.wait()
            return values

    def of_rank(rank):
        table, complaints = open_table(sources[rank], ROLES)
        part = table.part_of(Threads(rank, len(sources)))
        batches = list(table.batches({"id": 0, "a": 1, "y": 2}, part))
        return part, batches, [notice.code for notice in complaints.notices(warn=False)]

    with ThreadPoolExecutor(len(sources)) as pool:
        return list(pool.map(of_rank, range(len(sources))))


def assert_parts_make_the_whole(source, ranks):
    ((_, whole, _),), parts = read_in_parts([source]), read_in_parts([source] * ranks)
    seen = []
    for part, batches, _ in parts:
        assert not batches or part.rows_before == sum(map(len, seen))
        seen += batches
    assert_frame_equal(*(pl.concat(own, how="vertical_relaxed") for own in (seen, whole)))
    assert len({part.checksum() for part, _, _ in parts}) == 1
    return parts


ON_THEIR_OWN = ["1,x,0", '"2","a, b",1', '3,5",0', "", " ", ",", ",,", '"","",""', "\x1a", " , ,"]
LEFT_OPEN = ['4,"two\nlines",1', '5,"stray,0']


@given(st.lists(st.sampled_from(ON_THEIR_OWN * 3 + LEFT_OPEN), max_size=40), st.integers(2, 4), st.integers(5, 60))
def test_text_is_cut_between_rows_or_else_read_whole_with_a_note(tmp_path_factory, lines, ranks, chunk):
    path = tmp_path_factory.mktemp("parts") / "visits.csv"
    path.write_text("\r\n".join(["A title", "id,a,y", *["0,x,0"] * 50, *lines]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "CHUNK", chunk)
        parts = assert_parts_make_the_whole(path, ranks)
    assert all(("read_whole" in notes) == bool(set(lines) & set(LEFT_OPEN)) for _, _, notes in parts)


def test_a_rank_parses_only_its_own_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK", 20)
    (path := tmp_path / "visits.csv.gz").write_bytes(gzip.compress(TABLE.write_csv().encode()))
    parsed, parse = [], delimited._parse
    monkeypatch.setattr(delimited, "_parse", lambda text, *rest: parsed.append(text) or parse(text, *rest))
    assert all(batches for _, batches, _ in read_in_parts([path] * 3))
    assert sum(text.count("\n") for text in parsed) == TABLE.height


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_a_rank_finds_its_place_in_text_of_any_encoding(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(delimited, "CHUNK", 23)
    table = TABLE.with_columns(a=pl.format("é{}€", "id"))
    (path := tmp_path / "visits.csv").write_bytes(table.write_csv(line_terminator="\r\n").encode(encoding))
    parts = assert_parts_make_the_whole(path, 4)
    assert pl.concat(batch["a"] for _, batches, _ in parts for batch in batches).equals(table["a"])


CELLS, LINE_ENDS = (
    [b"x", "é€😀".encode(), b"\xe9", b"\xe2\x82", b"\0", b"\xef\xbb\xbf"],
    [b"\n", b"\r", b"\r\n", b"\r\r"],
)


@given(
    st.lists(st.tuples(st.sampled_from(CELLS), st.sampled_from(LINE_ENDS)), min_size=1, max_size=30), st.integers(1, 40)
)
def test_a_rank_finds_its_place_among_mixed_line_ends_and_stray_bytes(tmp_path_factory, rows, chunk):
    path = tmp_path_factory.mktemp("parts") / "visits.csv"
    path.write_bytes(b"id,y,a\r" + 300 * b"".join(b"1,0," + cell + end for cell, end in rows))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "CHUNK", 50 * chunk + 1)
        assert_parts_make_the_whole(path, 5)


@pytest.mark.parametrize("name", ["visits.csv", "visits.parquet"])
def test_ranks_digest_their_files_only_if_each_has_a_copy(tmp_path, monkeypatch, name):
    paths, digested, digest = [tmp_path / f"{rank} {name}" for rank in range(3)], [], readers.parts._digest
    for path, table in zip(paths, [TABLE, TABLE, TABLE.with_columns(a=pl.col("a").replace("x", "z"))], strict=True):
        table.write_csv(path) if name.endswith("csv") else table.write_parquet(path)
    monkeypatch.setattr(readers.parts, "_digest", lambda source: digested.append(source.path) or digest(source))
    for others, digests, notes in [(paths[0], 0, []), (paths[1], 2, []), (paths[2], 4, ["read_whole"])]:
        assert [own for _, _, own in read_in_parts([paths[0], others])] == [notes] * 2 and len(digested) == digests


WRITERS = {
    "parquet": lambda path: TABLE.write_parquet(path, row_group_size=7),
    "feather": lambda path: pyarrow.feather.write_feather(TABLE.to_arrow(), path, chunksize=7),
    "arrows": TABLE.write_ipc_stream,
    "dta": lambda path: pyreadstat.write_dta(TABLE, str(path)),
    "sav": lambda path: pyreadstat.write_sav(TABLE, str(path), row_compress=True),
    "zsav": lambda path: pyreadstat.write_sav(TABLE, str(path), compress=True),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, str(path)),
}


@pytest.mark.parametrize("ranks", [2, 3, 60])
@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_is_shared_out(tmp_path, suffix, ranks):
    WRITERS[suffix](path := tmp_path / f"visits.{suffix}")
    parts = assert_parts_make_the_whole(path, ranks)
    passes_over_the_rest = parts[0][0].checksum() != 0
    assert passes_over_the_rest == (suffix in ("arrows", "xpt"))


@pytest.mark.parametrize("typed", [pl.col("a"), pl.col("a").cast(pl.Categorical), pl.col("a").str.split(" ")])
def test_tables_in_memory_are_compared_by_their_cells(typed):
    one, other = (TABLE.with_columns(pl.col("a").fill_null(word)).with_columns(typed) for word in "pq")
    assert_parts_make_the_whole(one, 3)
    assert len({part.checksum() for part, _, _ in read_in_parts([one, other])}) == 2
