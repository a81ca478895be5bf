"""A quick check of coverage. `make study` is the full one."""

import numpy as np

import dltmle
from dltmle import simulate

REPLICATES = 200


def is_calibrated(errors, below, above):
    """`below` and `above` are how far each interval reaches from its estimate."""
    coverage = np.mean((errors <= below) & (-errors <= above))
    width = np.mean(below + above) / (2 * 1.96 * errors.std())
    return 0.91 <= coverage <= 0.99 and 0.87 <= width <= 1.2


def test_intervals_cover_under_heavy_weights_and_would_not_if_they_were_30_percent_off():
    world, rows = simulate.world("heavy-1"), []
    truth = {policy: curve[-1] for policy, curve in world.truth(2).items()}
    for seed in range(REPLICATES):
        result = dltmle.estimate(world.cohort(800, 2, seed), world.policies, learner="glm", horizons="last", threads=1)
        difference = result["always"] - result["never"]
        for found, true in ((result["never"], truth["never"]), (difference, truth["always"] - truth["never"])):
            rows.append((found.estimate - true, found.estimate - found.lower, found.upper - found.estimate))
    for errors, below, above in np.reshape(rows, (REPLICATES, 2, 3)).transpose(1, 2, 0):
        assert is_calibrated(errors, below, above)
        assert not any(is_calibrated(errors, factor * below, factor * above) for factor in (0.7, 1.3))
