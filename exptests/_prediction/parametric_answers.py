"""A parametric model's answers, and what to doubt in them."""

import numpy as np

from exptests._calibration.simulation import batch_sizes
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._messages import Messages, as_warnings, calibration_warnings
from exptests._prediction.answers import Answers, age_in_words
from exptests._prediction.choice_of_method import OVERHEAD, choose_methods
from exptests._prediction.profile import Profile
from exptests._prediction.quantities import Quantity
from exptests._prediction.questions import Questions
from exptests._prediction.request import BOOTSTRAP, LIKELIHOOD, WALD, Confidence
from exptests._prediction.resampled import resampled_bounds
from exptests._prediction.wald import at_estimate, estimated_values, wald_bounds
from exptests._types import Array
from exptests._work.seeds import Seed

_SMALLEST_TAIL = 1e-4
_FEWEST_MEASURED = 5
# The fewest failures that were measured for a distribution that extends another.
_FEWEST_IF_EXTENDED = 50
# An age is far past the data at so many times the oldest.
_FAR = 2.0
# The share of a cumulative hazard that may lie before the first entry without a warning.
_UNSEEN = 0.1


def _bounds(
    model: ParametricModel,
    each: Questions,
    sides: Array,
    method: str,
    wanted: Confidence,
    seed: Seed,
) -> Array:
    """Return one bound of each question, on the scale of the values. A side of 1 is the lower."""
    if method == WALD:
        found = wald_bounds(model, each, wanted.critical * sides)
    elif method == LIKELIHOOD:
        profile = Profile(model, each, model.tabulated.informative_batch)
        found = profile.bounds(wanted.critical * sides, np.arange(sides.size))
    elif min(wanted.tail, 1 - wanted.tail) < _SMALLEST_TAIL * (1 - 1e-9):
        raise ValueError(
            f"level={wanted.level!r} leaves a tail of under {_SMALLEST_TAIL:g}, which is too far "
            "out to resample: give a lower level."
        )
    else:
        found = resampled_bounds(model, each, sides, wanted.tail, seed)
    # A bound that cannot be found excludes nothing.
    return np.where(np.isnan(found), -np.inf * sides, found)


def _spanning_bounds(
    readings: list[tuple[ParametricModel, Questions]], method: str, wanted: Confidence, seed: Seed
) -> Array:
    """Return the wanted bounds, shape (n_questions, n_sides), over all readings of the times.

    A lower bound comes from the reading with the lowest estimate, and an upper from the highest.
    """
    n_questions = len(readings[0][1])
    asked, sides = (
        np.repeat(np.arange(n_questions), wanted.sides.size),
        np.tile(wanted.sides, n_questions),
    )
    estimates = np.array([estimated_values(*reading)[asked] for reading in readings])
    outermost, found = (estimates * sides).argmin(axis=0), np.empty(sides.size)
    for i, (model, questions) in enumerate(readings):
        if (rows := outermost == i).any():
            found[rows] = _bounds(
                model, questions.part(asked[rows]), sides[rows], method, wanted, seed
            )
    return found.reshape(n_questions, -1)


def _some_may_never_fail(model: ParametricModel, questions: Questions, critical: float) -> bool:
    """Say whether H is bounded at an end of any ancillary parameter's Wald interval.

    The mean then jumps to infinity, as at a Gompertz shape of 0, and no search would follow it.
    """
    moves = critical * np.diag(np.sqrt(np.diag(model.estimate.covariance)))[questions.n_linear :]
    ends = model.estimate.theta + np.vstack([moves, -moves])
    hazard = questions.part(np.zeros(len(ends), np.intp)).hazard(ends)
    return bool(ends.size and ((hazard.bound > 0) & (hazard.bound < np.inf)).any())


def _rough_bounds(model: ParametricModel) -> str | None:
    if (own := model.distribution).regular:
        return None
    fit, theta = model.tabulated, model.estimate.theta
    search = fit.at_estimate.search(fit.fitted.batch)
    highest = search.objective(theta[None], np.zeros(1, np.intp))[0][0]
    gain = highest - search.plain_fit[2][0]
    return own.rough_bounds(model.record.n_failures, gain, *theta[1 + model.columns.size :])


def _approximate(model: ParametricModel) -> Messages:
    """Warn where even resampled bounds may not hold their level."""
    texts, failures = [], model.record.n_failures
    if failures < _FEWEST_MEASURED:
        texts.append(
            f"With only {failures} failures the bounds are approximate: their level is known to "
            f"hold from {_FEWEST_MEASURED}."
        )
    own = model.distribution
    if (rough := _rough_bounds(model)) is not None:
        texts.append(rough)
    elif own.plain is not None and _FEWEST_MEASURED <= failures < _FEWEST_IF_EXTENDED:
        texts.append(
            f"With only {failures} failures the bounds of the {own.name} model are approximate: "
            f"their level is known to hold from {_FEWEST_IF_EXTENDED}."
        )
    return calibration_warnings(*texts)


def _blind_to_a_limit(model: ParametricModel, methods: Array) -> Messages:
    """Warn of bounds that do not allow for an estimate at the edge of its range."""
    own = model.distribution
    if own.extra is None or own.plain is None:
        return ()
    biased = own.plain.memoryless and (methods != BOOTSTRAP).any()
    held = model.estimate.at_limit[-1] and (methods == WALD).any()
    return calibration_warnings(
        f"These bounds do not allow fully for the error in {own.extra.noun} at the edge of its "
        "range, and a lower one may miss a quarter of the time or more. Only resampled bounds do: "
        "for independent units, pass method='bootstrap'."
    ) * bool(biased or held)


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
    readings = [(own, Questions(quantity, own.distribution, x)) for own in model.readings]
    questions, values = readings[0][1], np.empty((len(x), 3))
    methods, messages = choose_methods(model, questions, wanted)
    values[:, 1:] = -np.inf, np.inf
    for method in np.unique(methods):
        rows = np.flatnonzero(methods == method)
        width = OVERHEAD + (0 if method == WALD else model.tabulated.table.counts.size)
        for part in np.split(rows, np.cumsum(batch_sizes(rows.size, 4 * width))[:-1]):
            some = [(own, asked.part(part)) for own, asked in readings]
            values[part, 0] = estimated_values(*some[0])
            values[part[:, None], wanted.columns] = _spanning_bounds(some, method, wanted, seed)
    if np.isinf(quantity.given).any() and _some_may_never_fail(model, questions, wanted.critical):
        values[:, 2] = np.inf
    if np.isinf((values := quantity.reported(values))[:, 0]).any():
        messages += as_warnings(
            f"An estimate is infinite, because by the fitted {model.name} model some units never "
            "fail, or fail very late, as in a group with no failure. Ask for survival at an age, "
            "or for mean_life with horizon=."
        )
    if wanted.method == "auto":
        messages += _approximate(model)
    messages += _extrapolation(model, questions) + _blind_to_a_limit(model, methods)
    return Answers(values, tuple(map(str, np.unique(methods))), messages)
