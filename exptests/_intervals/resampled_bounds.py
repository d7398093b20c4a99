"""The whole study over again, under any parameters, and stopped as the real one was.

Unlike the resamples of a model check, these let the number of failures vary wherever the real one
could. That number is most of what a short test says about a quantile.

Bounds that take the signed root's null distribution from resamples under the bound itself.

This is the constrained bootstrap of DiCiccio, Martin and Stern (2001), inverted.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, special

from exptests._data.censoring import AS_DRAWN
from exptests._data.sample import Sample, take
from exptests._design.covariate_guards import fewest_failures, needing_a_failure
from exptests._distributions.base import Hazard
from exptests._intervals.profile import Profile, constrained_fits, signed_roots, standard_errors
from exptests._intervals.quantities import Parameter, Questions
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.parametric.likelihood import ParametricLikelihood
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._models.parametric.resamples import ObservedUnits, failed_rows, one_row_each
from exptests._numerics.batches import dot, sums_by_key
from exptests._recording.grouped_data import (
    FailureIntervals,
    GroupedBatch,
    GroupedTable,
    RiskSetChanges,
    coarsened,
    joined,
    thinned,
)
from exptests._recording.rounding import fit_study_end
from exptests._resampling import policy
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array
from exptests._work.seeds import BOUNDS, Seed

# So many rows of a pattern's survivors describe their follow-up well.
_ENOUGH_ROWS = 200


class Replications(ABC):
    """A source of grouped samples.

    Attributes
    ----------
    likelihood, sizes : the likelihood for their numbering of the patterns, and the units in each.
    width : about how many rows a sample has.
    """

    def __init__(self, likelihood: ParametricLikelihood, units: GroupedTable) -> None:
        self.likelihood, self.width = likelihood, units.counts.size
        self.sizes = np.bincount(units.pattern, units.counts).astype(np.int64)

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch: ...

    def would_be_fitted(self, batch: GroupedBatch) -> Array:
        """Mark the samples that have the failures which `fit_model` asks of real data."""
        x, cells = self.likelihood.covariates.x, batch.failed
        enough = cells.counts.sum(axis=1) >= fewest_failures(x.shape[1])
        for column in x.T:
            for rows, _ in needing_a_failure(column, self.sizes):
                enough &= dot(cells.counts, rows[cells.pattern]) > 0
        return np.asarray(enough)


def _with_fewer_rows(table: GroupedTable, hazard: Hazard) -> GroupedTable:
    """Gather the survivors of each pattern apart, so that a rare one keeps its own.

    If the patterns are very many, as with a measured covariate, keep a weighted sample of them.
    """
    most = max(_ENOUGH_ROWS, 2 * table.n_failures)
    crowded = np.flatnonzero(np.bincount(table.pattern) > most)
    parts = (coarsened(take(table, table.pattern == own), most) for own in crowded)
    table = joined(take(table, ~np.isin(table.pattern, crowded)), *parts)
    return coarsened(table, policy.MIN_GAIN_FROM_WEIGHTED_ROWS * most, table.hazards(hazard))


def _keep_all(failures: Array, _: np.random.Generator) -> tuple[Array, Array, Array]:
    """Keep every failure, and fill up the shorter resamples with ones that count for nothing."""
    found = failures.sum(axis=1, keepdims=True)
    places = np.arange(max(int(found.max()), 1))
    return failed_rows(failures, places), 1.0 * (places < found), np.ones(1)


class _StoppedByTime(Replications):
    """Each unit is followed to an age that does not depend on the failures."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        self._units, self._scheme = (
            ObservedUnits(_with_fewer_rows(fit.table, hazard), fit.scheme, hazard),
            fit.scheme,
        )
        super().__init__(fit.at_estimate.select(self._units.patterns), self._units.table)
        # If some units never fail, the study cannot have waited for them all.
        self._end = np.inf if np.isinf(hazard.bound).all() else float(fit.table.exits.max())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        tables = self._units.draw(size, rng, _keep_all, self._end)
        batch = self._scheme.grouped_batch(*tables, self._units.hazard)
        if (closing := self._scheme.closing) is None:
            return batch
        return fit_study_end(batch, closing, self.likelihood.refit)[0]


class _Failures:
    """Draws of a table's exact failures, in order within each pattern.

    Each row of survivors leaves at the failure in the row before it.
    """

    def __init__(self, pattern: Array, counts: Array, failed: Array, hazard: Hazard) -> None:
        self._first, last = (np.searchsorted(pattern, pattern, side) for side in ("left", "right"))
        before, self._hazard = np.append(0, np.cumsum(counts)), hazard.of(pattern)
        # From one failure to the next, H rises by an exponential over the number at risk.
        self._means = failed / (before[last] - before[:-1])

    def times(self, size: int, rng: np.random.Generator) -> Array:
        steps = rng.standard_exponential((size, self._means.size)) * self._means
        reached = np.cumsum(steps, axis=1)
        return self._hazard.inverse(reached - (reached - steps)[:, self._first])


class _StoppedByCount(Replications):
    """Survivors leave at given failures of their own pattern: Type II or progressive censoring."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        self._units = units = one_row_each(fit.table, fit.table.failed)
        super().__init__(fit.at_estimate, units)
        self._failures = _Failures(units.pattern, units.counts, units.failed, hazard)

    @staticmethod
    def suits(table: GroupedTable) -> bool:
        as_before = np.append(False, (np.diff(table.lower) == 0) & (np.diff(table.pattern) == 0))
        return bool((table.failed | as_before).all())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        units = self._units
        columns = np.broadcast_arrays(
            units.pattern, self._failures.times(size, rng), 1.0 * units.counts
        )
        pattern, times, counts = (values[:, units.failed] for values in columns)
        alive = RiskSetChanges(*(values[:, ~units.failed] for values in columns))
        return GroupedBatch(FailureIntervals(pattern, times, times, counts), alive)


class _StoppedTogether(Replications):
    """All the patterns stop when a given number of units have failed among them."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        table = fit.table
        self._n_failures = table.n_failures
        super().__init__(fit.at_estimate, table)
        # Any one pattern might have all the failures. Its last row stands for its other units too.
        most = self.sizes.clip(max=self._n_failures)
        self._pattern, counts = np.repeat(np.arange(most.size), most), np.ones(most.sum())
        counts[np.cumsum(most) - 1] += self.sizes - most
        self._failures = _Failures(self._pattern, counts, np.ones(counts.size), hazard)
        self.width = counts.size

    @staticmethod
    def suits(table: GroupedTable) -> bool:
        failed, alive = table.split()
        return bool((alive.lower == failed.lower.max()).all())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        times = self._failures.times(size, rng)
        first = np.argpartition(times, self._n_failures - 1, axis=1)[:, : self._n_failures]
        pattern, times = self._pattern[first], np.take_along_axis(times, first, axis=1)
        counts, n_patterns = np.ones(times.shape), self.sizes.size
        left = self.sizes - sums_by_key(pattern, counts, n_patterns)
        alive = np.broadcast_arrays(np.arange(n_patterns), times.max(axis=1, keepdims=True), left)
        return GroupedBatch(FailureIntervals(pattern, times, times, counts), RiskSetChanges(*alive))


def replications(fit: GroupedFit, theta: Array) -> Replications:
    """Tell from the data how the study was stopped, and return its replications at ``theta``."""
    table, hazard = fit.table, fit.likelihood.hazard(theta[None]).first()
    is_exact = (table.lower == table.exits).all() and not table.entry.any()
    if is_exact and np.isinf(hazard.bound).all():
        for plan in (_StoppedByCount, _StoppedTogether):
            if plan.suits(table):
                return plan(fit, hazard)
    return _StoppedByTime(fit, hazard)


def at_most_at_limit(fit: GroupedFit) -> GroupedFit:
    """Thin a large study to the size past which a likelihood ratio's distribution is settled."""
    if fit.table.n_failures <= policy.EVENTS_AT_REFITTED_LIMIT:
        return fit
    return replace(fit, table=thinned(fit.table, policy.EVENTS_AT_REFITTED_LIMIT))


def replication_width(fit: GroupedFit) -> int:
    """Return about how many rows a replication has."""
    failed, alive = _with_fewer_rows(fit.table, fit.hazard).split()
    return int(failed.counts.sum() + alive.counts.size)


N_RESAMPLES = 1999
# A far tail gets enough resamples to expect so many in it.
_FEWEST_IN_TAIL = 20
_SMALLEST_TAIL = 1e-4
_EXTREME_ROOT = 100.0
_MOST_UPDATES = 5
# A change in the critical value, after which the next would be under the Monte Carlo error.
_SETTLED = 0.2
# Signed roots that are closer than this count as tied, as those of equal tables are.
_TIED = 2e-3


@dataclass(eq=False)
class _SignedRoots(Source):
    """Each replication's signed root at the true value, and whether that is undefined.

    Replications with few failures or none count too. Leaving them out, because such a study would
    get no bound, would make a study that just gets one look better than it is.
    """

    study: Replications
    question: Questions
    value: float
    theta: Array

    def __post_init__(self) -> None:
        self.width = self.study.width

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        search = self.study.likelihood.search(batch := self.study.draw(size, rng))
        questions, values = self.question.part(np.zeros(size, np.intp)), np.full(size, self.value)
        starts = np.tile(self.theta, (size, 1))
        held, _, lower = constrained_fits(
            search.objective, questions, values, starts, search.limits
        )
        theta, _, higher = search.climb(held, to_limit=True)
        roots = signed_roots(questions.values(theta), values, higher - lower)
        # Too few failures for a fit speak for a long life, and say nothing of a parameter.
        too_few = ~np.isfinite(roots) & ~self.study.would_be_fitted(batch)
        roots[too_few] = 0.0 if isinstance(questions.quantity, Parameter) else _EXTREME_ROOT
        undefined = ~np.isfinite(roots)
        return Sample(np.column_stack([np.where(undefined, 0.0, roots), undefined]))


def _n_resamples(questions: Questions, tail: float) -> int:
    """A summary waits for all of a costly distribution's parameters, so those get the fewest."""
    fewest = round(_FEWEST_IN_TAIL / min(tail, 1 - tail)) - 1
    in_summary = isinstance(questions.quantity, Parameter) and questions.distribution.costly
    return max(fewest, N_RESAMPLES // 4 if in_summary else N_RESAMPLES)


def replicated_study(model: ParametricModel) -> GroupedFit:
    """Return the study to replicate. A threshold needs that however many units fail."""
    return at_most_at_limit(model.tabulated) if model.distribution.kinked else model.tabulated


def resampled_pvalue(
    fit: GroupedFit, profile: Profile, row: int, side: float, size: int, seed: Seed
) -> float:
    """Return the one-sided mid-p-value of the value that a question's profile has reached.

    Every question has the same stream, so that the bounds at neighbouring ages move together.
    """
    theta, question = profile.theta[row], profile.questions.part(np.array([row]))
    source = _SignedRoots(replications(fit, theta), question, profile.values[row], theta)
    simulation = Simulation(np.asarray, source, AS_DRAWN, seed.child(BOUNDS))
    roots, undefined = simulation.draw(size).T
    # A replication whose refit breaks down may only widen the interval.
    beyond = np.where(undefined, np.inf, side * (roots - profile.roots[row]))
    count = np.count_nonzero(beyond > _TIED) + np.count_nonzero(np.abs(beyond) <= _TIED) / 2
    return float((count + 0.5) / (size + 1))


def _calibrated(
    model: ParametricModel, questions: Questions, side: float, tail: float, seed: Seed
) -> Array:
    """Return the signed root at which each question's resampled p-value equals ``tail``.

    The search starts at the likelihood-ratio bound, and each round of resamples corrects it.
    """
    profile, fit = Profile(model, questions, whole=True), replicated_study(model)
    rows, total = np.arange(len(questions)), _n_resamples(questions, tail)
    critical = np.full(rows.size, -special.ndtri(tail))
    largest, least = critical.copy(), 0.0 if tail < 0.5 else -np.inf
    for update in range(_MOST_UPDATES):
        rows = rows[np.isfinite(profile.bounds(side * critical[rows], rows))]
        # The first round need only find the neighbourhood.
        size = total if update else total // 4
        shares = [resampled_pvalue(fit, profile, row, side, size, seed) for row in rows.tolist()]
        steps = special.ndtri(shares) - special.ndtri(tail)
        # A bound stays on its own side of the estimate, however biased that is.
        critical[rows] = (critical[rows] + steps).clip(least)
        largest = np.maximum(largest, critical)
        rows = rows[(np.abs(steps) > _SETTLED) | (update == 0)]
    # A search that has not settled must not stop on the narrow side.
    critical[rows] = largest[rows]
    return critical


def _directions(model: ParametricModel, questions: Questions) -> Array:
    """Return unit vectors whose inner products are the correlations of the estimates."""
    variances, axes = np.linalg.eigh(model.estimate.inverse_information)
    gradient = np.nan_to_num(standard_errors(model, questions)[1], posinf=0.0, neginf=0.0)
    whitened = gradient @ axes * np.sqrt(variances.clip(0))
    return np.asarray(np.nan_to_num(whitened / np.linalg.norm(whitened, axis=1, keepdims=True)))


def _far_apart(points: Array, most: int) -> Array:
    """Choose rows that cover the points: the most central, and then always the most distant."""
    chosen: list[np.intp] = []
    distances = np.full(len(points), np.inf)
    row = np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()
    while len(chosen) < most and distances[row] > _TIED:
        chosen.append(row)
        distances = np.minimum(distances, np.linalg.norm(points - points[row], axis=1))
        row = distances.argmax()
    return np.array(chosen)


def resampled_critical_values(
    model: ParametricModel, questions: Questions, side: float, tail: float, seed: Seed
) -> Array:
    """Return the size of the signed root at each lower bound, if ``side`` is 1, or each upper.

    Estimates that are closely correlated have about the same one. So of many questions, a few are
    resampled, and the others' are interpolated between theirs.
    """
    if min(tail, 1 - tail) < _SMALLEST_TAIL * (1 - 1e-9):
        raise ValueError(
            f"level leaves a tail of under {_SMALLEST_TAIL:g}, which is too far out to resample: "
            "give a lower level."
        )
    if len(questions) <= policy.MAX_RESAMPLED_BOUNDS:
        return _calibrated(model, questions, side, tail, seed)
    directions = _directions(model, questions)
    chosen = _far_apart(directions, policy.MAX_RESAMPLED_BOUNDS)
    critical = _calibrated(model, questions.part(chosen), side, tail, seed)
    curve = interpolate.RBFInterpolator(directions[chosen], critical, kernel="linear")
    return np.asarray(curve(directions))
