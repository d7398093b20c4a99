"""The tests beside SciPy's `goodness_of_fit`, on the same rows and with as many resamples.

python -m tests.benchmarks.headline [tests] [many] [distributions] [million]
"""

import numpy as np
from scipy import stats

import exptests as et
from tests.benchmarks.speed import RNG, SEEDS, B, costs, faster, fitting, main, scipy_test

KINDS = {"ks": et.KolmogorovSmirnovTest, "cvm": et.CramerVonMisesTest, "ad": et.AndersonDarlingTest}


def tests():
    for name, kind in KINDS.items():
        for n in (30, 100, 300, 1000):
            x = RNG.exponential(size=n)
            faster(f"`{kind.__name__}`, n = {n:,}", fitting(kind, x), "SciPy", scipy_test(x, name))


def many():
    """The loop's time and SciPy's are scaled up from fewer samples."""
    samples = [RNG.exponential(size=n) for n in RNG.integers(20, 201, 10_000)]
    work = "`check_each`, 10,000 samples of 20 to 200"

    def job():
        return et.check_each(et.HazardShapeTest(random_state=next(SEEDS)), samples)

    faster(work, job, "SciPy", lambda: [scipy_test(x, "ad")() for x in samples[:50]], 200, 3)
    loop = [fitting(et.HazardShapeTest, x) for x in samples[:500]]
    faster(work, job, "a loop with no common seed", lambda: [fit() for fit in loop], 20, 3)
    x, seeded = RNG.exponential(size=100), et.HazardShapeTest(random_state=0)
    work = "`HazardShapeTest`, n = 100, cached, 100 times"
    faster(work, lambda: [seeded.fit(x) for _ in range(100)], "SciPy", scipy_test(x, "ad"), 100)


def distributions():
    """SciPy's time is scaled up from fewer resamples."""
    x, few = RNG.weibull(1.5, 100), 499
    options = {"test": et.AndersonDarlingTest(), "bootstrapper": et.ParametricBootstrap(B)}
    for model, theirs in (("weibull", stats.weibull_min), ("gamma", stats.gamma)):

        def peer(theirs=theirs):
            return stats.goodness_of_fit(theirs, x, known_params={"loc": 0}, n_mc_samples=few)

        job = fitting(et.CoxSnellAdapter, None, x, model=model, **options)
        faster(f"`CoxSnellAdapter`, {model}, n = 100", job, "SciPy", peer, B / few, 5)


def million():
    x = RNG.exponential(size=1_000_000)
    job = fitting(et.HazardShapeTest, x)
    costs("`HazardShapeTest`, n = 1,000,000", job, "sorting the data", lambda: np.sort(x), 5)


if __name__ == "__main__":
    main(tests, many, distributions, million)
