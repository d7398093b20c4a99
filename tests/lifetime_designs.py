"""Fits of true models, whether their plots' bands hold the data, and data of a known rate."""

import numpy as np

import exptests as et
from exptests._report.plots.lifetime_plots import lifetimes_and_model
from tests import designs, field_designs, model_designs
from tests.helpers import MONTHS, quick


def _plain(model, draw, **options):
    return lambda rng: et.CoxSnellAdapter(model=model, **quick(1, rng), **options).fit(
        **{"X": None} | draw(rng)
    )


def _checked(model, draw):
    return lambda rng: et.ModelCheck(model, checks="distribution", **quick(1, rng)).fit(**draw(rng))


def _field(design, n, shape=1.5):
    draw, options = design
    return _plain(
        "weibull", lambda rng: draw(rng, n, field_designs.stats.weibull_min(shape)), **options
    )


FITS = {
    "Weibull, n = 15": _plain("weibull", lambda rng: designs.complete(rng, 15, 2)),
    "Weibull, 30 of 3,000 failed": _plain("weibull", lambda r: designs.type_one(0.99)(r, 3000, 2)),
    "Weibull, late entry, n = 60": _plain("weibull", lambda r: designs.delayed_entry(r, 60, 2)),
    "Log-normal, covariates, n = 100": _plain(
        "lognormal", lambda rng: model_designs.true_model(rng, 100, "lognormal")
    ),
    "Log-logistic, covariates, n = 3,000": _plain(
        "loglogistic", lambda rng: model_designs.true_model(rng, 3000, "loglogistic")
    ),
    "Gamma, n = 50": _plain("gamma", lambda rng: {"times": rng.gamma(0.7, size=50)}),
    "Exponential, 30% censored, n = 50": lambda rng: et.OmnibusTest(**quick(1, rng)).fit(
        **designs.random_censoring(0.3)(rng, 50)
    ),
    "A known rate, n = 50": lambda rng: et.OmnibusTest(rate=1, **quick(1, rng)).fit(
        **designs.type_one()(rng, 50)
    ),
    "Weibull, warranty table": _field(field_designs.warranty(6), 6000),
    "Weibull, warranty, covariates": _plain(
        "weibull", lambda rng: model_designs.warranty(rng, 200, "weibull"), **MONTHS
    ),
    "Weibull, common schedule, n = 100": _field(field_designs.INSPECTIONS["common schedule"], 100),
    "Weibull, step 0.02, n = 60": _field(field_designs.rounded(0.02, "nearest", "random"), 60),
    "Weibull, irregular visits, n = 100": _field(
        field_designs.INSPECTIONS["irregular visits"], 100
    ),
    "Weibull, 60 clusters of 2 to 10": _checked(
        "weibull", lambda rng: model_designs.clustered(rng, 60, (2, 10), "weibull")
    ),
    "Weibull, the same clusters, six readouts": _checked(
        "weibull", lambda rng: model_designs.clustered(rng, 60, (2, 10), "weibull", gap=0.3)
    ),
    "Log-normal, weights, n = 300": _checked(
        "lognormal", lambda rng: model_designs.weighted(rng, 300, "lognormal", "chance")
    ),
}


def held(fitted, level):
    """Whether the data lie in the probability plot's band, where drawn, and in the hazard's."""
    lifetimes, slack = lifetimes_and_model(fitted, level)[0], 1 + 1e-7
    curve, bins = lifetimes.cumulative(level), lifetimes.binned(level)
    ages, values = curve.points
    if np.array_equal(curve.above[1], curve.below[1]):  # The band runs from side to side.
        early, late = (np.interp(values, y, x) for x, y in (curve.above, curve.below))
        inside = (early <= ages * slack) & (ages <= late * slack)
    else:
        top = np.interp(ages, *curve.above, left=np.inf, right=np.inf)
        inside = (np.interp(ages, *curve.below, left=0, right=0) <= values * slack) & (
            values <= top * slack
        )
    in_bins = (bins.lower <= bins.hazards * slack) & (bins.hazards <= bins.upper * slack)
    return inside.all(), in_bins.all()


# name: ((design, the test's parameters), n, the true rate)
RATES = {
    "complete, n = 30": (designs.CONDITIONS["complete"], 30, 1),
    "30% random, n = 40": (designs.CONDITIONS["30% random"], 40, 1),
    "Type I, 40%, n = 20": (designs.CONDITIONS["Type I, 40%"], 20, 1),
    "Type I, 8 of 400 expected": (designs.CONDITIONS["Type I, 98% of 25 n"], 16, 1),
    "Type II, 40%, n = 50": (designs.CONDITIONS["Type II, 40%"], 50, 1),
    "delayed entry, n = 40": (designs.CONDITIONS["delayed entry"], 40, 1),
    "rounded to 0.5, 30% random, n = 40": (designs.CONDITIONS["rounded to 0.5, 30% random"], 40, 1),
    "warranty, 600 units": (
        field_designs.WARRANTIES["6 cohorts, exact"],
        600,
        field_designs.WARRANTY_RATE,
    ),
    "irregular visits, n = 40": (field_designs.INSPECTIONS["irregular visits"], 40, 1),
}
