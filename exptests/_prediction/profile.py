"""The profile likelihood of a quantity, and the bounds at which its signed root has given values.

The signed root is r = sign(estimate - value) √(2 log LR), where LR compares the best fit with the
best one that has that value. It is about standard normal at the true value.
"""

from collections.abc import Callable

import numpy as np

from exptests._fitting.cox.cox_model import CoxModel
from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._numerics.limits import Limits
from exptests._numerics.newton import Objective, ascend
from exptests._numerics.products import product
from exptests._numerics.roots import find_root
from exptests._numerics.rows import dot
from exptests._prediction.penalised import penalised_fits
from exptests._prediction.quantities import LifeQuantity
from exptests._prediction.questions import Questions
from exptests._prediction.wald import at_estimate, estimated_values
from exptests._types import Array

# In the signed root. The secant's last step leaves a far smaller error.
_TOLERANCE, _FAR_FROM_MARK = 1e-3, 0.05
# The longest first step of a search, on a quantity's logarithmic scale.
_LONGEST_STEP = 1.0
# The first step for a parameter at a limit of its range, which has no standard error.
_STEP_FROM_LIMIT = 0.02
_MOST_RIVALS = 5


def constrained_fits(
    objective: Objective, questions: Questions, values: Array, starts: Array, limits: Limits | None
) -> tuple[Array, Array, Array]:
    """Maximise the likelihood with each quantity held at its value, by solving for the intercept.

    Returns the working parameters, whether each search converged, and the log-likelihood.
    """
    if not questions.by_intercept:
        return penalised_fits(objective, questions, values, starts, limits)
    ancillary = slice(questions.n_linear - 1, None)

    def completed(free: Array, rows: Array) -> tuple[Array, Array, Array]:
        theta = np.column_stack([starts[rows, 0], free])
        excess, gradient, curvature = questions.part(rows).constraint(values[rows], theta)
        theta[:, 0] -= excess
        return theta, -gradient[:, 1:], curvature

    def of_the_rest(free: Array, rows: Array) -> tuple[Array, Array, Array]:
        theta, slopes, curvature = completed(free, rows)
        value, gradient, information = objective(theta, rows)
        cross = information[:, 1:, 0] + information[:, :1, 0] * slopes / 2
        cross = cross[:, :, None] * slopes[:, None]
        information = information[:, 1:, 1:] + cross + cross.swapaxes(1, 2)
        information[:, ancillary, ancillary] -= gradient[:, :1, None] * curvature
        return value, gradient[:, 1:] + gradient[:, :1] * slopes, information

    everything = np.arange(len(questions))
    if starts.shape[1] == 1:
        theta = completed(starts[:, 1:], everything)[0]
        return theta, np.isfinite(highest := objective(theta, everything)[0]), highest
    limits = limits and limits.of_parameters(slice(1, None))
    free, converged, highest = ascend(of_the_rest, starts[:, 1:], False, True, limits)
    return completed(free, everything)[0], converged, highest


def signed_roots(estimates: Array, values: Array, drops: Array) -> Array:
    """Return r, from how far the log-likelihood drops when the quantity is held at each value."""
    return np.asarray(np.sign(estimates - values) * np.sqrt(2 * drops.clip(0)))


def _ordinary_values(model: FittedModel, questions: Questions) -> Array:
    """Return values from which to seek the bound of an estimate that is infinite."""
    typical = model.hazard_of(model.reference_unit.covariates)
    if typical is None or not isinstance(questions.quantity, LifeQuantity):
        return np.zeros(len(questions))
    values = questions.quantity.value(typical).ravel()
    return np.where(np.isfinite(values), values, np.log(model.record.last_age))


class Profile:
    """The profile likelihood of each question, followed outwards from the estimate.

    Attributes
    ----------
    estimates : each quantity's estimate, on the scale of the values.
    values, theta, roots : for each question, the last value that was reached, the best fit that has
        it, and the signed root there.
    """

    def __init__(self, model: FittedModel, questions: Questions, whole: bool = False) -> None:
        """Start at the estimate.

        Unless the ``whole`` likelihood is wanted, as for comparison with replications, it leaves
        out a last cell whose failures were spent on estimating the study's end.
        """
        self.questions, self._by_intercept = questions, questions.by_intercept
        # Away from the estimate, the profile may pass over to another local maximum.
        self._limits, self._rivals = None, np.empty((0, model.estimate.theta.size))
        self._likelihood: Callable[[Array], tuple[Array, Array, Array]]
        if isinstance(model, CoxModel):
            self._likelihood = model.objective
        else:
            assert isinstance(model, ParametricModel)
            fit = model.tabulated
            batch = fit.fitted.batch if whole else fit.informative_batch
            self._likelihood = fit.at_estimate.objective_of_one(batch)
            self._limits = (search := fit.at_estimate.search(batch)).limits
            if not model.distribution.regular:
                self._rivals = search.rivals()[:_MOST_RIVALS]
        self.theta = at_estimate(model, questions)
        self.estimates = estimated_values(model, questions)
        self._highest = self._likelihood(self.theta[:1])[0][0]
        self.roots, covariance = np.zeros(len(questions)), model.estimate.inverse_information
        self.values = np.where(
            np.isfinite(self.estimates), self.estimates, _ordinary_values(model, questions)
        )
        gradient, pace = questions.gradients(self.values, self.theta)
        # What a quadratic log-likelihood would give: the standard error, and the path of the fit.
        along = product(gradient, covariance)
        errors = np.fmin(np.sqrt(dot(along, gradient)) / pace, _LONGEST_STEP)
        self._errors = np.where(errors > 0, errors, _STEP_FROM_LIMIT)
        self._path = np.nan_to_num(along * (-pace / dot(along, gradient))[:, None])
        # The change in the coefficients that moves the predictor by 1 at the least cost in fit.
        linear = slice(questions.n_linear)
        along = np.zeros(along.shape)
        along[:, linear] = product(gradient[:, linear], covariance[linear, linear])
        self._cheapest = along / dot(along, gradient)[:, None]

    def _starts(self, values: Array, rows: Array) -> Array:
        """Go on along the path, unless the last fit makes a better start."""
        last, twice = self.theta[rows], np.tile(rows, 2)
        if not self._by_intercept:
            return last
        starts = np.vstack([last + self._path[rows] * (values - self.values[rows])[:, None], last])
        starts = starts if self._limits is None else self._limits.clip(starts)
        excess = self.questions.part(twice).constraint(np.tile(values, 2), starts)[0]
        starts -= self._cheapest[twice] * excess[:, None]
        onward, back = np.split(np.nan_to_num(self._likelihood(starts)[0], nan=-np.inf), 2)
        return np.where((onward > back)[:, None], *np.split(starts, 2))

    def _fits(self, values: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the best of the `constrained_fits` from the last one, and from each rival."""
        starts = np.vstack([self._starts(values, rows), np.repeat(self._rivals, rows.size, axis=0)])
        each = np.resize(rows, len(starts))
        theta, converged, highest = constrained_fits(
            lambda theta, _: self._likelihood(theta),
            self.questions.part(each),
            np.resize(values, len(starts)),
            starts,
            self._limits and self._limits.part(0 * each),
        )
        winners = np.where(converged, highest, -np.inf).reshape(-1, rows.size).argmax(axis=0)
        best = winners * rows.size + np.arange(rows.size)
        return theta[best], converged[best], highest[best]

    def move_to(self, values: Array, rows: Array) -> Array:
        """Return the signed roots of these questions at these values; NaN where no fit is found."""
        theta, converged, highest = self._fits(values, rows)
        roots = signed_roots(self.estimates[rows], values, self._highest - highest)
        steps = values - self.values[rows]
        moved, reached = converged & (steps != 0), rows[converged]
        self._path[rows[moved]] = ((theta - self.theta[rows]) / steps[:, None])[moved]
        self.theta[reached], self.values[reached] = theta[converged], values[converged]
        self.roots[reached] = roots[converged]
        return np.where(converged, roots, np.nan)

    def walk_to(self, values: Array) -> Array:
        """Return every question's signed root at a distant value, which is reached in steps."""
        rows = np.arange(len(self.questions))
        for on_the_way in np.linspace(self.values, values, 4)[1:]:
            roots = self.move_to(on_the_way, rows)
        return roots

    def bounds(self, critical: Array, rows: Array) -> Array:
        """Return the values at which these questions' signed roots equal the critical values."""
        bounds = self.estimates[rows]
        # Nothing lies beyond an infinite estimate.
        sought = np.flatnonzero(bounds * critical != -np.inf)
        own, wanted = rows[sought], critical[sought]

        def excess(values: Array, some: Array) -> Array:
            return np.asarray(self.move_to(values, own[some]) - wanted[some])

        if own.size:
            bounds[sought] = find_root(excess, self.values[own], self._errors[own], _TOLERANCE)
        # Where the profile levels off short of its mark, a search can end at a fit that broke down.
        bounds[np.isfinite(bounds) & (np.abs(self.roots[rows] - critical) > _FAR_FROM_MARK)] = (
            np.nan
        )
        # A search that ran off on the wrong side of the estimate has found nothing.
        return np.where((bounds - self.estimates[rows]) * critical == np.inf, np.nan, bounds)
