"""A random table with random predictions, both as dltmle takes them and as one_patient.py does."""

from dataclasses import dataclass

import numpy as np
import one_patient as plain
import polars as pl

import dltmle
from dltmle.learners import Predictions
from dltmle.logistic import logit

PATIENTS, PERIODS, BOUND = 60, 4, 6.0
# For each rule, the chance of treatment given the covariate, the natural treatment and the treatment mechanism's.
RULES = {
    "x = 1": lambda x, natural, pi: x,
    "bernoulli(0.3 + 0.4 * x)": lambda x, natural, pi: 0.3 + 0.4 * x,
    "a = 1 and x = 0": lambda x, natural, pi: natural * (1 - x),
    "natural": lambda x, natural, pi: natural,
    "odds(2)": lambda x, natural, pi: plain.with_odds_multiplier(2, pi),
}
# Rules that count a trial's periods, as the rule above that each is at every age.
LENGTH, CLOCKED = (
    3,
    {
        "itt(x = 1)": ["x = 1", "natural", "natural"],
        "case when period <= 2 then natural else x = 1 end": ["natural", "natural", "x = 1"],
    },
)


@dataclass
class World:
    """A table, and a learner whose every prediction is a number drawn beforehand, by patient and period."""

    seed: int
    survival: bool
    stops: bool
    trials: str | None = None  # which then start where x is 1, and last for LENGTH periods

    def __post_init__(self):
        periods, self.rules = (PERIODS + 2, [*RULES, *CLOCKED]) if self.trials else (PERIODS, list(RULES))
        rng, shape = np.random.default_rng(self.seed), (PATIENTS, periods)
        self.x, self.a = rng.integers(2, size=(2, *shape))
        exits = [
            "goes on",
            "lost",
            "competing",
            "event" if self.survival else "goes on",
            "stops" if self.stops else "goes on",
        ]
        self.exit = rng.choice(exits, shape, p=[0.7, 0.08, 0.06, 0.08, 0.08])
        self.y = (
            (self.exit == "event") * 1.0
            if self.survival
            else np.where(rng.random(shape) < 0.2, np.nan, rng.random(shape))
        )
        # The first two patients fix the outcome's range, and make sure of every horizon.
        self.exit[:2], self.y[:2] = "goes on", 0 if self.survival else [[0], [1]]
        self.length = [next((t + 1 for t in range(periods) if row[t] != "goes on"), periods) for row in self.exit]
        if self.trials:
            self.x[0], self.x[1] = 1, np.arange(periods) > periods - LENGTH - 1
        self.competing_value = 0.0 if self.survival else 0.25
        names = ("treatment", "censoring (1)", "outcome missing", "rows stop")
        self.chance = {name: rng.uniform(0.15, 0.85 if name == "treatment" else 0.4, shape) for name in names}
        self.q = rng.uniform(0.1, 0.9, (*shape, 3, len(RULES) + 5 * bool(self.trials), PERIODS))  # each action's, and U
        rows = [
            (i, t, self.x[i, t], self.a[i, t], self.exit[i, t] == "lost", self.exit[i, t] == "competing", self.y[i, t])
            for i in range(PATIENTS)
            for t in range(self.length[i])
        ]
        table = pl.DataFrame(np.array(rows, float), ["id", "t", "x", "a", "lost", "died", "y"], orient="row")
        kind = {"outcome_type": "survival"} if self.survival else {"outcome_type": "measured", "competing_value": 0.25}
        roles = {"treatment": "a", "outcome": "y", "covariates": "x", "censoring": "lost", "competing": "died"}
        cohort = dltmle.Cohort.from_long(table, id="id", time="t", **roles | kind)
        options = {"eligible": "x = 1", "trials": self.trials, "horizons": range(1, LENGTH + 1)} if self.trials else {}
        self.trained = dltmle.train(
            cohort, {rule: rule for rule in self.rules}, learner=self, folds=1, weight_bound=BOUND, threads=1, **options
        )

    def fit(self, task, patients, context):
        self.task, self.ids = task, task.cohort._ids.cast(pl.Float64).cast(pl.Int64).to_numpy()
        return self

    def predict(self, block):
        patient, row = self.ids[block.patients[block.patient]], block.candidate_row
        mechanisms = {
            name: logit(self.chance[name][patient[own.row], block.period[own.row], None])
            for name, own in block.examples.items()
        }
        values = self.q[patient[row], block.period[row], (block.action[:, 0] > 0) * 1]
        values = np.vstack([values, self.q[patient, block.period, 2]])
        return Predictions(mechanisms, logit(values[: block.nodes, : len(self.task.policies), : len(block.horizons)]))

    def _chance(self, name, patient, t):
        """A mechanism has none in a period where it never acted."""
        acts = any(mechanism.name == name and mechanism.active[t] for mechanism in self.task.mechanisms)
        return self.chance[name][patient, t] if acts else 0.0

    def periods(self, patient, policy, horizon, epsilon=lambda stage: 0.0, start=0):
        """Of the trial that starts then. Its predictions are those of its phase, for the periods that it has left."""
        found, course, rule = [], self.task.estimand.courses[policy], self.rules[policy]
        for age, t in enumerate(range(start, self.length[patient])[: LENGTH if self.trials else None]):
            phase, left = course[min(age, len(course) - 1)], horizon - age * bool(self.trials)
            pi, q = self.chance["treatment"][patient, t], self.q[patient, t, :, phase, left]
            acting = RULES[CLOCKED[rule][age] if rule in CLOCKED else rule]
            treats = [acting(self.x[patient, t], natural, pi) for natural in (0, 1)]
            found.append(
                plain.Period(
                    action=self.a[patient, t],
                    exit=self.exit[patient, t],
                    outcome=None if np.isnan(self.y[patient, t]) else self.y[patient, t],
                    treatment=[1 - pi, pi],
                    policy=[[1 - chance, chance] for chance in treats],
                    uncensored=1 - self._chance("censoring (1)", patient, t),
                    measured=1 - self._chance("outcome missing", patient, t),
                    goes_on=1 - self._chance("rows stop", patient, t),
                    q=[plain.fluctuated(own, epsilon(2 * age)) for own in q[:2]],
                    u=plain.fluctuated(q[2], epsilon(2 * age + 1)) if self.task.stops else None,
                )
            )
        return found

    def chains(self, policy, horizon, epsilon=lambda stage: 0.0):
        """Each patient's periods and links."""
        odds = 2 if self.rules[policy] == "odds(2)" else None
        periods = [self.periods(patient, policy, horizon, epsilon) for patient in range(PATIENTS)]
        return [(own, plain.links(own, horizon, BOUND, self.competing_value, odds)) for own in periods]

    def trial_chains(self, policy, horizon, epsilon=lambda stage: 0.0):
        """For each patient who enters, the periods and links of each of their trials."""
        odds, found = 2 if self.rules[policy] == "odds(2)" else None, []
        for patient in range(PATIENTS):
            starts = [t for t in range(min(self.length[patient], self.x.shape[1] - LENGTH + 1)) if self.x[patient, t]]
            trials = [
                self.periods(patient, policy, horizon, epsilon, t)
                for t in starts[: 1 if self.trials == "first" else None]
            ]
            found += (
                [[(own, plain.links(own, horizon, BOUND, self.competing_value, odds)) for own in trials]]
                if trials
                else []
            )
        return found


def fluctuation_of(world, solution, horizon):
    """The epsilon of each stage, as the plain chains take it."""
    epsilon, per_period = solution.epsilon[:, horizon], 1 if world.task.stops else 2
    return lambda stage: epsilon[min(stage // per_period, len(epsilon) - 1)].clip(-30, 30)
