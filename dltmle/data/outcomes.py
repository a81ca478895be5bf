"""Decides whether the outcome is an event or a measurement, and refuses one that only passes for either."""

from __future__ import annotations

import shlex
from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.data.complaints import Complaints, tidy_number
from dltmle.data.missing_codes import likely_codes, missing_option
from dltmle.data.roles import TIME, Roles
from dltmle.data.runs import FIRST, LAST, after, at_entry, something_changes
from dltmle.data.shards import Shards
from dltmle.errors import counted, listed

_FEW_VALUES, _ENOUGH_STEPS = 12, 20
_MEASURED = "For a measurement or a count, add --outcome-type measured"


@dataclass(frozen=True)
class _Values:
    """How often the outcome takes each value. Past a few values, only some of them are counted."""

    everywhere: Counter[float | str]
    before_last: Counter[float | str]  # in rows that are not their patient's last

    @staticmethod
    def of(shards: Shards, name: str) -> _Values:
        everywhere: Counter[float | str] = Counter()
        before_last: Counter[float | str] = Counter()

        def commonest(frame: pl.DataFrame) -> pl.DataFrame:
            rows = frame.select(value=name, early=~LAST).drop_nulls()
            counts = rows.group_by("value").agg(pl.len(), pl.col("early").sum())
            return counts.sort("len", "value", descending=True).head(100)

        for value, count, early in pl.concat(shards.each(commonest)).rows():
            everywhere[value] += count
            before_last[value] += early
        return _Values(everywhere, before_last)

    def likeliest_events(self) -> list[float | str]:
        """All values but the one that patients most often go on with, or else but the lowest code."""
        ordered = sorted(self.everywhere)
        if +self.before_last:
            ordered.remove(self.before_last.most_common(1)[0][0])
            return ordered
        return ordered[1:] if not isinstance(ordered[0], str) else ordered


class _Judge:
    def __init__(self, shards: Shards, roles: Roles, written: str, complaints: Complaints) -> None:
        """`written` is the outcome as the user named it, with its {t}."""
        self.shards, self.roles, self.written, self.complaints = shards, roles, written, complaints
        self.name, self.outcome = roles.outcome, pl.col(roles.outcome)
        self.values = _Values.of(shards, roles.outcome)
        self.intervals = bool(roles.follow_up or roles.stop)

    def refuse(self, bad: pl.Expr, problem: str, advice: str) -> None:
        self.shards.refuse(self.outcome.is_not_null() & bad, problem, advice, self.name)

    def condition(self, option: str, test: str) -> str:
        condition = f"{self.written} {test}"
        return (
            f'{option} "{condition}"'
            if "'" in condition and '"' not in condition
            else f"{option} {shlex.quote(condition)}"
        )

    def which_is_the_event(self) -> str:
        def spelled(value: float | str) -> str:
            return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else str(tidy_number(value))

        events = [f"= {spelled(value)}" for value in self.values.likeliest_events()[:4]]
        advice = "Say which value is the event, with " + " or ".join(self.condition("--outcome", e) for e in events)
        if len(events) > 1 and len(self.values.everywhere) > 2:
            advice += (
                f", and any that competes with it in the same way, as in {self.condition('--competing', events[-1])}"
            )
        return advice + "."

    def refuse_words(self) -> None:
        if any(isinstance(value, str) for value in self.values.everywhere):
            advice = f"It must be a number, or yes or no. {self.which_is_the_event()}"
            self.refuse(self.outcome.is_not_null(), f"the outcome '{self.name}' is", advice)

    def refuse_other_than_events(self, problem: str) -> None:
        """Refuses values other than 0 and 1, with the options that would read them."""
        numbers = np.array(list(self.values.everywhere), float)
        negatives = numbers[numbers < 0].tolist() if set(numbers[numbers >= 0]) == {0, 1} else []
        if codes := likely_codes(numbers) or negatives:
            advice = f"If that stands for unknown, add {missing_option(self.written, codes)} to read it as blank"
            if {0, 1} >= set(numbers) - set(codes):
                advice += f", or use {self.condition('--outcome', '= 1')} to read it as no event"
            self.refuse(self.outcome.is_in(codes), problem, f"{advice}. {_MEASURED}")
        advice = self.which_is_the_event()
        if 0 in numbers and len(numbers) > 2:
            advice += f" For the first event of any kind, use {self.condition('--outcome', '>= 1')}."
        self.refuse((self.outcome != 0) & (self.outcome != 1), problem, f"{advice} {_MEASURED}")

    def refuse_other_than_counts(self) -> None:
        advice = "It must be the number of events in that row. If it stands for unknown, name it with --missing."
        self.refuse((self.outcome < 0) | (self.outcome % 1 != 0), f"the recurrent outcome '{self.name}' is", advice)
        steps = ~FIRST & self.outcome.shift().gt(0)
        seen = self.shards.sums(steps=steps, falls=steps & (self.outcome.diff() < 0), largest=self.outcome.max() > 1)
        if seen["steps"] >= _ENOUGH_STEPS and not seen["falls"] and seen["largest"]:
            message = f"'{self.name}' never falls for any patient, as a running total would not. It is read as each row's own number of events, and those are added up. If it is a total, give its increases."
            self.complaints.say("running_total", message, warn=True)

    def are_codes(self) -> bool:
        """Whether values other than 0 and 1 are codes or slips, and not a measurement."""
        counts = self.values.everywhere
        numbers = np.array(sorted(counts), float)
        codes = likely_codes(numbers)
        others = [value for value in numbers if value not in (0, 1)]
        strays = sum(counts[value] for value in others)
        if self.intervals or (codes and len(numbers) <= _FEW_VALUES):
            return True
        whole = bool((numbers % 1 == 0).all())
        if len(numbers) == 2 and whole:  # such as 1 for alive and 2 for dead
            return True
        is_count = whole and numbers[0] == 0 and others[0] == 2
        if (
            not is_count and counts[0] and counts[1] and (len(others) == 1 or counts[1] > 3 * strays)
        ):  # events, with a few other numbers among them
            return True
        if len(numbers) < 3 or not +self.values.before_last:
            return False
        # A status: most patients start with one value, and keep it until they take another for good or their rows end.
        left = self.outcome != self.values.before_last.most_common(1)[0][0]
        seen = self.shards.sums(
            starts=FIRST & self.outcome.is_not_null(),
            starts_apart=FIRST & left,
            left=left & ~after(left),
            goes_on=after(left) & (self.outcome != self.outcome.shift()),
            later=after(left) & self.outcome.is_not_null(),
            again=after(left) & left,
            before=~after(left) & self.outcome.is_not_null(),
        )
        # Or they go back to the first value, but never leave it twice, where a count often would.
        once_only = not seen["again"] and seen["later"] * seen["left"] / max(seen["before"], 1) >= 10
        return (seen["goes_on"] <= seen["left"] / 20 or once_only) and seen["starts_apart"] < seen["starts"] / 2

    def kind_of_binary(self) -> str:
        """Survival, unless patients go on in earnest after a 1, or it is only seen at the end."""
        if set(self.values.everywhere) == {1}:
            advice = f"If a blank means no event, use {self.condition('--outcome', 'is not null')}"
            blank = self.outcome.is_null() & ~after(self.outcome == 1)
            self.shards.refuse(blank, f"'{self.name}' is never 0, and is blank", advice)
        if +self.values.before_last and not self.values.before_last[1]:  # no row follows a 1
            return "survival"
        later, changed = after(self.outcome == 1), something_changes(self.roles)
        elapsed = pl.when(LAST & self.outcome.is_not_null()).then(pl.col(TIME) - at_entry(pl.col(TIME)))
        place = pl.when(LAST & self.outcome.is_not_null()).then(
            pl.int_range(pl.len()) - at_entry(pl.int_range(pl.len()))
        )
        seen = self.shards.sums(
            recovers=later & (self.outcome == 0),
            informative=(later & changed) | (after(later & (self.outcome == 0)) & (self.outcome == 1)),
            changes=changed,
            several=~LAST,
            ends_early=(elapsed < 0.75 * elapsed.max()) & (place < place.max()),
        )
        if seen["several"] and not +self.values.before_last:
            if seen["ends_early"] or self.intervals:
                self.refuse(
                    LAST,
                    f"'{self.name}' is filled only in each patient's last row, whenever that comes: it is",
                    f"If it is the status at the end of follow-up, add --final-status. {_MEASURED}",
                )
            return "measured"
        if self.intervals or not (seen["recovers"] and (seen["informative"] or not seen["changes"])):
            return "survival"
        self.complaints.say(
            "outcome_recurs",
            f"'{self.name}' goes back to 0 after a 1 in {counted(seen['recovers'], 'row')}, so it is read as a measurement: the answer is the share with a 1 in each period, not the risk of a first event. --outcome-type survival gives that risk, --outcome-type recurrent the mean number of events, and --outcome-type measured confirms this reading.",
            warn=True,
        )
        return "measured"


def infer_outcome_type(shards: Shards, roles: Roles, written: str, at_end: bool, complaints: Complaints) -> str:
    """`written` is the outcome as the user named it. `at_end` says that the layout has it only in the last period."""
    judge = _Judge(shards, roles, written, complaints)
    judge.refuse_words()
    values = judge.values.everywhere
    binary = set(values) <= {0, 1}
    if roles.outcome_type == "survival" and not binary:
        judge.refuse_other_than_events(f"the survival outcome '{roles.outcome}' must be 0 or 1, but is")
    if roles.recurrent:
        judge.refuse_other_than_counts()
    if roles.outcome_type:
        return roles.outcome_type
    if binary:
        return "measured" if at_end else judge.kind_of_binary()
    if judge.are_codes():
        judge.refuse_other_than_events(f"'{roles.outcome}' looks like an event, but is")
    if 2 < len(values) <= 4 and set(values) <= {0, 1, 2, 3, 4} and not +judge.values.before_last:
        complaints.say(
            "outcome_codes",
            f"'{roles.outcome}' takes only the values {listed(tidy_number(float(value)) for value in sorted(values))}, and the answer is their mean. If they are codes: {judge.which_is_the_event()} --outcome-type measured confirms the mean.",
            warn=True,
        )
    return "measured"
