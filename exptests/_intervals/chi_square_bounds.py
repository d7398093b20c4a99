"""The chi-square bounds of the reliability standards, for a model that fits only its scale.

If the hazard is known up to a factor, the failures are a Poisson process in the time that the
units have lived, once that is measured by their cumulative hazard. So with r failures, the number
that was to be expected lies between quantiles of χ²(2r) / 2, where the upper one has 2r + 2 degrees
of freedom if the test might have seen one more (Epstein, 1960; Nelson, 1985). With no failure, that
holds for any distribution: the chance of none is exp(-Σ H).
"""

import numpy as np

from exptests._data.hazard_estimates import bounds_on_expected_failures, is_time_terminated
from exptests._intervals.quantities import Estimands, repeated_estimate
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.optimisation import find_root
from exptests._types import Array


def has_chi_square_bounds(model: FittedModel) -> bool:
    """Say whether the chi-square bounds are exact for this model, and these data."""
    if not isinstance(model, ParametricModel) or not model.record.is_simple_sample:
        return False
    is_poisson = model.proportional_hazards or not model.record.n_failures
    return is_poisson and model.fits_only_location


def chi_square_bounds(model: FittedModel, estimands: Estimands, side: float, tail: float) -> Array:
    """Return each estimand's lower bound if ``side`` is 1, and its upper bound if it is -1."""
    assert isinstance(model, ParametricModel)
    theta = repeated_estimate(model, estimands)
    intercept = np.eye(theta.shape[1])[0]
    of_fewest, of_most = (
        estimands.values(theta + shift * intercept) if np.isfinite(shift) else np.nan
        for shift in _bounds_on_shift(model, tail)
    )
    rises_with_hazard = estimands.values(theta + intercept) > estimands.values(theta)
    return np.where(rises_with_hazard == (side > 0), of_fewest, of_most)


def _bounds_on_shift(model: ParametricModel, tail: float) -> Array:
    """Return the lower and the upper bound on the intercept, less its estimate."""
    record, fit = model.record, model.tabulated
    n_failures = fit.effective_events if record.is_grouped else record.n_failures
    expected = bounds_on_expected_failures(n_failures, is_time_terminated(record), tail)
    if n_failures:
        return np.asarray(np.log(expected / n_failures))
    theta, likelihood = model.estimate.theta, fit.at_estimate.objective_of_one(fit.fitted.batch)

    def shortfall(shifts: Array, _: Array) -> Array:
        """Compare the bound with Σ H, which is minus the log-likelihood of no failure."""
        return np.asarray(
            np.log(expected[1] / -likelihood(theta + shifts * np.eye(1, theta.size))[0])
        )

    return np.append(-np.inf, find_root(shortfall, np.zeros(1), step=1.0, tolerance=1e-9))
