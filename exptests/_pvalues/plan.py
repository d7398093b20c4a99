"""The choice of how a test's null distribution is found.

`make_plan` follows the table "How the p-value is found" in the manual, with the thresholds of
`policy`. Its `Plan` names a closed distribution or a source of null samples, and carries a warning
if the user has asked for a method that is known to fall short on these data. Only
`discreteness_warning` has to wait for the p-value.

One of those sources is defined here: `_ResidualLimit`, which takes the place of refits for a test
of the residuals of a large sample.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from exptests._data.censoring import (
    TOTAL_TIME,
    CensoredBatch,
    CensoringTransform,
    rebuild_from_spacings,
)
from exptests._data.sample import (
    Sample,
    expand_counts,
    failed,
    has_entry,
    is_complete,
    n_units,
    units_per_time,
)
from exptests._messages import Messages, calibration_warnings
from exptests._models.fitted_model import ExpectedFailures
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.parametric.resamples import (
    ResamplesFromFit,
    ResamplesFromSampler,
    impute_unit_times,
)
from exptests._numerics.batches import denser_at_ends, sums_by_key
from exptests._numerics.linear_algebra import matrix_power, whitener
from exptests._parameter_checks import DEFAULT_ALPHA
from exptests._pvalues.problem import Problem
from exptests._pvalues.statistic import Scaling, Settings, Statistic
from exptests._recording.grouped_data import relative_information
from exptests._resampling import policy
from exptests._resampling.bootstrappers import Bootstrapper, default_bootstrapper
from exptests._resampling.null_distributions import Distribution, NullDistribution, SimulatedNull
from exptests._resampling.samplers import RandomCensoringSampler, fitted_source
from exptests._resampling.simulation import Exponentials, Source
from exptests._types import Array

# The share of the units that are censored in the study's last quarter. Above it, a published form
# that integrates over the unseen tail loses its size.
_MAX_SHARE_CENSORED_LATE = 0.1
# Ties with the null draws that raise a p-value by less than this are not worth a warning.
_MIN_PVALUE_CHANGE_FROM_TIES = 0.005
# The bands of exposure in which `_ResidualLimit` sums the spacings.
_N_BANDS = 96

_RATE_TOO_LOW = (
    "The statistic is randomised: the known rate expects under a third of these failures, too few "
    "to resample the table, so each failure was drawn inside its cell."
)
_CENSORED_NORMAL_LIMIT = (
    "The normal approximation under censoring can reject far more often than its level: "
    "use method='auto', which bootstraps it."
)

_Values = TypeVar("_Values", float, Array)


@dataclass(frozen=True, eq=False)
class Plan:
    """How the null distribution of a test, a suite or a model check will be found.

    Attributes
    ----------
    null : a closed distribution, or the source of the samples from which it is simulated.
    method : the result's description of it, with the format field ``{n_draws}`` if it is simulated.
    transform : how the data, and samples like them, become the statistic's input.
    messages : warnings that the method falls short on these data.
    bootstrapper : how many samples are drawn from a source.
    scaling, size : for a simulated limit, the statistic's centre and spread as a function of n, and
        the n of the simulated samples. Otherwise None and 0.
    """

    null: Distribution | Source[Sample]
    method: str
    transform: CensoringTransform
    messages: Messages = ()
    bootstrapper: Bootstrapper | None = None
    scaling: Scaling | None = None
    size: int = 0

    @property
    def source(self) -> Source[Sample]:
        """The source of null samples, for a plan that simulates."""
        assert isinstance(self.null, Source)
        return self.null

    @property
    def transform_of_draws(self) -> CensoringTransform:
        """How the null samples become the statistic's input."""
        if self.scaling is None:
            return self.transform.for_null_samples()
        return CensoringTransform(
            TOTAL_TIME, self.size, rate=self.transform.rate
        ).for_null_samples()

    @property
    def is_of_stated_null(self) -> bool:
        """Whether the null is the one that a result states, and not that of a user's sampler."""
        return not isinstance(self.null, Source) or self.null.is_of_stated_null

    def rescale(self, values: _Values, to_data: bool) -> _Values:
        """Rescale statistics from the sample size of the draws to that of the data, or back."""
        if self.scaling is None:
            return values
        sizes = (self.size, self.transform.size) if to_data else (self.transform.size, self.size)
        (centre, spread), (new_centre, new_spread) = map(self.scaling, sizes)
        return new_centre + (values - centre) * (new_spread / spread)


def make_plan(statistic: Statistic, problem: Problem, settings: Settings) -> Plan:
    """Choose the null distribution, and the bootstrapper if it is to be simulated.

    Planning draws nothing, and never sees the statistic's value.
    """
    plan = _choose_null(statistic, problem, settings)
    bootstrapper = settings.bootstrapper
    if bootstrapper is None and isinstance(plan.null, Source):
        # A suite has no one statistic on which to stop.
        bootstrapper = default_bootstrapper(plan.null, can_stop=not statistic.members)
    return replace(plan, bootstrapper=bootstrapper)


def _choose_null(statistic: Statistic, problem: Problem, settings: Settings) -> Plan:
    """Take the first row of the manual's table that applies."""
    transform = choose_transform(statistic, problem, settings)
    traits, method, n = statistic.traits, settings.method, transform.size
    is_auto = method == "auto"
    plan = partial(Plan, transform=transform)

    def simulated_limit(
        source: Source[Sample], size: int, name: str = "limit distribution"
    ) -> Plan:
        description = f"asymptotic ({name}, simulated by {{n_draws:,}} resamples at n = {size:,})"
        return plan(source, description, scaling=traits.scaling, size=size)

    def bootstrap(refusal: str) -> Plan:
        """Resample, unless the user asked for a closed distribution: ``refusal`` says why not."""
        if method in ("exact", "asymptotic"):
            raise ValueError(f"method={method!r} {refusal}.")
        source = _choose_source(problem, transform, settings)
        messages = _heavy_censoring_warning(statistic, problem.sample, transform)
        return plan(source, f"bootstrap ({{n_draws:,}} {source.description})", messages=messages)

    # Large samples whose resamples would have to be refitted.
    if is_auto and traits.scaling and settings.null_sampler is None and not transform.weighted:
        if (expected := _expected_failures_if_near_limit(problem)) is not None:
            size = min(max(n, policy.EVENTS_AT_REFITTED_LIMIT), policy.EVENTS_AT_LIMIT)
            name = "limit distribution of a fit's residuals"
            return simulated_limit(_ResidualLimit(expected, size), size, name)
        if problem.grouped and _grouped_fit_is_near_limit(problem.grouped):
            size = policy.EVENTS_AT_REFITTED_LIMIT
            return simulated_limit(ResamplesFromFit(problem.grouped, "resamples", size), size)

    # Nulls under which the statistic's input is not a plain exponential sample.
    if problem.model is not None:
        return bootstrap(
            "does not apply to the residuals of a fitted model: use method='auto', which refits it"
        )
    if settings.null_sampler is not None:
        return bootstrap(
            "does not apply to a null_sampler of your choice: use method='auto', or leave that at "
            "None"
        )
    if isinstance(batch := problem.prepared(transform), CensoredBatch):
        if method == "asymptotic" and traits.censored and traits.censored.limit:
            warning = calibration_warnings(_CENSORED_NORMAL_LIMIT)
            return plan(traits.censored.limit(batch), "asymptotic (normal limit)", messages=warning)
        return bootstrap(
            f"does not apply to the {transform.name} form: use censoring='total-time', or "
            "method='auto'"
        )
    lacks_distribution = (
        f"needs a null distribution that {statistic.name} lacks: use method='auto' to simulate one"
    )
    if problem.grouped and not problem.is_randomised:
        return bootstrap(lacks_distribution)

    # A plain exponential sample, as it was given or as total time on test rebuilds it.
    limit = traits.limit
    if limit and (method == "asymptotic" or (is_auto and n > limit.preferred_past)):
        warning = _small_sample_warning(n, limit.trusted_from)
        return plan(limit.distribution(n), "asymptotic (limit distribution)", messages=warning)
    if traits.exact and (method == "exact" or is_auto):
        return plan(traits.exact(n), "exact distribution")
    if traits.scaling and is_auto and n > policy.MAX_FAILURES_TO_SIMULATE:
        size = policy.EVENTS_AT_LIMIT
        return simulated_limit(Exponentials(size, known_rate=problem.null_rate is not None), size)
    return bootstrap(lacks_distribution)


def _expected_failures_if_near_limit(problem: Problem) -> ExpectedFailures | None:
    """Return what `_ResidualLimit` needs, or None unless these are residuals near their limit."""
    model = problem.model
    if model is None or model.counts.sum() <= policy.MAX_UNITS_TO_REFIT_RESIDUALS:
        return None
    min_failures = max(
        policy.MIN_FAILURES_FOR_RESIDUAL_LIMIT,
        policy.MIN_FAILURES_PER_COEFFICIENT_FOR_RESIDUAL_LIMIT * model.columns.size,
    )
    if problem.sample.n_events < min_failures:
        return None
    expected = model.expected_failures()
    if expected is not None and expected.coarseness <= policy.MAX_COARSENESS_FOR_RESIDUAL_LIMIT:
        return expected
    return None


def _grouped_fit_is_near_limit(fit: GroupedFit) -> bool:
    n_covariates = fit.likelihood.covariates.columns.size
    return (
        fit.table.n_failures > policy.EVENTS_AT_LIMIT
        and n_covariates <= policy.MAX_COVARIATES_AT_REFITTED_LIMIT
    )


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


def _choose_source(
    problem: Problem, transform: CensoringTransform, settings: Settings
) -> Source[Sample]:
    """Choose the source of null samples of the data's own size."""
    model, grouped, sampler = problem.model, problem.grouped, settings.null_sampler
    if model is not None:
        if sampler is not None:
            raise ValueError(
                "null_sampler cannot be used on residuals, whose null samples must come from "
                "the fitted model: leave it at None."
            )
        return model.source
    if sampler is None and transform.weighted:
        sampler = RandomCensoringSampler()
    if grouped is None or problem.is_randomised:
        if sampler is None:
            return Exponentials(transform.size, known_rate=problem.null_rate is not None)
        return fitted_source(sampler, expand_counts(problem.sample), transform)
    if sampler is None:
        return ResamplesFromFit(grouped, "resamples")
    units = impute_unit_times(grouped)
    return ResamplesFromSampler(grouped, fitted_source(sampler, units, transform), units)


def band_source(problem: Problem, settings: Settings) -> Source[Sample]:
    """Choose the source of a plot's band, which is on total time for any statistic."""
    if (expected := _expected_failures_if_near_limit(problem)) is not None:
        return _ResidualLimit(expected, problem.total_time.size)
    return _choose_source(problem, problem.total_time, settings)


def break_ties(statistic: Statistic, problem: Problem, settings: Settings) -> Problem:
    """Draw grouped failures at random inside their cells, if the plan will need exact times."""
    if problem.grouped is None or problem.model is not None or settings.null_sampler is not None:
        return problem
    transform = choose_transform(statistic, problem, settings)
    n_failures = problem.sample.n_events
    min_expected = policy.MIN_EXPECTED_SHARE_TO_RESAMPLE * n_failures
    if problem.null_rate and problem.grouped.total_hazard < min_expected:
        return problem.randomised(_RATE_TOO_LOW)
    if settings.method in ("exact", "asymptotic"):
        return problem.randomised()
    traits = statistic.traits
    # A test that has a scaling simulates its limit from grouped resamples, and needs no such draw.
    if settings.method != "auto" or transform.weighted or traits.scaling:
        return problem
    takes_limit = traits.limit is not None and n_failures > traits.limit.preferred_past
    takes_exact = traits.exact is not None and n_failures > policy.MAX_FAILURES_TO_SIMULATE
    return problem.randomised() if takes_limit or takes_exact else problem


def _small_sample_warning(n: int, trusted_from: int) -> Messages:
    """Warn of a limit distribution that was asked for on too few events."""
    if n >= trusted_from:
        return ()
    return calibration_warnings(
        f"This limit distribution holds its size from about {trusted_from:,} events, and there are "
        f"{n:,}: use method='auto'."
    )


def _heavy_censoring_warning(
    statistic: Statistic, sample: Sample, transform: CensoringTransform
) -> Messages:
    """Warn if the censoring, in all or at the study's end, is too heavy for the named form."""
    if not transform.weighted:
        return ()
    censored = 1 - sample.n_events / n_units(sample)
    censored_late = _share_censored_late(sample)
    tail_is_unseen = censored_late > _MAX_SHARE_CENSORED_LATE
    forms = [part.traits.censored for part in statistic.parts if part.traits.censored]
    if not any(
        censored > form.max_censored_share or (tail_is_unseen and form.needs_tail) for form in forms
    ):
        return ()
    at_end = f" ({censored_late:.0%} at the end of the study)" if censored_late else ""
    return calibration_warnings(
        f"Censoring of {censored:.0%}{at_end} is too heavy for the {transform.name} form to hold "
        "its size, and its p-value can be far too large: use censoring='total-time'."
    )


def _share_censored_late(sample: Sample) -> float:
    """Return the share of units censored in the study's last quarter; a lone one does not count."""
    is_late = ~failed(sample) & (sample.times >= 0.75 * sample.times.max())
    n_late = np.sum(is_late * units_per_time(sample))
    return float(n_late / n_units(sample)) if n_late > 1 else 0.0


def discreteness_warning(null: NullDistribution, value: float) -> Messages:
    """Warn where counting ties, as a valid p-value must, is what prevents a rejection."""
    if not isinstance(null, SimulatedNull) or (pvalue := null.pvalue(value)) <= DEFAULT_ALPHA:
        return ()
    without_ties = null.pvalue_without_ties(value)
    if without_ties > DEFAULT_ALPHA or pvalue - without_ties < _MIN_PVALUE_CHANGE_FROM_TIES:
        return ()
    return calibration_warnings(
        f"This statistic takes few values at this sample size, so its p-value of {pvalue:.3g} "
        f"is conservative ({without_ties:.3g} without ties): a continuous one such as "
        "HazardShapeTest has more power."
    )


class _ResidualLimit(Source[Sample]):
    """Samples of ``width`` values that have the empirical process of a large sample's residuals.

    On the scale of total exposure, the failures of a true model are a Poisson process. Fitting
    takes from that process its projection on the model's scores (Durbin, 1973). So exponential
    spacings are summed in bands of exposure, and the sums are shrunk to the covariance that the fit
    leaves. Nothing is refitted, and the cost does not grow with the data.

    The shrinkage is the square root of that covariance. Its diagonal acts linearly on each band's
    mean spacing. The other bands act through a factor, which keeps every spacing positive.
    """

    def __init__(self, expected: ExpectedFailures, width: int) -> None:
        self.width, self.description = width, "resamples"
        edges = denser_at_ends(width + 1, _N_BANDS + 1)
        self._band_starts = edges[:-1]
        self._band_sizes = sizes = np.diff(edges)
        root = matrix_power(_covariance_after_fit(expected, edges / width), 0.5)
        self._diagonal = np.diag(root)
        # The root is of standardised sums, and this applies it to the bands' means.
        self._off_diagonal = (root - np.diag(self._diagonal)) * np.sqrt(sizes[:, None] / sizes)
        # Less half its variance, the logarithm of a factor gives it a mean of 1.
        self._log_centring = -np.sum(self._off_diagonal**2 / sizes[:, None], axis=0) / 2
        # A first failure that is spread inside its interval comes half a spacing early.
        self._log_centring[0] += np.log((1 + self._diagonal[0]) / 2)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        spacings = rng.standard_exponential((size, self.width))
        means = np.add.reduceat(spacings, self._band_starts, axis=1) / self._band_sizes
        # The means' cube roots are nearly normal. Without them, one long spacing would blow the
        # other bands' factors up.
        deviations = 3 * (np.cbrt(means) - 1) + 1 / (3 * self._band_sizes)
        factors = np.exp(deviations @ self._off_diagonal + self._log_centring)
        shrunk_means = (1 + self._diagonal * (means - 1)) * factors
        spacings *= np.repeat(shrunk_means / means, self._band_sizes, axis=1)
        return Sample(rebuild_from_spacings(spacings))


def _covariance_after_fit(expected: ExpectedFailures, edges: Array) -> Array:
    """Return the covariance of the bands' standardised counts, shape (n_bands, n_bands).

    It is V - C' I⁻¹ C, where V is their covariance if the parameters are known, I that of the
    model's scores, and C that of the scores with the counts. The bands' ``edges`` are shares of the
    total exposure.
    """
    n, n_bands, scores = expected.residuals.size, edges.size - 1, expected.scores
    band = np.empty(n, np.intp)
    by_residual = np.argsort(expected.residuals, kind="stable")
    band[by_residual] = np.searchsorted(edges, (np.arange(n) + 0.5) / n) - 1
    counts = np.bincount(band, minlength=n_bands).astype(np.float64)
    covariance = np.diag(counts)

    if expected.free_baseline:
        # The failures come in pairs from one risk set, and only the differences in a pair count.
        first, second = band[::2], band[1::2]
        n_pairs = np.bincount(first * n_bands + second, minlength=n_bands**2).reshape(n_bands, -1)
        covariance -= n_pairs + n_pairs.T
        partner_scores = scores.reshape(n // 2, 2, -1)[:, ::-1].reshape(n, -1)
        scores = scores - partner_scores

    if expected.intervals is None:
        cross_covariance = sums_by_key(np.broadcast_to(band, scores.T.shape), scores.T, n_bands)
    else:
        # A failure that is known only to an interval counts in each band by the share of the
        # interval that lies there, and carries less information than an exact one.
        lower, upper = expected.intervals
        residual_edges = np.r_[0, np.quantile(expected.residuals, edges[1:-1]), np.inf][:, None]
        root_information = np.sqrt(relative_information(upper - lower))
        overlaps = np.diff(residual_edges.clip(lower, upper), axis=0)
        shares = overlaps * (root_information / (upper - lower))
        scores = scores * root_information[:, None]
        covariance, cross_covariance = shares @ shares.T, (shares @ scores).T

    # Each pair's difference appears twice among the scores.
    score_covariance = scores.T @ scores / (2 if expected.free_baseline else 1)
    projection = whitener(score_covariance, np.diag(score_covariance)) @ cross_covariance
    return np.asarray((covariance - projection.T @ projection) / np.sqrt(np.outer(counts, counts)))
