"""The recursion that defines Q, as a list of links. The training loss and the influence value both read it.

A link joins a prediction to its next value V', for some of the horizons. It adds weight * (V' - prediction) to the
influence value. Every row has the same slots for links, and fills those that apply to it:

    slot            prediction   next value                       horizons
    START           none         V of the first row               all
    TILT            Q(0)         Q(1)                             this period's and later
    OUTCOME         Q            the outcome                      this period's; later ones too after an event
    ONWARD          Q            U if rows can stop, else next V  later
    BRIDGE          U            the next row's V                 later
    PART_EVENT      Q            1                                this period's and later
    PART_COMPETING  Q            the competing event's value      this period's and later

tests/statistics/one_patient.py says the same in a plain loop.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dltmle.arrays import Flags, Floats, Ints, gather_runs, offsets_of
from dltmle.data.trajectories import Exit
from dltmle.estimand.paths import Paths
from dltmle.logistic import expit

NONE = -1  # in place of a node or a row


class Slot(IntEnum):
    START = 0
    TILT = 1  # for a policy that depends on the fitted treatment mechanism
    OUTCOME = 2
    ONWARD = 3
    BRIDGE = 4
    PART_EVENT = 5  # these two allow for what those lost inside a period had lived through
    PART_COMPETING = 6


@dataclass(frozen=True)
class Terms:
    """For each link, the sum of coefficient * prediction over a run of terms."""

    offsets: Ints  # (links + 1,) into the terms
    node: Ints  # (terms,)
    coefficient: Floats  # (terms,)


@dataclass(frozen=True)
class Links:
    """Each array is (links,), in the order of rows and then slots. V' is `constant` plus the sum of `terms`."""

    row: Ints
    slot: Ints
    node: Ints  # of the prediction, or NONE
    first: Ints  # the link serves the horizons at positions first <= h < last
    last: Ints
    constant: Floats
    terms: Terms


@dataclass(frozen=True)
class Weights:
    """One policy's weights in a block. estimators/weights.py works them out."""

    probability: Floats  # (rows, options): the policy's, final even where it depends on the treatment mechanism
    link: Floats  # (rows, slots), bounded; zero where there is no link
    ratio: Floats  # (rows,) the policy's chance of the period's observed treatment, over its chance as things are
    before: Floats  # (rows,) bounded, on entering the period
    after: Floats  # (rows,) unbounded, once treatment and censoring have happened


def policy_value(logits: Floats, options: Ints, probability: Floats) -> Floats:
    """V = the sum over actions of (the policy's probability) * Q, as (rows, horizons).

    `logits` is (nodes, horizons), and `options` and `probability` are those of the rows.
    """
    value = np.zeros((len(options), logits.shape[1]), logits.dtype)
    for option in range(options.shape[1]):
        rows = np.flatnonzero(probability[:, option])
        value[rows] += probability[rows, option, None].astype(logits.dtype) * expit(logits[options[rows, option]])
    return value


def regression_slots(paths: Paths) -> Flags:
    """(rows, slots): the links whose prediction is the mean of their next value, and that a learner so trains on."""
    ends = paths.uncensored & ~paths.survives
    goes_on = paths.survives & (paths.period < paths.periods - 1)
    filled = np.zeros((paths.rows, len(Slot)), bool)
    filled[:, Slot.OUTCOME] = ends | (paths.survives & paths.at_horizon & ~np.isnan(paths.outcome))
    filled[:, Slot.ONWARD] = goes_on
    if paths.stops:
        filled[:, Slot.BRIDGE] = goes_on & (paths.exit == Exit.CONTINUES)
    return filled


def _terms(paths: Paths, probability: Floats, value_row: Ints, next_node: Ints) -> Terms:
    """A link reads the V of its `value_row`, or the one prediction at its `next_node`, or neither."""
    taken, reads_value = probability > 0, value_row != NONE
    of_values, own_offsets = gather_runs(offsets_of(taken.sum(1)), value_row[reads_value])
    counts = (next_node != NONE).astype(np.int64)
    counts[reads_value] = np.diff(own_offsets)
    node, coefficient = np.repeat(next_node, counts), np.ones(counts.sum())
    in_value = np.repeat(reads_value, counts)
    node[in_value] = paths.options[taken][of_values]
    coefficient[in_value] = probability[taken][of_values]
    return Terms(offsets_of(counts), node, coefficient)


def build_links(paths: Paths, probability: Floats, filled: Flags, regressed: Ints) -> Links:
    """The links in the `filled` slots, (rows, slots), for a policy with this probability of each option.

    `regressed` has the node of each row's Q, as `Block.regressed` gives it.
    """
    row, slot = np.divmod(np.flatnonzero(filled), len(Slot))
    start, tilt, outcome, onward, bridge, part_event, part_competing = (np.flatnonzero(slot == own) for own in Slot)

    node = regressed[row]
    node[start] = NONE
    node[bridge] = paths.after_outcome(row[bridge])

    value_row, next_node = np.full((2, len(row)), NONE)
    value_row[start] = row[start]
    if len(tilt):
        node[tilt], next_node[tilt] = paths.options[row[tilt], 0], paths.options[row[tilt], 1]
    if paths.stops:
        next_node[onward] = paths.after_outcome(row[onward])
        value_row[bridge] = row[bridge] + 1
    else:
        value_row[onward] = row[onward] + 1

    constant = np.zeros(len(row))
    constant[outcome] = paths.final_value[row[outcome]]
    constant[part_event] = 1.0
    constant[part_competing] = paths.competing_value

    period = paths.period[row]
    first, last = paths.horizon_from[period], np.full(len(row), len(paths.horizons))
    for leads_on in (onward, bridge):
        first[leads_on] = paths.horizon_after[period[leads_on]]
    of_survivors = outcome[paths.survives[row[outcome]]]
    last[of_survivors] = paths.horizon_after[period[of_survivors]]
    return Links(row, slot, node, first, last, constant, _terms(paths, probability, value_row, next_node))
