"""Codes and rare flags as sparse *items*, and the scores that sum them up. Work follows the items present in a row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block
from dltmle.learners.search.signals import Over, Reader
from dltmle.native import _cpu

_RARE, _FEWEST_FLAGS = 0.1, 8  # a share of the rows; and fewer flags than this are ordinary columns
_DENSE_FLAGS, _LEAST_DENSE_SHARE = 40, 0.01
_COMMON_CODES, _LEAST_COMMON_SHARE = 16, 0.02


@dataclass(frozen=True)
class Entries:
    """Which rows hold which items. An item's rows rise."""

    row: Ints
    item: Ints

    def among(self, items: Ints) -> Entries:
        """Only those of these sorted items, which are numbered anew by their positions."""
        position = np.searchsorted(items, self.item)
        kept = np.append(items, -1)[position] == self.item
        return Entries(self.row[kept], position[kept])

    def first_of_each_patient(self, patient: Ints) -> Entries:
        _, first = np.unique(self.item.astype(np.int64) * len(patient) + patient[self.row], return_index=True)
        return Entries(self.row[first], self.item[first])


def features_by_row(block: Block, codes: tuple[int, ...] = ()) -> Floats:
    """Then a column for each of these codes, on the scale of a flag: 2 where it is present, and 0 where it is not."""
    present = np.zeros((block.rows, len(codes)), np.float32)
    if codes and block.codes is not None:
        order = np.argsort(codes)
        entries = Entries(block.codes.row, block.codes.code).among(np.array(codes)[order])
        present[entries.row, order[entries.item]] = 2
    return np.hstack([block.baseline.take(block.patient, 0), block.covariates, present])


def _common_codes(block: Block) -> tuple[int, ...]:
    """The vocabulary starts with the commonest."""
    if block.codes is None:
        return ()
    rows = np.bincount(block.codes.code)[:_COMMON_CODES]
    return tuple(np.flatnonzero(rows >= _LEAST_COMMON_SHARE * block.rows).tolist())


@dataclass(frozen=True)
class Items:
    """The rare flags among the features come first, commonest first, and then the cohort's codes."""

    flags: tuple[int, ...] = ()
    cuts: tuple[float, ...] = ()  # between each flag's two values
    own_columns: tuple[int, ...] = ()  # the codes that are features as well, after all the others

    @staticmethod
    def of(block: Block, features: Floats) -> Items:
        low, high = features.min(0), features.max(0)
        present, absent = (features == high).sum(0), (features == low).sum(0)
        flags = np.flatnonzero((present + absent == len(features)) & (present < _RARE * len(features)))
        if len(flags) < _FEWEST_FLAGS:
            return Items(own_columns=_common_codes(block))
        flags = flags[np.argsort(-present[flags], kind="stable")]
        return Items(tuple(flags.tolist()), tuple(((low + high) / 2)[flags].tolist()), _common_codes(block))

    def with_columns_for(self, items: tuple[int, ...]) -> Items:
        codes = [item - len(self.flags) for item in items if item >= len(self.flags)]
        return replace(self, own_columns=tuple(dict.fromkeys([*self.own_columns, *codes])))

    def feature_of(self, block: Block, item: int) -> int:
        """A code must have a column of its own."""
        if item < len(self.flags):
            return self.flags[item]
        return block.features + self.own_columns.index(item - len(self.flags))

    def too_many(self, features: Floats) -> tuple[int, ...]:
        """The flags that get no coefficient of their own: none of a few, and all but the commonest of many."""
        if len(self.flags) <= _DENSE_FLAGS:
            return ()
        shares = (features[:, self.flags[:_DENSE_FLAGS]] > self.cuts[:_DENSE_FLAGS]).mean(0)
        return tuple(sorted(self.flags[int((shares >= _LEAST_DENSE_SHARE).sum()) :]))

    def entries(self, block: Block, features: Floats) -> Entries:
        cuts = np.full(features.shape[1], np.inf, np.float32)
        item_of = np.zeros(features.shape[1], np.int64)
        cuts[list(self.flags)], item_of[list(self.flags)] = self.cuts, np.arange(len(self.flags))
        row, feature = np.divmod(np.flatnonzero(features > cuts), max(1, features.shape[1]))
        if block.codes is None:
            return Entries(row, item_of[feature])
        return Entries(np.append(row, block.codes.row), np.append(item_of[feature], len(self.flags) + block.codes.code))


def version_by_row(block: Block, versions: int) -> Ints:
    return (block.patients if block.clusters is None else block.clusters)[block.patient] % versions


@dataclass(frozen=True)
class Scores:
    """For each response, the sum of the effects of the items in this period, and of those in any period so far.

    Scores flatter the patients that they were fitted on. So training reads them in several *versions*, each fitted
    without the patients or clusters whose number leaves its own as remainder. The last version is fitted on them all.
    """

    items: tuple[int, ...]  # those that have an effect, sorted
    effects: Floats  # (versions, now or ever, items, responses), float32
    certain: tuple[int, ...]  # the items whose effect is beyond doubt, from the largest; they are named to the user

    @property
    def for_new_patients(self) -> Scores:
        return Scores(self.items, self.effects[-1:], self.certain)

    def values(self, block: Block, entries: Entries) -> list[Floats]:
        """A column for each timing and response."""
        version = version_by_row(block, max(1, len(self.effects) - 1))
        now = entries.among(np.array(self.items, np.int64))

        def sums(timing: int, own: Entries) -> list[Floats]:
            effects = self.effects[version[own.row], timing, own.item]
            return [np.bincount(own.row, effect, block.rows).astype(np.float32) for effect in effects.T]

        return sums(0, now) + [so_far(block, new) for new in sums(1, now.first_of_each_patient(block.patient))]

    def document(self) -> dict[str, Any]:
        return {"items": self.items, "effects": self.effects.tolist(), "certain": self.certain}

    @staticmethod
    def from_document(document: dict[str, Any]) -> Scores:
        return Scores(tuple(document["items"]), np.array(document["effects"], np.float32), tuple(document["certain"]))


def so_far(block: Block, values: Floats) -> Floats:
    return _cpu.summarize(Over.TOTAL, 0, values.astype(np.float32), block.offsets.astype(np.int64))


def reader_of(block: Block, features: Floats, items: Items, scores: Scores | None) -> Reader:
    """Its "rare" columns count the items in this period and so far, which stand for use of care; and then the scores."""
    rare: list[Floats] = []
    if items.flags or block.codes is not None:
        entries = items.entries(block, features)
        count = np.bincount(entries.row, minlength=block.rows).astype(np.float32)
        rare = [np.log1p(count), np.log1p(so_far(block, count)), *(scores.values(block, entries) if scores else [])]
    sources = {
        "feature": features,
        "previous action": block.previous_action[:, :-1],
        "period": (block.period * (3.5 / block.periods))[:, None],
        "rare": np.array(rare, np.float32).reshape(len(rare), block.rows).T,
    }
    return Reader(sources, block.offsets)
