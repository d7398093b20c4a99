"""Are these lifetimes exponential, and does this Cox model fit?"""

from lifelines.datasets import load_gbsg2

from exptests import ModelCheck, OmnibusTest, ParametricBootstrap, datasets

print("1. Remission times of 66 leukemia patients: censored, and in whole days.\n")
remission = datasets.load_leukemia_remission()
test = OmnibusTest(resolution=1, random_state=0).fit(remission.time, remission.event)
print(test.result_.summary())

print("\n2. Days to recurrence in a trial of 686 women with breast cancer: a Cox model.\n")
patients = load_gbsg2()  # Schumacher and others (1994); pnodes counts the affected lymph nodes
check = ModelCheck(
    model="cox", formula="horTh + pnodes", bootstrapper=ParametricBootstrap(1999), random_state=0
)
print(check.fit(patients, "time", "cens").result_.summary())
