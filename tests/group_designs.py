"""Two arms and a covariate: true models for groups, and tables with two faults each."""

import numpy as np
import pandas as pd
from scipy import stats

import exptests as et
from tests.designs import _censored, round_to


def _stepped(wait, shape, early, late, cut):
    """A Weibull hazard times `early` up to `cut`, and times `late` after it."""
    by_cut = early * cut**shape
    return np.where(wait < by_cut, wait / early, cut**shape + (wait - by_cut) / late) ** (1 / shape)


def _two_shapes(law):
    return lambda b, x, e: np.exp(0.4 * b - 0.3 * x + law.isf(np.exp(-e)) / (1.2 + 1.3 * b))


def _delayed(b, x, e):
    return _stepped(e * np.exp(-0.5 * x), 1.5, 1.0, np.exp(-b), 0.6)


def _cured(b, x, e):
    cured = 0.2 + 0.25 * b
    share = -np.expm1(-e) / (1 - cured)
    return np.where(share < 1, np.exp(-0.7 - 0.3 * x + 0.5 * stats.norm.ppf(share)), np.inf)


_SHAPE, _PERIODS = {"ancillary": {"shape": "arm"}}, {"periods": {"arm": [0.6]}}
# name: (the lifetime from the arm, x and a standard exponential; the true model and its options)
MODELS = {
    "Weibull, two shapes": (_two_shapes(stats.gumbel_l), "weibull", _SHAPE),
    "log-normal, two shapes": (_two_shapes(stats.norm), "lognormal", _SHAPE),
    "Weibull, shape by x": (
        lambda b, x, e: np.exp(0.4 * b - 0.3 * x) * e ** (np.exp(-0.3 * x) / 1.5),
        "weibull",
        {"ancillary": {"shape": "x"}},
    ),
    "Weibull, strata": (_two_shapes(stats.gumbel_l), "weibull", {"formula": "x", "strata": "arm"}),
    "log-normal cure": (_cured, "lognormal-cure", {"ancillary": {"cured": "arm"}}),
    "Weibull, periods": (_delayed, "weibull", _PERIODS),
    "Cox, periods": (_delayed, "cox", _PERIODS),
}


def true_model(name, **further):
    _, distribution, options = MODELS[name]
    return et.LifetimeModel(distribution, **{"formula": "arm + x"} | options | further)


def _units(rng, n, name):
    b, x = np.arange(n) % 2, rng.normal(size=n)
    X = pd.DataFrame({"arm": np.array(["A", "B"])[b], "x": x})
    return X, MODELS[name][0](b, x, rng.standard_exponential(n))


def trial(rng, n, name):
    """Two equal arms. About a third of the units are censored, at uniform times up to 3.5."""
    X, lifetimes = _units(rng, n, name)
    return {"X": X} | _censored(lifetimes, rng.uniform(0, 3.5, n))


def rounded(rng, n, name):
    data = trial(rng, n, name)
    return data | {"times": round_to(data["times"], 0.2, "up")}


def inspected(rng, n, name):
    X, lifetimes = _units(rng, n, name)
    visits = np.pad(np.cumsum(rng.uniform(0.2, 0.6, (n, 6)), axis=1), [(0, 0), (1, 0)])
    passed, rows = (visits[:, 1:] < lifetimes[:, None]).sum(axis=1), np.arange(n)
    upper = np.pad(visits, [(0, 0), (0, 1)], constant_values=np.inf)[rows, passed + 1]
    return {"X": X, "times": visits[rows, passed], "upper": upper}


def late_entry(rng, n, name):
    X, lifetimes = _units(rng, 4 * n, name)
    entry = rng.uniform(0, 0.5, 4 * n)
    kept = np.flatnonzero(lifetimes > entry)[:n]
    limits = entry[kept] + rng.uniform(0, 3.5, n)
    return {"X": X.iloc[kept], "entry": entry[kept]} | _censored(lifetimes[kept], limits)


def counted(rng, n, name):
    data = rounded(rng, n, name)
    table = data["X"].assign(x=data["X"].x.round(), time=data["times"], failed=data["events"])
    table = table.value_counts().reset_index(name="units")
    return {"X": table, "times": "time", "events": "failed", "counts": "units"}


def clustered(rng, n, name):
    return trial(rng, n, name) | {"groups": np.arange(n) // 4}


def weighted(rng, n, name):
    return trial(rng, n, name) | {"weights": rng.uniform(0.5, 2, n)}


KINDS = [trial, rounded, inspected, late_entry, counted, clustered, weighted]


# Two faults at once.

# name: (its part in the log hazard, from a, b and g; the true model's coefficients for it)
_TERMS = {
    "square": (lambda a, b, g: 0.3 * a**2, 1),
    "threshold": (lambda a, b, g: 1.0 * (b > 0.5), 1),
    "interaction": (lambda a, b, g: 0.7 * a * g, 1),
}
PAIRS_OF_FAULTS = [
    ("square", "interaction"),
    ("square", "delayed effect"),
    ("square", "two shapes"),
    ("threshold", "interaction"),
    ("threshold", "fading effect"),
    ("interaction", "delayed effect"),
    ("interaction", "two shapes"),
    ("delayed effect", "fading effect"),
    ("log-normal", "square"),
    ("log-normal", "interaction"),
]


def two_faults(rng, n, faults):
    """A table, and the number of coefficients in its true model: one for each of a, b, c and g,
    and one for each fault but "log-normal". With that or "two shapes", they act on the scale."""
    a, b, c = rng.normal(size=(3, n))
    g, wait = rng.integers(2, size=n), rng.standard_exponential(n)
    shift = 0.5 * a + 0.3 * b + sum(_TERMS[name][0](a, b, g) for name in faults if name in _TERMS)
    shift = shift + 0.5 * g * ("delayed effect" not in faults)
    if "two shapes" in faults:
        lifetimes = np.exp(-shift / 1.5) * wait ** (1 / (1.2 + 0.8 * g))
    elif "log-normal" in faults:
        lifetimes = np.exp((stats.norm.isf(np.exp(-wait)) - shift) / 1.5)
    else:
        early = shift + 0.8 * c * ("fading effect" in faults)
        late = shift - 1.2 * g * ("delayed effect" in faults)
        lifetimes = _stepped(wait, 1.5, np.exp(early), np.exp(late), 0.5)
    outcome = _censored(lifetimes, rng.uniform(0, 3, n))
    table = pd.DataFrame({"a": a, "b": b, "c": c, "g": g})
    n_true = 4 + len(set(faults) - {"log-normal"})
    return table.assign(time=outcome["times"], failed=outcome["events"]), n_true
