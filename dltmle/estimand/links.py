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

A recurrent outcome's ONWARD also adds the period's own events. Where trials roll, a next row's V is that of the next
phase, with one period less to go.

csrc/common/links.h lists them row by row, and tests/statistics/one_patient.py says the same in Python.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.trajectories import Exit
from dltmle.estimand.paths import Paths
from dltmle.logistic import expit
from dltmle.native import _cpu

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

    def reads_next_row(self, stops: bool) -> Flags:
        return self.slot == (Slot.BRIDGE if stops else Slot.ONWARD)


@dataclass(frozen=True)
class Weights:
    """One policy's weights in a block. estimators/weights.py works them out.

    Where trials roll, they are those of a trial that starts in the row, and none is bounded yet.
    """

    probability: Floats  # (rows, options): the policy's, final even where it depends on the treatment mechanism
    link: Floats  # (rows, slots), bounded; zero where there is no link
    ratio: Floats  # (rows,) the policy's chance of the period's observed treatment, over its chance as things are
    before: Floats  # (rows,) bounded, on entering the period
    after: Floats  # (rows,) unbounded, once treatment and censoring have happened
    onward: Floats  # (rows,) unbounded, on entering the next row; zero if there is none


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
    goes_on = paths.survives & (paths.horizon_after < paths.horizon_beyond)[paths.period]
    filled = np.zeros((paths.rows, len(Slot)), bool)
    filled[:, Slot.OUTCOME] = ends | (paths.survives & paths.at_horizon & ~np.isnan(paths.outcome))
    filled[:, Slot.ONWARD] = goes_on
    if paths.stops:
        filled[:, Slot.BRIDGE] = goes_on & (paths.exit == Exit.CONTINUES)
    return filled


def build_links(paths: Paths, probability: Floats, filled: Flags, regressed: Ints) -> Links:
    """The links in the `filled` slots, (rows, slots), for a policy with this probability of each option.

    `regressed` has the node of each row's Q, as `Block.regressed` gives it.
    """
    probability, regressed = np.ascontiguousarray(probability, float), np.ascontiguousarray(regressed)
    arrays, terms = _cpu.links(paths, probability, filled, regressed)
    links = Links(*arrays, Terms(*terms))
    if paths.recurrent:
        onward = np.flatnonzero(links.slot == Slot.ONWARD)
        links.constant[onward] = paths.final_value[links.row[onward]]
    if paths.rolls:
        np.minimum(links.last, paths.horizon_beyond[paths.period[links.row]], out=links.last)
    return links
