"""Where few follow a policy: targeting fades, no ordinary interval is given, and one warning says why."""

import numpy as np
import polars as pl
import pytest
from cohorts import STATIC, codes, quick, read, registry

import dltmle
from dltmle import simulate
from dltmle.diagnostics.gravity import gravest_first
from dltmle.errors import Notice


def thinning(stay, measured=False, seed=0):
    """600 patients over four periods, of whom so many are still treated in each."""
    rng, patients = np.random.default_rng(seed), 600
    ids, period = np.repeat(np.arange(patients), 4), np.tile(np.arange(4), patients)
    event = (rng.random(len(ids)) < 0.1) & (ids >= min(stay))
    table = pl.DataFrame(
        {
            "id": ids,
            "t": period + 1,
            "a": (ids < np.array(stay)[period]) * 1,
            "y": rng.normal(60, 10, len(ids)) if measured else event * 1,
            "site": ids % 2,
        }
    )
    if not measured:
        table = table.filter((pl.col("y").cum_sum() - pl.col("y")).over("id") == 0)
    return dltmle.Cohort.from_long(table, id="id", time="t", treatment="a", outcome="y", baseline=["site"])


@pytest.mark.parametrize("measured", [False, True])
def test_two_followers_get_no_ordinary_interval_anywhere(measured):
    result = quick(thinning([300, 150, 2, 2], measured), rmst=not measured, by="site")
    rows = result.estimates.filter(pl.col("group").is_null(), policy="always")
    assert rows["supported"].to_list() == [True, True, False, False]
    assert rows["upper"][-1] - rows["lower"][-1] > (50 if measured else 0.7)
    assert result.estimates.filter(policy="never")["supported"].all()
    last = result.contrasts.filter(horizon=4)
    assert not last["supported"].any() and last["p_value"].is_null().all()
    assert np.isnan((result["always"] - result["never"]).lower)
    assert [row["supported"] for row in result.to_dict()["estimates"][4:8]] == [True, True, False, False]

    text = " ".join(repr(result).split())
    assert "time 2, the" in text and "time 4, the" not in text  # the answer is told where it is supported
    assert "The data support 'always' only up to time 2." in text
    (warning,) = [notice.message for notice in result.warnings if notice.code == "few_followers"]
    assert "'always' at t = 3, 4; 'always' with site = 0" in warning and "'always' is t = 2" in warning
    assert not codes(result) & {"no_events", "weight_sum", "weights_bounded", "not_converged"}

    shaded = [path.vertices for area in result.plot().axes[0].collections[1:] for path in area.get_paths()]
    assert max(vertices[:, 0].max() for vertices in shaded) == 2


def test_the_last_supported_horizon_is_named_though_it_was_not_asked_for():
    result = quick(thinning([300, 150, 2, 2]), horizons="last")
    assert "support 'always' only up to time 2" in " ".join(repr(result).split())


@pytest.mark.parametrize("targeting", ["td", "sequential"])
def test_targeting_fades_to_the_plug_in_as_followers_run_out(targeting):
    def moved(followers):
        """Every follower's outcome is 0.3 over its prediction."""
        ratios = np.where(np.arange(500) < followers, 500 / max(followers, 1), 0)[:, None]
        q, y = np.full((500, 1), 0.4), np.full(500, 0.7)
        result = dltmle.target(y, q_policy={"a": q}, ratios={"a": ratios}, targeting=targeting, weight_bound=1e9)
        return result["a"].estimate - 0.4

    moves = [moved(followers) for followers in (0, 1, 2, 4, 7, 10, 50)]
    assert moves[0] == pytest.approx(0, abs=1e-6) and moves[2] < 0.02
    assert (np.diff(moves[:-1]) > 0).all() and moves[-2:] == pytest.approx([0.3, 0.3])


def test_targeting_does_no_harm_in_a_world_with_next_to_no_followers():
    world = simulate.world("deepace-1")
    fit = dltmle.train(world.cohort(), world.policies, preset="linear", horizons="last", folds=2)
    truth = np.array([curve[-1] for curve in world.truth(draws=20_000).values()])
    targeted, plug_in = (fit.estimate(targeting=name).estimates for name in ("td", "none"))
    assert not targeted["supported"].all()
    assert (targeted["estimate"] - truth).abs().mean() < (plug_in["estimate"] - truth).abs().mean() + 0.05


@pytest.mark.parametrize("seed", range(6))
def test_no_interval_leaves_its_range(seed):
    table = registry(60, 3, seed).with_columns(site=pl.col("id") % 3)
    result = quick(read(table, cluster="site"), learner="glm", hyperparameters=None, rmst=True, level=0.999)
    ends = pl.col("^.*(lower|upper)$")

    def inside(rows, least, most):
        return rows.select(pl.all_horizontal(ends.is_between(least, most).fill_null(True)).all()).item()

    assert inside(result.estimates, 0, 1) and inside(result.contrasts.filter(kind="difference"), -1, 1)
    assert inside(result.contrasts.filter(pl.col("kind") != "difference"), 0, np.inf)
    assert inside(result.rmst(), 0, pl.col("horizon"))
    assert inside(result.rmst_contrasts().filter(kind="difference"), -pl.col("horizon"), pl.col("horizon"))
    difference, row = result["always", 1] - result["never", 1], result.contrasts.row(0, named=True)
    assert not row["supported"] or (difference.lower, difference.upper) == pytest.approx((row["lower"], row["upper"]))


def test_warnings_come_once_for_each_cause_and_the_gravest_first():
    notices = [
        Notice("weights_bounded", "Mild."),
        Notice("skipped_periods", "Of the table."),
        Notice("outside_support", "'a' asks for too much. It extrapolates. Limit the rule."),
        Notice("no_followers", "Nobody."),
        Notice("outside_support", "'b' asks for too little. It extrapolates. Limit the rule."),
    ]
    shown = gravest_first(notices)
    assert [notice.code for notice in shown] == [
        "no_followers",
        "outside_support",
        "skipped_periods",
        "weights_bounded",
    ]
    assert shown[1].message == "'a' asks for too much. 'b' asks for too little. It extrapolates. Limit the rule."


def test_many_policies_and_subgroups_share_one_warning():
    policies = STATIC | {f"from_{t}": f"t >= {t}" for t in (2, 3, 4)}
    found = [notice.code for notice in quick(thinning([300, 150, 2, 0]), policies, by="site").warnings]
    assert found[0] == "no_followers" and len(found) == len(set(found))
