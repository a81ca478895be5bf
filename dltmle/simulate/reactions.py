"""What a clinician may react to: functions of the recorded history, from which drawn worlds take their confounding.

Each takes `past`, (periods so far, patients, 3): three recorded columns, each of about unit size, with the present period
last. `level` is a threshold on that scale.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dltmle.arrays import Floats, Numbers

Reaction = Callable[[Floats, float], Numbers]


def _earlier(past: Floats, lag: int) -> Floats:
    return past[max(0, len(past) - 1 - lag), :, 0]


def _change(past: Floats, level: float) -> Numbers:
    return past[-1, :, 0] - _earlier(past, 1)


def _jump(past: Floats, level: float) -> Numbers:
    return _change(past, level) > 0.6 * level


def _threshold(past: Floats, level: float) -> Numbers:
    return past[-1, :, 0] > level


def _worst(past: Floats, level: float) -> Numbers:
    return past[:, :, 0].max(0)


def _ever(past: Floats, level: float) -> Numbers:
    return past[:, :, 0].max(0) > level + 0.6


def _count(past: Floats, level: float) -> Numbers:
    return np.minimum((past[:, :, 0] > level).sum(0), 4)


def _together(past: Floats, level: float) -> Numbers:
    return (past[-1, :, 0] > level - 0.6) & (past[-1, :, 1] < 0.6 - level)


def _since(past: Floats, level: float) -> Numbers:
    happened = past[::-1, :, 0] > level + 0.3
    return np.where(happened.any(0), 0.7 ** happened.argmax(0), 0)


def _product(past: Floats, level: float) -> Numbers:
    return np.tanh(past[-1, :, 0] * past[-1, :, 1])


def _unstable(past: Floats, level: float) -> Numbers:
    return past[-3:, :, 0].std(0)


def _wave(past: Floats, level: float) -> Numbers:
    return np.sin(2.5 * past[-1, :, 0] + level)


def _discordant(past: Floats, level: float) -> Numbers:
    return np.abs(past[-1, :, 0] - past[-1, :, 1]) > 1 + level / 2


def _delayed(past: Floats, level: float) -> Numbers:
    return _earlier(past, 3) > level / 2


def _twice_running(past: Floats, level: float) -> Numbers:
    return (past[-1, :, 0] > level / 2) & (_earlier(past, 1) > level / 2)


def _two_of_three(past: Floats, level: float) -> Numbers:
    return (past[-1] > level / 2).sum(1) >= 2


def _ever_together(past: Floats, level: float) -> Numbers:
    return past[:, :, :2].min(2).max(0) > level - 0.3


REACTIONS: dict[str, Reaction] = {
    reaction.__name__[1:].replace("_", " "): reaction
    for reaction in (
        _change, _jump, _threshold, _worst, _ever, _count, _together, _since, _product, _unstable, _wave, _discordant,
        _delayed, _twice_running, _two_of_three, _ever_together,
    )
}  # fmt: skip
