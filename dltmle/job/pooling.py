"""`dltmle.pool`: one result from those of several imputed data sets."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from statistics import mode
from typing import Any

import numpy as np

from dltmle.diagnostics.gravity import gravest_first
from dltmle.errors import Notice, OptionError, warn
from dltmle.inference import rubin
from dltmle.inference.imputations import added_covariance
from dltmle.inference.sensitivity import Bounds
from dltmle.inference.variance import by_pair
from dltmle.job.result import Result
from dltmle.job.result_file import Answer, Stored


def _must_agree(stored: Stored) -> dict[str, Any]:
    question = stored.question
    return {
        "policies": (question.policies, question.rules),
        "horizons": (question.times, question.horizons, stored.reported.horizons),
        "outcome": (question.outcome, question.survival, question.recurrent, question.competing),
        "treatment": question.treatment,
        "trials": (question.trials, stored.run.get("eligible")),
        "suppression": stored.run.get("suppress"),
        "clusters": question.clustered,
        "level": question.level,
        "estimators": (stored.estimator, list(stored.answers)),
        "subgroups": (question.by, [group for group, _ in stored.answers[stored.estimator].curves]),
        "modifiers": stored.projection and stored.projection.terms,
        "sensitivity": {name: own.gammas for name, own in stored.bounds.items()},
        # Who is eligible may rest on an imputed value.
        "number of patients": None if stored.run.get("eligible") else stored.run["patients"],
    }


def _checked(results: Iterable[Result]) -> list[Stored]:
    given = list(results) if isinstance(results, Iterable) else []
    if len(given) < 2 or not all(isinstance(own, Result) for own in given):
        raise OptionError("pool takes a list of at least two results, one from each imputed data set.")
    first = _must_agree(given[0]._stored)
    for number, own in enumerate(given, 1):
        if "imputations" in own.run:
            raise OptionError(
                f"Result {number} is already pooled. Give pool the result of every imputed data set at once."
            )
        if differing := [name for name, value in _must_agree(own._stored).items() if value != first[name]]:
            raise OptionError(
                f"Result {number} differs from the first in its {differing[0]}. Analyse every imputed data set with the same options."
            )
    if len({id(own) for own in given}) < len(given):
        raise OptionError("pool was given one result twice. Give that of each imputed data set once.")
    return [own._stored for own in given]


def _pooled_answer(answers: list[Answer], clustered: bool) -> Answer:
    """Imputed values move all the subgroups at once, so even those that share no patient are no longer independent."""
    labels = [group for group, _ in answers[0].curves]
    groups = [[own.curves[number][1] for own in answers] for number in range(len(labels))]
    pairs = [by_pair([curves.covariance for _, curves in own.curves], own.between, clustered) for own in answers]
    between = {}
    for a, b in itertools.combinations(range(len(labels)), 2):
        within = [own.get((a, b), 0.0) for own in pairs]
        if all(own is not None for own in within):
            added = added_covariance(rubin.flat_estimates(groups[a]), rubin.flat_estimates(groups[b]))
            between[a, b] = np.mean(np.array(within), 0) + added
    return Answer([(label, rubin.pooled_curves(own)) for label, own in zip(labels, groups, strict=True)], between)


def _at_the_same_horizons(parts: list[Stored], name: str) -> list[Bounds]:
    """The tipping point's grid is at each one's own last supported horizon. Those with the commonest serve."""
    horizons = mode(tuple(own.bounds[name].horizons) for own in parts)
    return [own.bounds[name] for own in parts if tuple(own.bounds[name].horizons) == horizons]


def _warnings(parts: list[Stored]) -> list[Notice]:
    """Each kind once, in the words of the first data set that has it."""
    counts, notices = Counter[str](), []
    for own in parts:
        notices += [notice for notice in own.warnings if notice.code not in counts]
        counts.update({notice.code for notice in own.warnings})
    return gravest_first(
        [Notice(own.code, f"In {counts[own.code]} of {len(parts)} data sets: {own.message}") for own in notices]
    )


def pool(results: Iterable[Result]) -> Result:
    """Combines the results of multiply imputed data sets by Rubin's rules. All must answer the same question.

    Every table of the answer is pooled. The diagnostics are those of the first data set.
    """
    parts = _checked(results)
    first, questions = parts[0], [own.question for own in parts]
    low, high = min(own.low for own in questions), max(own.low + own.span for own in questions)
    projections = [own.projection for own in parts if own.projection]
    note = Notice(
        "pooled",
        f"These are {len(parts)} imputed data sets, pooled by Rubin's rules. Diagnostics and counts are the first's.",
    )
    pooled = replace(
        first,
        question=replace(first.question, low=low, span=high - low),
        answers={
            name: _pooled_answer([own.answers[name] for own in parts], first.question.clustered)
            for name in first.answers
        },
        projection=rubin.pooled_projection(projections) if projections else None,
        bounds={name: rubin.pooled_bounds(_at_the_same_horizons(parts, name)) for name in first.bounds},
        other_answers={
            name: rubin.pooled_curves([own.other_answers[name] for own in parts])
            for name in first.other_answers
            if all(name in own.other_answers for own in parts)
        },
        warnings=_warnings(parts),
        notes=[note, *first.notes],
        run=first.run | {"imputations": len(parts), "config": None},
    )
    warn(pooled.warnings)
    return Result(pooled)
