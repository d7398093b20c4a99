"""The bounds of any quantity: which method gives each, and that method run on every reading."""

import numpy as np
from scipy import special

from exptests._intervals.profile import (
    Profile,
    estimated_values,
    small_sample_corrections,
    standard_errors,
    wald_bounds,
)
from exptests._intervals.quantities import (
    BOOTSTRAP,
    FIRST_OF_DISTRIBUTION,
    LIKELIHOOD,
    WALD,
    Confidence,
    Parameter,
    Questions,
)
from exptests._intervals.resampled_bounds import (
    N_RESAMPLES,
    replicated_study,
    replication_width,
    resampled_critical_values,
    resampled_pvalue,
)
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import dot
from exptests._resampling import policy
from exptests._resampling.simulation import batch_sizes
from exptests._types import Array
from exptests._work.seeds import Seed

# The same questions of the model under each plausible reading of the times, the likeliest first.
Readings = list[tuple[FittedModel, Questions]]
# The cost of a fit that does not depend on its rows, in rows.
_OVERHEAD = 50


def _needs_of_parameters(model: ParametricModel, parameters: Parameter) -> tuple[Array, Array]:
    """Mark the parameters that need resamples, and those for which Wald's interval is enough."""
    n_failures, size = model.record.n_failures, model.estimate.theta.size
    of_distribution = parameters.kind[:, 0] >= FIRST_OF_DISTRIBUTION
    fewest = max(policy.MIN_FAILURES_FOR_PARAMETER, policy.FAILURES_PER_PARAMETER * size)
    if not model.distribution.regular:
        fewest = max(fewest, policy.MIN_FAILURES_FOR_PROFILE)
    biased = of_distribution & (model.record.n_units < policy.UNITS_PER_SQUARED_PARAMETER * size**2)
    enough = np.where(of_distribution, policy.EVENTS_AT_LIMIT, policy.MIN_FAILURES_FOR_PROFILE)
    return biased | (n_failures < fewest), n_failures >= enough


def _needs_of_lives(model: ParametricModel, questions: Questions) -> tuple[Array, Array]:
    """Mark the lives that need resamples, and those for which Wald's bound is enough."""
    n_failures, size, linear = (
        model.record.n_failures,
        model.estimate.theta.size,
        slice(questions.n_linear),
    )
    covariance = model.estimate.inverse_information[linear, linear]
    # The variance of a log hazard is about one over the number of failures that it rests on.
    of_like_units = 1 / dot(questions.weights @ covariance, questions.weights)
    thin = of_like_units < policy.MIN_FAILURES_OF_LIKE_UNITS
    fewest = max(policy.MIN_FAILURES_FOR_PROFILE, policy.FAILURES_PER_SQUARED_PARAMETER * size**2)
    return thin | (n_failures < fewest), ~thin & (n_failures >= policy.EVENTS_AT_LIMIT)


def choose_methods(model: FittedModel, questions: Questions, method: str) -> Array:
    """Return each question's method. It depends on the data and on that question alone."""
    if model.clusters is not None:
        if method not in ("auto", WALD):
            raise ValueError(
                f"method={method!r} needs independent units that count alike, and these data have "
                "clusters or sampling weights: leave it at 'auto', for robust bounds."
            )
        return np.full(len(questions), WALD)
    if method != "auto":
        return np.full(len(questions), method)
    finite = np.isfinite(estimated_values(model, questions))
    if not isinstance(model, ParametricModel):
        return np.where(finite, WALD, LIKELIHOOD)
    own, size = model.distribution, model.estimate.theta.size
    work = np.full(len(questions), size * (replication_width(replicated_study(model)) + _OVERHEAD))
    if isinstance(parameters := questions.quantity, Parameter):
        resampled, normal = _needs_of_parameters(model, parameters)
        # The coefficients are always asked for together.
        work[parameters.kind[:, 0] < FIRST_OF_DISTRIBUTION] *= min(
            size, policy.MAX_RESAMPLED_BOUNDS
        )
    else:
        resampled, normal = _needs_of_lives(model, questions)
    # A threshold's estimate is biased, and need not be normal however many units fail.
    resampled = (resampled & (work <= policy.MAX_WORK_TO_RESAMPLE)) | own.kinked
    return np.select([resampled, normal & finite & own.regular], [BOOTSTRAP, WALD], LIKELIHOOD)


def _in_batches(model: FittedModel, n_questions: int) -> list[Array]:
    sizes = batch_sizes(n_questions, 4 * (_OVERHEAD + model.rows.size))
    return np.split(np.arange(n_questions), np.cumsum(sizes)[:-1])


def _one_side(
    model: FittedModel,
    questions: Questions,
    side: float,
    method: str,
    wanted: Confidence,
    seed: Seed,
) -> Array:
    """Return each question's lower bound if ``side`` is 1, and its upper bound if it is -1."""
    if method == WALD:
        return wald_bounds(model, questions, np.full(len(questions), side), wanted.tail)
    critical = np.full(len(questions), wanted.critical)
    if method == BOOTSTRAP:
        assert isinstance(model, ParametricModel)
        critical = resampled_critical_values(model, questions, side, wanted.tail, seed)
    elif wanted.method == "auto" and model.estimate.unbounded and wanted.tail < 0.5:
        # If a group had no failure, its likelihood ratio exp(-r² / 2) is the chance of none. Half
        # of that chance is the mid-p-value, which is set equal to the tail.
        infinite = np.isinf(estimated_values(model, questions))
        critical[infinite] = np.sqrt(-2 * np.log(2 * wanted.tail))
    found = np.empty(len(questions))
    for rows in _in_batches(model, len(questions)):
        profile = Profile(model, questions.part(rows), whole=method == BOOTSTRAP)
        found[rows] = profile.bounds(side * critical[rows], np.arange(rows.size))
    return found


def estimates_and_bounds(readings: Readings, wanted: Confidence, seed: Seed) -> tuple[Array, Array]:
    """Return each estimate and its two bounds on the scale of the values, and each one's method.

    A lower bound comes from the reading with the lowest estimate, and an upper from the highest. A
    bound that is not wanted, or cannot be found, excludes nothing.
    """
    estimates = np.array([estimated_values(*reading) for reading in readings])
    methods = choose_methods(*readings[0], wanted.method)
    values = np.column_stack([estimates[0], np.tile([-np.inf, np.inf], (methods.size, 1))])
    for side, column in zip(wanted.sides.tolist(), wanted.columns, strict=True):
        outermost = (side * estimates).argmin(axis=0)
        for reading, method in sorted({*zip(outermost.tolist(), methods.tolist(), strict=True)}):
            rows = np.flatnonzero((outermost == reading) & (methods == method))
            model, questions = readings[reading]
            found = _one_side(model, questions.part(rows), side, method, wanted, seed)
            values[rows, column] = np.where(np.isnan(found), -np.inf * side, found)
    return values, methods


def _pvalue(
    model: FittedModel, question: Questions, value: Array, method: str, seed: Seed
) -> float:
    """Return the two-sided p-value of one value, by the test that the method's bounds invert."""
    if method == WALD:
        errors, gradient = standard_errors(model, question)
        distance = np.abs(estimated_values(model, question) - value) / errors
        factors, df = small_sample_corrections(model, gradient)
        known = np.isfinite(distance) & np.isfinite(factors)
        return float(np.where(known, 2 * special.stdtr(df, -distance / factors), np.nan)[0])
    profile = Profile(model, question, whole=method == BOOTSTRAP)
    (root,) = profile.walk_to(value)
    if method == LIKELIHOOD or np.isnan(root):
        infinite = np.isinf(profile.estimates[0])
        return float(np.exp(-(root**2) / 2) if infinite else 2 * special.ndtr(-abs(root)))
    assert isinstance(model, ParametricModel)
    study, side = replicated_study(model), 1.0 if root > 0 else -1.0
    return min(2 * resampled_pvalue(study, profile, 0, side, N_RESAMPLES, seed), 1.0)


def pvalues(readings: Readings, values: Array, seed: Seed) -> Array:
    """Return each question's two-sided p-value, under the reading that is nearest to its value."""
    methods = choose_methods(*readings[0], "auto")
    estimates = np.array([estimated_values(*reading) for reading in readings])
    nearest, found = np.abs(estimates - values).argmin(axis=0), []
    for row, method in enumerate(methods):
        model, questions = readings[nearest[row]]
        found.append(_pvalue(model, questions.part(np.array([row])), values[[row]], method, seed))
    # Readings on both sides of a value leave no evidence against it.
    straddled = np.ptp(np.sign(estimates - values), axis=0) > 0
    return np.where(straddled, 1.0, found).clip(np.finfo(float).tiny)
