"""What is asked, apart from any patient: the policies, the horizons, and the scale and mechanisms that those need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dltmle import limits
from dltmle.arrays import Ints
from dltmle.data.decisions import periods_labelled
from dltmle.data.schema import Schema
from dltmle.errors import OptionError
from dltmle.estimand.known import checked_source
from dltmle.estimand.mechanisms import Kind, Mechanism, list_mechanisms
from dltmle.estimand.policy import read_policies
from dltmle.estimand.policy.assignment import Policy
from dltmle.estimand.trials import Trials

Horizons = str | Sequence[Any] | int | float | None
ALL_HORIZONS_UP_TO, _GRID = 60, 24


def choose_horizons(schema: Schema, wanted: Horizons) -> Ints:
    """The periods to estimate at. By default every one with an outcome, or an even grid if those are very many."""
    seen = np.flatnonzero(schema.outcomes_seen) if schema.measured else np.arange(len(schema.times))
    if wanted is None and len(seen) > ALL_HORIZONS_UP_TO:
        return seen[np.linspace(-1, len(seen) - 1, _GRID + 1).round().astype(int)[1:]]
    if wanted is None or (isinstance(wanted, str) and wanted in ("all", "last")):
        return seen[-1:] if wanted == "last" else seen
    if isinstance(wanted, np.ndarray | np.datetime64):  # as objects, numpy's moments would become whole numbers
        wanted = list(np.atleast_1d(wanted))
    labels = wanted.split(",") if isinstance(wanted, str) else np.atleast_1d(np.array(wanted, object))
    periods = np.unique(periods_labelled(schema.times, labels, "--horizons", schema.time_name))
    if not len(periods):
        raise OptionError("--horizons is empty. Give all, last, or times.")
    if len(unseen := np.setdiff1d(periods, seen)):
        raise OptionError(
            f"--horizons: '{schema.outcome.name}' is never measured at {schema.time_name} = {schema.times[unseen[0]]}."
        )
    return periods


def _outcome_range(schema: Schema) -> tuple[float, float]:
    if schema.recurrent:  # with room to spare, so that a period's events and the later ones never add up to more
        return 0.0, 2 * max(schema.most_events, 1.0)
    ends = [0.0, 1.0] if schema.survival else [schema.outcome.low, schema.outcome.high]
    if schema.roles.competing_value is not None:
        ends.append(schema.roles.competing_value)
    return (0.0, 1.0) if set(ends) <= {0, 1} else (min(ends), max(ends))


def _in_phases(policies: list[Policy], length: int) -> tuple[list[Policy], list[list[int]]]:
    """Each policy's first phase, and after all of those the later ones. Also each policy's course among them."""
    every = [policy.phases(length) for policy in policies]
    phases, courses = [own[0] for own in every], []
    for position, own in enumerate(every):
        courses.append([position, *range(len(phases), len(phases) + len(own) - 1)])
        phases += own[1:]
    advice = "A rule that counts periods has a phase for each. Choose an earlier horizon, or fewer policies."
    limits.enforce(len(phases) * length, limits.HEADS, "Phases of the policies times the periods of a trial", advice)
    return phases, courses


@dataclass(frozen=True, eq=False)
class Estimand:
    """Where trials `roll`, as trials.py describes, `policies` and `horizons` are more than those that were asked for."""

    schema: Schema
    policies: list[Policy]
    horizons: Ints  # periods, from 0
    mechanisms: list[Mechanism]  # those that a learner must fit
    treatment_probability: str | float | None  # a column or a number, if the chance of each treatment is known
    low: float  # the outcome is fitted as (outcome - low) / span, which lies in [0, 1]
    span: float
    trials: Trials | None
    courses: list[list[int]]  # for each policy that was asked for, its phases among `policies`
    asked_horizons: Ints
    periods: int  # of a patient's own, that are fitted

    @staticmethod
    def of(
        schema: Schema,
        rules: Mapping[str, Any],
        horizons: Horizons,
        treatment_probability: str | float | None,
        trials: Trials | None = None,
    ) -> Estimand:
        policies, asked = read_policies(rules, schema), choose_horizons(trials.clock if trials else schema, horizons)
        limits.enforce(
            len(policies) * len(asked), limits.ESTIMATES, "Policies times horizons", "Choose fewer with --horizons."
        )
        courses, fitted, with_outcomes = [[position] for position in range(len(policies))], asked, asked
        if trials and trials.roll:
            fitted = np.arange(asked[-1] + 1)
            policies, courses = _in_phases(policies, len(fitted))
            with_outcomes = choose_horizons(schema, "all")
        known = checked_source(schema, treatment_probability)
        periods = int(asked[-1]) + 1 + (trials.last_start if trials else 0)
        mechanisms = list_mechanisms(schema, policies, with_outcomes, periods, treatment_known=known is not None)
        low, high = _outcome_range(schema)
        return Estimand(
            schema, policies, fitted, mechanisms, known, low, high - low or 1.0, trials, courses, asked, periods
        )

    @property
    def rolls(self) -> bool:
        return self.trials is not None and self.trials.roll

    @property
    def clock(self) -> Schema:
        """Whose `times` are those of the horizons."""
        return self.trials.clock if self.trials else self.schema

    @property
    def length(self) -> int:
        """The periods from time zero to the last horizon."""
        return int(self.horizons[-1]) + 1

    @property
    def asked_policies(self) -> list[Policy]:
        return self.policies[: len(self.courses)]

    @property
    def successors(self) -> Ints:
        """For each of `policies`, the one that acts in the next period."""
        successors = np.arange(len(self.policies))
        for course in self.courses:
            successors[course[:-1]] = course[1:]
        return successors

    @property
    def estimates(self) -> int:
        return len(self.policies) * len(self.horizons)

    @property
    def stops(self) -> bool:
        """Whether rows can just stop, after an outcome that was seen."""
        return any(mechanism.kind is Kind.STOP for mechanism in self.mechanisms)

    @property
    def partial_actions(self) -> list[tuple[int, ...]]:
        """Each set of treatment columns that some model of other columns is given. A block's last options stand for these."""
        return list(dict.fromkeys(own.factor.given for own in self.mechanisms if own.factor and own.factor.given))

    @property
    def competing_value(self) -> float:
        """The scaled outcome of a patient who has had the competing event."""
        value = self.schema.roles.competing_value
        return 0.0 if value is None else (value - self.low) / self.span
