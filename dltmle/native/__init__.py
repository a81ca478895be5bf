"""The compiled kernels and the tables that they read. Nothing here imports torch."""

from dltmle.native.architecture import Architecture
from dltmle.native.tables import BCE, SOFTMAX, SQUARED, Chains, HeadTable, Tokens

__all__ = ["BCE", "SOFTMAX", "SQUARED", "Architecture", "Chains", "HeadTable", "Tokens"]
