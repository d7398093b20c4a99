"""For a reliability engineer: may I quote a constant failure rate, and if not, what fits?"""

from scipy import stats

from exptests import (
    CoxOakesTest,
    ModelComparison,
    SequentialBootstrap,
    datasets,
    required_sample_size,
)

# 96 controls ran for 135,000 miles, and failures were logged to the nearest 500.
controls = datasets.load_locomotive_controls()
wear = CoxOakesTest(alternative="increasing", random_state=0)
print(wear.fit(controls.time, controls.event).result_.summary(), end="\n\n")

comparison = ModelComparison(bootstrapper=SequentialBootstrap(), random_state=0)
print(comparison.fit(controls, "time", "event").summary())

test = CoxOakesTest(alternative="increasing")
n = required_sample_size(test, stats.weibull_min(1.5), power=0.9, random_state=0)
print(f"\nRun {n} units to failure for a 90% chance of detecting a Weibull shape of 1.5.")
