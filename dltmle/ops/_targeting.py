"""The float64 reductions of targeting: C++ on the CPU, and the same per-chain source in CUDA on a GPU.

The kernels give the one derivative that the solver needs. Under autograd, the gradient in `epsilon`, `mass` or
`ratios` is taken through the reference.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dltmle.native import Chains, _cpu
from dltmle.native.cuda import cuda_module
from dltmle.native.tables import EVERY_STAGE
from dltmle.ops import reference
from dltmle.ops._dispatch import check_indices, check_offsets, check_values, host, refuse_forward_mode, require

_DTYPES = {
    "odds": torch.float32,
    "stage": torch.int32,
    "offsets": torch.int64,
    "node": torch.int32,
    "first": torch.int32,
    "last": torch.int32,
    "weight": torch.float64,
    "constant": torch.float64,
    "term_offsets": torch.int64,
    "term_node": torch.int32,
    "term_coefficient": torch.float64,
}


def cumulative_weights(ratios: Tensor, offsets: Tensor, bound: float = torch.inf) -> Tensor:
    """Each patient's running product of `ratios`, capped at `bound`."""
    require(ratios.dim() == 1, "ratios must have one dimension.")
    check_indices("offsets", offsets, ratios)
    refuse_forward_mode("cumulative_weights", ratios)
    weights: Tensor = _cumulate(ratios.double(), offsets.long(), bound)
    return weights


def chain_score(chains: Chains, epsilon: Tensor, mass: Tensor, stage: int = EVERY_STAGE) -> Tensor:
    """Sums over patients, weighted by `mass`, after each logit has moved by `epsilon`, (stages, horizons).

    The rows of the (3, horizons) result are V_1, the score, and the score's derivative in a shift of every stage.
    Given a `stage`, only its links count, only it shifts, and the first row is zero.
    """
    refuse_forward_mode("chain_score", epsilon, mass)
    sums: Tensor = _score(_fields(chains), epsilon.double(), mass.double(), stage)
    return sums


def chain_influence(chains: Chains, epsilon: Tensor) -> Tensor:
    """(2, patients, horizons): each patient's V_1 and score. Their sum less the estimate is the influence value."""
    refuse_forward_mode("chain_influence", epsilon)
    parts: Tensor = _influence(_fields(chains), epsilon.double())
    return parts


def _fields(chains: Chains) -> list[Tensor]:
    return [getattr(chains, name).detach().to(dtype) for name, dtype in _DTYPES.items()]


def _stream(tensor: Tensor) -> tuple[int, int]:
    return tensor.device.index, torch.cuda.current_stream(tensor.device).cuda_stream


def check_chains(chains: Chains, epsilon: Tensor) -> None:
    """What the CPU bindings check, for memory that the host cannot read."""
    c = chains
    require(c.odds.dim() == 2 and c.odds.shape[1] > 0, "odds must be (nodes, horizons).")
    nodes, horizons = c.odds.shape
    require(epsilon.shape[1:] == (horizons,), "epsilon must be (stages, horizons).")
    links, terms = (len(c.node),), (len(c.term_node),)
    fits = c.node.shape == c.first.shape == c.last.shape == c.weight.shape == c.constant.shape == links
    fits &= c.term_node.shape == c.term_coefficient.shape == terms and c.term_offsets.shape == (links[0] + 1,)
    require(fits and c.stage.shape == (nodes,) and c.offsets.dim() == 1, "The chains' arrays differ in length.")
    check_offsets(c.offsets, *links)
    check_offsets(c.term_offsets, *terms, "term_offsets")
    check_values((c.stage >= 0) & (c.stage < len(epsilon)), "epsilon needs a row for every stage.")
    check_values((c.node >= -1) & (c.node < nodes), "node is out of range.")
    check_values((c.term_node >= 0) & (c.term_node < nodes), "term_node is out of range.")


def _on_gpu(fields: list[Tensor], epsilon: Tensor) -> tuple[list[Tensor], tuple[Any, ...]]:
    """The tensors to keep alive during a launch, and the launch's first arguments."""
    require(all(field.device == epsilon.device for field in fields), "The chains are on another device.")
    held = [field.contiguous() for field in (*fields, epsilon.exp())]
    chains = Chains(*held[:-1])
    check_chains(chains, epsilon)
    addresses = [tensor.data_ptr() for tensor in held]
    return held, (len(chains.offsets) - 1, *chains.odds.shape, addresses[:-1], addresses[-1])


def _on_cpu(fields: list[Tensor]) -> _cpu.Chains:
    return _cpu.Chains(Chains(*[host(field, field.dtype) for field in fields]))


@torch.library.custom_op("dltmle::cumulative_weights", mutates_args=())
def _cumulate(ratios: Tensor, offsets: Tensor, bound: float) -> Tensor:
    ratios, offsets = ratios.detach().contiguous(), offsets.contiguous()
    if not ratios.is_cuda:
        return torch.from_numpy(
            _cpu.cumulative_weights(ratios.numpy(), offsets.numpy(), bound, torch.get_num_threads())
        )
    check_offsets(offsets, len(ratios))
    weights = torch.empty_like(ratios)
    with torch.cuda.device(ratios.device):
        cuda_module().cumulative_weights(
            ratios.data_ptr(), offsets.data_ptr(), len(offsets) - 1, bound, weights.data_ptr(), *_stream(ratios)
        )
    return weights


@torch.library.custom_op("dltmle::chain_score", mutates_args=())
def _score(fields: list[Tensor], epsilon: Tensor, mass: Tensor, stage: int) -> Tensor:
    if not epsilon.is_cuda:
        factor, masses = host(epsilon.exp(), torch.float64), host(mass, torch.float64)
        return torch.from_numpy(_on_cpu(fields).score(factor, stage, masses, torch.get_num_threads()))
    _held, arguments = _on_gpu(fields, epsilon)
    patients, _, horizons = arguments[:3]
    require(
        mass.shape == (patients,) and mass.device == epsilon.device, "mass must be (patients,), on the same device."
    )
    cuda, mass = cuda_module(), mass.contiguous()
    parts, sums = mass.new_empty((-(-patients // cuda.PATIENTS_PER_PART), 3, horizons)), mass.new_empty((3, horizons))
    with torch.cuda.device(mass.device):
        cuda.chain_score(*arguments, stage, mass.data_ptr(), parts.data_ptr(), sums.data_ptr(), *_stream(mass))
    return sums


@torch.library.custom_op("dltmle::chain_influence", mutates_args=())
def _influence(fields: list[Tensor], epsilon: Tensor) -> Tensor:
    if not epsilon.is_cuda:
        return torch.from_numpy(_on_cpu(fields).influence(host(epsilon.exp(), torch.float64), torch.get_num_threads()))
    _held, arguments = _on_gpu(fields, epsilon)
    parts = epsilon.new_empty((2, arguments[0], arguments[2]))
    with torch.cuda.device(parts.device):
        cuda_module().chain_influence(*arguments, parts.data_ptr(), *_stream(parts))
    return parts


_cumulate.register_fake(lambda ratios, *_: ratios.new_empty(ratios.shape))
_score.register_fake(lambda fields, epsilon, *_: epsilon.new_empty((3, fields[0].shape[1])))
_influence.register_fake(lambda fields, epsilon: epsilon.new_empty((2, fields[2].shape[0] - 1, fields[0].shape[1])))


@torch.library.custom_op("dltmle::targeting_backward", mutates_args=())
def _backward(op: str, d_out: Tensor, inputs: list[Tensor], fields: list[Tensor], number: float) -> list[Tensor]:
    formulas: dict[str, Callable[..., Tensor]] = {
        "cumulate": lambda ratios: reference.cumulative_weights(ratios, fields[0], number),
        "score": lambda epsilon, mass: reference.chain_score(Chains(*fields), epsilon, mass, int(number)),
        "influence": lambda epsilon: reference.chain_influence(Chains(*fields), epsilon),
    }
    return [slope.contiguous() for slope in torch.func.vjp(formulas[op], *inputs)[1](d_out)]


_backward.register_fake(lambda op, d_out, inputs, *_: [x.new_empty(x.shape) for x in inputs])


def _save_ratios(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.bound = inputs[2]


def _save_chains(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[0], *inputs[1:3])
    ctx.stage = inputs[3:]


def _differentiate_ratios(ctx: Any, d_out: Tensor) -> tuple[Any, ...]:
    ratios, offsets = ctx.saved_tensors
    return _backward("cumulate", d_out, [ratios], [offsets], ctx.bound)[0], None, None


def _differentiate_chains(ctx: Any, d_out: Tensor) -> tuple[Any, ...]:
    saved, count = list(ctx.saved_tensors), len(_DTYPES)
    op, stage = ("score", ctx.stage[0]) if ctx.stage else ("influence", 0)
    return [None] * count, *_backward(op, d_out, saved[count:], saved[:count], stage), *[None] * len(ctx.stage)


_cumulate.register_autograd(_differentiate_ratios, setup_context=_save_ratios)
_score.register_autograd(_differentiate_chains, setup_context=_save_chains)
_influence.register_autograd(_differentiate_chains, setup_context=_save_chains)
