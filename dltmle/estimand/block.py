"""A set of patients as arrays, and what a learner predicts for them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dltmle.arrays import Flags, Floats, Ints, gather_runs
from dltmle.data.trajectories import Exit
from dltmle.estimand.definition import Estimand
from dltmle.estimand.history import Codes
from dltmle.estimand.links import Weights
from dltmle.estimand.mechanisms import Kind, Mechanism
from dltmle.estimand.paths import Paths
from dltmle.estimand.timing import Timing
from dltmle.estimand.trials import Stride, since_first_start, walk

# By a mechanism's name: (examples, 1) if it has two classes, and (examples, classes) otherwise.
MechanismLogits = dict[str, Floats]


@dataclass(frozen=True)
class Examples:
    """One mechanism's classification problem in a block."""

    row: Ints
    node: Ints  # the candidate whose action the mechanism sees, if it sees one; else the row
    label: Ints  # the observed class
    # Below 1 for a row that an event or another loss ended early, and that so had less time to be lost in.
    exposure: Floats | float = 1.0


@dataclass(frozen=True)
class Predictions:
    """A learner's output for a block, all as logits."""

    mechanisms: MechanismLogits
    # (nodes, policies, horizons): the outcome, scaled to [0, 1], that is expected if the policy is followed from the
    # next period on. Horizons before a node's period are not read.
    values: Floats


@dataclass(frozen=True)
class Endings:
    """When in its period each row ends. A block has these only where some loss comes after an event of its own period."""

    moment: Ints  # (rows,) as timing.py orders exits
    timing: Timing  # of the whole cohort
    # For a recurrent outcome, (rows,): the scaled number of events, even before a loss, and the moment of their mean time.
    events: Floats | None = None
    event_moment: Ints | None = None


@dataclass(frozen=True, eq=False)
class Block(Paths):
    """Some patients' `Paths`, whose docstring says what rows, candidates and nodes are, with all that a learner may see."""

    estimand: Estimand
    patients: Ints  # (patients,) numbers in the cohort, or from 0 for new patients
    mass: Floats  # (rows,) sampling weights, and zero before a patient's first trial
    level: Ints  # (rows,) the joint level of a tabulated treatment, or 0
    levels: Ints  # (rows, treatments) each column's own level, if the treatment is discrete
    baseline: Floats  # (patients, features)
    covariates: Floats  # (rows, features), with a measured outcome's last value
    action: Floats  # (candidates, features)
    probabilities: list[Floats]  # for each policy, (rows, options): its probability of each option
    inflows: list[Floats | None]  # for each policy, as `Assignment.inflow`
    known_probability: Floats | None  # (rows,) of the observed treatment, if it is known
    fraction: Floats | None  # (rows,) of the period that had passed at an event or a loss, if the table says
    endings: Endings | None
    codes: Codes | None = None
    clusters: Ints | None = None  # (patients,)
    # By the position of each policy that keeps to a condition: (rows,) whether the observed treatment meets it.
    meets: dict[int, Flags] = field(default_factory=dict)
    starts: Flags | None = None  # (rows,) where trials roll, whether one starts

    @property
    def task(self) -> Estimand:
        """The task's `horizons`, `periods`, `stops`, `policies` and `mechanisms`, under their first name."""
        return self.estimand

    @property
    def shares(self) -> list[Floats]:
        """The first name of `probabilities`."""
        return self.probabilities

    @property
    def features(self) -> int:
        return int(self.baseline.shape[1] + self.covariates.shape[1])

    def part(self, members: Ints) -> Block:
        """The block of the patients at these positions, which must rise. It shares no array of patients with this one."""
        rows, offsets = gather_runs(self.offsets, members)
        branches, _ = gather_runs(self.branch_offsets, members)
        candidates = np.append(rows, self.rows + branches)
        renumbered = np.full(self.candidates + 1, -1)  # the last is for an option with no candidate
        renumbered[candidates] = np.arange(len(candidates))

        def by_row(values: Any) -> Any:
            return None if values is None else values.take(rows, 0)

        codes = self.codes
        if codes is not None:
            entries, _ = gather_runs(np.searchsorted(codes.row, self.offsets), members)
            codes = Codes(renumbered[codes.row[entries]], codes.code[entries], codes.vocabulary)
        of_rows = "period", "exit", "outcome", "mass", "level", "levels", "covariates", "known_probability", "fraction"
        endings = self.endings
        return replace(
            self,
            **{name: by_row(getattr(self, name)) for name in of_rows},
            offsets=offsets,
            candidate_row=renumbered[self.candidate_row[candidates]],
            options=renumbered[by_row(self.options)],
            patients=self.patients[members],
            baseline=self.baseline[members],
            action=self.action.take(candidates, 0),
            probabilities=[*map(by_row, self.probabilities)],
            inflows=[*map(by_row, self.inflows)],
            starts=by_row(self.starts),
            endings=endings
            and Endings(by_row(endings.moment), endings.timing, *map(by_row, (endings.events, endings.event_moment))),
            codes=codes,
            clusters=None if self.clusters is None else self.clusters[members],
            meets={policy: by_row(own) for policy, own in self.meets.items()},
        )

    def with_branches(self, wanted: Flags | None = None) -> tuple[Block, Ints]:
        """The block with only the `wanted` among its candidates, and those that some label is predicted at.

        Also each node's place there. For one that is left out that is some other node's.
        """
        kept = np.zeros(self.candidates, bool) if wanted is None else wanted.copy()
        kept[: self.rows] = True
        for nodes in (*[own.node for own in self.examples.values()], *map(self.regressed, self.meets)):
            kept[nodes] = True
        candidates, place = np.flatnonzero(kept), np.append(kept, np.ones(self.nodes - len(kept), bool)).cumsum() - 1
        options = np.where((self.options >= 0) & kept[self.options], place[self.options], -1)
        action = self.action.take(candidates, 0)
        return replace(self, candidate_row=self.candidate_row[candidates], action=action, options=options), place

    def regressed(self, policy: int) -> Ints:
        """(rows,): the candidate whose Q is the mean of each row's next value. It is the row itself, unless the policy keeps.

        Such a policy's Q must not see the treatment, so it stands at a branch whose action is blank. Only the rows that
        are `counted` inform it.
        """
        if policy in self.meets:
            return self.options[:, self.probabilities[policy][0].argmax()]
        return self.candidate_row[: self.rows]

    def counted(self, policy: int) -> Flags:
        return self.meets[policy] if policy in self.meets else np.broadcast_to(True, self.rows)

    def walk(self, policy: int, weights: list[Weights]) -> Iterator[Stride]:
        """The trials that have followed this policy, age by age, with their weights."""
        assert self.starts is not None
        course = self.estimand.courses[policy]
        return walk(self.starts, course, {phase: weights[phase].onward for phase in course}, len(self.horizons))

    def as_input(self, outcome: Floats) -> Floats:
        """An outcome as a model may see it, spread over [0, 1]. A count's own scale would leave it next to 0."""
        return np.minimum(outcome * (self.estimand.span / 2), 1) if self.recurrent else outcome

    @cached_property
    def previous_action(self) -> Floats:
        """The last period's action, zero in the first period, and an indicator of that period."""
        first = (self.period == 0)[:, None]
        return np.hstack([np.roll(self.action[: self.rows], 1, axis=0) * ~first, first], dtype=np.float32)

    @cached_property
    def examples(self) -> dict[str, Examples]:
        return {mechanism.name: self._examples(mechanism) for mechanism in self.estimand.mechanisms}

    def _examples(self, mechanism: Mechanism) -> Examples:
        in_play = mechanism.active[self.period] & self._exposed_to(mechanism)
        rows = np.flatnonzero(in_play if self.starts is None else in_play & since_first_start(self.starts, self.period))
        if factor := mechanism.factor:
            nodes, partial = rows, self.estimand.partial_actions
            if factor.given:
                nodes = self.options[rows, partial.index(factor.given) - len(partial)]
            return Examples(rows, nodes, factor.level(self.estimand.schema, self.levels.take(rows, 0)))
        if mechanism.kind is Kind.DOSE_RATIO:  # each row twice: with its own dose as class 0, and the policy's as 1
            nodes = np.append(rows, self.options[rows, mechanism.policy])
            return Examples(np.tile(rows, 2), nodes, np.repeat([0, 1], len(rows)))
        if mechanism.kind is Kind.KEEPING:
            return Examples(rows, rows, self.meets[mechanism.policy][rows].astype(np.int64))
        if mechanism.kind is Kind.UNMEASURED:
            return Examples(rows, rows, np.isnan(self.outcome[rows]).astype(np.int64))
        leaves = self.exit[rows] == mechanism.exit
        if mechanism.kind is Kind.LOSS and self.endings:
            exposure = self.endings.timing.exposure(mechanism.exit, self.endings.moment[rows])
            return Examples(rows, rows, leaves.astype(np.int64), np.where(leaves, 1.0, exposure))
        return Examples(rows, rows, leaves.astype(np.int64))

    def _exposed_to(self, mechanism: Mechanism) -> Flags:
        """Reasons for leaving act one after another, each on those whom the earlier ones have spared.

        Where it matters when in a period each exit came, every row is exposed to every loss until its own exit.
        """
        if mechanism.kind is Kind.LOSS and not self.endings:
            return self.uncensored | (self.exit >= mechanism.exit)
        if mechanism.kind is Kind.STOP and mechanism.exit == Exit.STOPS:
            return self.survives & (self.exit != Exit.ENDS_AFTER)
        if mechanism.kind in (Kind.STOP, Kind.UNMEASURED):
            return self.survives
        return np.ones(self.rows, bool)
