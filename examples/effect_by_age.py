"""Something that dltmle does not offer, from its public API alone: a curve of the treatment effect by age.

An estimate plus a patient's influence value is a doubly robust pseudo-outcome. Given anything that is known before the
first treatment, its mean is the risk under the policy. So any regression of it on age gives the effect at each age.
"""

import numpy as np
import polars as pl

import dltmle

world = dltmle.simulate.world("registry")
table = world.sample(patients=12_000, periods=5)
fit = dltmle.train(dltmle.Cohort.from_long(table, **world.columns), {"never": 0, "always": 1}, horizons="last", folds=2)
result = fit.estimate()
overall = result["always"] - result["never"]

patients = (
    table.filter(t=1)
    .join(fit.influence("always").rename({"influence": "always"}), on="id")
    .join(fit.influence("never").rename({"influence": "never"}), on="id")
)
effect = overall.estimate + (patients["always"] - patients["never"]).to_numpy()

# Least squares on a parabola in age, with sandwich errors.
basis, ages = np.vander(patients["age"].to_numpy(), 3), np.linspace(-1.5, 1.5, 7)
solver = np.linalg.pinv(basis)
coefficients = solver @ effect
errors = np.vander(ages, 3) @ (solver * (effect - basis @ coefficients))
curve = pl.DataFrame({"age": ages, "effect": np.vander(ages, 3) @ coefficients, "se": np.sqrt((errors**2).sum(1))})

print(f"Risk difference by period 5, in everyone: {overall}")
print("By age, in standard deviations from its mean:")
print(curve.with_columns(lower=pl.col("effect") - 1.96 * pl.col("se"), upper=pl.col("effect") + 1.96 * pl.col("se")))
