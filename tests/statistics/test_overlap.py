"""Who cannot follow a policy, and how those who do differ from those who do not."""

import numpy as np
import polars as pl
import pytest
from cohorts import STATIC, codes, quick
from polars.testing import assert_frame_equal

import dltmle
from dltmle import simulate
from dltmle.diagnostics.markers import Marker
from dltmle.diagnostics.overlap import _sharp_sets
from dltmle.job.crossfit import CrossFit
from dltmle.job.held_out import HeldOut
from dltmle.logistic import expit

LINEAR = {"preset": "linear", "hyperparameters": None}


def clinic(patients=4000, periods=1, barred=None, seed=0):
    """The old are treated more often at the start. After it, so are those who were."""
    rng, frames, before = np.random.default_rng(seed), [], None
    columns = {
        "id": np.arange(patients),
        "age": rng.normal(60, 10, patients),
        "rare": (rng.random(patients) < 0.02) * 1,
        "region": rng.choice(["north", "south", "east", "island"], patients, p=[0.3, 0.3, 0.3, 0.1]),
    }
    for t in range(periods):
        frame = pl.DataFrame(columns | {"t": t + 1, "kidney function": rng.normal(50, 19.3, patients).round()})
        logits = 0.05 * (columns["age"] - 60) + 1.5 * columns["rare"] if t == 0 else 4 * before - 2
        before = (rng.random(patients) < expit(logits)) & ~frame.select(
            pl.col("t") < 0 if barred is None else barred
        ).to_series().to_numpy()
        frames.append(frame.with_columns(a=before * 1, y=rng.normal(size=patients)))
    return pl.concat(frames)


def fitted(table, policies=STATIC, **changes):
    roles = {"baseline": ["age", "rare", "region"], "covariates": ["kidney function"]} | changes
    return quick(
        dltmle.Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y", **roles), policies, **LINEAR
    )


@pytest.mark.parametrize(
    ("barred", "words"),
    [
        (pl.col("kidney function") < 30, ["kidney function below 30"]),
        (pl.col("kidney function") < 19, ["kidney function below 1"]),
        (pl.col("region") == "island", ["region = island"]),
        ((pl.col("age") > 65) & (pl.col("region") == "south"), ["age above 65", "region = south"]),
    ],
)
def test_those_who_are_never_treated_are_counted_and_named(barred, words):
    table = clinic(barred=barred)
    result = fitted(table, STATIC | {"sparing": pl.when(barred).then(0).otherwise(1)})
    (row,) = result.diagnostics["overlap"].to_dicts()
    assert row["policy"] == "always" and all(own in row["marked_by"] for own in words)
    assert row["share"] == pytest.approx(table.select(barred.mean()).item(), abs=0.015)
    assert result.warnings[0].code == "no_overlap" and row["marked_by"] in result.warnings[0].message
    assert "cannot follow 'always'" in " ".join(repr(result).split())


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_small_cohort_is_searched_with_the_predictions_that_were_already_made(monkeypatch, repeats):
    table, passes = clinic(1500, 2, barred=pl.col("kidney function") < 30), []
    cohort = dltmle.Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y", covariates="kidney function")
    predict, search = HeldOut.mechanisms, CrossFit._gaps
    monkeypatch.setattr(HeldOut, "mechanisms", lambda own: passes.append(own.block.rows) or predict(own))
    found = quick(cohort, STATIC, repeats=repeats, **LINEAR).diagnostics["overlap"]
    assert found.height == 1 and table.height not in passes
    monkeypatch.setattr(CrossFit, "_gaps", lambda own, weigh, sample, known: search(own, weigh, sample, {}))
    assert_frame_equal(found, quick(cohort, STATIC, repeats=repeats, **LINEAR).diagnostics["overlap"])
    assert table.height in passes


def test_a_bar_that_comes_later_is_dated():
    result = fitted(clinic(periods=3, barred=(pl.col("t") == 3) & (pl.col("kidney function") < 30)))
    assert result.diagnostics["overlap"].select("policy", "time").rows() == [("always", 3)]


def test_a_slim_chance_of_starting_is_put_down_to_a_column_and_not_to_the_period():
    """It rests on many columns, none of which marks these patients as well as being at the first decision does."""
    rng, names = np.random.default_rng(0), [f"x{number}" for number in range(24)]
    traits = rng.normal(size=(3000, 24))
    patients = pl.DataFrame(traits, names).with_columns(id=np.arange(3000), start=expit(0.7 * traits.sum(1)))
    table = patients.join(pl.DataFrame({"t": range(1, 9)}), how="cross").with_columns(y=rng.normal(size=24_000))
    chance = pl.when(pl.col("t") == 1).then("start").otherwise(0.9)
    table = table.with_columns(a=(pl.Series(rng.random(24_000)) < chance) * 1)
    cohort = dltmle.Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y", baseline=names)
    words = quick(cohort, {"always": 1}, **LINEAR).diagnostics["overlap"]["marked_by"].item()
    assert "commonest with x" in words


def test_under_a_stochastic_policy_a_patient_counts_by_the_chance_of_ever_being_asked():
    result = fitted(clinic(periods=4, barred=pl.col("region") == "island"), {"p": "bernoulli(0.3)"})
    assert result.diagnostics["overlap"]["share"].item() == pytest.approx(0.1 * (1 - 0.7**4), abs=0.015)


def test_a_kind_of_patient_who_is_always_lost_is_named():
    table = clinic(periods=3).filter((pl.col("t") < 3) | (pl.col("age") < 70))
    (row,) = fitted(table, {"p": "natural"}).diagnostics["overlap"].to_dicts()
    assert row["time"] == 3 and row["share"] == pytest.approx(0.16, abs=0.02)
    assert "age above 70" in row["marked_by"] and "lost" in row["marked_by"]


@pytest.mark.parametrize("clinics", [24, 60])
def test_an_idle_trait_of_the_clinics_does_not_spoil_a_trial_of_whole_clinics(clinics):
    site = np.arange(3000) % clinics
    table = clinic(3000).with_columns(site=site, a=site % 2)
    without, ratios = fitted(table, cluster="site", baseline="age"), []
    for seed in (clinics, 1, 2, 3, 4):
        beds = np.random.default_rng(seed).normal(300, 80, clinics)
        result = fitted(table.with_columns(beds=beds[site]), cluster="site", baseline=["age", "beds"])
        assert "no_overlap" not in codes(result)
        ratios.append(result["always"].se / without["always"].se)
    assert np.median(ratios) < 1.2 and max(ratios) < 2  # among so few clinics, a trait can go with treatment by chance


def test_clinics_that_never_treat_are_still_named():
    table = clinic(barred=pl.col("id") % 40 < 4).with_columns(site=pl.col("id") % 40, rural=pl.col("id") % 40 < 4)
    assert (
        "rural" in fitted(table, cluster="site", baseline=["age", "rural"]).diagnostics["overlap"]["marked_by"].item()
    )


def test_the_tail_of_a_slope_is_seldom_taken_for_a_cliff():
    """Two in a thousand have under a 1% chance of treatment, but a small cohort often has a long run with none."""
    alarms = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=500)
        given = rng.random(500) < expit(values - 1.7)
        alarms += bool(_sharp_sets([Marker("x", values)], given, np.ones(500, bool), None))
    assert alarms < 30  # a comparison with the nearest rows alone gives 101


def test_a_set_that_lies_far_from_the_rest_is_not_put_down_to_their_slope():
    rng = np.random.default_rng(0)
    values = np.where(np.arange(1000) < 100, -99, rng.normal(size=1000))
    given = rng.random(1000) < expit(0.3 * values)
    ((_, members),) = _sharp_sets([Marker("x", values)], given, np.ones(1000, bool), None)
    assert members[:100].all() and members.sum() < 110


@pytest.mark.parametrize("name", ["simple", "registry", "registry-stochastic", "levels", "dose", "pressure"])
def test_good_overlap_gets_no_such_warning(name):
    world = simulate.world(name)
    assert "no_overlap" not in codes(quick(world.cohort(2000, 4), world.policies, **LINEAR))


def test_balance_is_in_true_standard_deviations_with_starting_apart():
    table = clinic(20_000, 3)
    balance = fitted(table).diagnostics["balance_by_decision"].filter(policy="always")
    treated, untreated = (table.filter(t=1, a=level) for level in (1, 0))
    for name in ("age", "rare"):
        spread = np.sqrt((treated[name].var() + untreated[name].var()) / 2)
        starting, going_on = balance.filter(covariate=name).to_dicts()
        assert starting["unweighted"] == pytest.approx(
            (treated[name].mean() - untreated[name].mean()) / spread, rel=1e-3
        )
        assert starting["unweighted"] > 0.15 > 0.05 > abs(starting["weighted"])
        assert going_on["decision"] == "going on" and abs(going_on["unweighted"]) < 0.08


def test_imbalance_does_not_cancel_under_a_policy_that_treats_some():
    policies = {"always": 1, "some": "region in ('north', 'island')", "coin": "bernoulli(0.5)"}
    balance = (
        fitted(clinic(20_000), policies).diagnostics["balance_by_decision"].filter(covariate="age", decision="starting")
    )
    np.testing.assert_allclose(balance["unweighted"].abs(), balance["unweighted"][0], rtol=0.1)
    assert balance["weighted"].abs().max() < 0.06
