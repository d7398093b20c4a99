"""Royston and Parmar's (2002) model, in which log H is a natural cubic spline in log time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.interpolate import CubicSpline

from exptests._distributions.base import (
    IDENTITY,
    Derivatives,
    Floats,
    LifetimeDistribution,
    Link,
    LogTime,
)
from exptests._distributions.weibull import Weibull
from exptests._exceptions import FitError
from exptests._types import Array
from exptests._work.host import cached_property

# Beyond the outer knots log H is a straight line, which must rise.
_MIN_END_SLOPE = 1e-4
# The density of the grid on which the hazard must be positive, and from which H is inverted.
_GRID_POINTS_PER_PIECE = 12


def _quantiles(values: Array, counts: Array, levels: Array) -> Array:
    """Return NumPy's default quantiles of sorted values, each repeated as often as its count."""
    totals = np.cumsum(counts)
    ranks = levels * (totals[-1] - 1)
    below, above = (
        values.take(np.searchsorted(totals, np.floor(ranks) + i, "right"), mode="clip")
        for i in (0, 1)
    )
    return np.asarray(below + ranks % 1 * (above - below))


def _combine(basis: Array, coefficients: tuple[Floats, ...]) -> Array:
    """Return Σ_j coefficients[j] basis[j], where each coefficient broadcasts with its function."""
    pairs = zip(coefficients, basis, strict=True)
    return np.asarray(sum(coefficient * function for coefficient, function in pairs))


@dataclass(frozen=True)
class _Spline(LifetimeDistribution):
    """log H = predictor + Σ_j slope_j B_j(u), for a basis B of natural cubic splines.

    The basis makes the ancillary parameters the slopes of log H on u: at the first knot, midway
    between each pair of inner knots, and at the last knot. If all are equal, the distribution is a
    Weibull. The predictor is log H at the last inner knot. The named parameters are those of R's
    flexsurv.

    Attributes
    ----------
    knots : the u of the first and last failures, and of evenly spaced quantiles between them.
    """

    meaning = (
        "the gammas are the coefficients of the log cumulative hazard's spline in log age, as in "
        "R's flexsurv, and have no meaning one by one"
    )
    location = "gamma0"
    proportional_hazards = True
    concave = costly = True
    plain = Weibull()
    no_fit_advice = (
        "no maximum was found at which its hazard is positive at every age, as when a long gap "
        "parts the failures: use fewer knots, or model='weibull-mixture'"
    )

    time_scale: LogTime = field(default_factory=LogTime)
    knots: tuple[float, ...] = ()

    def adapted_to(self, times: Array, failures: Array) -> Self:
        scale, failed = self.time_scale.adapted_to(times, failures), failures > 0
        u, position = np.unique(scale.standardise(times[failed]), return_inverse=True)
        n_knots = len(self.parameters)
        if u.size < n_knots:
            raise FitError(
                f"The {self.name} model needs failures at {n_knots} or more different times, and "
                f"these data have {u.size}: use fewer knots, or model='weibull'."
            )
        levels = np.linspace(0, 1, n_knots)
        inner = _quantiles(u, np.bincount(position, failures[failed]), levels[1:-1])
        knots = np.r_[u[0], inner, u[-1]]
        if (np.diff(knots) <= 0).any():
            # Coarse times can put two quantiles in one cell.
            knots = np.quantile(u, levels)
        return replace(self, time_scale=scale, knots=tuple(knots.tolist()))

    @property
    def constants(self) -> Mapping[str, Floats]:
        return {"knots": self.time_scale.to_times(np.array(self.knots))}

    @cached_property
    def _truncated_powers(self) -> tuple[Array, Array, Array]:
        """Each basis function's value and slope at the first knot, and its coefficients of cubes.

        The cubes are (u - knot)₊³, for each knot but the last. This form makes a refit about a
        third faster than SciPy's own evaluation does.
        """
        knots = np.array(self.knots)
        cardinal = CubicSpline(knots, np.eye(knots.size), bc_type="natural")
        # Each function is 0 at the last inner knot. Its slope is 1 at one of these points, and 0 at
        # the others.
        points = np.r_[knots[0], (knots[1:-2] + knots[2:-1]) / 2, knots[-1]]
        conditions = np.vstack([cardinal(knots[-2]), cardinal(points, 1)])
        pieces = CubicSpline(knots, np.linalg.inv(conditions)[:, 1:], bc_type="natural").c
        return pieces[3, :1].T, pieces[2, :1].T, np.diff(pieces[0], axis=0, prepend=0).T

    def _basis_and_derivatives(self, u: Array) -> tuple[Array, Array]:
        """Return the basis functions at u and their derivatives, shape (n_slopes, *u.shape)."""
        first_values, first_slopes, cubic_coefficients = self._truncated_powers
        first, last = self.knots[0], self.knots[-1]
        past_knots = np.minimum(np.ravel(u), last) - np.array(self.knots[:-1])[:, None]
        np.maximum(past_knots, 0, out=past_knots)
        powers = past_knots * past_knots
        derivatives = (3 * cubic_coefficients) @ powers
        derivatives += first_slopes
        powers *= past_knots
        basis = cubic_coefficients @ powers
        basis += first_values
        basis += np.multiply(first_slopes, past_knots[0], out=powers)
        shape = len(basis), *np.shape(u)
        basis, derivatives = basis.reshape(shape), derivatives.reshape(shape)
        # Beyond each outer knot only one function has a slope, which is 1.
        basis[0] += np.minimum(u - first, 0)
        basis[-1] += np.maximum(u - last, 0)
        return basis, derivatives

    def _basis(self, u: Array) -> Array:
        return self._basis_and_derivatives(u)[0]

    def _spline_and_derivative(self, u: Array, slopes: tuple[Floats, ...]) -> tuple[Array, Array]:
        """Return log H less the predictor, and its derivative in u."""
        basis, derivatives = self._basis_and_derivatives(u)
        return _combine(basis, slopes), _combine(derivatives, slopes)

    @cached_property
    def _grid(self) -> Array:
        """Values of u from the first knot to the last, evenly spaced between each two."""
        n_knots = len(self.knots)
        positions = np.linspace(0, n_knots - 1, (n_knots - 1) * _GRID_POINTS_PER_PIECE + 1)
        return np.asarray(np.interp(positions, np.arange(n_knots), self.knots))

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        predictor, slope = self.plain.start(u, failures, counts)
        return predictor + slope * self.knots[-2], *[slope] * (len(self.knots) - 1)

    def limits(self, first_failure: Array) -> list[tuple[Floats, Floats]]:
        end, free = (_MIN_END_SLOPE, np.inf), (-np.inf, np.inf)
        return [end, *[free] * (len(self.knots) - 3), end]

    def admits(self, first_failure: Array, *slopes: Floats) -> Array:
        """Mark the samples whose hazard is positive all along the grid."""
        _, derivatives = self._basis_and_derivatives(self._grid)
        return np.asarray((_combine(derivatives, slopes) > 0).all(axis=-1))

    def cumulative_hazard(self, u: Array, predictor: Floats, *slopes: Floats) -> Array:
        return np.asarray(np.exp(predictor + _combine(self._basis(u), slopes)))

    def log_hazard(self, u: Array, predictor: Floats, *slopes: Floats) -> Array:
        spline, derivative = self._spline_and_derivative(u, slopes)
        return np.asarray(predictor + spline + np.log(derivative))

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Floats, *slopes: Floats
    ) -> Array:
        target, grid = np.log(cumulative) - predictor, self._grid
        basis = self._basis(grid)
        on_grid = [_combine(at_point, slopes) for at_point in basis.T]
        # Between the outer knots, interpolate on the grid and take two steps of Newton's method.
        inner_target = np.clip(target, on_grid[0], on_grid[-1])
        index = np.asarray(sum(inner_target >= value for value in on_grid[1:-1]))
        low, high = grid[index], grid[index + 1]
        below, above = (_combine(basis.take(end, axis=1), slopes) for end in (index, index + 1))
        u = low + (high - low) * (inner_target - below) / (above - below)
        for _ in range(2):
            spline, derivative = self._spline_and_derivative(u, slopes)
            u = (u - (spline - inner_target) / derivative).clip(low, high)
        # Beyond them, the spline is a straight line.
        end_slope = np.where(target < inner_target, slopes[0], slopes[-1])
        return np.asarray(u + (target - inner_target) / end_slope)

    def predictor_at(self, u: Array, cumulative: Array, *slopes: Floats) -> Array:
        return np.asarray(np.log(cumulative) - _combine(self._basis(u), slopes))

    @cached_property
    def _to_gammas(self) -> Array:
        """The matrix from the working parameters to the coefficients of flexsurv's basis."""
        x = np.log(self.constants["knots"])
        # Both bases are evaluated at the knots, where the last knot's truncated cube is 0.
        ones, cubes = np.ones(x.size), (x[:, None] - x).clip(0) ** 3
        lambdas = (x[-1] - x[1:-1]) / (x[-1] - x[0])
        flexsurv_basis = np.column_stack([ones, x, cubes[:, 1:-1] - lambdas * cubes[:, :1]])
        working_basis = np.column_stack([ones, *self._basis(np.array(self.knots))])
        return np.linalg.solve(flexsurv_basis, working_basis)

    def to_natural_parameters(self, *working: Any) -> tuple[Floats, ...]:
        return tuple(_combine(row, working) for row in self._to_gammas)

    def to_working_parameters(self, *gammas: Floats) -> tuple[Floats, ...]:
        return tuple(_combine(row, gammas) for row in np.linalg.inv(self._to_gammas))

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Floats, *slopes: Floats
    ) -> Derivatives:
        # The log-likelihood is events (log H + log D) - H, where D is the derivative of log H in u.
        basis, derivatives = self._basis_and_derivatives(u)
        log_cumulative = predictor + _combine(basis, slopes)
        derivative = np.where(events > 0, _combine(derivatives, slopes), 1.0)
        cumulative = np.exp(log_cumulative)
        value = events * log_cumulative + np.log(derivative) - cumulative

        residual, events_over_d = events - cumulative, events / derivative
        log_d_scores = [function * events_over_d for function in derivatives]
        gradient, information = [residual], [[cumulative]]
        for i, function in enumerate(basis):
            gradient.append(residual * function + log_d_scores[i])
            with_predictor = cumulative * function
            with_slopes = [with_predictor * other for other in basis[: i + 1]]
            for j, entry in enumerate(with_slopes):
                entry += log_d_scores[i] * log_d_scores[j]
            information.append([with_predictor, *with_slopes])
        return Derivatives(value, gradient, information)


def _gammas(n_inner_knots: int) -> dict[str, Link]:
    return {f"gamma{i}": IDENTITY for i in range(n_inner_knots + 2)}


class OneKnotSpline(_Spline):
    name = "1-knot spline"
    parameters: ClassVar[Mapping[str, Link]] = _gammas(1)


class TwoKnotSpline(_Spline):
    name = "2-knot spline"
    parameters: ClassVar[Mapping[str, Link]] = _gammas(2)


class ThreeKnotSpline(_Spline):
    name = "3-knot spline"
    parameters: ClassVar[Mapping[str, Link]] = _gammas(3)
