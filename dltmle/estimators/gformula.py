"""The g-formula by iterated regressions: the mean of V_1 as it was fitted.

The spread of V_1 alone would leave out all the noise of fitting, so it borrows the efficient influence value.
"""

from __future__ import annotations

import numpy as np

from dltmle.estimators.solution import Sample, Solution


def gformula(sample: Sample) -> Solution:
    epsilon = sample.no_fluctuation()
    means = sample.means(epsilon)
    influence = sample.efficient_influence(epsilon, means)
    return Solution(means.plug_in, influence, np.zeros_like(means.score), epsilon, plug_in=means.plug_in)
