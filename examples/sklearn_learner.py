"""A scikit-learn model in dltmle's targeting, in two ways: as a learner, and as predictions made elsewhere."""

import numpy as np
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LogisticRegression

import dltmle
from dltmle.learners import SklearnLearner

world = dltmle.simulate.world("simple")
truth = world.truth(periods=3, draws=100_000)["never"]

# As a learner: dltmle runs every regression, cross-fits, and targets.
learner = SklearnLearner(GradientBoostingRegressor(n_estimators=30, max_depth=2, min_samples_leaf=50, random_state=0))
learned = dltmle.estimate(world.cohort(4000, 3), {"never": 0}, learner=learner, horizons="last", folds=2)["never"]
print(f"Risk by period 3: {learned}; the truth is {truth[2]:.4f}")

# As outside predictions, here for one period: arrays of (patients, periods) are all that targeting needs.
first = world.sample(4000, 1)
history, untreated, event = first.select("W", "L").to_numpy(), first["A"].to_numpy() == 0, first["Y"].to_numpy()
propensity = LogisticRegression().fit(history, untreated).predict_proba(history)[:, 1]
q = LogisticRegression().fit(history[untreated], event[untreated]).predict_proba(history)[:, 1]
ratio = np.where(untreated, 1 / propensity, 0)
targeted = dltmle.target(event, q_policy={"never": q[:, None]}, ratios={"never": ratio[:, None]})["never"]
print(f"Risk by period 1: {targeted}; the truth is {truth[0]:.4f}")
