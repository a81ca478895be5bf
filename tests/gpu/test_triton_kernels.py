"""Every Triton kernel against the reference: values and gradients, on lengths around the tile edges."""

from functools import partial

import numpy as np
import pytest
import torch
from kernel_cases import attention_case, codes_case, compare_op, embed_case, random_table

from dltmle import ops
from dltmle.arrays import offsets_of
from dltmle.ops import _add_norm

LENGTHS = [0, 1, 15, 16, 17, 0, 2, 33, 3]


def on_own_device(op, **options):
    def call(*tensors):
        moved = {
            name: value.to(tensors[0].device) if hasattr(value, "to") else value for name, value in options.items()
        }
        return op(*tensors, **moved)

    return call


@pytest.mark.parametrize(
    ("dim", "branches", "dropout", "dtype"),
    [
        (2, False, 0.0, torch.float32),
        (10, True, 0.2, torch.float32),
        (17, True, 0.0, torch.float32),
        (64, False, 0.2, torch.float32),
        (10, True, 0.0, torch.float16),
        (3, False, 0.1, torch.bfloat16),
    ],
)
@pytest.mark.slow_cases("dtype2", "dtype3", "dtype5")
def test_attention_matches_the_reference(device, dim, branches, dropout, dtype):
    tensors, offsets, visible = attention_case(LENGTHS, 2, dim, branches, dtype)
    options = {"offsets": offsets.int(), "visible": visible, "dropout": dropout, "seed": 2**32 - 7}
    compare_op(on_own_device(ops.attention, **options), partial(ops.reference.attention, **options), tensors, device)


@pytest.mark.parametrize(("counts", "features", "dim"), [((15, 257, 17), (2, 16, 1), 32), ((0, 1, 16), (4, 0, 37), 11)])
def test_embed_matches_the_reference(device, counts, features, dim):
    tensors, call = embed_case(counts, features, dim)
    compare_op(call(ops.embed), call(ops.reference.embed), tensors, device)


@pytest.mark.parametrize(
    ("vocabulary", "dim", "dtype"), [(7, 24, torch.float32), (40, 70, torch.float32), (9, 3, torch.float16)]
)
def test_embed_codes_matches_the_reference(device, vocabulary, dim, dtype):
    tensors, sets = codes_case(LENGTHS, vocabulary, dim, dtype)
    compare_op(on_own_device(ops.embed_codes, **sets), partial(ops.reference.embed_codes, **sets), tensors, device)


@pytest.mark.parametrize(
    ("width", "dropout", "dtype"), [(16, 0.0, torch.float32), (40, 0.3, torch.float32), (33, 0.1, torch.float16)]
)
def test_add_norm_and_dropout_match_the_reference(device, width, dropout, dtype):
    torch.manual_seed(width)
    tensors = [*torch.randn(2, sum(LENGTHS), width).to(dtype), *torch.randn(2, width).to(dtype)]
    options = {"offsets": torch.tensor(offsets_of(LENGTHS)), "dropout": dropout, "seed": 11}
    compare_op(on_own_device(ops.add_norm, **options), partial(ops.reference.add_norm, **options), tensors, device)
    compare_op(on_own_device(_add_norm.drop, **options), partial(ops.reference.drop, **options), tensors[:1], device)


@pytest.mark.parametrize("columns", [1, 15, 16, 17, 61])
def test_td_loss_matches_the_reference(device, columns):
    rng, lengths = np.random.default_rng(columns), np.array(LENGTHS)
    table = random_table(rng, offsets_of(lengths), lengths, columns).to("cpu")
    logits = torch.tensor(rng.standard_normal((lengths.sum(), columns), np.float32)) * 6
    compare_op(on_own_device(ops.td_loss, table=table), partial(ops.reference.td_loss, table=table), [logits], device)


@pytest.mark.parametrize(
    ("field", "words"), [("term_column", "A term lies"), ("loss", "no known kind"), ("constant", "its classes")]
)
def test_td_loss_refuses_the_tables_that_the_cpu_refuses(field, words):
    from dltmle.ops._triton.td_loss import _check

    rng, lengths = np.random.default_rng(0), np.array(LENGTHS)
    table = random_table(rng, offsets_of(lengths), lengths, 5).to("cpu")
    _check(table, lengths.sum(), 5)
    getattr(table, field).add_(7)
    with pytest.raises(ValueError, match=words):
        _check(table, lengths.sum(), 5)
