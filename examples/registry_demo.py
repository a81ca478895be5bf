"""Estimates beside the truth, for a simulated registry in which the sicker are more often treated."""

import dltmle

world = dltmle.simulate.world("registry")
policies = {"never": 0, "always": 1}
result = dltmle.estimate(world.cohort(patients=5000, periods=12), policies, progress=True)
truth = world.truth(periods=12, draws=200_000)
crude = result.diagnostics["weights"]

print("Risk of the event in 5,000 simulated patients, had everyone followed each policy\n")
print(f"{'policy':8}{'period':>7}{'truth':>8}{'estimate':>10}{'95% CI':>18}{'crude':>8}")
for policy in policies:
    for period in (3, 6, 9, 12):
        risk, unadjusted = result[policy, period], crude.filter(policy=policy, time=period)["crude"].item()
        interval = f"{risk.lower:.3f} to {risk.upper:.3f}"
        print(
            f"{policy:8}{period:7}{truth[policy][period - 1]:8.3f}{risk.estimate:10.3f}{interval:>18}{unadjusted:8.3f}"
        )
print(f"\nAlways less never, by period 12: {result['always'] - result['never']}")
print(f"The true difference: {truth['always'][-1] - truth['never'][-1]:.4f}")
