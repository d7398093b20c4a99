"""What the verdicts share: their Monte Carlo error, the local checks, and the choice of a model.

python -m tests.studies.verdicts [seeds] [local] [tails] [clusters] [tied] [--scale 0.1]
"""

import contextlib
import sys
import warnings

import numpy as np
import pandas as pd
from lifelines.datasets import load_lung

import exptests as et
from tests import model_designs as designs
from tests.helpers import LOCAL_CHECKS, quick
from tests.studies.tables import MISSES, judge, main, markdown, percent, run
from tests.verdict_designs import LOCAL_FAULTS, in_clusters


def _near_the_level(rng, model, n, width):
    """A true model's sample whose p-value happens to be near 0.05."""
    while True:
        X = pd.DataFrame(rng.normal(size=(n, width))).add_prefix("x")
        data = {"X": X, "times": rng.exponential(np.exp(-0.3 * X.x0))}
        if 0.04 < et.ModelCheck(model, random_state=rng).fit(**data).result_.pvalue < 0.06:
            return data


def _over_seeds(rng, model, n, width, count):
    warnings.simplefilter("ignore", et.ExpTestsWarning)
    data = {"X": load_lung().drop(columns="inst").dropna(), "times": "time", "events": "status"}
    data = _near_the_level(rng, model, n, width) if n else data
    results = [et.ModelCheck(model, random_state=seed).fit(**data).result_ for seed in range(count)]
    pvalues, (lower, upper) = (
        np.transpose([getattr(result, name) for result in results])
        for name in ("pvalue", "pvalue_interval")
    )
    mean = pvalues.mean()
    return (
        len(results[0].table),
        mean,
        pvalues.std(ddof=1),
        np.mean((lower <= mean) & (mean <= upper)),
    )


def seeds(scale):
    """An n of 0 stands for lifelines' lung data."""
    keys = [
        ("cox", 0, 0),
        ("weibull", 0, 0),
        ("cox", 150, 20),
        ("weibull", 60, 2),
        ("cox", 1000, 20),
    ]
    found = run(_over_seeds, [(*key, int(100 * scale)) for key in keys])
    rows = [
        {"Model": model, "n": n or "lung", "Checks": n_checks, "Mean p": f"{mean:.4f}"}
        | {"Standard deviation": f"{spread:.4f}", "Covered": percent(covered)}
        for (model, n, *_), (n_checks, mean, spread, covered) in found.items()
    ]
    markdown("One sample's p-value under many seeds", rows)


def _local_power(rng, fault, name, count):
    results = (LOCAL_FAULTS[fault][name](rng, **quick(199, rng)) for _ in range(count))
    return np.mean([result.reject() for result in results])


def local(scale):
    keys = [
        (fault, name, int(400 * scale)) for fault in LOCAL_FAULTS for name in LOCAL_FAULTS[fault]
    ]
    found = run(_local_power, keys)
    MISSES.extend(f"{key}: {power:.2f}" for key, power in found.items() if power < 0.8)
    markdown("Power", [{"Fault": k[0], "Of": k[1], "Power": f"{v:.2f}"} for k, v in found.items()])


def _in_months(rng, n, direction, late=False):
    entry = rng.uniform(0, 12, n) * late
    lives, limits = (
        20 * ((entry / 20) ** 1.3 + rng.exponential(size=n)) ** (1 / 1.3),
        entry + rng.uniform(0, 36, n),
    )
    data = {"X": None, "times": direction(np.minimum(lives, limits)), "events": lives <= limits}
    return data | ({"entry": direction(entry)} if late else {})


TRUE = {
    "n = 20": lambda rng: designs.infant_failures(rng, 20, 0),
    "n = 1,000": lambda rng: designs.infant_failures(rng, 1000, 0),
    "covariates": lambda rng: designs.true_model(rng, 200, "weibull"),
    "late entry": lambda rng: designs.late_entry(rng, 100, "weibull"),
    "irregular visits": lambda rng: designs.inspected(rng, 100, "weibull", 0.3),
    "45 clusters": lambda rng: designs.clustered(rng, 45, (2, 20), "weibull", "stable"),
    "case-cohort": lambda rng: designs.case_cohort(rng, 500, "weibull"),
    "30,000 in months, rounded up": lambda rng: _in_months(rng, 30_000, np.ceil),
    "30,000 in months, nearest, late entry": lambda rng: _in_months(rng, 30_000, np.round, True),
}


def _local_tails(rng, name, count):
    warnings.simplefilter("ignore", et.ExpTestsWarning)
    check = et.ModelCheck(checks="distribution", **quick(19, rng))
    table = pd.concat(check.fit(**TRUE[name](rng)).result_.table for _ in range(count))
    table = table[table.check.isin(LOCAL_CHECKS)]
    return (table.statistic > -np.log(0.01)).groupby(table.check).mean().map(percent).to_dict()


def tails(scale):
    found = run(_local_tails, [(name, int(1000 * scale)) for name in TRUE])
    markdown(
        "How often a true model's own p-value is under 1%",
        [{"Data": k[0]} | v for k, v in found.items()],
    )


def _prefers_weibull(rng, n_clusters, size, shape, count):
    warnings.simplefilter("ignore", et.ExpTestsWarning)
    comparison = et.ModelComparison(["exponential", "weibull"], **quick(99, rng))
    results = [
        comparison.fit(**in_clusters(rng, n_clusters, size, shape)).result_ for _ in range(count)
    ]
    return np.mean([(own.table.model[0] == "weibull", own.best == "weibull") for own in results], 0)


def clusters(scale):
    keys = [
        (*sizes, shape, int(500 * scale))
        for sizes in [(15, 30), (45, 10), (200, 5)]
        for shape in (1, 1.3)
    ]
    rows = [
        {
            "Clusters": f"{k} of {size}",
            "Shape": shape,
            "By AIC": percent(first),
            "Best": percent(best),
        }
        for (k, size, shape, _), (first, best) in run(_prefers_weibull, keys).items()
    ]
    markdown("How often the Weibull is preferred to the exponential", rows)


def _tied_survivors(rng, n, months, count):
    warnings.simplefilter("ignore", et.ExpTestsWarning)
    adapter, rejected = et.CoxSnellAdapter(model="cox", **quick(39, rng)), []
    for _ in range(count):
        with contextlib.suppress(et.FitError):
            rejected.append(
                adapter.fit(**designs.monthly(rng, n, months, "rounded")).result_.reject()
            )
    return len(rejected), np.mean(rejected or [0])


def tied(scale):
    count = int(600 * scale)
    found = run(
        _tied_survivors,
        [(n, months, count) for n, months in [(200, 12), (500, 12), (1000, 24), (4000, 12)]],
    )
    for key, (n_tested, size) in found.items():
        judge(f"tied survivors, {key}", size, max(n_tested, 1), 0.0, 0.065)
    rows = [
        {"n": n, "Months": months, "Refused": percent(1 - n_tested / count), "Size": percent(size)}
        for (n, months, _), (n_tested, size) in found.items()
    ]
    markdown("The test of Cox residuals, where survivors leave inside a month", rows)


if __name__ == "__main__":
    main(__doc__, seeds, local, tails, clusters, tied)
    sys.exit("\n".join(["Missed:", *MISSES]) if MISSES else 0)
