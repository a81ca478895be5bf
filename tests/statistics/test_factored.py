"""Several treatments whose combinations are too many to list."""

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

import dltmle
from dltmle.estimand.law import treatment_ratios
from dltmle.learners import Task

NAMES = [f"a{column}" for column in range(20)]


def chances(x, before):
    """Of one treatment's three levels, which follow x and the treatment before it."""
    return softmax(np.multiply.outer(0.6 * x + 0.3 * (before - 1), [-1, 0, 1]), axis=-1)


def drawn(law, rng):
    return (law.cumsum(1) < rng.random((len(law), 1))).sum(1).clip(0, 2)


def treated(patients, treatments, rule=None, seed=0, periods=2):
    rng, x, rows = np.random.default_rng(seed), np.zeros(patients), []
    for t in range(1, periods + 1):
        x, levels = 0.5 * x + rng.standard_normal(patients), [np.ones(patients)]
        for _ in range(treatments):
            levels.append(drawn(chances(x, levels[-1]), rng))
        a = np.array(levels[1:])
        if rule:
            rule(a, x, rng)
        effect = 0.5 * a[0] + 0.3 * a[1] + 0.2 * a[2:].mean(0)
        y = x - effect + 0.3 * rng.standard_normal(patients)
        rows.append(
            pl.DataFrame({"id": np.arange(patients), "t": t, "x": x, "y": y, **dict(zip(NAMES, a, strict=False))})
        )
        x = x - effect + 1
    return pl.concat(rows)


def cohort_of(table, **options):
    roles = {"id": "id", "time": "t", "outcome": "y", "outcome_type": "measured", "covariates": ["x"]}
    return dltmle.Cohort.from_long(table, **roles, treatment=[name for name in NAMES if name in table], **options)


def set_two(a, x, rng):
    a[0], a[1] = 0, 2 * (x > 0)


def shift_two(a, x, rng):
    a[0], a[1] = np.minimum(a[0] + 1, 2), np.maximum(a[1], a[3])


def draw_all(a, x, rng):
    a[:] = rng.choice(3, a.shape, p=[0.25, 0.35, 0.4])


RULES = {
    set_two: {"a0": 0, "a1": "case when x > 0 then 2 else 0 end"},
    shift_two: {"a0": "least(a0 + 1, 2)", "a1": "greatest(a1, a3)"},
    draw_all: "categorical(0.25, 0.35, 0.4)",
}
MIXED = ["least(a0 + a2, 2)", "natural", "case when x > 0 then 1 else 0 end", "categorical(0.2, 0.3, 0.5)", "a1"]


@pytest.mark.parametrize(("treatments", "rule"), [(20, set_two), (20, shift_two), (5, draw_all)])
@pytest.mark.slow_cases("20-")
def test_weights_alone_and_values_alone_each_give_the_truth(treatments, rule):
    table, truth = treated(5000, treatments), treated(200_000, treatments, rule, seed=1).filter(t=2)["y"].mean()
    result = dltmle.estimate(
        cohort_of(table), {"p": RULES[rule]}, horizons="last", preset="linear", folds=2, compare=True
    )
    rows = {row["estimator"]: row for row in result.comparison.iter_rows(named=True)}
    for name in ("tmle", "ipw"):
        assert abs(rows[name]["estimate"] - truth) < 3 * rows[name]["se"]
    assert abs(rows["gformula"]["estimate"] - truth) < 3 * rows["tmle"]["se"]
    assert rule is draw_all or 3 * rows["tmle"]["se"] < abs(table.filter(t=2)["y"].mean() - truth)


def true_logits(block, x):
    """Each factor's, from the true law of all 243 combinations."""
    grid, law = np.indices([3] * 5).reshape(5, -1), np.ones((block.rows, 3**5))
    for column, before in zip(grid, [np.ones(3**5), *grid], strict=False):
        law *= chances(x[:, None], before)[:, np.arange(3**5), column]
    logits = {}
    for mechanism in block.estimand.mechanisms:
        factor = mechanism.factor
        agrees = (block.levels[:, None, factor.given] == grid[list(factor.given)].T).all(2)
        level = factor.level(block.estimand.schema, grid.T)
        logits[mechanism.name] = np.log((law * agrees) @ np.eye(mechanism.classes)[level])
    return law, logits


@pytest.mark.parametrize("rule", [MIXED, 0, *RULES.values()], ids=str)
def test_the_ratio_of_the_factors_is_that_of_listing_every_combination(rule, monkeypatch):
    table = treated(300, 5)
    task = Task(cohort_of(table), {"p": rule})
    block, x = task.block(np.arange(300)), task.history(np.arange(300)).carried["x"].to_numpy()
    law, logits = true_logits(block, x)
    (factored,) = treatment_ratios(block, logits, block.probabilities)

    monkeypatch.setattr("dltmle.data.schema.MOST_TABULATED", 243)
    block = Task(cohort_of(table), {"p": rule}).block(np.arange(300))
    observed, (inflow,), (probability,) = (np.arange(block.rows), block.level), block.inflows, block.probabilities
    listed = (probability[observed] if inflow is None else (inflow * law).sum(1)) / law[observed]
    assert listed.any()
    np.testing.assert_allclose(factored, listed, rtol=1e-6)


def test_a_factor_never_sees_its_own_treatment():
    block = Task(cohort_of(treated(100, 5)), {"mixed": MIXED, "none": 0}).block(np.arange(100))
    for mechanism in block.estimand.mechanisms:
        seen = block.action[block.examples[mechanism.name].node].reshape(block.rows, 5, -1).any((0, 2))
        assert mechanism.sees == "history" or tuple(np.flatnonzero(seen)) == mechanism.factor.given


def test_draws_follow_the_rule_and_do_not_depend_on_the_block():
    task = Task(cohort_of(treated(3000, 5)), {"p": RULES[draw_all]})
    block, part = task.block(np.arange(3000)), task.block_of_first_rows(np.arange(10))
    indicators = block.action[block.options[:, :4]].reshape(-1, 5, 4)[:, :, :3] > 0
    np.testing.assert_allclose(indicators.mean(0), [[0.25, 0.35, 0.4]] * 5, atol=0.01)
    assert (indicators[:, 0, 2] & indicators[:, 1, 2]).mean() == pytest.approx(0.4**2, abs=0.01)
    np.testing.assert_array_equal(part.action[part.options[:, :4]], block.action[block.options[: part.rows, :4]])


@pytest.mark.parametrize("learner", [{"hyperparameters": {"max_epochs": 1}}, {"learner": "glm"}], ids=str)
@pytest.mark.slow_cases("hyperparameters")
def test_every_kind_of_policy_is_fitted_saved_and_predicted(learner, tmp_path):
    table = treated(600, 6)
    policies = {
        "set": RULES[set_two],
        "mixed": [*MIXED, 1],
        "natural": "natural",
        "low": "keep(a0 + a1 <= 2)",
        "all": 1,
    }
    fit = dltmle.train(cohort := cohort_of(table), policies, folds=2, **learner)
    natural = fit.estimate().estimates.filter(policy="natural")["estimate"]
    np.testing.assert_allclose(natural, table.group_by("t").mean().sort("t")["y"], atol=0.02)
    fit.save(tmp_path)
    assert dltmle.Fit.load(tmp_path, cohort).estimate().estimates.equals(fit.estimate().estimates)
    new = table.filter(t=1).head(5)
    assert fit.predict(new)["estimate"].is_finite().all()
    assert fit.predict(new.select("id", "x"), policies=["all"]).equals(fit.predict(new, policies=["all"]))
    with pytest.raises(dltmle.InputError, match="mixed starts from the treatment"):
        fit.predict(new.select("id", "x"), policies=["mixed"])


def test_a_factorial_trial_may_give_its_probabilities():
    table = treated(3000, 5, lambda a, x, rng: np.copyto(a, rng.integers(0, 3, a.shape)), periods=1)
    cohort, options = (
        cohort_of(table.with_columns(p=3.0**-5), treatment_probability="p"),
        {"preset": "linear", "folds": 2},
    )
    of_all = dltmle.train(cohort, {"p": 0}, **options).weights("p")
    np.testing.assert_allclose(of_all["probability"], 3.0**-5)
    fit = dltmle.train(cohort, {"p": {"a0": "least(a0 + 1, 2)"}}, treatment_probability=3.0**-5, **options)
    np.testing.assert_allclose(fit.weights("p")["weight"], table["a0"])
    assert not fit.warnings
    with pytest.raises(dltmle.InputError, match="needs the chance of every level"):
        dltmle.train(cohort, {"p": {"a0": 0}}, **options)


def test_patients_who_never_get_one_treatment_are_named():
    table = treated(3000, 8).with_columns(
        a5=pl.when(pl.col("x") > 0.8).then(pl.max_horizontal("a5", 1)).otherwise("a5")
    )
    result = dltmle.estimate(
        cohort_of(table), {"spared": {"a1": 1, "a5": 0}, "given": {"a5": 1}}, preset="linear", folds=2
    )
    (gap,) = result.diagnostics["overlap"].iter_rows(named=True)
    assert gap["policy"] == "spared" and "x" in gap["marked_by"]


@pytest.mark.parametrize("sizes", [(12, 10), (12, 12, 12)])
@pytest.mark.slow_cases("sizes1")
def test_randomized_treatments_that_are_left_alone_take_nothing_from_the_overlap(sizes):
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(size, size=3000) for name, size in zip(NAMES, sizes, strict=False)}
    fit = dltmle.train(
        cohort_of(treated(1500, 3).drop("a2").with_columns(**columns)), {"p": {"a0": 11}}, preset="linear", folds=2
    )
    assert fit.estimate().diagnostics["overlap"].is_empty()
    if fit._plan.task.estimand.schema.factored:  # or else it is the chance of both treatments
        assert fit.weights("p")["probability"].log().std() < 0.35


def test_a_policy_that_shifts_very_many_treatments_at_once_is_refused():
    with pytest.raises(dltmle.InputError, match="policy 'more' both reads and changes: 59,049"):
        Task(cohort_of(treated(100, 10)), {"more": [f"least({name} + 1, 2)" for name in NAMES[:10]]})
