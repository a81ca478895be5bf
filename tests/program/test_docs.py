"""Runs the `dltmle` commands and the Python of each page, in order, and checks its links and rules."""

import re
import shlex
from pathlib import Path

import matplotlib
import polars as pl
import pytest
from cohorts import command, read, registry

from dltmle.learners import Task

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
@pytest.mark.slow_cases("report.md", "tutorial-records.md", "policies.md")
def test_the_commands_of_a_page_run(page, tmp_path, monkeypatch, one_split):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names)
        if language == "toml" and code.startswith("# protocol.toml"):
            Path("protocol.toml").write_text(code)
        elif language == "toml":
            registry().write_csv("visits.csv")
            Path("study.toml").write_text(code)
            assert command("check", "--config", "study.toml").code == 0
        for words in (
            shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines() if language == "sh"
        ):
            if words[:2] == ["python", "-c"]:
                exec(words[2], names)
            if words[:1] == ["dltmle"]:
                ran = command(*words[1:])
                assert ran.code == 0, ran.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings], (
                target
            )


def test_every_rule_in_the_table_of_questions_is_accepted():
    table = registry().with_columns(
        level=pl.col("id") % 2 + pl.col("treated"),
        dose=pl.col("marker") + 1,
        size=pl.col("treated").replace_strict({0: "REGULAR", 1: "SMALL CLASS"}),
    )
    treatments = {
        "SMALL": "size",
        "categorical": "level",
        "level": "level",
        "dose": "dose",
        "normal": "dose",
        ", natural": ["treated", "size"],
    }
    rules = re.findall(r"^\|[^|]+\| `([^`]+)` \|[^|]+\|$", (ROOT / "docs" / "policies.md").read_text(), re.MULTILINE)
    assert len(rules) == 18
    for rule in rules:
        treatment = next((column for word, column in treatments.items() if word in rule), "treated")
        cohort = read(table, treatment=treatment)
        assert Task(cohort, {"p": rule}).block(pl.int_range(300, eager=True).to_numpy()).rows == table.height


def test_every_rule_on_the_page_of_trials_is_accepted():
    text = (ROOT / "docs" / "trials.md").read_text()
    eligible, strategies = (
        re.findall(r"^\|[^|]+\| `([^`]+)`", part, re.MULTILINE) for part in text.split("## Strategies")
    )
    assert (len(eligible), len(strategies)) == (5, 4)
    table = registry().with_columns(eligible=pl.col("t") % 2, age=65 + pl.col("age"))
    for rule in eligible:
        cohort = read(table, covariates=["sbp", "eligible"], eligible=rule, trials="every")
        assert Task(cohort, dict(enumerate(strategies)), 2).block(pl.int_range(20, eager=True).to_numpy()).starts.any()
