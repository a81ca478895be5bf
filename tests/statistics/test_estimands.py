"""Each kind of question against a simulated or enumerated truth, where the naive answer is visibly wrong."""

from dataclasses import replace

import discrete_world
import numpy as np
import polars as pl
import pytest
from cohorts import QUICK, REGISTRY, assert_agrees, codes, quick, read, registry
from polars.testing import assert_frame_equal

import dltmle
from dltmle import Cohort, InputError, simulate
from dltmle.logistic import expit

pytestmark = pytest.mark.usefixtures("one_split")


def clinic(n, policy=None, periods=3, seed=0):
    """The sick get both drugs, and both lower later severity and the score. `policy` may replace each period's drugs."""
    rng = np.random.default_rng(seed)
    group, x, a, b, frames = rng.integers(2, size=n), rng.normal(size=n), np.zeros(n), np.zeros(n), []
    for t in range(1, periods + 1):
        x = 0.7 * x - 0.5 * a - 0.3 * b + rng.normal(0.3, 0.7, n)
        usual = (rng.random((2, n)) < expit(np.stack([x + a - 0.5, 0.7 * x + b - 0.5]))) * 1
        a, b = usual if policy is None else np.broadcast_arrays(*policy(t, x, a, *usual), x)[:2]
        score = 2 * x - (0.5 + group) * a - 0.5 * b + rng.normal(size=n)
        frames.append(
            pl.DataFrame({"id": np.arange(n), "t": t, "group": group, "x": x, "a": a * 1, "b": b * 1, "score": score})
        )
    return pl.concat(frames, how="vertical_relaxed").sort("id", "t")


def clinic_cohort(table, **changes):
    roles = {
        "id": "id",
        "time": "t",
        "treatment": ["a", "b"],
        "outcome": "score",
        "covariates": "x",
        "baseline": "group",
    }
    return Cohort.from_long(table, **roles | changes)


def clinic_truth(policy, t=3, **where):
    return clinic(400_000, policy, seed=1).filter(t=t, **where)["score"].mean()


def check(result, name, truth):
    assert_agrees(result[name], truth)
    crude = result.diagnostics["weights"].filter(policy=name)["crude"][-1]
    assert abs(crude - truth) > 3 * result[name].se, "the naive answer is not visibly wrong"


def treat(t, x, previous, a, b):
    return 1, b


@pytest.mark.parametrize(
    "name", ["levels", "dose", "registry-stochastic", "registry-competing", "registry-stops", "semi-synthetic"]
)
def test_the_simulated_worlds(name):
    world = simulate.world(name)
    result = quick(world.cohort(6000, 4), world.policies, hyperparameters={"max_epochs": 3})
    for policy, curve in world.truth(4, 200_000).items():
        assert_agrees(result[policy], curve[-1])


def test_the_default_learner_recovers_every_kind_of_binary_policy():
    table = discrete_world.TABLE
    first = table.filter(t=1)
    drawn = np.random.default_rng(0).choice(first["id"], 150_000, p=first["p"])
    sample = pl.DataFrame({"id": drawn}).with_row_index("patient").join(table, on="id")
    result = quick(
        Cohort.from_long(sample, **discrete_world.COLUMNS | {"id": "patient"}),
        {rule: rule for rule in discrete_world.POLICIES},
    )
    for rule in discrete_world.POLICIES:
        truth, rows = np.array(discrete_world.truth(rule)), result.estimates.filter(policy=rule)
        crude, se = result.diagnostics["weights"].filter(policy=rule)["crude"].to_numpy(), rows["se"].to_numpy()
        assert (np.abs(rows["estimate"].to_numpy() - truth) < 3 * se).all(), rule
        assert (np.abs(crude - truth) > 3 * se).any(), f"the naive curve is not visibly wrong for {rule}"


@pytest.mark.parametrize(
    ("confounder", "epochs"),
    [(lambda x, z: x**2 - 1, 1), (lambda x, z: x * z, 40)],
    ids=["a curve, for the linear path", "an interaction, for the network"],
)
def test_the_default_finds_confounding_that_a_glm_misses(confounder, epochs):
    rng, n = np.random.default_rng(0), 6000
    x, z = rng.normal(size=(2, n, 2))
    u = confounder(x, z)
    columns = {
        "x": x,
        "z": z,
        "a": rng.random((n, 2)) < expit(1.5 * np.tanh(u)),
        "y": u.cumsum(1) + rng.normal(size=(n, 2)),
    }
    table = {"id": np.repeat(np.arange(n), 2), "t": [1, 2] * n} | {name: v.ravel() for name, v in columns.items()}
    cohort = Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y", covariates=["x", "z"])
    linear = dltmle.estimate(cohort, {"always": 1}, learner="glm")["always"]
    assert linear.estimate > 10 * linear.se
    assert_agrees(quick(cohort, {"always": 1}, hyperparameters={"max_epochs": epochs})["always"], 0)


def test_several_treatments_at_once():
    result = quick(
        clinic_cohort(clinic(12_000)), {"both": "1, 1", "a alone": {"a": 1}, "mixed": ("x > 0", "bernoulli(0.5)")}
    )
    check(result, "both", clinic_truth(lambda *_: (1, 1)))
    check(result, "a alone", clinic_truth(treat))
    assert_agrees(
        result["mixed"], clinic_truth(lambda t, x, *_: (x > 0, np.random.default_rng(t).integers(2, size=len(x))))
    )


@pytest.mark.parametrize("decided", [(1,), (1, 3)])
def test_treatment_decided_only_in_some_periods(decided):
    def held(rule):
        return lambda t, x, previous, a, b: (rule(x, a) if t in decided else previous, 0)

    table = clinic(8000, held(lambda x, a: a))
    if len(decided) > 1:
        table = table.with_columns(pl.when(pl.col("t").is_in(decided)).then("a"))
    cohort = clinic_cohort(table, treatment="a", treatment_times=decided if len(decided) == 1 else ())
    result = quick(cohort, {"sick": "x > 0", "always": 1})
    check(result, "always", clinic_truth(held(lambda x, a: 1)))
    assert_agrees(result["sick"], clinic_truth(held(lambda x, a: x > 0)))


def test_a_grace_period():
    def grace():
        onset = None

        def policy(t, x, previous, a, b):
            nonlocal onset
            onset = np.where(x > 0, t, np.inf) if t == 1 else np.minimum(onset, np.where(x > 0, t, np.inf))
            return np.where(onset <= t, (onset < t) | (np.random.default_rng(t).random(len(x)) < 0.5), 0), b

        return policy

    check(quick(clinic_cohort(clinic(20_000)), {"grace": "grace(x > 0, 1), natural"}), "grace", clinic_truth(grace()))


@pytest.mark.parametrize("learner", ["transformer", "glm"])
def test_a_measured_outcome_with_gaps_and_rows_that_stop_after_a_high_score(learner):
    table = clinic(15_000)
    chance = pl.Series(np.random.default_rng(2).random(table.height))
    table = table.with_columns(chance=chance)
    table = table.filter(
        ~(pl.col("chance") < 1 / (1 + (1.5 - 0.6 * pl.col("score")).exp())).shift(fill_value=False).cum_max().over("id")
    )
    hidden = (pl.col("t") == 3) & (pl.col("chance") < 1 / (1 + (1 - pl.col("x")).exp()))
    cohort = clinic_cohort(table.with_columns(pl.when(~hidden).then("score")))
    result = quick(
        cohort, {"natural": "natural"}, **({"learner": "glm", "hyperparameters": None} if learner == "glm" else {})
    )
    check(result, "natural", clinic_truth(None))


def test_censoring_with_several_reasons_and_covariates_from_irregular_visits():
    def visited(t, n):
        return (np.random.default_rng(t).random(n) < 0.6) | (t == 1)

    def at_visits(rule):
        return lambda t, x, previous, a, b: (np.where(visited(t, len(x)), a, previous) if rule is None else rule, 0)

    n = 15_000
    table = clinic(n, at_visits(None)).with_columns(seen=np.stack([visited(t, n) for t in (1, 2, 3)], 1).ravel())
    known, draws = (
        table.select(pl.when("seen").then("x").forward_fill())["x"].to_numpy(),
        np.random.default_rng(9).random((2, 3 * n)),
    )
    reason = np.where(
        draws[0] < expit(known - 2.5), "moved", np.where(draws[1] < expit(-0.5 * known - 3), "refused", "no")
    )
    cohort = clinic_cohort(table.with_columns(pl.when("seen").then("x"), left=reason), treatment="a", censoring="left")
    result = quick(cohort, {"always": 1})
    assert {"censoring (moved)", "censoring (refused)"} < set(result.diagnostics["calibration"]["mechanism"])
    check(result, "always", clinic_truth(at_visits(1)))


def test_a_common_end_of_study_and_a_covariate_that_fixes_it():
    table = clinic(12_000, seed=2).with_columns(entry=pl.col("id") % 3).with_columns(year=pl.col("entry") + pl.col("t"))
    marked = table.filter(pl.col("year") <= 4).with_columns(
        closed=pl.col("year") == 4, score=pl.when(pl.col("year") < 4).then("score")
    )
    results = [
        quick(cohort, {"a": {"a": 1}})
        for cohort in (
            clinic_cohort(marked, end_of_study="closed"),
            clinic_cohort(table.filter(pl.col("year") < 4), time="year"),
        )
    ]
    for result in results:
        check(result, "a", clinic_truth(treat))
        assert "extrapolated" not in codes(result)
    warnings = quick(
        clinic_cohort(marked, end_of_study="closed", baseline=["group", "entry"]), {"a": {"a": 1}}
    ).warnings
    assert any(notice.code == "extrapolated" and "67%" in notice.message for notice in warnings)


def test_a_competing_event_as_censoring_or_as_a_value():
    world = simulate.world("registry-competing")
    table = world.sample(20_000, 4)
    prevented = quick(
        Cohort.from_long(table, competing_as_censoring=True, **world.columns), hyperparameters={"max_epochs": 2}
    )
    assert_agrees(prevented["never"], REGISTRY.truth(4, 200_000)["never"][-1])

    def with_deaths(table):
        return table.with_columns(
            died=pl.Series(np.random.default_rng(3).random(table.height) < expit(table["x"].to_numpy() - 3))
        )

    dead = (
        with_deaths(clinic(400_000, treat, seed=1))
        .group_by("id")
        .agg(value=pl.when(pl.col("died").any()).then(20).otherwise(pl.col("score").last()))
    )
    cohort = clinic_cohort(with_deaths(clinic(20_000)), competing="died", competing_value=20)
    check(quick(cohort, {"a": {"a": 1}}), "a", dead["value"].mean())


def test_incidences_and_event_free_survival_sum_to_one():
    world = simulate.world("registry-competing")
    table = world.sample(5000, 5).with_columns(either=pl.col("event") + pl.col("died"))
    roles = [{}, {"outcome": "died", "competing": "event"}, {"outcome": "either", "competing": None}]
    event, died, either = (quick(Cohort.from_long(table, **world.columns | change))["always"] for change in roles)
    assert event.estimate + died.estimate + (1 - either).estimate == pytest.approx(1, abs=either.se / 3)


def test_subgroups_and_sampling_weights():
    table = clinic(20_000)
    result = quick(clinic_cohort(table, by="group"), {"a": {"a": 1}})
    truths = [clinic_truth(treat, group=group) for group in (0, 1)]
    assert_agrees(result["a", 3, 0], truths[0])
    assert_agrees(result["a", 3, 1] - result["a", 3, 0], truths[1] - truths[0])
    assert_agrees(result["a"] - result["a", 3, 0], clinic_truth(treat) - truths[0])
    sample = table.filter((pl.col("group") == 0) | (pl.col("id") % 4 == 0)).with_columns(w=1 + 3 * pl.col("group"))
    weighted, plain = (quick(clinic_cohort(sample, weights=column), {"a": {"a": 1}})["a"] for column in ("w", None))
    assert_agrees(weighted, np.mean(truths))
    assert abs(plain.estimate - np.mean(truths)) > 4 * plain.se


def test_doubling_every_weight_changes_nothing():
    table = registry().with_columns(w=1 + pl.col("id") % 3)
    once, twice = (quick(read(table.with_columns(pl.col("w") * factor), weights="w")).estimates for factor in (1, 2))
    assert_frame_equal(once, twice, check_exact=True)


def test_five_copies_inside_a_cluster_leave_the_standard_error_alone():
    table = registry(2000, 4)
    copies = pl.concat([table.with_columns(family="id", id=pl.col("id") * 5 + copy) for copy in range(5)])
    plain, clustered, ignored = (
        quick(cohort)["never"].se for cohort in (read(table), read(copies, cluster="family"), read(copies))
    )
    assert clustered == pytest.approx(plain, rel=0.15)
    assert ignored == pytest.approx(plain / 5**0.5, rel=0.15)


def test_the_natural_course_without_censoring_is_the_sample_mean():
    table = simulate.world("simple").sample(500, 6)
    fit = dltmle.train(Cohort.from_long(table, **simulate.world("simple").columns), {"natural": "natural"}, **QUICK)
    result = fit.estimate(variance="plain")
    risks = table.group_by("t").agg(pl.col("Y").sum()).sort("t")["Y"].cum_sum().to_numpy() / 500
    np.testing.assert_allclose(result.estimates["estimate"], risks, atol=1e-10)
    np.testing.assert_allclose(result.estimates["se"], np.sqrt(risks * (1 - risks) / 499), atol=1e-10)
    np.testing.assert_allclose(fit.estimate().estimates["se"], result.estimates["se"], rtol=0.02)


def test_the_restricted_mean_and_a_marginal_structural_model():
    cohort, world = REGISTRY.cohort(10_000, 4), replace(REGISTRY, policies={"never": "0"})
    result = quick(cohort, rmst=True, horizons="last", hyperparameters={"max_epochs": 3})
    area, risks = result.rmst().row(0, named=True), [result["never", t] for t in (1, 2, 3, 4)]
    assert area["estimate"] == pytest.approx(
        np.trapezoid(1 - np.append(0, world.truth(4)["never"])), abs=3 * area["se"]
    )
    assert area["se"] == pytest.approx((sum(risks) - risks[-1] / 2).se)
    mean = result.rmst(whole_periods=True).row(0, named=True)
    assert mean["estimate"] == pytest.approx((1 - world.truth(4)["never"]).sum(), abs=3 * mean["se"])
    assert mean["se"] == pytest.approx(sum(risks).se)

    cuts = np.array([-0.5, 0, 0.5, 1])
    family = quick(clinic_cohort(clinic(20_000)), {"over_{-0.5,0,0.5,1}": "x > {}, natural"})
    truths = [clinic_truth(lambda t, x, previous, a, b, cut=cut: (x > cut, b)) for cut in cuts]
    model = family.msm("cut")
    assert (np.abs(model["estimate"].to_numpy() - np.polyfit(cuts, truths, 1)[::-1]) < 3 * model["se"].to_numpy()).all()
    assert family.msm("cut * horizon + I(cut^2)")["term"].to_list() == [
        "intercept",
        "cut",
        "horizon",
        "cut:horizon",
        "I(cut^2)",
    ]


def test_contrasts_follow_the_delta_method():
    result = quick(read(registry(1500)), reference="always")
    never, always = result["never"], result["always"]
    expected = [never - always, never / always, (never / (1 - never)) / (always / (1 - always))]
    for row, estimate in zip(result.contrasts.filter(horizon=5).to_dicts(), expected, strict=True):
        assert [row[key] for key in ("estimate", "se", "lower", "upper")] == pytest.approx(
            [estimate.estimate, estimate.se, estimate.lower, estimate.upper]
        )
        assert row["band_lower"] < row["lower"] < row["upper"] < row["band_upper"]
    assert (2 * never).se == pytest.approx((never + never).se)
    assert (never * always / always).se == pytest.approx(never.se)


def test_a_shift_is_applied_once():
    rng, n = np.random.default_rng(0), 5000
    a = rng.integers(4, size=(2, n))
    cohort = Cohort.from_wide(
        {"A_1": a[0], "A_2": a[1], "Y": a[0] + rng.normal(0, 0.3, n)}, treatment="A_{t}", outcome="Y"
    )
    assert_agrees(quick(cohort, {"up": "least(A + 1, 3)"})["up"], 2.25)


def test_a_continuous_treatment_refuses_or_warns_where_it_has_no_support():
    cohort = simulate.world("dose").cohort(1000, 2)
    for rule, message in (
        (1, "fixed value"),
        ("severity", "fixed value"),
        ("least(dose + 1, 1)", "no density ratio.*case when"),
    ):
        with pytest.raises(InputError, match=message):
            quick(cohort, {"p": rule})
    assert "outside_support" in codes(quick(cohort, {"p": "dose + 4"}))
    assert "outside_support" not in codes(quick(cohort, {"p": "case when dose + 1 <= 3 then dose + 1 else dose end"}))


def test_doses_drawn_from_a_density():
    rng, n = np.random.default_rng(0), 8000
    x = rng.normal(size=n)
    a = rng.normal(0.7 * x)
    cohort = Cohort.from_wide(
        {"x1": x, "a1": a, "y": rng.normal(2 * x - a)}, treatment="a{t}", covariates="x{t}", outcome="y"
    )
    check(quick(cohort, {"p": "normal(0.7 * x + 0.5, 0.8)"}), "p", -0.5)


@pytest.mark.parametrize(("measured", "on_death"), [(0, 1), (0, 0), (50, 0)])
def test_survivors_who_are_not_measured_still_count_as_survivors(measured, on_death):
    """A twentieth die in each of three periods, and the outcome is seen only in the last, in half of the survivors."""
    rng, n = np.random.default_rng(0), 3000
    table = pl.DataFrame({"id": np.repeat(range(n), 3), "t": np.tile([1, 2, 3], n), "x": rng.normal(size=3 * n)})
    a, died, seen, high = rng.random((4, 3 * n)) < np.array([0.5, 0.05, 0.5, 0.3])[:, None]
    y = np.where(seen & ~died & (table["t"] == 3).to_numpy(), measured + high, np.nan)
    roles = {"id": "id", "time": "t", "treatment": "a", "outcome": "y", "covariates": "x", "outcome_type": "measured"}
    cohort = Cohort.from_long(table.with_columns(a=a, d=died, y=y), **roles, competing="d", competing_value=on_death)
    result = quick(cohort, {"natural": "natural"}, preset="linear", hyperparameters=None)
    truth, own = 0.95**3 * (measured + 0.3) + (1 - 0.95**3) * on_death, result["natural"]
    assert abs(own.estimate - truth) < 3 * own.se < 0.15 * truth
    assert result.diagnostics["weights"]["crude"][-1] == pytest.approx(truth, abs=3 * own.se)


def test_a_negative_member_of_a_family_does_not_start_a_comment():
    table = registry().with_columns(treated=np.random.default_rng(0).normal(size=registry().height))
    result = quick(
        read(table), {"less_{-1,1}": "treated-{}", "more": "treated+1"}, preset="linear", hyperparameters=None
    )
    assert result["less_-1"].estimate == pytest.approx(result["more"].estimate, rel=1e-3)


def test_subgroups_by_a_value_that_is_not_finite_are_refused():
    with pytest.raises(InputError, match=r"'ln\(sex\)' \(--by\) is not a finite number"):
        quick(read(registry()), by="ln(sex)")


def test_a_count_with_no_event_in_its_last_period_is_not_taken_for_a_risk():
    table = registry(600, 4).filter(pl.len().over("id") == 4).with_columns(lost=0)
    counts = np.random.default_rng(0).poisson(0.6, table.height) * (table["t"] < 4).to_numpy()
    cohort = read(table.with_columns(event=counts), outcome_type="recurrent")
    result = quick(cohort, {"natural": "natural"}, preset="linear", hyperparameters=None, horizons="last")
    assert result["natural"].se == pytest.approx(np.sqrt(1.8 / cohort.patients), rel=0.12)
    assert not result._everyone.equivalent_size.any()
