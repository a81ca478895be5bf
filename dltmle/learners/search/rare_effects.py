"""Finds the few items that matter among thousands that do not, and their effects.

Each item is two indicators: present now, and present ever. Most have no effect. The others' effects on the responses come
from a mixture of normals that is learned from all the items, so an item that is plain in one response is believed more
readily in another. The share that have an effect is learned apart for each band of frequency, so that thousands of very rare
codes do not raise the bar for the commoner ones. The likely items are then fitted together, each under its own chance of
having an effect.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats, Ints, gather_runs
from dltmle.estimand.block import Block
from dltmle.learners.products import weighted_products
from dltmle.learners.search.rare import Entries, Scores, so_far, version_by_row
from dltmle.learners.search.regressions import Regressions

_VERSIONS = 5
_LEAST_PATIENTS = 4  # who have an item, for it to be tried
_LEAST_CHANCE, _CERTAIN, _MOST_INDICATORS = 0.05, 0.99, 500
_LEAST_VARIANCE, _ITERATIONS = 0.015, 30
_BAND = 3  # the ratio of the most patients to the fewest, among the items of one band


@dataclass(frozen=True)
class _Evidence:
    """Each is (indicators, responses). An effect is estimated by score / information."""

    score: Floats
    information: Floats


def _for_each_version(parts: list[Floats] | Floats) -> list[Floats]:
    """From sums over each remainder's patients: those over all the other patients, and then that over everyone."""
    whole = np.sum(parts, axis=0)
    return [*[whole - part for part in parts], whole]


@dataclass(frozen=True)
class _Prior:
    """Besides no effect: effects in the main direction, in the opposite one, and in any."""

    share: Floats  # (3, indicators)
    mean: Floats  # (3, responses)
    variance: Floats

    def posterior(self, evidence: _Evidence) -> tuple[Floats, Floats, Floats]:
        """Each indicator's chance of each kind, (3, indicators), and its effects' mean and variance if it is of that kind."""
        mean, variance = self.mean[:, None], self.variance[:, None]
        spread = 1 / (evidence.information + 1 / variance)
        centre = spread * (evidence.score + mean / variance)
        log_odds = (centre**2 / spread - mean**2 / variance + np.log(spread / variance)).sum(2) / 2
        log_odds += np.log(self.share / (1 - self.share.sum(0)))
        return np.exp(log_odds - np.logaddexp(0, np.logaddexp.reduce(log_odds))), centre, spread


def _shares(chance: Floats, band: Ints) -> Floats:
    """Each band's share with an effect is drawn toward that of all. The kinds of effect have the same proportions in every band."""
    overall = (chance.sum(1) + 0.2) / (len(band) + 10)
    in_band = (np.bincount(band, chance.sum(0)) + 1) / (np.bincount(band) + 1 / overall.sum())
    return np.outer(overall / overall.sum(), in_band[band])


def _learned_prior(evidence: _Evidence, band: Ints) -> _Prior:
    """By expectation and maximization, with one made-up indicator of each kind and ten with no effect to steady it."""
    count, strongest = len(evidence.score), np.argsort(-(evidence.score**2 / (evidence.information + 1)).sum(1))[:15]
    _, sizes, directions = np.linalg.svd((evidence.score / (evidence.information + 1))[strongest], full_matrices=False)
    start = np.outer([1, -1, 0], directions[0] * sizes[0] / np.sqrt(len(strongest)) / 2)
    prior = _Prior(np.full((3, count), min(0.05, 3 / count)), start, np.full(start.shape, 0.1))
    for _ in range(_ITERATIONS):
        chance, centre, spread = prior.posterior(evidence)
        members = chance.sum(1, keepdims=True)
        mean = np.einsum("ki,kir->kr", chance, centre) / (members + 1) * [[1], [1], [0]]
        squares = np.einsum("ki,kir->kr", chance, (centre - mean[:, None]) ** 2 + spread)
        variance = ((squares + 0.3) / (members + 1)).clip(_LEAST_VARIANCE)
        prior = _Prior(_shares(chance, band), mean, variance)
    return prior


def _evidence(block: Block, regressions: Regressions, entries: Entries, ever: bool, items: int) -> list[_Evidence]:
    """For each version. An item that is present ever counts from its first row to the patient's last."""
    version = version_by_row(block, _VERSIONS)[entries.row]
    parts: list[Floats] = []
    for values in (regressions.unexplained.residual, regressions.unexplained.information):
        sums = []
        for own in values:
            at_entries = own[entries.row]
            if ever:
                running = so_far(block, own)
                at_entries += running[block.offsets[1:][block.patient[entries.row]] - 1] - running[entries.row]
            sums.append(np.bincount(version * items + entries.item, at_entries, _VERSIONS * items).astype(float))
        parts.append(np.stack(sums, 1).reshape(_VERSIONS, items, -1))
    score, information = parts
    spared = 1 - information.sum(0) / regressions.unexplained.information.sum(1)  # a common item is near the intercept
    return [
        _Evidence(own, (size * spared).clip(0))
        for own, size in zip(_for_each_version(score), _for_each_version(information), strict=True)
    ]


def _priors_of_indicators(block: Block, regressions: Regressions, entries: Entries, ever: bool, band: Ints) -> Floats:
    """(chance, mean or variance; versions and then everyone; items; responses): each item's own normal prior."""
    versions = _evidence(block, regressions, entries, ever, len(band))
    prior, answers = _learned_prior(versions[-1], band), []
    for evidence in versions:
        chance = prior.posterior(evidence)[0].T
        mean = chance @ prior.mean
        variance = chance @ (prior.variance + prior.mean**2) - mean**2
        answers.append([np.broadcast_to(chance.sum(1, keepdims=True), mean.shape), mean, variance])
    return np.swapaxes(answers, 0, 1)


def _joint_effects(block: Block, regressions: Regressions, rows: Ints, columns: Ints, priors: Floats) -> Floats:
    """One Newton step for the indicators together, beside the regressions' own terms. They are 1 at (rows, columns)."""
    from scipy import sparse

    chance, mean, variance = priors
    x = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (block.rows, chance.shape[1]))
    version, effects = version_by_row(block, _VERSIONS), np.zeros(mean.shape)
    base, unexplained = regressions.base, regressions.unexplained
    for response, (residual, information) in enumerate(zip(unexplained.residual, unexplained.information, strict=True)):
        products, scores = [], []
        for own in (np.flatnonzero(version == number) for number in range(_VERSIONS)):
            indicators, regressors = x[own], base[:, own]
            weighted = indicators.T * information[own]
            across, of_base = weighted @ regressors.T, weighted_products(regressors, information[own])
            products.append(np.block([[(weighted @ indicators).toarray(), across], [across.T, of_base]]))
            scores.append(np.append(indicators.T @ residual[own], regressors @ residual[own]))
        for number, (product, score) in enumerate(
            zip(_for_each_version(products), _for_each_version(scores), strict=True)
        ):
            likely = np.flatnonzero(chance[number, :, 0] > _LEAST_CHANCE)
            kept = np.append(likely, x.shape[1] + np.arange(len(base)))
            precision = np.append(1 / variance[number, likely, response], regressions.ridge[response])
            pull = score[kept] + precision * np.pad(mean[number, likely, response], (0, len(base)))
            solved = np.linalg.solve(product[np.ix_(kept, kept)] + np.diag(precision), pull)
            effects[number, likely, response] = solved[: len(likely)]
    return effects


def fit_scores(block: Block, regressions: Regressions, entries: Entries) -> Scores | None:
    """None if no item is likely to have an effect. The `regressions` have no terms yet."""
    items, patients = np.unique(entries.first_of_each_patient(block.patient).item, return_counts=True)
    if not len(items := items[patients >= _LEAST_PATIENTS]):
        return None
    band = (np.log(patients[patients >= _LEAST_PATIENTS] / _LEAST_PATIENTS) / np.log(_BAND)).astype(int)
    now = entries.among(items)
    timings = [now, now.first_of_each_patient(block.patient)]
    priors = np.concatenate(
        [_priors_of_indicators(block, regressions, own, bool(ever), band) for ever, own in enumerate(timings)], 2
    )
    # Indicators are numbered as timing * items + item. Each version chooses by its own evidence alone.
    for chance in priors[0]:
        chance[np.argsort(-chance[:, 0], kind="stable")[_MOST_INDICATORS:]] = 0
    chosen = np.flatnonzero((priors[0, :, :, 0] > _LEAST_CHANCE).any(0))
    if not len(chosen):
        return None
    present = now.among(chosen[chosen < len(items)])
    first = timings[1].among(chosen[chosen >= len(items)] - len(items))
    later_rows, runs = gather_runs(block.offsets, block.patient[first.row])
    entry = np.repeat(np.arange(len(first.row)), np.diff(runs))
    since = later_rows >= first.row[entry]
    rows = np.append(present.row, later_rows[since])
    columns = np.append(present.item, (chosen < len(items)).sum() + first.item[entry[since]])
    joint = _joint_effects(block, regressions, rows, columns, priors[:, :, chosen])

    used, position = np.unique(chosen % len(items), return_inverse=True)
    effects = np.zeros((_VERSIONS + 1, 2, len(used), joint.shape[2]), np.float32)
    effects[:, chosen // len(items), position] = joint
    by_size = chosen[np.argsort(-np.abs(joint[-1]).max(1), kind="stable")]
    certain = items[by_size[priors[0, -1, by_size, 0] > _CERTAIN] % len(items)]
    return Scores(tuple(items[used].tolist()), effects, tuple(dict.fromkeys(certain.tolist())))
