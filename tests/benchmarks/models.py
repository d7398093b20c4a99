"""The speed and memory of the model checks, on five covariates with 30% censored.

python -m tests.benchmarks.models [every_size] [surpyval] [adapters] [fleet] [million]
"""

import itertools
import sys

import lifelines

import exptests as et
from tests import model_designs as designs
from tests.benchmarks.speed import RNG, SEEDS, costs, faster, main, row, seconds

CHECKS = list(itertools.product((et.ModelCheck, et.CoxSnellAdapter), ("cox", "weibull")))
# These take in the last size before each switch to a limit law, where the work is longest.
SIZES = 100, 300, 700, 1500, 10_000, 100_000


def sample(n):
    return designs.true_model(RNG, n, "weibull", 5)


def checking(kind, model, data):
    return lambda: kind(model=model, random_state=next(SEEDS)).fit(**data)


def lifelines_cox(data):
    frame = data["X"].assign(time=data["times"], event=data["events"])
    formula = " + ".join(data["X"].columns)
    return lambda: lifelines.CoxPHFitter().fit(frame, "time", "event", formula=formula)


def label(kind, model):
    return f"`{kind.__name__}`, {model.capitalize()}"


def every_size():
    """Each at its slowest size, and at the largest."""
    samples = {n: sample(n) for n in SIZES}
    peer = lifelines_cox(samples[100_000])
    for kind, model in CHECKS:
        jobs = {n: checking(kind, model, data) for n, data in samples.items()}
        theirs, *ours = seconds(peer, *jobs.values(), repeats=3)
        times = dict(zip(jobs, ours, strict=True))
        slowest = max(times, key=times.get)
        for n, note in ((slowest, ", its slowest"), (100_000, "")):
            work, ratio = (
                f"{label(kind, model)}, n = {n:,}{note}",
                f"{times[n] / theirs:.2f}× its time",
            )
            row(work, times[n], "lifelines' Cox fit, n = 100,000", theirs, ratio, jobs[n])


def surpyval():
    """It resamples only without covariates. With them, its p-values are from limit laws."""
    try:
        from surpyval import Weibull, WeibullPH
    except ImportError:
        print("SurPyval is not installed, so its rows are skipped.", file=sys.stderr)
        return
    data = sample(100)
    times, censored = data["times"], 1 - data["events"]
    plain, regression = (
        Weibull.fit(times, censored),
        WeibullPH.fit(x=times, Z=data["X"].to_numpy(), c=censored),
    )
    work, job = "`ModelCheck`, Weibull, n = 100", checking(et.ModelCheck, "weibull", data)
    beside = "SurPyval's `diagnose()`, no covariates, 200 refits"
    faster(work, job, beside, plain.diagnose, repeats=3)
    faster(work, job, "SurPyval's `diagnose()`, no refits", regression.diagnose, repeats=3)


def adapters():
    data = sample(1000)
    cox, weibull = (checking(et.CoxSnellAdapter, model, data) for model in ("cox", "weibull"))
    costs("`CoxSnellAdapter`, Cox, n = 1,000", cox, "the Weibull one", weibull, 3)


def fleet():
    data = designs.fleet(RNG)
    for kind, model in CHECKS:
        job = checking(kind, model, data)
        costs(
            f"{label(kind, model)}, the fleet", job, "its lifelines Cox fit", lifelines_cox(data), 3
        )


def million():
    whole, tenth = sample(1_000_000), sample(100_000)
    for model in ("cox", "weibull"):
        jobs = [checking(et.ModelCheck, model, data) for data in (whole, tenth)]
        costs(f"{label(et.ModelCheck, model)}, n = 10⁶", jobs[0], "itself at n = 10⁵", jobs[1], 3)


if __name__ == "__main__":
    main(every_size, surpyval, adapters, fleet, million)
