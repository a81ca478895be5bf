import runpy
import sys
from pathlib import Path

import pytest
from cohorts import assert_agrees

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_demo_covers_the_truth(run):
    names = run("registry_demo")
    for policy in names["policies"]:
        assert_agrees(names["result"][policy], names["truth"][policy][-1])


def test_the_wage_panel_is_near_its_crude_means(run):
    result = run("wage_panel")["result"]
    assert_agrees(result["never"], 1.870)
    assert_agrees(result["always"], 2.005)


def test_a_scikit_learn_model_finds_the_truth_both_ways(run):
    names = run("sklearn_learner")
    assert_agrees(names["learned"], names["truth"][2])
    assert_agrees(names["targeted"], names["truth"][0])


def test_a_custom_network_on_the_ops_learns_the_risk(run):
    assert run("custom_network")["error"] < 0.05
