"""For each estimator, a true model and the faults that lie in a few failures.

Each entry takes a generator and the estimator's options, and returns the result.
"""

import numpy as np
from scipy import stats

import exptests as et
from tests import model_designs, prediction_designs
from tests.helpers import MONTHS


def _censored(lives, limit):
    return {"times": np.minimum(lives, limit), "events": lives <= limit}


def with_early_failures(rng, n=500, early=4):
    lives = 1000 * rng.exponential(size=n)
    lives[:early] = rng.uniform(0, 0.01, early)
    return {"times": lives}


def with_a_heap(rng, share=0.015):
    """36 months of 3,000 units. Some that would have lived longer are returned in month 12."""
    lives = rng.exponential(60, 3000)
    lives = np.where((rng.random(3000) < share) & (lives > 12), 11.5, lives)
    return _censored(np.ceil(lives), 36.0)


def with_a_silence(rng):
    """The last 15 or so of 2,000 failures were not recorded."""
    lives = 1000 * rng.exponential(size=20_000)
    return _censored(np.where(lives < 104.5, lives, np.inf), 105.4)


def _exponential_curves(scale):
    return lambda X, times: np.tile(np.exp(-times / scale), (len(X), 1))


def _each(design, scale, **recording):
    """The same lifetimes, given to each estimator that takes them."""

    def by(make, **first):
        return lambda rng, **options: (
            make(**recording, **options).fit(**first, **design(rng)).result_
        )

    return {
        "HazardShapeTest": by(et.HazardShapeTest),
        "CoxSnellAdapter": by(et.CoxSnellAdapter, X=None),
        "ModelCheck": by(et.ModelCheck, X=None),
        "PredictionCheck": by(
            lambda **o: et.PredictionCheck(_exponential_curves(scale), **o), X=None
        ),
    }


def _silent_process(rng, **options):
    return et.ProcessCheck(**options).fit(rng.uniform(0, 850, 100), end=1000).result_


LOCAL_FAULTS = {
    "early-failures": _each(with_early_failures, 1000),
    "outlying-cell": _each(with_a_heap, 60, **MONTHS),
    "silence": _each(with_a_silence, 1000) | {"ProcessCheck": _silent_process},
}


def _true(make, draw):
    return lambda rng, **options: make(**options).fit(**draw(rng)).result_


def _lifetimes(rng):
    return _censored(rng.exponential(size=30), rng.uniform(0, 4, 30))


def _regression(rng):
    return model_designs.true_model(rng, 40, "weibull", 1)


def _prediction(rng, **options):
    df = prediction_designs.Design(80).draw(rng)[["a", "b", "time", "event"]]
    return (
        et.PredictionCheck(prediction_designs.curves(), **options).fit(df, "time", "event").result_
    )


def _comparison(rng, **options):
    return (
        et.ModelComparison("lognormal", **options)
        .fit(rng.lognormal(size=20))
        .checks_["lognormal"]
        .result_
    )


TRUE_MODELS = {
    "HazardShapeTest": _true(et.HazardShapeTest, _lifetimes),
    "GoFSuite": _true(
        lambda **o: et.GoFSuite([et.MoranTest(), et.AndersonDarlingTest()], **o), _lifetimes
    ),
    "CoxSnellAdapter": _true(et.CoxSnellAdapter, _regression),
    "ModelCheck": _true(et.ModelCheck, _regression),
    "ModelComparison": _comparison,
    "PredictionCheck": _prediction,
    "ProcessCheck": _true(
        et.ProcessCheck, lambda rng: {"times": rng.random(12), "start": 0, "end": 1}
    ),
}


def in_clusters(rng, n_clusters, size, shape=1.0):
    """Weibull lives, whose normal scores have a correlation of 0.5 within a site."""
    site = np.repeat(np.arange(n_clusters), size)
    z = (rng.normal(size=n_clusters)[site] + rng.normal(size=site.size)) / np.sqrt(2)
    return {"X": None, "times": (-stats.norm.logcdf(z)) ** (1 / shape), "groups": site}
