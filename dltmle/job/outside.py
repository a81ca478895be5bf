"""Targeting and inference for predictions from anyone's model."""

from __future__ import annotations

from typing import Any

import numpy as np

from dltmle._version import __version__
from dltmle.arrays import Flags, Floats, Ints, offsets_of
from dltmle.data.population import Population
from dltmle.data.trajectories import Exit
from dltmle.diagnostics.followers import Outcomes
from dltmle.diagnostics.gravity import gravest_first
from dltmle.diagnostics.tally import Tally
from dltmle.errors import DataError, OptionError, warn
from dltmle.estimand.links import Slot, regression_slots
from dltmle.estimand.paths import Paths
from dltmle.estimators.chain_store import ChainStore
from dltmle.estimators.chains import PolicyChains, build_chains
from dltmle.estimators.reductions import CpuReductions
from dltmle.estimators.weights import default_bound
from dltmle.inference.question import Question
from dltmle.inference.variance import ROBUST
from dltmle.job import record
from dltmle.job.evidence import Evidence
from dltmle.job.infer import infer
from dltmle.job.options import Request
from dltmle.job.result import Result
from dltmle.job.result_file import Reported, Stored
from dltmle.logistic import logit
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.team import Team


def _require(holds: Any, message: str) -> None:
    """`holds` may be an array whose first axis is patients, to name the first at fault."""
    if not np.all(holds):
        place = np.argwhere(~np.asarray(holds))[0] if np.ndim(holds) else ()
        where = "".join(f" ({axis} index {index})" for axis, index in zip(("patient", "period"), place, strict=False))
        raise DataError(f"{message}{where}.")


def _paths(final: Floats, lengths: Ints, periods: int, survival: bool, actions: int) -> Paths:
    """Each row has a branch for each of the policy's actions. `final` is the outcome that each trajectory ends on."""
    offsets = offsets_of(lengths)
    rows, last = np.arange(offsets[-1]), offsets[1:] - 1
    exit, outcome = np.full(len(rows), Exit.CONTINUES), np.full(len(rows), 0.0 if survival else np.nan)
    ends_early = lengths < periods
    if survival:
        endings = np.select([final == 1, ends_early], [Exit.EVENT, Exit.COMPETING], Exit.ENDS_AFTER)
    else:
        endings = np.where(ends_early, Exit.EVENT, Exit.ENDS_AFTER)
    exit[last], outcome[last] = np.where(np.isnan(final), Exit.LOST, endings), final
    return Paths(
        offsets=offsets,
        period=rows - np.repeat(offsets[:-1], lengths),
        exit=exit,
        outcome=outcome,
        candidate_row=np.append(rows, np.repeat(rows, actions)),
        options=len(rows) + np.arange(len(rows) * actions).reshape(len(rows), actions),
        horizons=np.array([periods - 1]),
        stops=False,
        competing_value=0.0,
    )


def _chains(paths: Paths, q: Floats, q_policy: Floats, probability: Floats, weight: Floats) -> PolicyChains:
    link = regression_slots(paths) * weight[:, None]
    link[:, Slot.START] = paths.period == 0
    return build_chains(paths, logit(np.append(q, q_policy), 1e-10)[:, None], probability, link, np.arange(paths.rows))


def _check_policy(name: str, live: Flags, q: Floats, q_policy: Floats, probability: Floats, ratio: Floats) -> None:
    _require(
        q_policy.shape[:2] == ratio.shape == live.shape and probability.shape == q_policy.shape,
        f"The arrays of '{name}' differ in shape, or lack probabilities",
    )
    _require(q.shape == live.shape, f"q_observed of '{name}' must be (patients, periods)")
    inside = (q >= 0) & (q <= 1) & ((q_policy >= 0) & (q_policy <= 1)).all(2)
    _require(inside | ~live, f"A prediction for '{name}' lies outside bounds")
    is_law = (probability >= 0).all(2) & (np.abs(probability.sum(2) - 1) < 1e-6)
    _require(is_law | ~live, f"The probabilities of '{name}' do not sum to 1")
    _require((np.isfinite(ratio) & (ratio >= 0)) | ~live, f"A ratio of '{name}' is negative or not finite")


def target(
    outcome: Any,
    *,
    q_policy: dict[str, Any],
    ratios: dict[str, Any],
    q_observed: dict[str, Any] | None = None,
    probabilities: dict[str, Any] | None = None,
    lengths: Any = None,
    bounds: tuple[float, float] = (0.0, 1.0),
    weights: Any = None,
    clusters: Any = None,
    estimator: str = "tmle",
    compare: bool = False,
    targeting: str = "td",
    weight_bound: float | None = None,
    level: float = 0.95,
    variance: str = ROBUST,
) -> Result:
    """Targets predictions of the outcome at the last period. Each dict has an array for each policy's name.

    - `outcome`, (patients,): the value on which each trajectory ends, within `bounds`; NaN if it is censored.
    - `lengths`, (patients,): the periods in each trajectory. Entries past them are not read.
    - `q_policy`, (patients, periods): Q at the policy's action. For a stochastic policy it is (patients, periods,
      actions), and `probabilities` has the same shape.
    - `q_observed`, (patients, periods): Q at the observed action. Static and dynamic policies can leave it out.
    - `ratios`, (patients, periods): the policy's probability of the observed action over the treatment model's, divided
      by the probability of staying uncensored; 0 in the period of censoring.
    """
    refuse_if_forked()
    request = Request(
        estimator=estimator,
        compare=compare,
        targeting=targeting,
        weight_bound=weight_bound,
        level=level,
        variance=variance,
    )
    if not bounds[0] < bounds[1]:
        raise OptionError("bounds must rise.")
    _require(bool(q_policy) and q_policy.keys() == ratios.keys(), "q_policy and ratios must name the same policies")
    low, span = bounds[0], bounds[1] - bounds[0]

    def scaled(values: Any) -> Floats:
        return (np.asarray(values, float) - low) / span

    shape, final = np.shape(next(iter(ratios.values()))), scaled(outcome)
    _require(
        len(shape) == 2 and final.shape == shape[:1], "ratios must be (patients, periods), and outcome (patients,)"
    )
    patients, periods = shape
    counts = np.full(patients, periods) if lengths is None else np.asarray(lengths)
    _require(
        counts.shape == (patients,) and np.isin(counts, np.arange(1, periods + 1)),
        f"lengths must be one count from 1 to {periods} for each patient",
    )
    _require(~((final < 0) | (final > 1)), "outcome lies outside bounds")
    live = np.arange(periods) < counts[:, None]
    survival = bool(np.isin(final[~np.isnan(final)], (0, 1)).all()) and tuple(bounds) == (0, 1)

    population, bound = (
        Population.of(patients, weights=weights, clusters=clusters),
        weight_bound or default_bound(patients),
    )
    store, chains = ChainStore(CpuReductions(), len(ratios), 1, periods), []
    tally = Tally.of_followers_alone(patients, bound, len(ratios), periods)
    for index, name in enumerate(q_policy):
        at_actions, ratio = np.atleast_3d(scaled(q_policy[name])), np.asarray(ratios[name], float)
        probability = np.atleast_3d(np.asarray((probabilities or {}).get(name, np.ones(shape)), float))
        q = scaled(q_observed[name]) if q_observed and name in q_observed else at_actions[..., 0]
        _check_policy(name, live, q, at_actions, probability, ratio)
        _require(
            name in (q_observed or {}) or at_actions.shape[2] == 1, f"The stochastic policy '{name}' needs q_observed"
        )
        paths = _paths(final, counts.astype(int), periods, survival, at_actions.shape[2])
        weight = store.reductions.cumulate(ratio[live], paths.offsets)
        at_the_end = weight[paths.offsets[1:] - 1]
        _require(~np.isnan(final) | (at_the_end == 0), f"A censored patient's last ratio for '{name}' must be 0")
        chains.append(_chains(paths, q[live], at_actions[live], probability[live], np.minimum(weight, bound)))
        outcomes = Outcomes.of(paths, survival, np.zeros(paths.rows, int), population.mass[paths.patient])
        tally.followers.add(index, outcomes, weight, bound)
    store.blocks.append(store.kept(np.arange(patients), chains))

    names, variance = [str(name) for name in q_policy], variance or ROBUST
    question = Question(
        names, names, list(range(1, periods + 1)), [periods - 1], survival=survival, low=low, span=span,
        clustered=clusters is not None, level=float(level), leans_differences=variance == ROBUST,
    )  # fmt: skip
    evidence = Evidence(store, question.horizons, tally, population, np.zeros((len(names), periods), bool), Team())
    answers, warnings = infer(question, request, variance, dict.fromkeys(request.estimators, evidence))
    run = {
        "backend": "cpu", "patients": patients, "seed": None, "version": __version__, "periods": periods,
        "learner": "outside", "treatment_type": "given", "outcome_type": "survival" if survival else "measured",
        **record.estimation_record(request, bound, variance),
    }  # fmt: skip
    reported, diagnostics = Reported(names[0], [periods - 1], compare=bool(compare)), evidence.diagnostics(question)
    warnings = gravest_first(warnings)
    warn(warnings)
    return Result(
        Stored(question, estimator, answers, reported, diagnostics, warnings, record.caveat_notes(request), run)
    )
