"""The treatment and censoring mechanisms that a question needs, each as a classification problem.

A mechanism is modelled only in the periods where it was seen to act. Elsewhere its probability is 0 or 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

import numpy as np

from dltmle.arrays import Flags, Ints
from dltmle.data.schema import Schema
from dltmle.data.trajectories import Exit
from dltmle.estimand.policy.assignment import Policy
from dltmle.estimand.policy.factors import Factor

Sees = Literal["history", "action", "outcome"]  # how far into its period a model may look
TREATMENT = "treatment"


class Kind(Enum):
    TREATMENT = auto()  # the level of a discrete treatment, or of some of its columns
    DOSE_RATIO = auto()  # a policy's dose against the observed one; the odds at the observed dose are the density ratio
    KEEPING = auto()  # whether the treatment meets a policy's condition
    LOSS = auto()  # one reason for loss before the period's outcome
    UNMEASURED = auto()  # a measured outcome is blank at its horizon
    STOP = auto()  # one reason for no row to follow the period's outcome


@dataclass(frozen=True, eq=False)
class Mechanism:
    name: str
    kind: Kind
    sees: Sees
    classes: int
    active: Flags  # (periods,)
    exit: int = Exit.CONTINUES  # for a loss or a stop, the exit that class 1 is
    policy: int = -1  # for a dose ratio, or for keeping to a condition
    # For a treatment's level. Where it is given other columns, the action that it sees has those, and blanks for the rest.
    factor: Factor | None = None

    @property
    def censors(self) -> bool:
        """Whether class 1 hides what follows."""
        return self.kind in (Kind.LOSS, Kind.UNMEASURED, Kind.STOP)

    @property
    def columns(self) -> int:
        return 1 if self.classes == 2 else self.classes


def decided_periods(schema: Schema) -> Flags:
    return np.isin(np.arange(len(schema.times)), [period for own in schema.decided.values() for period in own])


def varied_periods(schema: Schema, factor: Factor | None = None) -> Flags:
    """Those in which a discrete treatment, or one `factor` of it, is decided, and not everyone has the same."""
    if not schema.factored:
        return decided_periods(schema) & (np.count_nonzero(schema.level_counts, axis=1) > 1)
    varied, period = np.zeros(len(schema.times), bool), np.arange(len(schema.times))
    for column in (factor or Factor.whole(schema)).columns:
        decided = np.isin(period, schema.decided[schema.treatments[column].name])
        varied |= decided & (np.count_nonzero(schema.column_counts[column], axis=1) > 1)
    return varied


def _of_factor(schema: Schema, name: str, factor: Factor, periods: int) -> Mechanism:
    sees: Sees = "action" if factor.given else "history"
    active = varied_periods(schema, factor)[:periods]
    return Mechanism(name, Kind.TREATMENT, sees, math.prod(factor.sizes(schema)), active, factor=factor)


def _of_factors(schema: Schema, policies: list[Policy], periods: int) -> list[Mechanism]:
    """Policies that need the same factor share its model."""
    names: dict[Factor, str] = {}
    for policy in policies:
        for factor in (own for own in policy.factors if own not in names):
            name = f"{TREATMENT} " + ", ".join(f"'{schema.treatments[column].name}'" for column in factor.columns)
            names[factor] = f"{name}, for {policy.name}" if name in names.values() else name
    return [_of_factor(schema, name, factor, periods) for factor, name in names.items()]


def _of_treatment(schema: Schema, policies: list[Policy], periods: int) -> list[Mechanism]:
    decided = decided_periods(schema)[:periods]
    if schema.continuous:
        return [
            Mechanism(f"density ratio of {policy.name}", Kind.DOSE_RATIO, "action", 2, decided, policy=index)
            for index, policy in enumerate(policies)
            if not (policy.natural or policy.keeps)
        ]
    if schema.factored:
        return _of_factors(schema, policies, periods)
    if all(policy.natural or policy.keeps for policy in policies):
        return []
    return [_of_factor(schema, TREATMENT, Factor.whole(schema), periods)]


def _of_conditions(schema: Schema, policies: list[Policy], periods: int) -> list[Mechanism]:
    decided = decided_periods(schema)[:periods]
    return [
        Mechanism(f"keeping to {policy.name}", Kind.KEEPING, "history", 2, decided, policy=index)
        for index, policy in enumerate(policies)
        if policy.keeps
    ]


def _of_censoring(schema: Schema, horizons: Ints, periods: int) -> list[Mechanism]:
    period, exits = np.arange(periods), np.array(schema.exits)[:periods]
    losses = ["end of study", *[f"censoring ({reason})" for reason in schema.reasons]]
    found = [
        Mechanism(name, Kind.LOSS, "action", 2, exits[:, code] > 0, exit=code)
        for code, name in enumerate(losses, Exit.ENDS_BEFORE)
    ]
    if schema.measured:
        survivors = exits[:, [Exit.CONTINUES, Exit.STOPS, Exit.ENDS_AFTER]].sum(1)
        gaps = np.isin(period, horizons) & (np.array(schema.outcomes_seen)[:periods] < survivors)
        found.append(Mechanism("outcome missing", Kind.UNMEASURED, "action", 2, gaps))
    for name, code in (("end of study after the outcome", Exit.ENDS_AFTER), ("rows stop", Exit.STOPS)):
        found.append(Mechanism(name, Kind.STOP, "outcome", 2, (exits[:, code] > 0) & (period < periods - 1), exit=code))
    return found


def list_mechanisms(
    schema: Schema, policies: list[Policy], horizons: Ints, periods: int, treatment_known: bool
) -> list[Mechanism]:
    """`horizons` are the periods whose outcome is read."""
    treatment = [] if treatment_known else _of_treatment(schema, policies, periods)
    every = treatment + _of_conditions(schema, policies, periods) + _of_censoring(schema, horizons, periods)
    return [mechanism for mechanism in every if mechanism.active.any()]
