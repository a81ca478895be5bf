"""Chooses what the network is told of the history, beside the columns themselves.

Among hundreds of idle inputs a small network finds nothing before it overfits, and from a number's value alone it learns a
threshold slowly. So it gets the few signals that show most in what is still unexplained, each as ramps between quantiles.
"""

from __future__ import annotations

import itertools

import numpy as np

from dltmle.learners.search.bank import Lead
from dltmle.learners.search.signals import Ramp, Reader, Signal, Step

_MOST_SIGNALS, _LEAST_CHI_SQUARED, _MOST_CORRELATION = 16, 24.0, 0.85
_QUANTILES, _SAMPLE = (0.01, 0.12, 0.35, 0.65, 0.88, 0.99), 8192


def network_inputs(reader: Reader, leads: list[Lead]) -> list[Signal]:
    inputs: list[Signal] = []
    taken: list[np.ndarray] = []
    for lead in sorted(leads, key=lambda lead: -lead.chi_squared):
        if lead.chi_squared < _LEAST_CHI_SQUARED or len(taken) == _MOST_SIGNALS:
            break
        signal = lead.binned.signal
        sample = reader(signal)[:: 1 + reader.rows // _SAMPLE]
        standard = (sample - sample.mean()) / (sample.std() + 1e-9)
        if any(abs(standard @ other) > _MOST_CORRELATION * len(sample) for other in taken):
            continue
        taken.append(standard)
        knots = [] if lead.two_valued else np.unique(np.quantile(sample, _QUANTILES).round(3)).tolist()
        inputs += [Ramp(signal, start, end, True) for start, end in itertools.pairwise(knots)]
        inputs.append(Step(signal, lead.binned.edge(lead.cut)))
    return inputs
