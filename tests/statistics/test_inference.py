"""Levels, p-values, covariances and functions of estimates."""

import numpy as np
import polars as pl
import pytest
from cohorts import STATIC, command, read, registry
from scipy import stats

import dltmle
from dltmle import OptionError

TABLE = registry(1500, 3).with_columns(site=pl.col("id") % 12)


@pytest.fixture(scope="module", params=[None, "site"], ids=["patients", "clusters"])
def fit(request):
    return dltmle.train(read(TABLE, cluster=request.param), STATIC, learner="glm")


def test_an_interval_at_the_level_of_its_p_value_just_reaches_no_effect(fit):
    result = fit.estimate()
    for index, (kind, p_value) in enumerate(result.contrasts.select("kind", "p_value").rows()):
        row = result.at_level(1 - p_value).contrasts.row(index, named=True)
        assert min(abs(row[end] - (kind != "difference")) for end in ("lower", "upper")) < 1e-7


def test_the_level_sets_every_interval_and_its_label(fit, tmp_path):
    result = fit.estimate(level=0.8, rmst=True, msm="policy", variance="plain")
    quantile = stats.t(11).ppf(0.9) if result.run["cluster"] else stats.norm.ppf(0.9)
    for table in (result.contrasts.filter(kind="difference"), result.rmst(), result.msm("policy")):
        np.testing.assert_allclose(table["upper"] - table["estimate"], quantile * table["se"])
    difference = result["always"] - result["never"]
    assert difference.upper == pytest.approx(difference.estimate + quantile * difference.se)
    assert (result.estimates["band_upper"] < fit.estimate().estimates["band_upper"]).all()
    fit.estimate(rmst=True, msm="policy", variance="plain").save(tmp_path)
    again = command("report", tmp_path, "--level", "0.8", "--json", "-").json
    assert again["estimates"] == result.to_dict()["estimates"] and again["run"]["level"] == 0.8
    for text in (repr(result), repr(difference), result._repr_html_().replace("base64", "")):
        assert "80% CI" in text and "95%" not in text


@pytest.mark.parametrize("level", [0, 1, 95, -0.5, np.nan, "0.9", True])
def test_a_level_that_is_no_probability_is_refused(level):
    with pytest.raises(OptionError, match="--level must lie between 0 and 1"):
        dltmle.estimate(read(TABLE), STATIC, level=level)


def test_with_no_events_the_interval_is_the_binomial_limit_at_any_level():
    arrays = {"q_policy": {"p": np.full((50, 1), 0.1)}, "ratios": {"p": np.ones((50, 1))}}
    for result in (
        dltmle.target(np.zeros(50), **arrays, level=0.99),
        dltmle.target(np.zeros(50), **arrays).at_level(0.99),
    ):
        assert result["p"].upper == pytest.approx(stats.beta.ppf(0.995, 1, 50))


@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_covariance_follows_the_rows_across_subgroups(cluster, tmp_path):
    """With nobody lost, the natural course in one period is a plain mean, whose covariances are known."""
    table = TABLE.filter(t=1, lost=0).with_columns(site=pl.col("id") % 40)
    options = {"learner": "glm", "by": "sex", "variance": "plain"}
    dltmle.estimate(read(table, cluster=cluster), {"as is": "natural"}, **options).save(tmp_path)
    y, members = (
        table["event"].to_numpy(),
        [np.ones(table.height, bool), *[(table["sex"] == own).to_numpy() for own in (0, 1)]],
    )
    unit = table[cluster or "id"].rank("dense").to_numpy() - 1
    errors = np.array([np.bincount(unit, own * (y - y[own].mean()) / own.sum()) for own in members])
    units = np.array([len(set(unit[own])) for own in members])
    factor = np.sqrt(units / (units - 1))
    np.testing.assert_allclose(
        dltmle.Result.load(tmp_path).covariance(), errors @ errors.T * np.outer(factor, factor), rtol=1e-5, atol=1e-15
    )


def test_the_covariance_is_of_the_reported_horizons_and_gives_their_contrasts(fit):
    result = fit.estimate(horizons=[1, 3])
    covariance, difference = result.covariance(), np.array([0, -1, 0, 1])
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), result.estimates["se"])
    assert np.sqrt(difference @ covariance @ difference) == pytest.approx(result.contrasts["se"][1])


def ends(estimate):
    return np.array([estimate.estimate, estimate.lower, estimate.upper])


def test_a_monotone_function_of_a_ratio_maps_its_interval(fit):
    result = fit.estimate()
    ratio = result["always"] / result["never"]
    mirrored = ends(ratio)[[0, 2, 1]]
    for found, expected in (
        (1 - ratio, 1 - mirrored),
        (100 * (1 - ratio), 100 * (1 - mirrored)),
        (np.float64(1) - ratio, 1 - mirrored),
        (ratio - 1, ends(ratio) - 1),
        (1 / ratio, 1 / mirrored),
        (np.log(ratio), np.log(ends(ratio))),
        (np.exp(np.log(result["always"]) - np.log(result["never"])), ends(ratio)),
        (np.exp(np.log(result["never"])), ends(result["never"])),
    ):
        np.testing.assert_allclose(ends(found), expected)
    assert (1 - ratio).se == ratio.se and np.log(ratio).se == pytest.approx(ratio.se / ratio.estimate)


def test_the_logarithm_of_a_negative_estimate_is_no_number(fit):
    with np.errstate(invalid="ignore"):
        logarithm = np.log(-fit.estimate()["never"])
    assert np.isnan([*ends(logarithm), logarithm.se]).all()


def test_estimates_combine_across_subgroups_and_calls_as_the_covariance_says(fit):
    result = fit.estimate(by="sex", horizons="last")
    covariance, again = result.covariance(), fit.estimate(by="sex", level=0.8).at_level(0.95)
    for one, other in ((None, 0), (0, 1)):
        contrast = np.zeros((3, 2))
        contrast[0 if one is None else 1 + one, 1], contrast[1 + other, 0] = 1, -1
        expected = np.sqrt(contrast.ravel() @ covariance @ contrast.ravel())
        assert (result["always", 3, one] - again["never", 3, other]).se == pytest.approx(expected)
    with pytest.raises(OptionError, match="different results"):
        result["always"] - fit.estimate(by="sex", estimator="ipw")["never"]


def test_a_ratio_of_zero_has_no_interval_as_in_the_table():
    result = dltmle.estimate(read(TABLE.with_columns(pl.col("event") * (1 - pl.col("treated")))), STATIC, learner="glm")
    efficacy = 1 - result["always"] / result["never"]
    assert efficacy.estimate == 1 and np.isnan([efficacy.lower, efficacy.upper]).all()
