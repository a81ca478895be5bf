"""Targeting and inference for predictions from anyone's model."""

from __future__ import annotations

from typing import Any

import numpy as np

from dltmle._version import __version__
from dltmle.data.population import Population
from dltmle.diagnostics.sums import Followed, Sums
from dltmle.errors import InputError
from dltmle.estimators.chain_store import ChainStore
from dltmle.estimators.reductions import CpuReductions
from dltmle.estimators.tmle import METHODS
from dltmle.inference.curves import Question
from dltmle.job.infer import Evidence, default_bound, infer
from dltmle.job.result import Reported, Result, warn
from dltmle.logistic import logit
from dltmle.native import Chains
from dltmle.native.tables import Array, gather_runs, offsets_of
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.team import Team


def _require(holds: Any, message: str) -> None:
    """`holds` may be an array whose first axis is patients, to name the first at fault."""
    if not np.all(holds):
        place = np.argwhere(~np.asarray(holds))[0] if np.ndim(holds) else ()
        raise InputError(
            message
            + "".join(f" ({axis} index {index})" for axis, index in zip(("patient", "period"), place, strict=False))
            + "."
        )


def _chains(
    q: Array, options: Array, shares: Array, weight: Array, outcome: Array, offsets: Array, period: Array
) -> Chains:
    """Every argument but `outcome` and `offsets` has one entry for each row."""
    rows, count = options.shape
    last = np.arange(rows) == np.repeat(offsets[1:] - 1, np.diff(offsets))
    # A start link, then a link for each row. Each reads one row's value, or after the last row nothing.
    row = np.insert(np.arange(rows), offsets[:-1], -1)
    reads = np.insert(np.where(last, rows, np.arange(rows) + 1), offsets[:-1], offsets[:-1])
    terms, term_offsets = gather_runs(offsets_of(np.append(np.full(rows, count), 0)), reads)
    constant = np.zeros(rows)
    constant[last] = np.nan_to_num(outcome)
    return Chains(
        odds=np.exp(logit(np.append(q, options), 1e-10)).astype(np.float32)[:, None],
        stage=np.append(period, np.repeat(period, count)).astype(np.int32),
        offsets=offsets + np.arange(len(offsets)),
        node=row.astype(np.int32),
        first=np.zeros(len(row), np.int32),
        last=np.ones(len(row), np.int32),
        weight=np.where(row < 0, 1.0, weight[row]),
        constant=np.where(row < 0, 0.0, constant[row]),
        term_offsets=term_offsets,
        term_node=(rows + terms).astype(np.int32),
        term_coefficient=shares.ravel()[terms],
    )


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
    targeting: str = "td",
    weight_bound: float | None = None,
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
    _require(targeting in METHODS, f"targeting must be one of {', '.join(METHODS)}")
    _require(bool(q_policy) and q_policy.keys() == ratios.keys(), "q_policy and ratios must name the same policies")
    _require(
        bounds[0] < bounds[1] and (weight_bound is None or weight_bound >= 1),
        "bounds must rise, and weight_bound be at least 1",
    )
    shape, (low, span) = np.shape(next(iter(ratios.values()))), (bounds[0], bounds[1] - bounds[0])
    final = (np.asarray(outcome, float) - low) / span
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
    live, offsets = np.arange(periods) < counts[:, None], offsets_of(counts.astype(int))
    patient, period = np.nonzero(live)
    last, survival = (
        period == counts[patient] - 1,
        bool(np.isin(final[~np.isnan(final)], (0, 1)).all()) and bounds == (0, 1),
    )

    population, bound = (
        Population.of(patients, weights=weights, clusters=clusters),
        weight_bound or default_bound(patients),
    )
    store, sums, chains = (
        ChainStore(CpuReductions(1), len(ratios), 1, periods),
        Sums.zeros(1, len(ratios), periods, [], []),
        [],
    )
    for index, name in enumerate(q_policy):
        options, ratio = (
            np.atleast_3d((np.asarray(q_policy[name], float) - low) / span),
            np.asarray(ratios[name], float),
        )
        shares = np.atleast_3d(np.asarray((probabilities or {}).get(name, np.ones(shape)), float))
        _require(
            options.shape[:2] == ratio.shape == shape and shares.shape == options.shape,
            f"The arrays of '{name}' differ in shape, or lack probabilities",
        )
        _require(
            name in (q_observed or {}) or options.shape[2] == 1, f"The stochastic policy '{name}' needs q_observed"
        )
        q = (np.asarray(q_observed[name], float) - low) / span if q_observed and name in q_observed else options[..., 0]
        _require(q.shape == shape, f"q_observed of '{name}' must be (patients, periods)")
        _require(
            ((q >= 0) & (q <= 1) & ((options >= 0) & (options <= 1)).all(2)) | ~live,
            f"A prediction for '{name}' lies outside bounds",
        )
        _require(
            ((shares >= 0).all(2) & (np.abs(shares.sum(2) - 1) < 1e-6)) | ~live,
            f"The probabilities of '{name}' do not sum to 1",
        )
        _require((np.isfinite(ratio) & (ratio >= 0)) | ~live, f"A ratio of '{name}' is negative or not finite")
        weight = store.reductions.cumulate(ratio[live], offsets)
        _require(~np.isnan(final) | (weight[last] == 0), f"A censored patient's last ratio for '{name}' must be 0")
        chains.append(_chains(q[live], options[live], shares[live], np.minimum(weight, bound), final, offsets, period))
        value = np.nan_to_num(final)[patient] * last
        ends = last & ((period < periods - 1) | ((value == 1) & survival))
        rows = Followed(
            0 * period,
            period,
            population.mass[patient],
            last | survival,
            ends,
            value,
            value > 0,
            np.ones(len(period)),
            np.full(len(period), 0.5),
        )
        sums.add_followers(index, rows, weight, bound)
    store.add(np.arange(patients), chains)
    names = [str(name) for name in q_policy]
    question = Question(
        names,
        names,
        list(range(1, periods + 1)),
        [periods - 1],
        survival=survival,
        low=low,
        span=span,
        clustered=clusters is not None,
    )
    result = infer(question, Evidence(store, sums, population), Reported(names[0], [periods - 1]), targeting, Team())
    result.run.update(
        backend="cpu", patients=patients, seed=None, version=__version__, periods=periods, learner="outside",
        treatment_type="given", outcome_type="survival" if survival else "measured", targeting=targeting,
        weight_bound=bound if np.isfinite(bound) else None,
    )  # fmt: skip
    return warn(result)
