"""The formulas of docs/method.md for one patient and one horizon, in plain loops. The fast forms are held against these.

Nothing here is imported from dltmle. Outcomes are on the [0, 1] scale, and periods count from 0.
"""

import math
from dataclasses import dataclass
from statistics import fmean


@dataclass
class Period:
    """What happened to the patient in one period, and what the models and the policy say of it."""

    action: int
    # "goes on", "event", "competing", "lost" (before the outcome) or "stops" (after it).
    exit: str
    outcome: float | None  # None if it is blank
    treatment: list[float]  # pi: the chance of each action
    policy: list[list[float]]  # policy[natural][a]: the policy's chance of action a, given the natural action
    uncensored: float  # the chance of not being lost
    measured: float  # the chance that a survivor's outcome is not blank
    goes_on: float  # the chance that a survivor has a next row
    q: list[float]  # for each action
    u: float | None  # where rows can stop: the next value expected of a survivor who has a next row


@dataclass
class Link:
    weight: float
    prediction: float
    next_value: float
    stage: int  # of the prediction


def with_odds_multiplier(delta, pi):
    """The chance of treatment."""
    return delta * pi / (delta * pi + 1 - pi)


def value(period):
    """V: Q averaged over the policy's actions, with the observed action as the natural one."""
    return sum(chance * q for chance, q in zip(period.policy[period.action], period.q, strict=True))


def ratio(period):
    """The observed action's chance under the policy, over its chance as things are."""
    under_policy = sum(pi * period.policy[natural][period.action] for natural, pi in enumerate(period.treatment))
    return under_policy / period.treatment[period.action]


def weights(periods):
    """For each period, the cumulative weight on entering it, after its treatment and censoring, and on leaving it."""
    found, weight = [], 1.0
    for period in periods:
        entering = weight
        after = 0.0 if period.exit == "lost" else entering * ratio(period) / period.uncensored
        weight = after / period.goes_on if period.exit == "goes on" else 0.0
        found.append((entering, after, weight))
    return found


def links(periods, horizon, bound=math.inf, competing_value=0.0, odds_multiplier=None):
    """The patient's chain for this horizon."""
    chain = []
    for t, (period, (entering, after, leaving)) in enumerate(zip(periods, weights(periods), strict=True)):
        if t > horizon:
            break
        q = period.q[period.action]
        if odds_multiplier is not None:
            pi = period.treatment[1]
            slope = odds_multiplier * (period.action - pi) / (odds_multiplier * pi + 1 - pi) ** 2
            chain.append(Link(min(entering, bound) * slope, period.q[0], period.q[1], 2 * t))
        if period.exit == "lost":
            break
        if period.exit == "event":
            chain.append(Link(min(after, bound), q, 1.0, 2 * t))
        elif period.exit == "competing":
            chain.append(Link(min(after, bound), q, competing_value, 2 * t))
        elif t == horizon:
            if period.outcome is not None:
                chain.append(Link(min(after / period.measured, bound), q, period.outcome, 2 * t))
        elif period.u is None:
            chain.append(Link(min(after, bound), q, value(periods[t + 1]), 2 * t))
        else:
            chain.append(Link(min(after, bound), q, period.u, 2 * t))
            if period.exit == "goes on":
                chain.append(Link(min(leaving, bound), period.u, value(periods[t + 1]), 2 * t + 1))
    return chain


def score(chain, stage=None):
    """The patient's part of the targeting equation: of all links, or of those at one stage."""
    return sum(link.weight * (link.next_value - link.prediction) for link in chain if stage in (None, link.stage))


def influence(periods, chain, psi):
    return value(periods[0]) - psi + score(chain)


def fluctuated(q, epsilon):
    return 1 / (1 + math.exp(-(math.log(q / (1 - q)) + epsilon)))


def weighted_outcome(periods, horizon, bound=math.inf, competing_value=0.0):
    """For inverse probability weighting: the weight at which the horizon's outcome became known, and that outcome."""
    for t, (period, (_, after, _)) in enumerate(zip(periods[: horizon + 1], weights(periods), strict=False)):
        if period.exit in ("event", "competing"):
            return min(after, bound), 1.0 if period.exit == "event" else competing_value
        if t == horizon and period.exit != "lost" and period.outcome is not None:
            return min(after / period.measured, bound), period.outcome
    return 0.0, 0.0


def weight_inside_period(u, end, lost, staying):
    """W(u), for a patient whose period ends at the fraction `end`. `staying(u)` is G(u), the chance of no loss before u."""
    if u < end:
        return 1 / staying(u)
    return 0.0 if lost else 1 / staying(end)


def links_inside_period(q, entering, weight_at, chances_at, competing_value=0.0, bound=math.inf, steps=16):
    """The two further links of a period in which follow-up can end at any time.

    `weight_at(u)` is W(u), and `chances_at(u)` gives the chances of the event and of a competing event by u.
    """
    to_event = to_competing = 0.0
    for step in range(steps):
        change = min(entering * weight_at((step + 1) / steps), bound) - min(entering * weight_at(step / steps), bound)
        a, b = chances_at((step + 0.5) / steps)
        to_event += change * a / (1 - a - b)
        to_competing += change * b / (1 - a - b)
    return [Link(to_event, q, 1.0, 0), Link(to_competing, q, competing_value, 0)]


def penalty(chains_at):
    """What multiplies epsilon on the right of the targeting equation. `chains_at(epsilon)` gives periods and chains."""
    below, at_zero, above = chains_at(-1e-4), chains_at(0.0), chains_at(1e-4)
    fall = fmean([score(low) - score(high) for (_, low), (_, high) in zip(below, above, strict=True)]) / 2e-4
    rise = fmean([value(high[0]) - value(own[0]) for (own, _), (high, _) in zip(at_zero, above, strict=True)]) / 1e-4
    return max(fall, rise / 2) - fall
