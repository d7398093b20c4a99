"""Speed and memory, each as a ratio to a peer in the same run.

python -m tests.benchmarks.speed [part ...]

The parts are small, general, models, suite, scaling, million, field and parallel.
The model checks have their own, in `tests.benchmarks.models`.
"""

import itertools
import statistics
import sys
import time
import tracemalloc
from functools import partial

import lifelines
import numpy as np
import pandas as pd
from lifelines.datasets import load_rossi
from scipy import stats
from threadpoolctl import threadpool_limits

import exptests as et
from exptests._statistics.suite import PAPER_TESTS
from tests import designs, field_designs

B = 9999
RNG = np.random.default_rng(0)
# A new seed for every fit, so that no null distribution comes from the cache.
SEEDS = itertools.count()


def seconds(*jobs, repeats=7):
    """Median times, with the jobs taken in turn so that a busy moment slows them alike."""
    times = [[] for _ in jobs]
    for _ in range(repeats):
        for job, record in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


def peak_megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def show(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:,.4g} s"


def row(work, ours, beside, theirs, ratio, job):
    cells = work, show(ours), beside, show(theirs), ratio, f"{peak_megabytes(job):,.0f} MB"
    print("| " + " | ".join(cells) + " |", flush=True)


def faster(work, job, beside, peer, factor=1, repeats=7):
    ours, theirs = seconds(job, peer, repeats=repeats)
    ratio = theirs * factor / ours
    row(work, ours, beside, theirs * factor, f"{ratio:,.{int(ratio < 100)}f}× faster", job)


def costs(work, job, beside, peer, repeats=7):
    ours, theirs = seconds(job, peer, repeats=repeats)
    row(work, ours, beside, theirs, f"{ours / theirs:.{1 + (ours < theirs)}f}× its time", job)


def fitting(kind, *data, **options):
    return lambda: kind(random_state=next(SEEDS), **options).fit(*data)


def scipy_test(x, statistic="ks"):
    return lambda: stats.goodness_of_fit(
        stats.expon, x, known_params={"loc": 0}, statistic=statistic, n_mc_samples=B
    )


def small():
    for n in (30, 100, 1000):
        job = fitting(et.KolmogorovSmirnovTest, RNG.exponential(size=n))
        costs(
            f"KS, n = {n:,}", job, "its draws alone", lambda n=n: RNG.exponential(size=(B, n)), 21
        )
    data = et.datasets.load_leukemia_remission()
    costs(
        "Kaplan-Meier KS, leukemia",
        fitting(partial(et.KolmogorovSmirnovTest, censoring="kaplan-meier"), data.time, data.event),
        "complete KS",
        fitting(et.KolmogorovSmirnovTest, RNG.exponential(size=len(data))),
    )


def lifelines_loop(frame, duration, event, rounds=20):
    return lambda: [lifelines.WeibullAFTFitter().fit(frame, duration, event) for _ in range(rounds)]


def models():
    data, rossi, beside = et.datasets.load_ph_weibull(), load_rossi(), "9,999 lifelines fits"
    adapter = partial(et.CoxSnellAdapter, bootstrapper=et.ParametricBootstrap(B))
    job, loop = fitting(adapter, data, "time"), lifelines_loop(data, "time", None)
    faster("Weibull adapter, n = 100", job, beside, loop, B / 20, 5)
    faster("The same, reading `model_` too", lambda: job().model_, beside, loop, B / 20, 5)
    job = fitting(adapter, rossi, "week", "arrest")
    faster(
        "Weibull adapter, rossi", job, beside, lifelines_loop(rossi, "week", "arrest"), B / 20, 3
    )


def general():
    for n in (20, 50, 200, 1000, 10_000, 100_000, 1_000_000):
        x = RNG.exponential(size=n)
        ours, omnibus = (fitting(kind, x) for kind in (et.HazardShapeTest, et.OmnibusTest))
        faster(f"HazardShapeTest, n = {n:,}", ours, "OmnibusTest", omnibus, repeats=5)
    data, days = designs.regression(RNG, 100, "weibull", 0.3), np.ceil(RNG.exponential(30, 100))
    for work, job in {
        "in whole days": lambda kind: fitting(kind, days, resolution=1, rounding="up"),
        "on Weibull residuals": lambda kind: lambda: et.CoxSnellAdapter(kind()).fit(**data),
    }.items():
        ours, omnibus = job(et.HazardShapeTest), job(et.OmnibusTest)
        faster(f"HazardShapeTest, n = 100 {work}", ours, "OmnibusTest", omnibus, repeats=5)


def suite():
    x = RNG.exponential(size=100)
    costs("Suite of 26, n = 100", fitting(et.GoFSuite, x), "SciPy's KS", scipy_test(x), 5)


def scaling():
    """The worst of the 26, in time and in memory."""
    tenth, whole = RNG.exponential(size=100_000), RNG.exponential(size=1_000_000)
    timings = []
    for kind in PAPER_TESTS:
        jobs = [lambda x=x, kind=kind: kind().statistic(x) for x in (whole, tenth)]
        timings.append((kind.__name__, *seconds(*jobs, repeats=5), jobs[0]))
    measures = {
        "steepest": lambda t: t[1] / t[2],
        "slowest": lambda t: t[1],
        "largest": lambda t: peak_megabytes(t[3]),
    }
    worst = {}
    for title, measure in measures.items():
        worst.setdefault(max(timings, key=measure), []).append(title)
    for (name, ours, theirs, job), titles in worst.items():
        work = f"{', '.join(titles).capitalize()} of the 26 statistics at n = 10⁶ ({name})"
        row(work, ours, "itself at n = 10⁵", theirs, f"{ours / theirs:.1f}× its time", job)
    tenth, whole = (RNG.lognormal(0, 1.5, n) for n in (100_000, 1_000_000))
    for kind in (
        et.ConditionalMomentKernelTest,
        et.HenzeMeintanisLaplaceTest,
        et.WeightedAndersonDarlingTest,
    ):
        jobs = [lambda x=x, kind=kind: kind().statistic(x) for x in (whole, tenth)]
        costs(f"{kind.__name__}, log-normal(1.5), n = 10⁶", jobs[0], "itself at n = 10⁵", jobs[1])


def million():
    x = RNG.exponential(size=1_000_000)
    for kind in (
        et.OmnibusTest,
        et.KolmogorovSmirnovTest,
        et.CramerVonMisesTest,
        et.AndersonDarlingTest,
        et.WeightedAndersonDarlingTest,
        et.ConditionalMomentTest,
        et.GiniTest,
    ):
        work = f"{kind.__name__} p-value, n = 10⁶"
        costs(work, fitting(kind, x), "sorting the data", lambda: np.sort(x), 3)


def field():
    """A peer gives no p-value on these, so they stand beside our own exact times."""
    days, months = np.ceil(RNG.exponential(100, 1_000_000)), {"resolution": 1, "rounding": "up"}
    exact = fitting(et.OmnibusTest, RNG.exponential(size=1_000_000))
    job = fitting(et.OmnibusTest, days, **months)
    costs("OmnibusTest, n = 10⁶ in whole days", job, "exact times", exact, 3)
    draw, options = field_designs.warranty(12, mean=650)
    table = draw(RNG, 1_200_000)
    exact = fitting(et.OmnibusTest, RNG.exponential(size=table["counts"] @ table["events"]))
    for work, job in {
        "OmnibusTest": lambda: et.OmnibusTest(**options).fit(**table),
        "Weibull adapter": lambda: et.CoxSnellAdapter(**options).fit(None, **table),
    }.items():
        costs(
            f"{work}, 12 cohorts of 100,000, 1% failed",
            job,
            "OmnibusTest, as many exact failures",
            exact,
            3,
        )
    visits = field_designs.INSPECTIONS["irregular visits"][0](RNG, 200)
    faster(
        "Weibull adapter, irregular visits, n = 200",
        lambda: et.CoxSnellAdapter(bootstrapper=et.ParametricBootstrap(B)).fit(None, **visits),
        "9,999 lifelines fits",
        lambda: lifelines.WeibullFitter().fit_interval_censoring(*visits.values()),
        B,
        3,
    )


def parallel():
    """The median leaves out the one start of the worker processes."""

    def bootstrap(kind, n_jobs, *data):
        return fitting(kind, *data, bootstrapper=et.ParametricBootstrap(49_999, n_jobs))

    def adapter(n_jobs):
        test = et.OmnibusTest(bootstrapper=et.ParametricBootstrap(49_999, n_jobs))
        return fitting(et.CoxSnellAdapter, pd.DataFrame(data["X"]), data["times"], test=test)

    def study(n_jobs):
        laws = {shape: stats.weibull_min(shape) for shape in np.linspace(1, 1.5, 24)}
        tests = [et.OmnibusTest(), et.BaringhausHenzeTest()]
        return et.PowerStudy(tests, laws, [100], n_replications=20_000, n_jobs=n_jobs).run

    x, data = RNG.exponential(size=10_000), designs.regression(RNG, 2000, "weibull")
    for work, job in {
        "KS, n = 10,000": lambda n_jobs: bootstrap(et.KolmogorovSmirnovTest, n_jobs, x),
        "Suite of 26, n = 500": lambda n_jobs: bootstrap(et.GoFSuite, n_jobs, x[:500]),
        "Weibull adapter, n = 2,000": adapter,
        "Power study, 24 cells": study,
    }.items():
        faster(f"{work}, `n_jobs=2`", job(2), "one thread", job(1), repeats=5)


def main(*parts):
    parts = {part.__name__: part for part in parts}
    print("| Work | Time | Beside | Its time | Ratio | Peak memory |\n|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()


if __name__ == "__main__":
    main(small, general, models, suite, scaling, million, field, parallel)
