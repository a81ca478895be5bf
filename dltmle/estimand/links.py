"""The recursion that defines Q, as a list of links. The training loss and the influence value both read it.

Every row has the same slots, and fills those that apply to it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block
from dltmle.native.tables import Array, gather_runs, offsets_of

START = 0  # V_1
TILT = 1  # Q(0) to Q(1): the term for a policy that depends on the treatment mechanism
OUTCOME = 2  # Q to the outcome: for this period's horizon, or for all from here if the trajectory ends
ONWARD = 3  # Q to the next period's V, or to U where rows can stop
BRIDGE = 4  # U to the next period's V
# Q to the event, and to the competing event. Their weights allow for what those lost inside the period had lived through.
PART_EVENT, PART_COMPETING = 5, 6
SLOTS = 7


@dataclass(frozen=True)
class Links:
    row: Array
    slot: Array
    node: Array
    first: Array
    last: Array
    constant: Array
    term_offsets: Array
    term_node: Array
    term_coefficient: Array


def filled_slots(block: Block) -> Array:
    """(rows, SLOTS): the links that are regressions."""
    task = block.task
    at_horizon = (task.horizon_from < task.horizon_after)[block.period]
    filled = np.zeros((block.rows, SLOTS), bool)
    filled[:, OUTCOME] = block.uncensored & (~block.survives | (at_horizon & ~np.isnan(block.outcome)))
    filled[:, ONWARD] = block.survives & (block.period < task.periods - 1)
    filled[:, BRIDGE] = filled[:, ONWARD] & (block.exit == Exit.CONTINUES) & task.stops
    return filled


def final_value(block: Block) -> Array:
    """The outcome at which each row's OUTCOME link ends."""
    return np.where(block.exit == Exit.COMPETING, block.task.competing_value, np.nan_to_num(block.outcome))


def build_links(block: Block, share: Array, filled: Array) -> Links:
    task, rows, horizons = block.task, block.rows, len(block.task.horizons)
    row, slot = np.divmod(np.flatnonzero(filled), SLOTS)
    period, ends, tilts = block.period[row], slot == OUTCOME, slot == TILT
    node = np.where(slot == START, -1, np.where(slot == BRIDGE, block.candidates + row, row))
    node[tilts] = block.options[row[tilts], 0]
    # The possible next values, as runs of terms: each row's V, each row's U, each row's Q(1), and nothing.
    taken, every = share > 0, np.arange(rows)
    run_offsets = offsets_of(np.concatenate([taken.sum(1), np.ones(2 * rows, int), [0]]))
    run_node = np.concatenate([block.options[taken], block.candidates + every, block.options[:, -1]])
    run_coefficient = np.append(share[taken], np.ones(2 * rows))
    run_of = {START: 0, TILT: 2 * rows, ONWARD: rows if task.stops else 1, BRIDGE: 1}
    shift = np.array([run_of.get(own, 3 * rows) for own in range(SLOTS)])
    constant = np.select(
        [ends, slot == PART_EVENT, slot == PART_COMPETING], [final_value(block)[row], 1.0, task.competing_value]
    )
    terms, term_offsets = gather_runs(run_offsets, np.minimum(row + shift[slot], 3 * rows))
    return Links(
        row=row,
        slot=slot,
        node=node,
        first=np.where((slot == ONWARD) | (slot == BRIDGE), task.horizon_after[period], task.horizon_from[period]),
        last=np.where(ends & block.survives[row], task.horizon_after[period], horizons),
        constant=constant,
        term_offsets=term_offsets,
        term_node=run_node[terms],
        term_coefficient=run_coefficient[terms],
    )
