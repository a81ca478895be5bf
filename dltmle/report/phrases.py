"""Times, amounts and subgroups as a reader would say them: in percentages, and in the user's own labels and units."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dltmle.data.terms import split_terms
from dltmle.errors import counted
from dltmle.inference.intervals import percent
from dltmle.report.contents import Contents
from dltmle.report.labels import OUTCOME_UNIT, TIME_UNIT

UNSUPPORTED = "not supported"
Row = dict[str, Any]
_COUNTED_TIMES = ("day", "week", "month", "quarter", "year", "period", "visit", "wave")


def number(value: float | None, se: float | None = None) -> str:
    """Rounded to where the standard error has two digits."""
    if value is None:
        return "unknown"
    if abs(value) >= 1e9 or 0 < abs(value) < 1e-7:
        return f"{value:.3g}"
    return f"{value:.{min(9, max(0, 1 - math.floor(math.log10(se))))}f}" if se else f"{value:.4g}"


def rough_se(bounds: Row) -> float | None:
    """A row of bounds has no standard error, and this serves to choose its digits."""
    return bounds["lower"] and (bounds["low"] - bounds["lower"]) / 2


def p_value(p: float | None) -> str:
    return "unknown" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"


def p_equals(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def level(contents: Contents) -> str:
    return percent(contents.question.level)


def capital(text: str) -> str:
    """For text that starts with a word of ours."""
    return text[:1].upper() + text[1:]


def all_of(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _named(contents: Contents, role: str, name: str) -> str:
    """A column with no label stands alone only if its name reads as a word."""
    if name.lower() in (role, "event") and not contents.labels.get(name):
        return f"the {name}"
    is_a_word = name.isalpha() and len(name) > 3 and role != "treatment"
    return contents.labels.get(name) or (name if is_a_word else f"the {role} ({name})")


def outcome(contents: Contents) -> str:
    return _named(contents, "outcome", contents.question.outcome)


def treatment(contents: Contents) -> str:
    return _named(contents, "treatment", contents.question.treatment)


def competing(contents: Contents) -> str:
    return _named(contents, "competing event", contents.question.competing or "")


def quantity(contents: Contents) -> str:
    question = contents.question
    if question.survival and contents.run.get("competing_value") == 1:
        return f"risk of {outcome(contents)} or {competing(contents)}"
    if question.survival:
        return f"{'cumulative incidence' if question.competing else 'risk'} of {outcome(contents)}"
    if question.recurrent:
        return f"mean number of events of {outcome(contents)}"
    return f"{'share with' if question.is_risk else 'mean of' if outcome(contents).startswith('the ') else 'mean'} {outcome(contents)}"


def value_after_competing(contents: Contents) -> str:
    """A sentence that starts with a space, if a measured outcome is given one."""
    if contents.question.survival or (value := contents.run.get("competing_value")) is None:
        return ""
    return f" After {competing(contents)} the outcome counts as {value:g}."


def population(contents: Contents) -> str:
    """Patients and trials are counted apart."""
    run, trials = contents.run, contents.question.trials
    patients = counted(run["patients"], "eligible patient" if trials else "patient")
    return f"{patients} in {counted(run['trials'], 'trial')}" if trials == "every" else patients


def group(contents: Contents, label: Any) -> str:
    if label is None:
        return "everyone"
    text = contents.question.group_text(label)
    return ", ".join(map(contents.labels.term, split_terms(text) if contents.question.groups_in_words else [text]))


def has_time(contents: Contents) -> bool:
    is_cut_short = contents.run.get("periods_in_the_table", 1) > 1
    return is_cut_short or contents.question.times != [1] or bool(contents.labels.get(TIME_UNIT))


def counted_time(contents: Contents) -> str | None:
    """The word in a phrase such as day 30, if the time column has one for its name."""
    name = contents.question.time_name.lower().removeprefix("follow-up ").removesuffix("s")
    return name if name in _COUNTED_TIMES else None


def times_since_entry(contents: Contents) -> list[float] | None:
    """The periods' ends, where their labels would be misread as lengths of follow-up: those that count from 0, or calendar years with a unit."""
    question = contents.question
    if isinstance(question.times[0], str) or not question.ends or np.allclose(question.times, question.ends):
        return None
    counts_from_zero = question.never_falls and question.times[0] < question.ends[0]
    return question.ends if counts_from_zero or contents.labels.get(TIME_UNIT) else None


def moment(contents: Contents, time: Any) -> str:
    if isinstance(time, str):
        return time
    question, unit, ends = contents.question, contents.labels.get(TIME_UNIT), times_since_entry(contents)
    name = contents.labels.get(question.time_name) or counted_time(contents)
    if not unit:
        if ends:
            return f"the end of {name} {time}" if name else f"the end of the period with {question.time_name} = {time}"
        return f"{name or 'time'} {time}"
    length = ends[question.times.index(time)] if ends else time
    text = f"{length:,.10g} {unit.removesuffix('s') if length == 1 else unit}"
    return f"{text} ({question.time_name} = {time})" if ends else text


def when(contents: Contents, time: Any) -> str:
    """With a space before it, or nothing if the study has no time."""
    word = (
        "by" if contents.question.never_falls else "in" if moment(contents, time).startswith(_COUNTED_TIMES) else "at"
    )
    return f" {word} {moment(contents, time)}" if has_time(contents) else ""


def time_axis(contents: Contents) -> str:
    name, unit = contents.question.time_name, contents.labels.get(TIME_UNIT)
    if times_since_entry(contents):
        return f"Time since entry ({unit or f'units of {name}'})"
    is_plain = counted_time(contents) or "time" in name.split()
    title = contents.labels.get(name) or (capital(name) if is_plain else "Time" if unit else f"Time ({name})")
    return f"{title} ({unit})" if unit and unit.lower() != title.lower() else title


def scale(contents: Contents) -> float:
    return 100.0 if contents.question.is_risk else 1.0


def unit(contents: Contents, of_difference: bool = False) -> str:
    if contents.question.is_risk:
        return "percentage points" if of_difference else "%"
    return contents.labels.get(OUTCOME_UNIT) or ""


def in_unit(contents: Contents, title: str, of_difference: bool = False) -> str:
    return f"{title} ({own})" if (own := unit(contents, of_difference)) else title


def amount(contents: Contents, value: float | None, se: float | None) -> str:
    """On the outcome's scale, with no unit. A percentage has at least one decimal."""
    factor = scale(contents)
    se = min(10 * factor * se, 9.0) if se and factor > 1 else se
    return number(value and factor * value, se or (1.0 if factor > 1 else None))


def with_unit(contents: Contents, value: float | None, se: float | None, of_difference: bool = False) -> str:
    own = unit(contents, of_difference)
    return amount(contents, value, se) + (own if own in ("", "%") else f" {own}")


def estimate_and_interval(contents: Contents, row: Row) -> str:
    """For a cell of a table, whose heading has the unit."""
    if not row["supported"]:
        return UNSUPPORTED
    if row.get("kind") in ("ratio", "odds_ratio", "hazard_ratio"):
        estimate, lower, upper = (ratio(row[name]) for name in ("estimate", "lower", "upper"))
    else:
        estimate, lower, upper = (amount(contents, row[name], row["se"]) for name in ("estimate", "lower", "upper"))
    return estimate if row["lower"] is None else f"{estimate} ({lower} to {upper})"


def ratio(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.2f}" if 0.1 <= value < 100 or not value else f"{value:.2g}"


def number_needed(row: Row, lower: str = "lower", upper: str = "upper") -> tuple[str, str]:
    """The estimate and its interval, in Altman's words: so many to benefit one, or to harm one."""

    def patients(value: float | None) -> str:
        return "infinity" if value is None else f"{math.ceil(abs(value)):,} to {'benefit' if value > 0 else 'harm'}"

    if row[lower] is None and row[upper] is None:
        return patients(row["estimate"]), "unknown"
    spans = None in (row[lower], row[upper]) or row[lower] > 0 > row[upper]
    if spans:
        return patients(row["estimate"]), ", through infinity, to ".join(patients(row[end]) for end in (lower, upper))
    return patients(row["estimate"]), " to ".join(
        f"{own:,}" for own in sorted(math.ceil(abs(row[end])) for end in (lower, upper))
    )


def count(value: int | None) -> str:
    """A blank one was suppressed."""
    return "*" if value is None else f"{value:,}"
