"""A mixture of two populations: S = share S₁ + (1 - share) S₂.

The likelihood has many local maxima, so the search has many starts. `_starts_from_runs` splits the
failures by age, and `_starts_from_clusters` puts a narrow population where failures bunch.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from exptests._distributions.base import (
    LOG,
    LOGIT,
    Derivatives,
    Extra,
    FitDiagnostics,
    Floats,
    Link,
    PlainFit,
)
from exptests._distributions.location_scale import LogLocationScale, OnLogTime, chain_rule
from exptests._distributions.weibull import Weibull
from exptests._numerics.batches import dot
from exptests._numerics.optimisation import solve_each
from exptests._types import Array

# Without a bound on the ratio of the shapes, the likelihood has none (Hathaway, 1985).
_MAX_SHAPE_RATIO = 10.0
_MAX_SHARE_LOGIT = 20.0
# Past this z a population has no unit left, and its derivatives would overflow.
_MAX_Z = 200.0
# A gain in log-likelihood over one population that no chance cluster of failures can match.
_MIN_GAIN_FOR_SEPARATION = 10.0
# Standard errors past which the data say nothing: of the logit of the share, and of the slope, the
# shift and the ratio, relative to their sizes.
_MAX_LOGIT_ERROR = 2.5
_MAX_RELATIVE_ERROR = 5.0


class _Mixture(OnLogTime):
    """The *main* population has the `plain` distribution in z, and the *other* in shift + ratio z.

    The ancillary parameters are the slope, the shift, the ratio of the shapes, and the logit of the
    other population's share. Covariates rescale time in both populations alike.
    """

    plain: ClassVar[LogLocationScale]
    parameters: ClassVar[Mapping[str, Link]] = {"share_1": LOGIT} | dict.fromkeys(
        ("shape_1", "scale_1", "shape_2", "scale_2"), LOG
    )
    location = "scale_1"
    extra = Extra("a second population", "a knee, as from a mix of two populations", None)
    has_probability_paper = False
    has_local_maxima = costly = True

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return *super().start(u, failures, counts), 0.0, 1.0, 0.0

    def limits(self, first_failure: Array) -> list[tuple[Floats, Floats]]:
        free, ratios = (-np.inf, np.inf), (1 / _MAX_SHAPE_RATIO, _MAX_SHAPE_RATIO)
        return [free, free, ratios, (-_MAX_SHARE_LOGIT, _MAX_SHARE_LOGIT)]

    def starts(self, plain: PlainFit) -> list[tuple[Floats, ...]]:
        return [*_starts_from_runs(self.plain, plain), *_starts_from_clusters(self.plain, plain)]

    def not_identified(self, evidence: FitDiagnostics, *ancillary: float) -> str | None:
        slope, shift, ratio, _ = ancillary
        relative_errors = evidence.standard_errors[:3] / [slope, ratio + abs(shift), ratio]
        if (
            evidence.standard_errors[3] < _MAX_LOGIT_ERROR
            and (relative_errors < _MAX_RELATIVE_ERROR).all()
        ):
            return None
        return (
            "the data do not fix both populations, as when they overlap, or one has its failures "
            "in a single cell, or none. Try model='weibull-cure', or model='spline-1'"
        )

    def bounds_warning(self, n_failures: int, gain: float, *ancillary: float) -> str | None:
        if gain >= _MIN_GAIN_FOR_SEPARATION:
            return None
        return (
            "The data hardly separate the two populations, so the mixture's bounds are "
            "approximate: a one-sided 95% bound may miss 13% of the time. Compare them with "
            "those of model='spline-1'."
        )

    def why_no_intervals(self, gain: float) -> str | None:
        if gain >= _MIN_GAIN_FOR_SEPARATION:
            return None
        return (
            "The data hardly separate the two populations, so other splits fit about as well, and "
            "the parameters have no intervals. Ask for quantile or survival, which all those "
            "splits share."
        )

    def note_at_limit(self, *ancillary: float) -> str | None:
        _, _, ratio, _ = ancillary
        if 1 / _MAX_SHAPE_RATIO < ratio < _MAX_SHAPE_RATIO:
            return None
        return (
            f"One shape is held at {_MAX_SHAPE_RATIO:g} times the other, which is the most that "
            "is allowed. A few failures that lie close together can pass for so narrow a "
            "population."
        )

    def _cumulative_hazard_of_z(
        self, z: Array, shift: Floats, ratio: Floats, logit: Floats
    ) -> Array:
        main, other = map(self.plain.standard_cumulative_hazard, (z, shift + ratio * z))
        main_share, other_share = special.expit(-logit), special.expit(logit)
        cdf = -main_share * np.expm1(-main) - other_share * np.expm1(-other)
        # In the upper tail, only the sum of the survival functions keeps its digits.
        log_survival = np.logaddexp(np.log(main_share) - main, np.log(other_share) - other)
        return np.asarray(-np.where(cdf < 0.999, np.log1p(-cdf), log_survival))

    def cumulative_hazard(self, u: Array, predictor: Floats, slope: Floats, *form: Floats) -> Array:
        return self._cumulative_hazard_of_z(slope * u + predictor, *form)

    def inverse_cumulative_hazard(
        self,
        cumulative: Array,
        predictor: Floats,
        slope: Floats,
        shift: Floats,
        ratio: Floats,
        logit: Floats,
    ) -> Array:
        def shortfall(z: Array, cumulative: Array, *form: Array) -> Array:
            return np.asarray(np.log(cumulative / self._cumulative_hazard_of_z(z, *form)))

        # The answer lies between those of the two populations.
        main_z = self.plain.standard_inverse(cumulative)
        start = (main_z + (main_z - shift) / ratio) / 2
        z = solve_each(shortfall, start, cumulative, shift, ratio, logit)
        z = np.where(np.isinf(main_z), main_z, z)
        return np.asarray((z - predictor) / slope)

    def _populations(
        self, predictor: Floats, slope: Floats, shift: Floats, ratio: Floats, logit: Floats
    ) -> list[tuple[Array, tuple[Floats, Floats]]]:
        """Return each population's share, and its working parameters in the `plain` family."""
        other = shift + ratio * predictor, ratio * slope
        return [(special.expit(-logit), (predictor, slope)), (special.expit(logit), other)]

    def log_mean(self, *working: Any) -> Array:
        family = replace(self.plain, time_scale=self.time_scale)
        log_terms = (
            np.log(share) + family.log_mean(*parameters)
            for share, parameters in self._populations(*working)
        )
        return np.asarray(np.logaddexp(*log_terms))

    def partial_mean(self, reached: Array, *working: Any, entered: Floats = 0.0) -> Array:
        # Each population is integrated apart, as one rule would be inaccurate across their gap.
        family = replace(self.plain, time_scale=self.time_scale)
        ends = [
            self.inverse_cumulative_hazard(cumulative, *working)
            for cumulative in np.broadcast_arrays(entered, reached)
        ]
        total = np.zeros(1)
        for share, parameters in self._populations(*working):
            at_entry, at_end = (family.cumulative_hazard(u, *parameters) for u in ends)
            mean = family.partial_mean(at_end, *parameters, entered=at_entry)
            total = total + share * np.exp(entered - at_entry) * mean
        return total

    def to_natural_parameters(
        self, predictor: Floats, slope: Floats, shift: Floats, ratio: Floats, logit: Floats
    ) -> tuple[Floats, ...]:
        main = super().to_natural_parameters(predictor, slope)
        other = super().to_natural_parameters(shift + ratio * predictor, ratio * slope)
        # The population with the smaller scale comes first.
        pairs = zip((logit, *other, *main), (-logit, *main, *other), strict=True)
        return tuple(np.where(shift >= 0, *pair) for pair in pairs)

    def to_working_parameters(self, logit: Floats, *logs: Floats) -> tuple[Floats, ...]:
        other_predictor, other_slope = super().to_working_parameters(*logs[:2])
        predictor, slope = super().to_working_parameters(*logs[2:])
        ratio = other_slope / slope
        return predictor, slope, other_predictor - ratio * predictor, ratio, logit

    def coefficient_factor(self, slope: Floats, *form: Floats) -> Floats:
        return -self.time_scale.spread / slope

    def loglik_derivatives(
        self,
        u: Array,
        events: Array,
        predictor: Floats,
        slope: Floats,
        shift: Floats,
        ratio: Floats,
        logit: Floats,
    ) -> Derivatives:
        z, share, events_over_ratio = slope * u + predictor, special.expit(logit), events / ratio
        # Each population's log-likelihood, and its score and information in its own variable.
        derivatives = self.plain.standard_derivatives
        main, main_score, main_curvature = derivatives(np.minimum(z, _MAX_Z), events)
        other, score, curvature = derivatives(np.minimum(shift + ratio * z, _MAX_Z), events)
        other += events * np.log(ratio) + logit

        # The probability that a unit is of each population, given what was seen of it.
        other_is_likelier, odds = other > main, np.exp(-np.abs(other - main).clip(max=700))
        larger = 1 / (1 + odds)
        smaller = np.where(odds > math.exp(-699), odds * larger, 0.0)
        p_other = np.where(other_is_likelier, larger, smaller)
        p_main = np.where(other_is_likelier, smaller, larger)
        value = np.maximum(other, main) - np.log(larger) + special.log_expit(-logit)

        # The information is its mean within the populations, less the variance of the score between
        # them. That variance is p_other p_main times a product of two differences between the
        # populations' scores. The difference is `score` for the shift, and 1 for the logit.
        z_difference, ratio_difference = ratio * score - main_score, score * z + events_over_ratio
        variance = p_other * p_main
        between_z, between_shift = variance * z_difference, variance * score
        between_ratio = variance * ratio_difference
        shift_score, within = p_other * score, p_other * curvature
        within_z = within * z
        in_z = (
            value,
            ratio * shift_score + p_main * main_score,
            ratio**2 * within + p_main * main_curvature - between_z * z_difference,
        )
        shift_row = [ratio * within - between_shift * z_difference, within - between_shift * score]
        ratio_row = [
            ratio * within_z - shift_score - between_ratio * z_difference,
            within_z - between_ratio * score,
            within_z * z + p_other * events_over_ratio / ratio - between_ratio * ratio_difference,
        ]
        logit_row = [-between_z, -between_shift, -between_ratio, share * (1 - share) - variance]
        return chain_rule(
            in_z,
            u,
            slope,
            (shift_score, shift_row),
            (p_other * ratio_difference, ratio_row),
            (p_other - share, logit_row),
        )


class WeibullMixture(_Mixture):
    name = "Weibull mixture"
    meaning = (
        "share_1 is the share of the earlier population; of each population, 63.2% fail by the age "
        "of its scale, and a shape over 1 means wear"
    )
    plain = Weibull()
    no_fit_advice = (
        "no maximum was found, as when one population has no failures, or has them all at one age: "
        "try model='weibull-cure'"
    )


# Each of these runs of the failures, in order of age, is tried as the other population. A run is
# given by the quantile levels at which it begins and ends.
_RUNS = [
    *((0, last) for last in (0.03, 0.1, 0.3, 0.6, 0.85)),
    (0.25, 0.6),
    *((first, 1) for first in (0.6, 0.8, 0.9, 0.97)),
]
# The levels of the two quantiles of its own failures that each population is put through.
_MATCHED_LEVELS = np.array([0.2, 0.8])
# The levels of the quantiles between which the widest gap is sought.
_GAP_LEVELS = np.linspace(0.05, 0.95, 19)


def _starts_from_runs(family: LogLocationScale, fit: PlainFit) -> Iterator[tuple[Floats, ...]]:
    """Yield starts at which the other population is a run of the failures, and the main the rest.

    ``fit`` is the fit of one population of the ``family``.
    """
    predictor, slope = fit.working[:2]
    # The share of all units that fail within the data.
    failed = -np.expm1(-fit.failure_quantiles(np.array([0.98])))

    def match(levels: Array, failed: Floats, tied_stretch: float) -> tuple[Array, Array, Array]:
        """Return the line from the fit's z to a population's z, as a point's two z and a slope.

        ``levels`` places the population's matched quantiles among all the failures, and ``failed``
        is the share of the population that fails within the data.
        """
        fit_z = family.standard_inverse(fit.failure_quantiles(levels))
        target_z = family.standard_inverse(-np.log1p(-_MATCHED_LEVELS * failed))
        # Quantiles that share a cell say only that the population is narrow.
        stretch = np.where(np.diff(fit_z) > 1e-9, np.diff(target_z) / np.diff(fit_z), tied_stretch)
        return fit_z.mean(axis=1, keepdims=True), target_z.mean(axis=-1, keepdims=True), stretch

    # One more run ends at the widest gap between the failures.
    gaps = np.diff(family.standard_inverse(fit.failure_quantiles(_GAP_LEVELS)))
    midpoints = (_GAP_LEVELS[:-1] + _GAP_LEVELS[1:]) / 2
    widest_gap = midpoints[gaps.argmax(axis=1, keepdims=True)]
    for first, last in [*_RUNS, (0, widest_gap)]:
        length = last - first
        share = length * failed
        # The main population's failures lie on either side of the run.
        main_levels = _MATCHED_LEVELS * (1 - last + first)
        main_levels += length * (main_levels > first)
        main_centre, main_z, stretch = match(main_levels, (failed - share) / (1 - share), 4)
        stretch = stretch.clip(0.3)
        other_centre, other_z, other_stretch = match(first + _MATCHED_LEVELS * length, 1.0, 30)
        ratio = (other_stretch / stretch).clip(1 / _MAX_SHAPE_RATIO, _MAX_SHAPE_RATIO)
        shift = other_z - ratio * (main_z + stretch * (other_centre - main_centre))
        main_predictor = main_z + stretch * (predictor - main_centre)
        yield main_predictor, stretch * slope, shift, ratio, special.logit(share)


# A narrow population is tried at these quantile levels of the failures, which are dense in the
# tails. Its shape is a fixed multiple of the main population's, and the best places become starts.
_CLUSTER_LEVELS = np.r_[0, np.geomspace(0.012, 0.1, 7), np.linspace(0.13, 0.97, 15), 1]
_CLUSTER_SHAPE_RATIO = 8.0
_N_CLUSTER_STARTS = 4


def _starts_from_clusters(family: LogLocationScale, fit: PlainFit) -> Iterator[tuple[Floats, ...]]:
    """Yield starts that add a narrow population where failures lie closer than ``fit`` expects."""
    z = family.standard_inverse(np.where(fit.counts > 0, fit.residuals, 1.0))
    events = np.ones(z.shape)
    centres = family.standard_inverse(fit.failure_quantiles(_CLUSTER_LEVELS))
    # The Jacobian of the narrow population's density is taken off the main one's instead.
    log_main = family.standard_derivatives(z, events)[0] - np.log(_CLUSTER_SHAPE_RATIO)
    # The number of units under observation at each centre is estimated as the failures around it,
    # over the fitted probability of failing there.
    before, after = (np.clip(_CLUSTER_LEVELS + move, 0, 0.99) for move in (-0.2, 0.2))
    chances = np.exp(-fit.failure_quantiles(before)) - np.exp(-fit.failure_quantiles(after))
    n_units = fit.counts.sum(axis=1, keepdims=True) * (after - before) / chances.clip(1e-12)

    # Estimate the narrow population's share at each centre, and the log-likelihood that it gains.
    gains, odds = np.zeros((2, *centres.shape))
    for i, centre in enumerate(centres.T):
        narrow_z = _CLUSTER_SHAPE_RATIO * (z - centre[:, None]).clip(max=5)
        log_narrow = family.standard_derivatives(narrow_z, events)[0]
        density_ratios = np.exp((log_narrow - log_main).clip(-50, 50))
        share = np.full(len(z), 0.03)
        # Two steps of the EM algorithm are enough to rank the centres.
        for _ in range(2):
            posterior_odds = density_ratios * share[:, None]
            n_narrow = dot(fit.counts, posterior_odds / (1 + posterior_odds))
            share = (n_narrow / n_units[:, i]).clip(1e-8, 0.5)
        odds[:, i] = share / (1 - share)
        gains[:, i] = dot(fit.counts, np.log1p(density_ratios * odds[:, i, None]))
        gains[:, i] += n_units[:, i] * np.log1p(-share)

    for _ in range(_N_CLUSTER_STARTS):
        best = np.nan_to_num(gains, nan=-np.inf).argmax(axis=1, keepdims=True)
        centre = np.take_along_axis(centres, best, 1)
        logit = np.take_along_axis(np.log(odds), best, 1)
        # A neighbouring centre would lead to the same maximum.
        gains[np.abs(centres - centre) < 0.3] = -np.inf
        yield *fit.working[:2], -_CLUSTER_SHAPE_RATIO * centre, _CLUSTER_SHAPE_RATIO, logit
