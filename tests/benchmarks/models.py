"""Model checks at their defaults, each beside its peers' work on the same rows.

python -m tests.benchmarks.models [checks] [comparisons] [refits] [million]

SurPyval must be installed for this alone.
"""

import warnings

import lifelines
import numpy as np
import surpyval
from matplotlib import pyplot

import exptests as et
from tests import model_designs as designs
from tests.benchmarks.speed import RNG, SEEDS, costs, faster, main, peak_megabytes, seconds, show

PEERS = {
    "cox": (lifelines.CoxPHFitter, surpyval.CoxPH),
    "weibull": (lifelines.WeibullAFTFitter, surpyval.WeibullPH),
}


def sample(n):
    """Five covariates, with 30% censored."""
    return designs.true_model(RNG, n, "weibull", 5)


def checking(model, data, kind=et.ModelCheck, **options):
    return lambda: kind(model, random_state=next(SEEDS), **options).fit(**data)


def lifelines_fit(model, data):
    frame = data["X"].assign(time=data["times"], event=data["events"])
    return lambda: PEERS[model][0]().fit(frame, "time", "event")


def surpyval_check(model, data):
    """Its fit, and its diagnostics, whose p-values are from limit distributions."""
    rows = {"x": data["times"], "Z": data["X"].to_numpy(), "c": 1 - data["events"]}
    return lambda: PEERS[model][1].fit(**rows).diagnose()


def checks():
    """The time of refits depends on the p-value, so each repeat has new rows."""
    for model in PEERS:
        for n, repeats in ((100, 9), (300, 9), (1000, 5), (100_000, 1)):
            times = []
            for data in (sample(n) for _ in range(repeats)):
                jobs = [make(model, data) for make in (checking, lifelines_fit, surpyval_check)]
                times.append(seconds(*jobs, repeats=1))
            ours, *theirs = np.median(times, axis=0)
            cells = [f"`ModelCheck`, {model}, n = {n:,}", show(ours)]
            cells += ["lifelines; SurPyval", "; ".join(map(show, theirs))]
            cells += ["; ".join(f"{ours / own:.2g}× its time" for own in theirs)]
            print("| " + " | ".join(cells) + f" | {peak_megabytes(jobs[0]):,.0f} MB |", flush=True)


def _in_steps(lifetimes, limits):
    return {"times": np.ceil(np.minimum(lifetimes, limits)), "events": lifetimes <= limits}


def comparisons():
    """Five distributions with a p-value each, beside the diagnostics of one Weibull."""
    defective = np.where(RNG.random(13_000) < 0.12, 170 * RNG.weibull(1.3, 13_000), np.inf)
    tables = {
        "1,384 rows in months": _in_steps(130 * RNG.weibull(0.9, 1384), RNG.uniform(50, 400, 1384)),
        "13,000 in days, 12% defective": _in_steps(defective, RNG.uniform(0, 1100, 13_000)),
    }
    for name, data in tables.items():

        def compare(data=data):
            return et.ModelComparison(random_state=next(SEEDS)).fit(**data)

        def peer(data=data):
            return surpyval.Weibull.fit(data["times"], 1 - data["events"]).diagnose()

        faster(f"`ModelComparison`, {name}", compare, "SurPyval, one Weibull", peer, repeats=3)
    comparison = compare()
    costs("Its plot", lambda: pyplot.close(comparison.plot()), "its fit", compare, 3)


def refits():
    data = sample(300)
    job = checking("cox", data, bootstrapper=et.ParametricBootstrap())
    work, fit = "`ModelCheck`, cox, n = 300, 9,999 refits", lifelines_fit("cox", data)
    faster(work, job, "as many lifelines fits", fit, factor=9999, repeats=3)


def million():
    whole, tenth = sample(1_000_000), sample(100_000)
    for model in PEERS:
        jobs = [checking(model, data) for data in (whole, tenth)]
        costs(f"`ModelCheck`, {model}, n = 10⁶", jobs[0], "itself at n = 10⁵", jobs[1], 3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(checks, comparisons, refits, million)
