"""The search's two kernels against their definitions in numpy."""

import numpy as np
import pytest
from kernel_cases import TILE_EDGES

from dltmle.arrays import offsets_of
from dltmle.learners.search.signals import Over
from dltmle.native import _cpu

pytestmark = pytest.mark.native
# Each takes a patient's values up to a row, and the span or the rate.
DEFINITIONS = {
    Over.LAG: lambda x, span: x[max(0, len(x) - 1 - span)] if span else x[0],
    Over.HIGHEST: lambda x, span: x[-span:].max(),
    Over.LOWEST: lambda x, span: x[-span:].min(),
    Over.MEAN: lambda x, span: x[-span:].mean(),
    Over.SPREAD: lambda x, span: x[-span:].std(),
    Over.TOTAL: lambda x, _: x.sum(),
    Over.FADING: lambda x, rate: x[0] * rate ** len(x) + (1 - rate) * x @ rate ** np.arange(len(x))[::-1],
    Over.RECENCY: lambda x, rate: (x * rate ** np.arange(len(x))[::-1]).max(),
    Over.RUN: lambda x, _: np.cumprod(x[::-1]).sum(),
}


@pytest.mark.parametrize("over", Over)
def test_a_summary_is_what_its_definition_says(instruction_set, over):
    rng, offsets = np.random.default_rng(over), offsets_of(TILE_EDGES)
    values = rng.random(offsets[-1]) < 0.6 if over in (Over.RECENCY, Over.RUN) else rng.normal(size=offsets[-1])
    values, starts = values.astype(np.float32), np.repeat(offsets[:-1], TILE_EDGES)
    for parameter in (0.5, 0.9) if over in (Over.FADING, Over.RECENCY) else (0, 1, 3, 100):
        expected = [
            DEFINITIONS[over](values[start : row + 1].astype(float), parameter) for row, start in enumerate(starts)
        ]
        np.testing.assert_allclose(_cpu.summarize(over, parameter, values, offsets), expected, atol=1e-5)


@pytest.mark.parametrize("signals", [0, 1, 6, 13])
def test_sums_by_bin_are_numpys(instruction_set, signals):
    rng = np.random.default_rng(signals)
    bins, rows = (
        rng.integers(_cpu.BINS, size=(signals, 20_000), dtype=np.uint8),
        np.flatnonzero(rng.random(20_000) < 0.9),
    )
    numbers = rng.standard_normal((len(rows), _cpu.BIN_COLUMNS), np.float32)
    expected = np.zeros((signals, _cpu.BINS, _cpu.BIN_COLUMNS))
    for sums, own in zip(expected, bins, strict=True):
        np.add.at(sums, own[rows], numbers)
    np.testing.assert_allclose(_cpu.bin_sums(list(bins), rows, numbers), expected, atol=1e-4)


def test_wrong_arguments_raise():
    values, bins, numbers = np.zeros(4, np.float32), np.zeros(4, np.uint8), np.zeros((1, _cpu.BIN_COLUMNS), np.float32)
    for kind, parameter, offsets in [
        (9, 0, [0, 4]),
        (0, -1, [0, 4]),
        (0, np.nan, [0, 4]),
        (0, 1, [0, 5]),
        (0, 1, [0, 3, 2, 4]),
    ]:
        with pytest.raises(ValueError):
            _cpu.summarize(kind, parameter, values, np.array(offsets))
    for signals, row in [([bins], 4), ([bins], -1), ([bins, bins[:3]], 0)]:
        with pytest.raises(ValueError):
            _cpu.bin_sums(signals, np.array([row]), numbers)
