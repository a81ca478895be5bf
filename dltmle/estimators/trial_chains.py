"""The chains of trials that share their rows. With I_{m,t} the weight since the trial's start m, a trial's value is

    phi_m = V_m + the sum over its links of  I_{m,t} * (V' - Q_t)

and a patient's is the mean over their trials. Each patient then counts as often as they have trials, which gives

    psi = (the sum over patients and trials of V_m) / (the number of trials)

with a variance that goes by patient. csrc/cpu/trial_sums.h walks the trials, and tests/statistics/test_trials.py
lists each one's links in a plain loop.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any

import numpy as np

from dltmle.arrays import Flags, Floats, Ints, offsets_of
from dltmle.estimand.block import Block
from dltmle.estimand.links import NONE, Links, Slot, Weights, build_links
from dltmle.estimand.trials import reached_in_each_phase
from dltmle.estimators.chains import any_is_not_binary, odds_of
from dltmle.estimators.reductions import CpuReductions
from dltmle.native import Chains, _cpu
from dltmle.native.tables import EVERY_STAGE
from dltmle.runtime.threads import own_threads


class _Sum(IntEnum):
    """As csrc/common/trials.h has them."""

    SCORES = 0
    SQUARES = 1
    OUTCOMES = 2


@dataclass(frozen=True)
class TrialChains:
    """One policy's, for a block of patients.

    A *step* is a row in one phase, with its links. Their weights are those of a trial that starts there, and their horizons
    count from there. Before those steps comes one for each trial, whose only link gives V_m.
    """

    steps: Chains[np.ndarray]  # whose offsets are of the steps. A node's stage is 0 for a Q and 1 for a U.
    slot: Ints  # (links,)
    onward: Floats  # (steps,) the factor by which the weight goes on to the next
    next: Ints  # (steps,) or -1
    offsets: Ints  # (patients + 1,) into the trials
    period: Ints  # (trials,) of the start
    horizons: Ints  # those that are asked for
    bound: Any  # on the weights. This and `stops` are arrays of no dimensions.
    stops: Any

    @property
    def chains(self) -> TrialChains:
        """What `TrialReductions` binds."""
        return self

    @property
    def named_arrays(self) -> dict[str, np.ndarray]:
        own = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return own | {f"steps.{name}": array for name, array in vars(self.steps).items()}

    @staticmethod
    def of_arrays(arrays: dict[str, np.ndarray]) -> TrialChains:
        steps = Chains(**{field.name: arrays[f"steps.{field.name}"] for field in fields(Chains)})
        own = {field.name: arrays[field.name] for field in fields(TrialChains)[1:]}
        return TrialChains(steps, **own | {name: own[name].reshape(()) for name in ("bound", "stops")})

    @property
    def has_measurements(self) -> bool:
        return any_is_not_binary(self.steps.constant, self.slot)

    def weight_and_outcome(self) -> tuple[Floats, Floats]:
        """As `PolicyChains` gives them: each patient's mean weight over their trials, and the weighted mean outcome."""
        weight, weighted, _ = _Bound(self).sums(_Sum.OUTCOMES)
        return weight, np.divide(weighted, weight, out=np.zeros_like(weight), where=weight > 0)


class _Bound:
    def __init__(self, own: TrialChains) -> None:
        self._native, self._patients, self._horizons = _cpu.Trials(own), len(own.offsets) - 1, own.horizons

    def sums(
        self, kind: _Sum, epsilon: Floats | None = None, stage: int = EVERY_STAGE, wanted: Flags | None = None
    ) -> Floats:
        """(3, patients, horizons)"""
        first, columns = int(self._horizons[0]), self._horizons - self._horizons[0]
        factor = np.ones((2 * self._horizons[-1] + 4, -(-(columns[-1] + 1) // 16) * 16))
        if epsilon is not None:
            factor[: len(epsilon), columns] = np.exp(epsilon)
        wanted = np.ones(self._patients, bool) if wanted is None else wanted
        return self._native.sums(kind, factor, stage, first, wanted, own_threads()).swapaxes(0, 1)[:, :, columns]


class TrialReductions(CpuReductions):
    """A stage is counted from a trial's start."""

    def bind(self, chains: Any) -> Any:
        return _Bound(chains)

    def score(self, bound: Any, epsilon: Floats, mass: Floats, stage: int) -> Floats:
        return mass @ bound.sums(_Sum.SCORES, epsilon, stage, mass > 0)

    def influence(self, bound: Any, epsilon: Floats) -> Floats:
        return bound.sums(_Sum.SCORES, epsilon)[:2]

    def modelled_squares(self, bound: Any, epsilon: Floats, mass: Floats) -> Floats:
        """As inference/modelled_squares.py has it for binary outcomes. The trials in a row share its residual, so the
        square is of their total weight."""
        return -(mass**2) @ bound.sums(_Sum.SQUARES, epsilon, wanted=mass > 0)[2]


@dataclass(frozen=True)
class _Steps:
    """Some of a block's rows in one phase. A node is numbered as  (its phase's position) * block.nodes + (its own number)."""

    rows: Ints
    links: Links
    node: Ints
    term_node: Ints
    weight: Floats


def _steps(block: Block, course: list[int], position: int, rows: Flags, weights: list[Weights]) -> _Steps:
    """A position of -1 is for the starts, whose V is that of the first phase."""
    here, following = max(position, 0), min(position + 1, len(course) - 1)
    link = weights[course[here]].link
    filled = (link != 0) & rows[:, None]
    if position < 0:
        filled[:] = False
    filled[:, Slot.START] = rows & (position < 0)
    links = build_links(block, weights[course[following]].probability, filled, block.regressed(course[here]))
    term_position = np.repeat(
        np.where(links.reads_next_row(block.stops), following, here), np.diff(links.terms.offsets)
    )
    return _Steps(
        rows=np.flatnonzero(rows),
        links=links,
        node=np.where(links.node == NONE, NONE, here * block.nodes + links.node),
        term_node=term_position * block.nodes + links.terms.node,
        weight=np.ones(len(links.row)) if position < 0 else link[links.row, links.slot],
    )


def _next_steps(parts: list[_Steps], onward: list[Floats], rows: int) -> Ints:
    """The starts lead to their own rows in the first phase, and each phase to the next row in the phase after."""
    first_steps, found = offsets_of([len(part.rows) for part in parts]), []
    for index, part in enumerate(parts):
        following = min(index + 1, len(parts) - 1)
        step_of_row = np.full(rows + 1, -1)
        step_of_row[parts[following].rows] = first_steps[following] + np.arange(len(parts[following].rows))
        found.append(np.where(onward[index] > 0, step_of_row[part.rows + (index > 0)], -1))
    return np.concatenate(found, dtype=np.int32)


def build_trial_chains(block: Block, policy: int, logits: Floats, weights: list[Weights], bound: float) -> TrialChains:
    """From the (nodes, policies, horizons) logits, and the weights of a trial that starts in each row."""
    assert block.starts is not None
    course = block.estimand.courses[policy]
    reached = reached_in_each_phase(block.walk(policy, weights), course, block.rows)
    parts = [_steps(block, course, -1, block.starts, weights)]
    parts += [_steps(block, course, position, reached[phase], weights) for position, phase in enumerate(course)]
    onward = [np.ones(len(parts[0].rows)), *[weights[phase].onward[reached[phase]] for phase in course]]

    def joined(arrays: Any, dtype: type) -> Any:
        return np.concatenate(list(arrays), dtype=dtype, casting="unsafe")

    node, term_node = joined((own.node for own in parts), np.int64), joined((own.term_node for own in parts), np.int64)
    used = np.zeros(len(course) * block.nodes, bool)
    used[node[node != NONE]] = used[term_node] = True
    number = (used.cumsum() - 1).astype(np.int32)
    position, kept = np.divmod(np.flatnonzero(used), block.nodes)
    links_by_step = (np.bincount(own.links.row, minlength=block.rows)[own.rows] for own in parts)
    steps: Chains[np.ndarray] = Chains(
        odds=odds_of(logits[kept, np.array(course)[position]]),
        stage=(kept >= block.candidates).astype(np.int32),
        offsets=offsets_of(joined(links_by_step, np.int64)),
        node=np.where(node == NONE, NONE, number[node]).astype(np.int32),
        first=joined((own.links.first for own in parts), np.int32),
        last=joined((own.links.last for own in parts), np.int32),
        weight=joined((own.weight for own in parts), np.float64),
        constant=joined((own.links.constant for own in parts), np.float64),
        term_offsets=offsets_of(joined((np.diff(own.links.terms.offsets) for own in parts), np.int64)),
        term_node=number[term_node],
        term_coefficient=joined((own.links.terms.coefficient for own in parts), np.float64),
    )
    return TrialChains(
        steps=steps,
        slot=joined((own.links.slot for own in parts), np.int8),
        onward=joined(onward, np.float64),
        next=_next_steps(parts, onward, block.rows),
        offsets=np.searchsorted(parts[0].rows, block.offsets).astype(np.int64),
        period=block.period[parts[0].rows].astype(np.int32),
        horizons=block.estimand.asked_horizons,
        bound=np.array(float(bound)),
        stops=np.array(block.stops),
    )
