"""The kernels as `torch.library` ops: C++ on the CPU, Triton and CUDA on a GPU.

`dltmle.ops.reference` has each one in plain PyTorch, with the same signature.
"""

from dltmle.native import BCE, SOFTMAX, SQUARED, Chains, HeadTable
from dltmle.ops import reference
from dltmle.ops._add_norm import add_norm
from dltmle.ops._attention import attention
from dltmle.ops._embed import embed
from dltmle.ops._embed_codes import embed_codes
from dltmle.ops._targeting import chain_influence, chain_score, cumulative_weights
from dltmle.ops._td_loss import td_loss

__all__ = [
    "BCE",
    "SOFTMAX",
    "SQUARED",
    "Chains",
    "HeadTable",
    "add_norm",
    "attention",
    "chain_influence",
    "chain_score",
    "cumulative_weights",
    "embed",
    "embed_codes",
    "reference",
    "td_loss",
]
