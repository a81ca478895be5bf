"""What the network's tokens hold of each row, before they are laid out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats
from dltmle.estimand.block import Block
from dltmle.learners.linear.terms import Terms
from dltmle.learners.search.panel import Panel
from dltmle.learners.search.rare import Entries

COMMONEST_CODES = 2048


@dataclass(frozen=True)
class Seen:
    baseline: Floats  # (patients, features)
    varying: Floats  # (rows, features)
    codes: Entries | None = None  # numbered as the network's own vocabulary
    vocabulary: int = 0


def seen_alone(block: Block) -> Seen:
    """By a network with no linear path: the columns as they are, and the commonest codes, which come first."""
    if block.codes is None:
        return Seen(block.baseline, block.covariates)
    vocabulary = min(COMMONEST_CODES, block.codes.vocabulary)
    codes = Entries(block.codes.row, block.codes.code).among(np.arange(vocabulary))
    return Seen(block.baseline, block.covariates, codes if vocabulary else None, vocabulary)


def seen_beside(terms: Terms, inputs: Panel) -> Seen:
    """By one that corrects a path: its columns, the chosen signals, and only the items that showed some effect.

    A vector for each of thousands of idle codes would be overfitted before the network had learned anything else.
    """
    block, form = terms.block, terms.form
    baseline = terms.core[block.offsets[:-1], : terms.core.shape[1] - terms.varying.shape[1]]
    varying = np.hstack([terms.varying, inputs.values(terms.reader)])
    if form.scores is None:
        return Seen(baseline, varying)
    items = np.array(form.scores.items)
    return Seen(baseline, varying, form.items.entries(block, terms.features).among(items), len(items))
