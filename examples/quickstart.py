"""Are these lifetimes exponential, and does this Weibull model fit?"""

from lifelines.datasets import load_larynx

from exptests import CoxSnellAdapter, OmnibusTest, datasets

print("1. Remission times of 66 leukemia patients: censored, and in whole days.\n")
remission = datasets.load_leukemia_remission()
test = OmnibusTest(resolution=1, random_state=0).fit(remission.time, remission.event)
print(test.result_.summary())

print("\n2. Survival of 90 men with cancer of the larynx, in tenths of a year: a Weibull model.\n")
patients = load_larynx()  # Kardaun (1983)
check = CoxSnellAdapter(resolution=0.1, random_state=0).fit(patients, "time", "death")
print(check.result_.summary())
print(f"\nShape {check.shape_:.2f}; log hazard ratios:\n{check.coef_.round(3).to_string()}")
