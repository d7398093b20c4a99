"""True models, at about the smallest sizes at which "auto" takes a limit distribution."""

from scipy import stats

from tests import field_designs as field
from tests import further_designs
from tests.model_designs import true_model


def _grouped(design, n, covariates=False):
    draw, options = design
    return lambda rng, model: ({"X": None} | draw(rng, n, _WEAR, covariates), options)


def _further(design, n):
    def draw(rng, model):
        return {"X": None} | design(rng, further_designs.TRUTH[model], n), {}

    return draw


def _exact(n, width=5, fraction=0.3, twist=None):
    return lambda rng, model: (true_model(rng, n, model, width, fraction, twist), {})


_WEAR, _COMMON = stats.weibull_min(1.3), ["weibull", "lognormal", "gamma"]
_FURTHER = [name for name in further_designs.TRUTH if name not in ("spline-1", "spline-3")]
# name: (a function of a generator and a model, giving the data and their options; the models)
SWITCH = {
    "n = 501, 220 failures": (_exact(501, 5, 0.56), [*_COMMON, "exponential", "loglogistic"]),
    "n = 501, complete": (_exact(501, 5, 0), [*_COMMON, "cox"]),
    "n = 501, rare levels": (_exact(501, 10, 0.3, "rare levels"), _COMMON[:2]),
    "n = 750, 525 failures": (_exact(750), ["cox"]),
    "n = 501, half censored": (_further(further_designs.half_censored, 501), _FURTHER),
    "n = 700, readouts": (_further(further_designs.readouts, 700), _FURTHER),
    "n = 510, step 0.05": (_grouped(field.rounded(0.05, "up", "random", "rounded"), 510), _COMMON),
    "n = 510, step 0.5": (_grouped(field.rounded(0.5, "up"), 510), _COMMON),
    "n = 510, late entry, covariates": (
        _grouped(field.rounded(0.07, "up", "random", "rounded", True), 510, True),
        _COMMON[:2],
    ),
    "warranty, 12 months": (_grouped(field.warranty(12), 3000), _COMMON[:2]),
    "n = 800, irregular visits": (
        _grouped(field.INSPECTIONS["irregular visits"], 800),
        _COMMON[:2],
    ),
}
