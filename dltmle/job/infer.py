"""From chains to a `Result`: targeting for everyone and for each subgroup, then curves, warnings and diagnostics."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from dltmle.data.population import Population
from dltmle.diagnostics.sums import Sums
from dltmle.errors import Notice
from dltmle.estimators.chain_store import ChainStore
from dltmle.estimators.tmle import target_chains
from dltmle.inference.curves import Question, finish_curves
from dltmle.job.result import Reported, Result, with_groups
from dltmle.native.tables import Array
from dltmle.runtime.team import Team

_EXTRAPOLATED_SHARE = 0.01


def default_bound(patients: int) -> float:
    """It grows with the sample, so that the bias of bounding vanishes, and it never bites hard in a small one."""
    return max(50.0, math.sqrt(patients) * math.log(patients) / 5)


@dataclass(frozen=True)
class Evidence:
    chains: ChainStore
    sums: Sums
    population: Population
    impossible: Array | None = None  # (policies, periods): where a policy asks for a switch that nobody ever makes


def infer(
    question: Question, evidence: Evidence, reported: Reported, method: str, team: Team, keep_influence: bool = False
) -> Result:
    population, sums = evidence.population, evidence.sums
    curves, supports, warnings = [], [], []
    influence = None
    groups: list[tuple[int | None, Any]] = [(None, None), *enumerate(population.group_labels)]
    for index, group in groups:
        mass = population.mass if index is None else population.mass * (population.group == index)
        if not mass.any():
            warnings.append(
                Notice(
                    "empty_group",
                    f"Everyone with {question.by} = {group} has weight zero, so that subgroup has no estimate.",
                )
            )
            continue
        targeted = target_chains(
            evidence.chains, mass, population.cluster, method, team, keep_influence and index is None
        )
        if targeted.influence is not None:
            influence = question.span * targeted.influence
        support = sums.support(index, mass.sum())
        finished, notices = finish_curves(question, targeted, support, method, group, evidence.impossible)
        curves.append((group, finished))
        supports.append((group, support.table(question.policies, question.times, question.low, question.span)))
        warnings += notices
    if (share := sums.extrapolated[0] / len(population.mass)) > _EXTRAPOLATED_SHARE:
        warnings.append(
            Notice(
                "extrapolated",
                f"A covariate, such as the year of entry, all but fixes when the study ends for {share:.0%} of patients. No weight can correct for that, so their later outcomes are extrapolated. Choose a horizon that every entrant could reach.",
            )
        )
    diagnostics = {"weights": with_groups(supports), "balance": sums.balance_table(question.policies, question.times)}
    return Result(
        question, curves, reported, diagnostics | sums.calibration_tables(question.times), warnings, [], {}, influence
    )
