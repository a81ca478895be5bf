"""The diagnostics' sums, against their definitions in numpy."""

import numpy as np
import pytest

from dltmle.native import _cpu

pytestmark = pytest.mark.native


@pytest.mark.parametrize("rows", [0, 1, 300])
def test_sums_by_cell_are_numpys_counts(rows):
    rng = np.random.default_rng(rows)
    columns, cell = [rng.normal(size=rows), rng.random(rows) < 0.3], rng.integers(7, size=rows)
    np.testing.assert_array_equal(_cpu.sums_by_cell(columns, cell, 8), [np.bincount(cell, own, 8) for own in columns])


def drawn(rows, fixed, varying):
    rng = np.random.default_rng(rows)
    tables = [(rng.standard_normal((9, own), np.float32), rng.integers(9, size=rows)) for own in (fixed, varying)]
    plain, weighted = rng.random((2, 4, rows)) * (rng.random((2, 4, rows)) < 0.5)
    return [*tables, rng.integers(3, size=rows), plain, weighted, list(np.ones((3, 3, 4, fixed + varying + 1)))]


@pytest.mark.parametrize(("rows", "fixed", "varying"), [(0, 2, 2), (1, 0, 0), (50, 0, 7), (50, 8, 9), (200, 3, 35)])
def test_balance_gains_each_rows_features_and_their_squares(instruction_set, rows, fixed, varying):
    baseline, covariates, period, plain, weighted, sums = arguments = drawn(rows, fixed, varying)
    _cpu.balance_sums(*arguments)
    x = np.hstack([baseline[0][baseline[1]], covariates[0][covariates[1]], np.ones((rows, 1))])
    for found, counts, values in zip(sums, (plain, plain, weighted), (x, x**2, x), strict=True):
        expected = 1 + np.einsum("tr,gr,rf->tgf", period == np.arange(3)[:, None], counts, values)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("position", "wrong"),
    [
        (0, (np.zeros((9, 2), np.float32), np.full(5, 9))),
        (1, (np.zeros((9, 3), np.float32), np.zeros(5, int))),
        (2, np.full(5, 3)),
        (3, np.zeros((4, 4))),
        (4, np.zeros((3, 5))),
        (5, [np.zeros((3, 4, 5)), np.zeros((2, 4, 5)), np.zeros((3, 4, 5))]),
    ],
)
def test_balance_refuses_what_would_leave_an_array(position, wrong):
    _cpu.balance_sums(*(arguments := drawn(5, 2, 2)))
    arguments[position] = wrong
    with pytest.raises(ValueError):
        _cpu.balance_sums(*arguments)


@pytest.mark.parametrize(("rows", "cell", "cells"), [(2, [0, 3], 3), (2, [-1, 0], 3), (1, [0, 1], 3), (2, [0, 0], -1)])
def test_sums_by_cell_refuse_what_would_leave_an_array(rows, cell, cells):
    with pytest.raises(ValueError):
        _cpu.sums_by_cell([np.ones(rows)], np.array(cell), cells)
