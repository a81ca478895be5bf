"""The treatment and censoring mechanisms that a question needs, each as a classification problem.

A mechanism is modelled only in the periods where it was seen to act. Elsewhere its probability is 0 or 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dltmle.data.schema import Schema
from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block, Examples
from dltmle.estimand.policy.assignment import Policy
from dltmle.native.tables import Array

TREATMENT, UNSEEN = "treatment", "outcome missing"
STUDY_ENDS = ("end of study", "end of study after the outcome")


@dataclass(frozen=True)
class Mechanism:
    name: str
    sees: Literal["history", "action", "outcome"]  # how far into the period it may look
    classes: int
    examples: Callable[[Block], Examples]
    censors: bool = False  # class 1 hides what follows
    exit: int | None = None  # the code of the exit that class 1 is, if it is one

    @property
    def columns(self) -> int:
        return 1 if self.classes == 2 else self.classes


def ratio_name(policy: Policy) -> str:
    return f"density ratio of {policy.name}"


def _among(
    active: Array, eligible: Callable[[Block], Array], label: Callable[[Block], Array]
) -> Callable[[Block], Examples]:
    def examples(block: Block) -> Examples:
        rows = np.flatnonzero(active[block.period] & eligible(block))
        return Examples(rows, rows, label(block)[rows].astype(np.int64))

    return examples


def _loss(active: Array, code: int) -> Callable[[Block], Examples]:
    """One reason for loss.

    Where it matters when in a period each exit came, every row is exposed to it until its own. Otherwise the reasons act
    one after another, each on those whom the earlier ones have spared.
    """

    def examples(block: Block) -> Examples:
        timing, lost = block.task.timing, block.exit == code
        rows = np.flatnonzero(active[block.period] & (block.uncensored | (block.exit >= code) | bool(timing)))
        exposure = np.where(lost[rows], 1.0, timing.exposure(code, block.moment[rows])) if timing else 1.0
        return Examples(rows, rows, lost[rows].astype(np.int64), exposure)

    return examples


def _ratio(active: Array, index: int) -> Callable[[Block], Examples]:
    """Tells the policy's dose from the observed one. The classifier's odds at the observed dose are the ratio."""

    def examples(block: Block) -> Examples:
        rows = np.flatnonzero(active[block.period])
        return Examples(np.tile(rows, 2), np.append(rows, block.options[rows, index]), np.repeat([0, 1], len(rows)))

    return examples


def list_mechanisms(schema: Schema, policies: list[Policy], horizons: Array) -> list[Mechanism]:
    periods = int(horizons[-1]) + 1
    period, exits = np.arange(periods), np.array(schema.exits)[:periods]
    decided = np.isin(period, [t for times in schema.decided.values() for t in times])
    found: list[Mechanism] = []

    def add(
        name: str,
        sees: Literal["action", "outcome"],
        active: Array,
        eligible: Callable[[Block], Array],
        label: Callable[[Block], Array],
    ) -> None:
        if active.any():
            found.append(Mechanism(name, sees, 2, _among(active, eligible, label), censors=True))

    def add_stop(name: str, code: int, eligible: Callable[[Block], Array]) -> None:
        add(name, "outcome", (exits[:, code] > 0) & (period < periods - 1), eligible, lambda block: block.exit == code)

    if schema.continuous:
        found += [
            Mechanism(ratio_name(p), "action", 2, _ratio(decided, i))
            for i, p in enumerate(policies)
            if not p.natural and decided.any()
        ]
    else:
        counts = np.array(schema.level_counts)[:periods]
        varied = decided & ((counts > 0).sum(1) > 1)
        if varied.any() and not all(policy.natural for policy in policies):
            examples = _among(varied, lambda block: np.True_, lambda block: block.level)
            found.append(Mechanism(TREATMENT, "history", counts.shape[1], examples))
    for code, name in enumerate(
        [STUDY_ENDS[0], *[f"censoring ({reason})" for reason in schema.reasons]], Exit.ENDS_BEFORE
    ):
        if exits[:, code].any():
            found.append(Mechanism(name, "action", 2, _loss(exits[:, code] > 0, code), censors=True, exit=code))
    if not schema.survival:
        alive = exits[:, [Exit.CONTINUES, Exit.STOPS, Exit.ENDS_AFTER]].sum(1)
        gaps = np.isin(period, horizons) & (np.array(schema.outcomes_seen)[:periods] < alive)
        add(UNSEEN, "action", gaps, lambda block: block.survives, lambda block: np.isnan(block.outcome))
    add_stop(STUDY_ENDS[1], Exit.ENDS_AFTER, lambda block: block.survives)
    add_stop("rows stop", Exit.STOPS, lambda block: block.survives & (block.exit != Exit.ENDS_AFTER))
    return found
