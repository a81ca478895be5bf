"""Turns anyone's predictions into chains, keeping only the links with weight and the nodes that they read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats, Ints, runs_from
from dltmle.estimand.links import NONE, Slot, build_links
from dltmle.estimand.paths import Paths
from dltmle.logistic import LOGIT_LIMIT
from dltmle.native import Chains


def any_is_not_binary(constant: Floats, slot: Ints) -> bool:
    """Of these links: whether an observed outcome is neither 0 nor 1, or recurrent events accrue before it."""
    outcome = constant[slot == Slot.OUTCOME]
    return bool(((outcome != 0) & (outcome != 1)).any() or constant[slot == Slot.ONWARD].any())


@dataclass(frozen=True)
class PolicyChains:
    """One policy's chains for a block of patients."""

    chains: Chains[np.ndarray]
    slot: Ints  # of each link

    @property
    def named_arrays(self) -> dict[str, np.ndarray]:
        return vars(self.chains) | {"slot": self.slot}

    @staticmethod
    def of_arrays(arrays: dict[str, np.ndarray]) -> PolicyChains:
        return PolicyChains(Chains(**{name: own for name, own in arrays.items() if name != "slot"}), arrays["slot"])

    @property
    def outcome_links(self) -> Ints:
        """Those that end at an observed outcome."""
        return np.flatnonzero(self.slot == Slot.OUTCOME)

    @property
    def has_measurements(self) -> bool:
        return any_is_not_binary(self.chains.constant, self.slot)

    def weight_and_outcome(self) -> tuple[Floats, Floats]:
        """Each is (patients, horizons): the weight at which the horizon's outcome became known, or 0, and that outcome."""
        chains, links = self.chains, self.outcome_links
        patients, horizons = len(chains.offsets) - 1, chains.odds.shape[1]
        patient = np.repeat(np.arange(patients), np.diff(chains.offsets))[links]
        served = chains.last[links] - chains.first[links]
        cells, _ = runs_from(patient * horizons + chains.first[links], served)
        weight, outcome = np.zeros((2, patients * horizons))
        total = chains.constant[links]
        if (accrues := chains.constant * (self.slot == Slot.ONWARD)).any():  # a recurrent outcome's earlier events
            before = np.append(0, accrues.cumsum())
            total = total + before[links] - before[chains.offsets[patient]]
        weight[cells], outcome[cells] = chains.weight[links].repeat(served), total.repeat(served)
        return weight.reshape(patients, horizons), outcome.reshape(patients, horizons)


def stage_count(periods: int, stops: bool) -> int:
    """A stage is a node's position in time: each period's Q, and where rows can stop the U between each two."""
    return 2 * periods - 1 if stops else periods


def node_stages(paths: Paths) -> Ints:
    of_q = paths.period[paths.candidate_row]
    return np.append(2 * of_q, 2 * paths.period + 1) if paths.stops else of_q


def odds_of(logits: Floats) -> Floats:
    """As float32. The logits may be overwritten."""
    odds = logits.astype(np.result_type(logits, np.float32), copy=False)
    return np.exp(odds.clip(-LOGIT_LIMIT, LOGIT_LIMIT, out=odds), out=odds).astype(np.float32, copy=False)


def build_chains(
    paths: Paths, logits: Floats, probability: Floats, link_weight: Floats, regressed: Ints
) -> PolicyChains:
    """From one policy's (nodes, horizons) logits, its (rows, options) probabilities and its (rows, slots) weights."""
    links = build_links(paths, probability, link_weight != 0, regressed)
    used = np.zeros(paths.nodes, bool)
    used[links.node[links.node != NONE]] = True
    used[links.terms.node] = True
    number = (used.cumsum() - 1).astype(np.int32)  # of each node among those that are kept
    kept = np.flatnonzero(used)
    chains: Chains[np.ndarray] = Chains(
        odds=odds_of(logits[kept]),
        stage=node_stages(paths)[kept].astype(np.int32),
        offsets=np.searchsorted(links.row, paths.offsets).astype(np.int64),
        node=np.where(links.node == NONE, NONE, number[links.node]).astype(np.int32),
        first=links.first.astype(np.int32),
        last=links.last.astype(np.int32),
        weight=link_weight[links.row, links.slot],
        constant=links.constant,
        term_offsets=links.terms.offsets,
        term_node=number[links.terms.node],
        term_coefficient=links.terms.coefficient,
    )
    return PolicyChains(chains, links.slot.astype(np.int8))
