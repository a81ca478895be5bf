import numpy as np
import polars as pl
import pytest
from cohorts import COLUMNS, codes, quick, read, registry, rows_of
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from dltmle import Cohort, InputError, limits
from dltmle.data import shards, store
from dltmle.data.roles import ID
from dltmle.data.runs import in_order
from dltmle.data.trajectories import Exit

TABLE = registry(200, 5)
ROLES = {name: value for name, value in COLUMNS.items() if name not in ("id", "time")}


def numbers(cohort):
    return quick(cohort).estimates.drop("horizon")


def test_long_wide_and_start_stop_give_the_same_answer():
    wide = TABLE.pivot("t", index=["id", "age", "sex"], values=["sbp", "marker", "treated", "lost", "event"]).drop("id")
    patterns = {
        "treatment": "treated_{t}",
        "outcome": "event_{t}",
        "censoring": "lost_{t}",
        "covariates": ["sbp_{t}", "marker_{t}"],
    }
    intervals = TABLE.with_columns(begin=7 * pl.col("t") - 7, end=7 * pl.col("t") - 3 * pl.col("lost"))
    by_interval = Cohort.from_start_stop(intervals, id="id", start="begin", stop="end", period=7, **ROLES)
    assert by_interval.times == [7, 14, 21, 28, 35]
    for cohort in (Cohort.from_wide(wide, **ROLES | patterns), by_interval):
        assert_frame_equal(numbers(cohort), numbers(read(TABLE)), check_exact=True)


def test_one_row_a_patient_gives_the_same_answer_as_long():
    table, roles = TABLE.with_columns(pl.col("treated").first().over("id")), ROLES | {"covariates": []}
    last = table.group_by("id", maintain_order=True).last().with_columns(pl.col("t") - 0.5 * pl.col("lost"))
    short = Cohort.from_follow_up(last, follow_up="t", period=1, **roles)
    assert_frame_equal(numbers(short), numbers(read(table, covariates=[])), check_exact=True)


def test_a_change_within_a_period_counts_from_the_next_and_a_partial_period_is_unseen():
    intervals = pl.DataFrame(
        [
            (1, 0, 4, 0, 0),
            (1, 4, 25, 1, 1),
            (2, 100, 110, 0, 0),
            (2, 110, 124, 1, 0),
            (3, 0, 2, 0, 0),
            (3, 2, 7, 1, 1),
            (4, 0, 30, 0, 0),
        ],
        ["id", "a", "b", "drug", "died"],
        orient="row",
    )
    cohort = Cohort.from_start_stop(
        intervals, id="id", start="a", stop="b", period=10, treatment="drug", outcome="died"
    )
    first, second = [(0, Exit.CONTINUES), (1, Exit.CONTINUES)], [(0, Exit.EVENT)]
    whole = [(0, Exit.CONTINUES), (0, Exit.CONTINUES), (0, Exit.ENDS_AFTER)]
    assert rows_of(cohort, "drug", "dltmle:exit") == [*first, (1, Exit.EVENT), *first, (1, Exit.LOST), *second, *whole]
    with pytest.raises(InputError, match=r"overlaps.*patient 1"):
        Cohort.from_start_stop(
            intervals.with_columns(pl.col("b") + 1),
            id="id",
            start="a",
            stop="b",
            period=10,
            treatment="drug",
            outcome="died",
        )


def test_a_skipped_period_ends_follow_up_or_is_carried_through_and_is_reported():
    whole = TABLE.filter(pl.len().over("id") == 5)["id"][0]
    table = TABLE.filter((pl.col("id") != whole) | (pl.col("t") != 3))
    stopped, carried = read(table), read(table, gaps="carry")
    assert [cohort._lengths[whole] for cohort in (stopped, carried)] == [2, 5]
    assert all("skipped_periods" in codes(quick(cohort)) for cohort in (stopped, carried))


def test_missing_covariates_are_carried_forward_with_an_indicator_and_their_age():
    from dltmle.learners import Task

    table = pl.DataFrame(
        {
            "id": [1] * 4 + [2] * 2,
            "t": [1, 2, 3, 4, 1, 2],
            "x": [3.0, None, None, 1.0, None, 2.0],
            "a": [0, 1] * 3,
            "y": 0,
        }
    )
    cohort = Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y", covariates="x")
    value, blank, age = Task(cohort, {"p": 1}).block(np.arange(2)).covariates.T
    np.testing.assert_allclose(value * np.sqrt(2 / 3) + 2, [3, 3, 3, 1, 2, 2], rtol=1e-6)
    np.testing.assert_array_equal(blank, [0, 1, 1, 0, 1, 0])
    np.testing.assert_allclose(np.expm1(age), [0, 1, 2, 0, 1, 0], rtol=1e-6)
    assert "'x' in 3 rows" in cohort._schema.warnings[0].message


def test_the_outcome_is_measured_if_anything_informative_follows_a_one():
    recurring = TABLE.with_columns((pl.col("sbp") > 0).alias("event"))
    assert (read(TABLE)._schema.outcome_type, read(recurring)._schema.outcome_type) == ("survival", "measured")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates": ["sbp", "treated"]}, "'treated' is given as both --treatment and --covariates"),
        ({"baseline": ["event"]}, "'event' is given as both"),
        ({"covariates": ["sbp", "TREATED"]}, "are the same column"),
        ({"censoring": None, "observed": "lost"}, "looks inverted.*--censoring lost"),
        ({"censoring": "seen"}, "looks inverted.*--observed seen"),
        ({"weights": "sbp", "covariates": []}, "changes to"),
        ({"outcome": "sbp", "covariates": [], "competing": "sex", "baseline": []}, "--competing-value"),
        ({"covariates": [f"x{i}" for i in range(limits.COLUMNS + 1)]}, "the limit is"),
    ],
)
def test_conflicting_roles_are_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        read(TABLE.with_columns(seen=1 - pl.col("lost")), **changes)


def test_input_past_the_limits_is_refused():
    with pytest.raises(InputError, match=r"periods: 5,000,000,000"):
        Cohort.from_follow_up(
            TABLE.unique("id", keep="last"), follow_up="t", period=1e-9, treatment="treated", outcome="event"
        )
    with pytest.raises(InputError, match="levels of the text column 'marker'"):
        read(registry(400, 5), categorical=["marker"])
    with pytest.raises(InputError, match="Policies times horizons"):
        quick(read(TABLE), {f"p{i}": 1 for i in range(1000)})


def test_a_change_of_shards_writes_only_the_columns_that_it_changed():
    frames = [pl.DataFrame({"id": ["a" * 20, "b", None], "x": [0.0, None, own], "y": [1, 2, 3]}) for own in (1.0, 2.0)]
    changes = {
        ("x", "z"): lambda frame: frame.select("y", -pl.col("x"), "id", z=pl.col("y")),
        ("x", "y"): lambda frame: frame.select("id", x="y", y="x"),
        ("id", "x", "y"): lambda frame: frame.tail(2),
        (): lambda frame: frame.drop("x"),
    }
    for written, change in changes.items():
        kept = shards.Shards([lambda own=own: own for own in frames]).map(lambda frame: frame)
        earlier, changed = list(kept.loaders), kept.map(change)
        for frame, found, before, after in zip(frames, changed, earlier, changed.loaders, strict=True):
            assert found.equals(change(frame))
            assert tuple(name for name, home in after.homes.items() if home != before.homes.get(name)) == written


@given(st.lists(st.tuples(st.sampled_from(["1", "01", "2", "10", "a"]), st.integers(0, 2)), min_size=1, max_size=4))
def test_rows_that_look_in_order_are_as_a_sort_would_leave_them(rows):
    frame = pl.DataFrame(rows, [ID, "t"], orient="row")
    expected = sorted(rows, key=lambda row: (int(row[0]) if row[0].isdigit() else np.inf, *row))
    assert in_order(frame, "t").rows() == expected


def test_a_cohort_streamed_through_shards_and_a_store_keeps_every_row(tmp_path, monkeypatch):
    whole = read(TABLE)
    monkeypatch.setattr(shards, "SHARD_ROWS", 130)
    monkeypatch.setattr("dltmle.data.readers.table.BATCH_CELLS", 900)
    TABLE.sample(fraction=1, shuffle=True, seed=0).write_parquet(tmp_path / "mixed.parquet")
    streamed = read(tmp_path / "mixed.parquet")
    streamed.save(tmp_path / "store")
    stored = Cohort.open(tmp_path / "store")
    assert len(stored._shards) == 8
    assert sorted(rows_of(stored, pl.all()), key=str) == sorted(rows_of(whole, pl.all()), key=str)
    assert_frame_equal(numbers(stored), numbers(read(TABLE)), check_exact=True)
    assert_frame_equal(
        quick(stored, learner="glm", hyperparameters=None, folds=1).estimates,
        quick(whole, learner="glm", hyperparameters=None, folds=1).estimates,
        abs_tol=1e-5,
    )


def test_a_store_is_refused_if_damaged_or_newer_and_never_replaces_other_files(tmp_path):
    read(TABLE).save(tmp_path / "store")
    with pytest.raises(InputError, match="something other than a cohort store"):
        read(TABLE).save(tmp_path)
    (tmp_path / "store" / "shard-0.arrow").write_bytes(b"ARROW1")
    with pytest.raises(InputError, match="cut short"):
        Cohort.open(tmp_path / "store")
    manifest = tmp_path / "store" / "cohort.json"
    manifest.write_text(manifest.read_text().replace(f'"format": {store.FORMAT}', '"format": 99'))
    with pytest.raises(InputError, match="format 99"):
        Cohort.open(tmp_path / "store")
