"""Fit a parametric model to a whole batch of grouped samples at once."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from exptests._data.sample import take
from exptests._fitting.maximum import Parametric, through_law
from exptests._lifetimes.baselines import Baseline, ParametricHazard
from exptests._numerics.newton import Objective, maximise
from exptests._numerics.products import WeightedSums, product
from exptests._numerics.rows import sums_by_key
from exptests._recording.grouped_batch import Hazard, Tally
from exptests._types import Array

# Squares of the hazard at this z still fit in a float.
_LARGEST_Z = 300.0


def grouped_log_likelihood(tally: Tally, hazard: Hazard) -> float:
    """Of one sample, with the density of its exact failures."""
    assert isinstance(hazard, ParametricHazard)
    failed = take(tally.failed, 0)
    exact = take(failed, failed.lower == failed.upper)
    own, logs = hazard.of(exact.pattern), np.log(exact.lower)
    z = own.shape * logs + own.offset
    log_hazard = own.law.terms(z, np.ones(z.size))[0] + own.law.cumulative(z)
    log_hazard += np.log(own.shape) - logs
    return float(tally.log_likelihood(hazard)[0] + np.sum(exact.counts * log_hazard))


class GroupedRegression(Parametric):
    """``covariates`` has one row for each pattern."""

    def __init__(self, covariates: pd.DataFrame, baseline: Baseline) -> None:
        super().__init__(covariates, baseline)
        self.x, self.n_parameters = self._x, 1 + baseline.free_shape
        self._sums = WeightedSums(np.column_stack([np.ones(len(self.x)), self.x]))
        self._warm = False

    def of(self, pattern: Array) -> Self:
        part = copy(self)
        vars(part).update(x=self.x[pattern], _sums=WeightedSums(self._sums.x[pattern]))
        return part

    def _u(self, times: Array) -> Array:
        logs = np.log(times, out=np.full(times.shape, self._centre), where=times > 0)
        return np.asarray((logs - self._centre) / self._log_spread)

    def _terms(
        self, theta: Array, law: Baseline, pattern: Array, u: Array, events: Array
    ) -> tuple[Array, ...]:
        x = self._sums.x
        z = product(theta[:, : x.shape[1]], x.T)
        z = np.take_along_axis(z, pattern, axis=1) if len(x) > 1 else z
        z = z + (theta[:, -1:] * u if self.baseline.free_shape else u)
        return law.terms(z.clip(max=_LARGEST_Z), events)

    def _by_pattern(self, pattern: Array, values: Array) -> Array:
        if len(self.x) == 1:
            return np.asarray(values.sum(axis=1, keepdims=True))
        return sums_by_key(pattern, values, len(self.x))

    def _objective(self, tally: Tally) -> tuple[Objective, bool]:
        """Also whether it is concave, which late entry prevents."""
        failed, alive = tally.failed, tally.alive
        exact = failed.lower == failed.upper
        n_exact = (failed.counts * exact).sum(axis=1)
        constants = [
            *(self._u(times) for times in (alive.times, failed.lower, failed.upper)),
            *(alive.pattern, alive.counts * (alive.times > 0), failed.pattern, failed.counts),
            *(failed.lower > 0, exact * 1.0, ~exact & (failed.counts > 0)),
        ]

        def objective(theta: Array, rows: Array, law: Baseline) -> tuple[Array, Array, Array]:
            index = slice(None) if rows.size == len(exact) else rows
            u, ul, uu, others, left, pattern, counts, aged, seen, wide = (
                c[index] for c in constants
            )
            v, s, c = (left * t for t in self._terms(theta, law, others, u, np.zeros(u.shape)))
            vl, sl, cl = (aged * t for t in self._terms(theta, law, pattern, ul, seen))
            vu, su, cu = self._terms(theta, law, pattern, uu, np.zeros(uu.shape))
            # An interval adds log(1 - exp(-hazard)) to the log survival at its lower bound.
            hazard = np.where(wide, vl - vu, np.inf)
            odds = 1 / np.expm1(hazard)
            early, late = counts * (1 + odds), counts * odds
            bend, rise, rise_u = early * odds, sl - su, sl * ul - su * uu
            cl, cu = early * cl, late * cu

            def total(of_alive: Array, of_failed: Array) -> Array:
                return np.asarray(of_alive.sum(axis=1) + of_failed.sum(axis=1))

            def by_pattern(of_alive: Array, of_failed: Array) -> Array:
                return np.asarray(
                    self._by_pattern(others, of_alive) + self._by_pattern(pattern, of_failed)
                )

            (size, width), x = theta.shape, self._sums.x
            p = x.shape[1]
            gradient, information = np.empty((size, width)), np.empty((size, width, width))
            value = total(v, counts * (vl - np.log1p(odds)))
            gradient[:, :p] = product(by_pattern(s, counts * sl + late * rise), x)
            information[:, :p, :p] = self._sums.products(by_pattern(c, cl - cu + bend * rise**2))
            if self.baseline.free_shape:
                slope, c, cl, cu = theta[:, -1], c * u, cl * ul, cu * uu
                value += n_exact[rows] * np.log(slope)
                gradient[:, p] = (
                    total(s * u, counts * sl * ul + late * rise_u) + n_exact[rows] / slope
                )
                mixed = product(by_pattern(c, cl - cu + bend * rise * rise_u), x)
                information[:, :p, p] = information[:, p, :p] = mixed
                information[:, p, p] = total(c * u, cl * ul - cu * uu + bend * rise_u**2)
                information[:, p, p] += n_exact[rows] / slope**2
            return value, gradient, information

        concave = self.baseline.fixed_law and not (constants[4] < 0).any()
        return through_law(objective, self.baseline, self._log_spread), concave

    def _hazards(self, theta: Array) -> ParametricHazard:
        x = self._sums.x
        slope = theta[:, -1:] if self.baseline.free_shape else np.ones((len(theta), 1))
        shape = slope / self._log_spread
        offset = product(theta[:, : x.shape[1]], x.T) - shape * self._centre
        return ParametricHazard(self.baseline, shape, offset)

    def _cold_start(self, tally: Tally) -> Array:
        """An exponential law at a rough rate, on a scale of time that suits the data."""
        failed, alive = take(tally.failed, 0), take(tally.alive, 0)
        logs = np.log(np.append((failed.lower + failed.upper) / 2, alive.times[alive.times > 0]))
        self._centre = float(logs.mean())
        self._log_spread = (float(logs.std()) if self.baseline.free_shape else 0.0) or 1.0
        exposure = tally.exposure[0] + np.sum(failed.counts * (failed.upper - failed.lower)) / 2
        start = np.zeros(self._sums.x.shape[1])
        start[0] = np.log(failed.counts.sum() / exposure) + self._centre
        return np.append(start, self._log_spread) if self.baseline.free_shape else start

    def fit(self, tally: Tally) -> ParametricHazard:
        if ((tally.failed.upper == 0) & (tally.failed.counts > 0)).any():
            raise self._failure_at_zero()
        start = self._theta if self._warm else self._cold_start(tally)
        objective, concave = self._objective(tally)
        self._solve(objective, start, concave, self._centre, self._log_spread)
        self._warm, self._tally = not self.unbounded, tally
        return self._hazards(self._theta[None])

    def failures_by(self, age: float) -> float:
        failed, alive = self._tally.failed, self._tally.alive
        early = Tally(
            replace(failed, lower=failed.lower.clip(max=age)),
            replace(alive, times=alive.times.clip(max=age)),
        )
        return float(early.residuals(self._hazards(self._theta[None])).exposure[0])

    def refit(self, tally: Tally) -> ParametricHazard:
        objective, concave = self._objective(tally)
        starts = np.tile(self._theta, (len(tally.failed.counts), 1))
        theta, converged = maximise(objective, starts, concave, to_limit=True)
        converged &= tally.failed.counts.any(axis=1)
        return self._hazards(np.where(converged[:, None], theta, np.nan))
