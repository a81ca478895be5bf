"""The search's kernels against their definitions in numpy."""

import numpy as np
import pytest
from kernel_cases import TILE_EDGES

from dltmle.arrays import offsets_of
from dltmle.learners.search.signals import Over
from dltmle.native import _cpu

pytestmark = pytest.mark.native
COLUMNS = 2 * _cpu.BIN_RESPONSES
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


@pytest.mark.parametrize("signals", [0, 1, 6, 13, 40])
def test_sums_by_bin_are_numpys(instruction_set, signals):
    rng = np.random.default_rng(signals)
    bins, rows = (
        rng.integers(_cpu.BINS, size=(signals, 20_000), dtype=np.uint8),
        np.flatnonzero(rng.random(20_000) < 0.9),
    )
    numbers = rng.standard_normal((len(rows), COLUMNS), np.float32)
    expected = np.zeros((signals, _cpu.BINS, COLUMNS))
    for sums, own in zip(expected, bins, strict=True):
        np.add.at(sums, own[rows], numbers)
    np.testing.assert_allclose(_cpu.bin_sums(list(bins), rows, numbers, 3), expected, atol=1e-4)


def test_values_go_to_their_bins_and_those_outside_to_the_ends(instruction_set):
    values = np.append(np.arange(-9, 80) / 4 + 1.1, [-np.inf, np.inf, 1e30]).astype(np.float32)
    expected = np.floor((values - 1.0) * 4).clip(0, _cpu.BINS - 1)
    np.testing.assert_array_equal(_cpu.put_in_bins(values, 1.0, 4.0), expected)


def gain_of(regressors, residual, information):
    """The chi-squared statistic for all of them beside a constant, by weighted least squares."""
    x = np.column_stack(regressors)
    x = x - information @ x / information.sum()
    return residual @ x @ np.linalg.solve(x.T * information @ x, x.T @ residual)


def test_shape_scores_are_the_gains_of_weighted_least_squares(instruction_set):
    rng, position = np.random.default_rng(0), (np.arange(_cpu.BINS) + 0.5) / _cpu.BINS
    information = rng.uniform(1, 9, (3, _cpu.BINS, _cpu.BIN_RESPONSES))
    residual = information * (rng.normal(size=information.shape) + 2 * position[:, None])
    information[:, :, -1] = residual[:, :, -1] = 0  # a place with no response
    found = _cpu.shape_scores(np.concatenate([residual, information], 2), 1e-12)
    expected = np.zeros_like(found)
    for signal, response, edge in np.ndindex(3, _cpu.BIN_RESPONSES - 1, _cpu.BINS - 1):
        knot, own = (edge + 1) / _cpu.BINS, (residual[signal, :, response], information[signal, :, response])
        step, hinge = 1.0 * (position > knot), np.maximum(position - knot, 0)
        expected[signal, :, edge] += [gain_of(terms, *own) for terms in ([step], [position, step], [position, hinge])]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_ridge_keeps_a_cut_with_no_information_beyond_it_from_scoring():
    sums = np.zeros((1, _cpu.BINS, COLUMNS))
    sums[0, [0, -1], 0], sums[0, [0, -1], _cpu.BIN_RESPONSES] = (-1, 1), (100, 1e-6)
    assert _cpu.shape_scores(sums, 0.25)[0, 0].max() == pytest.approx(1 / 0.25, rel=1e-3)


def test_wrong_arguments_raise():
    values, bins, numbers = np.zeros(4, np.float32), np.zeros(4, np.uint8), np.zeros((1, COLUMNS), np.float32)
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
            _cpu.bin_sums(signals, np.array([row]), numbers, 1)
    with pytest.raises(ValueError):
        _cpu.shape_scores(np.zeros((1, _cpu.BINS - 1, COLUMNS)), 0.25)
