"""Which terms a linear path has. A fit stores this, as its coefficients mean nothing without it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from dltmle.arrays import Floats
from dltmle.data.schema import FEW_LEVELS
from dltmle.learners.design import Inputs, Regressors
from dltmle.learners.scales import LOGISTIC, STRAIGHT, Logistic
from dltmle.learners.search.faint import Faint
from dltmle.learners.search.panel import Panel
from dltmle.learners.search.rare import Items, Scores
from dltmle.native import _cpu

# What a stored form means by each entry that it lacks. These must not follow a change of Form's defaults.
_WHEN_ABSENT: dict[str, Any] = {
    "knots": [-2.2, -1.4, -0.7, 0.0, 0.7, 1.4, 2.2], "memory": 0.7, "most_remembered": 80, "most_products": 160,
    "period_bins": 16, "few_periods": 5, "lags": 0, "straight": False, "left_out": [], "found": [], "underlying": [],
    "items": [[], [], []], "scores": None, "faint": None, "few_levels": 1_000_000,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Form:
    bent: tuple[int, ...] = ()  # the features that enter as curves, counted among those that are not left out
    knots: tuple[float, ...] = (-2.2, -1.4, -0.7, 0.0, 0.7, 1.4, 2.2)  # of those curves, in standard deviations
    memory: float = 0.7  # what is left of the past after one period
    most_remembered: int = 80  # with more features than this, only actions have fading averages
    most_products: int = 160  # in one set of interactions; past this the search and the network look for them
    period_bins: int = 16
    few_periods: int = 5  # with no more than these, each period may have its own slopes
    lags: int = 4  # of the action and of the fitted outcome, for the later horizons
    straight: bool = False  # a measured outcome is fitted by least squares
    left_out: tuple[int, ...] = ()  # features that enter only through the scores and the search's terms
    found: Panel = field(default_factory=Panel)  # the search's terms
    underlying: Panel = field(default_factory=Panel)  # what those terms cut or bend, which says how they will go on
    items: Items = field(default_factory=Items)
    scores: Scores | None = None
    faint: Faint | None = None  # of very many features, those that are left out, summed up
    few_levels: int = FEW_LEVELS  # of a treatment; levels.py models more

    @property
    def scale(self) -> Logistic:
        return STRAIGHT if self.straight else LOGISTIC

    @property
    def for_new_patients(self) -> Form:
        return replace(
            self, scores=self.scores and self.scores.for_new_patients, faint=self.faint and self.faint.for_new_patients
        )

    def ramps(self, features: Floats) -> Floats:
        """For each feature, and each two knots: the feature held between them, less their midpoint. So nothing extrapolates."""
        return _cpu.ramps(np.ascontiguousarray(features, np.float32), np.array(self.knots, np.float32))

    def products(self, left: Sequence[Inputs], right: Sequence[Inputs], scale: float = 1.0) -> Regressors:
        """Each column of `left` times each of those in `right`, or no columns if those would be too many."""
        products = Regressors(right, left, scale)
        return products if products.columns <= self.most_products else Regressors([])

    def document(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)} | {
            "found": self.found.document(),
            "underlying": self.underlying.document(),
            "items": [self.items.flags, self.items.cuts, self.items.own_columns],
            "scores": self.scores and self.scores.document(),
            "faint": self.faint and self.faint.document(),
        }

    @staticmethod
    def from_document(document: dict[str, Any]) -> Form:
        document = _WHEN_ABSENT | document
        typed: dict[str, Any] = {name: tuple(document[name]) for name in ("bent", "knots", "left_out")}
        typed |= {name: Panel.from_document(document[name]) for name in ("found", "underlying")}
        typed["items"] = Items(*map(tuple, document["items"]))
        typed["scores"] = document["scores"] and Scores.from_document(document["scores"])
        typed["faint"] = document["faint"] and Faint.from_document(document["faint"])
        return Form(**document | typed)
