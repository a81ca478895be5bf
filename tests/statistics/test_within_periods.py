"""Follow-up that ends inside a period, against Kaplan-Meier, Aalen-Johansen and simulated truths."""

import shlex

import numpy as np
import polars as pl
import pytest
from cohorts import assert_agrees, codes, command, quick
from survival import area, greenwood, incidence

import dltmle
from dltmle import Cohort
from dltmle.learners import Predictions, SklearnLearner
from dltmle.logistic import expit, logit

pytestmark = pytest.mark.usefixtures("one_split")
ARMS = {"0": 0, "1": 1}
# When each patient would be lost, given the arm.
LOSSES = {
    "evenly": lambda rng, arm: rng.uniform(0, 6, len(arm)),
    "early in one arm's periods and late in the other's": lambda rng, arm: (
        rng.integers(6, size=len(arm)) + 0.05 + 0.9 * arm
    ),
    "most at one moment": lambda rng, arm: np.where(rng.random(len(arm)) < 0.7, 1.5, 9),
    "tied with events": lambda rng, arm: np.ceil(rng.uniform(0, 24, len(arm))) / 4,
}


def trial(losses="evenly", competing=False, patients=1500):
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=patients)
    event, lost = rng.weibull(0.8, patients) * (3 + 2 * arm), np.minimum(LOSSES[losses](rng, arm), 4.2)
    event = np.ceil(4 * event) / 4 if losses == "tied with events" else event
    other = rng.exponential(8, patients) if competing else np.inf
    time = np.minimum(np.minimum(event, lost), other)
    return pl.DataFrame({"arm": arm, "time": time, "status": np.select([time == event, time == other], [1, 2])})


def cut(table, period, **roles):
    competing = {"competing": "status = 2"} if 2 in table["status"] else {}
    return Cohort.from_follow_up(
        table, follow_up="time", period=period, treatment="arm", outcome="status = 1", **competing | roles
    )


def by_arm(table, rows, function):
    arms = {name: table.filter(arm=int(name)) for name in ARMS}
    return [
        function(arms[row["policy"]]["time"], arms[row["policy"]]["status"], row["horizon"]) for row in rows.to_dicts()
    ]


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("period", [2, 0.7])
@pytest.mark.parametrize("losses", LOSSES)
def test_with_no_covariates_a_regression_gives_aalen_johansen_exactly(losses, period, competing):
    table = trial(losses, competing)
    rows = dltmle.estimate(cut(table, period), ARMS, learner="glm", variance="plain").estimates
    np.testing.assert_allclose(rows["estimate"], by_arm(table, rows, incidence), atol=1e-6)
    if not competing:
        np.testing.assert_allclose(rows["se"], by_arm(table, rows, greenwood), rtol=0.02)


class Indifferent:
    """A user's learner that knows nothing of times within periods: every probability is a plain mean."""

    def fit(self, task, patients, context):
        self.means = {name: examples.label.mean() for name, examples in task.block(patients).examples.items()}
        return self

    def predict(self, block):
        mechanisms = {name: np.full((len(own.row), 1), logit(self.means[name])) for name, own in block.examples.items()}
        return Predictions(mechanisms, np.full((block.nodes, 2, len(block.task.horizons)), -1.0))


def tree():
    from sklearn.tree import DecisionTreeRegressor

    return SklearnLearner(DecisionTreeRegressor(max_depth=2))


@pytest.mark.parametrize(
    "options",
    [
        lambda: {},
        lambda: {"targeting": "sequential"},
        lambda: {
            "preset": "paper",
            "hyperparameters": {"max_epochs": 8, "num_layers": 1, "learning_rate": 0.01, "alpha": 1},
        },
        lambda: {"learner": "superlearner", "hyperparameters": None},
        lambda: {"learner": "deepace", "hyperparameters": {"max_epochs": 4, "learning_rate": 0.01, "alpha": 1}},
        lambda: {"learner": tree(), "hyperparameters": None},
        lambda: {"learner": Indifferent(), "hyperparameters": None, "folds": 1},
    ],
    ids=["default", "sequential", "paper", "superlearner", "deepace", "sklearn", "a user's"],
)
def test_every_learner_gives_kaplan_meier(options):
    table = trial("early in one arm's periods and late in the other's")
    rows = quick(cut(table, 2), ARMS, **options()).estimates
    # Counting each loss from its period's start is off by more than .06 here.
    np.testing.assert_allclose(rows["estimate"], by_arm(table, rows, incidence), atol=0.005)


def test_sampling_weights_give_the_weighted_curve():
    table = trial().with_columns(weight=1 + 4 * (pl.col("time") < 1) * (pl.int_range(pl.len()) % 2))
    rows, arm = dltmle.estimate(cut(table, 2, weights="weight"), {"0": 0}, learner="glm").estimates, table.filter(arm=0)
    expected = [incidence(arm["time"], arm["status"], by, arm["weight"]) for by in (2, 4)]
    np.testing.assert_allclose(rows["estimate"], expected, atol=1e-6)


def test_each_reason_for_loss_has_its_own_times():
    table = trial().with_columns(why=pl.when(status=0).then(1 + (pl.col("time") % 1 < 0.3)).otherwise(0))
    table = table.with_columns(pl.when(pl.int_range(pl.len()) % 5 > 0).then("why").otherwise(0))
    result = dltmle.estimate(cut(table, 1, censoring="why"), ARMS, learner="glm")
    assert {"censoring (1)", "censoring (2)", "censoring (follow-up ends)"} < set(
        result.diagnostics["calibration"]["mechanism"]
    )
    np.testing.assert_allclose(result.estimates["estimate"], by_arm(table, result.estimates, incidence), atol=1e-6)


def clinic(patients, seed, never=False):
    """Severity changes each year. It raises the hazard, the chance of treatment, and the rate of loss."""
    rng = np.random.default_rng(seed)
    severity, present, rows = rng.normal(size=patients), np.ones(patients, bool), []
    for year in range(2):
        drug = (rng.random(patients) < expit(0.5 * severity - 0.5)) & (not never)
        event = rng.exponential(1 / (0.3 * np.exp(0.8 * severity - 0.5 * drug)))
        lost = np.inf if never else rng.exponential(1 / (0.5 * np.exp(0.6 * severity)))
        lived = np.minimum(np.minimum(event, lost), 1)
        columns = {"start": year, "stop": year + lived, "severity": severity, "drug": drug, "event": event == lived}
        rows.append(pl.DataFrame({"id": np.arange(patients)} | columns).filter(present))
        present &= lived == 1
        severity = 0.7 * severity - 0.3 * drug + rng.normal(0, 0.7, patients)
    return pl.concat(rows)


@pytest.mark.parametrize("options", [{}, {"learner": "glm", "hyperparameters": None}], ids=["default", "glm"])
def test_loss_that_depends_on_the_history(options):
    roles = {"id": "id", "start": "start", "stop": "stop", "period": 1, "treatment": "drug", "outcome": "event"}
    cohort = Cohort.from_start_stop(clinic(30_000, 0), covariates="severity", **roles)
    truth, result = clinic(400_000, 1, never=True)["event"].sum() / 400_000, quick(cohort, {"never": 0}, **options)
    assert_agrees(result["never"], truth)
    assert abs(result.diagnostics["weights"]["crude"][-1] - truth) > 5 * result["never"].se


@pytest.mark.parametrize("options", [{}, {"learner": "glm", "hyperparameters": None}], ids=["default", "glm"])
def test_groups_that_are_lost_at_different_times_in_a_period_each_get_their_own_curve(options):
    rng, patients = np.random.default_rng(0), 8000
    x = rng.integers(2, size=patients)
    event = rng.exponential(1 / (0.15 + x))
    lost = np.where(rng.random(patients) < 0.6, rng.beta(4 - 3 * x, 1 + 3 * x), 1)
    table = pl.DataFrame({"x": x, "arm": 0, "time": np.minimum(event, lost), "status": (event < lost) * 1})
    result = quick(cut(table, 1, by="x"), {"0": 0}, **options)
    risks = [incidence(group["time"], group["status"], 1) for group in (table.filter(x=0), table.filter(x=1))]
    assert result.estimates["estimate"].to_list() == pytest.approx([np.array(risks)[x].mean(), *risks], abs=0.002)


def test_the_default_stays_right_when_the_sick_leave_early_in_a_period_and_the_well_late():
    def draw(patients, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=patients)
        return (
            x,
            rng.exponential(1 / (0.3 * np.exp(0.8 * x))),
            rng.geometric(0.35, patients) - np.where(x > 0, 0.9, 0.1),
        )

    x, event, lost = draw(60_000, 0)
    time = np.minimum(event, np.minimum(lost, 2))
    table = pl.DataFrame({"x": x, "arm": 0, "time": time, "status": (time == event) * 1})
    assert_agrees(quick(cut(table, 1, baseline="x"), {"0": 0})["0"], (draw(2_000_000, 1)[1] <= 2).mean(), within=2.5)


def exponential(patients, end, seed=0):
    """Yearly hazards of 0.3 and 0.15, in whole days."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=patients)
    event, end = rng.exponential(365 / (0.3 - 0.15 * arm)), end(rng)
    return pl.DataFrame({"arm": arm, "time": np.ceil(np.minimum(event, end)), "status": (event <= end) * 1})


def test_one_to_four_years_of_follow_up_in_yearly_periods():
    result = quick(cut(exponential(8000, lambda rng: rng.uniform(365, 4 * 365, 8000)), 365), {"never": 0})
    for years in (2, 3, 4):
        assert_agrees(result["never", 365 * years], 1 - np.exp(-0.3 * years))
    assert result["never"].se < 0.03


def test_a_period_that_nobody_completes_is_no_horizon():
    table = exponential(4000, lambda rng: 365)
    result = quick(cut(table, 30), {"never": 0})
    assert result.estimates["horizon"].max() == 360 and "unfinished_period" in codes(result)
    assert_agrees(result["never"], 1 - np.exp(-0.3 * 360 / 365))
    unused = result.diagnostics["accounting"].filter(fate="after_last_period")["events"].item()
    assert unused == table.filter(pl.col("time") > 360)["status"].sum() > 0


def test_a_period_that_nobody_in_one_arm_completes_has_no_followers_there():
    table = (
        trial()
        .filter((pl.col("arm") == 1) | (pl.col("time") < 3.5))
        .vstack(pl.DataFrame([(0, 3.6, 0)], trial().schema, orient="row"))
    )
    result = quick(cut(table, 2), ARMS)
    (notice,) = [notice for notice in result.warnings if notice.code == "no_followers"]
    assert "Policy '0'" in notice.message and result["0", 4].estimate < 0.99 and np.isfinite(result["1", 4].upper)


@pytest.mark.parametrize("role", ["censoring", "end_of_study"])
def test_someone_censored_at_a_periods_end_completed_it(role):
    table = exponential(2000, lambda rng: 360).with_columns(flag=1 - pl.col("status"))
    rows = dltmle.estimate(cut(table, 90, **{role: "flag"}), ARMS, learner="glm").estimates
    assert rows["horizon"].max() == 360
    np.testing.assert_allclose(rows["estimate"], by_arm(table, rows, incidence), atol=1e-6)


@pytest.mark.parametrize("period", [2, 0.5])
def test_the_restricted_mean_is_the_area_under_kaplan_meiers_curve(period):
    table = trial()
    rows = dltmle.estimate(cut(table, period), ARMS, learner="glm", rmst=True).rmst()
    np.testing.assert_allclose(rows["estimate"], by_arm(table, rows, area), atol=1e-6)


def test_without_loss_the_restricted_mean_has_the_standard_error_of_a_mean():
    table = exponential(3000, lambda rng: 730).with_columns(arm=0)
    row = dltmle.estimate(cut(table, 730), {"0": 0}, learner="glm").rmst().row(0, named=True)
    assert (row["estimate"], row["se"]) == pytest.approx(
        (table["time"].mean(), table["time"].std() / 3000**0.5), rel=1e-3
    )


def test_the_restricted_mean_of_uneven_visits_is_in_their_time():
    rng, visits = np.random.default_rng(0), np.array([1, 3, 6, 12])
    event = rng.exponential(10, 3000)
    table = pl.DataFrame({"id": np.repeat(np.arange(3000), 4), "month": np.tile(visits, 3000), "a": 0})
    table = table.with_columns(y=np.repeat(event, 4) <= table["month"].to_numpy())
    result = quick(Cohort.from_long(table, id="id", time="month", treatment="a", outcome="y"), {"0": 0}, rmst=True)
    free = [1, *[(event > month).mean() for month in visits]]
    assert result.rmst()["estimate"][-1] == pytest.approx(np.trapezoid(free, [0, *visits]))
    assert result.to_dict()["rmst_whole_periods"][-1]["estimate"] == pytest.approx(sum(free[1:]))
    later = Cohort.from_long(
        table.with_columns(pl.col("month") + 40), id="id", time="month", treatment="a", outcome="y"
    )
    (notice,) = quick(later, {"0": 0}, rmst=True).warnings
    assert "counts from month = 39" in notice.message and not result.warnings


ROSSI = "--follow-up week --treatment fin --outcome arrest --policy no=no --policy yes=yes"
CGD = """--id id --start tstart --stop tstop --treatment treat --outcome status --horizons 180
    --policy "placebo='placebo'" --policy "interferon='rIFN-g'" """


@pytest.mark.parametrize(
    ("file", "options", "period", "risks"),
    [("rossi.csv", ROSSI, period, [0.306, 0.222]) for period in (4, 13, 52)]
    + [("cgd.csv", CGD, period, [0.281, 0.112]) for period in (20, 90, 180)],
)
def test_real_trials_give_their_kaplan_meier_risks(outside_data, file, options, period, risks):
    words = ["estimate", outside_data / file, *shlex.split(options), "--period", period, "--threads", 1, "--json", "-"]
    for learner, tolerance in (("glm", 0.0006), ("transformer", 0.01)):
        document = command(*words, "--learner", learner).json
        last = [row["estimate"] for row in document["estimates"] if row["horizon"] in (52, 180)]
        assert last == pytest.approx(risks, abs=tolerance)
        assert ("later_events" in [notice["code"] for notice in document["warnings"]]) == (file == "cgd.csv")


def test_rossi_in_periods_of_five_weeks_ends_at_week_50(outside_data):
    words = [
        "estimate",
        outside_data / "rossi.csv",
        *shlex.split(ROSSI),
        "--period",
        5,
        "--learner",
        "glm",
        "--json",
        "-",
    ]
    last, table = command(*words).json["estimates"][-1], pl.read_csv(outside_data / "rossi.csv").filter(fin="yes")
    assert (last["horizon"], last["estimate"]) == (50, pytest.approx(incidence(table["week"], table["arrest"], 50)))
