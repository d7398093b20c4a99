"""Fleets whose future is known, and units that fail from competing causes."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

import exptests as et

HORIZON = 12.0


def _scale_for(failures, chance_at):
    """The scale at which this many failures are expected."""
    return np.exp(optimize.brentq(lambda s: chance_at(np.exp(s)).sum() - failures, -3, 40))


def fleet(rng, failures, shape=2.0, family="weibull", ages=None, n=6000, effects=(), **recording):
    """Units of these ages, by default twelve monthly cohorts, and their failures next year.

    Returns the arguments of ``fit``, the model's parameters, that count, and its expectation.
    """
    ages = np.resize(np.arange(1.0, 13) if ages is None else ages, n)
    X = pd.DataFrame({f"x{i}": rng.normal(size=n) for i in range(len(effects))}, index=range(n))
    if effects:
        X["x0"] = 1.0 * (rng.random(n) < 0.3)
    factors = np.exp(-X.to_numpy() @ np.array(effects))
    unit = stats.weibull_min(shape) if family == "weibull" else stats.lognorm(1 / shape)
    scales = factors * _scale_for(failures, lambda scale: unit.cdf(ages / scale / factors))
    lives = scales * unit.rvs(n, random_state=rng)
    failed = lives <= ages
    times = np.where(failed, np.ceil(lives) if "monthly" in recording else lives, ages)
    table = X.assign(time=times, failed=failed).value_counts().rename("units").reset_index()
    arguments = {"X": table, "times": "time", "events": "failed", "counts": "units"}
    future = np.count_nonzero(~failed & (lives <= ages + HORIZON))
    expected = np.sum(unit.cdf((ages + HORIZON) / scales) - unit.cdf(ages / scales))
    return arguments, recording.get("monthly", {}), future, expected


def _model_forecast(distribution, design, rng, failures, **parameters):
    arguments, recording, future, expected = design(rng, failures)
    model = et.LifetimeModel(distribution, random_state=rng, **recording, **parameters)
    return model.fit(**arguments).forecast(HORIZON, level=0.9), future, expected


def _cox_forecast(rng, failures):
    """Units of many ages, whose failures count up to an age that the data have reached."""
    n, limit = 10 * failures, 30.0
    X = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(2, size=n)})
    ages, risks = rng.uniform(0, 40, n), np.exp(0.7 * X.x + X.arm).to_numpy()
    lives = 150 * (rng.exponential(size=n) / risks) ** (1 / 1.5)
    ends = np.minimum(ages + HORIZON, limit).clip(ages)
    model = et.LifetimeModel("cox", random_state=rng).fit(X, np.minimum(lives, ages), lives <= ages)
    expected = np.sum(np.exp(-risks * (ages / 150) ** 1.5) - np.exp(-risks * (ends / 150) ** 1.5))
    future = np.count_nonzero((ages < lives) & (lives <= ends))
    return model.forecast(HORIZON, limit=limit, level=0.9), future, expected


def _process_forecast(model, shape, n_systems, rng, events):
    """Systems that are watched to the age of 12 at most, and then for as long again."""
    ends = np.linspace(HORIZON, 4, n_systems)
    rate = events / np.sum(ends**shape)
    systems = np.repeat(np.arange(n_systems), rng.poisson(rate * ends**shape))
    ages = ends[systems] * rng.random(systems.size) ** (1 / shape)
    if ages.size < 3:
        raise et.FitError("too few events")
    check = et.ProcessCheck(model, bootstrapper=et.ParametricBootstrap(19), checks="trend")
    check.fit(ages, groups=systems, end=dict(enumerate(ends)))
    expected = rate * np.sum((ends + HORIZON) ** shape - ends**shape)
    return check.forecast(HORIZON, level=0.9), rng.poisson(expected), expected


def _of(distribution, fixed=None, **design):
    return partial(_model_forecast, distribution, partial(fleet, **design), fixed=fixed)


_MONTHS = {"rounding": "up", "censored_times": "exact"}
# Each takes a generator and the number of failures that are expected so far. It returns the
# forecast with a 90% interval, the count that came, and that count's expectation.
FORECASTS = {
    "one cohort": _of("weibull", ages=[12.0]),
    "12 cohorts, shape 2": _of("weibull"),
    "12 cohorts, shape 0.8": _of("weibull", shape=0.8),
    "warranty table in months": _of("weibull", shape=1.3, monthly=_MONTHS),
    "the same, undeclared": _of("weibull", shape=1.3, monthly={}),
    "two covariates": _of("weibull", effects=(0.6, 0.3), n=1000),
    "log-normal": _of("lognormal", family="lognormal", shape=1.0),
    "exponential": _of("exponential", shape=1.0),
    "a fixed shape": _of("weibull", fixed={"shape": 2}),
    "half have failed": lambda rng, r: _of("weibull", n=2 * r + 12)(rng, r),
    "Cox": _cox_forecast,
    "power law, one system": partial(_process_forecast, "power-law", 1.5, 1),
    "power law, a fleet": partial(_process_forecast, "power-law", 0.7, 10),
    "constant rate": partial(_process_forecast, "constant", 1.0, 1),
}


# Each cause's Weibull shape and scale, and the log hazard ratio of x.
CAUSES = {"early": (0.7, 3.0, 0.8), "wear": (3.0, 1.3, -0.5)}


def causes(rng, n, covariate=False, step=None, late=False, end=2.0, truth=CAUSES):
    """A table of units that fail from the first of these causes, or are censored."""
    size = 2 * n if late else n
    x = rng.normal(size=size) * covariate
    lives = np.array(
        [
            scale * (rng.exponential(size=size) / np.exp(effect * x)) ** (1 / shape)
            for shape, scale, effect in truth.values()
        ]
    )
    entry = rng.uniform(0, 0.5, size) * (rng.random(size) < 0.5) * late
    ends, first = entry + rng.uniform(0.2, 1, size) * end, lives.min(axis=0)
    if step:
        ends, first = np.ceil(ends / step) * step, np.ceil(first / step) * step
    cause = np.where(first <= ends, np.array(list(truth), object)[lives.argmin(axis=0)], None)
    table = pd.DataFrame({"time": np.minimum(first, ends), "cause": cause, "x": x, "entry": entry})
    table = table[first > entry].head(n).loc[:, [True, True, covariate, late]]
    return {"X": table, "times": "time", "events": "cause", "entry": "entry" if late else None}


def true_survival(age, x=0.0, truth=CAUSES):
    return np.exp(-sum((age / b) ** k * np.exp(effect * x) for k, b, effect in truth.values()))


def true_incidences(age, x=0.0, truth=CAUSES):
    def density(t, shape, scale, effect):
        hazard = shape / scale * (t / scale) ** (shape - 1) * np.exp(effect * x)
        return hazard * true_survival(t, x, truth)

    return np.array([integrate.quad(density, 0, age, own)[0] for own in truth.values()])


# Each has the model, and the design's arguments. With 36 units, each cause has about ten failures.
CAUSE_DESIGNS = {
    "Weibull": ("weibull", {}),
    "Weibull, a covariate": ("weibull", {"covariate": True}),
    "Weibull, late entry": ("weibull", {"late": True}),
    "Weibull, 8 steps": ("weibull", {"step": 1 / 4}),
    "Weibull, 32 steps": ("weibull", {"step": 1 / 16}),
    "Cox": ("cox", {"covariate": True}),
    "Cox, 32 steps": ("cox", {"covariate": True, "step": 1 / 16}),
    "Cox and Weibull": ({"early": "cox", "wear": "weibull"}, {"covariate": True}),
}
