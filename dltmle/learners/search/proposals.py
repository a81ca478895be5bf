"""Which signals to try: a fixed list for every column, and then more around whatever has been found."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from dltmle.arrays import Floats
from dltmle.learners.search.regressions import Unexplained
from dltmle.learners.search.signals import (
    Column,
    Least,
    Over,
    Product,
    Ramp,
    Reader,
    Signal,
    Step,
    Sum,
    Summary,
    change,
    difference,
    factors_of,
    product,
    walk,
)

_SAMPLE = 4096
_SHORT, _LONG = 3, 24  # periods in a window, and in a follow-up that needs slower summaries too
_MOST_FACTORS, _MOST_FINDINGS = 3, 4


def _sample(reader: Reader, signal: Signal) -> Floats:
    return reader(signal)[:: 1 + reader.rows // _SAMPLE]


def _of_finding(finding: Signal, periods: int) -> Iterator[Signal]:
    """Of something that holds in a period or does not."""
    yield from (Summary(Over.TOTAL, 0, finding), Summary(Over.RECENCY, 0.7, finding))
    if periods > _LONG:
        yield Summary(Over.RECENCY, 1 - 3 / periods, finding)


def _more_of_finding(finding: Signal) -> Iterator[Signal]:
    yield from (Summary(Over.RUN, 0, finding), Summary(Over.MEAN, 0, finding), Summary(Over.MEAN, _SHORT, finding))
    yield from (Summary(Over.LAG, lag, finding) for lag in (0, 1, 2, 3))
    yield from (Summary(Over.FADING, 0.8, finding), change(finding))


def _of_number(column: Signal, sample: Floats, periods: int) -> Iterator[Signal]:
    yield from (Summary(Over.LAG, lag, column) for lag in (0, 1, 2, 3))
    yield from (change(column, lag) for lag in (0, 1, 2))
    for over in (Over.HIGHEST, Over.LOWEST, Over.MEAN):
        yield from (
            Summary(over, 0, column),
            Summary(over, _SHORT, column),
            difference(column, Summary(over, 0, column)),
        )
    yield from (Summary(Over.SPREAD, span, column) for span in (0, _SHORT))
    yield from (Summary(over, 0, change(column)) for over in (Over.HIGHEST, Over.LOWEST))
    yield Summary(Over.FADING, 0.7, column)
    if periods > _LONG:
        yield Summary(Over.FADING, 1 - 4 / periods, column)
    for share, cut in zip(shares := (0.07, 0.25, 0.75, 0.93), np.quantile(sample, shares).tolist(), strict=True):
        yield from _of_finding(Step(column, cut, above=share > 0.5), periods)


def first_of_column(column: Column) -> list[Signal]:
    """Whatever in a column's history matters leaves some trace in one of these."""
    return [
        column,
        change(column),
        Summary(Over.FADING, 0.7, column),
        *[Summary(over, 0, column) for over in (Over.HIGHEST, Over.LOWEST)],
    ]


def of_column(reader: Reader, column: Column, periods: int) -> Iterator[Signal]:
    """The summaries of one column that varies over time."""
    values = reader(column)
    low, high = float(values.min()), float(values.max())
    if not ((values == low) | (values == high)).all():
        yield from _of_number(column, _sample(reader, column), periods)
    elif low < high:
        present, absent = (Step(column, (low + high) / 2, above) for above in (True, False))
        yield from (*_of_finding(present, periods), *_more_of_finding(present))
        yield from (Summary(Over.RUN, 0, absent), Summary(Over.TOTAL, 0, absent), Summary(Over.LAG, 4, present))


def of_pair(first: Signal, second: Signal, over_time: bool) -> Iterator[Signal]:
    yield from (Product((first, second)), difference(first, second), Sum((first, second), (1.0, 1.0)))
    for signs in itertools.product((1.0, -1.0), repeat=2):
        yield (both := Least((first, second), signs))
        if over_time:
            yield Summary(Over.HIGHEST, 0, both)


def interacting_pairs(
    reader: Reader, signals: list[Signal], unexplained: Unexplained, count: int
) -> list[tuple[Signal, Signal]]:
    """The pairs whose product shows most. Nothing else would find two that matter only together."""
    x = reader.table(signals)
    x -= x.mean(1, keepdims=True)
    x = (x / (x.std(1, keepdims=True) + 1e-6)).clip(-2, 2)
    squares, statistic = x * x, np.zeros((len(x), len(x)))
    for residual, information in zip(unexplained.residual, unexplained.information, strict=True):
        statistic += ((x * residual) @ x.T) ** 2 / ((squares * information) @ squares.T + 1)
    first, second = np.triu_indices(len(x), 1)
    best = np.argsort(-statistic[first, second], kind="stable")[:count]
    return [(signals[first[pair]], signals[second[pair]]) for pair in best]


def features_in(terms: list[Signal]) -> list[Column]:
    """Those of the last terms first. An index of many features speaks for none of them."""
    parts = [part for term in reversed(terms) if not is_of_index(term) for part in walk(term)]
    return list(dict.fromkeys(part for part in parts if isinstance(part, Column) and part.source == "feature"))


def is_of_index(term: Signal) -> bool:
    return any(isinstance(part, Sum) and len(part.parts) > 3 for part in walk(term))


def _other_windows(summary: Summary) -> Iterator[Signal]:
    over, parameter = summary.over, summary.parameter
    if over in (Over.FADING, Over.RECENCY):
        yield from (Summary(over, parameter**power, summary.of) for power in (0.5, 2))
    elif over not in (Over.TOTAL, Over.RUN):
        spans = {parameter - 1, parameter + 1, 2 * parameter} if parameter else {6}
        yield from (Summary(over, span, summary.of) for span in sorted(spans) if span > (over != Over.LAG))


def around(term: Signal, periods: int) -> Iterator[Signal]:
    """A term that shows is often only near the truth: the same thing ever, lately, earlier or over another window."""
    summaries = [part for part in walk(term) if isinstance(part, Summary)]
    for summary in summaries:
        yield from _other_windows(summary)
        if isinstance(summary.of, Step):
            yield from (*_of_finding(summary.of, periods), *_more_of_finding(summary.of))
    if len(summaries) > 1 or periods == 1:
        return
    if all(isinstance(factor, Step) for factor in factors_of(term)):
        yield from (*_of_finding(term, periods), *_more_of_finding(term))
    else:
        yield from (Summary(Over.FADING, 0.7, term), Summary(Over.HIGHEST, 0, term), Summary(Over.LAG, 1, term))
        yield from (Summary(Over.TOTAL, 0, term), Summary(Over.MEAN, _SHORT, term))
    for factor in factors_of(term):
        if isinstance(factor, Step | Ramp) and not isinstance(factor.of, Column):
            yield from (Summary(over, 0, factor.of) for over in (Over.HIGHEST, Over.LOWEST))


def _finding_within(factor: Signal) -> Step | None:
    """The finding of one period, if the factor asks whether or how often it has held."""
    if not (isinstance(factor, Step | Ramp) and isinstance(summary := factor.of, Summary)):
        return None
    if isinstance(summary.of, Step) and isinstance(summary.of.of, Column):
        return summary.of
    if isinstance(factor, Step) and isinstance(summary.of, Column) and summary.over in (Over.HIGHEST, Over.LOWEST):
        return Step(summary.of, round(factor.cut, 1), summary.over == Over.HIGHEST)
    return None


def in_circumstances(terms: list[Signal], treated_or_not: list[Signal]) -> Iterator[Signal]:
    """A finding may count only if it came while on treatment, or after another."""
    within = [_finding_within(factor) for term in terms for factor in factors_of(term)]
    findings = list({(own.of, own.above): own for own in within if own}.values())[:_MOST_FINDINGS]
    for finding in findings:
        earlier = [Summary(Over.HIGHEST, 0, own) for own in findings if own.of != finding.of]
        yield from (Summary(Over.TOTAL, 0, product(own, finding)) for own in treated_or_not + earlier)


def sums_of_columns(terms: list[Signal], features: list[Column]) -> Iterator[Signal]:
    """A sum of two columns that shows may be part of a sum of three."""
    sums = [own for term in terms for own in walk(term) if isinstance(own, Sum) and len(own.parts) == 2]
    for total in list(dict.fromkeys(own for own in sums if set(own.parts) <= set(features)))[:3]:
        for third, weight in itertools.product([own for own in features if own not in total.parts], (0.7, -0.7)):
            yield Sum((*total.parts, third), (*total.weights, weight))


def counts_of_findings(terms: list[Signal], effects: Floats) -> Iterator[Signal]:
    """How many of the findings that raise a response hold, as a clinical score counts them: of all, and of each three."""
    findings: dict[tuple[Signal, bool], Step] = {}
    for term, effect in zip(terms, effects, strict=True):
        steps = [own for own in factors_of(term) if isinstance(own, Step) and isinstance(own.of, Column)]
        for step in steps:
            raises = effect > 0 or len(factors_of(term)) > 1
            finding = step if raises else Step(step.of, step.cut, not step.above)
            findings.setdefault((finding.of, finding.above), finding)
    parts = list(findings.values())
    for chosen in [tuple(parts), *itertools.combinations(parts[:6], 3)] if len(parts) > 2 else []:
        yield Sum(chosen, (1.0,) * len(chosen))


def parents_of(term: Signal) -> Iterator[Signal]:
    """The terms that another factor may multiply: this one, its opposite, and it without one of its factors."""
    factors = factors_of(term)
    if len(factors) < _MOST_FACTORS:
        yield term
    if isinstance(term, Step):
        yield Step(term.of, term.cut, not term.above)
    if len(factors) > 1:
        yield from (product(*[own for own in factors if own != dropped]) for dropped in factors)
