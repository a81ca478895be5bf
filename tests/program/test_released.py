"""Programs that were written against the first release keep working. released.json lists its public surface."""

import functools
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import typer.main
from cohorts import STATIC, read, registry

import dltmle
from dltmle import cli
from dltmle.learners import Predictions

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def test_every_name_is_there_and_takes_its_arguments_as_it_did():
    """A name with = after it was a keyword only."""
    for name, arguments in RELEASED["names"].items():
        found = functools.reduce(getattr, name.split(".")[1:], dltmle)
        positional = [argument for argument in arguments if not argument.endswith("=")]
        if name == "dltmle.learners.SklearnLearner":  # a number in the second place is still the margin
            positional, arguments = ["regressor"], ["regressor", "margin="]
        if arguments:
            signature = inspect.signature(found)
            itself = ["self"] if "self" in signature.parameters else []
            signature.bind(*itself, **{argument.rstrip("="): None for argument in arguments})
            assert list(signature.parameters)[len(itself) :][: len(positional)] == positional, name


def test_every_command_has_its_options():
    commands = typer.main.get_command(cli.app).commands
    for name, flags in RELEASED["commands"].items():
        assert set(flags) <= {flag for parameter in commands[name].params for flag in parameter.opts}


def test_a_learner_finds_the_names_that_it_was_written_with():
    class Flat:
        def fit(self, task, patients, context):
            context.report(0.5)
            assert context.seed >= 0 and context.threads >= 1 and (task.periods, task.stops) == (3, False)
            assert ("treatment", "history", 2) in [(own.name, own.sees, own.classes) for own in task.mechanisms]
            return self

        def predict(self, block):
            by_row = (
                block.period,
                block.exit,
                block.outcome,
                block.level,
                block.covariates,
                block.options,
                *block.shares,
            )
            by_row += (block.patient, block.mass, block.uncensored, block.survives, block.previous_action)
            assert {len(array) for array in by_row} == {block.rows} == {block.offsets[-1]}
            assert len(block.action) == len(block.candidate_row) == block.candidates and block.inflows == [None, None]
            assert len(block.baseline) == len(block.patients) and len(block.rows_by_period) == block.task.periods
            logits = {own.name: np.zeros((len(block.examples[own.name].label), 1)) for own in block.task.mechanisms}
            return Predictions(logits, np.full((block.nodes, len(block.task.policies), len(block.task.horizons)), -2.0))

    assert dltmle.estimate(read(registry(300, 3)), STATIC, learner=Flat()).estimates["se"].min() > 0


def test_each_kind_of_refusal_has_its_class_and_is_still_an_input_error(tmp_path):
    cohort = read(registry())
    for kind, call in (
        (dltmle.DataError, lambda: read(registry().drop("sbp"))),
        (dltmle.PolicyError, lambda: dltmle.estimate(cohort, {"p": "sbp >"})),
        (dltmle.OptionError, lambda: dltmle.estimate(cohort, STATIC, estimator="best")),
        (dltmle.LimitError, lambda: dltmle.estimate(cohort, dict.fromkeys(range(1000), 1))),
        (dltmle.StorageError, lambda: dltmle.Result.load(tmp_path)),
    ):
        with pytest.raises(dltmle.InputError) as raised:
            call()
        assert type(raised.value) is kind
