"""Each stand-alone op on the CPU against its reference."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import TILE_EDGES, attention_case, codes_case, compare_op, embed_case, random_chains, random_table

from dltmle import ops
from dltmle.arrays import offsets_of
from dltmle.native import _cpu

pytestmark = pytest.mark.native


def check_attention(lengths, heads, dim, branches, dropout):
    tensors, offsets, visible = attention_case(lengths, heads, dim, branches)
    options = {"offsets": offsets, "visible": visible, "dropout": dropout, "seed": 2**31 + 5}
    compare_op(partial(ops.attention, **options), partial(ops.reference.attention, **options), tensors)


@pytest.mark.parametrize(("heads", "dim"), [(3, 1), (8, 3), (2, 7), (4, 10), (1, 13), (2, 64)])
@pytest.mark.parametrize(("branches", "dropout"), [(False, 0.0), (True, 0.3)])
def test_attention_matches_the_reference(instruction_set, heads, dim, branches, dropout):
    check_attention([*TILE_EDGES, 150], heads, dim, branches, dropout)


@given(st.lists(st.integers(0, 70), min_size=1, max_size=6), st.integers(1, 4), st.integers(1, 20), st.booleans())
def test_attention_matches_the_reference_at_any_shape(lengths, heads, dim, branches):
    check_attention([*lengths, 20], heads, dim, branches, 0.0)


def test_the_reference_attention_is_torchs_causal_attention():
    (q, k, v), offsets, _ = attention_case([23], 4, 10, dtype=torch.float64)
    expected = torch.nn.functional.scaled_dot_product_attention(*(x.transpose(0, 1) for x in (q, k, v)), is_causal=True)
    torch.testing.assert_close(ops.reference.attention(q, k, v, offsets), expected.transpose(0, 1))


def test_huge_scores_and_another_patients_nan_do_no_harm(instruction_set):
    (q, k, v), offsets, _ = attention_case([9, 5], 2, 4)
    k[9:], v[9:] = torch.nan, torch.nan
    out = ops.attention(1e4 * q, k, v, offsets)
    torch.testing.assert_close(out[:9], ops.reference.attention(1e4 * q[:9], k[:9], v[:9], offsets[:2]))


def test_dropout_drops_its_share_independently():
    offsets = torch.arange(0, 4001, 20)
    first, second = (ops.reference.drop(torch.ones(4000, 50), offsets, 0.1, seed) == 0 for seed in (1, 2))
    assert first.float().mean() == pytest.approx(0.1, abs=0.003)
    for a, b in ((first, second), (first[1:], first[:-1]), (first[20:], first[:-20]), (first[:, 1:], first[:, :-1])):
        assert (a & b).float().mean() == pytest.approx(0.01, abs=0.001)


@pytest.fixture
def three_threads():
    with mock.patch("torch.get_num_threads", lambda: 3):
        yield


@pytest.mark.parametrize(
    ("counts", "features", "dim"),
    [((3, 1700, 17), (2, 5, 1), 16), ((0, 9, 130), (4, 0, 37), 11), ((2,) * 9, (1,) * 9, 3)],
)
def test_embed_matches_the_reference(instruction_set, three_threads, counts, features, dim):
    tensors, call = embed_case(counts, features, dim)
    compare_op(call(ops.embed), call(ops.reference.embed), tensors)


def test_embed_of_values_that_take_no_gradient_matches_the_reference():
    tensors, call = embed_case((3, 700), (2, 5), 16)

    def of_parameters(embed):
        return lambda *x: call(embed)(*[values.to(x[0].dtype) for values in tensors[:2]], *x)

    compare_op(of_parameters(ops.embed), of_parameters(ops.reference.embed), tensors[2:])


@pytest.mark.parametrize(
    ("kinds", "periods"),
    [([0, 0, 1], [0, 0, 0]), ([0, 1, 2], [0, 0, 0]), ([0, 1, -1], [0, 0, 0]), ([0, 1, 1], [0, 37, 0])],
)
def test_embed_refuses_kinds_and_periods_that_it_has_no_rows_for(kinds, periods):
    x, _ = embed_case((1, 2), (2, 5), 4)
    with pytest.raises(ValueError, match=r"one row for each token|rows of time_codes"):
        ops.embed(x[:2], x[2:4], x[4:6], torch.tensor(kinds), torch.tensor(periods), *x[6:])


@pytest.mark.parametrize(("vocabulary", "dim"), [(1, 1), (7, 24), (5000, 37)])
def test_embed_codes_matches_the_reference(instruction_set, vocabulary, dim):
    tensors, sets = codes_case(TILE_EDGES, vocabulary, dim)
    compare_op(partial(ops.embed_codes, **sets), partial(ops.reference.embed_codes, **sets), tensors)


@pytest.mark.parametrize(("width", "dropout"), [(1, 0.0), (15, 0.3), (16, 0.0), (40, 0.1)])
def test_add_norm_matches_the_reference(instruction_set, width, dropout):
    torch.manual_seed(width)
    offsets = torch.tensor([0, 0, 1, 1000, 1024, 1024, 2100])
    tensors = [*torch.randn(2, 2100, width), *torch.randn(2, width)]
    options = {"offsets": offsets, "dropout": dropout, "seed": 2**32 - 3}
    compare_op(partial(ops.add_norm, **options), partial(ops.reference.add_norm, **options), tensors)


def test_the_loss_has_the_same_gradient_each_time_that_it_is_asked_for():
    rng, lengths = np.random.default_rng(0), np.array([3, 5])
    table, logits = random_table(rng, np.array([0, 3, 8]), lengths, 5).to("cpu"), torch.randn(8, 5, requires_grad=True)
    loss = ops.td_loss(logits, table)
    first, second = (torch.autograd.grad(loss, logits, torch.tensor(scale), True)[0] for scale in (2.0, 4.0))
    assert first.any() and torch.equal(2 * first, second)


def test_the_reference_sum_of_codes_is_torchs_embedding_bag_and_a_code_outside_the_table_is_refused():
    (table,), sets = codes_case(TILE_EDGES, 9, 5)
    bags = torch.nn.functional.embedding_bag(
        sets["codes"], table, sets["offsets"], mode="sum", include_last_offset=True
    )
    torch.testing.assert_close(ops.reference.embed_codes(table, **sets), bags)
    with pytest.raises(ValueError, match="rows of table"):
        ops.embed_codes(table[:8], **sets)


@pytest.mark.parametrize("columns", [1, 8, 17, 61])
@pytest.mark.parametrize("lengths", [TILE_EDGES, [2100]], ids=["short", "shared among threads"])
def test_td_loss_matches_the_reference(instruction_set, three_threads, lengths, columns):
    rng, lengths = np.random.default_rng(columns), np.array(lengths)
    table = random_table(rng, offsets_of(lengths), lengths, columns).to("cpu")
    logits = torch.tensor(rng.standard_normal((lengths.sum(), columns), np.float32)) * 6
    compare_op(partial(ops.td_loss, table=table), partial(ops.reference.td_loss, table=table), [logits])


@pytest.mark.parametrize("threads", [1, 3])
def test_td_loss_writes_the_gradient_of_tokens_that_have_no_entry(instruction_set, threads):
    rng, trained = np.random.default_rng(0), np.array([0, 300, 0, 5, 0])
    table, logits = random_table(rng, 700 * np.arange(6), trained, 9), torch.randn(3500, 9, requires_grad=True)
    gradient = np.full((3500, 9), np.nan, np.float32)
    _cpu.td_loss(logits.detach().numpy(), table, gradient, threads)
    (expected,) = torch.autograd.grad(ops.reference.td_loss(logits, table.to("cpu")), logits)
    np.testing.assert_allclose(gradient, expected, atol=1e-5)


@pytest.mark.parametrize("horizons", [1, 3, 8, 30])
def test_targeting_reductions_match_the_reference(instruction_set, horizons):
    chains, rng = random_chains(600, horizons).to("cpu"), np.random.default_rng(1)
    epsilon, mass = torch.tensor(rng.normal(size=(5, horizons))), torch.tensor(rng.integers(3, size=600) * 1.0)
    close = partial(torch.testing.assert_close, rtol=1e-12, atol=1e-12)
    for stage in (-1, 0, 3):
        close(ops.chain_score(chains, epsilon, mass, stage), ops.reference.chain_score(chains, epsilon, mass, stage))
    close(ops.chain_influence(chains, epsilon), ops.reference.chain_influence(chains, epsilon))
    ratios = chains.weight.abs() * 2
    close(
        ops.cumulative_weights(ratios, chains.offsets, 3.0),
        ops.reference.cumulative_weights(ratios, chains.offsets, 3.0),
    )


def test_a_ratio_that_is_not_a_number_is_not_taken_for_the_bound():
    ratios, offsets = torch.tensor([2.0, torch.nan, 2.0, 4.0], dtype=torch.float64), torch.tensor([0, 3, 4])
    np.testing.assert_array_equal(ops.cumulative_weights(ratios, offsets, 3.0), [2.0, np.nan, np.nan, 3.0])


def test_the_scores_slope_is_its_derivative():
    chains, mass, epsilon = random_chains(50, 4).to("cpu"), torch.ones(50), torch.zeros(5, 4, dtype=torch.float64)
    above, below = (ops.chain_score(chains, epsilon + step, mass)[1] for step in (1e-6, -1e-6))
    torch.testing.assert_close(ops.chain_score(chains, epsilon, mass)[2], (above - below) / 2e-6)
