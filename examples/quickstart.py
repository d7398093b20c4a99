"""Is this failure rate constant, which distribution fits, and does this Cox model?"""

from lifelines.datasets import load_gbsg2

from exptests import HazardShapeTest, ModelCheck, ModelComparison, datasets

print("1. 96 locomotive controls, in thousands of miles; 59 were still working at the end.\n")
controls = datasets.load_locomotive_controls()
print(HazardShapeTest(random_state=0).fit(controls, "time", "event").summary(), end="\n\n")
print(ModelComparison(random_state=0).fit(controls, "time", "event").summary())

print("\n2. Days to recurrence in a trial of 686 women with breast cancer: a Cox model.\n")
patients = load_gbsg2()  # Schumacher and others (1994); pnodes counts the affected lymph nodes
check = ModelCheck(model="cox", formula="horTh + pnodes", random_state=0)
print(check.fit(patients, "time", "cens").summary())
