"""Signals in words. Cuts and knots are left out, as each fold finds its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from dltmle.learners.search.signals import Column, Least, Over, Product, Ramp, Signal, Step, Sum, Summary

_OVER = {
    Over.HIGHEST: "highest", Over.LOWEST: "lowest", Over.MEAN: "mean", Over.SPREAD: "spread", Over.TOTAL: "total",
    Over.FADING: "fading mean", Over.RECENCY: "recency", Over.RUN: "run",
}  # fmt: skip


def in_words(signal: Signal, names: Mapping[str, Sequence[str]]) -> str:
    """`names` has each source's columns. The last of them stands for any beyond it."""

    def words(part: Signal) -> str:
        match part:
            case Column(source, index):
                return names[source][min(index, len(names[source]) - 1)]
            case Summary(Over.LAG, lag, of):
                return f"{'first' if not lag else 'lag'}({words(of)}{f', {lag:g}' if lag > 1 else ''})"
            case Summary(over, span, of):
                window = f", last {span:g}" if span >= 1 else ""
                return f"{_OVER[Over(over)]}({words(of)}{window})"
            case Step(of, _, above):
                return f"{words(of)} is {'high' if above else 'low'}"
            case Ramp(of, start, end, bends):
                return f"{words(of)}, where {'high' if end > start else 'low'}" if bends else words(of)
            case Sum(parts, weights):
                if len(parts) > 3 and all(isinstance(own, Column) for own in parts):
                    return "a score of many covariates"
                signed = [
                    f"{'-' if weight < 0 else '+'} {words(own)}" for own, weight in zip(parts, weights, strict=True)
                ]
                return f"({' '.join(signed).removeprefix('+ ')})"
            case Least(parts, weights):
                signed = [("-" if weight < 0 else "") + words(own) for own, weight in zip(parts, weights, strict=True)]
                return f"least({', '.join(signed)})"
            case Product(parts):
                return (" and " if all(isinstance(own, Step) for own in parts) else " times ").join(map(words, parts))

    return words(signal)
