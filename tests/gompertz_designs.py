"""Gompertz lifetimes with a rate of 1, as people record them.

At a shape of -0.8, 29% of the baseline units never fail, and follow-up reaches that plateau.
"""

import numpy as np
import pandas as pd

from tests.designs import _censored, round_to

EFFECTS = np.array([0.5, -0.5])


def inverse_hazard(cumulative, shape):
    with np.errstate(divide="ignore"):
        return np.log1p((shape * cumulative).clip(-1)) / shape


def _units(rng, n, shape, covariates, fault=None, entry=0.0):
    X = pd.DataFrame({"a": rng.normal(size=n), "g": np.arange(n) % 2 * 1.0})
    shift = X.to_numpy() @ EFFECTS * covariates + 0.3 * X.a.to_numpy() ** 2 * (fault == "square")
    waits = rng.standard_exponential(n) * np.exp(-shift) + np.expm1(shape * entry) / shape
    shapes = shape + 1.2 * (fault == "shape by group") * X.g.to_numpy()
    waits = waits ** {"Weibull-like": 1 / 1.5}.get(fault, 1)
    return X if covariates else None, inverse_hazard(waits, shapes)


def _end(shape):
    return 6.0 if shape < 0 else 1.8


def censored(rng, n, shape, covariates=True, fault=None):
    X, lifetimes = _units(rng, n, shape, covariates, fault)
    return {"X": X} | _censored(lifetimes, rng.uniform(0, 1.5 * _end(shape), n)), {}


def stopped(rng, n, shape, covariates=True):
    X, lifetimes = _units(rng, n, shape, covariates)
    return {"X": X} | _censored(lifetimes, _end(shape)), {}


def complete(rng, n, shape, covariates=True):
    """With a negative shape, these are the samples in which every unit happened to fail."""
    X, lifetimes = _units(rng, n, shape / 5, covariates)
    while (never := np.isinf(lifetimes)).any():
        shift = X.to_numpy() @ EFFECTS if covariates else 0.0
        again = inverse_hazard(rng.standard_exponential(n) * np.exp(-shift), shape / 5)
        lifetimes = np.where(never, again, lifetimes)
    return {"X": X, "times": lifetimes}, {}


def late(rng, n, shape, covariates=True):
    entry = rng.uniform(0, 0.8, n)
    X, lifetimes = _units(rng, n, shape, covariates, entry=entry)
    limits = entry + rng.uniform(0, _end(shape), n)
    return {"X": X, "entry": entry} | _censored(lifetimes, limits), {}


def rounded(rng, n, shape, covariates=True):
    data = censored(rng, n, shape, covariates)[0]
    options = {"resolution": 0.2, "rounding": "up", "censored_times": "rounded"}
    return data | {"times": round_to(data["times"], 0.2, "up")}, options


def inspected(rng, n, shape, covariates=True):
    X, lifetimes = _units(rng, n, shape, covariates)
    gaps = rng.uniform(0.5, 1.5, (n, 8)) * np.arange(1, 9) * _end(shape) / 36
    visits = np.pad(np.cumsum(gaps, axis=1), [(0, 0), (1, 1)], constant_values=(0, np.inf))
    visits[:, 0], rows = 0.0, np.arange(n)
    passed = (visits[:, 1:-1] < lifetimes[:, None]).sum(axis=1)
    return {"X": X, "times": visits[rows, passed], "upper": visits[rows, passed + 1]}, {}


def clustered(rng, n, shape, covariates=True):
    """Units come in pairs that are copies of each other, apart from their censoring."""
    X, lifetimes = _units(rng, n // 2, shape, covariates)
    groups = np.arange(n // 2 * 2) // 2
    limits = rng.uniform(0, 1.5 * _end(shape), groups.size)
    X = None if X is None else X.iloc[groups].reset_index(drop=True)
    return {"X": X, "groups": groups} | _censored(lifetimes[groups], limits), {}


RECORDINGS = {
    draw.__name__: draw
    for draw in (censored, stopped, complete, late, rounded, inspected, clustered)
}
