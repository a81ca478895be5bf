"""The estimators by name. A new one is a file and a line in `ESTIMATORS`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from dltmle.errors import OptionError
from dltmle.estimators.gformula import gformula
from dltmle.estimators.ipw import ipw
from dltmle.estimators.onestep import onestep
from dltmle.estimators.solution import Sample, Solution
from dltmle.estimators.tmle import sequential_tmle, tmle


@dataclass(frozen=True)
class Estimator:
    solve: Callable[[Sample], Solution]
    title: str  # as in "We estimated it by ..."
    caveat: str  # what its interval does not allow for
    method: str = ""  # as in "Estimates were ..."
    errors: str = "the efficient influence function"  # as in "Standard errors come from ..."
    uses_weights: bool = True  # in its estimate, which is then 0 where no follower has the event
    uses_values: bool = True  # and so has an estimate where nobody follows the policy
    fades: bool = False  # toward the plug-in, as support runs out
    sequential: bool = False


_NOISE_OF_FITTING = "The interval does not allow for all of the noise of fitting the models, nor for bias if the outcome models or the weights are far from right."
ESTIMATORS = {
    "tmle": Estimator(
        tmle, "longitudinal targeted minimum loss-based estimation", _NOISE_OF_FITTING,
        "targeted with one fluctuation for all periods", fades=True,
    ),
    "onestep": Estimator(
        onestep, "the one-step (augmented inverse probability weighted) estimator",
        f"{_NOISE_OF_FITTING} Heavy weights can also carry this estimate out of its range.",
        "corrected by the mean of the efficient influence function",
    ),
    "ipw": Estimator(
        ipw, "inverse probability weighting",
        "The interval takes the weights as known. It does not allow for their being fitted, which usually makes it too wide (for an odds multiplier, perhaps too narrow), nor for bias if the treatment or censoring model is wrong.",
        "weighted means of the outcomes, with normalized weights", "the influence function of a weighted mean",
        uses_values=False,
    ),
    "gformula": Estimator(
        gformula, "the g-formula, with iterated regressions",
        "The interval is borrowed from the efficient influence function, and is not this estimate's own. It does not allow for bias from the outcome models, which nothing here corrects, so it may not cover.",
        "not targeted, so the intervals may not cover", uses_weights=False,
    ),
}  # fmt: skip
# The ways of targeting, which are the forms of tmle.
TARGETING = {
    "td": ESTIMATORS["tmle"],
    "sequential": replace(
        ESTIMATORS["tmle"], solve=sequential_tmle, method="targeted period by period, from the last", sequential=True
    ),
    "none": ESTIMATORS["gformula"],
}


def choose_estimator(name: str, targeting: str) -> Estimator:
    for option, value, choices in (("estimator", name, ESTIMATORS), ("targeting", targeting, TARGETING)):
        if not isinstance(value, str) or value not in choices:
            raise OptionError(f"--{option} must be one of {', '.join(choices)}, not {value!r}.")
    return TARGETING[targeting] if name == "tmle" else ESTIMATORS[name]
