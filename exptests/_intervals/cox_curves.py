"""A Cox model's answers: its curves, with Wald bounds on the log of their cumulative hazard."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from exptests._exceptions import TiesWarning
from exptests._intervals.quantities import (
    WALD,
    Answers,
    Confidence,
    LifeQuantity,
    Quantile,
    Survival,
    age_in_words,
)
from exptests._messages import as_warnings
from exptests._models.cox.cox_model import CoxModel
from exptests._models.maximum_likelihood import UNBOUNDED_VARIANCE, FewClusters
from exptests._numerics.batches import by_cluster, dot, sum_after
from exptests._recording.grouped_data import group_rows
from exptests._types import Array

_BATCH_VALUES = 2**20
# The number at risk from which a curve is worth starting, in the advice after late entry.
_SUGGESTED_AT_RISK = 10
_PARAMETRIC = "or use a parametric model, which can extrapolate"


class Stratum:
    """Who was at risk in one stratum, in each *span* between successive ages of entry or exit.

    Attributes
    ----------
    ages : the ends of the spans, from 0.
    n_at_risk, total_risks : for each span, the number of units, and their sum of exp(x·coef).
    failures, times : the stratum's part of the baseline's steps, and the age of each.
    """

    def __init__(self, model: CoxModel, number: int) -> None:
        self.model, self.number, sets = model, number, model.fits.sets
        risk_index, own = sets.risk_index, model.partial_fit.strata == number
        exits, entry = risk_index.sample.times[own], risk_index.sample.entry
        entries = np.zeros(exits.size) if entry is None else entry[own]
        self.ages = np.unique(np.r_[0.0, entries, exits])

        def at_risk(values: Array) -> Array:
            came, went = (
                np.bincount(np.searchsorted(self.ages, ends), values, self.ages.size)
                for ends in (entries, exits)
            )
            # Summing from the oldest age keeps the digits of the last, small totals.
            return sum_after(went - came)[:-1]

        self.n_at_risk = at_risk(np.ones(exits.size))
        self.total_risks = at_risk(sets.risks(model.fits.predictor)[own, 0]).clip(1e-300)
        self.failures = slice(*risk_index.origin_of(np.array([number, number + 1])))
        self.times = risk_index.times[self.failures]
        self.whose = "its stratum's data" if model.strata.any() else "the data"

    def known_until(self, given: float) -> float:
        """Return the age up to which some unit was at risk without a break, from a given age on."""
        empty = np.flatnonzero((self.n_at_risk == 0) & (self.ages[1:] > given))
        until = self.ages[empty[0]] if empty.size else self.ages[-1]
        if until <= given:
            raise self.unwatched(given)
        return float(until)

    def unwatched(self, age: float) -> ValueError:
        """Return the error for a question that reaches past an age at which no unit was at risk."""
        later = self.n_at_risk * (self.ages[1:] > age)
        if not later.any():
            return ValueError(
                f"This answer needs ages past {self.whose}, which end at "
                f"{age_in_words(self.ages[-1], self.model)}, and the Cox model says nothing of "
                f"later ages: give an age of at most {float(self.ages[-1])}, {_PARAMETRIC}."
            )
        first, suggested = (
            self.ages[np.argmax(later >= least)]
            for least in (1, min(_SUGGESTED_AT_RISK, later.max()))
        )
        return ValueError(
            f"No unit in {self.whose} was at risk between the ages of {age:g} and "
            f"{age_in_words(first, self.model)}, so the Cox model cannot say how many fail there. "
            f"Ask about the units that have reached a later age, as with given={float(suggested)}, "
            f"{_PARAMETRIC}."
        )

    @cached_property
    def _cluster_influences(self) -> Array:
        """Each cluster's influence on the coefficients."""
        model = self.model
        assert model.clusters is not None
        return by_cluster(model.clusters, model.unit_scores()) @ model.estimate.inverse_information

    @cached_property
    def _few_clusters(self) -> FewClusters:
        return self.model.few_clusters_of(self.number)

    def margins(self, weights: Array, kind: Array, x: Array, tail: float) -> Array:
        """Return the distance to a bound of log(exp(x·coef) Σ weight × step), for each row of x.

        ``weights`` has the shape (n_kinds, n_failures), and ``kind`` picks one for each row. The
        variance is that of Tsiatis (1981). With clusters or sampling weights, it is the sum of the
        clusters' squared influences instead, as in Lin (2000).
        """
        model, baseline, own = self.model, self.model.baseline, self.failures
        sums = (weights @ baseline.steps[own])[kind]
        slopes = x - ((weights * baseline.steps[own]) @ baseline.means[own])[kind] / sums[:, None]
        variances = dot(slopes @ model.estimate.covariance, slopes)
        if model.clusters is None:
            variances += (weights**2 @ baseline.variances[own])[kind] / sums**2
            critical = -special.ndtri(tail)
        else:
            padded = np.zeros((baseline.steps.size, len(weights)))
            padded[own] = weights.T
            parts = by_cluster(model.clusters, baseline.influences(padded))
            variances += np.sum(parts**2, axis=0)[kind] / sums**2
            variances += 2 * dot((parts.T @ self._cluster_influences)[kind], slopes) / sums
            directions = np.column_stack([np.ones(len(x)), x])
            factors, df = self._few_clusters.corrections(directions)
            critical = -factors * special.stdtrit(df, tail)
        model_based = dot(slopes @ model.estimate.inverse_information, slopes)
        margins = np.where(
            model_based > UNBOUNDED_VARIANCE, np.inf, critical * np.sqrt(variances.clip(0))
        )
        # Before the first failure there is nothing to multiply.
        return np.where(sums > 0, np.nan_to_num(margins, nan=np.inf, posinf=np.inf), 0.0)


class _Curves:
    """The curves of some units of one stratum, from a given age up to the first break.

    Where few units were at risk, much hazard can pass without a failure, and Wald's bound does not
    see that. So a cumulative hazard's upper bound is at least what could have passed without a
    failure in the span whose units at risk have the smallest total of exp(x·coef).
    """

    def __init__(
        self, stratum: Stratum, given: float, covariates: Array, wanted: Confidence
    ) -> None:
        model = stratum.model
        self._stratum, self._given, self._wanted = stratum, given, wanted
        self._until = stratum.known_until(given)
        self._x = model.centred(covariates, np.full(len(covariates), stratum.number))
        self._risks = np.exp(self._x @ model.estimate.theta)
        # A failure at age 0 counts against a new unit.
        self._counted = (stratum.times > given) | (given == 0)
        self._steps = model.baseline.steps[stratum.failures] * self._counted
        first, last = np.searchsorted(stratum.ages, [given, self._until], side="right")
        self._ages = np.append(given, stratum.ages[first:last])
        # The expected number of failures at which the mid-p-value of seeing none is the tail.
        unseen_failures = max(-np.log(2 * wanted.tail), 0.0)
        self._unseen = unseen_failures / stratum.total_risks[first - 1 : last - 1]

    def _baseline(self, ages: Array) -> Array:
        so_far = np.searchsorted(self._stratum.times, ages, side="right")
        return np.asarray(np.append(0.0, np.cumsum(self._steps))[so_far])

    def _hazard_bound(self, ages: Array, side: float) -> Array:
        """Return the cumulative hazard's upper bound if ``side`` is 1, and otherwise its lower."""
        distinct, kind = np.unique(ages, return_inverse=True)
        weights = 1.0 * self._counted * (self._stratum.times <= distinct[:, None])
        margins = self._stratum.margins(weights, kind, self._x, self._wanted.tail)
        baseline = self._baseline(ages)
        bound = baseline * np.exp(side * margins)
        if side > 0:
            spans = (np.searchsorted(self._ages, ages) - 1).clip(0)
            bound = np.maximum(bound, baseline + np.maximum.accumulate(self._unseen)[spans])
        return np.asarray(self._risks * bound)

    def _refuse_later_ages(self, ages: Array) -> None:
        if ages.max() > self._until:
            raise self._stratum.unwatched(self._until)

    def survival(self, ages: Array) -> Array:
        self._refuse_later_ages(ages)
        bounds = (self._hazard_bound(ages, side) for side in self._wanted.sides)
        return np.asarray(np.exp(-np.column_stack([self._risks * self._baseline(ages), *bounds])))

    def _first_age(self, marks: Array, side: float) -> Array:
        """Find by bisection the age at which each bound reaches its mark, if it does."""
        # Just after an age, a bound has the failures at that age and the risk of the next span.
        just_after = np.nextafter(self._ages, np.inf).clip(max=self._until)
        low, high = np.zeros(len(self._x), np.intp), np.full(len(self._x), self._ages.size)
        while (low < high).any():
            middle = (low + high) // 2
            reached = self._hazard_bound(just_after.take(middle, mode="clip"), side) >= marks
            low = np.where(reached, low, (middle + 1).clip(max=high))
            high = np.where(reached, middle, high)
        # A quantile that no bound reaches lies somewhere past the end of the curve.
        return np.asarray(np.append(self._ages, self._until if side > 0 else np.inf)[high])

    def quantile(self, shares: Array) -> Array:
        marks = -np.log1p(-shares)
        places = np.searchsorted(self._baseline(self._ages), marks / self._risks)
        bounds = [self._first_age(marks, side) for side in self._wanted.sides]
        return np.column_stack([np.append(self._ages, np.nan)[places], *bounds])

    def restricted_mean(self, horizons: Array) -> Array:
        """Take the bounds on the logit of the share of the time to the horizon that is lived."""
        if np.isinf(horizon := horizons[0]):
            raise ValueError(
                "horizon is missing, and the Cox model says nothing of ages past "
                f"{self._stratum.whose}: give a horizon of at most {self._until}, "
                f"{_PARAMETRIC}."
            )
        self._refuse_later_ages(horizons)
        length, risks = horizon - self._given, self._risks[:, None]
        areas = np.exp(-risks * self._baseline(self._ages[:-1])) * np.diff(
            self._ages.clip(max=horizon)
        )
        # The time lived after each age, and so the derivative of the mean in each step.
        later = np.pad(areas + sum_after(areas), [(0, 0), (0, 1)])
        at_failures = np.searchsorted(self._ages, self._stratum.times)
        weights, means = later.take(at_failures, axis=1, mode="clip") * self._counted, later[:, 0]
        margins = self._stratum.margins(weights, np.arange(means.size), self._x, self._wanted.tail)
        margins *= self._risks * (weights @ self._steps) * length / (means * (length - means))
        centres, sides = special.logit(means / length)[:, None], self._wanted.sides
        bounds = length * special.expit(centres - sides * np.nan_to_num(margins[:, None]))
        unseen_loss = np.max(later[:, :-1] * -np.expm1(-risks * self._unseen), axis=1)
        bounds = np.where(sides > 0, np.fmin(bounds, (means - unseen_loss)[:, None]), bounds)
        return np.asarray(self._given + np.column_stack([means, np.nan_to_num(bounds, nan=length)]))


def _values(
    model: CoxModel, quantity: LifeQuantity, covariates: Array, strata: Array, wanted: Confidence
) -> Array:
    """Return each estimate and its two bounds, under one reading of the times."""
    values = quantity.reported(np.tile([0.0, -np.inf, np.inf], (len(strata), 1)))
    readers: dict[type, Any] = {Quantile: _Curves.quantile, Survival: _Curves.survival}
    read = readers.get(type(quantity), _Curves.restricted_mean)
    at, given = quantity.at[:, 0], quantity.given[:, 0]
    at_risk = {number: Stratum(model, number) for number in np.unique(strata).tolist()}
    # Each age costs a pass over the data, and units that are asked about one age share it.
    passes = (
        np.unique(at, return_inverse=True)[1]
        if isinstance(quantity, Survival)
        else np.arange(at.size)
    )
    first, batch = group_rows(strata, given, passes // max(1, _BATCH_VALUES // model.rows.size))
    for number, row in enumerate(first):
        rows = np.flatnonzero(batch == number)
        curves = _Curves(at_risk[strata[row]], given[row], covariates[rows], wanted)
        values[rows[:, None], [0, *wanted.columns]] = read(curves, at[rows])
    return values


def cox_answers(
    model: CoxModel, quantity: LifeQuantity, covariates: Array, strata: Array, wanted: Confidence
) -> Answers:
    if wanted.method not in ("auto", WALD):
        raise ValueError(
            f"method={wanted.method!r} needs a distribution, which the Cox model does not have: "
            "leave it at 'auto', for Wald bounds."
        )
    values, *others = (_values(own, quantity, covariates, strata, wanted) for own in model.readings)
    for other in others:
        values[:, 1], values[:, 2] = (
            np.fmin(values[:, 1], other[:, 1]),
            np.fmax(values[:, 2], other[:, 2]),
        )
    if model.ties == "auto" or not model.breslow_is_biased:
        return Answers(values, (WALD,), ())
    text = (
        f"So many failures are tied that the curve of ties={model.ties!r} is too high: fit "
        "LifetimeModel('cox') with ties at its default, which corrects for that."
    )
    return Answers(values, (WALD,), as_warnings(text, category=TiesWarning))
