"""Kaplan-Meier and Aalen-Johansen as plain loops, to hold dltmle against. Status is 0 for a loss, 1 or 2 for an event."""

import numpy as np


def incidence(time, status, by, weight=None):
    """Aalen-Johansen's risk of status 1 by a time. With no status 2 it is one minus Kaplan-Meier's curve."""
    time, status = np.asarray(time), np.asarray(status)
    weight = np.ones(len(time)) if weight is None else np.asarray(weight)
    free, risk = 1.0, 0.0
    for moment in np.unique(time[(status > 0) & (time <= by * (1 + 1e-12))]):
        at_risk = weight[time >= moment].sum()
        risk += free * weight[(time == moment) & (status == 1)].sum() / at_risk
        free *= 1 - weight[(time == moment) & (status > 0)].sum() / at_risk
    return risk


def greenwood(time, status, by):
    time, status, total = np.asarray(time), np.asarray(status), 0.0
    for moment in np.unique(time[(status == 1) & (time <= by)]):
        at_risk, events = (time >= moment).sum(), ((time == moment) & (status == 1)).sum()
        total += events / (at_risk * (at_risk - events))
    return (1 - incidence(time, status, by)) * total**0.5


def area(time, status, by):
    """Under Kaplan-Meier's curve."""
    time, status = np.asarray(time), np.asarray(status)
    free, total, before = 1.0, 0.0, 0.0
    for moment in np.unique(time[(status == 1) & (time <= by)]):
        total, before = total + free * (moment - before), moment
        free *= 1 - ((time == moment) & (status == 1)).sum() / (time >= moment).sum()
    return total + free * (by - before)
