"""Grouped and inspected data. Each design returns the keywords of `fit`.

A design takes a generator, the number of units, the law of their lifetimes, whose mean should be
about 1, and whether covariates act on them.
"""

import numpy as np
from scipy import stats

from tests.designs import round_to

EXPONENTIAL = stats.expon()
# On log time: of a normal covariate, and of a binary one.
EFFECTS = np.array([-0.4, 0.4])
# Failures per unit and month in `warranty`, at its default mean life.
WARRANTY_RATE = 0.02


def _units(rng, n, law, covariates, entry=0.0):
    X = np.column_stack([rng.normal(size=n), np.arange(n) % 2])
    scale = np.exp((X - [0, 0.5]) @ EFFECTS) if covariates else 1.0
    lifetimes = scale * law.isf(rng.random(n) * law.sf(entry / scale))
    return lifetimes, {"X": X} if covariates else {}


def rounded(step, rounding, leaving=None, reading="exact", late=False):
    """Returns the design and the test's parameters.

    `leaving` is None, "random", "set time", "batches", "readouts" or "by group". With
    `reading="exact"` the survivors' times are not rounded. With `late`, half of the units enter
    at an exponential age.
    """

    def draw(rng, n, law=EXPONENTIAL, covariates=False):
        entry = late * rng.exponential(size=n) * (rng.random(n) < 0.5)
        lifetimes, data = _units(rng, n, law, covariates, entry)
        limits = {
            None: np.inf,
            "random": entry + rng.exponential(2.5, n),
            "set time": np.maximum(2.2, entry),
            "batches": np.resize([0.7, 1.4, 2.2], n),
            "readouts": step * np.ceil((entry + rng.uniform(0, 3, n)) / step),
            "by group": None,
        }[leaving]
        if leaving == "by group":
            # The last covariate sets the drop-out, and has no effect on the lifetimes.
            early = rng.random(n) < 0.5
            limits = rng.exponential(np.where(early, 0.3, 3.0))
            data["X"] = np.column_stack([*data.values(), early])
        events = lifetimes <= limits
        if reading == "rounded":
            limits, entry = (round_to(times, step, rounding) for times in (limits, entry))
        times = np.where(events, round_to(lifetimes, step, rounding), limits)
        return data | {"times": times, "events": events} | ({"entry": entry} if late else {})

    return draw, {"resolution": step, "rounding": rounding, "censored_times": reading}


def warranty(months, reading="exact", mean=1 / WARRANTY_RATE):
    """Equal monthly cohorts. Under "rounded", each was sold over its month."""

    def draw(rng, n, law=EXPONENTIAL, covariates=False):
        age = 1.0 + np.arange(n) % months - (reading == "rounded") * rng.random(n)
        line = covariates * (np.arange(n) // months % 2)
        lifetimes = mean * np.exp(EFFECTS[1] * line) * law.isf(rng.random(n))
        key = (np.ceil(np.minimum(lifetimes, age)).astype(int) * 2 + (lifetimes <= age)) * 2 + line
        rows = np.flatnonzero(counts := np.bincount(key))
        data = {"times": rows // 4, "events": rows // 2 % 2, "counts": counts[rows]}
        return data | ({"X": rows[:, None] % 2} if covariates else {})

    return draw, {"resolution": 1, "rounding": "up", "censored_times": reading}


def timestamps(step):
    def draw(rng, n, law=EXPONENTIAL, covariates=False):
        gaps, data = _units(rng, n, law, covariates)
        return data | {"times": np.diff(round_to(np.cumsum(np.r_[rng.random(), gaps]), step))}

    return draw, {"resolution": step, "rounding": "timestamps"}


def inspected(visits, watched=None):
    """`visits(rng, n)` has a row for each unit, filled up with infinity.

    `watched(rng, lifetimes, visits)` says which failures are seen as they happen.
    """

    def draw(rng, n, law=EXPONENTIAL, covariates=False):
        lifetimes, data = _units(rng, n, law, covariates)
        ages = np.column_stack([np.zeros(n), visits(rng, n), np.full(n, np.inf)])
        after = (ages < lifetimes[:, None]).sum(axis=1)
        lower, upper = ages[np.arange(n), after - 1], ages[np.arange(n), after]
        if watched:
            exact = watched(rng, lifetimes, ages) & np.isfinite(upper)
            lower, upper = np.where(exact, lifetimes, [lower, upper])
        return data | {"times": lower, "upper": upper}

    return draw, {}


READOUTS = np.array([0.05, 0.2, 0.5, 1.0, 2.0])


def _schedule(rng, n):
    return np.tile(READOUTS, (n, 1))


def _until(ages, ends):
    return np.where((ages <= ends[:, None]) | (ages == ages[:, :1]), ages, np.inf)


def _irregular(rng, n):
    return _until(np.cumsum(rng.uniform(0.1, 0.6, (n, 12)), axis=1), rng.uniform(1, 3, n))


def _missed(rng, n):
    ages = np.tile(np.arange(1, 9) / 4, (n, 1))
    return np.sort(np.where(rng.random((n, 8)) < 0.3, np.inf, ages), axis=1)


def _after_first(rng, lifetimes, ages):
    return lifetimes > ages[:, 1]


INSPECTIONS = {
    "common schedule": inspected(_schedule),
    "common schedule, withdrawals": inspected(
        lambda rng, n: _until(_schedule(rng, n), rng.uniform(0.3, 3, n))
    ),
    "one detection limit": inspected(lambda rng, n: np.tile([0.3, 3.0], (n, 1)), _after_first),
    "own detection limits": inspected(
        lambda rng, n: rng.uniform([0, 1], [0.6, 4], (n, 2)), _after_first
    ),
    "one inspection": inspected(lambda rng, n: rng.uniform(0.05, 2.5, (n, 1))),
    "two inspections": inspected(lambda rng, n: np.cumsum(rng.uniform(0.05, 1.2, (n, 2)), axis=1)),
    "irregular visits": inspected(_irregular),
    "ever rarer visits": inspected(
        lambda rng, n: rng.uniform(0.05, 0.15, (n, 1)) * 2.0 ** np.arange(6)
    ),
    "missed visits": inspected(_missed),
    "visits, 30% exact": inspected(_irregular, lambda rng, times, _: rng.random(times.size) < 0.3),
}


def cut_off(step, rounding):
    """Only the units whose recorded time reaches a cut-off, of about half the mean, are kept."""

    def draw(rng, n, law=EXPONENTIAL, covariates=False):
        least = step * max(round(0.5 / step), 1 + (rounding == "up"))
        edge = least - step * {"up": 1, "nearest": 0.5, "down": 0}[rounding]
        lifetimes, data = _units(rng, n, law, covariates, edge)
        return data | {"times": round_to(lifetimes, step, rounding), "entry": least}

    return draw, {"resolution": step, "rounding": rounding}


# Ways to record lifetimes, each from a step and a direction to a design and its declaration.
RECORDINGS = {
    "complete": rounded,
    "exact censoring": lambda *grid: rounded(*grid, "readouts"),
    "rounded censoring": lambda *grid: rounded(*grid, "random", "rounded"),
    "a rounded end": lambda *grid: rounded(*grid, "set time", "rounded"),
    "rounded batches": lambda *grid: rounded(*grid, "batches", "rounded"),
    "exact entry": lambda *grid: rounded(*grid, "random", "exact", True),
    "rounded entry": lambda *grid: rounded(*grid, "random", "rounded", True),
    "a cut-off": cut_off,
    "timestamps": lambda step, _: timestamps(step),
}


WARRANTIES = {f"6 cohorts, {reading}": warranty(6, reading) for reading in ("exact", "rounded")}
# The recordings under which power is measured.
GROUPINGS = {
    "step 0.1, nearest": rounded(0.1, "nearest"),
    "step 0.5, up": rounded(0.5, "up"),
    "step 1, down": rounded(1, "down"),
    "step 0.5, drop-out": rounded(0.5, "nearest", "random", "rounded"),
    "step 0.25, set time": rounded(0.25, "down", "set time", "rounded"),
    "step 0.25, late entry": rounded(0.25, "up", "random", "exact", True),
    "common schedule, beside Pearson": INSPECTIONS["common schedule"],
}
