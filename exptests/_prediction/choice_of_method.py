"""Which method gives each bound of a parametric model."""

import numpy as np

from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._messages import Messages, calibration_warnings
from exptests._numerics.products import product
from exptests._numerics.rows import dot
from exptests._prediction.answers import robust_cautions
from exptests._prediction.questions import Questions
from exptests._prediction.replications import replication_width
from exptests._prediction.request import BOOTSTRAP, LIKELIHOOD, WALD, Confidence
from exptests._resampling import policy
from exptests._types import Array

# The cost of a refit that does not depend on its rows, in rows.
OVERHEAD = 50


def _needs_resamples(model: ParametricModel, questions: Questions) -> Array:
    """Mark the questions for which the signed root is not near enough to its normal limit."""
    x, own = np.column_stack([np.ones(len(questions)), questions.x]), slice(questions.n_linear)
    variances = dot(product(x, model.estimate.inverse_information[own, own]), x)
    enough = max(
        policy.MIN_FAILURES_FOR_PROFILE,
        policy.FAILURES_PER_SQUARED_PARAMETER * model.estimate.theta.size**2,
    )
    # A threshold's estimate is biased, and need not be normal however many units fail.
    always = model.record.n_failures < enough or model.distribution.kinked
    return np.asarray((variances * policy.MIN_FAILURES_OF_LIKE_UNITS > 1) | always)


def choose_methods(
    model: ParametricModel, questions: Questions, wanted: Confidence
) -> tuple[Array, Messages]:
    """Return the method for each question, and what must be said of that choice."""
    if model.clusters is not None:
        if wanted.method not in ("auto", WALD):
            raise ValueError(
                f"method={wanted.method!r} needs independent units that count alike, and these "
                "data have clusters or sampling weights: leave it at 'auto', for robust bounds."
            )
        return np.full(len(questions), WALD), robust_cautions(model)
    if wanted.method != "auto":
        return np.full(len(questions), wanted.method), ()
    resampled, fit = _needs_resamples(model, questions), model.tabulated
    each = wanted.sides.size * model.estimate.theta.size
    if len(questions) * each * fit.table.counts.size > policy.MAX_WORK_TO_PROFILE:
        cheaper, name = WALD, "Wald"
    elif resampled.sum() * each * (replication_width(fit) + OVERHEAD) > policy.MAX_WORK_TO_RESAMPLE:
        cheaper, name = LIKELIHOOD, "likelihood-ratio"
    else:
        return np.where(resampled, BOOTSTRAP, LIKELIHOOD), ()
    return np.full(len(questions), cheaper), calibration_warnings(
        "So many bounds on so many rows would take minutes by the best method, so these are "
        f"{name} bounds, which miss more often than they should unless failures are many. For "
        "one that you will quote, ask for it alone, or pass method='bootstrap'."
    )
