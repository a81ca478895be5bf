"""Random inputs for the kernels, and the rule that their results are held to."""

from dataclasses import replace

import numpy as np
import torch

from dltmle import ops
from dltmle.arrays import offsets_of
from dltmle.native import Architecture, Chains, HeadTable, Tokens
from dltmle.nn import Transformer

TILE_EDGES = [0, 1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 0, 31, 32, 33, 63, 64, 65]
SMALL = Architecture((2, 5, 1), 9, 7, value_dim=16, hidden=20, layers=2, heads=8)
NETWORKS = {
    "heads of 3": SMALL,
    "heads of 10": Architecture((0, 33, 3, 2), 4, 35, layers=3),
    "odd sizes": Architecture((3, 1), 3, 1, value_dim=9, kind_dim=1, time_dim=3, hidden=7, layers=1, heads=1),
    "codes": replace(SMALL, vocabulary=50),
    "shared embedding": replace(SMALL, shared_embedding=True, heads=2),
}


def assert_near(got, plain, exact, name=""):
    """No further from the float64 answer than twice plain PyTorch is, plus eight roundings of its largest value. NaN fails."""
    got, plain, exact = (torch.as_tensor(x).detach().cpu() for x in (got, plain, exact))
    assert got.shape == exact.shape, name
    if exact.numel():
        error, allowed = ((x.double() - exact).abs().max() for x in (got, plain))
        rounding = 8 * torch.finfo(plain.dtype).eps * exact.abs().max()
        assert error <= 2 * allowed + rounding, f"{name}: off by {error:.3g}, and PyTorch by {allowed:.3g}"


def compare_op(kernel, reference, tensors, device="cpu"):
    """Holds an op's output and every gradient to the rule. `kernel` and `reference` take the tensors alone."""

    def outputs(function, dtype, place):
        leaves = [x.detach().to(place, dtype).requires_grad_() for x in tensors]
        out = function(*leaves)
        direction = torch.randn(out.shape, generator=torch.Generator().manual_seed(1)).to(tensors[0].dtype)
        return [out, *torch.autograd.grad(out, leaves, direction.to(place, out.dtype))]

    dtype = tensors[0].dtype
    answers = outputs(kernel, dtype, device), outputs(reference, dtype, "cpu"), outputs(reference, torch.float64, "cpu")
    for index, three in enumerate(zip(*answers, strict=True)):
        assert_near(*three, name=f"gradient {index}" if index else "output")


def attention_case(lengths, heads, dim, branches=False, dtype=torch.float32):
    generator = torch.Generator().manual_seed(sum(lengths) + dim)
    tensors = list(torch.randn(3, sum(lengths), heads, dim, generator=generator).to(dtype))
    visible = torch.cat([torch.randint(n + 1, (n,), generator=generator) for n in lengths]) if branches else None
    return tensors, torch.tensor(offsets_of(lengths)), visible


def embed_case(counts, features, dim):
    generator = torch.Generator().manual_seed(dim)
    kinds = torch.repeat_interleave(torch.tensor(counts))[torch.randperm(sum(counts), generator=generator)]
    periods = torch.randint(37, kinds.shape, generator=generator)
    shapes = [*zip(counts, features, strict=True), *[(n, dim) for n in features], *[(dim,)] * len(counts)]
    tensors = [torch.randn(shape, generator=generator) for shape in [*shapes, (len(counts), 3), (37, 5)]]

    def call(embed):
        n = len(counts)
        return lambda *x: embed(
            x[:n], x[n : 2 * n], x[2 * n : 3 * n], kinds.to(x[0].device), periods.to(x[0].device), *x[-2:]
        )

    return tensors, call


def codes_case(sizes, vocabulary, dim, dtype=torch.float32):
    """A table, and sets of these sizes. Some codes repeat within a set, and some are in none."""
    generator = torch.Generator().manual_seed(dim)
    codes = torch.randint(vocabulary, (sum(sizes),), generator=generator)
    table = torch.randn(vocabulary, dim, generator=generator).to(dtype)
    return [table], {"codes": codes, "offsets": torch.tensor(offsets_of(sizes))}


def random_table(rng, offsets, trained, columns):
    """Two entries of any loss on each trained token, with up to three terms from the same patient."""
    patient = np.repeat(np.arange(len(trained)), 2 * trained)
    token = offsets[patient] + rng.integers(trained[patient].clip(1))
    count, loss = rng.integers(1, columns + 1, len(token)), rng.integers(3, size=len(token))
    terms = rng.integers(4, size=len(token)) * (loss != ops.SOFTMAX)
    owner = np.repeat(np.arange(len(token)), terms)
    return HeadTable(
        token.astype(np.int32),
        rng.integers(columns - count + 1).astype(np.int32),
        count.astype(np.int32),
        loss.astype(np.int32),
        rng.random(len(token), np.float32),
        np.where(loss == ops.SOFTMAX, rng.integers(count), rng.random(len(token)) / 4).astype(np.float32),
        offsets_of(terms),
        rng.integers(offsets[patient[owner]], offsets[patient[owner] + 1]).astype(np.int32),
        rng.integers(columns - count[owner] + 1).astype(np.int32),
        rng.random(len(owner), np.float32) / 4,
    )


def network_case(architecture, lengths, seed=0):
    """Weights, tokens with a few branches after each patient's own, and a head table."""
    rng, trained = np.random.default_rng(seed), np.array(lengths, np.int32)
    branches = rng.integers(trained // 2 + 2)
    offsets = offsets_of(trained + branches)
    visible = np.concatenate(
        [np.append(np.arange(n), rng.integers(n + 1, size=b)) for n, b in zip(trained, branches, strict=True)]
    )
    kind = rng.integers(len(architecture.features), size=offsets[-1]).astype(np.int32)
    row = np.zeros_like(kind)
    for number in range(len(architecture.features)):
        row[kind == number] = np.arange((kind == number).sum())
    values = tuple(rng.standard_normal(((kind == k).sum(), n), np.float32) for k, n in enumerate(architecture.features))
    period = rng.integers(architecture.periods, size=len(kind)).astype(np.int32)
    baseline = rng.standard_normal((len(kind), architecture.columns), np.float32)
    tokens = Tokens(offsets, trained, kind, period, row, visible.astype(np.int32), values, baseline)
    if architecture.vocabulary:
        code_offsets = offsets_of(rng.integers(4, size=len(kind)))
        codes = rng.integers(architecture.vocabulary, size=code_offsets[-1]).astype(np.int32)
        tokens = replace(tokens, codes=codes, code_offsets=code_offsets)
    parameters = architecture.initialize(rng) + 0.05 * rng.standard_normal(architecture.size, np.float32)
    return parameters, tokens, random_table(rng, offsets, trained, architecture.columns)


def reference_module(architecture, parameters, tokens, dtype, dropout=0.0):
    module = Transformer(architecture, dropout=dropout, reference=True)
    module.load_flat(parameters)
    moved = tokens.to("cpu")
    return module.to(dtype), replace(moved, values=tuple(x.to(dtype) for x in moved.values))


def step_references(architecture, parameters, tokens, table, dropout):
    """Plain PyTorch's logits, loss and every gradient, with dropout's seed 7, in float32 and in float64."""

    def reference(dtype):
        module, moved = reference_module(architecture, parameters, tokens, dtype, dropout)
        logits = module(moved, seed=7)
        loss = ops.reference.td_loss(logits, table.to("cpu"))
        loss.backward()
        gradients = {key: value.grad for key, value in module.named_parameters()}
        return {"logits": logits.detach(), "loss": loss.detach()} | gradients

    return reference(torch.float32), reference(torch.float64)


def assert_step_is_right(answer, architecture, references):
    """Holds a fused step's logits, loss and every gradient to the rule."""
    (logits, loss, gradient), (plain, exact) = answer, references
    got = {"logits": logits, "loss": np.float64(loss)} | architecture.split(gradient)
    assert got.keys() == exact.keys()
    for key in got:
        assert_near(got[key], plain[key], exact[key], key)


def random_chains(patients, horizons, stages=5, seed=0):
    rng = np.random.default_rng(seed)
    nodes, offsets = 3 * patients + 1, offsets_of(rng.integers(8, size=patients))
    links = offsets[-1]
    ends, terms = (
        np.sort(rng.integers(horizons + 1, size=(2, links)), 0).astype(np.int32),
        offsets_of(rng.integers(3, size=links)),
    )
    return Chains(
        np.exp(rng.normal(size=(nodes, horizons))).astype(np.float32),
        rng.integers(stages, size=nodes).astype(np.int32),
        offsets,
        np.where(rng.random(links) < 0.2, -1, rng.integers(nodes, size=links)).astype(np.int32),
        *ends,
        rng.normal(size=links),
        rng.random(links),
        terms,
        rng.integers(nodes, size=terms[-1]).astype(np.int32),
        rng.random(terms[-1]),
    )
