"""A parametric model's answers: the choice of a method, and what to doubt in them."""

import numpy as np

from exptests._calibration.simulation import batch_sizes
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._messages import Messages, as_warnings, calibration_warnings
from exptests._numerics.products import product
from exptests._numerics.rows import dot
from exptests._prediction.answers import Answers, age_in_words, robust_cautions
from exptests._prediction.profile import Profile
from exptests._prediction.quantities import Quantity
from exptests._prediction.questions import Questions
from exptests._prediction.replications import replication_width
from exptests._prediction.request import BOOTSTRAP, LIKELIHOOD, WALD, Confidence
from exptests._prediction.resampled import resampled_bounds
from exptests._prediction.wald import at_estimate, estimated_values, wald_bounds
from exptests._types import Array
from exptests._work.seeds import Seed

# The likelihood-ratio bound holds its level from so many failures in all, so many for the square of
# the number of parameters, and so many that bear on the unit in question.
_ENOUGH_FAILURES, _PER_SQUARED_PARAMETER, _ENOUGH_OF_ITS_KIND = 200, 25, 50
# In bounds × rows × parameters: about a minute's work for each method.
_MOST_RESAMPLED, _MOST_PROFILED = 100_000, 100_000_000
# The cost of a refit that does not depend on its rows, in rows.
_OVERHEAD = 50
_SMALLEST_TAIL = 1e-4
_FEWEST_MEASURED = 5
# An age is far past the data at so many times the oldest.
_FAR = 2.0
# The share of a cumulative hazard that may lie before the first entry without a warning.
_UNSEEN = 0.1


def _methods(
    model: ParametricModel, questions: Questions, wanted: Confidence
) -> tuple[Array, Messages]:
    """Return the method for each question."""
    if model.clusters is not None and wanted.method not in ("auto", WALD):
        raise ValueError(
            f"method={wanted.method!r} needs independent units that count alike, and these data "
            "have clusters or sampling weights: leave it at 'auto', for robust Wald bounds."
        )
    methods = np.full(len(questions), wanted.method, object)
    if model.clusters is not None:
        return np.full(len(questions), WALD), robust_cautions(model)
    if wanted.method != "auto":
        return methods, ()
    size, failures, own = (
        model.estimate.theta.size,
        model.record.n_failures,
        slice(questions.n_linear),
    )
    x = np.column_stack([np.ones(len(questions)), questions.x])
    variances = dot(product(x, model.estimate.inverse_information[own, own]), x)
    enough = failures >= max(_ENOUGH_FAILURES, _PER_SQUARED_PARAMETER * size**2)
    # The likelihood takes an estimated end of the study as known. Only resamples allow for that.
    enough &= model.tabulated.scheme.closing is None
    few = (variances * _ENOUGH_OF_ITS_KIND > 1) | (not enough)
    n_rows, each = model.tabulated.table.counts.size, wanted.sides.size * size
    if len(questions) * each * n_rows > _MOST_PROFILED:
        cheaper, name = WALD, "Wald"
    elif few.sum() * each * (replication_width(model.tabulated) + _OVERHEAD) > _MOST_RESAMPLED:
        cheaper, name = LIKELIHOOD, "likelihood-ratio"
    else:
        return np.where(few, BOOTSTRAP, LIKELIHOOD), ()
    return np.full(len(questions), cheaper), calibration_warnings(
        f"So many bounds on so many rows would take minutes by the best method, so these are {name} "
        "bounds, which miss more often than they should unless failures are many. For one that you "
        "will quote, ask for it alone, or pass method='bootstrap'."
    )


def _bounds(
    model: ParametricModel, questions: Questions, method: str, wanted: Confidence, seed: Seed
) -> Array:
    """Return the wanted bounds on the scale of the values, shape (n_questions, n_sides)."""
    each = questions.part(np.repeat(np.arange(len(questions)), wanted.sides.size))
    sides = np.tile(wanted.sides, len(questions))
    if method == WALD:
        found = wald_bounds(model, each, wanted.critical * sides)
    elif method == LIKELIHOOD:
        found = Profile(model, each).bounds(wanted.critical * sides, np.arange(sides.size))
    elif min(wanted.tail, 1 - wanted.tail) < _SMALLEST_TAIL * (1 - 1e-9):
        raise ValueError(
            f"level={wanted.level!r} leaves a tail of under {_SMALLEST_TAIL:g}, which is too far "
            "out to resample: give a lower level."
        )
    else:
        found = resampled_bounds(model, each, sides, wanted.tail, seed)
    # A bound that cannot be found excludes nothing.
    return np.where(np.isnan(found), -np.inf * sides, found).reshape(len(questions), -1)


def _some_may_never_fail(model: ParametricModel, questions: Questions, critical: float) -> bool:
    """Say whether H is bounded at an end of any ancillary parameter's Wald interval.

    The mean then jumps to infinity, as at a Gompertz shape of 0, and no search would follow it.
    """
    moves = critical * np.diag(np.sqrt(np.diag(model.estimate.covariance)))[questions.n_linear :]
    ends = model.estimate.theta + np.vstack([moves, -moves])
    hazard = questions.part(np.zeros(len(ends), np.intp)).hazard(ends)
    return bool(ends.size and ((hazard.bound > 0) & (hazard.bound < np.inf)).any())


def _extrapolation(model: ParametricModel, questions: Questions) -> Messages:
    hazard, record = questions.hazard(at_estimate(model, questions)), model.record
    used, ages = record.weights > 0, questions.quantity.oldest_age(hazard)
    first, oldest = record.first_age, record.last_age
    reach, texts = np.full(ages.shape, oldest), []
    if model.accelerated_time and model.columns.size:
        # At a milder stress, the same wear takes longer.
        worn = np.full(ages.shape, model.cox_snell_residuals[used].max())
        reach = np.maximum(reach, hazard.inverse(worn))
    if (ages > _FAR * reach).any():
        texts.append(
            "This answer extrapolates to ages far past the data, which end at "
            f"{age_in_words(oldest, model)}. No check can see the model there, and the bounds hold "
            "only if it is right: see how much other distributions differ, with ModelComparison "
            "and plots.plot_extrapolation."
        )
    if (hazard.cumulative(np.full(ages.shape, first)) > _UNSEEN * hazard.cumulative(ages)).any():
        texts.append(
            f"No unit was observed before the age of {age_in_words(first, model)}, and this answer "
            "counts the failures that the model puts there. For units that have reached that age, "
            "divide the survival at a later age by the survival at that one."
        )
    return as_warnings(*texts)


def parametric_answers(
    model: ParametricModel, quantity: Quantity, covariates: Array, wanted: Confidence, seed: Seed
) -> Answers:
    x = model.likelihood.covariates.standardise(covariates)
    questions, values = Questions(quantity, model.distribution, x), np.empty((len(x), 3))
    methods, messages = _methods(model, questions, wanted)
    values[:, 1:] = -np.inf, np.inf
    for method in np.unique(methods):
        rows = np.flatnonzero(methods == method)
        width = _OVERHEAD + (0 if method == WALD else model.tabulated.table.counts.size)
        for part in np.split(rows, np.cumsum(batch_sizes(rows.size, 4 * width))[:-1]):
            some = questions.part(part)
            values[part, 0] = estimated_values(model, some)
            values[part[:, None], wanted.columns] = _bounds(model, some, method, wanted, seed)
    if np.isinf(quantity.given).any() and _some_may_never_fail(model, questions, wanted.critical):
        values[:, 2] = np.inf
    if np.isinf((values := quantity.reported(values))[:, 0]).any():
        messages += as_warnings(
            f"An estimate is infinite, because by the fitted {model.name} model some units never "
            "fail, or fail very late. Ask for survival at an age, or for mean_life with horizon=."
        )
    if wanted.method == "auto" and model.record.n_failures < _FEWEST_MEASURED:
        messages += calibration_warnings(
            f"With only {model.record.n_failures} failures the bounds are approximate: their level "
            f"is known to hold from {_FEWEST_MEASURED}."
        )
    messages += _extrapolation(model, questions)
    return Answers(values, tuple(map(str, np.unique(methods))), messages)
