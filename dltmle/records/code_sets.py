"""Which of a source's codes each of a protocol's sets holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.arrays import Flags
from dltmle.errors import DataError, Notice, OptionError, counted, listed
from dltmle.records.events import BIRTH, DEATH, OBSERVED, Source
from dltmle.records.protocol import SETS, Protocol


def in_set(flags: Flags) -> pl.Expr:
    """Whether an event's code is one of those that are flagged."""
    return pl.lit(pl.Series(flags)).gather(pl.col("code"))


def named_sets(protocol: Protocol) -> dict[str, tuple[str, ...]]:
    return protocol.sets | {f"covariates.{name}": codes for name, codes in protocol.covariates.items()}


def check_patterns(protocol: Protocol, source: Source) -> None:
    """Before anything is read."""
    for key, patterns in named_sets(protocol).items():
        for pattern in patterns:
            if problem := source.check_pattern(pattern):
                raise OptionError(f"{protocol.name}: {key} has '{pattern}'. {problem}.")


@dataclass(frozen=True)
class CodeSets:
    """Each array has a flag for each of the source's `codes`."""

    codes: pl.Series
    named: dict[str, Flags]  # as the protocol gives them, by the keys of `named_sets`
    entry: Flags
    exclude: Flags
    treatment: Flags
    outcome: Flags
    competing: Flags  # with any death that the protocol does not name
    end: Flags
    covariates: dict[str, Flags]
    birth: Flags
    death: Flags
    observed: Flags
    others: Flags  # those for the column of codes
    notes: list[Notice]
    warnings: list[Notice]


def match_codes(protocol: Protocol, source: Source, name: str) -> CodeSets:
    """`name` is the source's. A set that matches nothing is refused."""
    codes, named, notes, idle = source.book.codes, {}, [], []
    birth, death, observed = (codes.str.starts_with(start).to_numpy() for start in (BIRTH, DEATH, OBSERVED))
    for key, patterns in named_sets(protocol).items():
        matches = [source.matching(pattern) for pattern in patterns]
        named[key] = np.any(matches, axis=0)
        if not named[key].any():
            raise DataError(
                f"{protocol.name}: {key} matches nothing in {name}: it has {listed(patterns)}.{source.hint(patterns[0])}"
            )
        idle += [f"'{pattern}' in {key}" for pattern, own in zip(patterns, matches, strict=True) if not own.any()]
    warnings = (
        [Notice("code_never_seen", f"These match nothing, though their sets do: {listed(idle)}.")] if idle else []
    )

    sets = {key: named.get(key, np.zeros(len(codes), bool)) for key in SETS}
    if (unnamed := death & ~(sets["outcome"] | sets["competing"] | sets["end"])).any():
        sets["competing"] = sets["competing"] | unnamed
        message = "The protocol does not name death, so it is a competing event. To treat it as a loss, name it in end."
        notes.append(Notice("death_competes", message))
    covariates = {}
    for column in protocol.covariates:
        given = named[f"covariates.{column}"]
        covariates[column] = given & ~sets["treatment"]
        if not covariates[column].any():
            raise DataError(
                f"{protocol.name}: every code of the covariate '{column}' is the treatment's own, and adjusting for those would hide its effect."
            )
        if shared := int((given & sets["treatment"]).sum()):
            message = f"The covariate '{column}' leaves out {counted(shared, 'code')} of the treatment's own."
            warnings.append(Notice("treatment_codes", message))
    taken = np.any(
        [sets["treatment"], sets["end"], birth, death, observed, source.meaningless(), *covariates.values()], axis=0
    )
    return CodeSets(
        codes, named, **sets, covariates=covariates, birth=birth, death=death, observed=observed, others=~taken,
        notes=notes, warnings=warnings,
    )  # fmt: skip
