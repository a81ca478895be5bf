"""The linear path's regressors, and their cross products, against their definitions in numpy."""

import numpy as np
import pytest

from dltmle.learners.design import Design, Inputs, Regressors
from dltmle.learners.scales import LOGISTIC, STRAIGHT
from dltmle.native import _cpu

pytestmark = pytest.mark.native


def drawn(examples, rng):
    def inputs(*widths):
        return [Inputs(rng.standard_normal((7, own), np.float32), rng.integers(7, size=examples)) for own in widths]

    parts = [
        Regressors(inputs(1)),
        Regressors(inputs(15, 0, 16, 17), scale=3),
        Regressors(inputs(3, 4), inputs(2, 0, 1), 0.5),
        Regressors(inputs(5), inputs(0)),
        Regressors([]),
        Regressors(inputs(33), inputs(1)),
    ]
    return Design(examples, parts)


def plainly(design):
    def side_by_side(inputs):
        return np.hstack([np.zeros((design.examples, 0))] + [values[at] for values, at in inputs])

    columns = []
    for inputs, factors, scale in design.parts:
        for factor in np.ones((1, design.examples)) if factors is None else side_by_side(factors).T:
            columns.append(scale * factor[:, None] * side_by_side(inputs))
    return np.hstack(columns)


@pytest.mark.parametrize("examples", [0, 1, 47, 48, 49, 500])
def test_the_matrix_and_its_products_are_numpys(instruction_set, examples):
    rng = np.random.default_rng(examples)
    design = drawn(examples, rng)
    expected = plainly(design)
    assert design.columns == expected.shape[1]
    np.testing.assert_array_equal(design.matrix(), expected.astype(np.float32))
    for shape in [(), (0,), (1,), (2,), (16,), (49,), (65,)]:
        coefficients = rng.standard_normal((design.columns, *shape), np.float32)
        exact = expected @ coefficients
        plain = sum(map(np.multiply.outer, expected.astype(np.float32).T, coefficients))
        np.testing.assert_allclose(
            design.times(coefficients), exact, 0, 2 * np.abs(plain - exact).max(initial=0) + 1e-5
        )


@pytest.mark.parametrize(
    ("examples", "columns"), [(0, 3), (1, 1), (127, 16), (128, 47), (129, 49), (300, 97), (8300, 13), (40_000, 5)]
)
def test_cross_products_are_numpys(instruction_set, examples, columns):
    rng = np.random.default_rng(examples)
    x, weight = rng.standard_normal((examples, columns), np.float32), rng.random((3, examples), np.float32)
    weight[:, ::5], residual = 0, rng.standard_normal((3, examples), np.float32)

    def by_formula(dtype):
        return np.array([x.T.astype(dtype) * own @ x for own in weight]), residual.astype(dtype) @ x

    for table, by_example in ((x, True), (x.T.copy(), False)):
        found = _cpu.cross_products(table, weight, residual, by_example, 3)
        for own, exact, plain in zip(found, by_formula(float), by_formula(np.float32), strict=True):
            np.testing.assert_allclose(own, exact, 2e-7, 2 * np.abs(plain - exact).max() + 1e-5)
        products, scores = _cpu.cross_products(table, weight[1:], None, by_example, 1)
        assert (products == found[0][1:]).all() and not scores.any()


@pytest.mark.parametrize("scale", [LOGISTIC, STRAIGHT], ids=["logistic", "straight"])
@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (3, 0), (63, 15), (64, 16), (65, 17), (40_000, 3)])
def test_a_tables_fitted_means_and_ranges_are_numpys(instruction_set, rows, columns, scale):
    rng = np.random.default_rng(rows)
    index, intercept = (9 * rng.standard_normal(shape, np.float32) for shape in [(rows, columns), columns])
    weight = rng.random(rows, np.float32) / rows
    found = _cpu.fitted_means(index, intercept, weight, scale is STRAIGHT, 3)
    np.testing.assert_allclose(
        found, weight @ scale.mean(index.astype(float) + intercept), 2e-6, 1e-6 * (scale is STRAIGHT)
    )
    assert (found == _cpu.fitted_means(index, intercept, weight, scale is STRAIGHT, 1)).all()
    np.testing.assert_array_equal(_cpu.column_ranges(index), [index.min(0), index.max(0)])


def test_threads_change_no_bit_of_a_design():
    design = drawn(5000, rng := np.random.default_rng(0))
    for beta in (None, *[rng.standard_normal((design.columns, own), np.float32) for own in (1, 5)]):
        assert (_cpu.design(design.parts, 5000, beta, 3) == _cpu.design(design.parts, 5000, beta, 1)).all()


@pytest.mark.parametrize("examples", [slice(None), slice(1, None, 7), np.array([4, 4, 0]), np.zeros(0, int)], ids=str)
def test_some_examples_have_those_rows_of_the_matrix(examples):
    design = drawn(50, np.random.default_rng(0))
    np.testing.assert_array_equal(design.among(examples).matrix(), design.matrix()[examples])


@pytest.mark.parametrize("scale", [LOGISTIC, STRAIGHT], ids=["logistic", "straight"])
@pytest.mark.parametrize("examples", [0, 1, 95, 96, 97, 6200, 33_000])
def test_the_likelihood_and_its_derivatives_are_numpys(instruction_set, examples, scale):
    rng = np.random.default_rng(examples)
    design = drawn(examples, rng)
    beta, (y, weight) = rng.standard_normal(design.columns, np.float32) / 8, rng.random((2, examples), np.float32)
    weight[1::5] = 0

    def by_formula(dtype):
        x = plainly(design).astype(dtype)
        index = x @ beta
        error, curvature = y - scale.mean(index), weight * scale.slope(scale.mean(index))
        totals = np.array([weight @ scale.loss(index, y), weight @ error**2, curvature.sum()])
        return index, totals, (weight * error) @ x, x.T * curvature @ x

    found = _cpu.likelihood(design.parts, beta, y, weight, scale is STRAIGHT, True, 3)
    for own, exact, plain in zip(found, by_formula(float), by_formula(np.float32), strict=True):
        roundings = 8 * np.finfo(np.float32).eps * np.abs(exact).max(initial=0)
        np.testing.assert_allclose(own, exact, 0, 2 * np.abs(plain - exact).max(initial=0) + roundings)
    index, totals, score, information = _cpu.likelihood(design.parts, beta, y, weight, scale is STRAIGHT, False, 3)
    on_one_thread = _cpu.likelihood(design.parts, beta, y, weight, scale is STRAIGHT, True, 1)
    assert all(map(np.array_equal, found, on_one_thread))
    assert (index == found[0]).all() and (totals == found[1]).all() and not score.size and not information.size


@pytest.mark.parametrize(("rows", "columns"), [(0, 2), (3, 0), (1, 1), (255, 16), (257, 17), (600, 35)])
def test_features_are_scaled_and_held_within_their_limits_with_blanks_at_zero(instruction_set, rows, columns):
    rng = np.random.default_rng(rows)
    table = np.where(rng.random((columns, rows)) < 0.1, np.nan, rng.normal(1e3, 9, (columns, rows)))
    given = [
        (own.astype([float, np.float32][j % 2]), 1e3 + j, 1.0 + j, [2.0, 8.0, np.inf][j % 3])
        for j, own in enumerate(table)
    ]
    expected = [
        np.nan_to_num(((own.astype(float) - centre) / scale).clip(-limit, limit)) for own, centre, scale, limit in given
    ]
    np.testing.assert_array_equal(_cpu.features(given, rows), np.array(expected, np.float32).reshape(columns, rows).T)


@pytest.mark.parametrize("knots", [1, 2, 7, 17, 18])
@pytest.mark.parametrize("shape", [(0, 2), (3, 0), (11, 5)])
def test_ramps_are_straight_between_their_knots_and_flat_beyond(instruction_set, shape, knots):
    rng = np.random.default_rng(knots)
    values, places = rng.standard_normal(shape, np.float32), np.sort(rng.standard_normal(knots, np.float32))
    expected = values[:, :, None].clip(places[:-1], places[1:]) - (places[:-1] + places[1:]) / 2
    np.testing.assert_array_equal(_cpu.ramps(values, places), expected.reshape(shape[0], shape[1] * (knots - 1)))


@pytest.mark.parametrize("columns", [0, 1, 15, 16, 17])
def test_a_fading_sum_weighs_each_of_its_patients_earlier_rows_by_its_age(instruction_set, columns):
    values, offsets = np.random.default_rng(columns).standard_normal((40, columns), np.float32), [0, 1, 1, 9, 40]
    row, patient = np.arange(40), np.repeat(np.arange(4), np.diff(offsets))
    age = row[:, None] - row - 1
    weights = 0.6 * 0.7**age * ((age >= 0) & (patient[:, None] == patient))
    np.testing.assert_allclose(_cpu.fading_sums(values, np.array(offsets), 0.7, 0.6), weights @ values, 0, 1e-6)


def test_wrong_arguments_raise():
    values, at = np.zeros((4, 3), np.float32), np.arange(4)
    for beta, y, weight in [(2, 4, 4), (3, 5, 5), (3, 4, 3)]:
        with pytest.raises(ValueError):
            _cpu.likelihood(
                Design.of(values).parts, *[np.ones(own, np.float32) for own in (beta, y, weight)], False, True, 1
            )
    with pytest.raises(ValueError):
        _cpu.features([(np.zeros(3), 0, 1, 1)], 4)
    with pytest.raises(ValueError):
        _cpu.ramps(values, np.zeros(0, np.float32))
    with pytest.raises(ValueError):
        _cpu.fading_sums(values, np.array([0, 5]), 0.5, 0.5)
    with pytest.raises(ValueError):  # the same places, which suit the first table and not the second
        Design(4, [Regressors([Inputs(values, at), Inputs(values[:3], at)])]).matrix()
    with pytest.raises(ValueError):
        _cpu.cross_products(values, np.ones((1, 4), np.float32), None, False, 1)
    with pytest.raises(ValueError):
        _cpu.cross_products(values, np.ones((2, 4), np.float32), np.ones((1, 4), np.float32), True, 1)
    for intercept, weight in [(2, 4), (3, 3)]:
        with pytest.raises(ValueError):
            _cpu.fitted_means(values, np.ones(intercept, np.float32), np.ones(weight, np.float32), False, 1)
    with pytest.raises(ValueError):
        _cpu.column_ranges(values[:0])
    for wrong in [Inputs(values, at + 1), Inputs(values, at - 1), Inputs(values, at[:3]), Inputs(values[:, :2], at)]:
        for part in (Regressors([wrong]), Regressors([Inputs(values, at)], [wrong])):
            with pytest.raises(ValueError):
                Design(4, [part]).matrix()
    with pytest.raises(TypeError):
        Design(4, [Regressors([Inputs(values.astype(float), at)])]).matrix()
    with pytest.raises(ValueError):
        Design(4, [Regressors([Inputs(values, at)])]).times(np.zeros(2))
