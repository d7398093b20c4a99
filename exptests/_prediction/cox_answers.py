"""A Cox model's answers: Breslow's curve, with Wald bounds on the log of its cumulative hazard."""

from typing import Any

import numpy as np
from scipy import special

from exptests._fitting.cox.breslow import Breslow
from exptests._fitting.cox.cox_model import CoxModel
from exptests._messages import Messages, as_warnings
from exptests._numerics.rows import dot, sum_after
from exptests._prediction.answers import Answers, age_in_words, robust_cautions
from exptests._prediction.quantities import Quantile, Quantity, Survival
from exptests._prediction.request import WALD, Confidence
from exptests._types import Array
from exptests._warnings import TiesWarning

# In standard errors: a bias that makes a one-sided 95% bound miss 8% of the time.
_MOST_BIAS = 0.25
_BATCH_VALUES = 2**20
_PARAMETRIC = "or use a parametric model, which can extrapolate"


class _Curves:
    """The curves of some units of one stratum.

    A *place* on a curve is a number of that stratum's failures, counted from the first.
    """

    def __init__(self, model: CoxModel, baseline: Breslow, stratum: int, covariates: Array) -> None:
        risk_index, record = model.risk_sets.risk_index, model.record
        self._model, self._baseline = model, baseline
        self._own = slice(*risk_index.origin_of(np.array([stratum, stratum + 1])))
        self._times = risk_index.times[self._own]
        self._reached = np.append(0.0, np.cumsum(baseline.steps[self._own]))
        self._x = model.centred(covariates, np.full(len(covariates), stratum))
        self._risks = np.exp(dot(self._x, model.estimate.theta))
        used = (model.strata == stratum) & (record.weights > 0)
        self._first, self._last = record.start[used].min(), record.times[used].max()
        self._whose = "its stratum's data" if model.strata.any() else "the data"
        self.messages: Messages = ()

    def _log_errors(self, weights: Array, kind: Array) -> Array:
        """Return the errors for weights on this stratum's steps, shape (n_kinds, n_places)."""
        padded = np.zeros((len(weights), self._baseline.steps.size))
        padded[:, self._own] = weights
        return self._baseline.log_errors(padded, kind, self._x)

    def _errors_at(self, places: Array) -> Array:
        distinct, kind = np.unique(places, return_inverse=True)
        return self._log_errors(np.arange(self._times.size) < distinct[:, None], kind)

    def _band(self, places: Array, critical: float) -> Array:
        """Return the cumulative hazard, moved up by so many standard errors."""
        # Before the first failure, the upper bound at that failure holds too.
        places = places.clip(int(critical > 0), self._times.size)
        moved = self._risks * self._reached[places] * np.exp(critical * self._errors_at(places))
        return np.where(np.isnan(moved), np.inf if critical > 0 else 0.0, moved)

    def _places_by(self, ages: Array, name: str) -> Array:
        if ages.max() > self._last:
            raise ValueError(
                f"{name}={ages.max():g} is past {self._whose}, which end at "
                f"{age_in_words(self._last, self._model)}, and the Cox model says nothing of later "
                f"ages: give an age up to that, {_PARAMETRIC}."
            )
        return self._noted(np.searchsorted(self._times, ages, side="right"))

    def _noted(self, places: Array) -> Array:
        """Keep what must be said of answers at these places."""
        bias = np.append(0.0, np.cumsum(self._baseline.tie_bias[self._own]))[places]
        if (bias / self._reached[places] > _MOST_BIAS * self._errors_at(places)).any():
            self.messages += as_warnings(
                "So many failures are tied that Breslow's curve is too high, and its lower bounds "
                "miss more often than they should: use a parametric model.",
                category=TiesWarning,
            )
        if self._first > 0:
            self.messages += as_warnings(
                f"No unit was observed before the age of {age_in_words(self._first, self._model)}, "
                "so the Cox model's answers are for units that have reached that age."
            )
        return places

    def survival(self, ages: Array, critical: Array) -> Array:
        places = self._places_by(ages, "times")
        bands = (self._band(places, own) for own in critical)
        return np.asarray(np.exp(-np.column_stack([self._risks * self._reached[places], *bands])))

    def _first_age(self, marks: Array, critical: float) -> Array:
        """Find by bisection the age at which each band reaches its mark, or else infinity."""
        low, high = np.zeros(len(self._x), np.intp), np.full(len(self._x), self._times.size + 1)
        while (low < high).any():
            middle = (low + high) // 2
            # All the failures at one time count together.
            ages = np.append(0.0, self._times).take(middle, mode="clip")
            places = np.searchsorted(self._times, ages, side="right")
            reached = self._band(places, critical) >= marks
            low, high = (
                np.where(reached, low, (middle + 1).clip(max=high)),
                np.where(reached, middle, high),
            )
        return np.asarray(np.r_[0.0, self._times, np.inf][high])

    def quantile(self, shares: Array, critical: Array) -> Array:
        marks = -np.log1p(-shares)
        places = np.searchsorted(self._reached, marks / self._risks)
        if (beyond := places > self._times.size).any():
            most = -np.expm1(-self._risks[beyond][0] * self._reached[-1])
            raise ValueError(
                f"failed={shares[beyond][0]:g} is not reached within {self._whose}, which end at "
                f"{age_in_words(self._last, self._model)} with a share of {most:.3g} failed for "
                f"one of these units: give a smaller share, or ask for survival, {_PARAMETRIC}."
            )
        ages = self._times[places - 1]
        self._places_by(ages, "failed")
        bounds = [self._first_age(marks, own) for own in critical]
        return np.column_stack([ages, *bounds])

    def restricted_mean(self, horizons: Array, critical: Array) -> Array:
        """Take the bounds on the logit of the share of the horizon that is lived."""
        if np.isinf(horizon := horizons[0]):
            raise ValueError(
                f"horizon is missing, and the Cox model says nothing of ages past {self._whose}: "
                f"give a horizon of at most {self._last:.10g}, {_PARAMETRIC}."
            )
        self._places_by(horizons, "horizon")
        widths = np.diff(np.r_[0.0, self._times, horizon].clip(max=horizon))
        areas = np.exp(-self._risks[:, None] * self._reached) * widths
        means, later = areas.sum(axis=1), sum_after(areas)[:, :-1]
        errors = self._risks * dot(later, self._baseline.steps[self._own])
        errors *= (
            self._log_errors(later, np.arange(means.size)) * horizon / (means * (horizon - means))
        )
        moved = special.logit(means / horizon)[:, None] - critical * errors[:, None]
        moved = np.where(np.isnan(moved), -np.inf * critical, moved)
        return np.column_stack([means, horizon * special.expit(moved)])


def cox_answers(
    model: CoxModel, quantity: Quantity, covariates: Array, strata: Array, wanted: Confidence
) -> Answers:
    if wanted.method not in ("auto", WALD):
        raise ValueError(
            f"method={wanted.method!r} needs a distribution, which the Cox model does not have: "
            "leave it at 'auto', for Wald bounds."
        )
    values = quantity.reported(np.tile([0.0, -np.inf, np.inf], (len(strata), 1)))
    baseline, messages = Breslow(model), robust_cautions(model)
    readers: dict[type, Any] = {Quantile: _Curves.quantile, Survival: _Curves.survival}
    read = readers.get(type(quantity), _Curves.restricted_mean)
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        # Each age costs a pass over the data, and units that are asked about one age share it.
        passes = np.arange(rows.size)
        if isinstance(quantity, Survival):
            passes = np.unique(quantity.given[rows, 0], return_inverse=True)[1]
        batches = passes // max(1, _BATCH_VALUES // model.rows.size)
        for part in (rows[batches == batch] for batch in np.unique(batches)):
            curves = _Curves(model, baseline, stratum, covariates[part])
            found = read(curves, quantity.given[part, 0], wanted.critical * wanted.sides)
            values[part[:, None], [0, *wanted.columns]] = found
            messages += curves.messages
    if model.record.recurrent:
        messages += as_warnings(
            "Some units fail more than once, and Breslow's curve then takes a unit's failures as "
            "independent. For the time to the first failure, fit each unit's rows up to it."
        )
    return Answers(values, (WALD,), tuple(dict.fromkeys(messages)))
