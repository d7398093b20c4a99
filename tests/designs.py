"""Data as people collect them. Each design returns the keywords of `fit`.

Lifetimes are Weibull with scale 1, and exponential unless a `shape` is given.
"""

import numpy as np
import pandas as pd
from scipy import optimize, stats

from examples import papers


def complete(rng, n, shape=1.0):
    return {"times": rng.weibull(shape, n)}


def _censored(lifetimes, limits):
    return {"times": np.minimum(lifetimes, limits), "events": lifetimes <= limits}


def random_censoring(fraction, family="uniform"):
    end = optimize.brentq(lambda c: -np.expm1(-c) / c - fraction, 1e-6, 1e6)

    def draw(rng, n, shape=1.0):
        if family == "uniform":
            return _censored(rng.weibull(shape, n), rng.uniform(0, end, n))
        return _censored(rng.weibull(shape, n), rng.exponential(1 / fraction - 1, n))

    return draw


def type_one(fraction=0.4, units=1):
    """`units` multiplies n, so that heavy censoring still leaves failures."""

    def draw(rng, n, shape=1.0):
        return _censored(rng.weibull(shape, n * units), (-np.log(fraction)) ** (1 / shape))

    return draw


def type_two(fraction=0.4, delay=0.0):
    """Survivors are withdrawn `delay` after the last planned failure."""

    def draw(rng, n, shape=1.0):
        lifetimes = rng.weibull(shape, n)
        return _censored(lifetimes, np.sort(lifetimes)[round(n * (1 - fraction)) - 1] + delay)

    return draw


def progressive(rng, n, shape=1.0):
    """At each failure, one survivor is withdrawn: the next one, as they are in random order."""
    times, events, running = rng.weibull(shape, n), np.ones(n, bool), np.ones(n, bool)
    for unit in np.argsort(times):
        if running[unit]:
            running[unit] = False
            if running.any():
                gone = running.argmax()
                times[gone], events[gone], running[gone] = times[unit], False, False
    return {"times": times, "events": events}


def batch_withdrawals(rng, n, shape=1.0):
    """A third of the units are planned to leave at each of three times."""
    return _censored(rng.weibull(shape, n), np.resize([0.4, 0.8, 1.2], n))


def window(rng, n, shape=1.0):
    """Survivors leave over a window, as when units were enrolled over a short time."""
    return _censored(rng.weibull(shape, n), rng.uniform(0.9, 1.2, n))


def delayed_entry(rng, n, shape=1.0):
    entry = rng.uniform(0, 1, n)
    lifetimes = (entry**shape + rng.exponential(size=n)) ** (1 / shape)
    return _censored(lifetimes, entry + rng.uniform(0, 5, n)) | {"entry": entry}


def failures_stop(rng, n=1000, first=0.0):
    """30 units fail by 100 hours, and no more by 5,000."""
    return _censored(np.r_[rng.uniform(first, 100, 30), np.full(n - 30, np.inf)], 5000.0)


def cured(rng, n, share=0.3):
    """A share can never fail, and the rest are exponential."""
    return _censored(np.where(rng.random(n) < share, np.inf, rng.exponential(size=n)), 6.0)


NEAREST = {"rounding": "nearest", "censored_times": "rounded"}


def round_to(values, step, rounding="nearest"):
    return {"nearest": np.rint, "down": np.floor, "up": np.ceil}[rounding](values / step) * step


def rounded(design, step, rounding="nearest"):
    def draw(rng, n, shape=1.0):
        data = design(rng, n, shape)
        return {k: v if k == "events" else round_to(v, step, rounding) for k, v in data.items()}

    return draw


# name: (design, the test's parameters)
CONDITIONS = {
    "complete": (complete, {}),
    "10% random": (random_censoring(0.1), {}),
    "30% random": (random_censoring(0.3), {}),
    "60% random": (random_censoring(0.6), {}),
    "Type I, 40%": (type_one(), {}),
    "Type I, 98% of 25 n": (type_one(0.98, units=25), {}),
    "Type II, 40%": (type_two(), {}),
    "Type II, withdrawn just after": (type_two(delay=1e-4), {}),
    "progressive": (progressive, {}),
    "batch withdrawals": (batch_withdrawals, {}),
    "leaving over a window": (window, {}),
    "delayed entry": (delayed_entry, {}),
    "rounded up to 0.1": (rounded(complete, 0.1, "up"), {"resolution": 0.1, "rounding": "up"}),
    "rounded to 0.5": (rounded(complete, 0.5), {"resolution": 0.5, **NEAREST}),
    "rounded to 0.5, 30% random": (
        rounded(random_censoring(0.3), 0.5),
        {"resolution": 0.5, **NEAREST},
    ),
    "rounded down to 0.25, Type I": (
        rounded(type_one(), 0.25, "down"),
        {"resolution": 0.25, "rounding": "down", "censored_times": "rounded"},
    ),
    "rounded to 0.25, delayed entry": (
        rounded(delayed_entry, 0.25),
        {"resolution": 0.25, **NEAREST},
    ),
}

_LOG_TIMES = {
    "weibull": (stats.gumbel_l, 1.5),
    "exponential": (stats.gumbel_l, 1.0),
    "lognormal": (stats.norm, 1.5),
    "loglogistic": (stats.logistic, 1.5),
    "gamma": (stats.loggamma(2, -np.log(2)), 1.0),
    "cox": (stats.gumbel_l, 1.5),
}


def regression(rng, n, model, fraction=0.0, dependence=0.0, late=False, effect=1.0, plan=None):
    """One normal and one binary covariate. `dependence` ties the censoring to the first.

    Censoring is random, unless `plan` is "Type I" or "Type II".
    """
    law, shape = _LOG_TIMES[model]
    X = np.column_stack([rng.normal(size=n), np.arange(n) % 2])
    shift = effect * X @ [0.7, -0.5]
    entry = rng.uniform(0, 0.5, n) if late else np.zeros(n)
    alive = law.sf(shape * np.log(entry) + shift) if late else 1.0
    lifetimes = np.exp((law.isf(alive * rng.random(n)) - shift) / shape)
    data = {"X": X, "times": lifetimes} | ({"entry": entry} if late else {})
    if fraction:
        # The scale comes from a separate sample, so that censoring is independent of these times.
        pilot = np.random.default_rng(0)
        other = regression(pilot, 4000, model, late=late, effect=effect)
        if plan:
            source = lifetimes if plan == "Type II" else other["times"]
            return data | _censored(lifetimes, np.quantile(source, 1 - fraction, method="lower"))
        waits = pilot.uniform(size=4000) * np.exp(dependence * other["X"][:, 0])
        scale = np.quantile((other["times"] - other.get("entry", 0)) / waits, 1 - fraction)
        limits = scale * rng.uniform(size=n) * np.exp(dependence * X[:, 0])
        data |= _censored(lifetimes, entry + limits)
    return data


def fleet(rng, n, model, makes=10):
    """n units of one make, and rare makes of 10 units, each with a failure; a tenth fail."""
    law, shape = _LOG_TIMES[model]
    levels = rng.random((makes, 10))
    while (lucky := levels.min(axis=1) > 0.1).any():
        levels[lucky] = rng.random((lucky.sum(), 10))
    lifetimes, end = (np.exp(law.ppf(q) / shape) for q in (np.append(rng.random(n), levels), 0.1))
    names = ["common"] * n + [f"rare {i // 10}" for i in range(10 * makes)]
    return {"X": pd.DataFrame({"make": names})} | _censored(lifetimes, end)


# name: the keywords of `regression`, and any step to which its times are then rounded
MODEL_SETTINGS = {
    "0%": {},
    "30%": {"fraction": 0.3},
    "60%": {"fraction": 0.6},
    "50%, Type I": {"fraction": 0.5, "plan": "Type I"},
    "50%, Type II": {"fraction": 0.5, "plan": "Type II"},
    "40%, by a covariate": {"fraction": 0.4, "dependence": 1.0},
    "30%, late entry": {"fraction": 0.3, "late": True},
    "30%, rounded to 0.25": {"fraction": 0.3, "resolution": 0.25},
    "30%, no effects": {"fraction": 0.3, "effect": 0.0},
}


# In Wyłupek's (2025) comparison: the sample size, and the least share of the best printed power
# that HazardShapeTest should have against any alternative.
WYLUPEK_N, WYLUPEK_MIN_SHARE = 50, 0.7


def wylupek_comparison():
    """The table of printed powers, and its alternatives by name."""
    printed = papers.table("wylupek2025_power")
    return printed, {name: papers.make_alternative(name) for name in printed.alternative.unique()}
