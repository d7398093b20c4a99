"""What the parametric and the Cox model have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from exptests._calibration.problem import Model
from exptests._data.sample import Sample
from exptests._lifetimes.baselines import NUDGE, Baseline, ParametricHazard
from exptests._numerics.newton import Objective, maximise
from exptests._types import Array

_N_EXPECTED = 50_000


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit in the user's units, and its `Baseline`'s terms. Cox's has no shape or scale."""

    coef: Array
    # Of the coefficients, and then of the shape and the log scale.
    inverse_information: Array
    residuals: Sample
    # Those of the units that take part in the likelihood, and so in the test.
    tested: Sample
    shape: float | None = None
    log_scale: float | None = None
    # For the Cox model, the partial one.
    log_likelihood: float = 0.0
    # For clusters and sampling weights.
    sandwich: Array | None = None

    @property
    def parameters(self) -> Array:
        """Of a parametric model, in the order of the information."""
        return np.asarray(np.r_[self.coef, self.shape, self.log_scale])

    @property
    def covariance(self) -> Array:
        return self.inverse_information if self.sandwich is None else self.sandwich


def spread_evenly(expected: Array) -> tuple[Array, Array]:
    """A fixed number of failures: the unit of each, and the share of its hazard that it ran up."""
    steps, totals = np.arange(_N_EXPECTED) + 0.5, np.cumsum(expected)
    units = np.searchsorted(totals, steps * (totals[-1] / _N_EXPECTED))
    # Multiples of the golden ratio fill (0, 1) evenly, also in any run of them.
    return units, steps * (np.sqrt(5) - 1) / 2 % 1


def through_law(
    objective: Callable[[Array, Array, Baseline], tuple[Array, Array, Array]],
    baseline: Baseline,
    spread: float,
) -> Objective:
    """Add what the last parameter, the slope on log time / ``spread``, does to the law of z."""

    def whole(theta: Array, rows: Array) -> tuple[Array, Array, Array]:
        shape = theta[:, -1:] / spread
        value, gradient, information = objective(theta, rows, baseline.at(shape))
        if not baseline.fixed_law:
            up, down = (
                objective(theta, rows, baseline.at(shape * (1 + h))) for h in (NUDGE, -NUDGE)
            )
            step = NUDGE * theta[:, -1]
            mixed = (up[1] - down[1]) / (2 * step[:, None])
            gradient[:, -1] += (up[0] - down[0]) / (2 * step)
            information[:, -1] -= mixed
            information[:, :, -1] -= mixed
            information[:, -1, -1] -= (up[0] - 2 * value + down[0]) / step**2
        return value, gradient, information

    return whole


class Regression(Model):
    """A model bound to its covariates.

    A resample may leave a rare level with no failure. Its coefficient then has no finite estimate,
    but the residuals have a limit: 0 for that level, and for the rest those of a fit without it.
    """

    # What limits a test of the pooled residuals.
    notes: tuple[str, ...] = ()
    doubts: tuple[Warning, ...] = ()
    # The columns whose coefficients, in the last fit, have no finite estimate.
    unbounded: tuple[str, ...] = ()

    def __init__(self, name: str, covariates: pd.DataFrame) -> None:
        self.name, self.covariates = name, covariates
        self.description = f"refits of the {name} model"
        values = covariates.to_numpy(dtype=np.float64)
        self._mean, self._spread = values.mean(axis=0), values.std(axis=0)
        self._x = self._standardise(values)

    @abstractmethod
    def cumulative_hazard(self, covariates: Array, times: Array) -> Array:
        """H(t | x) under the estimate, for any rows."""

    def _standardise(self, values: Array) -> Array:
        return np.asarray((values - self._mean) / self._spread)

    def _maximum(
        self, objective: Objective, start: Array, coefficients: slice, concave: bool = True
    ) -> Array:
        """The observed fit, or its limit if only the coefficients of groups grow without end."""

        def solve(to_limit: bool) -> tuple[Array, bool]:
            theta, converged = maximise(objective, start[None], concave, to_limit)
            return theta[0], bool(converged[0])

        theta, converged = solve(False)
        self.unbounded = ()
        if not converged:
            theta = self._limit(theta, *solve(True), coefficients)
        with np.errstate(all="ignore"):
            information = objective(theta[None], np.zeros(1, np.intp))[2][0]
        # At a limit the information is singular, and the variances must come out huge.
        ridge = 1e-15 * np.trace(information) * np.eye(theta.size)
        self._covariance = np.linalg.inv(information + ridge)
        return theta

    def _limit(self, last: Array, limit: Array, converged: bool, coefficients: slice) -> Array:
        low, high = self._x.min(axis=0), self._x.max(axis=0)
        growing = np.abs(last - limit)[coefficients] * (high - low) > 0.01
        groups = (np.isclose(self._x, low) | np.isclose(self._x, high)).all(axis=0)
        if not (converged and growing.any() and groups[growing].all()):
            raise self._not_converged(last[coefficients])
        self.unbounded = tuple(self.covariates.columns[growing])
        return limit

    def _not_converged(self, coefficients: Array) -> ValueError:
        start = f"The {self.name} model has no finite maximum-likelihood fit to these data"
        if coefficients.size and np.abs(coefficients).max() > 3:
            label = self.covariates.columns[np.abs(coefficients).argmax()]
            return ValueError(
                f"{start}: column {label!r} predicts the failures perfectly, or marks a group "
                "with no events. Drop it, or merge its groups."
            )
        return ValueError(
            f"{start}, as when the failures are all tied, or all in the first or last cell, or "
            "entry leaves too little follow-up: try model='exponential', or pass resolution= for "
            "rounded times."
        )


class Parametric(Regression):
    """Parameters are (intercept, coefficients, slope on u), with u the standardised log time."""

    def __init__(self, covariates: pd.DataFrame, baseline: Baseline) -> None:
        super().__init__(baseline.name, covariates)
        self.baseline = baseline

    def _solve(
        self, objective: Objective, start: Array, concave: bool, centre: float, spread: float
    ) -> None:
        """Fit the data, whose log times were standardised by this centre and spread."""
        coefficients = slice(1, 1 + self._x.shape[1])
        self._theta = self._maximum(objective, start, coefficients, concave)
        self._centre, self._log_spread = centre, spread
        self._coefficients = self._theta[coefficients]
        self._shape = float((self._theta[-1] if self.baseline.free_shape else 1.0) / spread)
        self._intercept = float(self._theta[0] - self._shape * centre)

    def _hazard(self, x: Array) -> ParametricHazard:
        return ParametricHazard(
            self.baseline, self._shape, self._intercept + x @ self._coefficients
        )

    def hazard_of(self, covariates: Array) -> ParametricHazard:
        return self._hazard(self._standardise(covariates))

    def cumulative_hazard(self, covariates: Array, times: Array) -> Array:
        return self.hazard_of(covariates).cumulative(times)

    def estimated(self, residuals: Sample, tested: Sample, log_likelihood: float) -> Estimate:
        coef = self._coefficients / self._spread
        log_scale = (self._mean @ coef - self._intercept) / self._shape
        # The derivatives of the coefficients, the shape and the log scale in the parameters.
        slopes = np.zeros((coef.size + 2, coef.size + 2))
        slopes[:-2, 1:-1], slopes[-2, -1] = np.diag(1 / self._spread), 1 / self._log_spread
        by_shape = (self._centre - log_scale) / self._log_spread
        slopes[-1] = np.r_[-1.0, self._mean / self._spread, by_shape] / self._shape
        slopes = slopes[:, : self._theta.size]
        covariance = slopes @ self._covariance @ slopes.T
        return Estimate(coef, covariance, residuals, tested, self._shape, log_scale, log_likelihood)

    def _failure_at_zero(self) -> ValueError:
        return ValueError(
            f"times has a failure at zero, where the {self.name} model takes a logarithm. If "
            "the times are rounded, pass resolution=; a small constant in its place would "
            "bias the fit."
        )
