"""Warnings and notes where a method is known to fall short. The studies measure by how much.

The limit distribution of a test on a model's residuals, at a cost that is bounded in n.

On the scale of total exposure, the failures of a true model are a Poisson process. Fitting takes
from that process its projection on the model's scores (Durbin, 1973). So exponential spacings are
summed in bands of exposure, and the sums are shrunk to the covariance that the fit leaves.
A failure that is known only to an interval counts in each band by the share of it that lies there.

The choice of method. It follows the table "How the p-value is found" in the manual.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from exptests._data.censoring import (
    AS_DRAWN,
    TOTAL_TIME,
    CensoredBatch,
    CensoringTransform,
    rebuild,
)
from exptests._data.sample import (
    Sample,
    failed,
    has_entry,
    is_complete,
    n_units,
    one_by_one,
    weights,
)
from exptests._messages import Messages, as_notes, calibration_warnings
from exptests._models.fitted_model import ExpectedFailures
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.parametric.resamples import ResamplesFromFit, ResamplesFromSampler, each_unit
from exptests._numerics.batches import denser_at_ends, sums_by_key
from exptests._numerics.linear_algebra import matrix_power, whitener
from exptests._parameter_checks import USUAL_LEVEL
from exptests._pvalues.problem import Problem
from exptests._pvalues.statistic import Scaling, Settings, Statistic
from exptests._recording.grouped_data import information
from exptests._resampling import policy
from exptests._resampling.bootstrappers import Bootstrapper, default_bootstrapper
from exptests._resampling.null_distributions import Distribution, NullDistribution, SimulatedNull
from exptests._resampling.samplers import RandomCensoringSampler, fitted_source
from exptests._resampling.simulation import Exponentials, Source
from exptests._types import Array

_NOTICEABLE_GAP = 0.005
_FEW_EVENTS = 50
_LARGEST_UNSEEN_TAIL = 0.1


def _cut_off_share(sample: Sample) -> float:
    """Return the share of units censored in the study's last quarter; a lone one does not count."""
    late = ~failed(sample) & (sample.times >= 0.75 * sample.times.max())
    survivors = np.sum(late * weights(sample))
    return float(survivors / n_units(sample)) if survivors > 1 else 0.0


def heavy_censoring(
    statistic: Statistic, sample: Sample, transform: CensoringTransform
) -> Messages:
    """Warn where this much censoring, in all or at the study's end, defeats the named form."""
    if not transform.weighted:
        return ()
    censored, cut_off = 1 - sample.n_events / n_units(sample), _cut_off_share(sample)
    lost_tail = cut_off > _LARGEST_UNSEEN_TAIL
    forms = filter(None, (part.traits.censored for part in statistic.parts))
    if not any(censored > form.heaviest or (lost_tail and form.needs_tail) for form in forms):
        return ()
    at_end = f" ({cut_off:.0%} at the end of the study)" if cut_off else ""
    return calibration_warnings(
        f"Censoring of {censored:.0%}{at_end} is too heavy for the {transform.name} form to hold "
        "its size, and its p-value can be far too large: use censoring='total-time'."
    )


def stopped_at_a_set_time(problem: Problem, transform: CensoringTransform) -> Messages:
    """Return a note for where the total exposure depends much on the failures, and they are few."""
    if problem.model or (problem.grouped and not problem.drawn):
        return ()
    if transform.weighted or transform.n_events >= _FEW_EVENTS:
        return ()
    if problem.exposures[-1] == 0 or not 0 < _cut_off_share(problem.sample) < 0.5:
        return ()
    return as_notes(
        "With few failures in a study that stopped at a set time, the level is approximate: a 5% "
        "test rejects about 5% to 7.5% of such samples for HazardShapeTest, 5% to 6.5% for "
        "OmnibusTest, and 2% to 10% for the tests that read the longest lives.",
    )


def early_limit(n: int, trusted_from: int) -> Messages:
    if n >= trusted_from:
        return ()
    return calibration_warnings(
        f"This limit distribution holds its size from about {trusted_from:,} events, and there are "
        f"{n:,}: use method='auto'."
    )


def censored_limit() -> Messages:
    return calibration_warnings(
        "The normal approximation under censoring can reject far more often than its level: "
        "use method='auto', which bootstraps it."
    )


def discreteness(null: NullDistribution, value: float) -> Messages:
    """Warn where counting ties, as a valid p-value must, is what prevents a rejection."""
    if not isinstance(null, SimulatedNull) or (pvalue := null.pvalue(value)) <= USUAL_LEVEL:
        return ()
    strict = null.pvalue_without_ties(value)
    if strict > USUAL_LEVEL or pvalue - strict < _NOTICEABLE_GAP:
        return ()
    return calibration_warnings(
        f"This statistic takes few values at this sample size, so its p-value of {pvalue:.3g} "
        f"is conservative ({strict:.3g} without ties): a continuous one such as HazardShapeTest "
        "has more power."
    )


def uninformative(test: str, model: str) -> Messages:
    return calibration_warnings(
        f"Fitting the {model} model fixes the value of {test}, so it can detect nothing "
        "and its p-value is 1: use another test, such as HazardShapeTest."
    )


def uninformative_members(labels: list[Any]) -> Messages:
    names = ", ".join(map(str, labels))
    note = f"Fitting the model fixes the value of {names}, whose p-value is thus 1."
    return as_notes(note) if labels else ()


_N_BANDS = 96


def _left_by_fit(expected: ExpectedFailures, edges: Array) -> Array:
    """Return the covariance of the bands' standardised counts.

    ``edges`` are shares of the exposure.
    """
    n, n_bands, scores = expected.residuals.size, edges.size - 1, expected.scores
    band = np.empty(n, np.intp)
    band[np.argsort(expected.residuals, kind="stable")] = (
        np.searchsorted(edges, (np.arange(n) + 0.5) / n) - 1
    )
    counts = np.bincount(band, minlength=n_bands).astype(np.float64)
    own = np.diag(counts)
    if expected.free_baseline:
        first, second = band[::2], band[1::2]
        pairs = np.bincount(first * n_bands + second, minlength=n_bands**2).reshape(own.shape)
        own -= pairs + pairs.T
        scores = scores - scores.reshape(n // 2, 2, -1)[:, ::-1].reshape(n, -1)
    if expected.intervals is None:
        cross = sums_by_key(np.broadcast_to(band, scores.T.shape), scores.T, n_bands)
    else:
        lower, upper = expected.intervals
        ages = np.r_[0, np.quantile(expected.residuals, edges[1:-1]), np.inf][:, None]
        kept = np.sqrt(information(upper - lower))
        shares = np.diff(ages.clip(lower, upper), axis=0) * (kept / (upper - lower))
        scores = scores * kept[:, None]
        own, cross = shares @ shares.T, (shares @ scores).T
    variance = scores.T @ scores / (1 + expected.free_baseline)
    overlap = whitener(variance, np.diag(variance)) @ cross
    return np.asarray((own - overlap.T @ overlap) / np.sqrt(np.outer(counts, counts)))


class FittedLimit(Source):
    """A source of ``width`` values with the empirical process of a large sample's residuals."""

    def __init__(self, expected: ExpectedFailures, width: int) -> None:
        self.width, self.description = width, "resamples"
        edges = denser_at_ends(width + 1, _N_BANDS + 1)
        self._starts, self._sizes = edges[:-1], np.diff(edges)
        root = matrix_power(_left_by_fit(expected, edges / width), 0.5)
        self._own = np.diag(root)
        self._others = (root - np.diag(self._own)) * np.sqrt(self._sizes[:, None] / self._sizes)
        self._centring = -np.sum(self._others**2 / self._sizes[:, None], axis=0) / 2
        # A first failure that is spread inside its interval comes half a spacing early.
        self._centring[0] += np.log((1 + self._own[0]) / 2)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        spacings = rng.standard_exponential((size, self.width))
        means = np.add.reduceat(spacings, self._starts, axis=1) / self._sizes
        # The other bands act as a factor, which keeps every spacing positive. They do so through
        # their cube roots, which are nearly normal, or one long spacing would blow the factor up.
        deviations = 3 * (np.cbrt(means) - 1) + 1 / (3 * self._sizes)
        factors = np.exp(deviations @ self._others + self._centring)
        shrunk = (1 + self._own * (means - 1)) * factors
        spacings *= np.repeat(shrunk / means, self._sizes, axis=1)
        return Sample(rebuild(spacings))


_RATE_TOO_LOW = (
    "The statistic is randomised: the known rate expects under a third of these failures, too few "
    "to resample the table, so each failure was drawn inside its cell."
)


@dataclass(frozen=True, eq=False)
class Plan:
    """How the null distribution of a test, a suite or a model check will be found.

    Attributes
    ----------
    null : a closed distribution, or the source of the samples from which it is simulated.
    method : what the result says of it, with a place for the number of draws.
    transform : how the data, and samples like them, become the statistic's input.
    scaling, size : for a simulated limit, how it is carried from samples of that size.
    """

    null: Distribution | Source
    method: str
    transform: CensoringTransform = AS_DRAWN
    messages: Messages = ()
    bootstrapper: Bootstrapper | None = None
    scaling: Scaling | None = None
    size: int = 0

    @property
    def source(self) -> Source:
        assert isinstance(self.null, Source)
        return self.null

    @property
    def transform_of_draws(self) -> CensoringTransform:
        limit = CensoringTransform(TOTAL_TIME, self.size, rate=self.transform.rate)
        return (self.transform if self.scaling is None else limit).of_draws()

    @property
    def is_of_stated_null(self) -> bool:
        """Whether the null is the one that a result states, and not that of a user's sampler."""
        return not isinstance(self.null, Source) or self.null.known_null

    def carry(self, values: Any, to_data: bool) -> Any:
        """Carry statistics from the size of the draws to that of the data, or the other way."""
        if self.scaling is None:
            return values
        sizes = (self.size, self.transform.size) if to_data else (self.transform.size, self.size)
        (centre, spread), (new_centre, new_spread) = map(self.scaling, sizes)
        return new_centre + (values - centre) * (new_spread / spread)


def break_ties(statistic: Statistic, problem: Problem, settings: Settings) -> Problem:
    """Draw grouped failures inside their cells, if the plan will need exact times."""
    traits, method = statistic.traits, settings.method
    if problem.grouped is None or problem.model is not None or settings.null_sampler is not None:
        return problem
    n, limit = problem.sample.n_events, traits.limit
    large = (limit and n > limit.preferred_past) or (
        traits.exact and n > policy.MAX_FAILURES_TO_SIMULATE
    )
    # A test that can simulate its limit has no need of the draw.
    large = large and not traits.scaling
    weighted = choose_transform(statistic, problem, settings).weighted
    closed = method in ("exact", "asymptotic") or (method == "auto" and large and not weighted)
    if (
        problem.null_rate
        and problem.grouped.expected_failures < policy.MIN_EXPECTED_SHARE_TO_RESAMPLE * n
    ):
        return problem.randomised(_RATE_TOO_LOW)
    return problem.randomised() if closed else problem


def _is_large(fit: GroupedFit) -> bool:
    n_covariates = fit.likelihood.covariates.columns.size
    return (
        fit.table.n_failures > policy.EVENTS_AT_LIMIT
        and n_covariates <= policy.MAX_COVARIATES_AT_REFITTED_LIMIT
    )


def _near_limit(problem: Problem) -> ExpectedFailures | None:
    if (
        model := problem.model
    ) is None or model.counts.sum() <= policy.MAX_UNITS_TO_REFIT_RESIDUALS:
        return None
    needed = max(
        policy.MIN_FAILURES_FOR_RESIDUAL_LIMIT,
        policy.FAILURES_PER_COEFFICIENT_FOR_RESIDUAL_LIMIT * model.columns.size,
    )
    expected = model.expected_failures() if problem.sample.n_events >= needed else None
    return (
        expected
        if expected and expected.coarseness <= policy.MAX_COARSENESS_FOR_RESIDUAL_LIMIT
        else None
    )


def make_plan(statistic: Statistic, problem: Problem, settings: Settings) -> Plan:
    """Take the first row of the manual's table that applies.

    Planning draws nothing, and never sees the statistic's value.
    """
    plan, chosen = _choose_null(statistic, problem, settings), settings.bootstrapper
    if chosen is None and isinstance(plan.null, Source):
        # A suite has no one statistic on which to stop.
        chosen = default_bootstrapper(plan.null, can_stop=not statistic.members)
    return replace(plan, bootstrapper=chosen)


def _choose_null(statistic: Statistic, problem: Problem, settings: Settings) -> Plan:
    transform = choose_transform(statistic, problem, settings)
    traits, method, n = statistic.traits, settings.method, transform.size
    limit, form, auto = traits.limit, traits.censored, method == "auto"
    plan = partial(Plan, transform=transform)
    lacking = f"a null distribution that {statistic.name} lacks: use method='auto' to simulate one"

    def simulated_limit(source: Source, size: int, of: str = "") -> Plan:
        how = f"simulated by {{n_draws:,}} resamples at n = {size:,}"
        return plan(
            source, f"asymptotic (limit distribution{of}, {how})", scaling=traits.scaling, size=size
        )

    def bootstrap(obstacle: str, verb: str = "does not apply to") -> Plan:
        if method in ("exact", "asymptotic"):
            raise ValueError(f"method={method!r} {verb} {obstacle}.")
        source = choose_source(problem, transform, settings)
        messages = heavy_censoring(statistic, problem.sample, transform)
        return plan(source, f"bootstrap ({{n_draws:,}} {source.description})", messages=messages)

    default = auto and settings.null_sampler is None and not transform.weighted
    if default and traits.scaling and (expected := _near_limit(problem)) is not None:
        size = min(max(n, policy.EVENTS_AT_REFITTED_LIMIT), policy.EVENTS_AT_LIMIT)
        return simulated_limit(FittedLimit(expected, size), size, " of a fit's residuals")
    if problem.grouped and default and traits.scaling and _is_large(problem.grouped):
        source = ResamplesFromFit(problem.grouped, "resamples", policy.EVENTS_AT_REFITTED_LIMIT)
        return simulated_limit(source, policy.EVENTS_AT_REFITTED_LIMIT)
    if problem.model is not None:
        return bootstrap("the residuals of a fitted model: use method='auto', which refits it")
    if settings.null_sampler is not None:
        return bootstrap("a null_sampler of your choice: use method='auto', or leave that at None")
    if isinstance(batch := problem.prepared(transform), CensoredBatch):
        if method == "asymptotic" and form and form.limit:
            messages = censored_limit()
            return plan(form.limit(batch), "asymptotic (normal limit)", messages=messages)
        return bootstrap(f"the {transform.name} form: use censoring='total-time', or method='auto'")
    if problem.grouped and not problem.drawn:
        return bootstrap(lacking, verb="needs")
    if limit and (method == "asymptotic" or (auto and n > limit.preferred_past)):
        messages = early_limit(n, limit.trusted_from)
        return plan(limit.distribution(n), "asymptotic (limit distribution)", messages=messages)
    if traits.exact and (method == "exact" or auto):
        return plan(traits.exact(n), "exact distribution")
    if traits.scaling and auto and n > policy.MAX_FAILURES_TO_SIMULATE:
        plain = Exponentials(policy.EVENTS_AT_LIMIT, problem.null_rate is not None)
        return simulated_limit(plain, policy.EVENTS_AT_LIMIT)
    return bootstrap(lacking, verb="needs")


def choose_transform(
    statistic: Statistic, problem: Problem, settings: Settings
) -> CensoringTransform:
    """Choose the statistic's own transform, a named censored form, or total time on test."""
    sample, name = problem.sample, settings.censoring
    if statistic.traits.transform is not None:
        return statistic.traits.transform
    if name in ("auto", TOTAL_TIME) or is_complete(sample):
        return problem.total_time
    if has_entry(sample):
        raise ValueError(f"censoring={name!r} does not allow delayed entry: use 'total-time'.")
    return CensoringTransform(name, sample.n_events)


def choose_source(problem: Problem, transform: CensoringTransform, settings: Settings) -> Source:
    """Choose the source of the null samples."""
    model, grouped, sampler = problem.model, problem.grouped, settings.null_sampler
    if model is not None and sampler is not None:
        raise ValueError(
            "null_sampler cannot be used on residuals, whose null samples must come from "
            "the fitted model: leave it at None."
        )
    if model is not None:
        return cast(Source, model.source)
    if sampler is None and transform.weighted:
        sampler = RandomCensoringSampler()
    if grouped is None or problem.drawn:
        if sampler is None:
            return Exponentials(transform.size, problem.null_rate is not None)
        return fitted_source(sampler, one_by_one(problem.sample), transform)
    if sampler is None:
        return ResamplesFromFit(grouped, "resamples")
    units = each_unit(grouped)
    return ResamplesFromSampler(grouped, fitted_source(sampler, units, transform), units)


def band_source(problem: Problem, settings: Settings) -> Source:
    """Choose the source of a plot's band, which is on total time for any statistic."""
    if (expected := _near_limit(problem)) is not None:
        return FittedLimit(expected, problem.total_time.size)
    return choose_source(problem, problem.total_time, settings)
