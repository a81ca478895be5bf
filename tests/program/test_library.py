"""The ops and the module as other packages use them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from kernel_cases import attention_case, embed_case, network_case, random_chains, random_table

from dltmle import ops
from dltmle.learners.network.engine import CpuEngine, Regularization
from dltmle.nn import Architecture, Transformer
from dltmle.runtime.team import Team

NETWORK = Architecture((2, 5, 1), 9, 7, value_dim=8, hidden=12, layers=2, heads=2)


def strided(x):
    """The same values with gaps between them in memory."""
    return torch.stack([x, x], -1)[..., 0].detach().requires_grad_(x.is_floating_point())


def cases():
    """For each op: a function of tensors that takes `ops` or its reference, and the tensors."""
    (q, k, v), offsets, visible = attention_case([3, 0, 9], 2, 5, branches=True)
    embedding, embed = embed_case((3, 4), (2, 5), 6)
    table = random_table(np.random.default_rng(0), offsets.numpy(), np.array([3, 0, 9]), 4).to("cpu")
    chains, epsilon = random_chains(9, 3).to("cpu"), torch.randn(5, 3).double()
    return {
        "attention": (lambda m, *x: m.attention(*x, offsets.int(), visible=visible, dropout=0.2, seed=1), [q, k, v]),
        "embed": (lambda m, *x: embed(m.embed)(*x), embedding),
        "td_loss": (lambda m, x: m.td_loss(x, table), [torch.randn(12, 4)]),
        "chain_score": (lambda m, *x: m.chain_score(chains, *x), [epsilon, torch.rand(9).double()]),
        "chain_influence": (lambda m, x: m.chain_influence(chains, x), [epsilon]),
        "cumulative_weights": (lambda m, x: m.cumulative_weights(x, offsets, 2.0), [torch.rand(12).double() + 0.7]),
    }


@pytest.mark.parametrize("name", cases())
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_an_op_compiles_whole_and_takes_strided_input_under_autograd(name, backend):
    function, tensors = cases()[name]
    torch.compiler.reset()  # which allows one function only a few compiled forms

    def outputs(call):
        leaves = [strided(x) for x in tensors]
        out = call(*leaves)
        return [out, *torch.autograd.grad(out.square().sum(), leaves)]

    expected = outputs(lambda *x: function(ops.reference, *x))
    for call in (
        lambda *x: function(ops, *x),
        torch.compile(lambda *x: function(ops, *x), fullgraph=True, backend=backend),
    ):
        torch.testing.assert_close(outputs(call), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", cases())
@pytest.mark.parametrize(("power", "eager"), [(1, True), (2, True), (2, False)])
def test_a_second_derivative_is_right_or_refused(name, power, eager, monkeypatch):
    function, tensors = cases()[name]
    for module in ("_embed", "_td_loss"):
        monkeypatch.setattr(f"dltmle.ops.{module}.is_plain_eager", lambda *_: eager)

    def of_penalty(module):
        leaves = [strided(x) for x in tensors]
        loss = (function(module, *leaves) ** power).sum()
        penalty = sum(own.square().sum() for own in torch.autograd.grad(loss, leaves, create_graph=True))
        return torch.autograd.grad(loss + penalty, leaves)

    expected = of_penalty(ops.reference)
    try:
        torch.testing.assert_close(of_penalty(ops), expected, rtol=1e-3, atol=1e-3)
    except RuntimeError as refusal:
        assert "no autograd formula" in str(refusal) or "second derivative" in str(refusal)


@pytest.mark.parametrize("name", cases())
def test_a_forward_mode_derivative_is_refused_and_the_reference_has_it(name):
    function, tensors = cases()[name]
    tensors = tuple(own.detach() for own in tensors)
    directions = tuple(map(torch.randn_like, tensors))
    with pytest.raises(NotImplementedError, match=f"ops.reference.{name} has"):
        torch.func.jvp(lambda *x: function(ops, *x), tensors, directions)
    assert torch.func.jvp(lambda *x: function(ops.reference, *x), tensors, directions)[1].any()


@pytest.mark.parametrize("name", cases())
def test_an_op_passes_opcheck(name):
    function, tensors = cases()[name]
    calls = []

    class Recorder(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, op, types, args=(), kwargs=None):
            if getattr(op, "namespace", None) == "dltmle":
                calls.append((op, args))
            return op(*args, **kwargs or {})

    with Recorder():
        function(ops, *[strided(x) for x in tensors])
    ((op, args),) = calls
    assert set(torch.library.opcheck(op, args).values()) == {"SUCCESS"}


@pytest.mark.parametrize("shared", [False, True])
def test_weights_move_between_the_module_and_the_fused_step(shared):
    architecture = replace(NETWORK, shared_embedding=shared)
    _, tokens, _ = network_case(architecture, [4, 11])
    module, plain = Transformer(architecture), Transformer(architecture, reference=True)
    plain.load_state_dict(module.state_dict())
    fused = torch.from_numpy(CpuEngine(architecture, Regularization(), 1, Team()).predict(tokens, module.flat()))
    for network in (module, plain, torch.compile(module, fullgraph=True, backend="aot_eager")):
        torch.testing.assert_close(network(tokens.to("cpu")), fused, rtol=1e-5, atol=1e-5)
