"""A large job's short cuts and its sharing among threads and ranks give the answers of the plain job."""

import functools
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, POLICIES, quick, read, registry
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from ranks import loopback

import dltmle
from dltmle.data import shards
from dltmle.data.roles import Roles
from dltmle.estimand.adherence import digests_before_format_5
from dltmle.job.crossfit import CrossFit
from dltmle.learners.network import learner
from dltmle.learners.network.engine import CpuEngine
from dltmle.runtime.crew import Crew
from dltmle.runtime.scratch import Spill
from dltmle.runtime.threads import in_waves, own_threads, side_by_side

SMALL_SHARDS = """
import dltmle.cli, dltmle.data.shards, dltmle.data.store as store, dltmle.job.plan, sys
dltmle.job.plan.leak_warnings = lambda task: []  # which reads a sample of every shard
dltmle.data.shards.SHARD_ROWS, read_shard = 300, store._read_shard
store._read_shard = lambda path, *rest: (print("opened", path.name, file=sys.stderr), read_shard(path, *rest))[1]
dltmle.cli.main()
"""


@pytest.fixture
def large(monkeypatch):
    """Makes a few hundred patients a cohort of many shards and blocks."""
    monkeypatch.setattr(shards, "SHARD_ROWS", 300)
    monkeypatch.setattr("dltmle.estimand.task.BLOCK_CELLS", 20_000)
    monkeypatch.setattr("dltmle.report.folder.write_report", lambda *_, **__: None)


def untidy(patients=400):
    """With something to report in several shards."""
    table = registry(patients, 5)
    return table.with_columns(
        age=pl.col("age") + (pl.col("id") % 37 == 0) * pl.col("t"), sbp=pl.when(pl.col("id") % 11 > 0).then("sbp")
    ).filter((pl.col("id") % 29 > 0) | (pl.col("t") != 3))


@given(st.lists(st.tuples(st.integers(0, 20_000), st.integers(0, 9)), max_size=30))
def test_scratch_space_is_used_again_and_never_while_it_is_read(steps):
    spill, held = Spill(), {}
    for number, (size, place) in enumerate(steps):
        content = bytes([number]) * size
        held[place] = content, spill.put(content).read()  # only the mapping is kept
    assert all(bytes(mapping) == content for content, mapping in held.values())
    held.clear()
    (only,) = spill._idle
    size = os.fstat(only.file.fileno()).st_size
    spill.put(bytes(size))
    assert os.fstat(only.file.fileno()).st_size == size


def test_a_large_scratch_file_is_closed_though_nobody_waits_for_that(monkeypatch):
    monkeypatch.setattr("dltmle.runtime.scratch._SLOW_TO_CLOSE", 0)
    file = Spill().put(bytes(10))._home.file
    for _ in range(6000):
        time.sleep(0 if file.closed else 0.01)
    assert file.closed


def test_threads_that_write_scratch_at_once_get_their_own_bytes_back_from_a_few_files():
    spill = Spill()
    contents = [bytes([number]) * (300_000 + number) for number in range(64)]
    with ThreadPoolExecutor(16) as pool:
        written = list(pool.map(spill.put, contents))
    assert [bytes(own.read()) for own in written] == contents
    assert len(spill._idle) <= 4


@pytest.mark.parametrize("text", ["short", "text that is too long to lie in its own cell"])
def test_a_scratch_file_holds_its_own_rows_and_no_others(text):
    frame = pl.DataFrame({"n": range(1000)}).with_columns(
        text=pl.format("{} {}", "n", pl.lit(text)), blank=pl.when(pl.col("n") % 3 == 0).then(0.5)
    )
    content = shards.to_scratch_file(part := frame.filter(pl.col("n").is_between(500, 509)))
    assert_frame_equal(shards.from_arrow_file(content), part)
    assert len(content) < 3000


def test_outputs_keep_their_order_and_a_failure_stops_the_jobs_that_wait():
    started = []

    def job(number):
        started.append(number)
        return 1 / (5 - number)

    outputs = in_waves((functools.partial(job, number) for number in range(100)), workers=4)
    assert [next(outputs) for _ in range(5)] == [1 / 5, 1 / 4, 1 / 3, 1 / 2, 1]
    with pytest.raises(ZeroDivisionError):
        next(outputs)
    assert max(started) < 5 + 6


def test_ctrl_c_ends_work_on_other_threads_however_deep_it_lies():
    started, ended = threading.Barrier(3, timeout=60), []

    def kernels(_):
        started.wait()
        with pytest.raises(KeyboardInterrupt):
            for _ in range(6000):
                own_threads(), time.sleep(0.01)
        ended.append(True)

    def jobs():
        yield lambda: list(side_by_side(kernels, range(2)))
        started.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(in_waves(jobs(), workers=2, threads=4))
    assert ended == [True, True] and list(in_waves([own_threads] * 2, workers=2, threads=4)) == [2, 2]


def test_a_fold_does_not_fit_its_linear_path_once_another_has_been_interrupted(monkeypatch):
    first, fit, finished = threading.Event(), learner.TransformerLearner.fit, []

    def interrupted(own, task, patients, context):
        if context.seed == np.random.SeedSequence([0, 0]).generate_state(1)[0]:
            first.wait(60)
            raise KeyboardInterrupt
        first.set()
        with pytest.raises(KeyboardInterrupt):
            for _ in range(6000):
                own_threads(), time.sleep(0.01)
        monkeypatch.setattr(learner, "train", lambda *_: finished.append("the linear path"))
        fit(own, task, patients, context)

    monkeypatch.setattr(learner.TransformerLearner, "fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        quick(read(registry()), threads=2, folds=2, seed=0)
    assert first.is_set() and not finished


def test_reading_on_many_threads_gives_the_same_cohort_and_reports_its_progress(large):
    roles, done = Roles(**read(registry())._schema.options), []
    one, many = (dltmle.Cohort._read(untidy(), roles, Crew(threads), done.append) for threads in (1, 5))
    assert one._schema == many._schema and len(one._shards) == 8 and len(one._schema.warnings) >= 3
    own = done[: len(done) // 2]
    assert own == sorted(own) and len(set(own)) > 20 and 0.9 < own[-1] <= 1


def test_a_folds_spare_threads_share_its_work_and_change_nothing(monkeypatch):
    monkeypatch.setattr("dltmle.runtime.threads.ROWS_WORTH_THREADS", 0)
    monkeypatch.setattr("dltmle.runtime.threads.THREADS_FOR_A_BLOCK", 1)
    monkeypatch.setattr("dltmle.estimand.task.BLOCK_CELLS", 60_000)
    monkeypatch.setattr("dltmle.learners.groundwork.ROWS_AT_ONCE", 1500)
    # The step's own sums follow its number of threads.
    monkeypatch.setattr("dltmle.learners.network.backends.CpuEngine", lambda *given: CpuEngine(*given[:2], 1, given[3]))
    cohort, shared = dltmle.simulate.world("drawn-1002").cohort(1500, 4), set()

    def recorded(jobs, workers, *rest):
        shared.update(
            job.func.__qualname__.split(".<")[0] for job in jobs if workers > 1 and hasattr(job.func, "__qualname__")
        )
        return in_waves(jobs, workers, *rest)

    monkeypatch.setattr("dltmle.runtime.threads.in_waves", recorded)
    one, many = (
        quick(cohort, {"never": 0}, folds=1, threads=threads, hyperparameters={"max_epochs": 2}) for threads in (1, 3)
    )
    assert one.diagnostics["findings"].height and one.estimates.equals(many.estimates)
    assert all(one.diagnostics[name].equals(many.diagnostics[name]) for name in ("findings", "training", "components"))
    assert shared >= {"Search._candidates", "lay_groundwork", "TransformerLearner._plan", "Validator.__call__"}


def test_parquet_that_is_decoded_on_many_threads_gives_the_same_cohort(large, monkeypatch, tmp_path):
    untidy().write_parquet(path := tmp_path / "visits.parquet", row_group_size=100)
    monkeypatch.setattr("pyarrow.cpu_count", lambda: 4)
    roles = Roles(**read(registry())._schema.options)
    one, many = (dltmle.Cohort._read(path, roles, Crew(threads), lambda _: None) for threads in (1, 4))
    assert one._schema == many._schema


def test_text_that_is_parsed_on_many_threads_gives_the_same_cohort_or_the_same_refusal(large, monkeypatch, tmp_path):
    untidy().write_csv(path := tmp_path / "visits.csv")
    monkeypatch.setattr("dltmle.data.readers.delimited.CHUNK", 2000)
    roles = Roles(**read(registry())._schema.options)
    one, many = (dltmle.Cohort._read(path, roles, Crew(threads)) for threads in (1, 6))
    assert one._schema == many._schema
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:900], "1,2", *lines[900:950], "1,2,3", *lines[950:]]))
    with pytest.raises(dltmle.InputError, match="line 901 has 2 fields"):
        dltmle.Cohort._read(path, roles, Crew(6))


def test_long_stages_say_how_much_time_is_left(large, monkeypatch, capsys):
    monkeypatch.setattr("dltmle.runtime.progress.SECONDS_BETWEEN_LINES", 0)
    quick(read(registry()), progress=True)
    lines = [line for line in capsys.readouterr().err.splitlines() if line.endswith(" left")]
    assert {line.split()[0] for line in lines} == {"Fitting", "Predicting", "Targeting"}


@pytest.mark.parametrize(
    "policies",
    [{"never": 0, "high": "marker > 0"}, {"always": 1, "stay": "keep(treated = 0)"}, {"coin": "bernoulli(0.3)"}],
)
@pytest.mark.slow_cases("policies1", "policies2")
def test_leaving_out_the_rows_that_no_policy_reaches_changes_only_the_calibration(large, monkeypatch, policies):
    cohort = read(untidy())
    whole = quick(cohort, policies, by="sex")
    monkeypatch.setattr("dltmle.job.crossfit.CALIBRATED_ROWS", 400)
    short = quick(cohort, policies, by="sex")
    assert_frame_equal(short.estimates, whole.estimates, abs_tol=1e-6)
    for name in ("weights", "balance"):
        assert_frame_equal(short.diagnostics[name], whole.diagnostics[name], abs_tol=1e-5)
    assert 0.1 < short.diagnostics["calibration"]["count"].sum() / whole.diagnostics["calibration"]["count"].sum() < 0.5


def test_chunks_that_come_back_from_disk_train_as_those_in_memory(large, monkeypatch):
    options = {"hyperparameters": {"max_epochs": 4}}
    in_memory = quick(cohort := read(registry()), **options)
    monkeypatch.setattr("dltmle.learners.network.chunks._BYTES_IN_MEMORY", 0)
    assert quick(cohort, **options).diagnostics["training"].equals(in_memory.diagnostics["training"])


def test_an_interrupted_job_predicts_no_block_twice_and_leaves_no_predictions(large, monkeypatch, tmp_path):
    cohort, predict, made, most = read(registry()), CrossFit._predicted, [], [np.inf]

    def counted(*arguments):
        if len(made) >= most[0]:
            raise KeyboardInterrupt
        made.append(arguments[3].patients[0])
        return predict(*arguments)

    monkeypatch.setattr(CrossFit, "_predicted", counted)
    whole, blocks = quick(cohort, threads=1, repeats=2), list(made)

    def interrupt(**options):
        made.clear()
        most[0] = 4
        with pytest.raises(KeyboardInterrupt):
            quick(cohort, threads=1, repeats=2, out=tmp_path, **options)
        most[0] = np.inf

    interrupt()
    next(tmp_path.glob(".dltmle-predicted-0/*")).write_bytes(b"damaged")
    resumed = quick(cohort, threads=1, repeats=2, out=tmp_path)
    assert len(made) == len(blocks) + 1 and not list(tmp_path.glob(".dltmle-predicted*"))
    assert resumed.estimates.equals(whole.estimates)
    assert all(resumed.diagnostics[name].equals(own) for name, own in whole.diagnostics.items())

    interrupt(weight_bound=2)  # those blocks have other weights
    assert quick(cohort, threads=1, repeats=2, out=tmp_path).estimates.equals(whole.estimates)


def test_a_fit_of_format_4_on_several_shards_is_still_known_by_its_policies(large, tmp_path):
    cohort = read(registry())
    fit = dltmle.train(cohort, {"high": "marker > 0"}, preset="linear", folds=2)
    fit.save(tmp_path)
    manifest = json.loads((path := tmp_path / "fit" / "fit.json").read_text())
    manifest["format"], manifest["settings"]["assignments"] = 4, [["high", *digests_before_format_5(fit._plan.task)]]
    path.write_text(json.dumps(manifest))
    assert dltmle.Fit.load(tmp_path, cohort).estimate().estimates.equals(fit.estimate().estimates)
    with pytest.raises(dltmle.InputError, match="assigned other treatments"):
        dltmle.Fit.load(tmp_path, cohort, policies={"high": "marker > 0.1"})


def run(words, folders, hosts=None, program=SMALL_SHARDS):
    """A rank in each folder, with the command's prefix and the environment of each of the `hosts`. Returns each one's stderr."""
    hosts = hosts or [([], loopback() if len(folders) > 1 else {})] * len(folders)
    running = [
        subprocess.Popen(
            [*prefix, sys.executable, "-c", program, *words, "--threads", "1"],
            cwd=folder,
            env=os.environ | place | {"RANK": str(rank)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank, (folder, (prefix, place)) in enumerate(zip(folders, hosts, strict=True))
    ]
    try:
        return [(process.communicate(timeout=200)[1], process.returncode) for process in running]
    finally:
        for process in running:
            process.kill()


@pytest.fixture
def folders(tmp_path):
    """Of two ranks that share no disk, and of one process."""
    made = [tmp_path / name for name in ("first", "second", "alone")]
    for folder in made:
        folder.mkdir()
        untidy().write_parquet(folder / "visits.parquet")
    return made


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def assert_prepare_and_estimate_agree(folders, hosts=None):
    *team, alone = folders
    prepare = ["prepare", "visits.parquet", "store", *OPTIONS]
    assert [code for _, code in run(prepare, team, hosts) + run(prepare, [alone])] == [0, 0, 0]
    assert contents(team[0] / "store") == contents(alone / "store") and not (team[1] / "store").exists()
    shutil.copytree(alone / "store", team[1] / "store")
    estimate = ["estimate", "store", *POLICIES, "--folds", "3", "--preset", "no-search", "--json", "result.json"]
    assert [code for _, code in run(estimate, team, hosts) + run(estimate, [alone])] == [0, 0, 0]
    two, one = (json.loads((folder / "result.json").read_text()) for folder in (team[0], alone))
    assert two["diagnostics"]["training"] == one["diagnostics"]["training"] and two["run"]["ranks"] == 2
    assert_frame_equal(pl.DataFrame(two["estimates"]), pl.DataFrame(one["estimates"]), abs_tol=1e-6)


@pytest.mark.slow
def test_two_ranks_prepare_the_same_store_and_fit_the_same_folds(folders):
    assert_prepare_and_estimate_agree(folders)


WATCHED_WRITES = f"""
import dltmle.data.store as store, os, sys
write, access, fault = store.write_atomically, os.access, os.environ["FAULT"]
def watched(path, content):
    sys.stderr.write(f"wrote {{path.name}}\\n")
    write("/dev/full" if path.name == fault else path, content)
store.write_atomically = watched
if fault == "rank " + os.environ["RANK"]:
    os.access = lambda path, mode: "partial" not in str(path) and access(path, mode)
{SMALL_SHARDS}
"""


def prepared_with(fault, folder, ranks=3):
    """The `fault` names a shard that meets a full disk, or a rank that cannot reach the first one's."""
    hosts = [([], loopback() | {"WORLD_SIZE": str(ranks), "FAULT": fault})] * ranks
    return run(["prepare", "visits.parquet", "store", *OPTIONS], [folder] * ranks, hosts, WATCHED_WRITES)


def test_a_rank_writes_its_own_shards_if_it_reaches_the_store_and_else_sends_them(folders):
    ranks = prepared_with("rank 1", folders[0])
    written = [sorted(int(own) for own in re.findall(r"wrote shard-(\d)", said)) for said, _ in ranks]
    assert [code for _, code in ranks] == [0, 0, 0] and written == [[0, 1, 2, 3, 4, 5], [], [6, 7]]
    run(["prepare", "visits.parquet", "store", *OPTIONS], folders[2:])
    assert contents(folders[0] / "store") == contents(folders[2] / "store")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is always full")
def test_a_full_disk_on_the_second_rank_stops_both_and_leaves_the_old_store(folders):
    read(registry(20)).save(folders[0] / "store")
    before = contents(folders[0] / "store")
    assert all(code == 2 and "disk is full" in said for said, code in prepared_with("shard-6.arrow", folders[0], 2))
    assert contents(folders[0] / "store") == before and len(list(folders[0].iterdir())) == 2


@pytest.mark.slow
def test_three_ranks_that_are_given_a_table_of_many_shards_find_what_one_finds(folders):
    estimate = ["estimate", "visits.parquet", *OPTIONS, *POLICIES, "--preset", "linear", "--json", "result.json"]
    ranks = run(estimate, folders[:1] * 3, [([], loopback() | {"WORLD_SIZE": "3"})] * 3) + run(estimate, folders[2:])
    assert [code for _, code in ranks] == [0] * 4
    three, one = (json.loads((folder / "result.json").read_text())["estimates"] for folder in folders[::2])
    assert_frame_equal(pl.DataFrame(three), pl.DataFrame(one), abs_tol=1e-6)


def test_each_rank_finds_the_patients_and_checks_the_rules_of_only_its_own_shards(folders):
    run(["prepare", "visits.parquet", "store", *OPTIONS], folders[:1])
    for rank, (said, code) in enumerate(run(["check", "store", *POLICIES], folders[:1] * 2)):
        assert code == 0 and {f"opened shard-{4 * rank + own}.arrow" for own in range(4)} <= set(said.splitlines())
        assert f"opened shard-{6 - 4 * rank}.arrow" not in said


def test_a_refusal_that_has_seen_one_of_several_shards_does_not_claim_a_whole_count(large):
    with pytest.raises(dltmle.InputError, match=r"and in at least \d+ more rows"):
        read(untidy().with_columns(marker=np.inf))


def test_a_fault_in_one_ranks_shard_stops_both_and_other_data_are_refused(folders):
    prepare = ["prepare", "visits.parquet", "store", *OPTIONS]
    bad = untidy().with_columns(marker=pl.when(pl.col("id") == 7).then(np.inf).otherwise("marker"))
    bad.write_parquet(folders[0] / "visits.parquet")
    assert all(code == 2 and "different data" in said for said, code in run(prepare, folders[:2]))
    assert all(code == 2 and "is infinite for patient 7" in said for said, code in run(prepare, folders[:1] * 2))
    assert not (folders[0] / "store").exists()


@pytest.mark.slow
def test_every_rank_tells_of_a_column_that_one_lacks(folders):
    untidy().drop("marker").write_parquet(folders[1] / "visits.parquet")
    ranks = run(["prepare", "visits.parquet", "store", *OPTIONS], folders[:2])
    assert all(code == 2 and "no column 'marker'" in said for said, code in ranks)


IN_PARTS = """
import pathlib, sys
import dltmle.data.shards
from dltmle.data import ingest, store
from dltmle.data.roles import Roles
from dltmle.runtime.crew import Crew
from dltmle.runtime.team import Team

dltmle.data.shards.SHARD_ROWS, dltmle.data.readers.table.BATCH_CELLS = 300, 1500
dltmle.data.readers.delimited.CHUNK = 1000
team, choose, layouts = Team.join(), ingest.choose_layout, []
ingest.choose_layout = lambda *given: layouts.append(choose(*given)) or layouts[-1]
for table in sorted(pathlib.Path("tables").iterdir()):
    roles = Roles(**{options}, **{{"counts": {{"frequency": "n"}}, "coded": {{"missing": ("sbp=-9",)}}}}.get(table.stem, {{}}))
    for name, crew in [("shared", Crew(1, team)), ("alone", Crew())][: 1 + team.leads]:
        try:
            schema, shards = ingest.ingest(table, roles, crew, lambda done: None)
        except dltmle.InputError as refusal:
            print(table.stem, name, refusal, file=sys.stderr)
            continue
        print(table.stem, name, layouts[-1].rows_read, file=sys.stderr)
        store.write_store(f"{{name}}/{{table.stem}}", schema, shards)
"""


@pytest.mark.slow
def test_three_ranks_each_read_a_part_and_find_what_one_finds(tmp_path):
    (folder := tmp_path / "tables").mkdir()
    table = untidy(200)
    blank = table.clear(2 * table.height)
    summed = table.select(pl.all().sum()).with_columns(id=pl.lit(None, table["id"].dtype))
    tables = {
        "plain": table,
        "shuffled": table.sample(fraction=1, shuffle=True, seed=0).cast({"id": pl.String}),
        "coded": table.with_columns(sbp=pl.col("sbp").fill_null(-9)),
        "counts": table.with_columns(n=pl.col("id") % 4),
        "total": pl.concat([table, summed, blank.head(table.height)], how="vertical_relaxed"),
        "blank": pl.concat([blank, table]),
        "tiny": table.head(2),
        "nameless": table.with_columns(id=pl.when(pl.col("id") < 150).then("id")),
    }
    for name, own in tables.items():
        own.write_parquet(folder / f"{name}.parquet", row_group_size=1000 if name == "coded" else 70)
    table.write_csv(folder / "text.csv")
    table.write_ipc_stream(folder / "stream.arrows")
    for sex in (0, 1):
        (part := folder / "hive" / f"sex={sex}").mkdir(parents=True)
        table.filter(sex=sex).drop("sex", *["marker"] * sex).write_parquet(part / "part.parquet")

    program = IN_PARTS.format(options=read(registry())._schema.options)
    ranks = run([], [tmp_path] * 3, [([], loopback() | {"WORLD_SIZE": "3"})] * 3, program)
    assert [code for _, code in ranks] == [0, 0, 0], ranks
    said = [
        {(name, how): rest for name, how, rest in (line.split(" ", 2) for line in own.splitlines())} for own, _ in ranks
    ]
    for name in {*tables, "text", "stream", "hive"} - {"nameless"}:
        assert contents(tmp_path / "shared" / name) == contents(tmp_path / "alone" / name), name
        share = int(said[0][name, "alone"]) / 3
        assert all(abs(int(own[name, "shared"]) - share) < (30 if name == "text" else 1) for own in said)
    assert "total_row" in (tmp_path / "shared" / "total" / "cohort.json").read_text()
    assert "is blank in data row" in said[0]["nameless", "alone"]
    assert all(own["nameless", "shared"] == said[0]["nameless", "alone"] for own in said)


@pytest.mark.slow
def test_the_same_rows_in_other_bytes_are_read_whole_with_a_note(folders):
    untidy().write_parquet(folders[1] / "visits.parquet", row_group_size=50)
    (said, code), _ = run(["prepare", "visits.parquet", "store", *OPTIONS], folders[:2])
    assert code == 0 and "each read all of its own" in " ".join(said.split())
    ((quietly, _),) = run(["prepare", "visits.parquet", "store", *OPTIONS, "--quiet"], folders[2:])
    assert contents(folders[0] / "store") == contents(folders[2] / "store")
    assert "Note" not in quietly and "Warning" in quietly and dltmle.Cohort.open(folders[2] / "store")._schema.notes


@contextmanager
def two_namespaces():
    names = [f"dltmle-{uuid.uuid4().hex[:8]}" for _ in range(2)]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode:
        pytest.skip("network namespaces need iproute2, and the right to make them")
    commands = [f"netns add {names[1]}", f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}"]
    for number, name in enumerate(names, 1):
        commands += [
            f"-n {name} {own}"
            for own in (f"addr add 10.77.0.{number}/24 dev wire", "link set wire up", "link set lo up")
        ]
    try:
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True)
        place = {"MASTER_ADDR": "10.77.0.1", "MASTER_PORT": "29500", "WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "wire"}
        yield [(["ip", "netns", "exec", name], place) for name in names]
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def test_two_ranks_in_different_network_namespaces_do_the_same(folders):
    with two_namespaces() as hosts:
        assert_prepare_and_estimate_agree(folders, hosts)
