"""Where the search for a mixture starts. Its likelihood has many local maxima.

A mixture of two populations: S = share S₁ + (1 - share) S₂.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from exptests._distributions.base import LOG, LOGIT, Derivatives, Evidence, Extra, Link, PlainFit
from exptests._distributions.location_scale import LogLocationScale, OnLogTime, chain_rule
from exptests._distributions.weibull import Weibull
from exptests._numerics.batches import dot
from exptests._numerics.optimisation import solve_each
from exptests._types import Array

# Without a bound on the ratio of the shapes, the likelihood has none (Hathaway, 1985).
LARGEST_RATIO = 10.0
# Each of these runs of the failures, in order of age, is tried as the other population.
_RUNS = [(0, last) for last in (0.03, 0.1, 0.3, 0.6, 0.85)] + [(0.25, 0.6)]
_RUNS += [(first, 1) for first in (0.6, 0.8, 0.9, 0.97)]
_LEVELS, _GRID = np.array([0.2, 0.8]), np.linspace(0.05, 0.95, 19)
# A narrow population is tried at these quantiles of the failures, which are dense in the tails.
_CENTRES = np.r_[0, np.geomspace(0.012, 0.1, 7), np.linspace(0.13, 0.97, 15), 1]
_NARROW_RATIO, _N_CLUSTERS = 8.0, 4


def runs(own: LogLocationScale, plain: PlainFit) -> Iterator[tuple[Any, ...]]:
    """Put each population through two quantiles of the failures that a run gives it."""
    predictor, slope = plain.working[:2]
    failed = -np.expm1(-plain.failure_quantiles(np.array([0.98])))

    def through(shares: Array, failed: Array | float, if_tied: float) -> tuple[Array, Array, Array]:
        """Return a central z of the plain fit, the population's own z there, and its slope."""
        seen = own.standard_inverse(plain.failure_quantiles(shares))
        wanted = own.standard_inverse(-np.log1p(-_LEVELS * failed))
        # Quantiles that share a cell say only that the population is narrow.
        factor = np.where(np.diff(seen) > 1e-9, np.diff(wanted) / np.diff(seen), if_tied)
        return seen.mean(axis=1, keepdims=True), wanted.mean(axis=-1, keepdims=True), factor

    # One more run ends at the widest gap between the failures.
    gaps = np.diff(own.standard_inverse(plain.failure_quantiles(_GRID)))
    split = ((_GRID[:-1] + _GRID[1:]) / 2)[gaps.argmax(axis=1, keepdims=True)]
    for first, last in [*_RUNS, (0, split)]:
        share, rest = (last - first) * failed, _LEVELS * (1 - last + first)
        rest += (last - first) * (rest > first)
        centre, main, factor = through(rest, (failed - share) / (1 - share), 4)
        factor = factor.clip(0.3)
        middle, other, steepness = through(first + _LEVELS * (last - first), 1.0, 30)
        ratio = (steepness / factor).clip(1 / LARGEST_RATIO, LARGEST_RATIO)
        shift = other - ratio * (main + factor * (middle - centre))
        yield (
            main + factor * (predictor - centre),
            factor * slope,
            shift,
            ratio,
            special.logit(share),
        )


def clusters(own: LogLocationScale, plain: PlainFit) -> Iterator[tuple[Any, ...]]:
    """Add a narrow population to the plain fit, where failures lie closer than that expects."""
    z = own.standard_inverse(np.where(plain.counts > 0, plain.residuals, 1.0))
    ones, centres = np.ones(z.shape), own.standard_inverse(plain.failure_quantiles(_CENTRES))
    density = own.standard_derivatives(z, ones)[0] - np.log(_NARROW_RATIO)
    # The failures around each centre show how many units are under observation there.
    before, after = (np.clip(_CENTRES + move, 0, 0.99) for move in (-0.2, 0.2))
    chances = np.exp(-plain.failure_quantiles(before)) - np.exp(-plain.failure_quantiles(after))
    n_units = plain.counts.sum(axis=1, keepdims=True) * (after - before) / chances.clip(1e-12)
    gains, odds = np.zeros((2, *centres.shape))
    for i, centre in enumerate(centres.T):
        narrow = own.standard_derivatives(_NARROW_RATIO * (z - centre[:, None]).clip(max=5), ones)
        ratios, share = np.exp((narrow[0] - density).clip(-50, 50)), np.full(len(z), 0.03)
        # Two steps of the EM algorithm are enough to rank the places.
        for _ in range(2):
            weighted = ratios * share[:, None]
            share = (dot(plain.counts, weighted / (1 + weighted)) / n_units[:, i]).clip(1e-8, 0.5)
        odds[:, i] = share / (1 - share)
        gains[:, i] = dot(plain.counts, np.log1p(ratios * odds[:, i, None]))
        gains[:, i] += n_units[:, i] * np.log1p(-share)
    for _ in range(_N_CLUSTERS):
        best = np.nan_to_num(gains, nan=-np.inf).argmax(axis=1, keepdims=True)
        centre, logit = (np.take_along_axis(v, best, 1) for v in (centres, np.log(odds)))
        gains[np.abs(centres - centre) < 0.3] = -np.inf
        yield *plain.working[:2], -_NARROW_RATIO * centre, _NARROW_RATIO, logit


_LARGEST_LOGIT = 20.0
# A gain in log-likelihood over one population that no chance cluster of failures can match.
_CLEAR_GAIN = 10.0
# Past this z a population has no unit left, and its derivatives would overflow.
_LAST_Z = 200.0
# Standard errors past which the data say nothing: of the logit of the share, and of a log ratio.
_VAGUE_SHARE, _VAGUE_RATIO = 2.5, 5.0


class Mixture(OnLogTime):
    """One population has the plain distribution in z, and the other in shift + ratio z.

    The ancillary parameters are the slope, the shift, the ratio of the shapes, and the logit of the
    other population's share. Covariates rescale time in both populations alike.
    """

    plain: ClassVar[LogLocationScale]
    parameters: ClassVar[Mapping[str, Link]] = {"share_1": LOGIT} | dict.fromkeys(
        ("shape_1", "scale_1", "shape_2", "scale_2"), LOG
    )
    location = "scale_1"
    extra = Extra("a second population", "a knee, as from a mix of two populations", None)
    has_own_paper = False
    has_local_maxima = costly = True
    check_note = (
        "A mixture's distribution check is conservative if the populations overlap, or one has few "
        "or coarsely timed failures: a 5% test then rejects 1% to 3% of true models."
    )

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return *super().start(u, failures, counts), 0.0, 1.0, 0.0

    def limits(self, first_failure: Array) -> list[tuple[Any, Any]]:
        free, ratios = (-np.inf, np.inf), (1 / LARGEST_RATIO, LARGEST_RATIO)
        return [free, free, ratios, (-_LARGEST_LOGIT, _LARGEST_LOGIT)]

    def starts(self, plain: PlainFit) -> list[tuple[Any, ...]]:
        return [*runs(self.plain, plain), *clusters(self.plain, plain)]

    def not_identified(self, evidence: Evidence, *ancillary: float) -> str | None:
        (slope, shift, ratio, _), errors = ancillary, evidence.errors
        relative = errors[:3] / [slope, ratio + abs(shift), ratio]
        if errors[3] < _VAGUE_SHARE and (relative < _VAGUE_RATIO).all():
            return None
        return (
            "the data do not fix both populations, as when they overlap, or one has its failures "
            "in a single cell, or none. Try model='weibull-cure', or model='spline-1'"
        )

    def rough_bounds(self, n_failures: int, gain: float, *ancillary: float) -> str | None:
        if gain >= _CLEAR_GAIN:
            return None
        return (
            "The data hardly separate the two populations, so the mixture's bounds are "
            "approximate: a one-sided 95% bound may miss 13% of the time. Compare them with "
            "those of model='spline-1'."
        )

    def why_no_intervals(self, gain: float) -> str | None:
        if gain >= _CLEAR_GAIN:
            return None
        return (
            "The data hardly separate the two populations, so other splits fit about as well, and "
            "the parameters have no intervals. Ask for quantile or survival, which all those "
            "splits share."
        )

    def at_limit(self, *ancillary: float) -> str | None:
        if 1 / LARGEST_RATIO < ancillary[2] < LARGEST_RATIO:
            return None
        return (
            f"One shape is held at {LARGEST_RATIO:g} times the other, which is the most that is "
            "allowed. A few failures that lie close together can pass for so narrow a population."
        )

    def _of_z(self, z: Array, shift: Any, ratio: Any, logit: Any) -> Array:
        main, other = map(self.plain.standard_cumulative_hazard, (z, shift + ratio * z))
        rest, share = special.expit(-logit), special.expit(logit)
        failed = -rest * np.expm1(-main) - share * np.expm1(-other)
        late = np.logaddexp(np.log(rest) - main, np.log(share) - other)
        return np.asarray(-np.where(failed < 0.999, np.log1p(-failed), late))

    def cumulative_hazard(self, u: Array, predictor: Any, slope: Any, *others: Any) -> Array:
        return self._of_z(slope * u + predictor, *others)

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Any, slope: Any, shift: Any, ratio: Any, logit: Any
    ) -> Array:
        def shortfall(z: Array, cumulative: Array, *others: Array) -> Array:
            return np.asarray(np.log(cumulative / self._of_z(z, *others)))

        # The answer lies between those of the two populations.
        main = self.plain.standard_inverse(cumulative)
        start = (main + (main - shift) / ratio) / 2
        z = np.where(
            np.isinf(main), main, solve_each(shortfall, start, cumulative, shift, ratio, logit)
        )
        return np.asarray((z - predictor) / slope)

    def _populations(
        self, predictor: Any, slope: Any, shift: Any, ratio: Any, logit: Any
    ) -> list[tuple[Array, tuple[Any, Any]]]:
        """Return each population's share, and its working parameters in the plain distribution."""
        other = shift + ratio * predictor, ratio * slope
        return [(special.expit(-logit), (predictor, slope)), (special.expit(logit), other)]

    def log_mean(self, *working: Any) -> Array:
        plain = replace(self.plain, time_scale=self.time_scale)
        logs = (np.log(share) + plain.log_mean(*own) for share, own in self._populations(*working))
        return np.asarray(np.logaddexp(*logs))

    def mean_of_failures(self, reached: Array, *working: Any, entered: Any = 0.0) -> Array:
        # One rule for both would stumble on the gap between them.
        plain, total = replace(self.plain, time_scale=self.time_scale), np.zeros(1)
        ends = [
            self.inverse_cumulative_hazard(cumulative, *working)
            for cumulative in np.broadcast_arrays(entered, reached)
        ]
        for share, own in self._populations(*working):
            first, last = (plain.cumulative_hazard(u, *own) for u in ends)
            mean = plain.mean_of_failures(last, *own, entered=first)
            total = total + share * np.exp(entered - first) * mean
        return total

    def to_natural_parameters(
        self, predictor: Any, slope: Any, shift: Any, ratio: Any, logit: Any
    ) -> tuple[Any, ...]:
        main = super().to_natural_parameters(predictor, slope)
        other = super().to_natural_parameters(shift + ratio * predictor, ratio * slope)
        # The population with the smaller scale comes first.
        pairs = zip((logit, *other, *main), (-logit, *main, *other), strict=True)
        return tuple(np.where(shift >= 0, *pair) for pair in pairs)

    def to_working_parameters(self, logit: Any, *logs: Any) -> tuple[Any, ...]:
        other, steepness = super().to_working_parameters(*logs[:2])
        predictor, slope = super().to_working_parameters(*logs[2:])
        ratio = steepness / slope
        return predictor, slope, other - ratio * predictor, ratio, logit

    def coefficient_factor(self, slope: Any, *others: Any) -> Any:
        return -self.time_scale.spread / slope

    def loglik_derivatives(
        self,
        u: Array,
        events: Array,
        predictor: Any,
        slope: Any,
        shift: Any,
        ratio: Any,
        logit: Any,
    ) -> Derivatives:
        z, share, per_ratio = slope * u + predictor, special.expit(logit), events / ratio
        derivatives = self.plain.standard_derivatives
        main, main_rise, main_curvature = derivatives(np.minimum(z, _LAST_Z), events)
        other, rise, curvature = derivatives(np.minimum(shift + ratio * z, _LAST_Z), events)
        other += events * np.log(ratio) + logit
        # The chance that a unit is of the other population, given what was seen of it.
        is_other, odds = other > main, np.exp(-np.abs(other - main).clip(max=700))
        likelier = 1 / (1 + odds)
        unlikelier = np.where(odds > math.exp(-699), odds * likelier, 0.0)
        chance, rest = (
            np.where(is_other, likelier, unlikelier),
            np.where(is_other, unlikelier, likelier),
        )
        value = np.maximum(other, main) - np.log(likelier) + special.log_expit(-logit)
        # The information is that within each population, less the variance between their scores.
        by_z, by_ratio, doubt = ratio * rise - main_rise, rise * z + per_ratio, chance * rest
        lost_z, lost_shift, lost_ratio = doubt * by_z, doubt * rise, doubt * by_ratio
        by_shift, within = chance * rise, chance * curvature
        in_z = (
            value,
            ratio * by_shift + rest * main_rise,
            ratio**2 * within + rest * main_curvature - lost_z * by_z,
        )
        of_shift = [ratio * within - lost_shift * by_z, within - lost_shift * rise]
        within = within * z
        of_ratio = [
            ratio * within - by_shift - lost_ratio * by_z,
            within - lost_ratio * rise,
            within * z + chance * per_ratio / ratio - lost_ratio * by_ratio,
        ]
        of_logit = [-lost_z, -lost_shift, -lost_ratio, share * (1 - share) - doubt]
        others = (by_shift, of_shift), (chance * by_ratio, of_ratio), (chance - share, of_logit)
        return chain_rule(in_z, u, slope, *others)


class WeibullMixture(Mixture):
    name = "Weibull mixture"
    meaning = (
        "share_1 is the share of the earlier population; of each population, 63.2% fail by the age "
        "of its scale, and a shape over 1 means wear"
    )
    plain = Weibull()
    no_fit = (
        "no maximum was found, as when one population has no failures, or has them all at one age: "
        "try model='weibull-cure'"
    )
