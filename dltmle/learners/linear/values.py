"""The linear path's Q and U. For a horizon after its period,

    Q = hazard + (1 - hazard) * rest        for a survival outcome
    Q = rest                                for a measured one

where `rest` is that period's regression of the next period's V, for every policy and horizon at once. A competing event
with chance d then gives  d * (its value) + (1 - d) * Q. U is `rest` once the period's outcome has been seen.

A mean of V lies within the range of V, and `rest` is held there. A policy that few follow for long would otherwise add up
each period's effect in a straight line, far past anything that was seen. A measured outcome's straight line can leave its
range, and is held .002 inside it, where targeting and the network can still move it.

csrc/cpu/path_values.h does the arithmetic, and tests/native/test_path_values.py has it in numpy.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block
from dltmle.learners.linear.design import Design, Inputs, Regressors
from dltmle.learners.linear.terms import Terms
from dltmle.native import _cpu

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
    bounds: Floats | None  # (2, columns) on the index; a fold's file before its format 3 has none


@dataclass(frozen=True)
class Request:
    """What the kernel needs beside the regressors. With an `outcome` it writes Q, and without one U."""

    # For each period: the first horizon that is not before it, the first after it, and the fields of its `Rest`.
    periods: Sequence[tuple[int, int, Floats | None, Floats | None]]
    straight: bool
    survival: bool
    competing_value: float
    node: Ints  # (examples,)
    period: Ints  # (examples,) into `periods`
    policies: Ints  # those to write
    outcome: Floats | None = None  # (examples,)
    competing: Floats | None = None


def fitted_together(block: Block) -> list[list[int]]:
    """The policies whose `rest` has the same rows and regressors. Each that keeps to a condition has its own."""
    others = [policy for policy in range(len(block.estimand.policies)) if policy not in block.meets]
    return [group for group in (others, *[[policy] for policy in block.meets]) if group]


class Values:
    """A block's `logits`, (nodes, policies, horizons), which are zero until they are filled."""

    def __init__(self, terms: Terms, outcomes: Outcomes) -> None:
        block = self.block = terms.block
        self._terms, self._outcomes = terms, outcomes
        self.logits = np.zeros((block.nodes, len(block.estimand.policies), len(block.horizons)), np.float32)

    def _design(self, nodes: Ints, outcome: Floats) -> Design:
        """A measured outcome, expected or seen, is a regressor too where rows can stop just after it."""
        parts = self._terms.per_period(nodes, self._outcomes.index, self._outcomes.earlier_index)
        if self.block.stops and not self.block.estimand.schema.survival:
            centred = (outcome[:, None] - 0.5).astype(np.float32)
            parts.append(Regressors([Inputs(centred, np.arange(len(nodes)))], scale=8))
        return Design(len(nodes), parts)

    def after_outcome(self, policy: int, rows: Ints) -> Design:
        """These rows' regressors of this policy's `rest`, once their outcome has been seen."""
        nodes, seen = self.block.regressed(policy)[rows], self.block.outcome[rows]
        return self._design(nodes, np.where(np.isnan(seen), self._outcomes.mean[nodes], seen))

    def fill_period(self, period: int, rest: Rest | None) -> None:
        """The last period has no `rest`."""
        self._fill(self.block.candidates_by_period[period], period, [rest])

    def fill_all(self, rests: Mapping[int, Rest]) -> None:
        """A few patients at a time, period by period, so that both their inputs and the coefficients are in cache."""
        block = self.block
        turn = block.patient // _PATIENTS_IN_CACHE * block.periods + block.period
        nodes = np.argsort(turn.astype(np.min_scalar_type(turn.max(initial=0)))[block.candidate_row], kind="stable")
        self._fill(nodes, 0, [rests.get(period) for period in range(block.periods)])

    def _fill(self, nodes: Ints, start: int, rests: list[Rest | None]) -> None:
        """The Q of these candidates, and the U of the rows among them. `rests` are of the periods from `start`."""
        block, outcomes = self.block, self._outcomes
        periods = [
            (first, later, rest.coefficients, rest.bounds) if rest else (first, later, None, None)
            for rest, first, later in zip(rests, block.horizon_from[start:], block.horizon_after[start:], strict=False)
        ]
        shared = periods, self._terms.form.straight, block.estimand.schema.survival, block.competing_value
        period, policies = block.period[block.candidate_row[nodes]] - start, np.arange(len(block.estimand.policies))
        outcome, competing = outcomes.mean[nodes], None if outcomes.competing is None else outcomes.competing[nodes]
        request = Request(*shared, nodes, period, policies, outcome, competing)
        _cpu.path_values(self._design(nodes, outcome).parts, request, self.logits)
        for group in fitted_together(block) if block.stops else ():
            rows = nodes[nodes < block.rows]
            request = Request(*shared, block.after_outcome(rows), block.period[rows] - start, np.array(group))
            _cpu.path_values(self.after_outcome(group[0], rows).parts, request, self.logits)
