"""The search from several starts, for a likelihood that may have more than one maximum.

The starts follow from each sample alone, so that resamples get the same search as the data.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from exptests._fitting.maximum import invert_information
from exptests._fitting.parametric.likelihood_terms import LikelihoodTerms
from exptests._lifetimes.distribution import LifetimeDistribution
from exptests._lifetimes.search_aids import PlainFit
from exptests._numerics.kinks import ascend_within
from exptests._numerics.limits import Limits
from exptests._numerics.newton import Objective, ascend
from exptests._numerics.products import product
from exptests._recording.grouped_batch import expected_residuals
from exptests._types import Array

# Of many starts, each takes so many steps, and then so many of the highest go on to their maxima.
_TRIAL_STEPS, _FINALISTS = 7, 3
# In log-likelihood: a maximum that is lower by more has no part in a confidence interval.
_RIVAL_DROP = 6.0
# A move that is sure to cross a kink at which a search has ended.
_NUDGE = 1e-7


@dataclass(frozen=True, eq=False)
class Search:
    """The search of a batch of samples, whose design has the standardised covariates ``x``."""

    distribution: LifetimeDistribution
    x: Array
    terms: LikelihoodTerms
    objective: Objective
    first_guess: Array | None

    @property
    def _n_linear(self) -> int:
        return int(1 + self.x.shape[1])

    @cached_property
    def _first_failure(self) -> Array:
        cells = self.terms.failures
        return np.asarray(
            np.where(cells.counts > 0, cells.upper, np.inf).min(axis=1, keepdims=True)
        )

    @cached_property
    def limits(self) -> Limits | None:
        """The range of the working parameters in each sample, or None if they are all free."""
        if not self.distribution.limits(np.zeros((1, 1))):
            return None
        ranges = [(-np.inf, np.inf)] * self._n_linear + self.distribution.limits(
            self._first_failure
        )
        low, high = (
            np.hstack([np.broadcast_to(own, self._first_failure.shape) for own in side])
            for side in zip(*ranges, strict=True)
        )
        return Limits(low, high, self.distribution.kinked)

    def admits(self, theta: Array) -> Array:
        """Mark the samples whose parameters the distribution takes for a fit."""
        if self.limits is None:
            return np.ones(len(theta), bool)
        ancillary = theta[:, self._n_linear :].T[..., None]
        return self.distribution.admits(self._first_failure, *ancillary)

    @property
    def concave(self) -> bool:
        counts = self.terms.counts
        return self.distribution.concave and (counts is None or counts.min() >= 0)

    def covariance(self, theta: Array, information: Array) -> Array:
        """Invert one sample's information. A parameter at a limit or a kink is taken as known."""
        free = np.ones(theta.size, bool) if self.limits is None else ~self.limits.reached(theta)[0]
        if self.distribution.kinked and free[-1]:
            either_side = theta + np.outer([-_NUDGE, _NUDGE], np.eye(theta.size)[-1])
            before, after = self.objective(either_side, np.zeros(2, np.intp))[1][:, -1]
            free[-1] = abs(before - after) < 10 * _NUDGE * abs(information[-1, -1])
        covariance, own = np.zeros(information.shape), np.ix_(free, free)
        covariance[own] = invert_information(information[own])
        return covariance

    def climb(self, starts: Array, to_limit: bool) -> tuple[Array, Array, Array]:
        """Return the maximum that each start leads to, whether it is one, and its height."""
        theta, found, value = ascend_within(
            self.objective, starts, self.concave, to_limit, self.limits
        )
        return theta, found & self.admits(theta), value

    @cached_property
    def plain_fit(self) -> tuple[Array, Array, Array]:
        """The climb with the further parameters held at the first guess: the plain distribution."""
        start = self.first_guess
        assert start is not None
        assert self.limits is not None
        assert self.distribution.plain is not None
        first = self.x.shape[1] + len(self.distribution.plain.parameters)
        starts = np.tile(start, (len(self.terms.u), 1))
        return ascend(self.objective, starts, False, True, self.limits.holding(first, start))

    def _starts(self) -> Array:
        """Return the distribution's starts, shape (n_starts, n_samples, n_parameters)."""
        p, cells, theta = self._n_linear, self.terms.failures, self.plain_fit[0]
        predictor, ancillary = theta[:, :1], tuple(theta[:, p:].T[..., None])
        if p > 1:
            predictor = predictor + product(theta[:, 1:p], self.x.T)
            pattern = np.broadcast_to(cells.pattern, cells.counts.shape)
            predictor = np.take_along_axis(predictor, pattern, axis=1)
        lower, upper = (
            self.distribution.cumulative_hazard(u, predictor, *ancillary)
            for u in (cells.lower, cells.upper)
        )
        residuals = expected_residuals(lower, upper) if self.terms.intervals else lower
        plain = PlainFit((theta[:, :1], *ancillary), self._first_failure, residuals, cells.counts)

        def stacked(plain: PlainFit) -> Array:
            starts = self.distribution.starts(plain)
            return np.array([np.hstack(np.broadcast_arrays(*own)) for own in starts])

        starts = stacked(plain)
        # A start that stretches the predictor stretches its coefficients too.
        moved = stacked(replace(plain, working=(theta[:, :1] + 1, *ancillary))) if p > 1 else starts
        coefficients = (moved - starts)[..., :1] * theta[:, 1:p]
        return np.concatenate([starts[..., :1], coefficients, starts[..., 1:]], axis=2)

    def rivals(self) -> Array:
        """Return one sample's other local maxima that are nearly as high, the highest first."""
        with np.errstate(all="ignore"):
            tried = [self.climb(own, to_limit=True) for own in self._starts()]
        theta, found, values = map(np.concatenate, zip(*tried, strict=True))
        drops = np.max(values, where=found, initial=-np.inf) - values[found]
        drops, first = np.unique(drops.round(2), return_index=True)
        return np.asarray(theta[found][first[(drops > 0) & (drops < _RIVAL_DROP)]])

    def best(self, to_limit: bool) -> tuple[Array, Array, Array]:
        """Return what `climb` does, for the highest maximum that the starts lead to."""
        with np.errstate(all="ignore"):
            starts = self._starts()
        if len(starts) > _FINALISTS + 1:
            tried = [
                ascend(self.objective, own, False, True, self.limits, _TRIAL_STEPS)
                for own in starts
            ]
            starts, _, values = map(np.array, zip(*tried, strict=True))
            starts = np.take_along_axis(
                starts, np.argsort(-values, axis=0)[:_FINALISTS, :, None], 0
            )
        tried = [self.climb(own, to_limit=True) for own in starts]
        theta, found, values = map(np.array, zip(*tried, strict=True))
        # A climb that was cut short while it still rose has a second turn, if it is the highest.
        admitted = np.array([self.admits(own) for own in theta])
        winner = np.where(admitted, values, -np.inf).argmax(axis=0), np.arange(len(self.terms.u))
        if to_limit and (found | ~admitted)[winner].all():
            return theta[winner], found[winner], values[winner]
        return self.climb(theta[winner], to_limit)
