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
    shift = X.to_numpy() @ EFFECTS[:width] * (twist != "no effects")
    if twist == "rare level":
        X["x1"] = np.select([np.arange(n) < max(3, n // 100), X.x1 == 1], ["rare", "b"], "a")
    law, shape = _LOG_TIMES[model]
    lifetimes = np.exp((law.isf(rng.random(n)) - shift) / shape)
    return X, lifetimes, rng.random(n) * np.exp(X.x0.to_numpy() * (twist == "dependent censoring"))


def true_model(rng, n, model, width=3, fraction=0.3, twist=None):
    """Every fourth covariate from the second is 0 or 1, and the others are normal."""
    return _observed(_true, rng, n, (model, width, twist), fraction)


def in_steps(data, step):
    return data | {"times": round_to(data["times"], step, "up")}


def inspected(rng, data, gap):
    """Each unit has its own visits, about `gap` apart, until it is censored."""
    visits = np.cumsum(rng.uniform(0.5, 1.5, (len(data["times"]), 60)) * gap, axis=1)
    visits = np.column_stack([np.zeros(len(visits)), visits])
    rows, last = np.arange(len(visits)), (visits < data["times"][:, None]).sum(axis=1) - 1
    return rows, last, visits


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
