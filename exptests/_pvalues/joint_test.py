"""One question that is put to a model, and its answer in words.

The one runner: a single p-value for any list of checks, and an adjusted one for each.

A check's *evidence* is -log(p / share), where p is its nominal p-value. The overall statistic is
the largest evidence, and its null distribution is resampled. The nominal p-values do not depend on
those draws, so the Monte Carlo error is that of one binomial count, however many checks there are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from exptests._data.censoring import AS_DRAWN
from exptests._messages import Messages
from exptests._models.score_test import Departure
from exptests._pvalues.runner import Outcome, largest_pvalue, resample
from exptests._resampling import policy
from exptests._resampling.bootstrappers import Bootstrapper
from exptests._resampling.null_distributions import (
    REFERENCE_SEED,
    NominalScale,
    PValueRule,
    SimulatedNull,
    Tail,
    step_down,
    with_tolerance,
)
from exptests._resampling.simulation import Simulation, Source, Target
from exptests._types import Array
from exptests._work.seeds import NULL_DRAWS, UNIFORMS, Seed


class Finding(str):
    """The answer to one check. It is a string, which also knows its row of the table.

    Attributes
    ----------
    check, term : str
        The columns of those names in ``result_.table``.

    Examples
    --------
    >>> from exptests import ModelCheck, datasets
    >>> check = ModelCheck(random_state=0).fit(datasets.load_ph_lognormal(), "time")
    >>> check.result_.findings[0].check
    'distribution'
    """

    check: str
    term: str

    def __new__(cls, text: str, check: str = "", term: str = "") -> Self:
        finding = super().__new__(cls, text)
        finding.check, finding.term = check, term
        return finding


class Standing(NamedTuple):
    """Where a check stands once all have been run.

    Attributes
    ----------
    place : its row in the table, in which 0 has the strongest evidence.
    pvalue_of : the unadjusted p-value that another value of its statistic would have.
    """

    place: int
    adjusted_pvalue: float
    pvalue_of: Callable[[float], float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Check:
    """A check, with its statistic on the data.

    Attributes
    ----------
    name, term : what kind of fault it looks for, and where.
    share : its part of the level, relative to those of the other checks.
    departure : the size of the fault that it sees.
    fault : that fault as a clause, to follow "There is no evidence that".
    explain : the finding if it is significant, with the remedy. Only the strongest are asked.
    precedence : among equal p-values, the largest departure times this comes first, as the
        likeliest cause of the others.
    resampled : if false, the statistic is -log p by a formula that holds its own level.
    """

    name: str
    term: str
    statistic: float
    share: float
    departure: Departure
    fault: str
    explain: Callable[[Standing], str]
    precedence: float = 1.0
    resampled: bool = True


_UPPER = Tail("upper")
_MIN_REFERENCE_DRAWS = 20

# From a seed, and what a stopping rule counts, to a stream of draws with a column for each check.
Simulate = Callable[[Seed, Target | None], Simulation]


def draws_from(source: Source, statistics: Callable[[Any], Array] = np.asarray) -> Simulate:
    """Describe a source whose rows are the checks' ``statistics``, or become them."""
    return lambda seed, target: Simulation(statistics, source, AS_DRAWN, seed, target=target)


def reference_draws(
    simulate: Simulate, bootstrapper: Bootstrapper, most: int, per_resample: int = 1
) -> Array:
    """Return the same draws for any seed, to give a scale to statistics that have no formula.

    There are ``per_resample`` for each that the bootstrapper may draw, up to ``most``.
    """
    n_resamples = getattr(bootstrapper, "n_resamples", policy.MAX_COSTLY_DRAWS)
    size = min(max(per_resample * n_resamples, _MIN_REFERENCE_DRAWS), most)
    draws = simulate(REFERENCE_SEED, None).draw(size, n_jobs=getattr(bootstrapper, "n_jobs", None))
    return draws.reshape(size, -1)


class JointNull(NamedTuple):
    """The joint null distribution of the checks that are resampled, in their order.

    ``method`` has a place for the number of draws.
    """

    simulate: Simulate
    bootstrapper: Bootstrapper
    scales: Sequence[NominalScale]
    method: str
    messages: Messages = ()


class Checklist(NamedTuple):
    """All the checks under one reading of the times.

    Attributes
    ----------
    null : what sets up their null distribution. Most readings never need it.
    declaration, recording : the arguments that would declare the reading, and its words in a
        result's method.
    """

    checks: list[Check]
    null: Callable[[], JointNull]
    messages: Messages
    declaration: str
    recording: str | None


def _as_it_is(minus_log_pvalues: Array) -> Array:
    return minus_log_pvalues


class _Evidence:
    """The map from the statistics of these checks to their evidence."""

    def __init__(self, checks: list[Check], scales: Sequence[NominalScale], seed: Seed) -> None:
        self.resampled, self._seed = np.array([check.resampled for check in checks]), seed
        shares, remaining = np.array([check.share for check in checks]), iter(scales)
        self.log_shares = np.log(shares / shares.sum())
        self.scales = [next(remaining) if check.resampled else _as_it_is for check in checks]

    def _of(self, statistics: Array) -> Array:
        columns = [scale(own) for scale, own in zip(self.scales, statistics.T, strict=True)]
        return np.asarray(np.column_stack(columns) + self.log_shares)

    def of_data(self, checks: list[Check]) -> Array:
        return np.asarray(self._of(np.array([[check.statistic for check in checks]]))[0])

    def of_draws(self, draws: Array) -> Array:
        """Return the evidence of each draw, shape (n_draws, n_checks).

        A check that is not resampled gets an independent, uniform p-value in each draw. That errs
        on the safe side if its formula is conservative, and if it tends to be significant together
        with the other checks, as the local checks do.
        """
        statistics = np.empty((len(draws), self.resampled.size))
        statistics[:, self.resampled] = draws.reshape(len(draws), self.resampled.sum())
        shape = len(draws), np.sum(~self.resampled)
        statistics[:, ~self.resampled] = self._seed.generator(UNIFORMS).standard_exponential(shape)
        return self._of(statistics)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointOutcome(Outcome):
    """The outcome of one reading's checks. Its arrays are in the order of those checks.

    Attributes
    ----------
    reading : the position of that reading.
    observed, null_evidence : the evidence of the data, and that of each draw.
    draws, rule : the resampled statistics, and the bootstrapper's rule for a p-value.
    """

    reading: int
    checks: list[Check]
    evidence: _Evidence
    observed: Array
    null_evidence: Array
    draws: Array
    rule: PValueRule

    def pvalue_of(self, position: int, statistic: float) -> float:
        """Return the unadjusted p-value that this value of one check's statistic has."""
        if not self.checks[position].resampled:
            return float(np.exp(-statistic))
        nominal = self.evidence.scales[position](np.array([statistic]))[0]
        null = SimulatedNull(self.null_evidence[:, position], _UPPER, self.rule)
        return null.pvalue(nominal + self.evidence.log_shares[position])

    def standings(self) -> dict[int, Standing]:
        """Map each check's position to its standing, the strongest evidence first."""
        counts = step_down(self.observed, self.null_evidence)
        # A local check keeps to its small share, and inherits none from the checks that reject.
        strongest = with_tolerance(self.null_evidence.max(axis=1, keepdims=True))
        single_step = np.sum(strongest >= self.observed, axis=0)
        counts = np.where(self.evidence.resampled, counts, single_step)
        sizes = [check.departure.size * check.precedence for check in self.checks]
        return {
            i: Standing(
                place,
                min(1.0, float(self.rule(int(counts[i]), len(self.draws)))),
                partial(self.pvalue_of, i),
            )
            for place, i in enumerate(np.lexsort((np.negative(sizes), counts)).tolist())
        }

    def rough_pvalue(self, checks: list[Check]) -> float:
        """Return about the p-value that another reading's checks have, under these draws."""
        if [check.resampled for check in checks] != self.evidence.resampled.tolist():
            return 1.0
        return self.null.pvalue(self.evidence.of_data(checks).max())


def _run(readings: Sequence[Checklist], seed: Seed, position: int) -> JointOutcome:
    checks, null = readings[position].checks, readings[position].null()
    evidence = _Evidence(checks, null.scales, seed)
    observed = evidence.of_data(checks)

    def as_extreme(draws: Array) -> list[Array]:
        return _UPPER.reaches(evidence.of_draws(draws).max(axis=1), observed.max())

    simulation = null.simulate(seed.child(NULL_DRAWS), as_extreme)
    draws, rule = resample(simulation, null.bootstrapper)
    draws = draws.reshape(-1, len(null.scales))
    null_evidence = evidence.of_draws(draws)
    return JointOutcome(
        value=float(observed.max()),
        null=SimulatedNull(null_evidence.max(axis=1), _UPPER, rule),
        method=null.method.format(n_draws=len(draws)),
        n_redrawn=simulation.n_redrawn,
        messages=readings[position].messages + null.messages,
        recording=readings[position].recording,
        reading=position,
        checks=checks,
        evidence=evidence,
        observed=observed,
        null_evidence=null_evidence,
        draws=draws,
        rule=rule,
    )


def run_checks(readings: Sequence[Checklist], seed: Seed) -> JointOutcome:
    """Test the checks together, under the reading of the times that is kindest to the model."""
    return largest_pvalue(
        [reading.declaration for reading in readings],
        partial(_run, readings, seed),
        lambda outcome, i: outcome.rough_pvalue(readings[i].checks),
    )
