"""Small worlds with a hidden cause, which are enumerated exactly. Nothing here is imported from dltmle.

In each period come a covariate L, a treatment A, a loss, and an event. The hidden U raises the event's odds, and multiplies
those of treatment by gamma.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit

PERIODS = 3
RULES = {"never": lambda covariate: 0, "always": lambda covariate: 1, "when ill": lambda covariate: covariate}
POLICIES = {"never": 0, "always": 1, "when ill": "L"}


def both(chance):
    return ((0, 1 - chance), (1, chance))


@dataclass(frozen=True)
class HiddenCause:
    seed: int
    gamma: float
    loss: float = 0.0

    def paths(self, rule=None):
        """The chance of each observed path of (L, A, lost, event). Under a rule nobody is lost."""
        a, b, c, d = np.random.default_rng(self.seed).uniform(-0.8, 0.8, 4)
        chances = Counter()

        def grow(hidden, path, chance):
            if len(path) == PERIODS or (path and (path[-1][2] or path[-1][3])):
                chances[path] += chance
                return
            before = path[-1][1] if path else 0
            for L, of_L in both(expit(a - before / 2)):
                treated = expit(b + L + np.log(self.gamma) * (hidden - 0.5))
                for A, of_A in both(rule(L) if rule else treated):
                    lost = 0.0 if rule else self.loss * (1 + L)
                    grow(hidden, (*path, (L, A, 1, 0)), chance * of_L * of_A * lost)
                    for Y, of_Y in both(expit(c - 2.5 + L / 2 + d * A + 2.5 * hidden)):
                        grow(hidden, (*path, (L, A, 0, Y)), chance * of_L * of_A * (1 - lost) * of_Y)

        for hidden in (0, 1):
            grow(hidden, (), 0.5)
        return {path: chance for path, chance in chances.items() if chance}

    def truth(self, name, horizon):
        return sum(own for path, own in self.paths(RULES[name]).items() if path[-1][3] and len(path) <= horizon)

    def bound(self, name, horizon, gamma, upper):
        """From the observed law alone."""

        def of_deviators(q):
            return min(gamma * q, 1 - (1 - q) / gamma) if upper else max(q / gamma, 1 - gamma * (1 - q))

        def value(paths, t):
            total = 0.0
            for L in (0, 1):
                here = {path: own for path, own in paths.items() if path[t][0] == L}
                follow = {path: own for path, own in here.items() if path[t][1] == RULES[name](L)}
                seen = {path: own for path, own in follow.items() if not path[t][2]}
                alive = {path: own for path, own in seen.items() if not path[t][3]}
                hazard = 1 - sum(alive.values()) / sum(seen.values())
                q = hazard + (1 - hazard) * (value(alive, t + 1) if t + 1 < horizon else 0)
                total += sum(follow.values()) * q + (sum(here.values()) - sum(follow.values())) * of_deviators(q)
            return total / sum(paths.values())

        return value(self.paths(), 0)

    def table(self, patients, rng=None):
        """With each path's `count`: drawn, or else as many as are expected."""
        paths = self.paths()
        chances = np.array(list(paths.values()))
        counts = rng.multinomial(patients, chances / chances.sum()) if rng else (patients * chances).round()
        rows = [
            (number, t + 1, *period, int(count))
            for number, (path, count) in enumerate(zip(paths, counts, strict=True))
            for t, period in enumerate(path)
            if count
        ]
        return pl.DataFrame(rows, ["id", "t", "L", "A", "lost", "Y", "count"], orient="row")
