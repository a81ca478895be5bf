"""A spread of worlds, layouts and options whose results are on record in results.json.

The record is our own output, so it shows that a number moved and not that it is right. A change that is meant to move
numbers runs this file, and says in its commit which moved and why.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import dltmle
from dltmle import Cohort, simulate
from dltmle.learners import SklearnLearner

RECORD = Path(__file__).with_name("results.json")
REGISTRY = simulate.world("registry")
STATIC = {"never": 0, "always": 1}
SMALL_NETWORK = {"dim_emb": 8, "hidden_size": 8, "num_layers": 1, "nhead": 2, "max_epochs": 3}
PAPER = {"preset": "paper", "hyperparameters": SMALL_NETWORK}
DEFAULT = {"hyperparameters": {"max_epochs": 2}, "folds": 2}


def estimate(cohort, policies=STATIC, **options):
    return dltmle.estimate(cohort, policies, threads=1, backend="cpu", **options)


def of_world(name, **options):
    world = simulate.world(name)
    return lambda: estimate(world.cohort(600, 4), world.policies, **options)


def surveyed(**options):
    table = REGISTRY.sample(800, 4).with_columns(w=0.5 + pl.col("id") % 3, site=pl.col("id") % 30)
    cohort = Cohort.from_long(table, **REGISTRY.columns, weights="w", cluster="site", by="sex")
    return estimate(cohort, {"over_{0,0.5,1}": "sbp > {} or lag(treated) = 1"}, **options)


def wide(**options):
    table = REGISTRY.sample(600, 3).pivot("t", index=["id", "age"], values=["sbp", "treated", "lost", "event"])
    patterns = {"treatment": "treated_{t}", "outcome": "event_{t}", "censoring": "lost_{t}", "covariates": "sbp_{t}"}
    return estimate(Cohort.from_wide(table, id="id", baseline="age", **patterns), **options)


def follow_up(**options):
    """Loss that comes inside periods, and earlier in them for some patients, beside a competing event."""
    rng, patients = np.random.default_rng(0), 1200
    x, arm = rng.normal(size=patients), rng.integers(2, size=patients)
    event, other = rng.exponential(4 * np.exp(0.5 * arm - 0.4 * x)), rng.exponential(12, patients)
    lost = np.minimum(rng.integers(6, size=patients) + rng.beta(1 + 3 * (x > 0), 2), 3)
    time = np.minimum(np.minimum(event, other), lost)
    table = pl.DataFrame(
        {"x": x, "arm": arm, "time": time, "status": np.select([time == event, time == other], [1, 2])}
    )
    roles = {"treatment": "arm", "outcome": "status = 1", "competing": "status = 2", "baseline": "x"}
    return estimate(Cohort.from_follow_up(table, follow_up="time", period=1, **roles), rmst=True, **options)


def intervals(**options):
    table = REGISTRY.sample(600, 6).with_columns(start=10 * pl.col("t") - 10, stop=10 * pl.col("t"))
    roles = {"treatment": "treated", "outcome": "event", "baseline": "age", "covariates": "sbp"}
    return estimate(Cohort.from_start_stop(table, id="id", start="start", stop="stop", period=20, **roles), **options)


def measured_with_gaps(**options):
    """A score that is sometimes blank, in rows that just stop."""
    world = simulate.world("dose")
    table = world.sample(600, 4).filter(pl.col("t") <= 2 + pl.col("id") % 7)
    blanked = pl.when((pl.col("id") + pl.col("t")) % 9 > 0).then("score").alias("score")
    table = table.with_columns(blanked, dose=pl.col("dose") > pl.col("dose").median())
    return estimate(Cohort.from_long(table, **world.columns), STATIC | {"odds": "odds(2)"}, **options)


def with_an_interaction(preset, component):
    """Treatment and outcome follow the product of two covariates, which the linear path cannot see."""
    rng, patients = np.random.default_rng(0), 2000
    x, z = rng.choice([-1.0, 1.0], (2, 2 * patients))
    treated, event = rng.random((2, 2 * patients)) < [0.5 + 0.3 * x * z, 0.25 + 0.2 * x * z]
    patient, t = np.divmod(np.arange(2 * patients), 2)
    table = pl.DataFrame({"id": patient, "t": t, "x": x, "z": z, "a": treated, "y": event})
    roles = {"treatment": "a", "outcome": "y", "covariates": ["x", "z"], "outcome_type": "survival"}
    cohort = Cohort.from_long(table, id="id", time="t", **roles)
    result = estimate(cohort, preset=preset, hyperparameters={"max_epochs": 8}, folds=1)
    assert result.diagnostics["components"].filter(model="treatment", component=component)["gain"].item() > 20
    return result


def with_a_tree():
    from sklearn.tree import DecisionTreeRegressor

    learner = SklearnLearner(DecisionTreeRegressor(max_depth=2, min_samples_leaf=40, random_state=0), 0.01)
    return estimate(REGISTRY.cohort(600, 3), learner=learner, folds=2)


def outside():
    rng = np.random.default_rng(0)
    q, followed, lengths = rng.uniform(0.1, 0.5, (400, 3)), rng.random((400, 3)) < 0.8, rng.integers(1, 4, 400)
    outcome = np.where(lengths < 3, 1, rng.random(400) < 0.3)
    return dltmle.target(outcome, q_policy={"p": q}, ratios={"p": followed / 0.8}, lengths=lengths)


JOBS = {
    **{name: of_world(name, **DEFAULT) for name in simulate.names() if name != "registry-long"},
    "a network that corrects": lambda: with_an_interaction("no-search", "network"),
    "a term that is found": lambda: with_an_interaction("default", "search"),
    "paper": of_world("registry-stops", **PAPER),
    "paper, stochastic": of_world("registry-stochastic", **PAPER),
    "paper, dose": of_world("dose", **PAPER),
    "sequential": of_world("registry-stops", targeting="sequential", **DEFAULT),
    "untargeted": of_world("registry", targeting="none", horizons=[2, 4], **DEFAULT),
    "glm": of_world("registry-competing", learner="glm", weight_bound=5),
    "glm, sequential": of_world("registry-stops", learner="glm", targeting="sequential"),
    "glm, levels": of_world("levels", learner="glm", folds=2),
    "glm, odds": of_world("registry-stochastic", learner="glm", targeting="sequential"),
    "superlearner": lambda: estimate(REGISTRY.cohort(400, 2), learner="superlearner", horizons="last"),
    "deepace": of_world("simple", learner="deepace", hyperparameters={"max_epochs": 2}),
    "scikit-learn": with_a_tree,
    "weights, clusters and subgroups": lambda: surveyed(rmst=True, msm="threshold + horizon", **DEFAULT),
    "wide": lambda: wide(**DEFAULT),
    "follow-up": lambda: follow_up(**DEFAULT),
    "follow-up, glm": lambda: follow_up(learner="glm", targeting="sequential"),
    "follow-up, paper": lambda: follow_up(**PAPER),
    "intervals": lambda: intervals(**DEFAULT),
    "measured with gaps": lambda: measured_with_gaps(**DEFAULT),
    "measured with gaps, glm": lambda: measured_with_gaps(learner="glm"),
    "outside predictions": outside,
}


def digest(result):
    """Each estimate and standard error, the last period's diagnostics, and the warnings' codes."""
    weights = result.diagnostics["weights"].filter(pl.col("time") == pl.col("time").last())
    numbers = {name: weights[name] for name in ("effective_sample_size", "total_weight", "crude")}
    numbers |= {name: result.estimates[name] for name in ("estimate", "se")}
    numbers["contrast se"] = result.contrasts.filter(kind="difference")["se"]
    rounded = {name: column.round_sig_figs(9).to_list() for name, column in numbers.items()}
    return rounded | {"warnings": sorted({notice.code for notice in result.warnings})}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dltmle.DltmleWarning)
    lines = [f"{json.dumps(name)}: {json.dumps(digest(job()))}" for name, job in JOBS.items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
