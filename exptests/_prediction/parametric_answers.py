"""A parametric model's answers, and what to doubt in them."""

import numpy as np

from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._messages import Messages, as_warnings, calibration_warnings
from exptests._prediction.answers import Answers, age_in_words
from exptests._prediction.confidence_bounds import Readings, estimates_and_bounds
from exptests._prediction.quantities import LifeQuantity
from exptests._prediction.questions import Questions
from exptests._prediction.request import BOOTSTRAP, WALD, Confidence
from exptests._prediction.wald import at_estimate
from exptests._types import Array
from exptests._work.seeds import Seed

# The fewest failures that were measured for a distribution that extends another.
_FEWEST_IF_EXTENDED = 50
# An age is far past the data at so many times the oldest.
_FAR = 2.0
# The share of a cumulative hazard that may lie before the first entry without a warning.
_UNSEEN = 0.1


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
    ancillary = model.estimate.theta[1 + model.columns.size :]
    return own.rough_bounds(model.record.n_failures, model.gain_over_plain, *ancillary)


def _approximate(model: ParametricModel) -> Messages:
    """Warn where even resampled bounds may not hold their level."""
    texts, failures = [], model.record.n_failures
    own = model.distribution
    if (rough := _rough_bounds(model)) is not None:
        texts.append(rough)
    elif own.plain is not None and failures < _FEWEST_IF_EXTENDED:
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


def _extrapolation(
    model: ParametricModel, quantity: LifeQuantity, questions: Questions
) -> Messages:
    hazard, record = questions.hazard(at_estimate(model, questions)), model.record
    used, ages = record.weights > 0, quantity.oldest_age(hazard)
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
    entered = quantity.entered(hazard)
    unseen = hazard.cumulative(np.full(ages.shape, first)) - entered
    if (unseen > _UNSEEN * (hazard.cumulative(ages) - entered)).any():
        texts.append(
            f"No unit was observed before the age of {age_in_words(first, model)}, and this answer "
            "counts the failures that the model puts there. For units that have reached that age, "
            f"pass given={first:.10g}."
        )
    return as_warnings(*texts)


def parametric_answers(
    model: ParametricModel,
    quantity: LifeQuantity,
    covariates: Array,
    wanted: Confidence,
    seed: Seed,
) -> Answers:
    readings: Readings = [
        (own, Questions.of_units(quantity, own, covariates)) for own in model.readings
    ]
    values, methods = estimates_and_bounds(readings, wanted, seed)
    questions, messages = readings[0][1], as_warnings()
    if np.isinf(quantity.at).any() and _some_may_never_fail(model, questions, wanted.critical):
        values[:, 2] = np.inf
    if np.isinf((values := quantity.reported(values))[:, 0]).any():
        messages += as_warnings(
            f"An estimate is infinite, because by the fitted {model.name} model some units never "
            "fail, or fail very late, as in a group with no failure. Ask for survival at an age, "
            "or for mean_life with horizon=."
        )
    if wanted.method == "auto":
        messages += _approximate(model)
    messages += _extrapolation(model, quantity, questions) + _blind_to_a_limit(model, methods)
    return Answers(values, tuple(map(str, np.unique(methods))), messages)
