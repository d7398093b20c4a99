"""Bounds that take the signed root's null distribution from resamples under the bound itself.

This is the constrained bootstrap of DiCiccio, Martin and Stern (2001), inverted.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from exptests._calibration.simulation import Simulation
from exptests._data.censoring_transforms import AS_DRAWN
from exptests._data.sample import Sample
from exptests._data.sources import Source
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._prediction.profile import Profile, constrained_fits, signed_roots
from exptests._prediction.questions import Questions
from exptests._prediction.replications import Replications, replications
from exptests._types import Array
from exptests._work.seeds import BOUNDS, Seed

N_RESAMPLES = 1999
# A far tail gets enough resamples to expect so many in it.
_FEWEST_IN_TAIL = 20
_MOST_UPDATES = 5
# A change in the critical value, after which the next would be under the Monte Carlo error.
_SETTLED = 0.2
# Signed roots that are closer than this count as tied, as those of equal tables are.
_TIED = 2e-3
# Where hardly any study would have enough failures, conditioning on that would exclude no value.
_LEAST_FITTED = 0.5


@dataclass(eq=False)
class _SignedRoots(Source):
    """Each replication's signed root at the true value, and two marks.

    They say whether it would be fitted, and whether its signed root is undefined.
    """

    study: Replications
    question: Questions
    value: float
    theta: Array

    def __post_init__(self) -> None:
        self.width = self.study.width

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        found, likelihood = np.zeros((size, 3)), self.study.likelihood
        batch = self.study.draw(size, rng)
        if (rows := np.flatnonzero(self.study.would_be_fitted(batch))).size:
            search, questions = likelihood.search(batch, rows), self.question.part(0 * rows)
            values, starts = np.full(rows.size, self.value), np.tile(self.theta, (rows.size, 1))
            held, _, lower = constrained_fits(
                search.objective, questions, values, starts, search.limits
            )
            theta, _, higher = search.climb(held, to_limit=True)
            roots = signed_roots(questions.values(theta), values, higher - lower)
            found[rows, 0] = np.where(defined := np.isfinite(roots), roots, 0.0)
            found[rows, 1], found[rows, 2] = True, ~defined
        return Sample(found)


def n_resamples(tail: float) -> int:
    return max(N_RESAMPLES, round(_FEWEST_IN_TAIL / min(tail, 1 - tail)) - 1)


def resampled_pvalue(profile: Profile, row: int, side: float, size: int, seed: Seed) -> float:
    """Return the one-sided mid-p-value of the value that a question's profile has reached.

    It is taken among the replications that would be fitted, since no other study gets a bound.
    Every question has the same stream, so that the bounds at neighbouring ages move together.
    """
    theta, question = profile.theta[row], profile.questions.part(np.array([row]))
    source = _SignedRoots(replications(profile.fit, theta), question, profile.values[row], theta)
    simulation = Simulation(np.asarray, source, AS_DRAWN, seed.child(BOUNDS))
    roots, fitted, undefined = simulation.draw(size).T
    # A replication whose refit breaks down may only widen the interval.
    beyond = np.where(undefined, np.inf, side * (roots - profile.roots[row]))
    count = np.sum(fitted * ((beyond > _TIED) + (beyond > -_TIED) * 1.0)) / 2
    return float((count + 0.5) / (max(fitted.sum(), _LEAST_FITTED * size) + 1))


def resampled_bounds(
    model: ParametricModel, questions: Questions, sides: Array, tail: float, seed: Seed
) -> Array:
    """Return the values at which the resampled p-value equals ``tail``.

    ``sides`` is 1 for a lower bound and -1 for an upper one. The search starts at the
    likelihood-ratio bound, and each round of resamples corrects its critical value.
    """
    profile = Profile(model, questions, model.tabulated.fitted.batch)
    rows = np.arange(len(questions))
    critical, total = -special.ndtri(tail) * sides, n_resamples(tail)
    bounds, least = profile.bounds(critical, rows), 0.0 if tail < 0.5 else -np.inf
    widest = bounds.copy()
    for update in range(_MOST_UPDATES):
        rows = rows[np.isfinite(bounds[rows])]
        # The first round need only find the neighbourhood.
        size = total if update else total // 4
        shares = [resampled_pvalue(profile, row, sides[row], size, seed) for row in rows.tolist()]
        steps = special.ndtri(shares) - special.ndtri(tail)
        # A bound stays on its own side of the estimate, however biased that is.
        critical[rows] = sides[rows] * (sides[rows] * critical[rows] + steps).clip(least)
        bounds[rows] = profile.bounds(critical[rows], rows)
        widest = sides * np.minimum(sides * widest, sides * bounds)
        rows = rows[(np.abs(steps) > _SETTLED) | (update == 0)]
    # A search that has not settled must not stop on the narrow side.
    bounds[rows] = widest[rows]
    return bounds
