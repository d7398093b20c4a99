"""What the parametric and the Cox model have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from exptests._core.problem import Model
from exptests._data.sample import Sample
from exptests._models.baselines import Baseline, ParametricHazard
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit in the user's units. The Cox model has no shape or scale."""

    coef: Array
    residuals: Sample
    # Those of the units that take part in the likelihood, and so in the test.
    tested: Sample
    shape: float | None = None
    log_scale: float | None = None
    log_likelihood: float | None = None


class Regression(Model):
    """A model bound to its covariates.

    A resample may leave a rare level with no failure. Its coefficient then has no finite estimate,
    but the residuals have a limit: 0 for that level, and for the rest those of a fit without it.
    """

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

    def _maximum(self, solve: Callable[[bool], tuple[Array, Array]], coefficients: slice) -> Array:
        """The observed fit, or its limit if only the coefficients of groups grow without end.

        ``solve`` takes ``to_limit``, and returns the parameters and whether they converged.
        """
        last, converged = (part[0] for part in solve(False))
        self.unbounded = ()
        if converged:
            return np.asarray(last)
        limit, converged = (part[0] for part in solve(True))
        low, high = self._x.min(axis=0), self._x.max(axis=0)
        growing = np.abs(last - limit)[coefficients] * (high - low) > 0.01
        groups = (np.isclose(self._x, low) | np.isclose(self._x, high)).all(axis=0)
        if not (converged and growing.any() and groups[growing].all()):
            raise self._not_converged(last[coefficients])
        self.unbounded = tuple(self.covariates.columns[growing])
        return np.asarray(limit)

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
        self, solve: Callable[[bool], tuple[Array, Array]], centre: float, spread: float
    ) -> None:
        """Fit the data, whose log times were standardised by this centre and spread."""
        coefficients = slice(1, 1 + self._x.shape[1])
        self._theta = self._maximum(solve, coefficients)
        self._coefficients = self._theta[coefficients]
        self._shape = float((self._theta[-1] if self.baseline.free_shape else 1.0) / spread)
        self._intercept = float(self._theta[0] - self._shape * centre)

    def _hazard(self, x: Array) -> ParametricHazard:
        return ParametricHazard(
            self.baseline, self._shape, self._intercept + x @ self._coefficients
        )

    def cumulative_hazard(self, covariates: Array, times: Array) -> Array:
        return self._hazard(self._standardise(covariates)).cumulative(times)

    def estimated(self, residuals: Sample, tested: Sample, log_likelihood: float) -> Estimate:
        coef = self._coefficients / self._spread
        log_scale = (self._mean @ coef - self._intercept) / self._shape
        return Estimate(coef, residuals, tested, self._shape, log_scale, log_likelihood)

    def _failure_at_zero(self) -> ValueError:
        return ValueError(
            f"times has a failure at zero, where the {self.name} model takes a logarithm. If "
            "the times are rounded, pass resolution=; a small constant in its place would "
            "bias the fit."
        )
