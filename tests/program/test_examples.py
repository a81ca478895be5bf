"""Runs each example as it is today, and as the first release had it."""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cohorts import REGISTRY, assert_agrees

ROOT = Path(__file__).resolve().parents[2]
RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def versions(name):
    """One source, while the example is still the released one."""
    source = (ROOT / "examples" / f"{name}.py").read_bytes()
    yield source
    digest = hashlib.sha256(source).hexdigest()[:16]
    if RELEASED["examples"].get(name, digest) != digest:
        shown = subprocess.run(
            ["git", "show", f"{RELEASED['commit']}:examples/{name}.py"], cwd=ROOT, capture_output=True
        )
        if shown.returncode:
            pytest.skip("the released example is in the git history, which this checkout lacks")
        yield shown.stdout


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])

    def each_version(name):
        for source in versions(name):
            names = {"__name__": name}
            exec(compile(source, name, "exec"), names)
            yield names

    return each_version


def test_the_demo_covers_the_truth(run):
    for names in run("registry_demo"):
        for policy in names["policies"]:
            assert_agrees(names["result"][policy], names["truth"][policy][-1])


def test_the_wage_panel_is_near_its_crude_means(run):
    for names in run("wage_panel"):
        assert_agrees(names["result"]["never"], 1.870)
        assert_agrees(names["result"]["always"], 2.005)


def test_a_scikit_learn_model_finds_the_truth_both_ways(run):
    for names in run("sklearn_learner"):
        assert_agrees(names["learned"], names["truth"][2])
        assert_agrees(names["targeted"], names["truth"][0])


def test_a_custom_network_on_the_ops_learns_the_risk(run):
    for names in run("custom_network"):
        assert names["error"] < 0.05


def test_the_curve_of_effects_by_age_covers_the_true_one(run):
    (curve,) = (names["curve"] for names in run("effect_by_age"))
    risks = {}
    for policy in ("never", "always"):
        periods = list(REGISTRY._dynamics(np.random.default_rng(0), 400_000, 5, policy))
        risks[policy] = 1 - np.prod([1 - period.hazard for period in periods], axis=0)
    age, effect = periods[0].columns["age"], risks["always"] - risks["never"]
    truth = np.array([effect[np.abs(age - at) < 0.1].mean() for at in curve["age"]])
    found, se = curve.select("effect", "se").to_numpy().T
    assert (np.abs(found - truth) < 3 * se).all()
    assert (np.abs(effect.mean() - truth) > 3 * se).any()  # a flat curve would not do
