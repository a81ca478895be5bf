"""The linear path's regressors, and their cross products, against their definitions in numpy."""

import numpy as np
import pytest

from dltmle.learners.linear.design import Design, Inputs, Regressors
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
    ("examples", "columns"), [(0, 3), (1, 1), (127, 16), (128, 47), (129, 49), (300, 97), (8300, 13)]
)
def test_cross_products_are_numpys(instruction_set, examples, columns):
    rng = np.random.default_rng(examples)
    x, weight = rng.standard_normal((examples, columns), np.float32), rng.random(examples, np.float32)
    weight[::5] = 0
    exact = x.T.astype(float) * weight @ x
    error_of_numpy = np.abs(x.T * weight @ x - exact).max()
    for found in (_cpu.cross_products(x, weight, True), _cpu.cross_products(x.T.copy(), weight, False)):
        np.testing.assert_allclose(found, exact, 2e-7, 2 * error_of_numpy + 1e-5)


def test_wrong_arguments_raise():
    values, at = np.zeros((4, 3), np.float32), np.arange(4)
    with pytest.raises(ValueError):
        _cpu.cross_products(values, np.ones(4, np.float32), False)
    for wrong in [Inputs(values, at + 1), Inputs(values, at - 1), Inputs(values, at[:3]), Inputs(values[:, :2], at)]:
        for part in (Regressors([wrong]), Regressors([Inputs(values, at)], [wrong])):
            with pytest.raises(ValueError):
                Design(4, [part]).matrix()
    with pytest.raises(TypeError):
        Design(4, [Regressors([Inputs(values.astype(float), at)])]).matrix()
    with pytest.raises(ValueError):
        Design(4, [Regressors([Inputs(values, at)])]).times(np.zeros(2))
