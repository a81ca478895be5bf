"""Chooses what the network is told of the history, beside the columns themselves.

Among hundreds of idle inputs a small network finds nothing before it overfits, and from a number's value alone it learns a
threshold slowly. So it gets the few signals that show most in what is still unexplained, each as ramps between quantiles.
"""

from __future__ import annotations

import itertools

import numpy as np

from dltmle.learners.search.bank import BINS, Lead, Scan
from dltmle.learners.search.regressions import Unexplained
from dltmle.learners.search.signals import Column, Ramp, Reader, Signal, Step, factors_of
from dltmle.learners.search.thresholds import with_better_thresholds

_MOST_SIGNALS, _LEAST_CHI_SQUARED = 20, 24.0
_FAVOUR_OF_COLUMNS = 1.5  # the network can combine columns for itself
_QUANTILES, _SAMPLE = (0.01, 0.12, 0.35, 0.65, 0.88, 0.99), 8192


def _without(lead: Lead, unexplained: Unexplained) -> Unexplained:
    """What is left once each of the signal's bins has had a mean of its own."""
    bins, left = lead.binned.bins.astype(np.intp), []
    for residual, information in zip(unexplained.residual, unexplained.information, strict=True):
        means = np.bincount(bins, residual, BINS) / (np.bincount(bins, information, BINS) + 1)
        left.append(residual - information * means.astype(np.float32)[bins])
    return Unexplained(np.array(left), unexplained.information)


def _promise(lead: Lead) -> float:
    return lead.chi_squared * (_FAVOUR_OF_COLUMNS if isinstance(lead.binned.signal, Column) else 1)


def _sharp_step(reader: Reader, step: Step, unexplained: Unexplained) -> Signal:
    """The step with its cuts at their best places. The network could never make up for an edge that is a little off."""
    information, values = unexplained.information, reader(step)
    centred = values - (information @ values / information.sum(1))[:, None]
    effects = (centred * unexplained.residual).sum(1) / ((centred**2 * information).sum(1) + 1)
    left = unexplained.residual - information * centred * effects[:, None]
    return with_better_thresholds(reader, step, effects, Unexplained(left, information))


def _coded(reader: Reader, lead: Lead, unexplained: Unexplained) -> list[Signal]:
    signal = lead.binned.signal
    sample = reader(signal)[:: 1 + reader.rows // _SAMPLE]
    knots = [] if lead.two_valued else np.unique(np.quantile(sample, _QUANTILES).round(3)).tolist()
    ramps = [Ramp(signal, start, end, True) for start, end in itertools.pairwise(knots)]
    cuts = dict.fromkeys([lead.cut] if lead.two_valued else [lead.cut, lead.cut_beside_line])
    steps = [_sharp_step(reader, Step(signal, lead.binned.edge(cut)), unexplained) for cut in cuts]
    return [*ramps, *steps, *[factor for step in steps for factor in factors_of(step)]]


def network_inputs(reader: Reader, leads: list[Lead], unexplained: Unexplained) -> list[Signal]:
    """One at a time, each for what the earlier ones leave, so that a strong confounder's many guises do not crowd out the rest."""
    inputs: list[Signal] = []
    for _ in range(_MOST_SIGNALS):
        if not (leads := [lead for lead in leads if lead.chi_squared >= _LEAST_CHI_SQUARED]):
            break
        best = max(leads, key=_promise)
        inputs += _coded(reader, best, unexplained)
        unexplained = _without(best, unexplained)
        leads = Scan.of(unexplained).leads([lead.binned for lead in leads if lead is not best])
    return inputs
