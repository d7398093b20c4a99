"""Survival, quantiles and restricted means under a Cox model, with Wald bounds.

A unit's cumulative hazard is exp(x·coef) times the sum of the baseline's steps, and its bounds are
taken on the logarithm (Tsiatis, 1981). A quantile's bounds are the ages at which those reach the
share (Brookmeyer and Crowley, 1982). The curve is known only while some unit was at risk, so an
estimate that needs a later age is refused.

With periods, a unit has a risk score exp(x·coef) in each, which multiplies that period's steps.

`Stratum` has the risk sets of one stratum, and `_SurvivalCurves` reads the quantities off the
curves of some units in it. Each rests on a weighted sum of a unit's steps, and `_HazardSums` has
the variance of that.
"""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from scipy import special

from exptests._design.new_rows import NewUnits
from exptests._exceptions import TiesWarning
from exptests._intervals.quantities import (
    WALD,
    Confidence,
    Intervals,
    LifeQuantity,
    Quantile,
    Survival,
    age_in_words,
    spanning_readings,
)
from exptests._messages import Messages, as_warnings
from exptests._models.cox.cox_model import CoxModel
from exptests._models.maximum_likelihood import UNBOUNDED_VARIANCE, FewClustersCorrection
from exptests._numerics.batches import dot, sum_after, sum_by_cluster
from exptests._recording.grouped_data import group_rows
from exptests._types import Array
from exptests._work.host import cached_property

# Maximum size of a batch, as the number of passes over the data times the number of rows.
_MAX_VALUES_PER_BATCH = 2**20
# The number at risk from which a curve is worth starting, in the advice after late entry.
_SUGGESTED_AT_RISK = 10
_PARAMETRIC_ADVICE = "or use a parametric model, which can extrapolate"


def cox_intervals(
    model: CoxModel, quantity: LifeQuantity, units: NewUnits, confidence: Confidence
) -> Intervals:
    """Return each row of the quantity for its unit, with bounds that span all the readings."""
    refuse_other_methods(confidence)
    values = spanning_readings(
        [
            cox_estimates_and_bounds(reading, quantity, units, confidence)
            for reading in model.readings
        ]
    )
    return Intervals(values, (WALD,), biased_curve_warnings(model))


def refuse_other_methods(confidence: Confidence) -> None:
    if confidence.method not in ("auto", WALD):
        raise ValueError(
            f"method={confidence.method!r} needs a distribution, which the Cox model does not "
            "have: leave it at 'auto', for Wald bounds."
        )


def biased_curve_warnings(model: CoxModel) -> Messages:
    """Warn if the rule for ties that the user chose biases the curve."""
    if model.ties == "auto" or model.has_efron_baseline or not model.breslow_is_biased:
        return ()
    text = (
        f"So many failures are tied that the curve of ties={model.ties!r} is too high: fit "
        "LifetimeModel('cox') with ties at its default, which corrects for that."
    )
    return as_warnings(text, category=TiesWarning)


def cox_survival_curves(model: CoxModel, ages: Array, units: NewUnits, given: Array) -> Array:
    """Return the survival from each unit's ``given`` age to ``ages``, shape (n_ages, n_units).

    It is NaN past the first age at which no unit of the stratum was at risk.
    """

    def cumulative_hazard(age_of_each_unit: Array) -> Array:
        cumulative = model.cumulative_hazard(units.covariates, age_of_each_unit, units.strata)
        return np.asarray(cumulative * (age_of_each_unit > 0))

    survival = np.exp(cumulative_hazard(given) - np.array([cumulative_hazard(row) for row in ages]))
    strata = _strata(model, units)
    distinct, group = group_rows(units.strata, given)
    last_ages = np.array([strata[units.strata[row]].last_known_age(given[row]) for row in distinct])
    return np.where(ages <= last_ages[group], survival, np.nan)


def cox_estimates_and_bounds(
    model: CoxModel, quantity: LifeQuantity, units: NewUnits, confidence: Confidence
) -> Array:
    """Return each estimate and its two bounds under one reading, shape (n_estimands, 3)."""
    at, given = quantity.at[:, 0], quantity.given[:, 0]
    # A bound that is not wanted stays at the end of the quantity's range.
    values = quantity.reported(np.tile([0.0, -np.inf, np.inf], (at.size, 1)))
    strata = _strata(model, units)
    # Each estimand costs a pass over the data, but survivals at one age share theirs.
    passes = np.arange(at.size)
    if isinstance(quantity, Survival):
        passes = np.unique(at, return_inverse=True)[1]
    passes_per_batch = max(1, _MAX_VALUES_PER_BATCH // model.rows.size)
    first_rows, batch = group_rows(units.strata, given, passes // passes_per_batch)
    for number, first in enumerate(first_rows):
        rows = np.flatnonzero(batch == number)
        stratum = strata[units.strata[first]]
        curves = _SurvivalCurves(stratum, given[first], units.covariates[rows], confidence)
        if isinstance(quantity, Quantile):
            found = curves.quantile(at[rows])
        elif isinstance(quantity, Survival):
            found = curves.survival(at[rows])
        else:
            found = curves.restricted_mean(at[first])
        values[rows[:, None], [0, *confidence.columns]] = found
    return values


def cox_correlations(
    model: CoxModel, quantity: LifeQuantity, units: NewUnits, versus: NewUnits
) -> Array:
    """Return the correlation of each unit's estimate with that of the unit it is compared with."""
    strata, correlations = _strata(model, units) | _strata(model, versus), []
    for row, (at, given) in enumerate(np.hstack([quantity.at, quantity.given])):
        first, second = (
            _SurvivalCurves(
                strata[chosen.strata[row]], given, chosen.covariates[[row]], Confidence()
            ).sums_behind(type(quantity), at)
            for chosen in (units, versus)
        )
        variances = first.covariances(first) * second.covariances(second)
        correlations.append(first.covariances(second) / np.sqrt(variances))
    # Before the first failure an estimate has no variance.
    return np.asarray(np.nan_to_num(np.ravel(correlations)).clip(-1, 1))


def _strata(model: CoxModel, units: NewUnits) -> dict[int, "Stratum"]:
    """Return the strata of these units, by their numbers."""
    return {number: Stratum(model, number) for number in np.unique(units.strata).tolist()}


class Stratum:
    """The risk sets of one stratum, in each *span* between successive ages of entry or exit.

    Attributes
    ----------
    ages : the ends of the spans, from 0, shape (n_spans + 1,).
    n_at_risk, total_risks : for each span, the number of units, and their sum of exp(x·coef).
    failures, failure_times : the stratum's slice of the baseline's steps, and the age of each.
    in_period : marks the steps of each period, shape (n_periods, n_failures).
    data_name : what an error calls the stratum's data.
    """

    def __init__(self, model: CoxModel, number: int) -> None:
        self.model, self.number, risk_sets = model, number, model.fits.sets
        risk_index, in_stratum = risk_sets.risk_index, model.partial_fit.strata == number
        exits, entry = risk_index.sample.times[in_stratum], risk_index.sample.entry
        entries = np.zeros(exits.size) if entry is None else entry[in_stratum]
        self.ages = np.unique(np.r_[0.0, entries, exits])

        def sum_over_risk_sets(values: Array) -> Array:
            entering, leaving = (
                np.bincount(np.searchsorted(self.ages, ages), values, self.ages.size)
                for ages in (entries, exits)
            )
            # Summing from the oldest age keeps the digits of the last, small totals.
            return sum_after(leaving - entering)[:-1]

        risk_scores = risk_sets.risks(model.fits.predictor)[in_stratum, 0]
        self.n_at_risk = sum_over_risk_sets(np.ones(exits.size))
        self.total_risks = sum_over_risk_sets(risk_scores).clip(1e-300)
        self.failures = slice(*risk_index.origin_of(np.array([number, number + 1])))
        self.failure_times = risk_index.times[self.failures]
        periods = np.arange(model.roles.cuts.size + 1)[:, None]
        self.in_period = model.roles.period_at(self.failure_times) == periods
        self.data_name = "its stratum's data" if model.strata.any() else "the data"

    def last_known_ages(self, given: Array) -> Array:
        """Return the age up to which some unit was at risk without a break, from each given age."""
        empty_spans = np.flatnonzero(self.n_at_risk == 0)
        next_empty = np.searchsorted(self.ages[empty_spans + 1], given, side="right")
        return np.asarray(self.ages[np.append(empty_spans, -1)[next_empty]])

    def last_known_age(self, given: float) -> float:
        """Return the same for one age, and refuse it if no unit was at risk just after it."""
        if (last_age := float(self.last_known_ages(np.array(given)))) <= given:
            raise self.empty_risk_set_error(given)
        return last_age

    def empty_risk_set_error(self, age: float) -> ValueError:
        """Return the error for an estimate that needs to cross an age with no unit at risk."""
        at_risk_later = self.n_at_risk * (self.ages[1:] > age)
        if not at_risk_later.any():
            return ValueError(
                f"This answer needs ages past {self.data_name}, which end at "
                f"{age_in_words(self.ages[-1], self.model)}, and the Cox model says nothing of "
                f"later ages: give an age of at most {float(self.ages[-1])}, {_PARAMETRIC_ADVICE}."
            )
        next_entry = self.ages[np.argmax(at_risk_later >= 1)]
        enough_at_risk = min(_SUGGESTED_AT_RISK, at_risk_later.max())
        suggested = self.ages[np.argmax(at_risk_later >= enough_at_risk)]
        return ValueError(
            f"No unit in {self.data_name} was at risk between the ages of {age:g} and "
            f"{age_in_words(next_entry, self.model)}, so the Cox model cannot say how many fail "
            "there. Ask about the units that have reached a later age, as with "
            f"given={float(suggested)}, {_PARAMETRIC_ADVICE}."
        )

    @cached_property
    def influences_on_coefficients(self) -> Array:
        """Each cluster's influence on the coefficients, shape (n_clusters, n_covariates)."""
        model = self.model
        assert model.clusters is not None
        return (
            sum_by_cluster(model.clusters, model.unit_scores()) @ model.estimate.inverse_information
        )

    @cached_property
    def few_clusters(self) -> FewClustersCorrection:
        return self.model.few_clusters_of(self.number)


class _HazardSums:
    """For each of some units, Σ weight × risk score × step, over the steps of a stratum's baseline.

    The variance of its logarithm is that of Tsiatis (1981): q' V q + Σ weight² Var(step) / Σ², with
    the risk scores among the weights. Here V is the coefficients' covariance, and q is x less the
    risk sets' mean covariates, averaged over the terms of the sum. With clusters or sampling
    weights, it is the sum of the clusters' squared influences instead, as in Lin (2000).

    Parameters
    ----------
    weights, weight_rows : the weights, shape (n_sums, n_failures), and each unit's row of them.
    x : each unit's centred covariates in each period, shape (n_units, n_periods, n_covariates).

    Attributes
    ----------
    totals : the sums, shape (n_units,).
    factors : each unit's risk score in each period, over its sum; shape (n_units, n_periods).
    gradient : q, shape (n_units, n_covariates).
    """

    def __init__(self, stratum: Stratum, weights: Array, weight_rows: Array, x: Array) -> None:
        model, baseline, failures = stratum.model, stratum.model.baseline, stratum.failures
        self.stratum, self._model, self._rows = stratum, model, weight_rows
        # The axes of the weights become (sum, period, failure).
        self.weights, steps = weights[:, None] * stratum.in_period, baseline.steps[failures]
        risk_scores = np.exp(x @ model.estimate.theta)
        by_period = risk_scores * (self.weights @ steps)[weight_rows]
        self.totals = by_period.sum(axis=1)
        self.factors = risk_scores / self.totals[:, None]
        self._x = np.einsum("uk,ukc->uc", np.nan_to_num(by_period / self.totals[:, None]), x)
        of_risk_sets = ((self.weights * steps) @ baseline.means[failures])[weight_rows]
        self.gradient = self._x - np.einsum("uk,ukc->uc", self.factors, of_risk_sets)

    @cached_property
    def influences(self) -> Array:
        """Each cluster's influence through the baseline, shape (n_sums, n_periods, n_clusters)."""
        model, shape = self._model, self.weights.shape
        assert model.clusters is not None
        of_all_strata = np.zeros((model.baseline.steps.size, shape[0] * shape[1]))
        of_all_strata[self.stratum.failures] = self.weights.reshape(-1, shape[2]).T
        influences = sum_by_cluster(model.clusters, model.baseline.influences(of_all_strata))
        return influences.T.reshape(*shape[:2], -1)

    def covariances(self, other: Self) -> Array:
        """Return the covariance of each log sum with another's, which has the same weight rows."""
        model, stratum, rows = self._model, self.stratum, self._rows
        total = dot(self.gradient @ model.estimate.covariance, other.gradient)
        if model.clusters is not None:
            between_periods = (self.influences @ other.influences.swapaxes(1, 2))[rows]
            total += np.einsum("uk,ukl,ul->u", self.factors, between_periods, other.factors)
            for first, second in ((self, other), (other, self)):
                with_coef = (first.influences @ stratum.influences_on_coefficients)[rows]
                total += np.einsum("uk,ukc,uc->u", first.factors, with_coef, second.gradient)
        elif other.stratum is stratum:
            variances = model.baseline.variances[stratum.failures]
            of_steps = ((self.weights * other.weights) @ variances)[rows]
            total += dot(self.factors * other.factors, of_steps)
        return total

    def log_margins(self, side: float, confidence: Confidence) -> Array:
        """Return the margin above each log sum if ``side`` is 1, and that below it if -1."""
        model, critical = self._model, np.array(confidence.critical)
        if model.clusters is not None:
            directions = np.column_stack([np.ones(len(self._x)), self._x])
            factors, df = self.stratum.few_clusters.corrections(directions)
            critical = -factors * special.stdtrit(df, confidence.tail)
        margins = critical * np.sqrt(self.covariances(self).clip(0))
        model_based = dot(self.gradient @ model.estimate.inverse_information, self.gradient)
        margins = np.where(model_based > UNBOUNDED_VARIANCE, np.inf, margins)
        if side > 0 and model.clusters is None and model.estimate.unbounded:
            # In a group with no failure, that variance is one over the few failures that the fit
            # still expects of it. The bound raises them to as many as could have been expected.
            has_none = np.isinf(margins) & (self.gradient @ model.estimate.theta < 0)
            raised = np.log(confidence.zero_failure_bound * model_based).clip(0)
            margins = np.where(has_none, raised, margins)
        # Before the first failure the sum is 0, and has no logarithm.
        return np.where(self.totals > 0, np.nan_to_num(margins, nan=np.inf, posinf=np.inf), 0.0)


class _SurvivalCurves:
    """The survival curves of some units of one stratum, from a given age until no one is at risk.

    Each quantity's method returns a row for each unit: the estimate, and the wanted bounds.

    Where few units were at risk, much hazard can pass without a failure, and Wald's bound does not
    see that. So a cumulative hazard's upper bound exceeds its estimate by at least what could have
    passed without a failure, in the span whose risk set has the smallest total of exp(x·coef).
    """

    def __init__(
        self, stratum: Stratum, given: float, covariates: Array, confidence: Confidence
    ) -> None:
        model = stratum.model
        self._stratum, self._given, self._confidence = stratum, given, confidence
        self._last_age = stratum.last_known_age(given)
        self._x = model.centred(covariates[:, None] * model.roles.acting, np.array(stratum.number))
        self._risk_scores = np.exp(self._x @ model.estimate.theta)
        # A failure at age 0 counts against a new unit.
        self._after_given = (stratum.failure_times > given) | (given == 0)
        steps = model.baseline.steps[stratum.failures] * self._after_given * stratum.in_period
        self._baselines = np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0)])
        first, last = np.searchsorted(stratum.ages, [given, self._last_age], side="right")
        # The ends of the spans that the curves cross.
        self._ages = np.append(given, stratum.ages[first:last])
        # In each period's spans, the baseline hazard that could pass without a failure.
        in_period = model.roles.period_at(self._ages[1:]) == np.arange(len(steps))[:, None]
        total_risks = stratum.total_risks[first - 1 : last - 1]
        self._unseen_hazards = in_period * confidence.zero_failure_bound / total_risks

    def survival(self, ages: Array) -> Array:
        """Return each unit's survival to its age."""
        self._check_known_at(ages.max())
        bounds = (self._cumulative_hazard_bound(ages, side) for side in self._confidence.sides)
        return np.asarray(np.exp(-np.column_stack([self._cumulative_hazard(ages), *bounds])))

    def quantile(self, shares: Array) -> Array:
        """Return the first age by which each unit's share has failed, or NaN if there is none."""
        cumulative = -np.log1p(-shares)
        columns = [self._first_age(self._cumulative_hazard, cumulative, np.nan)]
        for side in self._confidence.sides:
            # A quantile that no bound reaches lies somewhere past the end of the curve.
            bound = partial(self._cumulative_hazard_bound, side=side)
            columns.append(
                self._first_age(bound, cumulative, self._last_age if side > 0 else np.inf)
            )
        return np.column_stack(columns)

    def restricted_mean(self, horizon: float) -> Array:
        """Return each unit's mean age at failure or at the horizon, whichever comes first.

        The bounds are taken on the logit of the share of the time up to the horizon that is lived.
        """
        if np.isinf(horizon):
            raise ValueError(
                "horizon is missing, and the Cox model says nothing of ages past "
                f"{self._stratum.data_name}: give a horizon of at most {self._last_age}, "
                f"{_PARAMETRIC_ADVICE}."
            )
        self._check_known_at(horizon)
        length, areas_after = horizon - self._given, self._areas_after(horizon)
        means, sums = areas_after[:, 0], self._sums_of_areas(areas_after)
        # The delta method, from the logarithm of the weighted sum to the logit of the mean.
        slopes = sums.totals * length / (means * (length - means))
        unseen = -np.expm1(-self._risk_scores @ self._unseen_hazards)
        max_lower_bounds, columns = means - np.max(areas_after[:, :-1] * unseen, axis=1), [means]
        for side in self._confidence.sides:
            margins = np.nan_to_num(sums.log_margins(side, self._confidence) * slopes)
            bounds = length * special.expit(special.logit(means / length) - side * margins)
            bounds = np.fmin(bounds, max_lower_bounds) if side > 0 else bounds
            columns.append(np.nan_to_num(bounds, nan=length))
        return np.asarray(self._given + np.column_stack(columns))

    def sums_behind(self, quantity: type[LifeQuantity], at: float) -> _HazardSums:
        """Return the sum whose error decides that of one unit's estimate of this quantity."""
        ages = np.full(1, at)
        if quantity is Quantile:
            ages = self._first_age(self._cumulative_hazard, -np.log1p(-ages), self._last_age)
        elif quantity is not Survival:
            return self._sums_of_areas(self._areas_after(at))
        return self._sums_until(ages)

    def _check_known_at(self, age: float) -> None:
        if age > self._last_age:
            raise self._stratum.empty_risk_set_error(self._last_age)

    def _baselines_at(self, ages: Array) -> Array:
        """Return the baseline's rise from the given age in each period, (n_periods, n_ages)."""
        return self._baselines[:, np.searchsorted(self._stratum.failure_times, ages, side="right")]

    def _cumulative_hazard(self, ages: Array) -> Array:
        """Return the rise in each unit's cumulative hazard, from the given age to its own age."""
        return dot(self._risk_scores, self._baselines_at(ages).T)

    def _sums_until(self, ages: Array) -> _HazardSums:
        distinct_ages, weight_rows = np.unique(ages, return_inverse=True)
        weights = 1.0 * self._after_given * (self._stratum.failure_times <= distinct_ages[:, None])
        return _HazardSums(self._stratum, weights, weight_rows, self._x)

    def _areas_after(self, horizon: float) -> Array:
        """Return the area under each curve from each age to the horizon, (n_units, n_spans + 1)."""
        survival = np.exp(-self._risk_scores @ self._baselines_at(self._ages[:-1]))
        areas = survival * np.diff(self._ages.clip(max=horizon))
        return np.pad(areas + sum_after(areas), [(0, 0), (0, 1)])

    def _sums_of_areas(self, areas_after: Array) -> _HazardSums:
        """Weigh each step by the area after it, which is minus the mean's derivative in it."""
        at_failures = np.searchsorted(self._ages, self._stratum.failure_times)
        weights = areas_after.take(at_failures, axis=1, mode="clip") * self._after_given
        return _HazardSums(self._stratum, weights, np.arange(len(weights)), self._x)

    def _cumulative_hazard_bound(self, ages: Array, side: float) -> Array:
        """Return a bound on each unit's cumulative hazard at its age.

        ``side`` is that of the life, so 1 gives the hazard's upper bound, and -1 its lower.
        """
        sums = self._sums_until(ages)
        bound = sums.totals * np.exp(side * sums.log_margins(side, self._confidence))
        if side > 0:
            spans = (np.searchsorted(self._ages, ages) - 1).clip(0)
            largest_unseen = np.maximum.accumulate(self._unseen_hazards, axis=1)[:, spans]
            unseen = np.max(self._risk_scores * largest_unseen.T, axis=1)
            bound = np.maximum(bound, sums.totals + unseen)
        return np.asarray(bound)

    def _first_age(
        self, hazard_at: Callable[[Array], Array], cumulative: Array, if_never_reached: float
    ) -> Array:
        """Find by bisection the first age at which each unit's hazard reaches its value."""
        # Just after an age, a bound has the failures at that age and the risk of the next span.
        just_after = np.nextafter(self._ages, np.inf).clip(max=self._last_age)
        low, high = np.zeros(len(self._x), np.intp), np.full(len(self._x), self._ages.size)
        while (low < high).any():
            middle = (low + high) // 2
            reached = hazard_at(just_after.take(middle, mode="clip")) >= cumulative
            low = np.where(reached, low, (middle + 1).clip(max=high))
            high = np.where(reached, middle, high)
        return np.asarray(np.append(self._ages, if_never_reached)[high])
