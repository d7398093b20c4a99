"""Null data as people collect them. Each design returns the keywords of `fit`."""

import numpy as np
from scipy import optimize, stats


def complete(rng, n):
    return {"times": rng.exponential(size=n)}


def _censored(lifetimes, limits):
    return {"times": np.minimum(lifetimes, limits), "events": lifetimes <= limits}


def random_censoring(fraction, family="uniform"):
    end = optimize.brentq(lambda c: -np.expm1(-c) / c - fraction, 1e-6, 1e6)

    def draw(rng, n):
        if family == "uniform":
            return _censored(rng.exponential(size=n), rng.uniform(0, end, n))
        return _censored(rng.exponential(size=n), rng.exponential(1 / fraction - 1, n))

    return draw


def type_one(fraction=0.4):
    return lambda rng, n: _censored(rng.exponential(size=n), -np.log(fraction))


def type_two(fraction=0.4):
    def draw(rng, n):
        lifetimes = rng.exponential(size=n)
        return _censored(lifetimes, np.sort(lifetimes)[round(n * (1 - fraction)) - 1])

    return draw


def delayed_entry(rng, n):
    entry = rng.uniform(0, 1, n)
    data = _censored(entry + rng.exponential(size=n), entry + rng.uniform(0, 5, n))
    return data | {"entry": entry}


def round_to(values, step, rounding="nearest"):
    return {"nearest": np.rint, "down": np.floor, "up": np.ceil}[rounding](values / step) * step


def rounded(design, step, rounding="nearest"):
    def draw(rng, n):
        data = design(rng, n)
        return {k: v if k == "events" else round_to(v, step, rounding) for k, v in data.items()}

    return draw


# name: (design, the test's parameters)
CONDITIONS = {
    "complete": (complete, {}),
    "10% random": (random_censoring(0.1), {}),
    "30% random": (random_censoring(0.3), {}),
    "60% random": (random_censoring(0.6), {}),
    "Type I, 40%": (type_one(), {}),
    "Type II, 40%": (type_two(), {}),
    "delayed entry": (delayed_entry, {}),
    "rounded up to 0.1": (rounded(complete, 0.1, "up"), {"resolution": 0.1, "rounding": "up"}),
    "rounded to 0.5": (rounded(complete, 0.5), {"resolution": 0.5}),
    "rounded to 0.5, 30% random": (rounded(random_censoring(0.3), 0.5), {"resolution": 0.5}),
    "rounded down to 0.25, Type I": (
        rounded(type_one(), 0.25, "down"),
        {"resolution": 0.25, "rounding": "down"},
    ),
    "rounded to 0.25, delayed entry": (rounded(delayed_entry, 0.25), {"resolution": 0.25}),
}

_LOG_TIMES = {
    "weibull": (stats.gumbel_l, 1.5),
    "exponential": (stats.gumbel_l, 1.0),
    "lognormal": (stats.norm, 1.5),
    "loglogistic": (stats.logistic, 1.5),
    "cox": (stats.gumbel_l, 1.5),
}


def regression(rng, n, model, fraction=0.0, dependence=0.0, late=False, effect=1.0):
    """One normal and one binary covariate. `dependence` ties the censoring to the first."""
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
        waits = pilot.uniform(size=4000) * np.exp(dependence * other["X"][:, 0])
        scale = np.quantile((other["times"] - other.get("entry", 0)) / waits, 1 - fraction)
        limits = scale * rng.uniform(size=n) * np.exp(dependence * X[:, 0])
        data |= _censored(lifetimes, entry + limits)
    return data
