"""Each mechanism's predicted probabilities against what happened."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Floats
from dltmle.data.trajectories import Exit
from dltmle.diagnostics.grids import grid_table, ratio
from dltmle.errors import Notice
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.logistic import class_probabilities

_EDGES = np.array([0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.99])
# A predicted chance of the study ending above this means that the patient's own data all but fix it.
_CERTAIN, _EXTRAPOLATED_SHARE = 0.8, 0.01


class CalibrationSums:
    def __init__(self, mechanisms: list[str], times: list[Any]) -> None:
        """`times` label the patients' own periods."""
        self._mechanisms, periods = mechanisms, len(times)
        self._times = [str(time) for time in times] if any(isinstance(time, str) for time in times) else times
        # Counts, predicted and observed.
        self._by_bin, self._by_period = (np.zeros((len(mechanisms), 3, size)) for size in (len(_EDGES) + 1, periods))
        self._fixed_ends = np.zeros(2)  # patients whose own data fix when their study ends, and all who were looked at

    def add(self, block: Block, mechanisms: MechanismLogits) -> None:
        fixed = np.zeros(len(block.patients), bool)
        for index, mechanism in enumerate(block.estimand.mechanisms):
            examples = block.examples[mechanism.name]
            # With several levels every level's probability is scored, and the periods follow the last level.
            classes = np.array([1]) if mechanism.classes == 2 else np.arange(mechanism.classes)
            chance = class_probabilities(mechanisms[mechanism.name])[:, classes[0] :]
            period = block.period[examples.row]
            happened, bins = examples.label[:, None] == classes, np.searchsorted(_EDGES, chance.ravel())
            exposure = np.ones_like(chance) * np.reshape(examples.exposure, (-1, 1))
            for row, values in enumerate((exposure, exposure * chance, exposure * happened)):
                self._by_bin[index, row] += np.bincount(bins, values.ravel(), len(_EDGES) + 1)
                self._by_period[index, row] += np.bincount(period, values[:, -1], block.periods)
            if mechanism.exit in (Exit.ENDS_BEFORE, Exit.ENDS_AFTER):
                fixed[block.patient[examples.row[chance[:, 0] > _CERTAIN]]] = True
        self._fixed_ends += fixed.sum(), len(fixed)

    @property
    def sums(self) -> list[Floats]:
        return [self._by_bin, self._by_period, self._fixed_ends]

    def tables(self) -> dict[str, pl.DataFrame]:
        tables = {}
        for name, sums, keys in (
            ("calibration", self._by_bin, {"bin": list(range(len(_EDGES) + 1))}),
            ("calibration_by_period", self._by_period, {"time": self._times}),
        ):
            count, predicted, observed = np.moveaxis(sums, 1, 0)
            columns = {
                "count": count.round().astype(int),
                "predicted": ratio(predicted, count),
                "observed": ratio(observed, count),
            }
            tables[name] = grid_table({"mechanism": self._mechanisms, **keys}, columns).filter(pl.col("count") > 0)
        return tables

    def warnings(self) -> list[Notice]:
        if (share := self._fixed_ends[0] / max(self._fixed_ends[1], 1)) <= _EXTRAPOLATED_SHARE:
            return []
        message = f"A covariate, such as the year of entry, all but fixes when the study ends for {share:.0%} of patients. No weight can correct for that, so their later outcomes are extrapolated. Choose a horizon that every entrant could reach."
        return [Notice("extrapolated", message)]
