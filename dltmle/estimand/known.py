"""Treatment probabilities that are known, as in a trial: for each decision, the chance of the treatment that was given."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Floats, Ints
from dltmle.data.complaints import Complaints
from dltmle.data.names import short_name
from dltmle.data.roles import PERIOD, checked_probability
from dltmle.data.schema import Schema
from dltmle.errors import Notice, OptionError
from dltmle.estimand.mechanisms import varied_periods
from dltmle.estimand.policy.assignment import Policy

_OPTION = "--treatment-probability"
_MEANING = (
    "It must be the chance of the treatment that the patient did get: p for the treated, and 1 - p for the untreated"
)
_EVIDENCE, _SLACK = 5.0, 0.05  # standard errors, and a proportion that allows for rounding such as 0.33


def checked_source(schema: Schema, given: str | float | None) -> str | float | None:
    """The column or the number to use, if any. One given here comes before the cohort's own."""
    source = schema.roles.treatment_probability if given is None else checked_probability(given)
    if source is None:
        return None
    if schema.continuous:
        raise OptionError(f"{_OPTION} needs a treatment that comes in levels, and this one is continuous.")
    if not isinstance(source, str):
        return source
    roles, column = schema.roles, short_name(source)
    if column not in (roles.treatment_probability, *roles.baseline, *roles.covariates):
        raise OptionError(
            f"{_OPTION} {source}: this cohort has no such column. Read the data again with treatment_probability={source!r}."
        )
    if schema.kinds[column] != "number":
        raise OptionError(f"{_OPTION} {source}: that column of {schema.source} does not hold numbers.")
    return column


def refuse_if_modified(policy: Policy, source: str | float, inflow: Floats | None) -> None:
    """A column gives the whole law of the treatment only if that has two levels."""
    if isinstance(source, str) and inflow is not None and inflow.shape[1] > 2 and np.ptp(inflow, axis=1).any():
        raise OptionError(
            f"Policy '{policy.name}' reads the natural treatment, so it needs the chance of every level, and {_OPTION} {source} gives only that of the one observed. Leave the option out."
        )


def known_probability(schema: Schema, source: str | float, rows: pl.DataFrame) -> Floats:
    """(rows,): the chance of each row's treatment. It is 1 where there was nothing to decide."""
    decides = varied_periods(schema)[rows[PERIOD].to_numpy()]
    if not isinstance(source, str):
        return np.where(decides, source, 1.0)
    value = pl.col(source).cast(pl.Float64)
    Complaints(schema.source, schema.time_name, lambda period: schema.times[int(period)]).refuse(
        rows,
        pl.lit(pl.Series(decides)) & ~((value > 0) & (value <= 1)).fill_null(False),
        f"'{source}' ({_OPTION}) is",
        "Wherever treatment is decided it must be above 0 and at most 1.",
        source,
    )
    return np.where(decides, rows.select(value).to_series().to_numpy(), 1.0)


class KnownCheck:
    """Holds stated probabilities p against the treatments that were given, by two things that true ones imply.

    1. For each level a, the mean of 1{A = a} / p is the chance that a was possible, and so at most 1. That holds among
       first decisions, and among those that follow any one level.
    2. Where p < 1 at least two levels were possible, so the mean of 1 / p there is at least 2.
    """

    def __init__(self, schema: Schema) -> None:
        self.schema, self.levels = schema, len(schema.level_counts[0])
        self._rows = np.zeros(self.levels + 1)  # by the level before, and last for first decisions
        self._inverses = np.zeros((2, self.levels + 1, self.levels))  # sums of 1 / p and of its square, by level too
        self._random = np.zeros(3)  # where p < 1: the count, and the same two sums

    def add(self, period: Ints, level: Ints, probability: Floats) -> None:
        varied = varied_periods(self.schema)
        rows = np.flatnonzero(varied[period])
        before = np.where(period > varied.argmax(), np.roll(level, 1), self.levels)[rows]
        inverse = 1 / probability[rows]
        self._rows += np.bincount(before, minlength=self.levels + 1)
        for power, sums in enumerate(self._inverses, 1):
            np.add.at(sums, (before, level[rows]), inverse**power)
        self._random += [(inverse[inverse > 1] ** power).sum() for power in range(3)]

    def warnings(self) -> list[Notice]:
        rows, (total, squares) = self._rows[:, None], self._inverses
        noise = np.sqrt((squares - total**2 / np.maximum(rows, 1)).clip(rows))
        too_common = total - rows > np.maximum(_EVIDENCE * noise, _SLACK * rows)
        count, inverses, inverse_squares = self._random
        # A rare level that happened not to be drawn lowers the sum with no trace in its spread, so the slack is wider.
        noise = np.sqrt(max(inverse_squares - inverses**2 / max(count, 1), count))
        too_certain = 2 * count - inverses > max(_EVIDENCE * noise, 4 * _SLACK * count)
        if not (too_common.any() or too_certain):
            return []
        advice = _MEANING
        if not (too_common[-1].any() or too_certain):
            advice = "It fits the first decision, but not later ones. If only the first was randomized, give the arm as the treatment, or leave the option out"
        message = f"{_OPTION} does not fit how often each treatment was given, so the weights are wrong. {advice}."
        return [Notice("treatment_probability", message)]
