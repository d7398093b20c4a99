"""The joint test of a list of checks: one overall p-value, and an adjusted one for each check.

A `Check` is one question that is put to a model, such as "does the rate have a trend?".
`run_checks` tests any list of them:

1. Each check's statistic becomes a *nominal* p-value p, by a formula or from `reference_draws`.
2. Its *evidence* is -log(p / share), where the checks' shares of the level add up to 1.
3. The overall statistic is the largest evidence. Its null distribution is simulated.
4. The same draws give each check its adjusted p-value (Westfall and Young, 1993).

The nominal p-values only weigh the checks against each other, so they may be rough. They do not
depend on the draws of step 3, so the Monte Carlo error is that of one binomial count, however many
checks there are.

Writing a new check
-------------------
Compute its statistic on the data, and add a `Check` to the estimator's `Checklist`. Then give the
`JointNull` one more column in its draws and one more scale, in the same position. A check whose own
formula holds its level needs neither: it sets ``resampled=False``, as the local checks do.
``examples/new_check.py`` is an example.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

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
from exptests._resampling.simulation import MarkExtreme, Simulation, Source
from exptests._types import Array
from exptests._work.seeds import NULL_DRAWS, UNIFORMS, Seed

_UPPER_TAIL = Tail("upper")
_MIN_REFERENCE_DRAWS = 20

# Starts a stream of null draws, which have a column for each resampled check. It takes a seed, and
# the function by which a stopping rule knows the extreme draws.
Simulate = Callable[[Seed, MarkExtreme | None], Simulation]


@dataclass(frozen=True, eq=False, kw_only=True)
class Check:
    """One question that is put to a model, with its statistic on the data.

    Attributes
    ----------
    name : the kind of fault that it looks for, such as "trend". It is the table's column ``check``.
    term : where it looks, such as a covariate's name.
    statistic : its value on the data, which the check's scale turns into a nominal -log p.
    share : its part of the level, relative to the other checks'. The shares need not add up to 1.
    departure : the estimated size of the fault, with an upper bound.
    fault : the fault as a clause, to follow "There is no evidence that".
    explain : writes the finding, with its remedy, for the case that the check is significant. It
        may be slow, since it is called only for the strongest checks. It may return a `Finding`,
        to give the remedy as a model too.
    precedence : the factor on the departure in its `tie_breaker`, which puts first the likeliest
        cause of the other findings.
    resampled : whether the `JointNull` has a column and a scale for it. If not, ``statistic`` must
        be -log p, by a formula that holds its level.
    cause : among competing causes of failure, the code of the one whose model it checks.
    """

    name: str
    term: str
    statistic: float
    share: float
    departure: Departure
    fault: str
    explain: Callable[["Standing"], str]
    precedence: float = 1.0
    resampled: bool = True
    cause: Hashable = None

    @property
    def tie_breaker(self) -> float:
        """Among equal adjusted p-values, the check with the largest of these comes first."""
        return self.departure.size * self.precedence


class Standing(NamedTuple):
    """The result of one check in the joint test, which its ``explain`` is given.

    Attributes
    ----------
    rank : its rank, from 0 for the strongest evidence, which is also its row in the table.
    adjusted_pvalue : its p-value, allowing for the other checks.
    pvalue_of : the map from any value of its statistic to the unadjusted p-value.
    """

    rank: int
    adjusted_pvalue: float
    pvalue_of: Callable[[float], float]


# What a local check is given to explain itself, since its finding does not depend on the others.
UNRANKED = Standing(rank=0, adjusted_pvalue=0.0, pvalue_of=lambda _: 0.0)


class Finding(str):
    """The answer to one check. It is a string, which also knows its row of the table.

    Attributes
    ----------
    check, term : str
        The columns of those names in ``result_.table``.
    cause : str, int or None
        In a check of `CompetingCauses`, the code of the cause.
    remedy : LifetimeModel, CompetingCauses or None
        For a significant finding of a `ModelCheck`, an unfitted model of the same table with less
        of that fault. It is None if there is no fault, or if no change was found that is worth its
        coefficients.

    Examples
    --------
    >>> from exptests import ModelCheck, datasets
    >>> check = ModelCheck(random_state=0).fit(datasets.load_ph_lognormal(), "time")
    >>> check.result_.findings[0].check
    'distribution'
    """

    check: str
    term: str
    remedy: Any
    cause: Any

    def __new__(
        cls, text: str, check: str = "", term: str = "", remedy: Any = None, cause: Any = None
    ) -> Self:
        finding = super().__new__(cls, text)
        finding.check, finding.term, finding.remedy, finding.cause = check, term, remedy, cause
        return finding


class JointNull(NamedTuple):
    """How to simulate the resampled checks together, under the null.

    Attributes
    ----------
    simulate : starts the draws, shape (n_draws, n_resampled_checks). See `draws_from`.
    bootstrapper : decides how many to draw, and how they become a p-value.
    scales : for each resampled check, the map from its statistic to a nominal -log p. It is often
        `TailTable.of_chi_squares`, or `TailTable.of_draws` of a column of `reference_draws`.
    method : the result's description of the method, with the format field ``{n_draws}``.
    messages : notes and warnings about this null distribution.
    """

    simulate: Simulate
    bootstrapper: Bootstrapper
    scales: Sequence[NominalScale]
    method: str
    messages: Messages = ()


class Checklist(NamedTuple):
    """All the checks under one reading of the times. Exact times have only one reading.

    Attributes
    ----------
    checks : the checks, with the resampled ones in the order of the null's columns.
    make_null : builds their null distribution. It is a function because most readings never need
        it.
    messages : notes and warnings about the data under this reading.
    declaration : the arguments by which a user would declare the reading, as "rounding='up'".
    recording : the reading in the words of a result's method; None for exact times.
    """

    checks: list[Check]
    make_null: Callable[[], JointNull]
    messages: Messages = ()
    declaration: str = ""
    recording: str | None = None


def draws_from(source: Source[Array], statistics: Callable[[Any], Array] = np.asarray) -> Simulate:
    """Return the ``simulate`` of a `JointNull`, from a source of null samples.

    ``statistics`` maps the source's rows, shape (n_draws, width), to the checks' statistics. By
    default the rows are those statistics already.
    """
    return lambda seed, target: Simulation(statistics, source, None, seed, target=target)


def reference_draws(
    simulate: Simulate, bootstrapper: Bootstrapper, max_draws: int, per_resample: int = 1
) -> Array:
    """Return null draws from a fixed seed, to give a scale to statistics that have no formula.

    There are ``per_resample`` for each resample that the bootstrapper may draw, up to
    ``max_draws``. The shape is (n_draws, n_resampled_checks).
    """
    n_resamples = getattr(bootstrapper, "n_resamples", policy.MAX_COSTLY_DRAWS)
    size = min(max(per_resample * n_resamples, _MIN_REFERENCE_DRAWS), max_draws)
    draws = simulate(REFERENCE_SEED, None).draw(size, n_jobs=getattr(bootstrapper, "n_jobs", None))
    return draws.reshape(size, -1)


def run_checks(readings: Sequence[Checklist], seed: Seed) -> "JointOutcome":
    """Test the checks together, under the reading of the times that has the largest p-value.

    The likeliest reading must come first.
    """
    return largest_pvalue(
        [reading.declaration for reading in readings],
        partial(_run_reading, readings, seed),
        lambda outcome, i: outcome.rough_pvalue(readings[i].checks),
    )


def _run_reading(readings: Sequence[Checklist], seed: Seed, position: int) -> "JointOutcome":
    """Find the null distribution of the largest evidence, under the reading at this position."""
    checklist = readings[position]
    null = checklist.make_null()
    to_evidence = _EvidenceScale(checklist.checks, null.scales, seed)
    observed_evidence = to_evidence.of_data(checklist.checks)

    def mark_extreme(draws: Array) -> list[Array]:
        largest = to_evidence.of_draws(draws).max(axis=1)
        return _UPPER_TAIL.reaches(largest, observed_evidence.max())

    simulation = null.simulate(seed.child(NULL_DRAWS), mark_extreme)
    draws, rule = resample(simulation, null.bootstrapper)
    draws = draws.reshape(-1, len(null.scales))
    null_evidence = to_evidence.of_draws(draws)
    return JointOutcome(
        value=float(observed_evidence.max()),
        null=SimulatedNull(null_evidence.max(axis=1), _UPPER_TAIL, rule),
        method=null.method.format(n_draws=len(draws)),
        n_redrawn=simulation.n_redrawn,
        messages=checklist.messages + null.messages,
        recording=checklist.recording,
        reading=position,
        checks=checklist.checks,
        evidence_scale=to_evidence,
        observed_evidence=observed_evidence,
        null_evidence=null_evidence,
        draws=draws,
        rule=rule,
    )


def _unchanged(minus_log_pvalues: Array) -> Array:
    return minus_log_pvalues


class _EvidenceScale:
    """The map from the checks' statistics to their evidence, -log(nominal p / share)."""

    def __init__(self, checks: list[Check], scales: Sequence[NominalScale], seed: Seed) -> None:
        self._seed = seed
        self.resampled = np.array([check.resampled for check in checks])
        shares = np.array([check.share for check in checks])
        self.log_shares = np.log(shares / shares.sum())
        remaining = iter(scales)
        self.scales = [next(remaining) if check.resampled else _unchanged for check in checks]

    def of_data(self, checks: list[Check]) -> Array:
        """Return the evidence of the observed statistics, shape (n_checks,)."""
        statistics = np.array([[check.statistic for check in checks]])
        return np.asarray(self._of_statistics(statistics)[0])

    def of_draws(self, draws: Array) -> Array:
        """Return the evidence of each draw, shape (n_draws, n_checks).

        A check that is not resampled gets an independent, uniform p-value in each draw, so that its
        -log p is exponential. That errs on the safe side if its formula is conservative, and if it
        tends to be significant together with the other checks, as the local checks do.
        """
        n_draws, resampled = len(draws), self.resampled
        statistics = np.empty((n_draws, resampled.size), order="F")
        statistics[:, resampled] = draws.reshape(n_draws, resampled.sum())
        rng = self._seed.generator(UNIFORMS)
        statistics[:, ~resampled] = rng.standard_exponential((n_draws, np.sum(~resampled)))
        return self._of_statistics(statistics)

    def _of_statistics(self, statistics: Array) -> Array:
        nominal = [scale(column) for scale, column in zip(self.scales, statistics.T, strict=True)]
        # With each check's draws together in memory, maxima across the checks are far quicker.
        return np.asarray((np.array(nominal) + self.log_shares[:, None]).T)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointOutcome(Outcome):
    """The outcome of the joint test, whose ``value`` is the largest evidence.

    Attributes
    ----------
    reading : the position of the reading that gave the p-value.
    checks : that reading's checks. The arrays are in their order.
    evidence_scale : the map from their statistics to their evidence.
    observed_evidence : the evidence of the data, shape (n_checks,).
    null_evidence : the evidence of each draw, shape (n_draws, n_checks).
    draws : the resampled statistics, shape (n_draws, n_resampled_checks).
    rule : the bootstrapper's rule for a p-value.
    """

    reading: int
    checks: list[Check]
    evidence_scale: _EvidenceScale
    observed_evidence: Array
    null_evidence: Array
    draws: Array
    rule: PValueRule

    def standings(self) -> dict[int, Standing]:
        """Map each check's position to its standing, with the strongest evidence first."""
        n_extreme = self._adjusted_counts()
        sizes = np.array([check.tie_breaker for check in self.checks])
        standings = {}
        for place, position in enumerate(np.lexsort((-sizes, n_extreme)).tolist()):
            adjusted = min(1.0, float(self.rule(int(n_extreme[position]), len(self.draws))))
            standings[position] = Standing(place, adjusted, partial(self.pvalue_of, position))
        return standings

    def _adjusted_counts(self) -> Array:
        """Return the number of extreme draws behind each check's adjusted p-value.

        A resampled check is adjusted step-down. Any other is adjusted in a single step, so that a
        local check keeps to its small share and inherits none from the checks that reject.
        """
        largest = with_tolerance(self.null_evidence.max(axis=1, keepdims=True))
        single_step = np.sum(largest >= self.observed_evidence, axis=0)
        stepped_down = step_down(self.observed_evidence, self.null_evidence)
        return np.where(self.evidence_scale.resampled, stepped_down, single_step)

    def pvalue_of(self, position: int, statistic: float) -> float:
        """Return the unadjusted p-value of the check at this position, at any ``statistic``."""
        if not self.checks[position].resampled:
            return float(np.exp(-statistic))
        nominal = self.evidence_scale.scales[position](np.array([statistic]))[0]
        null = SimulatedNull(self.null_evidence[:, position], _UPPER_TAIL, self.rule)
        return null.pvalue(nominal + self.evidence_scale.log_shares[position])

    def rough_pvalue(self, checks: list[Check]) -> float:
        """Approximate the overall p-value of another reading's checks, from these draws.

        If the lists do not match, it is 1, so that the other reading is resampled for itself.
        """
        if [check.resampled for check in checks] != self.evidence_scale.resampled.tolist():
            return 1.0
        return self.null.pvalue(self.evidence_scale.of_data(checks).max())
