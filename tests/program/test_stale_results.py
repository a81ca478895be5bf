"""No result comes from another question's fit, from made-up influence values, or from a network that blew up unseen."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from cohorts import codes, quick, read, registry

import dltmle
from dltmle import InputError
from dltmle.data import shards
from dltmle.data.hashing import hash_text, mixed

SMALL = {"max_epochs": 1, "num_layers": 1}


def test_a_fit_belongs_to_what_a_policy_assigns_and_not_to_its_name(tmp_path, monkeypatch):
    monkeypatch.setattr("dltmle.report.folder.write_report", lambda *_, **__: None)
    cohort = dltmle.simulate.world("dose").cohort(200, 2)

    def raised_by(step):
        return {"more": lambda history: history["dose"] + step}

    first = quick(cohort, raised_by(0.5), out=tmp_path)
    with pytest.raises(InputError, match="the policy 'more' assigned other treatments"):
        quick(cohort, raised_by(0.25), out=tmp_path)
    monkeypatch.delattr("dltmle.learners.network.engine.CpuEngine.train")
    assert quick(cohort, {"more": "dose + 0.5"}, out=tmp_path).estimates.equals(first.estimates)


def test_a_rule_rewritten_from_python_to_sql_keeps_its_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("dltmle.report.folder.write_report", lambda *_, **__: None)
    first = quick(read(registry()), {"high": lambda history: history["sbp"] > 0}, out=tmp_path)
    monkeypatch.delattr("dltmle.learners.network.engine.CpuEngine.train")
    assert quick(read(registry()), {"high": "sbp > 0"}, out=tmp_path)["high"].estimate == pytest.approx(
        first["high"].estimate
    )


def test_folds_and_draws_do_not_rest_on_polars_hash(monkeypatch):
    monkeypatch.setattr(shards, "SHARD_ROWS", 200)
    monkeypatch.delattr(pl.Expr, "hash")
    monkeypatch.delattr(pl.Series, "hash")
    cohort = dltmle.simulate.world("dose").cohort(300, 2)
    assert len(cohort._shards) == 4 and np.isfinite(quick(cohort, {"drawn": "normal(0, 1)"})["drawn"].se)


def test_the_hash_of_an_id_is_the_published_one():
    # SplitMix64's first output from seed 0, and FNV-1a's test vectors.
    assert mixed(np.zeros(1, np.uint64))[0] == 0xE220A8397B1DCDAF
    expected = np.array([0x85944171F73967E8, 0xAF63DC4C8601EC8C, 0xAF63DC4C8601EC8C, 0xCBF29CE484222325], np.uint64)
    np.testing.assert_array_equal(hash_text(pl.Series(["foobar", "a", "a", ""])), mixed(expected))


def arrays(seed):
    return dltmle.example_dgp(np.random.default_rng(seed), 200, 3)


def test_with_no_events_no_influence_value_is_invented():
    W, L, A, C, Y = arrays(0)
    never, always = (dltmle.fit(0, SMALL, W, L, A, C, 0 * Y, np.full_like(A, action)) for action in (0, 1))
    assert never.se > 0 and np.abs(never.ic).max() < 1e-6
    assert (always - never).se == pytest.approx(np.hypot(always.se, never.se))


def test_fits_combine_only_if_they_are_of_the_same_patients():
    one, again, other = (dltmle.fit(0, SMALL, *arrays(seed), np.zeros((200, 3, 1))) for seed in (0, 0, 1))
    assert (one - again).se == 0
    with pytest.raises(InputError, match="other patients"):
        one - other


def test_influence_values_are_in_the_order_of_the_arrays(monkeypatch):
    monkeypatch.setattr(shards, "SHARD_ROWS", 200)
    W, L, A, C, Y = arrays(0)
    Y = np.broadcast_to((np.arange(200) % 4 == 0)[:, None, None] * (np.arange(3) == 2)[:, None], Y.shape)
    psi = dltmle.fit(0, SMALL, W, L, 0 * A, 0 * C, Y, 0 * A)
    np.testing.assert_allclose(psi.ic, Y[:, -1, 0] - 0.25, atol=1e-6)


@pytest.mark.parametrize("rate", [30.0, 1e20])
def test_a_network_that_diverges_says_so(rate):
    cohort = read(registry(400, 4))
    result = quick(cohort, hyperparameters={"learning_rate": rate, "max_epochs": 5})
    assert "diverged" in codes(result) and result.to_json()
    assert "diverged" not in codes(quick(cohort, hyperparameters={"max_epochs": 5}))


@pytest.mark.parametrize(
    "setting",
    [{"dim_emb": 10**9}, {"num_layers": 10**6}, {"max_epochs": 10**400}, {"dim_emb": 2040, "num_layers": 100}],
)
def test_an_absurd_hyperparameter_is_refused_at_once(setting):
    with pytest.raises(InputError, match=r"The most is|the limit is"):
        quick(read(registry(50, 2)), hyperparameters=setting)


def test_an_absurd_simulation_is_refused_at_once():
    for size in ({"patients": 10**12}, {"periods": 10**9}):
        with pytest.raises(InputError, match="the limit is"):
            dltmle.simulate.world("simple").sample(**size)


FORKING = """
import multiprocessing

def job():
    import dltmle
    try:
        return len(dltmle.estimate(dltmle.simulate.world("simple").cohort(60, 2), {{"never": 0}}, learner="glm").estimates)
    except dltmle.InputError as error:
        return str(error)

{before}
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(job).get(60))
"""


@pytest.mark.parametrize(
    ("before", "printed"),
    [
        ("import dltmle, polars", "2"),
        ("job()", "spawn"),
        ("import polars as pl; pl.DataFrame({'a': range(9999)}).group_by('a').len().sort('a')", "spawn"),
    ],
    ids=["before any work", "after a job", "after polars alone"],
)
def test_a_forked_worker_works_or_says_to_use_spawn(before, printed):
    done = subprocess.run(
        [sys.executable, "-c", FORKING.format(before=before)], capture_output=True, text=True, timeout=120
    )
    assert printed in done.stdout, done.stderr


def test_the_kernels_refuse_to_run_on_threads_that_a_fork_has_lost():
    script = """
import os, numpy as np
from dltmle.native import _cpu
def run(threads):
    return _cpu.cumulative_weights(np.ones(100_000), np.arange(100_001), 2.0, threads).sum()
run(2)
if os.fork() == 0:
    print(run(1))
    run(2)
os.wait()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert done.stdout == "100000.0\n" and "Start workers with spawn" in done.stderr
