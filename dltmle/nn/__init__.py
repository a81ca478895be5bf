"""The transformer as a torch module. torch is imported when it is first used, as the CPU path trains without it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dltmle.native import Architecture, Tokens

if TYPE_CHECKING:
    from dltmle.nn.transformer import Transformer

__all__ = ["Architecture", "Tokens", "Transformer"]


def __getattr__(name: str) -> Any:
    if name != "Transformer":
        raise AttributeError(f"module 'dltmle.nn' has no attribute '{name}'")
    from dltmle.nn.transformer import Transformer

    return Transformer
