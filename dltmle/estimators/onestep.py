"""The one-step, or augmented inverse probability weighted, estimator: the plug-in plus the score."""

from __future__ import annotations

import numpy as np

from dltmle.estimators.solution import Sample, Solution


def onestep(sample: Sample) -> Solution:
    epsilon = sample.no_fluctuation()
    means = sample.means(epsilon)
    influence = sample.efficient_influence(epsilon, means)
    return Solution(means.plug_in + means.score, influence, np.zeros_like(means.score), epsilon, plug_in=means.plug_in)
