"""Wrong shapes, types and indices raise. None may reach a kernel."""

import contextlib
import functools
from dataclasses import fields, replace

import numpy as np
import pytest
import torch
from cohorts import evidence_of
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import attention_case, network_case, random_chains

import dltmle
from dltmle import ops
from dltmle.estimators.trial_chains import TrialChains
from dltmle.native import Architecture, Chains, HeadTable, Tokens, _cpu
from dltmle.simulate.new_users import COLUMNS, NewUsers

pytestmark = pytest.mark.native
NETWORK = Architecture((2, 3), 4, 5, value_dim=8, hidden=8, layers=1, heads=2, vocabulary=6)
PARAMETERS, TOKENS, TABLE = network_case(NETWORK, [6, 9, 4])
CHAINS = random_chains(12, 3)
ARRAYS = [
    (kind, field.name) for kind in (Tokens, HeadTable, Chains) for field in fields(kind) if field.name != "values"
]


def run(kind, name, change):
    tables = {Tokens: TOKENS, HeadTable: TABLE, Chains: CHAINS}
    tables[kind] = replace(tables[kind], **{name: change(getattr(tables[kind], name))})
    _cpu.Chains(tables[Chains]).score(np.ones((5, 3)), -1, np.ones(12), 2)
    data = _cpu.Dataset(NETWORK, tables[Tokens], tables[HeadTable])
    data.run(PARAMETERS, np.arange(3), None, np.empty_like(PARAMETERS), 0.1, 0, 2)


@pytest.mark.parametrize(("kind", "name"), ARRAYS)
@pytest.mark.parametrize(
    "change",
    [lambda x: x[:-1], lambda x: x.astype(np.float16), lambda x: x[None], list, lambda x: np.repeat(x, 2, 0)[::2]],
    ids=["short", "dtype", "rank", "list", "strided"],
)
def test_a_wrong_array_raises(kind, name, change):
    with pytest.raises((TypeError, ValueError)):
        run(kind, name, change)


@settings(max_examples=400)
@given(st.sampled_from(ARRAYS), st.integers(0, 1000), st.sampled_from([-(2**31), -2, -1, 0, 1, 4, 5, 6, 40, 2**31 - 1]))
def test_any_one_corrupted_entry_raises_or_stays_in_bounds(array, position, value):
    def corrupt(x):
        x = x.copy()
        x.flat[position % x.size] = value
        return x

    before = PARAMETERS.copy()
    with contextlib.suppress(ValueError):
        run(*array, corrupt)
    np.testing.assert_array_equal(PARAMETERS, before)


@pytest.mark.parametrize(
    "change",
    [
        {0: PARAMETERS[:-1]},
        {1: np.array([3])},
        {1: np.array([-1])},
        {2: np.empty((2, 5), np.float32)},
        {4: 1.0},
        {6: 0},
    ],
)
def test_a_wrong_step_raises(change):
    arguments = dict(enumerate([PARAMETERS, np.arange(3), None, None, 0.0, 0, 1])) | change
    with pytest.raises(ValueError):
        _cpu.Dataset(NETWORK, TOKENS, TABLE).run(*arguments.values())


@pytest.mark.parametrize(
    "offsets", [[], [0], [1, 10], [0, 9], [0, 11], [0, 7, 3, 10], [0, -4, 10], [[0, 10]], [0.0, 10.0]]
)
def test_attention_refuses_wrong_offsets(offsets):
    with pytest.raises((TypeError, ValueError), match="offsets"):
        ops.attention(*attention_case([10], 2, 3)[0], torch.tensor(offsets))


def test_attention_refuses_other_wrong_input():
    (q, k, v), offsets, _ = attention_case([4, 6], 2, 3)
    for visible in (torch.full((10,), 5), torch.full((10,), -1), torch.full((10,), 2**32), torch.zeros(9, dtype=int)):
        with pytest.raises(ValueError, match="visible"):
            ops.attention(q, k, v, offsets, visible=visible)
    with pytest.raises(ValueError, match="shape"):
        ops.attention(q, k[:, :1], v, offsets)
    with pytest.raises(TypeError, match="float64"):
        ops.attention(q.double(), k.double(), v.double(), offsets)


def test_an_instruction_set_that_cannot_run_is_refused():
    with pytest.raises(ValueError, match="portable"):
        _cpu.select_instruction_set("sse9")


@functools.cache
def trial_chains():
    cohort = dltmle.Cohort.from_long(NewUsers().sample(100, 5, 0), **COLUMNS)
    fit = dltmle.train(cohort, {"start": "itt(1)"}, trials="every", horizons=3, learner="glm", repeats=1, threads=1)
    return evidence_of(fit).chains.blocks[0].policies[0].arrays


@settings(max_examples=300)
@given(st.data(), st.integers(0, 1000), st.sampled_from([-100, -2, -1, 0, 1, 2, 3, 40, 2**31 - 1]))
def test_any_one_corrupted_entry_of_trials_raises_or_stays_in_bounds(data, position, value):
    arrays = {name: array.copy() for name, array in trial_chains().named_arrays.items()}
    changed = arrays[data.draw(st.sampled_from(sorted(arrays)))]
    changed.flat[position % changed.size] = np.array(value).astype(changed.dtype)
    with contextlib.suppress(ValueError):
        native = _cpu.Trials(TrialChains.of_arrays(arrays))
        for kind in range(3):
            assert native.sums(kind, np.ones((8, 16)), -1, 0, np.ones(100, bool), 2).shape == (100, 3, 16)
