"""Fit a parametric model to a whole batch at once, and draw from the fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from exptests._calibration.fitted_limit import Expected
from exptests._data.kaplan_meier import CensoringLaw
from exptests._data.sample import Residuals, Sample, failed, follow_up, simplified, take
from exptests._data.sources import Source
from exptests._fitting.maximum import Estimate, Parametric, spread_evenly, through_law
from exptests._lifetimes.baselines import Baseline
from exptests._numerics.newton import Objective, maximise
from exptests._numerics.products import WeightedSums, product
from exptests._numerics.rows import dot
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Refitted:
    """A batch of fits, NaN where there is none. ``predictor`` is x·coef, up to a constant."""

    residuals: Sample
    predictor: Array
    shape: Array
    weights: Array | None = None

    def sample(self) -> Sample:
        return self.residuals


class _Likelihood:
    """Parameters are (intercept, coefficients, slope on u), with u the standardised log time."""

    def __init__(self, baseline: Baseline, x: Array, sample: Sample) -> None:
        self._baseline = baseline
        logs = np.log(sample.times)
        self.centre = float(logs.mean())
        self.spread = (float(logs.std()) if baseline.free_shape else 0.0) or 1.0
        self._all = WeightedSums(np.column_stack([np.ones(len(x)), x]))
        self._entry = sample.entry
        self.concave = sample.entry is None and baseline.fixed_law
        if sample.entry is not None:
            self._late = WeightedSums(self._all.x[sample.entry > 0])
            self._late_u = self._standardise(sample.entry[sample.entry > 0])

    def _standardise(self, times: Array) -> Array:
        return np.asarray((np.log(times) - self.centre) / self.spread)

    def cold_start(self, sample: Sample) -> Array:
        start = np.zeros(self._all.x.shape[1])
        if not self._baseline.free_shape:
            start[0] = np.log(sample.rate) + self.centre
            return start
        u = self._standardise(sample.times)
        slope = 4 / max(4.0, np.abs(u).max())
        # A gamma law of small shape ends abruptly, and Newton's steps crawl beyond that end.
        start[0] = 0.0 if self._baseline.fixed_law else -slope * u.max()
        return np.append(start, slope)

    def _offsets(self, theta: Array, x: Array) -> Array:
        return product(theta[:, : x.shape[1]], x.T)

    def _z(self, theta: Array, x: Array, u: Array) -> Array:
        return np.asarray(self._offsets(theta, x) + self._slope(theta) * u)

    def _slope(self, theta: Array) -> Array | float:
        return theta[:, -1:] if self._baseline.free_shape else 1.0

    def _sums(
        self,
        theta: Array,
        law: Baseline,
        sums: WeightedSums,
        u: Array,
        events: Array,
        weights: Array | None,
    ) -> list[Array]:
        terms = law.terms(self._z(theta, sums.x, u), events)
        value, slope, curvature = terms if weights is None else (weights * t for t in terms)
        size, width = theta.shape
        p = sums.x.shape[1]
        gradient, information = np.empty((size, width)), np.empty((size, width, width))
        gradient[:, :p], information[:, :p, :p] = product(slope, sums.x), sums.products(curvature)
        if self._baseline.free_shape:
            weighted = curvature * u
            gradient[:, p], information[:, p, p] = dot(slope, u), dot(weighted, u)
            information[:, :p, p] = information[:, p, :p] = product(weighted, sums.x)
        return [value.sum(axis=1), gradient, information]

    def objective(self, batch: Sample, weights: Array | None) -> Objective:
        u, events = self._standardise(batch.times), failed(batch).astype(np.float64)
        n_events = (events if weights is None else events * weights).sum(axis=1)

        def objective(theta: Array, rows: Array, law: Baseline) -> tuple[Array, Array, Array]:
            index = slice(None) if rows.size == len(u) else rows
            value, gradient, information = self._sums(
                theta, law, self._all, u[index], events[index], weights
            )
            if self._entry is not None:
                alive = np.zeros((rows.size, self._late_u.size))
                own = None if weights is None else weights[self._entry > 0]
                late = self._sums(theta, law, self._late, self._late_u, alive, own)
                value, gradient, information = (
                    value - late[0],
                    gradient - late[1],
                    information - late[2],
                )
            if self._baseline.free_shape:
                value += n_events[rows] * np.log(theta[:, -1])
                gradient[:, -1] += n_events[rows] / theta[:, -1]
                information[:, -1, -1] += n_events[rows] / theta[:, -1] ** 2
            return value, gradient, information

        return through_law(objective, self._baseline, self.spread)

    def shapes(self, theta: Array) -> Array:
        return np.asarray(np.ones((len(theta), 1)) * self._slope(theta) / self.spread)

    def refit(self, batch: Sample, start: Array) -> Refitted:
        starts, u = np.tile(start, (len(batch.times), 1)), self._standardise(batch.times)
        theta, converged = maximise(self.objective(batch, None), starts, self.concave, True)
        final = np.where(converged[:, None], theta, np.nan)
        offsets, shapes = self._offsets(final, self._all.x), self.shapes(final)
        law = self._baseline.at(shapes)
        residuals, entry = law.cumulative(offsets + self._slope(final) * u), None
        if self._entry is not None:
            entry = np.zeros_like(residuals)
            late_z = self._z(final, self._late.x, self._late_u)
            entry[:, self._entry > 0] = law.cumulative(late_z)
        after_last = self.after_last(final, batch, Sample(residuals, batch.events, entry))
        return Refitted(Residuals(residuals, batch.events, entry, after_last), offsets, shapes)

    def after_last(self, theta: Array, batch: Sample, residuals: Sample) -> Array | None:
        """The hazard that each unit ran up after the last failure, if covariates can hide it."""
        if batch.events is None or self._all.x.shape[1] == 1:
            return None
        last = np.max(batch.times, axis=1, where=batch.events, initial=0.0, keepdims=True)
        z = self._z(theta, self._all.x, self._standardise(last))
        by_then = self._baseline.at(self.shapes(theta)).cumulative(z)
        return np.asarray((residuals.times - by_then).clip(0, follow_up(residuals)))


class ParametricRegression(Parametric, Source):
    """For exact times.

    Every resample has as many failures as the data. A statistic's law depends on that number,
    and letting it vary would make the test conservative.
    """

    def __init__(self, covariates: pd.DataFrame, baseline: Baseline, weights: Array | None) -> None:
        super().__init__(covariates, baseline)
        self._weights = weights

    def _fit(self, sample: Sample) -> None:
        if (sample.times[failed(sample)] == 0).any():
            raise self._failure_at_zero()
        # A unit that was never at risk has no part in the likelihood.
        self.seen = failed(sample) | (follow_up(sample) > 0)
        self._data = simplified(take(sample, self.seen))
        self._weights = None if self._weights is None else self._weights[self.seen]
        self._likelihood = _Likelihood(self.baseline, self._x[self.seen], self._data)
        start = self._likelihood.cold_start(self._data)
        objective = self._likelihood.objective(take(self._data, None), self._weights)
        scale = self._likelihood.centre, self._likelihood.spread
        self._solve(objective, start, self._likelihood.concave, *scale)

    def estimate(self, sample: Sample) -> Estimate:
        self._fit(sample)
        hazard = self._hazard(self._x)
        entry = None if sample.entry is None else hazard.cumulative(sample.entry)
        residuals = Sample(hazard.cumulative(sample.times), sample.events, entry)
        seen = take(residuals, self.seen)
        after_last = self._likelihood.after_last(
            self._theta[None], take(self._data, None), take(seen, None)
        )
        after_last = None if after_last is None else after_last[0]
        tested, self.width = Residuals(seen.times, seen.events, seen.entry, after_last), seen.n_obs
        self._fitted = self._hazard(self._x[self.seen])
        fitted = self._fitted.offset[None], self._likelihood.shapes(self._theta[None])
        self.observed = Refitted(take(tested, None), *fitted, self._weights)
        spans = follow_up(self._data)
        self._censoring = CensoringLaw(spans, failed(self._data))
        self._censored_by_exit = self._censoring.share_before(spans)
        at_end = failed(self._data)[spans >= spans.max() * (1 - 1e-9)]
        self._ended_at_failure = bool(at_end.any() and not at_end.all())
        return self.estimated(
            residuals, tested, self._fitted.log_likelihood(self._data, self._weights)
        )

    def failures_by(self, age: float) -> float:
        entered = 0.0 if self._data.entry is None else self._fitted.cumulative(self._data.entry)
        early = self._fitted.cumulative(np.full(self._data.n_obs, age)) - entered
        return float(-np.expm1(-early.clip(0)).sum())

    def expected(self) -> Expected:
        seen = take(self.observed.residuals, 0)
        units, levels = spread_evenly(spans := follow_up(seen))
        residuals = seen.times[units] - levels * spans[units]
        z = self._fitted.law.inverse(residuals)

        def log_hazard(law: Baseline, order: int = 0) -> Array:
            """Or its slope, which is the score of a failure at z."""
            failure, survivor = (law.terms(z, np.full(z.size, e))[order] for e in (1.0, 0.0))
            return np.asarray(failure - survivor)

        move, shape = log_hazard(self._fitted.law, 1), []
        if self.baseline.free_shape:
            shape = [1 + move * z + self.baseline.drift(self._shape, log_hazard)]
        x = self._x[self.seen][units]
        return Expected(residuals, np.column_stack([move, x * move[:, None], *shape]))

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()

    def refits(self, size: int, rng: np.random.Generator) -> Refitted:
        data = self._data
        waits = rng.standard_exponential((size, data.n_obs))
        if data.entry is not None:
            waits += self._fitted.cumulative(data.entry)
        lifetimes = self._fitted.inverse(waits)
        batch = Sample(lifetimes) if data.events is None else self._censor(lifetimes, rng)
        with np.errstate(all="ignore"):
            return self._likelihood.refit(batch, self._theta)

    def _censor(self, lifetimes: Array, rng: np.random.Generator) -> Sample:
        """Davison and Hinkley's conditional censoring, stretched to leave the observed count.

        A censored unit keeps its follow-up, which keeps any link with its covariates. A failed
        one draws from the reverse Kaplan-Meier estimate, beyond its failure. The stretch stops
        just short of one more failure, or at the last one if the study did.
        """
        data = self._data
        failures, start = failed(data), 0.0 if data.entry is None else data.entry
        limits = np.tile(follow_up(data), (len(lifetimes), 1))
        least = self._censored_by_exit[failures]
        levels = least + (1 - least) * rng.random((len(lifetimes), least.size))
        limits[:, failures] = self._censoring.quantile(levels)
        with np.errstate(all="ignore"):
            ratios = (lifetimes - start) / limits
            place = data.n_events - self._ended_at_failure
            stretch = np.partition(ratios, place, axis=1)[:, place, None]
            events = ratios <= stretch if self._ended_at_failure else ratios < stretch
            return Sample(np.where(events, lifetimes, start + stretch * limits), events)
