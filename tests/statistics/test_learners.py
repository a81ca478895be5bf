from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from cohorts import assert_agrees, quick, read, registry
from polars.testing import assert_frame_equal

import dltmle
from dltmle import InputError, simulate
from dltmle.learners import FitContext, Task
from dltmle.learners.bayes import FIXED, empirical_bayes, with_more_rows
from dltmle.learners.design import Design
from dltmle.learners.network.learner import TransformerLearner
from dltmle.learners.network.validation import Validator
from dltmle.learners.scales import LOGISTIC
from dltmle.learners.scoring import Gain
from dltmle.logistic import expit

SIMPLE = simulate.world("simple")
TINY = {"dim_emb": 8, "hidden_size": 8, "num_layers": 1, "nhead": 2, "max_epochs": 2, "dropout": 0.1}


@pytest.mark.parametrize(
    ("name", "periods", "policy", "published", "tolerance"),
    [
        ("simple", 30, "always", 0.2827, 1e-3),
        ("continuous", 10, "always", 0.01124, 3e-5),
        ("complex", 10, "stochastic", 0.1052, 5e-4),
        ("registry", 10, "threshold", 0.1215, 1.5e-3),
        ("registry", 10, "never", 0.1828, 2e-3),
    ],
)
def test_the_worlds_have_their_stated_truths(name, periods, policy, published, tolerance):
    world = replace(simulate.world(name), policies={policy: ""})
    assert world.truth(periods, 100_000)[policy][-1] == pytest.approx(published, abs=tolerance)


def test_a_branch_token_equals_a_full_pass_with_that_one_action_replaced():
    table = registry(40, 5)
    task = Task(read(table), {"never": 0, "always": 1})
    model = TransformerLearner("paper", TINY | {"num_layers": 3}).fit(task, np.arange(40), FitContext())
    block = task.block(np.arange(40))
    values = model.predict(block).values
    for period in range(5):
        flipped = table.with_columns(
            pl.when(pl.col("t") == period + 1).then(1 - pl.col("treated")).otherwise("treated").alias("treated")
        )
        other = model.predict(Task(read(flipped), {"never": 0, "always": 1}).block(np.arange(40))).values
        rows = block.rows_by_period[period]
        branches = block.options[rows, 1 - block.level[rows]]
        np.testing.assert_array_equal(values[branches], other[rows])
        assert (values[branches] != values[rows]).all()


def test_the_default_model_reads_nothing_later_in_time():
    table = registry(600, 5)
    task = Task(read(table), {"always": 1})
    model, block = (
        TransformerLearner(overrides={"max_epochs": 2}).fit(task, np.arange(600), FitContext()),
        task.block(np.arange(600)),
    )
    model = replace(model, parameters=model.parameters + np.float32(0.05))  # so that the network has a say
    later = block.period[:, None] >= 3
    changed = replace(
        block,
        covariates=block.covariates + later,
        outcome=np.where(block.period >= 2, 1 - block.outcome, block.outcome),
    )
    early, (before, after) = block.period[block.candidate_row] < 3, (model.predict(b).values for b in (block, changed))
    np.testing.assert_array_equal(before[early], after[early])
    assert (before[~early, :, -1] != after[~early, :, -1]).all()


def test_a_fold_is_predicted_by_a_model_that_never_saw_it_or_its_clusters():
    seen = []

    class Spy:
        def fit(self, task, patients, context):
            model = TransformerLearner(overrides={"max_epochs": 1}).fit(task, patients, context)

            class Model:
                def predict(self, block):
                    seen.append((set(patients // 7), block.patients))
                    return model.predict(block)

            return Model()

    dltmle.estimate(
        read(registry().with_columns(site=pl.col("id") // 7), cluster="site"), {"always": 1}, learner=Spy(), folds=3
    )
    assert all(not trained & set(predicted // 7) for trained, predicted in seen)
    assert set(np.concatenate([predicted for _, predicted in seen])) == set(range(300))


def test_the_reference_back_end_gives_the_same_answer_and_a_seed_the_same_bits():
    cohort, options = read(registry(200, 4)), {"preset": "paper", "hyperparameters": TINY, "folds": 1}
    native, again, reference = (
        quick(cohort, backend=name, **options).estimates for name in ("cpu", "cpu", "reference")
    )
    assert_frame_equal(native, again, check_exact=True)
    assert_frame_equal(native, reference, abs_tol=1e-5)
    assert not native.equals(quick(cohort, seed=1, **options).estimates)


@pytest.mark.parametrize(
    "options",
    [
        {"learner": "superlearner"},
        {"learner": "deepace", "hyperparameters": {"max_epochs": 12, "learning_rate": 5e-3}},
        {
            "preset": "paper",
            "hyperparameters": TINY | {"max_epochs": 20, "learning_rate": 5e-3, "shared_embedding": True},
        },
        {"tune": 2, "folds": 2, "hyperparameters": {"max_epochs": 1}},
    ],
    ids=["superlearner", "deepace", "paper", "tuned"],
)
def test_each_learner_finds_the_simple_truth(options):
    result = dltmle.estimate(SIMPLE.cohort(2000, 3), {"never": 0}, horizons="last", threads=1, **options)
    assert_agrees(result["never"], SIMPLE.truth(3, 100_000)["never"][-1])
    assert result["never"].se < 0.015


@pytest.mark.parametrize(
    ("gain", "weight", "batch", "steps"), [(0.5, 0, 100, 80), (1.5, 0, 100, 200), (0.5, 0, 1, 240), (50, 1, 1, 1020)]
)
def test_a_network_is_given_up_the_sooner_the_less_it_shows_for_the_rows_it_saw(
    monkeypatch, gain, weight, batch, steps
):
    """One that passes its trials is validated three more times with no progress, and has at least 200 steps."""
    monkeypatch.setattr(Validator, "__call__", lambda *_: [Gain("outcome", "network", gain, weight, 100)])
    learner = TransformerLearner("no-search", TINY | {"batch_size": batch, "max_epochs": 100})
    model = learner.fit(Task(SIMPLE.cohort(500, 10), {"always": 1}), np.arange(500), FitContext())
    assert model.course.step == steps


def test_a_learner_that_cannot_serve_a_policy_says_so_before_fitting():
    with pytest.raises(InputError, match="deepace serves only static and dynamic"):
        dltmle.estimate(read(registry()), {"coin": "bernoulli(0.5)"}, learner="deepace")


def test_a_script_for_the_authors_package_runs():
    W, L, A, C, Y = dltmle.example_dgp(np.random.default_rng(0), 1500, 4)
    assert W.shape == (1500, 1) and L.shape == A.shape == C.shape == Y.shape == (1500, 4, 1)
    ended = (C + Y)[:, :-1] > 0
    assert C.any() and (L[:, 1:][ended] == L[:, :-1][ended]).all()
    candidates = {name: [value] for name, value in TINY.items()} | {"learning_rate": [1e-7, 1e-2], "max_epochs": [8]}
    hparams = dltmle.tune(0, candidates, W, L, A, C, Y, n_trials=6)
    assert hparams["learning_rate"] == 1e-2 and {"alpha", "beta", "batch_size", "dim_emb_time"} < set(hparams)
    psi_0, psi_1 = (dltmle.fit(0, hparams, W, L, A, C, Y, np.full_like(A, arm)) for arm in (0, 1))
    truth = SIMPLE.truth(4, 100_000)
    assert_agrees(psi_1 - psi_0, truth["always"][-1] - truth["never"][-1])
    assert psi_1.ic.shape == (1500,) and abs(psi_1.ic.mean()) < 1e-12
    assert (psi_1 - psi_0).se == pytest.approx((psi_1.ic - psi_0.ic).std(ddof=1) / 1500**0.5)
    assert (psi_1 / psi_0).est == pytest.approx(psi_1.est / psi_0.est)
    assert psi_1.n == (psi_1 / psi_0).n == 1500
    with pytest.raises(InputError, match="a must have the shape"):
        dltmle.fit(0, hparams, W, L, A, C, Y, A[:, 1:])


def test_the_authors_names_for_arguments_and_their_log(caplog):
    arrays = dict(zip("WLACY", dltmle.example_dgp(np.random.default_rng(0), 200, 2), strict=True))
    always = np.ones_like(arrays["A"])
    assert (
        dltmle.fit(rng_seed=3, hparams=TINY, **arrays, a=always).est
        == dltmle.fit(3, TINY, *arrays.values(), always).est
    )
    with pytest.raises(TypeError, match="seed or rng_seed"):
        dltmle.fit(3, TINY, **arrays, a=always, rng_seed=4)
    candidates = {name: [value] for name, value in TINY.items()}
    with caplog.at_level("INFO", "dltmle"):
        for log in (False, True):
            dltmle.tune(rng_seed=0, hparam_candidates=candidates, **arrays, n_trials=1, log_hparams=log)
            assert len(caplog.records) == log


@pytest.mark.parametrize(("arm", "policy"), [(0, "never"), (1, "always")])
def test_the_example_under_a_fixed_treatment_has_its_true_risk(arm, policy):
    _, _, A, C, Y = dltmle.example_dgp(np.random.default_rng(0), 200_000, 5, a_cf=arm)
    assert (arm == A).all() and not C.any()
    assert Y[:, -1].mean() == pytest.approx(SIMPLE.truth(5, 100_000)[policy][-1], abs=0.0025)


def test_a_small_wide_cohort_with_clusters_is_fitted():
    rng = np.random.default_rng(0)
    wide = pl.DataFrame(rng.normal(size=(40, 220)))
    table = wide.with_columns(a=np.arange(40) % 2, y=rng.integers(2, size=40), site=np.arange(40) // 4)
    cohort = dltmle.Cohort.from_table(table, treatment="a", outcome="y", baseline=wide.columns, cluster="site")
    assert np.isfinite(quick(cohort, repeats=1)["always"].estimate)


def test_rows_that_never_varied_count_once_later_rows_do():
    def rows(count, events):
        return (
            Design.of(np.ones((count, 1), np.float32)),
            (np.arange(count) < events) * 1.0,
            np.ones(count),
            np.array([FIXED]),
            LOGISTIC,
        )

    posterior = with_more_rows(with_more_rows(empirical_bayes(*rows(3000, 0)), *rows(1000, 0)), *rows(1000, 10))
    assert expit(posterior.mean[0]) == pytest.approx(10 / 5000, rel=0.1)
