"""The linear path's Q and U. For a horizon after its period,

    Q = hazard + (1 - hazard) * rest        for a survival outcome
    Q = rest                                for a measured one
    Q = the period's own events + rest      for a recurrent one

where `rest` is that period's regression of the next period's V, for every policy and horizon at once. A competing event
with chance d then gives  d * (its value) + (1 - d) * Q,  but leaves a period's own recurrent events.
U is `rest` once the period's outcome has been seen.

A mean of V lies within the range of V, and `rest` is held there. A policy that few follow for long would otherwise add up
each period's effect in a straight line, far past anything that was seen. A measured outcome's straight line can leave its
range, and is held .002 inside it, where targeting and the network can still move it.

csrc/cpu/path_values.h does the arithmetic, and tests/native/test_path_values.py has it in numpy.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dltmle.arrays import Flags, Floats, Ints, row_sums
from dltmle.estimand.block import Block
from dltmle.learners.design import Design, Inputs, Regressors
from dltmle.learners.linear.terms import Terms
from dltmle.native import _cpu
from dltmle.runtime.threads import own_threads

_PATIENTS_IN_CACHE = 256


@dataclass(frozen=True)
class Outcomes:
    """What the pooled regressions say of each candidate's own period."""

    index: Floats
    earlier_index: Floats  # (rows, lags)
    mean: Floats  # the hazard, or a measured outcome's mean
    competing: Floats | None  # its chance


@dataclass(frozen=True)
class Rest:
    """One period's regression of the next V. Its columns are policies by later horizons."""

    coefficients: Floats  # (1 + terms, columns): intercepts, and then slopes
    # (2, columns) on the index. There are none if no row goes on, or in a fold's file before its format 3.
    bounds: Floats | None


class Period(NamedTuple):
    first: int  # the position of the first horizon that is not before it
    later: int  # and of the first that is after it
    coefficients: Floats | None = None  # of its `Rest`, which the last period lacks
    bounds: Floats | None = None

    @staticmethod
    def of(first: int, later: int, rest: Rest | None) -> Period:
        return Period(first, later, rest.coefficients, rest.bounds) if rest else Period(first, later)


@dataclass(frozen=True)
class Request:
    """What the kernel needs beside the regressors. With an `outcome` it writes Q, and without one U."""

    periods: Sequence[Period]
    straight: bool
    survival: bool
    competing_value: float
    node: Ints  # (examples,). Those of one node must be neighbours, or threads would write to it at once.
    period: Ints  # (examples,) into `periods`
    share: Floats  # (examples, policies). Where it is zero nothing is written.
    outcome: Floats | None = None  # (examples,)
    competing: Floats | None = None
    recurrent: bool = False
    averages: bool = False  # adds share * Q to what is there, in place of writing Q's logit


def fitted_together(block: Block) -> list[list[int]]:
    """The policies whose `rest` has the same rows and regressors. Each that keeps to a condition has its own."""
    others = [policy for policy in range(len(block.estimand.policies)) if policy not in block.meets]
    return [group for group in (others, *[[policy] for policy in block.meets]) if group]


class Values:
    def __init__(self, terms: Terms, outcomes: Outcomes) -> None:
        self.block, self._terms, self._outcomes = terms.block, terms, outcomes

    def _design(self, nodes: Ints, outcome: Floats) -> Design:
        """A measured outcome, expected or seen, is a regressor too where rows can stop just after it."""
        parts = self._terms.per_period(nodes, self._outcomes.index, self._outcomes.earlier_index)
        if self.block.stops and not self.block.estimand.schema.survival:
            centred = (self.block.as_input(outcome)[:, None] - 0.5).astype(np.float32)
            parts.append(Regressors([Inputs(centred, np.arange(len(nodes)))], scale=8))
        return Design(len(nodes), parts)

    def after_outcome(self, policy: int, rows: Ints) -> Design:
        """These rows' regressors of this policy's `rest`, once their outcome has been seen."""
        nodes, seen = self.block.regressed(policy)[rows], self.block.outcome[rows]
        return self._design(nodes, np.where(np.isnan(seen), self._outcomes.mean[nodes], seen))

    def _request(self, periods: list[Period], node: Ints, period: Ints, share: Flags | Floats) -> Request:
        block, straight = self.block, self._terms.form.straight
        return Request(
            periods, straight, block.estimand.schema.survival, block.competing_value, node, period,
            share.astype(np.float32), recurrent=block.recurrent,
        )  # fmt: skip

    def _write_q(self, candidates: Ints, request: Request, out: Floats) -> None:
        outcome, competing = self._outcomes.mean[candidates], self._outcomes.competing
        request = replace(request, outcome=outcome, competing=None if competing is None else competing[candidates])
        _cpu.path_values(self._design(candidates, outcome).parts, request, out, own_threads())

    def of_policies(self, rows: Ints, period: int, rest: Rest | None, probabilities: list[Floats]) -> Floats:
        """V = the sum over actions of (the policy's probability) * Q, for these rows of one period.

        It is (rows, policies, horizons from that period on).
        """
        block, first = self.block, self.block.horizon_from[period]
        shares = np.stack([own.take(rows, 0).ravel() for own in probabilities], 1)
        taken, options = np.flatnonzero(row_sums(shares)), block.options.take(rows, 0)
        periods = [Period.of(0, block.horizon_after[period] - first, rest)]
        request = self._request(periods, taken // options.shape[1], np.zeros_like(taken), shares.take(taken, 0))
        values = np.zeros((len(rows), len(probabilities), len(block.horizons) - first), np.float32)
        self._write_q(options.take(taken), replace(request, averages=True), values)
        return values

    def logits(self, rests: Mapping[int, Rest], candidates: Ints, wanted: Flags) -> Floats:
        """(nodes, policies, horizons): the Q of these candidates, and the U of the rows among them, where `wanted`.

        They go a few patients at a time, period by period, so that both their inputs and the coefficients are in cache.
        """
        block, policies = self.block, np.arange(len(self.block.estimand.policies))
        turn = block.patient // _PATIENTS_IN_CACHE * block.periods + block.period
        turn = turn.astype(np.min_scalar_type(turn.max(initial=0)))
        candidates = candidates[np.argsort(turn[block.candidate_row[candidates]], kind="stable")]
        periods = [*map(Period.of, block.horizon_from, block.horizon_after, map(rests.get, range(block.periods)))]
        logits = np.zeros((block.nodes, len(policies), len(block.horizons)), np.float32)
        period = block.period[block.candidate_row[candidates]]
        self._write_q(candidates, self._request(periods, candidates, period, wanted.take(candidates, 0)), logits)
        for group in fitted_together(block) if block.stops else ():
            rows = candidates[candidates < block.rows]
            share = wanted.take(rows, 0) & np.isin(policies, group)
            request = self._request(periods, block.after_outcome(rows), block.period[rows], share)
            _cpu.path_values(self.after_outcome(group[0], rows).parts, request, logits, own_threads())
        return logits
