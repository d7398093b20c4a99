"""Bounds that take the signed root's null distribution from resamples under the bound itself.

This is the constrained bootstrap of DiCiccio, Martin and Stern (2001), inverted.
"""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from exptests._calibration.simulation import Simulation
from exptests._data.censoring_transforms import AS_DRAWN
from exptests._data.sample import Sample
from exptests._data.sources import Source
from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._prediction.profile import Profile, constrained_fits, signed_roots
from exptests._prediction.quantities import Parameter
from exptests._prediction.questions import Questions
from exptests._prediction.replications import Replications, at_most_at_limit, replications
from exptests._prediction.wald import standard_errors
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.seeds import BOUNDS, Seed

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
