"""The fused step against the plain PyTorch network."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch
from kernel_cases import (
    NETWORKS,
    SMALL,
    TILE_EDGES,
    assert_near,
    assert_step_is_right,
    network_case,
    reference_module,
    step_references,
)

from dltmle import ops
from dltmle.learners.network.batches import take_tokens
from dltmle.learners.network.engine import CpuEngine, Regularization, Step
from dltmle.native import _cpu
from dltmle.runtime.team import Team

pytestmark = pytest.mark.native


def fused(architecture, parameters, tokens, table, dropout=0.0, threads=2):
    logits = np.full((len(tokens.kind), architecture.columns), np.nan, np.float32)
    gradient = np.full_like(parameters, np.nan)
    data = _cpu.Dataset(architecture, tokens, table)
    loss = data.run(parameters, np.arange(len(tokens.trained)), logits, gradient, dropout, 7, threads)
    return logits, np.float64(loss), gradient


def predict(architecture, parameters, tokens):
    return CpuEngine(architecture, Regularization(), 2, Team()).predict(tokens, parameters)


@functools.cache
def case_and_references(name, dropout):
    case = NETWORKS[name], *network_case(NETWORKS[name], [*TILE_EDGES, 170]), dropout
    return case, step_references(*case)


@pytest.mark.parametrize("dropout", [0.0, 0.25])
@pytest.mark.parametrize("name", NETWORKS)
def test_outputs_loss_and_every_gradient_match_the_reference(instruction_set, name, dropout):
    case, references = case_and_references(name, dropout)
    assert_step_is_right(fused(*case), NETWORKS[name], references)


def test_optimizer_steps_follow_torch_adamw(instruction_set):
    parameters, tokens, table = network_case(SMALL, [5, 21, 9, 16, 2, 30])
    steps = [Step(number, np.arange(6), 1 / 6, number, 3e-3, 0.5) for number in range(1, 7)]
    engine = CpuEngine(SMALL, Regularization(0.1, 0.2), 2, Team())
    engine.restore({"parameters": parameters, "average": parameters, "mean": 0 * parameters, "square": 0 * parameters})
    engine.train(engine.bind(tokens, table), steps)

    def reference(dtype):
        module, moved = reference_module(SMALL, parameters, tokens, dtype, 0.1)
        optimizer = torch.optim.AdamW(module.parameters(), 3e-3, weight_decay=0.2)
        for step in steps:
            optimizer.zero_grad()
            (ops.reference.td_loss(module(moved, step.seed), table.to("cpu")) / 6).backward()
            optimizer.step()
        return module.eval()(moved)

    # Predictions are compared, as Adam turns the rounding noise in a key bias's zero gradient into whole steps.
    got = predict(SMALL, engine.state()["parameters"], tokens)
    assert np.abs(got - predict(SMALL, parameters, tokens)).max() > 0.1
    assert_near(got, reference(torch.float32), reference(torch.float64))


def test_the_layer_is_torchs_own_encoder_layer():
    architecture = replace(SMALL, layers=1)
    parameters, tokens, _ = network_case(architecture, [12])
    module, moved = reference_module(architecture, parameters, tokens, torch.float64)
    stock = torch.nn.TransformerEncoderLayer(24, 8, 20, 0.0).double()
    names = {"qkv.": "self_attn.in_proj_", "out.": "self_attn.out_proj.", "up.": "linear1.", "down.": "linear2."}
    own = module.layers[0].state_dict().items()
    stock.load_state_dict(
        {names.get(k.split(".")[0] + ".", k.split(".")[0] + ".") + k.split(".")[1]: v for k, v in own}
    )
    x = torch.randn(len(tokens.kind), 24, dtype=torch.float64)
    expected = stock(x[:12], torch.nn.Transformer.generate_square_subsequent_mask(12).double())
    torch.testing.assert_close(module.layers[0](x, moved, 0.0, [0] * 4)[:12], expected)


def changed(tokens, chosen):
    values = [table.copy() for table in tokens.values]
    for token in chosen:
        values[tokens.kind[token]][tokens.row[token]] += 1
    return replace(tokens, values=tuple(values))


def test_nothing_later_in_time_changes_a_prediction(instruction_set):
    parameters, tokens, _ = network_case(SMALL, [40])
    before, after = (predict(SMALL, parameters, t) for t in (tokens, changed(tokens, range(23, 40))))
    np.testing.assert_array_equal(before[:23], after[:23])
    assert (before[23:40] != after[23:40]).all()


def test_no_other_patient_changes_a_prediction(instruction_set):
    parameters, tokens, _ = network_case(SMALL, [7, 19, 3, 12])
    together = predict(SMALL, parameters, tokens)
    for patient in range(4):
        alone = predict(SMALL, parameters, take_tokens(tokens, np.array([patient])))
        np.testing.assert_array_equal(alone, together[tokens.offsets[patient] : tokens.offsets[patient + 1]])


def test_a_step_repeats_bit_for_bit_and_threads_change_only_rounding(instruction_set):
    case = network_case(SMALL, [30, 11, 50, 8, 23] * 4)
    first, again, many = (fused(SMALL, *case, dropout=0.1, threads=threads) for threads in (2, 2, 32))
    np.testing.assert_array_equal(first[2], again[2])
    np.testing.assert_array_equal(first[0], many[0])
    np.testing.assert_allclose(first[2], many[2], atol=1e-5 * np.abs(first[2]).max())


@functools.cache
def very_long_case():
    """Too long for attention's weights to be kept, so the backward pass works them out again."""
    architecture = replace(SMALL, layers=1, heads=8)
    case = architecture, *network_case(architecture, [1150]), 0.0
    return case, step_references(*case)


def test_a_very_long_trajectory_matches_the_reference(instruction_set):
    case, references = very_long_case()
    assert_step_is_right(fused(*case), case[0], references)
