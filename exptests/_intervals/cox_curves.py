"""Survival, quantiles and restricted means under a Cox model, with Wald bounds.

A unit's cumulative hazard is exp(x·coef) times the sum of the baseline's steps, and its bounds are
taken on the logarithm (Tsiatis, 1981). A quantile's bounds are the ages at which those reach the
share (Brookmeyer and Crowley, 1982). The curve is known only while some unit was at risk, so an
estimate that needs a later age is refused.

`_Stratum` has the risk sets and the variances of one stratum, and `_SurvivalCurves` reads the
quantities off the curves of some units in it.
"""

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
)
from exptests._messages import as_warnings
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
    if confidence.method not in ("auto", WALD):
        raise ValueError(
            f"method={confidence.method!r} needs a distribution, which the Cox model does not "
            "have: leave it at 'auto', for Wald bounds."
        )
    values, *of_other_readings = (
        _estimates_and_bounds(reading, quantity, units, confidence) for reading in model.readings
    )
    for other in of_other_readings:
        values[:, 1] = np.fmin(values[:, 1], other[:, 1])
        values[:, 2] = np.fmax(values[:, 2], other[:, 2])
    if model.ties == "auto" or not model.breslow_is_biased:
        return Intervals(values, (WALD,), ())
    text = (
        f"So many failures are tied that the curve of ties={model.ties!r} is too high: fit "
        "LifetimeModel('cox') with ties at its default, which corrects for that."
    )
    return Intervals(values, (WALD,), as_warnings(text, category=TiesWarning))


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


def _estimates_and_bounds(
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


def _strata(model: CoxModel, units: NewUnits) -> dict[int, "_Stratum"]:
    """Return the strata of these units, by their numbers."""
    return {number: _Stratum(model, number) for number in np.unique(units.strata).tolist()}


class _Stratum:
    """The risk sets of one stratum, in each *span* between successive ages of entry or exit.

    Attributes
    ----------
    ages : the ends of the spans, from 0, shape (n_spans + 1,).
    n_at_risk, total_risks : for each span, the number of units, and their sum of exp(x·coef).
    failures, failure_times : the stratum's slice of the baseline's steps, and the age of each.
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
        self.data_name = "its stratum's data" if model.strata.any() else "the data"

    def last_known_age(self, given: float) -> float:
        """Return the age up to which some unit was at risk without a break, from a given age on."""
        empty_spans = np.flatnonzero((self.n_at_risk == 0) & (self.ages[1:] > given))
        last_age = self.ages[empty_spans[0]] if empty_spans.size else self.ages[-1]
        if last_age <= given:
            raise self.empty_risk_set_error(given)
        return float(last_age)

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

    def log_margins(self, weights: Array, weight_rows: Array, x: Array, tail: float) -> Array:
        """Return the Wald margin of error of log(exp(x·coef) Σ weight × step), for each row of x.

        The sum is over the baseline's steps. ``weights`` has the shape (n_sums, n_failures), and
        ``weight_rows`` picks one of its rows for each unit.

        The variance is that of Tsiatis (1981): q' V q + Σ weight² Var(step) / (Σ weight × step)².
        Here V is the coefficients' covariance, and q is x less the risk sets' mean covariates,
        averaged over the terms of the sum. With clusters or sampling weights, it is the sum of the
        clusters' squared influences instead, as in Lin (2000).
        """
        model, baseline, failures = self.model, self.model.baseline, self.failures
        steps = baseline.steps[failures]
        sums = (weights @ steps)[weight_rows]
        gradient = x - ((weights * steps) @ baseline.means[failures])[weight_rows] / sums[:, None]
        variances = dot(gradient @ model.estimate.covariance, gradient)
        if model.clusters is None:
            variances += (weights**2 @ baseline.variances[failures])[weight_rows] / sums**2
            critical = -special.ndtri(tail)
        else:
            weights_of_all_strata = np.zeros((baseline.steps.size, len(weights)))
            weights_of_all_strata[failures] = weights.T
            influences = sum_by_cluster(model.clusters, baseline.influences(weights_of_all_strata))
            covariances = influences.T @ self._influences_on_coefficients
            variances += np.sum(influences**2, axis=0)[weight_rows] / sums**2
            variances += 2 * dot(covariances[weight_rows], gradient) / sums
            factors, df = self._few_clusters.corrections(np.column_stack([np.ones(len(x)), x]))
            critical = -factors * special.stdtrit(df, tail)
        model_based = dot(gradient @ model.estimate.inverse_information, gradient)
        margins = critical * np.sqrt(variances.clip(0))
        margins = np.where(model_based > UNBOUNDED_VARIANCE, np.inf, margins)
        # Before the first failure the sum is 0, and has no logarithm.
        return np.where(sums > 0, np.nan_to_num(margins, nan=np.inf, posinf=np.inf), 0.0)

    @cached_property
    def _influences_on_coefficients(self) -> Array:
        """Each cluster's influence on the coefficients, shape (n_clusters, n_covariates)."""
        model = self.model
        assert model.clusters is not None
        return (
            sum_by_cluster(model.clusters, model.unit_scores()) @ model.estimate.inverse_information
        )

    @cached_property
    def _few_clusters(self) -> FewClustersCorrection:
        return self.model.few_clusters_of(self.number)


class _SurvivalCurves:
    """The survival curves of some units of one stratum, from a given age until no one is at risk.

    Each quantity's method returns a row for each unit: the estimate, and the wanted bounds.

    Where few units were at risk, much hazard can pass without a failure, and Wald's bound does not
    see that. So a cumulative hazard's upper bound exceeds its estimate by at least what could have
    passed without a failure, in the span whose risk set has the smallest total of exp(x·coef).
    """

    def __init__(
        self, stratum: _Stratum, given: float, covariates: Array, confidence: Confidence
    ) -> None:
        model = stratum.model
        self._stratum, self._given, self._confidence = stratum, given, confidence
        self._last_age = stratum.last_known_age(given)
        self._x = model.centred(covariates, np.full(len(covariates), stratum.number))
        self._risk_scores = np.exp(self._x @ model.estimate.theta)
        # A failure at age 0 counts against a new unit.
        self._after_given = (stratum.failure_times > given) | (given == 0)
        self._steps = model.baseline.steps[stratum.failures] * self._after_given
        first, last = np.searchsorted(stratum.ages, [given, self._last_age], side="right")
        # The ends of the spans that the curves cross.
        self._ages = np.append(given, stratum.ages[first:last])
        # In each of those spans, the baseline hazard that could pass without a failure.
        total_risks = stratum.total_risks[first - 1 : last - 1]
        self._unseen_hazards = confidence.zero_failure_bound / total_risks

    def survival(self, ages: Array) -> Array:
        """Return each unit's survival to its age."""
        self._check_known_at(ages.max())
        estimates = self._risk_scores * self._baseline(ages)
        bounds = (self._cumulative_hazard_bound(ages, side) for side in self._confidence.sides)
        return np.asarray(np.exp(-np.column_stack([estimates, *bounds])))

    def quantile(self, shares: Array) -> Array:
        """Return the first age by which each unit's share has failed, or NaN if there is none."""
        cumulative = -np.log1p(-shares)
        positions = np.searchsorted(self._baseline(self._ages), cumulative / self._risk_scores)
        bounds = [self._quantile_bound(cumulative, side) for side in self._confidence.sides]
        return np.column_stack([np.append(self._ages, np.nan)[positions], *bounds])

    def restricted_mean(self, horizon: float) -> Array:
        """Return each unit's mean age at failure or at the horizon, whichever comes first.

        The bounds are taken on the logit of the share of the time up to the horizon that is lived.
        """
        stratum, sides = self._stratum, self._confidence.sides
        if np.isinf(horizon):
            raise ValueError(
                "horizon is missing, and the Cox model says nothing of ages past "
                f"{stratum.data_name}: give a horizon of at most {self._last_age}, "
                f"{_PARAMETRIC_ADVICE}."
            )
        self._check_known_at(horizon)
        length, risk_scores = horizon - self._given, self._risk_scores[:, None]
        survival = np.exp(-risk_scores * self._baseline(self._ages[:-1]))
        areas = survival * np.diff(self._ages.clip(max=horizon))
        # The area under each curve after each age, shape (n_units, n_spans + 1). Times the risk
        # score, it is minus the derivative of the mean in a step of the baseline at that age.
        areas_after = np.pad(areas + sum_after(areas), [(0, 0), (0, 1)])
        means = areas_after[:, 0]
        at_failures = np.searchsorted(self._ages, stratum.failure_times)
        weights = areas_after.take(at_failures, axis=1, mode="clip") * self._after_given
        units = np.arange(means.size)
        margins = stratum.log_margins(weights, units, self._x, self._confidence.tail)
        # The delta method, from the logarithm of the weighted sum to the logit of the mean.
        margins *= self._risk_scores * (weights @ self._steps) * length / (means * (length - means))
        logits = special.logit(means / length)[:, None]
        bounds = length * special.expit(logits - sides * np.nan_to_num(margins[:, None]))
        unseen_losses = areas_after[:, :-1] * -np.expm1(-risk_scores * self._unseen_hazards)
        max_lower_bounds = means - unseen_losses.max(axis=1)
        bounds = np.where(sides > 0, np.fmin(bounds, max_lower_bounds[:, None]), bounds)
        return np.asarray(self._given + np.column_stack([means, np.nan_to_num(bounds, nan=length)]))

    def _check_known_at(self, age: float) -> None:
        if age > self._last_age:
            raise self._stratum.empty_risk_set_error(self._last_age)

    def _baseline(self, ages: Array) -> Array:
        """Return the rise in the cumulative baseline hazard from the given age to each of these."""
        n_steps = np.searchsorted(self._stratum.failure_times, ages, side="right")
        return np.asarray(np.append(0.0, np.cumsum(self._steps))[n_steps])

    def _cumulative_hazard_bound(self, ages: Array, side: float) -> Array:
        """Return a bound on each unit's cumulative hazard at its age.

        ``side`` is that of the life, so 1 gives the hazard's upper bound, and -1 its lower.
        """
        distinct_ages, weight_rows = np.unique(ages, return_inverse=True)
        weights = 1.0 * self._after_given * (self._stratum.failure_times <= distinct_ages[:, None])
        margins = self._stratum.log_margins(weights, weight_rows, self._x, self._confidence.tail)
        baseline = self._baseline(ages)
        bound = baseline * np.exp(side * margins)
        if side > 0:
            spans = (np.searchsorted(self._ages, ages) - 1).clip(0)
            largest_unseen = np.maximum.accumulate(self._unseen_hazards)[spans]
            bound = np.maximum(bound, baseline + largest_unseen)
        return np.asarray(self._risk_scores * bound)

    def _quantile_bound(self, cumulative: Array, side: float) -> Array:
        """Find by bisection the first age at which each unit's hazard bound reaches its value."""
        # Just after an age, a bound has the failures at that age and the risk of the next span.
        just_after = np.nextafter(self._ages, np.inf).clip(max=self._last_age)
        low, high = np.zeros(len(self._x), np.intp), np.full(len(self._x), self._ages.size)
        while (low < high).any():
            middle = (low + high) // 2
            ages = just_after.take(middle, mode="clip")
            reached = self._cumulative_hazard_bound(ages, side) >= cumulative
            low = np.where(reached, low, (middle + 1).clip(max=high))
            high = np.where(reached, middle, high)
        # A quantile that no bound reaches lies somewhere past the end of the curve.
        if_never_reached = self._last_age if side > 0 else np.inf
        return np.asarray(np.append(self._ages, if_never_reached)[high])
