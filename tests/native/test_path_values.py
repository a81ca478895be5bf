"""The linear path's Q and U against their definitions in numpy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit

from dltmle.learners.design import Design, Inputs, Regressors
from dltmle.learners.linear.values import Request
from dltmle.native import _cpu

pytestmark = pytest.mark.native
POLICIES, UNTOUCHED = 3, 7.0


def drawn(horizons, examples, **fields):
    rng = np.random.default_rng(horizons)
    design = Design(
        examples, [Regressors([Inputs(rng.standard_normal((9, 19), np.float32), rng.integers(9, size=examples))])]
    )

    def period(first, later, bounded):
        outputs = POLICIES * (horizons - later)
        bounds = np.sort(rng.normal(0, 9, (2, outputs)).astype(np.float32), axis=0) if bounded else None
        return first, later, rng.standard_normal((20, outputs), np.float32), bounds

    periods = [period(0, 0, True), period(0, 1, False), period(horizons // 2, horizons // 2 + 1, True)]
    request = Request(
        periods=[*periods, (horizons - 1, horizons, None, None)],
        straight=False,
        survival=True,
        competing_value=0.25,
        node=rng.permutation(examples + 3)[:examples],
        period=np.append(np.zeros(examples // 2, np.int64), rng.integers(4, size=examples - examples // 2)),
        share=rng.random((examples, POLICIES), np.float32) * (rng.random((examples, POLICIES)) < 0.7),
        outcome=rng.random(examples, np.float32) ** 8,
        competing=rng.random(examples, np.float32),
    )
    return design, replace(request, **fields), np.full((examples + 3, POLICIES, horizons), UNTOUCHED, np.float32)


def plainly(design, request, logits):
    expected, margin = logits.astype(float), 2e-3 if request.straight else 1e-6
    for i, x in enumerate(design.matrix().astype(float)):
        first, later, coefficients, bounds = request.periods[request.period[i]]
        policies = np.flatnonzero(request.share[i])
        index = np.zeros(0) if coefficients is None else coefficients[0] + x @ coefficients[1:]
        index = (index if bounds is None else index.clip(*bounds)).reshape(POLICIES, -1)[policies]
        rest = 0.5 + index / 4 if request.straight else expit(index)
        if request.outcome is None:
            u = logit(rest.clip(margin, 1 - margin)) if request.straight else index
            expected[request.node[i], policies, later:] = u
            continue
        own = float(request.outcome[i])
        q = np.hstack([np.full((len(rest), later - first), own), own + (1 - own) * rest if request.survival else rest])
        if request.competing is not None:
            chance = float(request.competing[i])
            q = chance * request.competing_value + (1 - chance) * q
        if request.recurrent:
            spared = 1 if request.competing is None else 1 - float(request.competing[i])
            q = own + np.hstack([np.zeros((len(rest), later - first)), spared * rest])
        if request.averages:
            expected[request.node[i], policies, first:] += request.share[i, policies, None] * q.clip(margin, 1 - margin)
        else:
            expected[request.node[i], policies, first:] = logit(q.clip(margin, 1 - margin))
    return expected


KINDS = [
    {},
    {"competing": None},
    {"competing": None, "survival": False},
    {"competing": None, "survival": False, "straight": True},
    {"survival": False, "recurrent": True, "competing_value": 0.0},
    {"competing": None, "outcome": None},
    {"competing": None, "outcome": None, "survival": False, "straight": True},
]


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize(("horizons", "examples"), [(1, 0), (1, 5), (5, 110), (17, 49), (40, 20)])
def test_the_values_are_numpys(instruction_set, horizons, examples, kind):
    design, request, logits = drawn(horizons, examples, **kind)
    expected = plainly(design, request, logits)
    _cpu.path_values(design.parts, request, logits, 1)
    np.testing.assert_array_equal(logits == UNTOUCHED, expected == UNTOUCHED)
    # Float32 holds a small chance to a few parts in a million, and one near 1 to the same difference.
    np.testing.assert_allclose(expit(logits.astype(float)), expit(expected), rtol=2e-5, atol=2e-6 * request.straight)


@pytest.mark.parametrize("kind", KINDS[:5], ids=str)
def test_the_averages_over_actions_are_numpys(instruction_set, kind):
    design, request, values = drawn(17, 110, averages=True, node=np.arange(110) // 3, **kind)
    values[:] = 0
    expected = plainly(design, request, values)
    _cpu.path_values(design.parts, request, values, 1)
    np.testing.assert_allclose(values, expected, rtol=2e-5, atol=2e-6 * request.straight)


@pytest.mark.parametrize("of_a_node", [7, 4000])
def test_threads_share_no_node_and_change_no_bit(instruction_set, of_a_node):
    design, request, one = drawn(5, 7000, averages=True, node=np.arange(7000) // of_a_node)
    one[:] = 0
    _cpu.path_values(design.parts, request, many := one.copy(), 4)
    _cpu.path_values(design.parts, request, one, 1)
    assert one.any() and (one == many).all()


def test_a_coefficient_that_is_no_number_is_not_hidden(instruction_set):
    design, request, logits = drawn(5, 10, share=np.ones((10, POLICIES), np.float32))
    request.periods[0][2][:] = np.nan
    _cpu.path_values(design.parts, request, logits, 1)
    assert np.isnan(logits[request.node[0], 0]).all()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"node": np.array([0, 5])}, "node must lie"),
        ({"period": np.array([0, 4])}, "period must lie"),
        ({"share": np.ones((2, 2), np.float32)}, "share must have shape"),
        ({"outcome": np.zeros(1, np.float32)}, "outcome must have shape"),
        ({"periods": [(5, 6, None, None)] * 4}, "horizons are out of range"),
        ({"periods": [(0, 1, np.zeros((20, 11), np.float32), None)] * 4}, "coefficients must have shape"),
    ],
)
def test_what_would_leave_an_array_is_refused(fields, message):
    design, request, logits = drawn(5, 2, **fields)
    with pytest.raises(ValueError, match=message):
        _cpu.path_values(design.parts, request, logits, 1)
