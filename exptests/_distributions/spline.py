"""Royston and Parmar's (2002) model, in which log H is a natural cubic spline in log time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.interpolate import CubicSpline

from exptests._distributions.base import IDENTITY, Derivatives, LifetimeDistribution, Link, LogTime
from exptests._distributions.weibull import Weibull
from exptests._exceptions import FitError
from exptests._types import Array

# Beyond the outer knots log H is a straight line, which must rise.
_LEAST_SLOPE = 1e-4
_POINTS_BETWEEN_KNOTS = 12


def _quantiles(values: Array, counts: Array, shares: Array) -> Array:
    """Return NumPy's default quantiles of sorted values, each repeated as often as its count."""
    totals = np.cumsum(counts)
    places = shares * (totals[-1] - 1)
    below, above = (
        values.take(np.searchsorted(totals, np.floor(places) + i, "right"), mode="clip")
        for i in (0, 1)
    )
    return np.asarray(below + places % 1 * (above - below))


def _combined(basis: Array, slopes: tuple[Any, ...]) -> Array:
    return np.asarray(sum(slope * own for slope, own in zip(slopes, basis, strict=True)))


@dataclass(frozen=True)
class Spline(LifetimeDistribution):
    """The ancillary parameters are the slopes of log H on u, in which log H is linear.

    They are taken at the first knot, between each pair of inner knots, and at the last knot. If all
    are equal, the distribution is a Weibull. The named parameters are those of R's flexsurv.
    """

    meaning = (
        "the gammas are the coefficients of the log cumulative hazard's spline in log age, as in "
        "R's flexsurv, and have no meaning one by one"
    )
    location = "gamma0"
    proportional_hazards = concave = costly = True
    plain = Weibull()
    no_fit = (
        "no maximum was found at which its hazard is positive at every age, as when a long gap "
        "parts the failures: use fewer knots, or model='weibull-mixture'"
    )

    time_scale: LogTime = field(default_factory=LogTime)
    knots: tuple[float, ...] = ()

    def adapted_to(self, times: Array, failures: Array) -> Self:
        scale, failed = self.time_scale.adapted_to(times, failures), failures > 0
        u, same = np.unique(scale.standardise(times[failed]), return_inverse=True)
        if u.size < (n_knots := len(self.parameters)):
            raise FitError(
                f"The {self.name} model needs failures at {n_knots} or more different times, and "
                f"these data have {u.size}: use fewer knots, or model='weibull'."
            )
        shares = np.linspace(0, 1, n_knots)
        inner = _quantiles(u, np.bincount(same, failures[failed]), shares[1:-1])
        knots = np.r_[u[0], inner, u[-1]]
        if (np.diff(knots) <= 0).any():
            # Coarse times can put two quantiles in one cell.
            knots = np.quantile(u, shares)
        return replace(self, time_scale=scale, knots=tuple(knots.tolist()))

    @property
    def constants(self) -> Mapping[str, Any]:
        return {"knots": self.time_scale.to_times(np.array(self.knots))}

    @cached_property
    def _powers(self) -> tuple[Array, Array, Array]:
        """Each function of the basis: its value and slope at the first knot, and its cubes.

        Each has slope 1 at its own point, and 0 at the others. As truncated powers, they make
        a refit about a third faster than SciPy's own evaluation does.
        """
        knots = np.array(self.knots)
        cardinal = CubicSpline(knots, np.eye(knots.size), bc_type="natural")
        points = np.r_[knots[0], (knots[1:-2] + knots[2:-1]) / 2, knots[-1]]
        conditions = np.vstack([cardinal(knots[-2]), cardinal(points, 1)])
        pieces = CubicSpline(knots, np.linalg.inv(conditions)[:, 1:], bc_type="natural").c
        return pieces[3, :1].T, pieces[2, :1].T, np.diff(pieces[0], axis=0, prepend=0).T

    def _basis_and_rises(self, u: Array) -> tuple[Array, Array]:
        """Return each function of the basis at u, and its derivative."""
        (values, slopes, cubes), first, last = self._powers, self.knots[0], self.knots[-1]
        past = np.minimum(np.ravel(u), last) - np.array(self.knots[:-1])[:, None]
        powers = np.maximum(past, 0, out=past) * past
        rises = (3 * cubes) @ powers
        rises += slopes
        powers *= past
        basis = cubes @ powers
        basis += values
        basis += np.multiply(slopes, past[0], out=powers)
        basis, rises = (own.reshape(len(own), *np.shape(u)) for own in (basis, rises))
        basis[0] += np.minimum(u - first, 0)
        basis[-1] += np.maximum(u - last, 0)
        return basis, rises

    def _basis(self, u: Array) -> Array:
        return self._basis_and_rises(u)[0]

    @cached_property
    def _grid(self) -> Array:
        n = len(self.knots)
        places = np.linspace(0, n - 1, (n - 1) * _POINTS_BETWEEN_KNOTS + 1)
        return np.asarray(np.interp(places, np.arange(n), self.knots))

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        predictor, slope = self.plain.start(u, failures, counts)
        return predictor + slope * self.knots[-2], *[slope] * (len(self.knots) - 1)

    def limits(self, first_failure: Array) -> list[tuple[Any, Any]]:
        end, free = (_LEAST_SLOPE, np.inf), (-np.inf, np.inf)
        return [end, *[free] * (len(self.knots) - 3), end]

    def admits(self, first_failure: Array, *slopes: Any) -> Array:
        return np.asarray(
            (_combined(self._basis_and_rises(self._grid)[1], slopes) > 0).all(axis=-1)
        )

    def cumulative_hazard(self, u: Array, predictor: Any, *slopes: Any) -> Array:
        return np.asarray(np.exp(predictor + _combined(self._basis(u), slopes)))

    def log_hazard(self, u: Array, predictor: Any, *slopes: Any) -> Array:
        logs, rise = (_combined(own, slopes) for own in self._basis_and_rises(u))
        return np.asarray(predictor + logs + np.log(rise))

    def inverse_cumulative_hazard(self, cumulative: Array, predictor: Any, *slopes: Any) -> Array:
        wanted, grid = np.log(cumulative) - predictor, self._grid
        table = self._basis(grid)
        levels = [_combined(own, slopes) for own in table.T]
        inside = np.clip(wanted, levels[0], levels[-1])
        cell = np.asarray(sum(inside >= level for level in levels[1:-1]))
        low, high = grid[cell], grid[cell + 1]
        below, above = (_combined(table.take(end, axis=1), slopes) for end in (cell, cell + 1))
        u = low + (high - low) * (inside - below) / (above - below)
        for _ in range(2):
            logs, rise = (_combined(own, slopes) for own in self._basis_and_rises(u))
            u = (u - (logs - inside) / rise).clip(low, high)
        return np.asarray(u + (wanted - inside) / np.where(wanted < inside, slopes[0], slopes[-1]))

    def predictor_at(self, u: Array, cumulative: Array, *slopes: Any) -> Array:
        return np.asarray(np.log(cumulative) - _combined(self._basis(u), slopes))

    @cached_property
    def _to_gammas(self) -> Array:
        """The matrix from the working parameters to the coefficients of flexsurv's basis."""
        x = np.log(self.constants["knots"])
        cubes, shares = (x[:, None] - x).clip(0) ** 3, (x[-1] - x[1:-1]) / (x[-1] - x[0])
        theirs = np.column_stack([x**0, x, cubes[:, 1:-1] - shares * cubes[:, :1]])
        return np.linalg.solve(theirs, np.column_stack([x**0, *self._basis(np.array(self.knots))]))

    def to_natural_parameters(self, *working: Any) -> tuple[Any, ...]:
        return tuple(_combined(row, working) for row in self._to_gammas)

    def to_working_parameters(self, *gammas: Any) -> tuple[Any, ...]:
        return tuple(_combined(row, gammas) for row in np.linalg.inv(self._to_gammas))

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Any, *slopes: Any
    ) -> Derivatives:
        basis, rises = self._basis_and_rises(u)
        logs = predictor + _combined(basis, slopes)
        rise, cumulative = np.where(events > 0, _combined(rises, slopes), 1.0), np.exp(logs)
        residual, scale = events - cumulative, events / rise
        relative = [own * scale for own in rises]
        information = [[cumulative]]
        for i, own in enumerate(basis):
            weighted = cumulative * own
            mixed = [weighted * other for other in basis[: i + 1]]
            for entry, other in zip(mixed, relative, strict=False):
                entry += relative[i] * other
            information.append([weighted, *mixed])
        gradient = [residual * own + part for own, part in zip(basis, relative, strict=True)]
        value = events * logs + np.log(rise) - cumulative
        return Derivatives(value, [residual, *gradient], information)


def _gammas(n_inner_knots: int) -> dict[str, Link]:
    return {f"gamma{i}": IDENTITY for i in range(n_inner_knots + 2)}


class OneKnotSpline(Spline):
    name = "1-knot spline"
    parameters: ClassVar[Mapping[str, Link]] = _gammas(1)


class TwoKnotSpline(Spline):
    name = "2-knot spline"
    parameters: ClassVar[Mapping[str, Link]] = _gammas(2)


class ThreeKnotSpline(Spline):
    name = "3-knot spline"
    parameters: ClassVar[Mapping[str, Link]] = _gammas(3)
