"""Choose the method of each bound, and compute the bounds and their p-values.

Rounded times can have several plausible readings, each with its own fit. The bounds span them all,
and a p-value is that of the reading nearest to the null value.
"""

import numpy as np
from scipy import special

from exptests._distributions.varying import OnLinkScales
from exptests._intervals.chi_square_bounds import chi_square_bounds, has_chi_square_bounds
from exptests._intervals.profile import Profile, small_sample_corrections, wald_bounds
from exptests._intervals.quantities import (
    BOOTSTRAP,
    CHI_SQUARE,
    KNOWN,
    LIKELIHOOD,
    WALD,
    Confidence,
    Estimands,
    Parameter,
    point_estimates,
    repeated_estimate,
    standard_errors,
)
from exptests._intervals.replications import replication_width, study_to_replicate
from exptests._intervals.resampled_bounds import (
    N_RESAMPLES,
    resampled_critical_values,
    resampled_pvalue,
)
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._resampling import policy
from exptests._resampling.simulation import batch_sizes
from exptests._types import Array
from exptests._work.seeds import Seed

# The fit and its estimands under each plausible reading of the times, the likeliest first.
EstimandsByReading = list[tuple[FittedModel, Estimands]]
# The fixed cost of one fit, as the number of rows that would take as long.
_FIT_OVERHEAD_IN_ROWS = 50
# An estimand is fixed if the share of its gradient along the free parameters is only noise.
_MAX_FREE_SHARE_OF_KNOWN = 1e-5


def estimates_and_bounds(
    readings: EstimandsByReading, confidence: Confidence, seed: Seed
) -> tuple[Array, Array]:
    """Return each estimate of ψ with its two bounds, shape (n_estimands, 3), and each one's method.

    A lower bound comes from the reading with the lowest estimate, and an upper bound from that with
    the highest. Of readings with the same estimate, as an infinite one, the outermost bound counts.
    A bound that is not wanted, or cannot be found, is infinite.
    """
    estimates = np.array([point_estimates(*reading) for reading in readings])
    methods = _choose_methods(*readings[0], confidence.method)
    values = np.column_stack([estimates[0], np.tile([-np.inf, np.inf], (methods.size, 1))])
    for side, column in zip(confidence.sides.tolist(), confidence.columns, strict=True):
        bounds = np.full(estimates.shape, np.inf * side)
        is_outermost = _is_smallest(side * estimates)
        for reading, (model, estimands) in enumerate(readings):
            for method in np.unique(methods[is_outermost[reading]]).tolist():
                rows = np.flatnonzero(is_outermost[reading] & (methods == method))
                bounds[reading, rows] = _one_sided_bounds(
                    model, estimands.select(rows), side, method, confidence, seed
                )
        outermost = side * np.min(side * bounds, axis=0)
        values[:, column] = np.where(np.isnan(outermost), -np.inf * side, outermost)
    return values, methods


def pvalues(
    readings: EstimandsByReading, null_values: Array, seed: Seed, method: str = "auto"
) -> Array:
    """Return the two-sided p-value of each estimand's null value, under the nearest reading.

    Of readings that are equally near, the largest p-value counts.
    """
    methods = _choose_methods(*readings[0], method)
    differences = np.array([point_estimates(*reading) for reading in readings]) - null_values
    found = np.zeros(differences.shape)
    for reading, row in np.argwhere(_is_smallest(np.abs(differences))):
        model, estimands = readings[reading]
        estimand = estimands.select(np.array([row]))
        found[reading, row] = _pvalue(model, estimand, null_values[[row]], methods[row], seed)
    # Estimates on both sides of the null value leave no evidence against it.
    straddled = np.ptp(np.sign(differences), axis=0) > 0
    return np.where(straddled, 1.0, found.max(axis=0)).clip(np.finfo(float).tiny)


def _is_smallest(values: Array) -> Array:
    """Mark the smallest values of each column. A NaN leaves that open, so all are marked."""
    return np.asarray(~(values > values.min(axis=0)))


def _choose_methods(model: FittedModel, estimands: Estimands, method: str) -> Array:
    """Return the method for each estimand. It depends on the data and on that estimand alone."""
    methods = _methods_for_unknowns(model, estimands, method)
    if (not_fixed := model.estimate.not_fixed) is None:
        return methods
    gradient = standard_errors(model, estimands)[1]
    free_part, whole = np.linalg.norm([gradient @ not_fixed, gradient], axis=-1)
    return np.where(free_part <= _MAX_FREE_SHARE_OF_KNOWN * whole, KNOWN, methods)


def _methods_for_unknowns(model: FittedModel, estimands: Estimands, method: str) -> Array:
    if method != "auto" and not model.record.n_failures:
        raise ValueError(
            f"method={method!r} needs a failure, and these data have none: leave it at 'auto', for "
            "the exact bound."
        )
    if model.clusters is not None:
        if method not in ("auto", WALD):
            raise ValueError(
                f"method={method!r} needs independent units that count alike, and these data have "
                "clusters or sampling weights: leave it at 'auto', for robust bounds."
            )
        return np.full(len(estimands), WALD)
    if method != "auto":
        return np.full(len(estimands), method)
    if has_chi_square_bounds(model) and estimands.versus is None:
        return np.full(len(estimands), CHI_SQUARE)
    is_finite = np.isfinite(point_estimates(model, estimands))
    if not isinstance(model, ParametricModel):
        return np.where(is_finite, WALD, LIKELIHOOD)
    n_parameters, quantity = model.estimate.theta.size, estimands.quantity
    work = np.full(len(estimands), _work_of_resampling(model))
    if isinstance(quantity, Parameter):
        needs_resamples, wald_suffices = _rule_for_parameters(model, quantity.of_covariate)
        # The coefficients are always asked for together.
        work[quantity.of_covariate] *= min(n_parameters, policy.MAX_RESAMPLED_BOUNDS)
    else:
        needs_resamples, wald_suffices = _rule_for_lives(model, estimands)
    by_bootstrap = needs_resamples & (work <= policy.MAX_WORK_TO_RESAMPLE)
    # A threshold's estimate is biased, and need not be normal however many units fail.
    by_bootstrap |= model.distribution.kinked and not model.likelihood.has_fixed_extra
    by_wald = wald_suffices & is_finite & model.distribution.regular
    return np.select([by_bootstrap, by_wald], [BOOTSTRAP, WALD], LIKELIHOOD)


def needs_resampled_test(model: ParametricModel) -> bool:
    """Say whether the test of a term is resampled, as the interval of a shape would be."""
    (needs_resamples,), _ = _rule_for_parameters(model, of_covariate=np.zeros(1, bool))
    return bool(needs_resamples and _work_of_resampling(model) <= policy.MAX_WORK_TO_RESAMPLE)


def _work_of_resampling(model: ParametricModel) -> int:
    """Return the cost of one replication, as rows × parameters."""
    n_rows = replication_width(study_to_replicate(model)) + _FIT_OVERHEAD_IN_ROWS
    return int(model.estimate.theta.size * n_rows)


def _rule_for_parameters(model: ParametricModel, of_covariate: Array) -> tuple[Array, Array]:
    """Mark the parameters that need resamples, and those for which Wald's interval is enough."""
    n_failures, n_parameters = model.record.n_failures, model.estimate.theta.size
    of_distribution = ~of_covariate
    min_for_profile = max(
        policy.MIN_FAILURES_FOR_PARAMETER, policy.MIN_FAILURES_PER_PARAMETER * n_parameters
    )
    if not model.distribution.regular:
        min_for_profile = max(min_for_profile, policy.MIN_FAILURES_FOR_PROFILE)
    min_units = policy.MIN_UNITS_PER_SQUARED_PARAMETER * n_parameters**2
    is_biased = of_distribution & (model.record.n_units < min_units)
    min_for_wald = np.where(
        of_distribution, policy.EVENTS_AT_LIMIT, policy.MIN_FAILURES_FOR_PROFILE
    )
    return is_biased | (n_failures < min_for_profile), n_failures >= min_for_wald


def _rule_for_lives(model: ParametricModel, estimands: Estimands) -> tuple[Array, Array]:
    """Mark the life quantities that need resamples, and those for which Wald's bound is enough."""
    n_failures, n_parameters = model.record.n_failures, model.estimate.theta.size
    rests_on_few = _effective_failures(model, estimands) < policy.MIN_FAILURES_OF_LIKE_UNITS
    min_for_profile = max(
        policy.MIN_FAILURES_FOR_PROFILE, policy.MIN_FAILURES_PER_SQUARED_PARAMETER * n_parameters**2
    )
    needs_resamples = rests_on_few | (n_failures < min_for_profile)
    return needs_resamples, ~rests_on_few & (n_failures >= policy.EVENTS_AT_LIMIT)


def _effective_failures(model: ParametricModel, estimands: Estimands) -> Array:
    """Return the failures on which each unit's hazard rests; of two units, the fewer.

    The variance of a log hazard is about one over that number.
    """
    variances = estimands.input_variances(model.estimate.inverse_information)
    of_predictors = estimands.hazard_at(variances).predictor
    if isinstance(distribution := model.distribution, OnLinkScales):
        ancillary = estimands.hazard(repeated_estimate(model, estimands)).ancillary
        of_predictors = of_predictors * distribution.base_predictor_slope(*ancillary) ** 2
    return np.asarray(1 / of_predictors.max(axis=1))


def _one_sided_bounds(
    model: FittedModel,
    estimands: Estimands,
    side: float,
    method: str,
    confidence: Confidence,
    seed: Seed,
) -> Array:
    """Return each estimand's lower bound if ``side`` is 1, and its upper bound if it is -1."""
    if method == KNOWN:
        return point_estimates(model, estimands)
    if method == CHI_SQUARE:
        return chi_square_bounds(model, estimands, side, confidence.tail)
    if method == WALD:
        return wald_bounds(model, estimands, np.full(len(estimands), side), confidence.tail)
    critical = np.full(len(estimands), confidence.critical)
    if method == BOOTSTRAP:
        assert isinstance(model, ParametricModel)
        critical = resampled_critical_values(model, estimands, side, confidence.tail, seed)
    elif confidence.method == "auto" and model.estimate.unbounded and confidence.tail < 0.5:
        # In a group with no failure, the likelihood ratio exp(-r² / 2) is the probability of none,
        # so r² / 2 is the group's expected number of failures.
        is_infinite = np.isinf(point_estimates(model, estimands))
        critical[is_infinite] = np.sqrt(2 * confidence.zero_failure_bound)
    bounds = np.empty(len(estimands))
    for rows in _batches(model, len(estimands)):
        profile = Profile(model, estimands.select(rows), whole=method == BOOTSTRAP)
        bounds[rows] = profile.bounds(side * critical[rows], np.arange(rows.size))
    return bounds


def _batches(model: FittedModel, n_estimands: int) -> list[Array]:
    """Split the estimands' positions into batches that are small enough to profile together."""
    sizes = batch_sizes(n_estimands, 4 * (_FIT_OVERHEAD_IN_ROWS + model.rows.size))
    return np.split(np.arange(n_estimands), np.cumsum(sizes)[:-1])


def _pvalue(
    model: FittedModel, estimand: Estimands, null_value: Array, method: str, seed: Seed
) -> float:
    """Return one estimand's two-sided p-value, by the test that the method's bounds invert."""
    if method in (KNOWN, CHI_SQUARE):
        return np.nan
    if method == WALD:
        errors, gradient = standard_errors(model, estimand)
        statistic = np.abs(point_estimates(model, estimand) - null_value) / errors
        factors, df = small_sample_corrections(model, gradient)
        is_defined = np.isfinite(statistic) & np.isfinite(factors)
        return float(np.where(is_defined, 2 * special.stdtr(df, -statistic / factors), np.nan)[0])
    profile = Profile(model, estimand, whole=method == BOOTSTRAP)
    (root,) = profile.walk_to(null_value)
    if method == LIKELIHOOD or np.isnan(root):
        if np.isinf(profile.estimates[0]):
            # Twice the mid-p-value of a group with no failure.
            return float(np.exp(-(root**2) / 2))
        return float(2 * special.ndtr(-abs(root)))
    assert isinstance(model, ParametricModel)
    study, side = study_to_replicate(model), 1.0 if root > 0 else -1.0
    return min(2 * resampled_pvalue(study, profile, 0, side, N_RESAMPLES, seed), 1.0)
