"""Further contrasts, E-values, who benefits, and the pooling of imputed data."""

import functools

import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, POLICIES, STATIC, codes, command, quick, read, registry
from polars.testing import assert_frame_equal
from scipy import stats

import dltmle
from dltmle.inference.derived_contrasts import number_needed, with_e_values
from dltmle.inference.interactions import welch

LINEAR = {"preset": "linear", "folds": 2, "threads": 1}


@functools.cache
def fitted():
    return dltmle.train(read(registry(1500, 4)), STATIC, **LINEAR)


def one_decision(patients=4000, seed=0, slope=0.05):
    """The effect is 1 + slope * (age - 50), and 1 more in the north."""
    rng = np.random.default_rng(seed)
    age, region = rng.uniform(20, 80, patients).round(), rng.choice(["east", "north", "west"], patients)
    treated = rng.random(patients) < 0.2 + age / 130
    y = age / 20 + treated * (1 + slope * (age - 50) + (region == "north") * (slope != 0)) + rng.normal(size=patients)
    return pl.DataFrame({"age": age, "region": region, "a": treated * 1, "y": y, "site": np.arange(patients) % 200})


def of_one_decision(table, reading=None, **options):
    cohort = dltmle.Cohort.from_table(table, treatment="a", outcome="y", baseline=["age", "region"], **reading or {})
    return dltmle.estimate(cohort, STATIC, **LINEAR | options)


def test_the_hazard_ratio_is_that_of_cumulative_hazards_with_the_delta_methods_interval():
    result = fitted().estimate(contrasts="hazard_ratio")
    (row,) = result.contrasts.filter(kind="hazard_ratio", horizon=4).to_dicts()
    by_hand = np.log(1 - result["always"]) / np.log(1 - result["never"])
    assert [row["estimate"], row["se"]] == pytest.approx([by_hand.estimate, by_hand.se])
    assert [row["lower"], row["upper"]] == pytest.approx([by_hand.lower, by_hand.upper])
    assert_frame_equal(result.with_contrasts([]).contrasts, fitted().estimate().contrasts)


def test_the_number_needed_to_treat_inverts_the_limits_and_says_when_they_span_infinity():
    limits = {"estimate": [-0.1, -0.02, 0.05, 0], "lower": [-0.2, -0.1, 0.01, -0.1], "upper": [-0.05, 0.04, 0.1, 0.1]}
    found = number_needed(pl.DataFrame(limits, strict=False).with_columns(band_lower="lower", band_upper="upper"))
    assert found.select("estimate", "lower", "upper", "through_infinity").rows() == [
        (10, 5, 20, False),
        (50, 10, -25, True),
        (-20, -100, -10, False),
        (None, 10, -10, True),
    ]
    table = fitted().estimate(contrasts=["nnt"]).contrasts
    np.testing.assert_allclose(table.filter(kind="nnt")["estimate"], -1 / table.filter(kind="difference")["estimate"])


def test_e_values_are_the_published_ones():
    """The first is the example of VanderWeele and Ding (2017)."""
    ratios = {
        "estimate": [3.9, 1 / 3.9, 1.2, 2.0],
        "lower": [1.8, 1 / 8.7, 0.9, 1.5],
        "upper": [8.7, 1 / 1.8, 1.6, 3.0],
    }
    table = pl.DataFrame(ratios | {"kind": "ratio", "supported": [True, True, True, False]})
    found = with_e_values(table, True).select(pl.col("e_value", "e_value_limit").round(1))
    assert found.rows() == [(7.3, 3.0), (7.3, 3.0), (1.7, 1.0), (None, None)]
    table = fitted().estimate().contrasts
    assert (table["e_value"].is_not_null() == (table["kind"] == "ratio")).all()


@pytest.mark.parametrize(("kind", "words"), [("nnt", "0 or 1"), ("hazard_ratio", "survival"), ("hr", "takes hazard")])
def test_a_contrast_that_has_no_meaning_is_refused(kind, words):
    with pytest.raises(dltmle.OptionError, match=words):
        of_one_decision(one_decision(100), contrasts=kind)


@pytest.mark.parametrize("sizes", [[15, 40], [15, 20, 30, 60, 200]])
def test_the_test_of_independent_subgroups_is_welchs_analysis_of_variance(sizes):
    samples = [np.random.default_rng(size).normal(0, 1 + size % 4, size) for size in sizes]
    means, variances = np.array([(own.mean(), own.var(ddof=1) / len(own)) for own in samples]).T
    found = welch(means, np.diag(variances), np.array(sizes) - 1)
    assert found == pytest.approx(stats.f_oneway(*samples, equal_var=False).pvalue)


@pytest.mark.parametrize("reading", [{}, {"cluster": "site"}])
def test_modifiers_and_subgroups_find_who_benefits(reading):
    result = of_one_decision(one_decision(), reading, modifiers=["age", "region"], by="age >= 50")
    truth = {"intercept": -1.5, "age": 0.05, "region = north": 1, "region = west": 0}
    assert result.modifiers["term"].to_list() == list(truth)
    assert all(abs(row["estimate"] - truth[row["term"]]) < 3 * row["se"] < 0.7 for row in result.modifiers.to_dicts())
    assert result.interactions["p_value"].item() < 1e-6
    groups = result.contrasts.filter(kind="difference").drop_nulls("group")
    assert groups["group"].to_list() == ["not (age >= 50)", "age >= 50"]
    assert groups["estimate"].diff()[1] == pytest.approx(1.5, abs=0.3)
    np.testing.assert_allclose(result.against("always").modifiers["estimate"], -result.modifiers["estimate"])


def test_modifiers_are_the_regression_of_the_influence_values_with_jackknife_errors():
    fit, result = fitted(), fitted().estimate(modifiers="age, sbp > 0", horizons="last")
    first = registry(1500, 4).filter(t=1).sort("id")
    x = np.column_stack([np.ones(1500), first["age"], first["sbp"] > 0])
    y = (fit.influence("always")["influence"] - fit.influence("never")["influence"]).to_numpy()
    y = y + (result["always"] - result["never"]).estimate
    solver = np.linalg.pinv(x)
    terms = solver * (y - x @ solver @ y) / (1 - np.diag(x @ solver))
    np.testing.assert_allclose(result.modifiers["estimate"], solver @ y, atol=1e-7)
    np.testing.assert_allclose(result.modifiers["se"], np.sqrt((terms**2).sum(1)), rtol=1e-3)


def test_by_takes_several_terms_and_reads_their_columns(tmp_path):
    registry(600, 3).write_csv(tmp_path / "visits.csv")
    options = [word.replace("age,sex", "age") for word in OPTIONS]
    ran = command("estimate", tmp_path / "visits.csv", *options, *POLICIES, "--preset", "linear", "--repeats", "1",
                  "--by", "sex, coalesce(sbp, 0) > 0", "--json", "-")  # fmt: skip
    labels = list(dict.fromkeys(row["group"] for row in ran.json["estimates"] if "group" in row))
    assert labels[:2] == ["sex = 0, not (coalesce(sbp, 0) > 0)", "sex = 0, coalesce(sbp, 0) > 0"] and len(labels) == 4
    assert {"policy", "reference", "horizon", "p_value"} <= set(ran.json["interactions"][0])


def test_a_column_of_very_many_values_draws_a_warning_whose_expression_works():
    table = one_decision(1500)
    (message,) = [own.message for own in of_one_decision(table, by="age").warnings if own.code == "many_subgroups"]
    result = of_one_decision(table, by=message.split("--by '")[1].split("'")[0])
    assert result.interactions["groups"].item() == 2 and "many_subgroups" not in codes(result)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "treated = 1"}, "before the first treatment"),
        ({"modifiers": "event"}, "before the first treatment"),
        ({"modifiers": "age, 2 * age"}, "only repeats"),
        ({"modifiers": "age > 1000"}, "the same for every patient"),
        ({"modifiers": "ln(age)"}, "is blank for"),
        ({"by": "age >"}, "does not parse"),
        ({"modifiers": "age", "estimator": "gformula"}, "doubly robust"),
    ],
)
def test_terms_that_cannot_serve_are_refused(options, words):
    with pytest.raises(dltmle.InputError, match=words):
        fitted().estimate(**options)


@functools.cache
def imputed():
    table, results = one_decision(800), []
    for seed in range(4):
        drawn = np.random.default_rng(seed).uniform(20, 80, table.height)
        filled = table.with_columns(age=pl.when(pl.col("site") < 60).then(drawn).otherwise("age"))
        results.append(of_one_decision(filled, by="region", modifiers="age", variance="plain"))
    return results


@pytest.mark.parametrize("table", ["estimates", "modifiers"])
def test_pooling_follows_rubins_rules(table, tmp_path):
    dltmle.pool(imputed()).save(tmp_path)
    pooled, parts = getattr(dltmle.Result.load(tmp_path), table), [getattr(own, table) for own in imputed()]
    estimates, variances = (np.array([own[name] for own in parts]) for name in ("estimate", "se"))
    added = 1.25 * estimates.var(0, ddof=1)
    total = (variances**2).mean(0) + added
    np.testing.assert_allclose(pooled["estimate"], estimates.mean(0))
    np.testing.assert_allclose(pooled["se"], np.sqrt(total))
    if table == "estimates":
        half = stats.t.ppf(0.975, 3 * (total / added) ** 2) * np.sqrt(total)
        np.testing.assert_allclose(pooled["upper"] - pooled["estimate"], half)


def test_a_pooled_difference_has_its_own_degrees_of_freedom(tmp_path):
    dltmle.pool(imputed()).save(tmp_path)
    pooled, *parts = (own.contrasts.filter(kind="difference") for own in (dltmle.Result.load(tmp_path), *imputed()))
    share = 1.25 * np.var([own["estimate"] for own in parts], 0, ddof=1) / pooled["se"].to_numpy() ** 2
    np.testing.assert_allclose(
        pooled["upper"] - pooled["estimate"], stats.t.ppf(0.975, 3 / share**2) * pooled["se"].to_numpy()
    )


def test_a_pooled_contrast_has_the_spread_of_the_contrasts_even_across_subgroups():
    def gap(result):
        return result["always", None, "north"] - result["never", None, "east"]

    gaps, pooled = [*map(gap, imputed())], dltmle.pool(imputed())
    total = np.mean([own.se**2 for own in gaps]) + 1.25 * np.var([own.estimate for own in gaps], ddof=1)
    assert gap(pooled).se == pytest.approx(np.sqrt(total)) and pooled.run["imputations"] == 4


def test_only_answers_to_one_question_are_pooled():
    other = quick(read(registry(100, 2)))
    for results, words in [
        (imputed()[:1], "at least two"),
        (imputed()[0], "at least two"),
        ([imputed()[0]] * 2, "one result twice"),
        ([imputed()[0], other], "Result 2 differs from the first in its horizons"),
        ([imputed()[0], imputed()[1].at_level(0.9)], "its level"),
        ([dltmle.pool(imputed()), imputed()[0]], "already pooled"),
    ]:
        with pytest.raises(dltmle.OptionError, match=words):
            dltmle.pool(results)
