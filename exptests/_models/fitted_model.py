"""A fitted survival model, as the one interface through which it is checked and reported.

`FittedModel` is the base of the parametric and Cox models. The types before it describe what it
hands out: its refitted resamples, the failures that it expects, and the unit that plots refer to.
The functions after it compare fits, and say when one is not identified.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from exptests._data.record import Record
from exptests._data.sample import Sample
from exptests._design.new_rows import NewUnits
from exptests._distributions.base import FitDiagnostics, Hazard, LifetimeDistribution
from exptests._messages import Messages, as_notes, as_warnings
from exptests._models.maximum_likelihood import Estimate, FewClustersCorrection
from exptests._models.model_data import ModelData
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.score_test import Martingales, Scorers
from exptests._numerics.batches import systematic_sample
from exptests._numerics.optimisation import jacobian
from exptests._recording.grouped_data import expected_residuals
from exptests._resampling.simulation import Source
from exptests._types import Array
from exptests._work.host import cached_property

# The number of evenly spread failures that stand for those which a fit expects.
_N_EXPECTED_FAILURES = 50_000
TYPICAL_UNIT = "a typical failed unit"

# A function of time, applied to each element of an array.
TimeTransform = Callable[[Array], Array]


class Refits(Protocol):
    """A batch of resamples, each with its own fit."""

    def sample(self) -> Sample:
        """Return their Cox-Snell residuals, with NaN for a resample that has no fit."""


class RefitSource(Source[Sample]):
    """A source of resamples from a fitted model, each of which is refitted."""

    @abstractmethod
    def refits(self, size: int, rng: np.random.Generator) -> Refits:
        """Draw ``size`` resamples, and fit the model to each."""

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()


class FitBatch(Protocol):
    """A batch of fits, in the form from which a model makes its martingales."""

    def part(self, samples: slice) -> "FitBatch":
        """Select some samples of the batch."""


@dataclass(frozen=True, eq=False)
class ExpectedFailures:
    """An even sample of the failures that a fit expects, which gives its residuals' limit.

    Attributes
    ----------
    residuals : the Cox-Snell residual of each failure, shape (n_failures,).
    scores : the gradient of its log hazard in the parameters, shape (n_failures, n_parameters).
    free_baseline : whether the baseline hazard is free. If so, the failures come in pairs from one
        risk set, and only the differences of their scores count.
    intervals : the residuals' lower and upper bounds, if failures are recorded only to intervals.
        Each score is then the mean over its interval.
    """

    residuals: Array
    scores: Array
    free_baseline: bool = False
    intervals: tuple[Array, Array] | None = None

    @property
    def coarseness(self) -> float:
        """The share of all failures that fall within a typical failure's interval."""
        if self.intervals is None:
            return 0.0
        lower, upper = np.searchsorted(np.sort(self.residuals), self.intervals)
        return float(np.mean(upper - lower) / self.residuals.size)


def spread_evenly(expected: Array, size: int = _N_EXPECTED_FAILURES) -> tuple[Array, Array]:
    """Lay out a fixed number of failures in proportion to each unit's expected number.

    Return the unit of each, and the share of that unit's hazard at which it comes.
    """
    units = np.repeat(np.arange(expected.size), systematic_sample(expected, size))
    # Multiples of the golden ratio fill (0, 1) evenly, also in any run of them.
    return units, (np.arange(size) + 0.5) * (np.sqrt(5) - 1) / 2 % 1


class ReferenceUnit(NamedTuple):
    """The unit to whose age a plot rescales the ages of the others.

    ``hazard`` is None if the baseline hazard is free.
    """

    hazard: Hazard | None
    covariates: Array
    description: str = TYPICAL_UNIT


def lifetime_bounds(record: Record) -> tuple[Array, Array]:
    """Return the interval or cell that holds each row's lifetime. A survivor's has no end."""
    lower, upper = record.times, record.end
    if record.grid is not None:
        start, end = record.grid.cell(lower)
        lower, upper = np.where(record.events, start, lower), np.where(record.events, end, upper)
        # A unit that entered inside its cell is known to have lived until then.
        latest = np.where(record.events, end, lower)
        lower = np.maximum(lower, np.where(record.start < latest, record.start, 0.0))
    return lower, upper


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel(ModelData, ABC):
    """A parametric or Cox model that has been fitted to its data. It never changes.

    Attributes
    ----------
    log_likelihood : its maximum; for the Cox model, that of the partial likelihood.
    sample : the Cox-Snell residuals that a test reads.
    messages : what must be said of the data and of the fit.
    grouped : the details of a fit to times that are known only to an interval.
    strata : each record row's stratum, if the model has a baseline for each.
    also_plausible : the same model under each other reading of rounded times that the data allow.
    """

    estimate: Estimate
    log_likelihood: float
    sample: Sample
    messages: Messages = ()
    grouped: GroupedFit | None = None
    strata: Array | None = None
    also_plausible: tuple[Self, ...] = ()

    @property
    def readings(self) -> list[Self]:
        """The model under each plausible reading of the times, the likeliest first."""
        return [self, *self.also_plausible]

    @property
    def distribution(self) -> LifetimeDistribution | None:
        """The distribution of the lifetimes, or None if the baseline hazard is left free."""
        return None

    @property
    def units(self) -> NewUnits:
        """The covariates and the stratum of each row of the record, as a prediction takes them."""
        return NewUnits.of(self.matrix, self.strata)

    @property
    def fixed(self) -> Mapping[str, float]:
        """The values at which the user holds any parameters."""
        return {}

    @property
    def name(self) -> str:
        """The model's name, as a message gives it."""
        return "Cox" if self.distribution is None else self.distribution.name

    @property
    def proportional_hazards(self) -> bool:
        """Whether covariates multiply the hazard, so that martingales can run on calendar time."""
        return self.distribution is None or self.distribution.proportional_hazards

    @property
    def accelerated_time(self) -> bool:
        """Whether covariates rescale time, so that martingales can run on each unit's own scale."""
        return self.distribution is not None and self.distribution.accelerated_time

    @property
    def checked_on_rescaled_time(self) -> bool:
        """Whether martingales run on each unit's own scale, which a varying shape leaves them."""
        return self.accelerated_time or not self.proportional_hazards

    # Estimates. These functions take working parameters along the last axis.

    @abstractmethod
    def coefficients(self, theta: Array) -> Array:
        """Return the terms of the linear predictor, in the covariates' own units.

        A column for a later period has the step in its effect.
        """

    def named_parameters(self, theta: Array) -> Array:
        """Return the reported coefficients, and then any parameters on their links' scales."""
        return self.roles.by_period(self.coefficients(theta))

    @property
    def effective_parameters(self) -> float:
        """The number of parameters, or the sum of their design effects (Takeuchi, 1976)."""
        estimate = self.estimate
        if estimate.sandwich is None or self.clusters is None:
            return estimate.n_fitted
        free, n_clusters = estimate.free_directions, self.clusters.max() + 1
        model_based, robust = (
            free.T @ matrix @ free for matrix in (estimate.inverse_information, estimate.sandwich)
        )
        # A parameter that is held at a limit counts with the mean effect of the others.
        mean_effect = np.trace(np.linalg.solve(model_based, robust)) / max(len(robust), 1)
        return float(estimate.n_fitted * mean_effect * n_clusters / max(n_clusters - 1, 1))

    @cached_property
    def row_information(self) -> Array:
        """Each design row's information about its own log hazard, shape (n_design_rows,)."""
        rescaled = not self.proportional_hazards
        fits = self.martingales(None, slice(None), fine=False, rescaled=rescaled)
        return np.asarray(fits.row_information[0].clip(0))

    @property
    @abstractmethod
    def few_clusters(self) -> FewClustersCorrection:
        """The correction of robust intervals, for directions in the standardised covariates."""

    @property
    def reported_coef(self) -> Array:
        """The coefficients as the user is shown them, shape (n_covariates,)."""
        return self.named_parameters(self.estimate.theta)[: self.columns.size]

    # Hazards and residuals.

    def hazard_of(self, covariates: Array) -> Hazard | None:
        """Return the hazard of any rows, or None if the baseline hazard is left free."""
        return None

    @cached_property
    def reference_unit(self) -> ReferenceUnit:
        """A unit with the failures' mean covariates, or else the unit at highest risk.

        The second is taken if some residuals exceed any cumulative hazard that the first can reach.
        """
        failures = self.record.weighted_failures
        rows = failures > 0
        mean = np.average(self.matrix[rows], axis=0, weights=failures[rows])[None]
        typical = self.hazard_of(mean)
        # With clusters, the plots of such a model pool the units by age, and not by residual.
        if (
            typical is None
            or self.clusters is not None
            or self.sample.times.max() <= typical.at_infinity
        ):
            return ReferenceUnit(typical, mean)
        of_all = self.hazard_of(self.values)
        assert of_all is not None
        riskiest = self.values[of_all.at_infinity.argmax()][None]
        return ReferenceUnit(self.hazard_of(riskiest), riskiest, "the unit at highest risk")

    @abstractmethod
    def cumulative_hazard(self, covariates: Array, times: Array) -> Array:
        """Return H(t | x) for any rows, shape (n_rows,)."""

    def residuals_of(self, covariates: Array, record: Record) -> Array:
        """Return each row's Cox-Snell residual. A failure in an interval gets its mean there."""
        lower, upper = lifetime_bounds(record)
        reached = self.cumulative_hazard(covariates, lower)
        if not record.is_grouped:
            return reached
        ends = self.cumulative_hazard(covariates, np.where(record.events, upper, lower))
        return expected_residuals(reached, ends)

    @cached_property
    def cox_snell_residuals(self) -> Array:
        """The Cox-Snell residual of each row of the record, shape (n_rows,)."""
        return self.residuals_of(self.matrix, self.record)

    @abstractmethod
    def martingale_residuals(self) -> Array:
        """Return the observed less the expected failures of one unit of each row of the record."""

    @abstractmethod
    def schoenfeld_residuals(self) -> Array:
        """Return each failure's covariates less its risk set's mean, as (n_rows, n_covariates)."""

    @abstractmethod
    def score_residuals(self) -> Array:
        """Return the weighted score of one unit of each row, shape (n_rows, n_parameters)."""

    def influence(self) -> Array:
        """Return each named parameter less its value without one unit of a row, to first order.

        The shape is (n_rows, n_parameters).
        """
        slopes = jacobian(self.named_parameters, self.estimate.theta)
        inverse = self.estimate.inverse_information @ slopes.T
        return np.asarray((self.score_residuals() / self.mean_weight) @ inverse)

    # What a test of the pooled residuals needs.

    @property
    @abstractmethod
    def source(self) -> RefitSource:
        """The source of this model's refitted resamples."""

    @abstractmethod
    def expected_failures(self) -> ExpectedFailures | None:
        """Return what the residuals' limit distribution needs; None if they are not near it."""

    def residual_test_messages(self, exits_are_exact: bool) -> Messages:
        """Say what limits a test of the pooled residuals, or refuse one that would not hold."""
        return ()

    # What the score checks need.

    @property
    def coef(self) -> Array:
        """The terms of the linear predictor at which the scores are taken."""
        return self.coefficients(self.estimate.theta)

    @property
    def unit_weights(self) -> Array | None:
        """The design's sampling weights; None unless each row's score has the model's variance."""
        # A row that starts at a failure is of a unit that is known to be frail.
        if self.grouped is not None or self.record.recurrent:
            return None
        return self.counts if self.weights is None else self.weights

    def readings_for_checks(self) -> Iterator[Self]:
        """Yield the same model under each other meaning that the recorded times can have."""
        return iter(())

    def score_messages(self) -> Messages:
        """Say what limits the score checks."""
        return ()

    @abstractmethod
    def read_refits(self, refits: Refits) -> FitBatch:
        """Turn a batch from the source's `refits` into what `martingales` takes."""

    @abstractmethod
    def martingales(
        self, fits: FitBatch | None, samples: slice, fine: bool, rescaled: bool
    ) -> Martingales:
        """Return the martingales of some samples of a batch, or with None those of the data.

        They run on calendar or on ``rescaled`` time. ``fine`` ones have enough steps for a plot.
        """

    def scorers(
        self, fits: FitBatch | None = None, samples: slice = slice(None), fine: bool = False
    ) -> Scorers:
        """Return the score tests of these `martingales`, on either scale of time."""
        return Scorers(partial(self.martingales, fits, samples, fine))

    @abstractmethod
    def classical_martingales(self, transform: TimeTransform) -> Martingales:
        """Return the data's martingales with the usual information, and ``transform`` as trend."""

    @abstractmethod
    def reweighted_martingales(self, factors: Array, rescaled: bool) -> Martingales:
        """Return the data's fine martingales, refitted with each row's weight times its factor."""


def comparable_log_likelihoods(fits: Sequence[FittedModel]) -> Array:
    """Return the log-likelihoods of models of the same rows, on a common scale.

    Each model may have read rounded times in its own way, so each is measured from its own life
    table, and then put on the scale of the likeliest. Where only some models took a fine step into
    account, their cells' probabilities are turned into densities.
    """
    values = np.array([fit.log_likelihood for fit in fits])
    rounded = [fit.grouped for fit in fits if fit.grouped and fit.record.grid]
    if len(rounded) == len(fits):
        life_tables = np.array([fit.life_table_log_likelihood for fit in rounded])
        likeliest = np.argmax(values - life_tables)
        return np.asarray(values - (life_tables - life_tables[likeliest]))
    steps = [1.0 if fit.record.grid is None else fit.record.grid.width for fit in fits]
    return np.asarray(values - fits[0].record.n_failures * np.log(steps))


def why_not_identified(model: FittedModel) -> str | None:
    """Return the reason, with a remedy, if the data do not identify the distribution."""
    if (distribution := model.distribution) is None or distribution.plain is None:
        return None
    if set(model.fixed) >= set(distribution.ancillary_names):
        return None
    errors = np.sqrt(np.diag(model.estimate.inverse_information))[1 + model.columns.size :]
    residuals = np.where(model.record.units_per_row > 0, model.cox_snell_residuals, np.nan)
    # Where the parameters differ between units, the one that was followed furthest stands for all.
    furthest = np.nanargmax(residuals)
    hazard = model.hazard_of(model.matrix[furthest, None])
    assert hazard is not None
    evidence = FitDiagnostics(errors, float(residuals[furthest]))
    return distribution.not_identified(evidence, *hazard.ancillary)


def identification_messages(model: FittedModel) -> Messages:
    """Warn if the distribution is not identified, or else note any parameter at a limit."""
    if (distribution := model.distribution) is None:
        return ()
    if (reason := why_not_identified(model)) is not None:
        return as_warnings(f"The {distribution.name} model is not identified: {reason}.")
    if distribution.extra is not None and distribution.extra.parameter in model.fixed:
        return ()
    note = distribution.note_at_limit(*model.estimate.theta[1 + model.columns.size :])
    return () if note is None else as_notes(note)
