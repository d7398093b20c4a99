"""Bounds that take the null distribution of the signed root from replications of the study.

This inverts the constrained bootstrap of DiCiccio, Martin and Stern (2001). To test a value ψ, the
study is simulated from the constrained fit at ψ, and the signed root r(ψ) of the data is ranked
among those of the replications. A bound is the ψ whose p-value equals the tail probability.

A replication is stopped as the real study was. Unlike the resamples of a model check, it lets the
number of failures vary wherever the real number could. That number is most of what a short test
says about a quantile.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, special

from exptests._data.sample import take
from exptests._design.covariate_guards import min_failures_for_fit
from exptests._distributions.base import Hazard
from exptests._intervals.profile import Profile, constrained_fits, signed_roots
from exptests._intervals.quantities import Estimands, LifeQuantity, Parameter, standard_errors
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.parametric.likelihood import ParametricLikelihood
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._models.parametric.resamples import ObservedUnits, failed_rows, one_row_per_unit
from exptests._numerics.batches import farthest_points, sums_by_key
from exptests._recording.grouped_data import (
    FailureIntervals,
    GroupedBatch,
    GroupedTable,
    RiskSetChanges,
    concatenate_tables,
    thin_survivors,
    thin_table,
)
from exptests._recording.rounding import fit_study_end
from exptests._resampling import policy
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array
from exptests._work.seeds import BOUNDS, Seed

N_RESAMPLES = 1999
# Minimum expected number of replications beyond a critical value. A far tail takes more resamples.
_MIN_EXPECTED_IN_TAIL = 20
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
    rows, n_resamples = np.arange(len(estimands)), _n_resamples(estimands, tail)
    critical = np.full(rows.size, -special.ndtri(tail))
    largest_tried = critical.copy()
    # A bound stays on its own side of the estimate, however biased that is.
    min_critical = 0.0 if tail < 0.5 else -np.inf
    for round_number in range(_MAX_CALIBRATION_ROUNDS):
        rows = rows[np.isfinite(profile.bounds(side * critical[rows], rows))]
        # The first round need only find the neighbourhood.
        is_first = round_number == 0
        size = n_resamples // 4 if is_first else n_resamples
        pvalues = [resampled_pvalue(study, profile, row, side, size, seed) for row in rows.tolist()]
        steps = special.ndtri(pvalues) - special.ndtri(tail)
        critical[rows] = (critical[rows] + steps).clip(min_critical)
        largest_tried = np.maximum(largest_tried, critical)
        rows = rows[(np.abs(steps) > _CALIBRATION_TOLERANCE) | is_first]
    # A search that has not converged must not stop on the narrow side.
    critical[rows] = largest_tried[rows]
    return critical


def _n_resamples(estimands: Estimands, tail: float) -> int:
    """Return the number of replications in a full round of calibration.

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

    It is the share of ``size`` replications, and of the data, whose ``side`` × r exceeds the
    data's, with ties counted as half. Every estimand has the same stream of random numbers, so that
    the bounds at neighbouring ages move together.
    """
    theta, estimand = profile.theta[row], profile.estimands.select(np.array([row]))
    source = _SignedRoots(replications(fit, theta), estimand, profile.values[row], theta)
    simulation = Simulation(np.asarray, source, None, seed.child(BOUNDS))
    roots, undefined = simulation.draw(size).T
    # A replication whose refit breaks down may only widen the interval.
    excess = np.where(undefined, np.inf, side * (roots - profile.roots[row]))
    n_beyond = np.count_nonzero(excess > _TIE_TOLERANCE)
    n_tied = np.count_nonzero(np.abs(excess) <= _TIE_TOLERANCE)
    return float((n_beyond + n_tied / 2 + 0.5) / (size + 1))


@dataclass(eq=False)
class _SignedRoots(Source[Array]):
    """The signed root of each replication at the true ``value``, and whether it is undefined.

    The ``study`` is simulated at ``theta``, where the estimand has that value. Replications with
    few failures or none count too. Leaving them out, because such a study would get no bound, would
    make a study that just gets one look better than it is.
    """

    study: "Replications"
    estimand: Estimands
    value: float
    theta: Array

    def __post_init__(self) -> None:
        self.width = self.study.width

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        batch = self.study.draw(size, rng)
        search = self.study.likelihood.search(batch)
        estimands, values = self.estimand.select(np.zeros(size, np.intp)), np.full(size, self.value)
        starts = np.tile(self.theta, (size, 1))
        constrained = constrained_fits(search.objective, estimands, values, starts, search.limits)
        theta, _, max_log_likelihood = search.climb(constrained.theta, to_limit=True)
        drops = max_log_likelihood - constrained.log_likelihood
        roots = signed_roots(estimands.values(theta), values, drops)
        # Too few failures for a fit speak for a long life, and say nothing of anything else.
        too_few = ~np.isfinite(roots) & ~self.study.would_be_fitted(batch)
        roots[too_few] = _EXTREME_ROOT if isinstance(estimands.quantity, LifeQuantity) else 0.0
        undefined = ~np.isfinite(roots)
        return np.column_stack([np.where(undefined, 0.0, roots), undefined])


def study_to_replicate(model: ParametricModel) -> GroupedFit:
    """Return the fit to replicate. A threshold model always resamples, so its data are thinned."""
    return thinned_to_limit_size(model.tabulated) if model.distribution.kinked else model.tabulated


def thinned_to_limit_size(fit: GroupedFit) -> GroupedFit:
    """Thin a large study to the size past which a likelihood ratio's distribution is settled."""
    if fit.table.n_failures <= policy.EVENTS_AT_REFITTED_LIMIT:
        return fit
    return replace(fit, table=thin_table(fit.table, policy.EVENTS_AT_REFITTED_LIMIT))


def replication_width(fit: GroupedFit) -> int:
    """Return about how many rows a replication has."""
    failed, alive = with_fewer_survivor_rows(fit.table, fit.hazard).split()
    return int(failed.counts.sum() + alive.counts.size)


def with_fewer_survivor_rows(table: GroupedTable, hazard: Hazard) -> GroupedTable:
    """Represent the survivors by fewer, weighted rows.

    Each covariate pattern is reduced separately, so that a rare one keeps its units. If the
    patterns are very many, as with a measured covariate, a weighted sample of them is kept.
    """
    max_rows = max(policy.SURVIVOR_ROWS_PER_PATTERN_OF_BOUND, 2 * table.n_failures)
    crowded = np.flatnonzero(np.bincount(table.pattern) > max_rows)
    reduced = (
        thin_survivors(take(table, table.pattern == pattern), max_rows) for pattern in crowded
    )
    table = concatenate_tables(take(table, ~np.isin(table.pattern, crowded)), *reduced)
    return thin_survivors(
        table, policy.MIN_GAIN_FROM_WEIGHTED_ROWS * max_rows, table.hazard_while_working(hazard)
    )


class Replications(ABC):
    """A simulator of the whole study, under given parameters and one rule for stopping.

    Attributes
    ----------
    likelihood : the likelihood for the replications' numbering of the covariate patterns.
    units_per_pattern : the number of units with each pattern, shape (n_patterns,).
    width : about how many rows a replication has.
    """

    def __init__(self, likelihood: ParametricLikelihood, units: GroupedTable) -> None:
        self.likelihood, self.width = likelihood, units.counts.size
        self.units_per_pattern = np.bincount(units.pattern, units.counts).astype(np.int64)

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        """Draw a batch of ``size`` replications."""

    def would_be_fitted(self, batch: GroupedBatch) -> Array:
        """Mark the replications that have the failures which `fit_model` asks of real data."""
        needed = min_failures_for_fit(self.likelihood.covariates.columns.size)
        return np.asarray(batch.failed.counts.sum(axis=1) >= needed)


def replications(fit: GroupedFit, theta: Array) -> Replications:
    """Infer from the data how the study was stopped, and return its simulator at ``theta``."""
    table, hazard = fit.table, fit.likelihood.hazard(theta[None]).first_sample()
    is_exact_from_new = (table.lower == table.exits).all() and not table.entry.any()
    all_units_fail = np.isinf(hazard.at_infinity).all()
    if is_exact_from_new and all_units_fail:
        for stopping_rule in (_StoppedByCountInEachPattern, _StoppedByTotalCount):
            if stopping_rule.matches(table):
                return stopping_rule(fit, hazard)
    return _StoppedByTime(fit, hazard)


class _StoppedByTime(Replications):
    """Each unit is followed to an age that does not depend on the failures."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        table = with_fewer_survivor_rows(fit.table, hazard)
        self._units, self._scheme = ObservedUnits(table, fit.scheme, hazard), fit.scheme
        super().__init__(fit.at_estimate.select(self._units.patterns), self._units.table)
        # If some units never fail, the study cannot have waited for them all.
        self._end = np.inf if np.isinf(hazard.at_infinity).all() else float(fit.table.exits.max())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        failures, survivors = self._units.draw(size, rng, _keep_all_failures, self._end)
        batch = self._scheme.grouped_batch(failures, survivors, self._units.hazard)
        if (closing := self._scheme.study_end_cell) is None:
            return batch
        return fit_study_end(batch, closing, self.likelihood.refit)[0]


def _keep_all_failures(failures: Array, _: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return the row and the count of every failure, and a factor of 1 on the survivors' counts.

    ``failures`` counts those of each row, shape (n_replications, n_rows). Replications with fewer
    than the most are padded with counts of 0.
    """
    totals = failures.sum(axis=1, keepdims=True)
    positions = np.arange(max(int(totals.max()), 1))
    return failed_rows(failures, positions), 1.0 * (positions < totals), np.ones(1)


class _OrderedFailureTimes:
    """A sampler of the failure times of a table, in rising order within each covariate pattern.

    The table's rows are sorted by pattern, with one row for each failure. A row of survivors leaves
    at the failure in the row before it. From one failure to the next, the cumulative hazard rises
    by a standard exponential variable over the number at risk.
    """

    def __init__(self, pattern: Array, counts: Array, failed: Array, hazard: Hazard) -> None:
        self._hazard = hazard.for_patterns(pattern)
        self._pattern_starts = np.searchsorted(pattern, pattern, "left")
        pattern_ends = np.searchsorted(pattern, pattern, "right")
        units_before = np.append(0, np.cumsum(counts))
        n_at_risk = units_before[pattern_ends] - units_before[:-1]
        self._mean_steps = failed / n_at_risk

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw the time of each row, shape (size, n_rows)."""
        steps = rng.standard_exponential((size, self._mean_steps.size)) * self._mean_steps
        totals = np.cumsum(steps, axis=1)
        of_previous_patterns = (totals - steps)[:, self._pattern_starts]
        return self._hazard.inverse(totals - of_previous_patterns)


class _StoppedByCountInEachPattern(Replications):
    """Survivors leave at given failures of their own pattern: Type II or progressive censoring."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        self._units = units = one_row_per_unit(fit.table, fit.table.failed)
        super().__init__(fit.at_estimate, units)
        self._times = _OrderedFailureTimes(units.pattern, units.counts, units.failed, hazard)

    @staticmethod
    def matches(table: GroupedTable) -> bool:
        """Say whether every row of survivors has the time and the pattern of the row before it."""
        like_previous = (np.diff(table.lower) == 0) & (np.diff(table.pattern) == 0)
        return bool((table.failed | np.append(False, like_previous)).all())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        units = self._units
        columns = np.broadcast_arrays(
            units.pattern, self._times.draw(size, rng), 1.0 * units.counts
        )
        pattern, times, counts = (column[:, units.failed] for column in columns)
        alive = RiskSetChanges(*(column[:, ~units.failed] for column in columns))
        return GroupedBatch(FailureIntervals(pattern, times, times, counts), alive)


class _StoppedByTotalCount(Replications):
    """All the patterns stop together, when a given number of units have failed among them."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        self._n_failures = fit.table.n_failures
        super().__init__(fit.at_estimate, fit.table)
        # Any one pattern might have all the failures. Its last row stands for its other units too.
        n_rows = self.units_per_pattern.clip(max=self._n_failures)
        self._pattern, counts = np.repeat(np.arange(n_rows.size), n_rows), np.ones(n_rows.sum())
        counts[np.cumsum(n_rows) - 1] += self.units_per_pattern - n_rows
        self._times = _OrderedFailureTimes(self._pattern, counts, np.ones(counts.size), hazard)
        self.width = counts.size

    @staticmethod
    def matches(table: GroupedTable) -> bool:
        """Say whether all the survivors left at the last failure."""
        failed, alive = table.split()
        return bool((alive.lower == failed.lower.max()).all())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        times = self._times.draw(size, rng)
        earliest = np.argpartition(times, self._n_failures - 1, axis=1)[:, : self._n_failures]
        pattern, times = self._pattern[earliest], np.take_along_axis(times, earliest, axis=1)
        counts, n_patterns = np.ones(times.shape), self.units_per_pattern.size
        n_survivors = self.units_per_pattern - sums_by_key(pattern, counts, n_patterns)
        study_end = times.max(axis=1, keepdims=True)
        alive = np.broadcast_arrays(np.arange(n_patterns), study_end, n_survivors)
        return GroupedBatch(FailureIntervals(pattern, times, times, counts), RiskSetChanges(*alive))
