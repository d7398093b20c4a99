"""Regression data, from true models and from models with one fault each."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from tests.designs import _LOG_TIMES, _censored, round_to

EFFECTS = np.array([0.5, 0.5, 0.0, -0.3, 0.3, 0.0, 0.2, 0.0, -0.2, 0.0])


@cache
def _limit(draw, arguments, fraction):
    """The scale of the censoring, from a separate sample so that it is independent of the data."""
    _, lifetimes, waits = draw(np.random.default_rng(0), 20_000, *arguments)
    return np.quantile(lifetimes / waits, 1 - fraction)


def _observed(draw, rng, n, arguments, fraction):
    X, lifetimes, waits = draw(rng, n, *arguments)
    limits = _limit(draw, arguments, fraction) * waits if fraction else np.inf
    return {"X": X} | _censored(lifetimes, limits)


def _true(rng, n, model, width, twist):
    X = pd.DataFrame(rng.normal(size=(n, width))).add_prefix("x")
    for label in X.columns[1::4]:
        X[label] = rng.integers(2, size=n) * 1.0
    if twist == "skewed":
        X["x0"] = np.exp(X.x0)
    if twist == "all skewed":
        X = np.exp(X) / 2
    shift = X.to_numpy() @ EFFECTS[:width] * (twist != "no effects")
    if twist == "rare level":
        X["x1"] = np.select([np.arange(n) < max(3, n // 100), X.x1 == 1], ["rare", "b"], "a")
    if twist == "rare levels":
        X["x2"] = np.minimum(np.arange(n) // 5, 10).astype(str)
    law, shape = _LOG_TIMES[model]
    lifetimes = np.exp((law.isf(rng.random(n)) - shift) / shape)
    return X, lifetimes, rng.random(n) * np.exp(X.x0.to_numpy() * (twist == "dependent censoring"))


def true_model(rng, n, model, width=3, fraction=0.3, twist=None):
    """Every fourth covariate from the second is 0 or 1, and the others are normal."""
    return _observed(_true, rng, n, (model, width, twist), fraction)


def in_steps(data, step):
    """Failures and censorings alike are recorded at the end of their step."""
    return data | {"times": round_to(data["times"], step, "up")}


def inspected(rng, n, model, gap, regular=False):
    """Each unit is visited about `gap` apart, from one to six times."""
    X, lifetimes, _ = _true(rng, n, model, 3, None)
    gaps = np.ones((n, 6)) if regular else rng.uniform(0.5, 1.5, (n, 6))
    visits = np.pad(np.cumsum(gap * gaps, axis=1), [(0, 0), (1, 1)])
    last, passed = rng.integers(1, 7, n), (visits[:, 1:-1] < lifetimes[:, None]).sum(axis=1)
    rows = np.arange(n)
    upper = np.where(passed < last, visits[rows, passed + 1], np.inf)
    return {"X": X, "times": visits[rows, np.minimum(passed, last)], "upper": upper}


def late_entry(rng, n, model):
    """Those who are alive at a uniform age are followed from it."""
    X, lifetimes, waits = _true(rng, 4 * n, model, 3, None)
    entry = rng.random(4 * n)
    kept = np.flatnonzero(lifetimes > entry)[:n]
    outcome = _censored(lifetimes[kept], (entry + 2 * waits)[kept])
    return {"X": X.iloc[kept], "entry": entry[kept]} | outcome


def stratified(rng, n, size):
    """Each stratum of `size` units has a time scale of its own, and x0 differs between them."""
    data, centre = true_model(rng, n, "cox"), np.arange(n) // size
    level = rng.normal(size=n)[centre]
    X = data["X"].assign(x0=data["X"].x0 + level, centre=centre)
    return data | {"X": X, "times": data["times"] * np.exp(level)}


def warranty(rng, units, model):
    """Twelve monthly cohorts of two plants and three loads; about 2% fail."""
    law, shape = _LOG_TIMES[model]
    rows = []
    for plant, load, age in np.ndindex(2, 3, 12):
        z = shape * np.log(np.arange(1, age + 2) / 6) + law.ppf(0.01) + 0.3 * plant + 0.2 * load
        counts = rng.multinomial(units, np.diff(law.cdf(z), prepend=0, append=1))
        rows += [(plant, load, min(t, age) + 1, t <= age, c) for t, c in enumerate(counts)]
    table = pd.DataFrame(rows, columns=["plant", "load", "month", "failed", "units"])
    return {"X": table, "times": "month", "events": "failed", "counts": "units"}


def _weibull(wait, shift):
    return (wait * np.exp(-shift)) ** (1 / 1.5)


def _broken(wait, early, late, change):
    """The hazard is `early` until `change`, and then `late`."""
    return np.where(wait < early * change, wait / early, change + (wait - early * change) / late)


def _aft(law):
    return lambda a, b, g, e: np.exp((law.isf(np.exp(-e)) - 0.5 * a - 0.5 * g) / 1.5)


# name: (the lifetime from a, b, g and a standard exponential; the check and the term at fault)
PH = "proportional-hazards"
FAULTS = {
    "crossing": (lambda a, b, g, e: (e * np.exp(-0.5 * a)) ** (1 / (1 + g)), PH, "g"),
    "fading": (lambda a, b, g, e: _broken(e, np.exp(a), 1, 0.4) * np.exp(-0.3 * g), PH, "a"),
    "square": (lambda a, b, g, e: _weibull(e, 0.5 * a + 0.5 * g + 0.3 * a**2), "form", "a"),
    "logarithm": (lambda a, b, g, e: _weibull(e, 0.8 * a + 0.5 * g), "form", "a"),
    "interaction": (
        lambda a, b, g, e: _weibull(e, 0.5 * a + 0.5 * g + 0.7 * a * g),
        "interaction",
        "a:g",
    ),
}
# These took no part in the choice of the checks or of their shares.
FURTHER_FAULTS = {
    "delayed effect": (
        lambda a, b, g, e: _broken(e * np.exp(-0.5 * a), 1, np.exp(-1.3 * g), 0.5),
        PH,
        "g",
    ),
    "shape by a number": (
        lambda a, b, g, e: (e * np.exp(-0.5 * g)) ** (1 / (1.5 * np.exp(0.25 * b))),
        PH,
        "b",
    ),
    "threshold": (lambda a, b, g, e: _weibull(e, 1.5 * (a > 0.5) + 0.5 * g), "form", "a"),
    "U shape": (lambda a, b, g, e: _weibull(e, 0.5 * a + 0.5 * g + 0.6 * np.abs(b)), "form", "b"),
    "two numbers": (
        lambda a, b, g, e: _weibull(e, 0.5 * a + 0.3 * b + 0.5 * g + 0.35 * a * b),
        "interaction",
        "a:b",
    ),
}
BASELINES = {
    name: (_aft(law), "distribution", "OmnibusTest")
    for name, law in [
        ("Weibull", stats.gumbel_l),
        ("log-normal", stats.norm),
        ("log-logistic", stats.logistic),
    ]
}
EVERY_FAULT = FAULTS | FURTHER_FAULTS | BASELINES


def _faulty(rng, n, name):
    a, b = rng.normal(size=(2, n))
    g = rng.integers(2, size=n) * 1.0
    lifetimes = EVERY_FAULT[name][0](a, b, g, rng.standard_exponential(n))
    X = pd.DataFrame({"a": np.exp(a) if name == "logarithm" else a, "b": b, "g": g})
    return X, lifetimes, rng.random(n)


def faulty(rng, n, name):
    """With 30% censored, at uniform times."""
    return _observed(_faulty, rng, n, (name,), 0.3)
