"""The table in the manual: one row for each kind of work.

python -m tests.benchmarks.headline
"""

import numpy as np
from scipy import stats

import exptests as et
from tests import field_designs, model_designs
from tests.benchmarks import models
from tests.benchmarks.speed import RNG, B, costs, faster, fitting, lifelines_loop, main, scipy_test


def tests():
    for kind, name, n in (
        (et.KolmogorovSmirnovTest, "ks", 100),
        (et.AndersonDarlingTest, "ad", 1000),
    ):
        x = RNG.exponential(size=n)
        faster(f"`{kind.__name__}`, n = {n:,}", fitting(kind, x), "SciPy", scipy_test(x, name))
    x = RNG.exponential(size=1_000_000)
    costs(
        "`OmnibusTest`, n = 1,000,000",
        fitting(et.OmnibusTest, x),
        "sorting the data",
        lambda: np.sort(x),
        5,
    )


def distributions():
    x, few = RNG.weibull(1.5, 100), 499

    def scipy_fit(law):
        return lambda: stats.goodness_of_fit(law, x, known_params={"loc": 0}, n_mc_samples=few)

    for model, law in (("weibull", stats.weibull_min), ("gamma", stats.gamma)):
        job = fitting(et.CoxSnellAdapter, None, x, model=model)
        faster(f"`CoxSnellAdapter`, {model}, n = 100", job, "SciPy", scipy_fit(law), B / few, 5)
    job = fitting(et.ModelComparison, None, x)
    faster(
        "`ModelComparison`, n = 100",
        job,
        "SciPy, the Weibull alone",
        scipy_fit(stats.weibull_min),
        B / few,
        5,
    )
    data = et.datasets.load_ph_weibull()
    job, loop = fitting(et.CoxSnellAdapter, data, "time"), lifelines_loop(data, "time", None)
    faster(
        "`CoxSnellAdapter`, one covariate, n = 100", job, "9,999 lifelines fits", loop, B / 20, 5
    )


def warranty():
    draw, options = field_designs.warranty(12, mean=650)
    table = draw(RNG, 1_200_000)
    exact = fitting(et.OmnibusTest, RNG.exponential(size=table["counts"] @ table["events"]))
    work = "`OmnibusTest`, a warranty table of 1,200,000 units"
    costs(work, lambda: et.OmnibusTest(**options).fit(**table), "as many exact failures", exact, 3)


def checks():
    large = models.sample(100_000)
    peer, beside = models.lifelines_cox(large), "lifelines' Cox fit, n = 100,000"
    # At 300 rows a check still refits each resample.
    for model, data in (("cox", models.sample(300)), ("cox", large), ("weibull", large)):
        work = f"{models.label(et.ModelCheck, model)}, n = {len(data['X']):,}"
        costs(work, models.checking(et.ModelCheck, model, data), beside, peer, 3)
    months = model_designs.monthly(RNG, 100_000, 24)
    job, own_fit = models.checking(et.ModelCheck, "cox", months), models.lifelines_cox(months)
    costs("`ModelCheck`, Cox, n = 100,000 in 24 months", job, "its lifelines Cox fit", own_fit, 3)
    jobs = [
        models.checking(et.ModelCheck, "cox", data) for data in (models.sample(1_000_000), large)
    ]
    costs("`ModelCheck`, Cox, n = 1,000,000", jobs[0], "itself at n = 100,000", jobs[1], 3)


if __name__ == "__main__":
    main(tests, distributions, warranty, checks)
