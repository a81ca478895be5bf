"""The same cohort, saved in any ordinary way, is read as the same cohort. What is ambiguous is refused."""

import gzip
from datetime import date, timedelta

import numpy as np
import polars as pl
import pyreadstat
import pytest
from cohorts import read, registry
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from dltmle import InputError

TABLE = registry(60, 4).with_columns(pl.when(pl.int_range(pl.len()) % 17 != 3).then("marker"))
TEXT = TABLE.write_csv()


def contents(cohort):
    return cohort._rows(np.arange(cohort.patients)).drop("dltmle:id", "t")


def assert_same(source, **changes):
    assert_frame_equal(contents(read(source, **changes)), contents(read(TABLE)))


def respelled(column, zero, one):
    return TABLE.with_columns(pl.col(column).replace_strict({0: zero, 1: one})).write_csv()


SAVED = {
    "semicolons with decimal commas": TABLE.write_csv(separator=";", decimal_comma=True).encode(),
    "tabs": TABLE.write_csv(separator="\t").encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "BOM and CRLF": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a BOM": TEXT.encode("utf-16-le"),
    "Windows-1252 under a title": ("Étude, côhorte €\n\n" + TEXT).encode("cp1252"),
    "blank rows": TEXT.replace("\n1,", "\n\n,,,,,,,,\n  \n1,").encode(),
    "stray spaces": TEXT.replace(",", " , ").encode(),
    "capitals": TEXT.upper().encode(),
    "quoted": TABLE.write_csv(quote_style="always").encode(),
    "a delimiter at the end of each row": (
        TEXT.partition("\n")[0] + "\n" + TEXT.partition("\n")[2].replace("\n", ",\n")
    ).encode(),
    **{f"blank as {word}": TABLE.write_csv(null_value=word).encode() for word in ("NA", ".", "NULL")},
    "yes and no": respelled("treated", "No", "YES").encode(),
    "TRUE and FALSE": respelled("event", "FALSE", "TRUE").encode(),
    "censoring in words": respelled("lost", "uncensored", "censored").encode(),
    "leading zeros": TABLE.with_columns(pl.col("id").cast(pl.String).str.zfill(5)).write_csv().encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_text_files_as_people_save_them(tmp_path, way):
    (tmp_path / "visits.csv").write_bytes(SAVED[way])
    assert_same(tmp_path / "visits.csv")


WRITERS = {
    "parquet": TABLE.write_parquet,
    "arrow": TABLE.write_ipc,
    "xlsx": lambda path: TABLE.write_excel(path, position="B3"),
    "dta": lambda path: pyreadstat.write_dta(TABLE.to_pandas(), path),
    "sav": lambda path: pyreadstat.write_sav(TABLE.to_pandas(), path),
    "xpt": lambda path: pyreadstat.write_xport(TABLE.to_pandas(), path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(tmp_path, suffix):
    WRITERS[suffix](tmp_path / f"visits.{suffix}")
    assert_same(tmp_path / f"visits.{suffix}")
    (tmp_path / f"broken.{suffix}").write_bytes(b"not that kind of file")
    with pytest.raises(InputError, match=f"broken.{suffix}"):
        read(tmp_path / f"broken.{suffix}")


def test_frames_and_folders(tmp_path):
    TABLE.write_parquet(tmp_path, partition_by="t")
    for source in (
        tmp_path,
        TABLE.lazy(),
        TABLE.to_pandas(),
        TABLE.to_pandas().set_index(["id", "t"]),
        TABLE.to_dict(),
    ):
        assert_same(source)


@given(st.integers(0, 10**6))
def test_rows_in_any_order(seed):
    assert_same(TABLE.sample(fraction=1, shuffle=True, seed=seed))


@pytest.mark.parametrize(
    ("time", "labels"),
    [
        (pl.col("t") - 1, [0, 1, 2, 3]),
        (pl.col("t") * 0.5 + 2000, [2000.5, 2001, 2001.5, 2002]),
        (pl.date(2020, "t", 1), ["2020-01-01", "2020-02-01", "2020-03-01", "2020-04-01"]),
        (pl.date(2020, "t", 15).dt.strftime("%d/%m/%Y"), ["2020-01-15", "2020-02-15", "2020-03-15", "2020-04-15"]),
        (pl.lit(date(2020, 1, 1)) + timedelta(1) * (pl.col("id") + 30 * pl.col("t")), [1, 2, 3, 4]),
        (pl.col("t") + pl.col("id") % 3, [1, 2, 3, 4]),
    ],
)
def test_time_on_any_scale(time, labels):
    table = TABLE.with_columns(time.alias("t"))
    assert_same(table)
    assert read(table).times == labels


@pytest.mark.parametrize("padding", [{"event": 1}, {"event": 0}, {"event": None, "treated": None, "sbp": None}])
def test_rows_that_carry_on_after_the_event_change_nothing(padding):
    extra = TABLE.filter(pl.col("event") == 1).with_columns(
        t=pl.col("t") + 1, **{k: pl.lit(v) for k, v in padding.items()}
    )
    assert extra.height
    assert_same(pl.concat([TABLE, extra], how="vertical_relaxed"))


def test_ids_that_differ_only_in_leading_zeros_are_different_patients():
    table = TABLE.with_columns(pl.col("id").cast(pl.String).replace({"1": "007"}))
    assert read(table).patients == 60


def with_cell(column, value, row=9):
    text = pl.col(column).cast(pl.String)
    return TABLE.with_columns(pl.when(pl.int_range(pl.len()) == row).then(pl.lit(value)).otherwise(text).alias(column))


@pytest.mark.parametrize(
    ("column", "word"),
    [("sbp", "high"), ("sbp", "<0.5"), ("treated", "maybe"), ("event", "?"), ("t", "x"), ("lost", "oops")],
)
def test_a_stray_word_in_a_numeric_column_is_refused(column, word):
    with pytest.raises(InputError, match=rf"'{column}'.*patient {TABLE['id'][9]}") as error:
        read(with_cell(column, word))
    assert word in str(error.value)


def test_numbers_with_units_do_not_become_categories():
    with pytest.raises(InputError, match="looks like numbers"):
        read(TABLE.with_columns(pl.format("{} mmHg", pl.col("sbp").abs()).alias("sbp")))


def test_an_ambiguous_number_is_refused_until_the_mark_is_given():
    table = TABLE.with_columns(pl.format("1,{}", pl.col("id") + 100).alias("age"))
    with pytest.raises(InputError, match="--decimal"):
        read(table)
    assert [contents(read(table, decimal=mark))["age"][0] for mark in ",."] == [1.1, 1100]


def test_an_ambiguous_date_is_refused_until_the_format_is_given():
    table = TABLE.with_columns(pl.format("01/0{}/2024", "t").alias("t"))
    with pytest.raises(InputError, match="--date-format"):
        read(table)
    assert read(table, date_format="%d/%m/%Y").times[1] == "2024-02-01"


def test_a_line_cut_short_is_named(tmp_path):
    (tmp_path / "cut.csv").write_text(TEXT[:-9])
    with pytest.raises(InputError, match=f"line {TABLE.height + 1} has"):
        read(tmp_path / "cut.csv")


def test_levels_that_differ_in_case_are_one_level():
    sex = (
        pl.when(pl.col("id") == 3)
        .then(pl.lit("MALE "))
        .otherwise(pl.col("sex").replace_strict({0: "female", 1: "male"}))
    )
    schema = read(TABLE.with_columns(sex.alias("sex")))._schema
    assert schema.baseline[1].levels == ["female", "male"]
    assert "levels_merged" in [notice.code for notice in schema.warnings]


def test_an_event_coded_2_does_not_become_a_measurement():
    table = registry(300, 4)
    with pytest.raises(InputError, match="looks like an event, but is 2"):
        read(table.with_columns(pl.col("event") * (1 + pl.col("id") % 2)))


def test_a_column_that_is_mostly_words_does_not_become_categories_in_silence():
    def mostly_unknown(column):
        return TABLE.with_columns(
            pl.when(pl.col("id") > 3).then(pl.lit("unknown")).otherwise(pl.col(column).cast(pl.String)).alias(column)
        )

    with pytest.raises(InputError, match="holds numbers, but is 'unknown'"):
        read(mostly_unknown("sbp"))
    assert "numbers_as_levels" in [notice.code for notice in read(mostly_unknown("sex"))._schema.warnings]
