"""Bounds that take the null distribution of the signed root from replications of the study.

This inverts the constrained bootstrap of DiCiccio, Martin and Stern (2001). To test a value ψ, the
study is simulated from the constrained fit at ψ, and the signed root r(ψ) of the data is ranked
among those of the replications. A bound is the ψ whose p-value equals the tail probability.

Only the replications in the tail count, and those are the typical ones under the estimate itself.
So half are drawn from the estimate, and all are weighted back to ψ by their likelihood (Johns,
1988; Hesterberg, 1995). That gives the same p-value, as precisely, from about an eighth as many.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from exptests._intervals.profile import Profile, constrained_fits, signed_roots
from exptests._intervals.quantities import Estimands, LifeQuantity, Parameter, standard_errors
from exptests._intervals.replications import (
    Replications,
    all_units_fail,
    exact_log_likelihoods,
    replications,
    study_to_replicate,
)
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import farthest_points
from exptests._recording.grouped_data import (
    GroupedBatch,
)
from exptests._resampling import policy
from exptests._resampling.simulation import Simulation, Source, batch_sizes
from exptests._types import Array
from exptests._work.seeds import BOUNDS, Seed

# The number of unweighted replications whose precision a p-value must have.
N_RESAMPLES = 1999
# Minimum expected number of replications beyond a critical value. A far tail takes more resamples.
_MIN_EXPECTED_IN_TAIL = 20
# About this many pairs of weighted replications have that precision.
_USUAL_PAIRS = 128
# The smallest tail probability that is resampled.
_MIN_TAIL = 1e-4
# The signed root of a life in a replication that has too few failures for a fit.
_EXTREME_ROOT = 100.0
# Signed roots that are closer than this count as tied, as those of equal tables are.
_TIE_TOLERANCE = 2e-3
_MAX_CALIBRATION_ROUNDS = 5
# After a change in the critical value under this, the next would be under the Monte Carlo error.
_CALIBRATION_TOLERANCE = 0.2
# Estimands whose `_whitened_gradients` are closer than this are not resampled separately.
_MIN_KNOT_DISTANCE = 2e-3


def resampled_critical_values(
    model: ParametricModel, estimands: Estimands, side: float, tail: float, seed: Seed
) -> Array:
    """Return the critical value of ``side`` × r for each estimand, shape (n_estimands,).

    ``side`` is 1 for lower bounds and -1 for upper ones. Estimates that are closely correlated have
    about the same critical value. So of many estimands only a few are resampled, and the critical
    values of the others are interpolated between theirs.
    """
    if min(tail, 1 - tail) < _MIN_TAIL * (1 - 1e-9):
        raise ValueError(
            f"level leaves a tail of under {_MIN_TAIL:g}, which is too far out to resample: "
            "give a lower level."
        )
    if len(estimands) <= policy.MAX_RESAMPLED_BOUNDS:
        return _calibrate(model, estimands, side, tail, seed)
    directions = _whitened_gradients(model, estimands)
    knots = farthest_points(directions, policy.MAX_RESAMPLED_BOUNDS, _MIN_KNOT_DISTANCE)[0]
    critical = _calibrate(model, estimands.select(knots), side, tail, seed)
    interpolator = interpolate.RBFInterpolator(directions[knots], critical, kernel="linear")
    return np.asarray(interpolator(directions))


def _calibrate(
    model: ParametricModel, estimands: Estimands, side: float, tail: float, seed: Seed
) -> Array:
    """Return the critical value at whose bound each estimand's resampled p-value equals ``tail``.

    The search starts at the normal quantile z. Each round finds the bound for z, resamples there to
    get a p-value p, and adds Φ⁻¹(p) - Φ⁻¹(tail) to z.
    """
    profile, study = Profile(model, estimands, whole=True), study_to_replicate(model)
    rows, size = np.arange(len(estimands)), _n_resamples(estimands, tail)
    critical = np.full(rows.size, -special.ndtri(tail))
    largest_tried = critical.copy()
    # A bound stays on its own side of the estimate, however biased that is.
    min_critical = 0.0 if tail < 0.5 else -np.inf
    for _ in range(_MAX_CALIBRATION_ROUNDS):
        rows = rows[np.isfinite(profile.bounds(side * critical[rows], rows))]
        pvalues = [resampled_pvalue(study, profile, row, side, size, seed) for row in rows.tolist()]
        steps = special.ndtri(pvalues) - special.ndtri(tail)
        critical[rows] = (critical[rows] + steps).clip(min_critical)
        largest_tried = np.maximum(largest_tried, critical)
        rows = rows[np.abs(steps) > _CALIBRATION_TOLERANCE]
    # A search that has not converged must not stop on the narrow side.
    critical[rows] = largest_tried[rows]
    return critical


def _n_resamples(estimands: Estimands, tail: float) -> int:
    """Return the number of unweighted replications that a round of calibration must be worth.

    A summary waits for all of a costly distribution's parameters, so those get a quarter as many.
    """
    min_for_tail = round(_MIN_EXPECTED_IN_TAIL / min(tail, 1 - tail)) - 1
    delays_summary = isinstance(estimands.quantity, Parameter) and estimands.distribution.costly
    return max(min_for_tail, N_RESAMPLES // 4 if delays_summary else N_RESAMPLES)


def _whitened_gradients(model: ParametricModel, estimands: Estimands) -> Array:
    """Return a unit vector for each estimand. Their inner products are the correlations."""
    variances, axes = np.linalg.eigh(model.estimate.inverse_information)
    gradient = np.nan_to_num(standard_errors(model, estimands)[1], posinf=0.0, neginf=0.0)
    whitened = gradient @ axes * np.sqrt(variances.clip(0))
    return np.asarray(np.nan_to_num(whitened / np.linalg.norm(whitened, axis=1, keepdims=True)))


def resampled_pvalue(
    fit: GroupedFit, profile: Profile, row: int, side: float, size: int, seed: Seed
) -> float:
    """Return the one-sided mid-p-value of the ψ that the profile has reached for one estimand.

    It is the probability that a replication's ``side`` × r exceeds the data's, with ties counted as
    half. It is as precise as their share among ``size`` unweighted replications, and never under
    half of one of those. Every estimand has the same stream of random numbers, so that the bounds
    at neighbouring ages move together.
    """
    theta, estimand = profile.theta[row], profile.estimands.select(np.array([row]))
    study, observed = replications(fit, theta), side * profile.roots[row]
    # A study that waited for all its units to fail cannot be drawn with some that never do.
    can_use_estimate = all_units_fail(fit.hazard) or not all_units_fail(study.hazard)
    at_estimate = fit.at_estimate.start if can_use_estimate else theta
    source = _SignedRoots(study, estimand, profile.values[row], theta, at_estimate)
    simulation = Simulation(np.asarray, source, None, seed.child(BOUNDS))

    # The first round fills a batch, since a small study's cost is mostly that of the round. The
    # rounds' sizes do not depend on the estimand, so neither do their random numbers.
    n_pairs = batch_sizes(max(size // 4, _USUAL_PAIRS), study.width)[0]
    # For each pair of replications, their mean weight in the smaller of the two tails.
    in_tail = np.empty(0)
    while in_tail.size < size and not _is_precise(in_tail, size):
        n_in_round = math.ceil(n_pairs / 2) if in_tail.size else n_pairs
        roots, undefined, weights = simulation.draw(n_in_round).T
        # A replication whose refit breaks down may only widen the interval.
        excess = np.where(undefined, np.inf, side * roots - observed)
        beyond = np.where(np.abs(excess) <= _TIE_TOLERANCE, 0.5, excess > 0)
        counted = beyond if observed >= 0 else 1 - beyond
        in_tail = np.append(in_tail, np.mean(weights * counted, axis=0))
    share = min(float(in_tail.mean()), 1.0)
    return (size * (share if observed >= 0 else 1 - share) + 0.5) / (size + 1)


def _is_precise(in_tail: Array, size: int) -> bool:
    """Say whether the mean of these values is as precise as a share of ``size`` replications."""
    if not in_tail.any():
        return False
    share = in_tail.mean()
    # A variance is itself unreliable until it rests on a fair number of replications in the tail.
    max_variance = min(share * (1 - share) / size, share**2 / _MIN_EXPECTED_IN_TAIL)
    return bool(in_tail.var() / in_tail.size <= max_variance)


@dataclass(eq=False)
class _SignedRoots(Source[Array]):
    """Pairs of replications, of which one is drawn at ``theta`` and the other ``at_estimate``.

    Each gives its signed root at the true ``value``, whether that is undefined, and its weight. At
    ``theta`` the estimand has that value. Replications with few failures or none count too. Leaving
    them out, because such a study would get no bound, would make a study that just gets one look
    better than it is.
    """

    study: Replications
    estimand: Estimands
    value: float
    theta: Array
    at_estimate: Array

    def __post_init__(self) -> None:
        self.width = self.study.width

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Return the three values of each replication, shape (size, 2, 3)."""
        hazards = [self.study.hazard_at(theta) for theta in (self.theta, self.at_estimate)]
        halves = []
        for hazard in hazards:
            recorded, exact = self.study.draw_from(hazard, size, rng)
            at_value, at_estimate = (exact_log_likelihoods(exact, either) for either in hazards)
            # A weight is the density at theta over the mean of the two, so none is above 2.
            weights = 2 * special.expit(at_value - at_estimate)
            roots = self._signed_roots(recorded)
            undefined = ~np.isfinite(roots)
            halves.append(np.column_stack([np.where(undefined, 0.0, roots), undefined, weights]))
        return np.stack(halves, axis=1)

    def _signed_roots(self, batch: GroupedBatch) -> Array:
        size, search = len(batch.failed.counts), self.study.likelihood.search(batch)
        estimands, values = self.estimand.select(np.zeros(size, np.intp)), np.full(size, self.value)
        starts = np.tile(self.theta, (size, 1))
        constrained = constrained_fits(search.objective, estimands, values, starts, search.limits)
        theta, _, max_log_likelihood = search.climb(constrained.theta, to_limit=True)
        drops = max_log_likelihood - constrained.log_likelihood
        roots = signed_roots(estimands.values(theta), values, drops)
        # Too few failures for a fit speak for a long life, and say nothing of anything else.
        too_few = ~np.isfinite(roots) & ~self.study.would_be_fitted(batch)
        roots[too_few] = _EXTREME_ROOT if isinstance(estimands.quantity, LifeQuantity) else 0.0
        return roots
