"""Life tests whose true quantiles are known, for the coverage of confidence bounds.

A design is a function of a generator and a SciPy distribution, which returns the arguments of
``fit``. The unit that is asked about has all covariates at 0, and so has that distribution.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, stats

from exptests._base_estimator import OUTCOME_ARGUMENTS
from exptests._checks.model.fit_call import FitCall
from exptests._messages import warnings_suppressed
from exptests._models.parametric.likelihood_terms import log_likelihood
from exptests._recording.readings import Recording
from tests.designs import NEAREST

TRUTH = {
    "weibull": stats.weibull_min(1.5),
    "lognormal": stats.lognorm(0.8),
    "exponential": stats.expon(),
    "loglogistic": stats.fisk(3),
    "gamma": stats.gamma(2.5),
    "gompertz": stats.gompertz(0.3),
}


def fitted(model, X=None, settings=None, **outcome):
    """The fit alone, without the cost of its check."""
    outcome = dict.fromkeys(OUTCOME_ARGUMENTS) | outcome
    with warnings_suppressed():
        return FitCall(model, X, outcome, Recording(**settings or {})).fit()[1]


def held_log_likelihoods(fit, batch, name, values):
    """The profile by another route than the package's own: refits with the parameter fixed."""
    held = (replace(fit.likelihood, fixed={name: value}) for value in values)
    return np.array([log_likelihood(batch, own.refit(batch)) for own in held])


def censored(lives, limits):
    return {"times": np.minimum(lives, limits), "events": lives <= limits}


def complete(n):
    return lambda rng, truth: {"times": truth.ppf(rng.random(n))}


def stopped_at_time(n, failures):
    return lambda rng, truth: censored(truth.ppf(rng.random(n)), truth.ppf(failures / n))


def stopped_at_count(n, failures):
    def draw(rng, truth):
        lives = truth.ppf(rng.random(n))
        return censored(lives, np.sort(lives)[failures - 1])

    return draw


def _latest(expected, failures):
    """The end of a test at which so many failures are expected."""
    return np.exp(optimize.brentq(lambda x: expected(np.exp(x)) - failures, -20, 20))


def randomly_censored(n, failures):
    """Units enter evenly over the test, and all are stopped at its end."""
    even = (np.arange(200) + 0.5) / 200
    end = cache(lambda truth: _latest(lambda end: n * truth.cdf(end * even).mean(), failures))
    return lambda rng, truth: censored(truth.ppf(rng.random(n)), end(truth) * rng.random(n))


def _between_looks(lives, looks):
    """``looks`` has each unit's inspections, in order."""
    edges = np.pad(looks, [(0, 0), (1, 1)], constant_values=(0, np.inf))
    units, passed = np.arange(lives.size), (looks < lives[:, None]).sum(axis=1)
    return {"times": edges[units, passed], "upper": edges[units, passed + 1]}


def inspected(n, failures, n_looks=6):
    def draw(rng, truth):
        looks = np.linspace(0, truth.ppf(failures / n), n_looks + 1)[1:]
        return _between_looks(truth.ppf(rng.random(n)), np.tile(looks, (n, 1)))

    return draw


def irregular_visits(n, failures, n_looks=4):
    def draw(rng, truth):
        gaps = rng.uniform(0.3, 1.7, (n, n_looks)) * truth.ppf(failures / n) / n_looks
        return _between_looks(truth.ppf(rng.random(n)), gaps.cumsum(axis=1))

    return draw


def accelerated(n, failures, stop="time"):
    """Three stresses, which shorten life by factors of 4.5, 12 and 33."""
    stress = np.repeat([3.0, 5.0, 7.0], n // 3)
    factor = np.exp(stress / 2)
    end = cache(lambda truth: _latest(lambda end: truth.cdf(end * factor).sum(), failures))

    def draw(rng, truth):
        lives = truth.ppf(rng.random(stress.size)) / factor
        limits = {
            "time": end(truth),
            "count": np.sort(lives)[failures - 1],
            "own time": truth.ppf(failures / n) / factor,
        }
        return {"X": pd.DataFrame({"stress": stress})} | censored(lives, limits[stop])

    return draw


def sudden_death(n_groups, size):
    """Each group runs until its first failure."""

    def draw(rng, truth):
        lives = truth.ppf(rng.random((n_groups, size)))
        return censored(lives.ravel(), lives.min(axis=1).repeat(size))

    return draw


def late_entry(n):
    """Units of any age up to the median are watched for a third of it."""

    def draw(rng, truth):
        entry = truth.median() * rng.random(n)
        lives = truth.isf(truth.sf(entry) * rng.random(n))
        return {"entry": entry} | censored(lives, entry + truth.median() / 3)

    return draw


def warranty(n, failures, n_months=8):
    """Monthly cohorts, with ages rounded up to whole months and given as counts."""
    months = np.arange(1, n_months + 1)
    step = cache(lambda truth: _latest(lambda s: n * truth.cdf(s * months).mean(), failures))

    def draw(rng, truth):
        width, rows = step(truth), []
        for last in months:
            chances = np.diff(truth.cdf(width * np.arange(last + 1)), append=1)
            ages, events = np.append(months[:last], last), np.arange(last + 1) < last
            rows.append((width * ages, events, rng.multinomial(n // n_months, chances)))
        table = dict(
            zip(
                ("times", "events", "counts"),
                map(np.concatenate, zip(*rows, strict=True)),
                strict=True,
            )
        )
        settings = {"resolution": width, "rounding": "up", "censored_times": "exact"}
        return table | {"settings": settings}

    return draw


def coarsely_rounded(n, failures, n_cells=4):
    """The survivors' time is rounded too, so the end of the test is not known."""

    def draw(rng, truth):
        end = truth.ppf(failures / n)
        data, width = censored(truth.ppf(rng.random(n)), end), end / (n_cells + 0.2)
        return data | {
            "times": np.rint(data["times"] / width) * width,
            "settings": {"resolution": width, **NEAREST},
        }

    return draw


def many_covariates(n, width):
    def draw(rng, truth):
        x = rng.normal(0.5, 1, (n, width))
        lives = truth.ppf(rng.random(n)) * np.exp(x[:, 0] - x[:, 1])
        return {"X": x} | censored(lives, 4 * truth.median() * rng.random(n))

    return draw


def rare_level(n, n_rare):
    """The unit that is asked about is of the rare level, in which half fail."""
    common = 1.0 * (np.arange(n) >= n_rare)

    def draw(rng, truth):
        lives = truth.ppf(rng.random(n)) / (1 + common)
        return {"X": pd.DataFrame({"common": common})} | censored(lives, truth.median())

    return draw


PLANNED = {
    "complete, 5": complete(5),
    "complete, 10": complete(10),
    "stopped at a time, 5 of 20": stopped_at_time(20, 5),
    "stopped at a time, 5 of 200": stopped_at_time(200, 5),
    "stopped at a time, 10 of 50": stopped_at_time(50, 10),
    "stopped at a count, 5 of 20": stopped_at_count(20, 5),
    "stopped at a count, 10 of 200": stopped_at_count(200, 10),
    "randomly censored, 5 of 20": randomly_censored(20, 5),
    "randomly censored, 15 of 60": randomly_censored(60, 15),
    "six readouts, 5 of 30": inspected(30, 5),
    "six readouts, 20 of 50": inspected(50, 20),
    "irregular visits, 10 of 40": irregular_visits(40, 10),
    "accelerated, 8 of 30": accelerated(30, 8),
    "accelerated, 25 of 60": accelerated(60, 25),
    "accelerated, stopped at a count, 8 of 30": accelerated(30, 8, "count"),
}
HARD = {
    "sudden death, 6 groups of 8": sudden_death(6, 8),
    "each stress with its own end, 12 of 30": accelerated(30, 12, "own time"),
    "late entry, 60": late_entry(60),
    "warranty, 12 of 100,000": warranty(100_000, 12),
    "in the field, 10 of 5,000": randomly_censored(5000, 10),
    "one look at each, 30 of 80": irregular_visits(80, 30, 1),
    "rounded, with an unknown end, 20 of 60": coarsely_rounded(60, 20),
    "8 covariates, 50": many_covariates(50, 8),
    "a level with 4 of 100 units": rare_level(100, 4),
}


def clustered(n_clusters, size):
    """Lives in a cluster have a normal correlation of 0.5, and each has the true distribution."""

    def draw(rng, truth):
        groups = np.arange(n_clusters).repeat(size)
        normal = (rng.normal(size=n_clusters)[groups] + rng.normal(size=groups.size)) / np.sqrt(2)
        return _with_a_covariate(rng, truth, stats.norm.cdf(normal)) | {"groups": groups}

    return draw


def _with_a_covariate(rng, truth, levels):
    x = rng.normal(0.5, 1, levels.size)
    lives = truth.ppf(levels) * np.exp(-x / 2)
    return {"X": pd.DataFrame({"x": x})} | censored(
        lives, truth.ppf(0.9) * rng.uniform(0.3, 1.5, x.size)
    )


def one_covariate(n):
    return lambda rng, truth: _with_a_covariate(rng, truth, rng.random(n))


def oversampled(n):
    """A survivor is three times less likely to be in the sample than a failure."""

    def draw(rng, truth):
        data = _with_a_covariate(rng, truth, rng.random(n))
        kept = rng.random(n) < np.where(data["events"], 0.9, 0.3)
        data = {name: values[kept] for name, values in data.items()}
        return data | {"weights": np.where(data["events"], 1.0, 3.0)}

    return draw


ROBUST = {
    "20 clusters of 5": clustered(20, 5),
    "50 clusters of 5": clustered(50, 5),
    "200 clusters of 5": clustered(200, 5),
    "weighted, 60 units": oversampled(60),
    "weighted, 200 units": oversampled(200),
    "weighted, 1,000 units": oversampled(1000),
}
SIMPLE = {f"{n:,} independent units": one_covariate(n) for n in (60, 200, 1000)}
LARGE = {
    "complete, 200": complete(200),
    "stopped at a time, 220 of 5,000": stopped_at_time(5000, 220),
    "stopped at a count, 200 of 5,000": stopped_at_count(5000, 200),
}
EVERY = PLANNED | HARD | ROBUST | SIMPLE | LARGE
