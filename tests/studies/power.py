"""The power figures in the manual, as Markdown tables.

python -m tests.studies.power [--scale 0.1] [part ...]
"""

import itertools

import numpy as np
from scipy import stats

import exptests as et
from examples import papers
from tests import designs
from tests.studies import hazards
from tests.studies.sizes import fit_sizes
from tests.studies.tables import main, markdown, run, short

GENERAL = ["HazardShape", "Omnibus"]


def powers(tests, laws, sizes, scale, **options):
    """One row for each cell, and one column for each test."""
    options |= {"n_replications": round(20_000 * scale), "n_jobs": -1, "random_state": 0}
    table = et.PowerStudy({short(test): test for test in tests}, laws, sizes, **options).run().table
    cell = [name for name in table if name not in ("test", "power", "stderr")]
    return table.pivot_table("power", cell, "test", sort=False)


def two(value):
    return f"{value:.2f}"


SHAPES = {
    "Rising: Weibull(1.4)": stats.weibull_min(1.4),
    "Rising late: LFR(2)": et.distributions.linear_failure_rate(2),
    "Falling: Weibull(0.75)": stats.weibull_min(0.75),
    "Early failures: 10% at 1/20 of the life": hazards.CHOICE["mixture: early failures"],
    "Heavy tail: Lomax(3)": stats.lomax(3),
    "Hump: log-normal(1)": stats.lognorm(1),
    "Bathtub: Beta(0.5, 1)": stats.beta(0.5, 1),
    "Cycle: 1 - 0.8 cos 6t": et.distributions.cosine_hazard(-0.8),
    "Threshold at 0.1": stats.expon(0.1),
    "Abrupt end: all fail from 1.5 to 2.5": hazards.CHOICE["all fail from 1.5 to 2.5"],
}


def shapes(scale):
    table = powers([et.OmnibusTest(), *(kind() for kind in et.all_tests())], SHAPES, 50, scale)
    shown = [*GENERAL, "KolmogorovSmirnov", "AndersonDarling", "CoxOakes"]
    rows = []
    for (name, _), row in table.iterrows():
        single = row.drop(GENERAL)
        rows.append({"Hazard": name} | {test: two(row[test]) for test in shown})
        rows[-1]["Best of the 47"] = f"{two(single.max())} {single.idxmax()}"
    markdown("Power at n = 50", rows)


def censored(scale):
    printed = papers.table("bothma2020_power").query("n == 50 and censored_fraction == 0.3")
    best = printed.groupby(["alternative", "censoring"]).power.max()
    laws = {name: papers.make_alternative(name) for name in printed.alternative.unique()}
    schemes = [(family, 0.3) for family in printed.censoring.unique()]
    table = powers([et.HazardShapeTest()], laws, 50, scale, censoring=schemes).HazardShape
    rows = {name: {"Alternative": name} for name in laws}
    for (name, _, family, _), power in table.items():
        rows[name][f"{family.capitalize()} censoring"] = f"{two(power)} ({two(best[name, family])})"
    markdown("HazardShapeTest at n = 50 with 30% censored (the paper's best)", rows.values())


def omitted(rng, n):
    data = designs.regression(rng, n, "weibull", 0.3)
    return data | {"X": data["X"][:, 1:]}


def crossing(rng, n):
    group = np.arange(n) % 2
    lifetimes, limits = rng.weibull(np.where(group, 2.0, 1.0)), rng.uniform(0, 3.1, n)
    return {"X": group, "times": np.minimum(lifetimes, limits), "events": lifetimes <= limits}


def stopping(rng, n):
    x = rng.normal(size=n)
    failed = rng.random(n) < 0.12 * np.exp(0.7 * x)
    return {"X": x, "times": np.where(failed, rng.uniform(0, 100, n), 5000), "events": failed}


FAULTS = {
    "Weibull PH": lambda rng, n: designs.regression(rng, n, "weibull", 0.3),
    "Log-normal AFT": lambda rng, n: designs.regression(rng, n, "lognormal", 0.3),
    "Log-logistic AFT": lambda rng, n: designs.regression(rng, n, "loglogistic", 0.3),
    "Weibull PH, covariate omitted": omitted,
    "Two groups, Weibull shapes 1 and 2": crossing,
    "Failures stop early, 85% censored": stopping,
}


def models(scale):
    names = ("weibull", "exponential", "lognormal", "loglogistic", "gamma", "cox")

    def cell(rng, fault, model):
        test = et.OmnibusTest(bootstrapper=et.ParametricBootstrap(99), random_state=rng)
        check = et.CoxSnellAdapter(test, model=model)

        def fit(rng):
            return check.fit(**FAULTS[fault](rng, 200)).result_.pvalue

        return fit_sizes(fit, round(1000 * scale), rng)[0][0]

    rows = {fault: {"The data": fault} for fault in FAULTS}
    for (fault, model), power in run(cell, list(itertools.product(FAULTS, names))).items():
        rows[fault][model] = two(power)
    markdown("Share rejected at n = 200 with 30% censored, by the model fitted", rows.values())


if __name__ == "__main__":
    main(__doc__, shapes, censored, models)
