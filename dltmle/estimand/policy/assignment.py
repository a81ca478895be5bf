"""A policy, and what it assigns in each row of a block of patients."""

from __future__ import annotations

import functools
import itertools
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints, Numbers, in_columns
from dltmle.data.roles import ID, PERIOD, STARTS
from dltmle.data.schema import Column, Schema, level_index
from dltmle.errors import PolicyError, counted, listed
from dltmle.estimand.policy.blame import blaming
from dltmle.estimand.policy.choices import Choice, read_choices
from dltmle.estimand.policy.factors import columns_read, list_factors, reads_natural_value
from dltmle.estimand.policy.sql import now
from dltmle.estimand.trials import has_trial_of_age


@dataclass(frozen=True)
class Assignment:
    """For a policy that keeps to a condition `meets` is set. Else `laws` is, or for a continuous treatment `dose`."""

    overruled: Flags  # (rows,): the rule would change the treatment, in a period where none is decided
    laws: list[Floats] | None = None  # for each column, (rows, its levels): the probability of assigning each
    probability: Floats | None = None  # (rows, levels): the same for the joint levels of a tabulated treatment
    # (rows, levels), for a modified policy: the probability of assigning the observed level, had each been natural.
    # For a factored treatment those are the levels of the columns that the policy reads and changes, or one if none.
    inflow: Floats | None = None
    dose: pl.DataFrame | None = None  # the treatment columns as the policy sets them
    meets: Flags | None = None  # (rows,): the observed treatment meets the condition, or none is decided


class Policy:
    def __init__(
        self, name: str, rule: Any, schema: Schema, number: float | None = None, ages: range | None = None
    ) -> None:
        """`number` is the value that a member of a family of policies was made with. A phase serves trials of these `ages`."""
        self.name, self.rule, self.schema, self.number, self.ages = name, rule, schema, number, ages
        self.text = getattr(rule, "__qualname__", None) or str(rule)
        with self._blamed():
            self.choices = read_choices(rule, schema, None if ages is None else ages.start)
            # A continuous treatment that is set to a value is kept to the condition of having that value.
            self.fixed_doses = [
                column.name
                for choice, column in zip(self.choices, schema.treatments, strict=True)
                if column.levels is None and not (choice.modifies or choice.density or choice.keeps)
            ]
            self.keeps = bool(self.fixed_doses) or any(choice.keeps for choice in self.choices)
            if self.keeps and any(choice.modifies or choice.random or choice.density for choice in self.choices):
                raise PolicyError(
                    "has keep() or a fixed dose for one treatment, and shifts, draws or leaves another. Put all that "
                    "must hold into one keep(), which then serves every treatment column"
                )
            if schema.continuous and any(choice.random for choice in self.choices):
                raise PolicyError("draws a level at random beside a continuous treatment, which is not supported")
        self.natural = all(choice.natural for choice in self.choices)
        self.modifies = any(choice.modifies for choice in self.choices)
        self.random = any(choice.random or choice.density for choice in self.choices)
        self.opaque = any(choice.opaque for choice in self.choices)
        self.odds = self.choices[0].odds
        self.factors = list_factors(schema, self.choices, name) if schema.factored and not self.keeps else []

    def phases(self, length: int) -> list[Policy]:
        """For trials of this many periods. The first has the policy's own name."""
        last = int(min(max(choice.settles for choice in self.choices), length - 1))
        return [
            Policy(
                f"{self.name}, in a trial's period {age + 1}" if age else self.name,
                self.rule,
                self.schema,
                self.number,
                range(age, length if age == last else age + 1),
            )
            for age in range(last + 1)
        ]

    def due(self, frame: pl.DataFrame) -> Flags:
        """The rows in which it may be asked to act. In the others a rule that gives no treatment leaves the natural one."""
        if self.ages is None:
            return np.ones(frame.height, bool)
        return has_trial_of_age(frame[STARTS].to_numpy(), frame[PERIOD].to_numpy(), self.ages[0], self.ages[-1])

    def _blamed(self) -> AbstractContextManager[None]:
        return blaming(f"The rule for policy '{self.name}'", self.text)

    def assign(self, frame: pl.DataFrame, levels: Ints, instead: pl.DataFrame | None = None) -> Assignment:
        """`frame` has covariates carried forward, and `levels` each row's level of each discrete treatment.

        `instead` has other doses to take for this period's own. Earlier periods' stay as they were observed.
        """
        columns, current = self.schema.treatments, frame if instead is None else instead
        frame = frame.with_columns(current[column.name].alias(now(column.name)) for column in columns)
        with self._blamed():
            if self.keeps:
                meets = [self._meets(frame, *pair) for pair in zip(self.choices, columns, strict=True)]
                return Assignment(np.zeros(frame.height, bool), meets=np.all(meets, axis=0))
            if self.schema.continuous:
                doses = [self._dose(frame, *pair) for pair in zip(self.choices, columns, strict=True)]
                overruled = np.any([own for _, own in doses], axis=0)
                return Assignment(overruled, dose=pl.DataFrame([dose for dose, _ in doses]))
            answers = [self._law(frame, *pair, checked=True) for pair in zip(self.choices, columns, strict=True)]
            laws, overruled = [own for own, _ in answers], np.any([own for _, own in answers], axis=0)
            probability = functools.reduce(jointly, laws) if self.schema.tabulated else None
            has_inflow = (self.modifies or self.schema.factored) and not self.natural
            return Assignment(overruled, laws, probability, self._inflow(frame, levels, laws) if has_inflow else None)

    def _inflow(self, frame: pl.DataFrame, levels: Ints, laws: list[Floats]) -> Floats:
        """A column's rule is tried only at the combinations of the treatments that it can depend on."""
        schema, columns = self.schema, self.schema.treatments
        varied = columns if schema.tabulated else [columns[own] for own in columns_read(schema, self.choices)]
        inflow = np.ones((frame.height, *[len(own.levels or ()) for own in varied]))
        for choice, column, law, observed in zip(self.choices, columns, laws, levels.T, strict=True):
            read = [own for own in varied if own is column or reads_natural_value(choice, own.name)]
            chances = []
            for values in itertools.product(*[own.levels or () for own in read]):
                if natural := [pl.lit(value).alias(now(own.name)) for value, own in zip(values, read, strict=True)]:
                    law, _ = self._law(frame.with_columns(natural), choice, column, checked=False)
                chances.append(in_columns(law, observed))
            inflow *= np.stack(chances, 1).reshape(-1, *[len(own.levels or ()) if own in read else 1 for own in varied])
        return inflow.reshape(frame.height, -1)

    def _decided(self, frame: pl.DataFrame, column: Column) -> Flags:
        return np.isin(np.arange(len(self.schema.times)), self.schema.decided[column.name])[frame[PERIOD].to_numpy()]

    def _refuse(self, frame: pl.DataFrame, bad: Flags, values: pl.Series, advice: str) -> None:
        if not bad.any() or not (bad := bad & self.due(frame)).any():
            return
        row, schema = int(bad.argmax()), self.schema
        value = values[row]
        if value is None:
            advice = "That comes from a blank, or from a result that is no number, such as ln() of a negative. Give lag() a default, as in lag(x, 1, 0), or use coalesce() or a case that avoids it"
        more = f" (and in {counted(int(bad.sum()) - 1, 'more row')})" if bad.sum() > 1 else ""
        where = (
            f"patient {frame[ID][row]} at {schema.time_name} = {schema.times[frame[PERIOD][row]]} in {schema.source}"
        )
        raise PolicyError(f"yields {'null' if value is None else repr(value)} for {where}{more}. {advice}")

    def _unseen(self, column: Column) -> str:
        return f"That is outside the support of '{column.name}', which takes the values {listed(column.levels or ())}"

    def _is_fixed_by_the_data(self, choice: Choice, column: Column) -> bool:
        """Whether a treatment counts as decided once only because nobody changes it. A rule that does is then taken at its word."""
        schema = self.schema
        once = len(schema.decided[column.name]) == 1 and not schema.roles.treatment_times
        return once and (column.name in schema.unchanging or bool(choice.clocks))

    def _meets(self, frame: pl.DataFrame, choice: Choice, column: Column) -> Flags:
        """A rule that gives a value, and no condition, is met by that very value."""
        values, decided = choice.evaluate(frame).to_series(), self._decided(frame, column)
        self._refuse(frame, decided & values.is_null().to_numpy(), values, "")
        if choice.keeps:
            return ~decided | (values.to_numpy() == 1)
        observed = frame[now(column.name)]
        if column.levels:
            wanted = level_index(values, column.levels)
            self._refuse(frame, decided & (wanted < 0), values, self._unseen(column))
            return ~decided | (wanted == level_index(observed, column.levels))
        # A dose that was stored in single precision is not quite the number that the rule spells.
        return ~decided | np.isclose(observed.to_numpy(), values.to_numpy(), rtol=1e-6, atol=0)

    def _dose(self, frame: pl.DataFrame, choice: Choice, column: Column) -> tuple[pl.Series, Flags]:
        """The doses, and the rows in which the rule is overruled."""
        values, decided = choice.evaluate(frame).to_series(), self._decided(frame, column)
        numbers = level_index(values, column.levels) if column.levels else values.to_numpy()
        bad = ~np.isfinite(numbers) if column.levels is None else numbers < 0
        self._refuse(
            frame, decided & bad, values, self._unseen(column) if column.levels else "It must be a finite number"
        )
        changes = _changes_between_decisions(numbers[:, None], decided, frame[PERIOD].to_numpy())
        if choice.clocks and self._is_fixed_by_the_data(choice, column):
            advice = (
                f"That changes '{column.name}' after the start, which nobody in the data does, so nobody can follow it"
            )
            self._refuse(frame, changes, values, advice)
        return values.zip_with(pl.Series(decided & ~bad), frame[column.name]).alias(column.name), changes

    def _law(self, frame: pl.DataFrame, choice: Choice, column: Column, checked: bool) -> tuple[Floats, Flags]:
        """The probability of each of one column's levels, and the rows in which the rule is overruled.

        Unless `checked`, a value that is not a level gets no probability: nobody with that history has to be refused.
        """
        assert column.levels
        answer, decided = choice.evaluate(frame), self._decided(frame, column)
        indicators, overruled = np.eye(len(column.levels) + 1, len(column.levels)), np.zeros(frame.height, bool)
        if choice.random:
            probability = answer.to_numpy().astype(float)
            bad = ~((probability >= 0).all(1) & (np.abs(probability.sum(1) - 1) < 1e-6))
            advice = "Probabilities must lie between 0 and 1, and sum to 1"
        else:
            index = level_index(answer.to_series(), column.levels)
            probability, bad, advice = indicators.take(index, 0), index < 0, self._unseen(column)
        probability[np.flatnonzero(bad)] = 0
        acts = decided
        if not decided.all():
            changes = _changes_between_decisions(probability, decided, frame[PERIOD].to_numpy())
            acts = decided | (changes & self._is_fixed_by_the_data(choice, column))
            kept = indicators[level_index(frame[now(column.name)], column.levels).clip(0)]
            overruled = ~acts & (changes | choice.random) & (probability != kept).any(1)
            probability[~acts] = kept[~acts]
        if checked:
            self._refuse(frame, bad & acts, answer.to_series(-1), advice)
            if (idle := np.flatnonzero(bad & acts)).size:  # where it is not due
                probability[idle] = indicators[level_index(frame[now(column.name)].gather(idle), column.levels).clip(0)]
        return probability, overruled


def jointly(earlier: Floats, later: Floats) -> Floats:
    """The joint law of two independent columns, from each one's (rows, levels)."""
    return (earlier[:, :, None] * later[:, None, :]).reshape(len(earlier), -1)


def _changes_between_decisions(answer: Numbers, decided: Flags, period: Ints) -> Flags:
    """The rows with no decision in which a rule's answer, (rows, any), is not the one that it gave at the last decision."""
    rows = np.arange(len(period))
    last_decision = np.maximum.accumulate(np.where(decided, rows, -1))
    return ~decided & (last_decision >= rows - period) & (answer != answer[last_decision]).any(1)
