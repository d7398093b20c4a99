"""The one way in which estimators, summaries and plots get estimates and bounds from a model.

`Predictor` passes a Cox model's life quantities to `cox_intervals`. A parametric model's are
bounded here, with a warning wherever the bounds may not hold or the estimate extrapolates.
"""

from typing import NamedTuple

import numpy as np

from exptests._design.new_rows import NewUnits
from exptests._intervals.chi_square_bounds import has_chi_square_bounds
from exptests._intervals.confidence_bounds import EstimandsByReading, estimates_and_bounds, pvalues
from exptests._intervals.contrasts import RATIO, Contrast, cox_contrasts
from exptests._intervals.cox_curves import biased_curve_warnings, cox_intervals, cox_survival_curves
from exptests._intervals.hazard_draws import HazardDraws
from exptests._intervals.parameters import Estimates, coefficient_pvalues, parameter_estimates
from exptests._intervals.quantities import (
    BOOTSTRAP,
    WALD,
    Confidence,
    Estimands,
    Intervals,
    LifeQuantity,
    Quantile,
    Survival,
    age_in_words,
    point_estimates,
    repeated_estimate,
)
from exptests._messages import Messages, as_warnings, calibration_warnings
from exptests._models.cox.cox_model import CoxModel
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._parameter_checks import MAX_OBSERVATIONS
from exptests._recording.grouped_data import group_rows
from exptests._types import Array
from exptests._work.host import cached_property
from exptests._work.seeds import PARAMETER_DRAWS, Seed

# The fewest failures at which coverage was measured, for a distribution that extends another.
_MIN_FAILURES_FOR_EXTENDED_MODEL = 50
# An estimate warns if it relies on ages past this multiple of the oldest age in the data.
MAX_EXTRAPOLATION_FACTOR = 2.0
# An estimate warns if a larger share of its cumulative hazard lies before the first entry.
_MAX_SHARE_BEFORE_ENTRY = 0.1


class Comparison(NamedTuple):
    """The unit with which each is compared, and whether by their ratio or their difference."""

    units: NewUnits
    contrast: str

    def select(self, rows: Array) -> "Comparison":
        return self._replace(units=self.units.select(rows))


class Predictor:
    """A fitted model, with the seed of its resampled bounds.

    What a summary shows may need resamples, so it is computed when first asked for, and kept.
    """

    def __init__(self, model: FittedModel, seed: Seed) -> None:
        self.model, self.seed = model, seed
        self._estimates: dict[float, Estimates] = {}
        self._b10_and_median: dict[float, Intervals] = {}

    def estimates(self, level: float = 0.95) -> Estimates:
        """Return the coefficients and the distribution's parameters, with their intervals."""
        if level not in self._estimates:
            self._estimates[level] = parameter_estimates(self.model, level, self.seed)
        return self._estimates[level]

    @cached_property
    def pvalues(self) -> Array:
        """The p-value of each coefficient against 0."""
        return coefficient_pvalues(self.model, self.seed)

    @cached_property
    def hazard_draws(self) -> list[HazardDraws]:
        """The draws of the hazard, under each plausible reading of the times."""
        seed = self.seed.child(PARAMETER_DRAWS)
        return [HazardDraws.of(reading, seed) for reading in self.model.readings]

    def warnings_between(self, units: NewUnits, given: Array, ages: Array) -> Messages:
        """Return the warnings of an answer about units from their ``given`` ages to these."""
        if not isinstance(model := self.model, ParametricModel):
            assert isinstance(model, CoxModel)
            return biased_curve_warnings(model)
        survival = Survival(ages[:, None], given[:, None])
        estimands = Estimands.of_units(survival, model, units.covariates)
        return _coverage_warnings(model) + _extrapolation_warnings(model, survival, estimands)

    def b10_and_median(self, level: float = 0.95) -> Intervals | None:
        """Return the B10 and the median life, unless they depend on covariates or do not exist."""
        if self.model.labels or self.model.record.recurrent:
            return None
        if level not in self._b10_and_median:
            shares, unit = np.array([0.1, 0.5]), NewUnits.of(np.zeros((1, 0)))
            self._b10_and_median[level] = self.life_intervals(
                Quantile, shares, unit, Confidence(level)
            )
        return self._b10_and_median[level]

    def life_intervals(
        self,
        quantity_type: type[LifeQuantity],
        at: Array,
        units: NewUnits,
        confidence: Confidence,
        given: Array | float = 0.0,
        versus: Comparison | None = None,
    ) -> Intervals:
        """Return a life quantity with its bounds, for each unit in turn at each value of ``at``.

        ``given`` has the age that each unit has reached. The result has n_units × at.size rows, and
        those that are alike are computed once. With ``versus``, each row is a contrast.
        """
        n_units = units.strata.size
        self.check_can_predict(at.size * n_units)
        unit, at = np.repeat(np.arange(n_units), at.size), np.tile(at, n_units)
        given, units = np.broadcast_to(given, n_units)[unit], units.select(unit)
        keys, is_known = [at, given, *units.keys], np.zeros(unit.size, bool)
        if quantity_type is Survival:
            # Survival to an age that the unit has reached is 1, whatever the model.
            is_known = at <= given
        values, of_contrasts = np.ones((unit.size, 3)), np.ones(unit.size)
        if versus is not None:
            versus = versus.select(unit)
            keys += versus.units.keys
            # So is a unit's ratio to itself, and their difference is 0.
            is_alike = (units.covariates == versus.units.covariates).all(axis=1)
            is_known |= is_alike & (units.strata == versus.units.strata)
            values *= versus.contrast == RATIO
        distinct, group = group_rows(*keys)
        needed = distinct[~is_known[distinct]]
        # New units take a quicker path, so they have a batch of their own.
        batches = []
        for rows in (needed[given[needed] == 0], needed[given[needed] > 0]):
            if not rows.size:
                continue
            quantity = quantity_type(at[rows, None], given[rows, None])
            if versus is None:
                batch = self._intervals(quantity, units.select(rows), confidence)
            else:
                batch = self._contrasts(
                    quantity, units.select(rows), versus.select(rows), confidence
                )
                of_contrasts[rows] = batch.pvalues
            values[rows] = batch.values
            batches.append(batch)
        methods = sorted({method for batch in batches for method in batch.methods})
        messages = dict.fromkeys(message for batch in batches for message in batch.messages)
        rows = distinct[group]
        found = None if versus is None else of_contrasts[rows]
        return Intervals(values[rows], tuple(methods), tuple(messages), found)

    def survival_curves(self, ages: Array, units: NewUnits, given: Array) -> Array:
        """Return each unit's survival from its ``given`` age, shape (n_ages, n_units).

        There are no bounds. A Cox model's survival is NaN at ages that its curve does not reach.
        """
        self.check_can_predict(ages.size * given.size)
        model, ages = self.model, np.maximum(ages[:, None], given)
        if isinstance(model, CoxModel):
            return cox_survival_curves(model, ages, units, given)
        assert isinstance(model, ParametricModel)
        hazard = model.hazard_of(units.covariates)
        return np.asarray(np.exp(hazard.cumulative(given) - hazard.cumulative(ages)))

    def _intervals(
        self, quantity: LifeQuantity, units: NewUnits, confidence: Confidence
    ) -> Intervals:
        if isinstance(self.model, CoxModel):
            return cox_intervals(self.model, quantity, units, confidence)
        assert isinstance(self.model, ParametricModel)
        return _parametric_intervals(self.model, quantity, units.covariates, confidence, self.seed)

    def _contrasts(
        self, life: LifeQuantity, units: NewUnits, versus: Comparison, confidence: Confidence
    ) -> Intervals:
        model, contrast = self.model, Contrast.between(life, versus.contrast)
        if isinstance(model, CoxModel):
            return cox_contrasts(model, contrast, units, versus.units, confidence)
        assert isinstance(model, ParametricModel)
        pair = units.covariates, versus.units.covariates
        of_each = [Estimands.of_units(life, model, covariates) for covariates in pair]
        own_estimates = np.column_stack([point_estimates(model, own) for own in of_each])
        contrast, lives = contrast.in_units_of(own_estimates), life.reported(own_estimates)
        # Two infinite lives, as of two groups with no failure, cannot be compared.
        rows = np.flatnonzero(~np.isinf(lives).all(axis=1))
        readings: EstimandsByReading = [
            (reading, Estimands.of_units(contrast, reading, *pair).select(rows))
            for reading in model.readings
        ]
        values = np.tile([np.nan, -np.inf, np.inf], (len(lives), 1))
        found, methods = np.full(len(lives), np.nan), np.empty(0, str)
        if rows.size:
            values[rows], methods = estimates_and_bounds(readings, confidence, self.seed)
            found[rows] = pvalues(readings, np.zeros(rows.size), self.seed, confidence.method)
        messages = _coverage_warnings(model) + _boundary_warnings(model, methods)
        for own, column in zip(of_each, (2, 1), strict=True):
            if np.isinf(life.at).any() and _some_may_never_fail(model, own, confidence.critical):
                values[:, column], found = (np.inf if column == 2 else -np.inf), found * np.nan
            messages += _extrapolation_warnings(model, life, own)
        return Intervals(contrast.reported(values), _names(methods), messages, found)

    def check_can_predict(self, n_estimates: int) -> None:
        """Refuse too many answers, and any for units that fail repeatedly."""
        if n_estimates > MAX_OBSERVATIONS:
            raise ValueError(
                f"X and the values asked for make {n_estimates:,} answers, past the limit of "
                f"{MAX_OBSERVATIONS:,}: ask for fewer at a time."
            )
        if self.model.record.recurrent:
            raise ValueError(
                "Some units in groups fail more than once, so the model describes their rate of "
                "failures, which does not give the time to the first. For that, fit only each "
                "unit's rows up to its first failure."
            )


def _parametric_intervals(
    model: ParametricModel,
    quantity: LifeQuantity,
    covariates: Array,
    confidence: Confidence,
    seed: Seed,
) -> Intervals:
    """Return the quantity for the unit in each row of ``covariates``, with bounds and warnings."""
    readings: EstimandsByReading = [
        (reading, Estimands.of_units(quantity, reading, covariates)) for reading in model.readings
    ]
    estimands = readings[0][1]
    values, methods = estimates_and_bounds(readings, confidence, seed)
    is_unrestricted_mean = np.isinf(quantity.at).any()
    if is_unrestricted_mean and _some_may_never_fail(model, estimands, confidence.critical):
        values[:, 2] = np.inf
    values = quantity.reported(values)
    messages: Messages = ()
    if np.isinf(values[:, 0]).any() and model.record.n_failures:
        messages += as_warnings(
            f"An estimate is infinite, because by the fitted {model.name} model some units never "
            "fail, or fail very late, as in a group with no failure. Ask for survival at an age, "
            "or for mean_life with horizon=."
        )
    if confidence.method == "auto":
        messages += _coverage_warnings(model)
    messages += _extrapolation_warnings(model, quantity, estimands)
    messages += _boundary_warnings(model, methods)
    return Intervals(values, _names(methods), messages)


def _names(methods: Array) -> tuple[str, ...]:
    return tuple(map(str, np.unique(methods)))


def _some_may_never_fail(model: ParametricModel, estimands: Estimands, critical: float) -> bool:
    """Say whether H(∞) is finite at an end of any ancillary parameter's Wald interval.

    The mean then jumps to infinity, as at a Gompertz shape of 0, and no search would follow it.
    """
    errors = np.sqrt(np.diag(model.estimate.covariance))
    shifts = critical * np.diag(errors)[estimands.n_linear :]
    theta = model.estimate.theta + np.vstack([shifts, -shifts])
    if not theta.size:
        return False
    at_infinity = estimands.select(np.zeros(len(theta), np.intp)).hazard(theta).at_infinity
    return bool(((at_infinity > 0) & (at_infinity < np.inf)).any())


def _coverage_warnings(model: ParametricModel) -> Messages:
    """Warn where even resampled bounds may not hold their level."""
    distribution, n_failures = model.distribution, model.record.n_failures
    if has_chi_square_bounds(model):
        return ()
    if distribution.extra is not None:
        ancillary = model.estimate.theta[1 + model.columns.size :]
        text = distribution.bounds_warning(n_failures, model.gain_over_simpler, *ancillary)
        if text is not None:
            return calibration_warnings(text)
    if distribution.plain is not None and n_failures < _MIN_FAILURES_FOR_EXTENDED_MODEL:
        return calibration_warnings(
            f"With only {n_failures} failures the bounds of the {distribution.name} model are "
            f"approximate: their level is known to hold from {_MIN_FAILURES_FOR_EXTENDED_MODEL}."
        )
    return ()


def _boundary_warnings(model: ParametricModel, methods: Array) -> Messages:
    """Warn of bounds that do not allow for an estimate at the edge of its range."""
    distribution = model.distribution
    if distribution.extra is None or distribution.plain is None or model.likelihood.has_fixed_extra:
        return ()
    ignores_bias = distribution.plain.memoryless and (methods != BOOTSTRAP).any()
    ignores_variance = model.estimate.at_limit[-1] and (methods == WALD).any()
    if not (ignores_bias or ignores_variance):
        return ()
    return calibration_warnings(
        f"These bounds do not allow fully for the error in {distribution.extra.noun} at the edge "
        "of its range, and a lower one may miss a quarter of the time or more. Only resampled "
        "bounds do: for independent units, pass method='bootstrap'."
    )


def _extrapolation_warnings(
    model: ParametricModel, quantity: LifeQuantity, estimands: Estimands
) -> Messages:
    """Warn of estimates that rely on ages far past the data, or on ages before the first entry."""
    theta, record = repeated_estimate(model, estimands), model.record
    if not record.n_failures and model.fits_only_location:
        # What is quoted is a bound, which lies near the fit that expects one failure.
        theta[:, 0] -= np.log(-model.log_likelihood)
    hazard = estimands.hazard(theta)
    ages, first_age, last_age = quantity.oldest_age(hazard), record.first_age, record.last_age
    supported_ages, texts = np.full(ages.shape, last_age), []
    if model.accelerated_time and model.columns.size:
        # At a milder stress, it takes longer to reach the largest cumulative hazard in the data.
        largest_residual = model.cox_snell_residuals[record.units_per_row > 0].max()
        equivalent_ages = hazard.inverse(np.full(ages.shape, largest_residual))
        supported_ages = np.maximum(supported_ages, equivalent_ages)
    if (ages > MAX_EXTRAPOLATION_FACTOR * supported_ages).any():
        texts.append(
            "This answer extrapolates to ages far past the data, which end at "
            f"{age_in_words(last_age, model)}. No check can see the model there, and the bounds "
            "hold only if it is right: see how much other distributions differ, with "
            "ModelComparison and plots.plot_extrapolation."
        )
    at_given = quantity.cumulative_at_given(hazard)
    before_entry = hazard.cumulative(np.full(ages.shape, first_age)) - at_given
    if (before_entry > _MAX_SHARE_BEFORE_ENTRY * (hazard.cumulative(ages) - at_given)).any():
        texts.append(
            f"No unit was observed before the age of {age_in_words(first_age, model)}, and this "
            "answer counts the failures that the model puts there. For units that have reached "
            f"that age, pass given={first_age:.10g}."
        )
    return as_warnings(*texts)
