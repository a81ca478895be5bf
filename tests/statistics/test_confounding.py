"""The default learner finds what a regression misses, invents nothing, and says what gave the answer."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from cohorts import STATIC, quick, read, registry

import dltmle
from dltmle.learners import FitContext, Task, groundwork
from dltmle.learners.scales import LOGISTIC
from dltmle.learners.search.dependence import discounted
from dltmle.learners.search.rare import Items, features_by_row
from dltmle.learners.search.responses import list_responses
from dltmle.learners.search.run import search_history
from dltmle.learners.without_network import PathLearner
from dltmle.logistic import expit
from dltmle.report.methods import methods_paragraphs
from dltmle.simulate.deepace import deepace_world

PERIODS = 5
# Each takes the covariates so far, (periods, patients, columns), and gives 0 or 1.
REASONS = {
    "a rise": lambda x: x[-1, :, 0] - x[max(len(x) - 2, 0), :, 0] > 0.8,
    "the worst value": lambda x: x[:, :, 1].max(0) > 1.3,
    "two findings": lambda x: (x[-1, :, 2] > 0.3) & (x[-1, :, 3] < -0.2),
    "nothing": lambda x: np.zeros(x.shape[1]),
}


def confounded(reason, patients=4000, seed=0):
    """Treatment has no effect, so the true difference is zero. With "codes" the reason is any of twelve among 2,000."""
    rng, frames, at_risk = np.random.default_rng(seed), [], np.ones(patients, bool)
    x, dx = rng.normal(size=(PERIODS, patients, 6)), rng.integers(2000, size=(PERIODS, patients, 2))
    dx[:, :, 0] = np.where(
        rng.random((PERIODS, patients)) < 0.12, rng.integers(12, size=(PERIODS, patients)), dx[:, :, 0]
    )
    treated = np.full(patients, 0.5)
    for t in range(PERIODS):
        sick = (dx[: t + 1] < 12).any((0, 2)) if reason == "codes" else REASONS[reason](x[: t + 1])
        treated = 1.0 * (rng.random(patients) < expit(4 * (treated - 0.5) + 2 * (sick - 0.25)))
        event = rng.random(patients) < expit(-3.5 + 2 * sick + 0.2 * x[t, :, 4])
        columns = {"id": np.arange(patients), "t": t, "a": treated, "y": event, "dx": dx[t]}
        frames.append(pl.DataFrame(columns | {f"x{j}": x[t, :, j] for j in range(6)}).filter(at_risk))
        at_risk &= ~event
    roles = {"covariates": [f"x{j}" for j in range(6)], "codes": "dx" if reason == "codes" else None}
    return dltmle.Cohort.from_long(pl.concat(frames), id="id", time="t", treatment="a", outcome="y", **roles)


def fitted(cohort, preset, **options):
    return dltmle.estimate(cohort, STATIC, preset=preset, folds=2, threads=1, **options)


def errors_in_the_difference(result):
    last = result.contrasts.filter(kind="difference").row(-1, named=True)
    return abs(last["estimate"]) / last["se"]


def component(result, model, name):
    return result.diagnostics["components"].filter(model=model, component=name).row(0, named=True)


@pytest.mark.parametrize("rank", ["among the commonest", "behind twenty others"])
def test_a_code_that_confounds_through_an_interaction_does_as_well_as_a_column(rank):
    rng, patients = np.random.default_rng(0), 6000
    x, has_it = rng.normal(size=patients), rng.random(patients) < 0.25
    others, sickness = rng.random((patients, 20)) < 0.05, 1.5 * has_it * x
    if rank == "behind twenty others":  # it must then show by an effect of its own, beside theirs
        others = rng.random((patients, 20)) < 0.4
        sickness += has_it + others @ np.resize([0.4, -0.4], 20)
    table = pl.DataFrame(
        {
            "id": np.arange(patients), "t": 1, "x": x,
            "a": rng.random(patients) < expit(sickness), "y": rng.random(patients) < expit(sickness - 0.5),
            "dx": [" ".join(["F"] * int(own) + [f"Z{j}" for j in row.nonzero()[0]]) for own, row in zip(has_it, others, strict=True)],
        }
    )  # fmt: skip
    roles = {"id": "id", "time": "t", "treatment": "a", "outcome": "y", "codes": "dx"}
    result, with_a_column = (
        fitted(dltmle.Cohort.from_long(table.with_columns(f=has_it), covariates=names, **roles), "no-network")
        for names in (["x"], ["x", "f"])
    )
    as_code, as_column = (own["always"] - own["never"] for own in (result, with_a_column))
    assert abs(as_code.estimate - as_column.estimate) < as_column.se
    assert "x times the code 'F' in 'dx'" in " ".join(result.diagnostics["findings"]["finding"])
    assert "Outcome and treatment models came from" in " ".join(methods_paragraphs(result._contents))


def test_the_search_removes_a_bias_that_the_linear_path_leaves():
    cohort = confounded("the worst value", 8000)
    linear, searched = (fitted(cohort, preset, horizons="last") for preset in ("linear", "no-network"))
    assert errors_in_the_difference(searched) < 2.5 < errors_in_the_difference(linear)


@pytest.mark.parametrize(
    ("reason", "finding"),
    [("a rise", "(x0 - lag(x0)) is high"), ("the worst value", "highest(x1) is high"), ("two findings", "x2 is high")],
)
def test_the_search_names_the_reason(reason, finding):
    searched = fitted(confounded(reason), "no-network", horizons="last")
    assert any(finding in words for words in searched.diagnostics["findings"]["finding"])
    assert all(component(searched, model, "search")["gain"] > 2 for model in ("treatment", "outcome"))


def test_the_few_codes_that_matter_are_found_among_thousands():
    result = fitted(confounded("codes", 6000), "no-network")
    found = result.diagnostics["findings"].filter(kind="code", folds=2)["finding"]
    assert set(found) == {f"the code '{code}' in 'dx'" for code in range(12)}
    assert errors_in_the_difference(result) < 2.5


def test_the_network_alone_removes_most_of_what_the_linear_path_misses():
    cohort = confounded("a rise", 8000)
    by_network = fitted(cohort, "no-search", horizons="last")
    by_search = component(fitted(cohort, "no-network", horizons="last"), "treatment", "search")
    assert component(by_network, "treatment", "network")["gain"] > 0.6 * by_search["gain"]
    assert "transformer" in " ".join(methods_paragraphs(by_network._contents))


def test_where_there_is_nothing_to_find_the_answer_is_the_linear_paths_and_nothing_else_is_credited():
    cohort = confounded("nothing", 2000)
    default = fitted(cohort, "default")
    assert default.estimates.equals(fitted(cohort, "linear").estimates)
    assert default.diagnostics["components"].filter(pl.col("folds_used") > 0)["component"].unique().to_list() == [
        "linear"
    ]
    assert "came from regularized regressions, with" in " ".join(methods_paragraphs(default._contents))


def test_each_model_is_credited_to_its_own_learner():
    result = quick(read(registry()), mechanism_learner="glm")
    assert set(result.diagnostics["components"]["model"]) == {"outcome", "later horizons"}
    assert "censoring models from the glm learner" in " ".join(methods_paragraphs(result._contents))
    assert not quick(read(registry()), preset="paper").diagnostics["components"].height


def test_the_found_terms_read_nothing_later_in_time():
    cohort = confounded("the worst value")
    task = Task(cohort, STATIC)
    model, block = PathLearner(True).fit(task, np.arange(4000), FitContext()), task.block(np.arange(50))
    assert model.path.form.found.signals
    before = model.predict(block).values[: block.rows]
    block.covariates[block.period > 2] += 2
    after = model.predict(block).values[: block.rows]
    np.testing.assert_array_equal(before[block.period <= 2], after[block.period <= 2])
    assert (before != after)[block.period > 2].any((1, 2)).all()


def test_a_cohort_too_large_for_one_block_is_still_learned_from(monkeypatch):
    task = Task(confounded("nothing", 30_000), STATIC, "last")
    monkeypatch.setattr(groundwork, "ROWS_AT_ONCE", 4000)
    block, errors = task.block(np.arange(500)), []
    truth = 4 * block.previous_action[:, 0] - 0.5
    for patients in (1000, 30_000):
        fits = [PathLearner(False).fit(task, np.arange(patients), FitContext(seed)) for seed in range(3)]
        errors.append(np.mean([np.square(fit.predict_mechanisms(block)["treatment"][:, 0] - truth) for fit in fits]))
    assert errors[1] < errors[0] / 3


def test_copies_of_a_patient_are_not_taken_for_evidence():
    table = registry(1000, 4)
    copies = pl.concat([table.with_columns(family="id", id=pl.col("id") * 8 + copy) for copy in range(8)])
    for cohort in (read(copies), read(copies, cluster="family")):
        block = Task(cohort, STATIC).block(np.arange(8000))
        responses = discounted(block, features_by_row(block), list_responses(block, LOGISTIC))
        assert [own.design_effect for own in responses] == pytest.approx([8] * len(responses), rel=1e-3)
        assert len(search_history(block, Items(), (), LOGISTIC, searches=True, screens=False).terms.signals) < 6


def test_a_policy_that_nobody_follows_is_not_carried_past_all_that_was_seen():
    world = deepace_world(8)  # straight lines from period to period put never treating 0.9 too high
    result = dltmle.estimate(world.cohort(), world.policies, preset="linear", targeting="none", folds=2, threads=1)
    for policy, curve in world.truth(draws=5000).items():
        assert result[policy].estimate == pytest.approx(curve[-1], abs=0.25)


def test_the_network_is_credited_once_with_the_models_that_kept_it():
    contents = quick(read(registry()))._contents
    kept = pl.when(component="network", model="treatment").then(1).otherwise(0)
    components = contents.diagnostics["components"].with_columns(folds_used=kept)
    text = " ".join(
        methods_paragraphs(replace(contents, diagnostics={**contents.diagnostics, "components": components}))
    )
    assert "The treatment and censoring models (in 1 of 2 folds) were corrected by a causal transformer" in text
    assert text.count("transformer") == text.count("regularized regressions") == 1
