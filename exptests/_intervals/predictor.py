"""A parametric model's answers, and what to doubt in them.

The one way in which estimators, summaries and plots ask a fitted model for quantities.
"""

from functools import cached_property

import numpy as np

from exptests._design.new_rows import NewUnits
from exptests._intervals.confidence_bounds import Readings, estimates_and_bounds
from exptests._intervals.cox_curves import Stratum, cox_answers
from exptests._intervals.parameters import Estimates, coefficient_pvalues, summarise
from exptests._intervals.profile import at_estimate
from exptests._intervals.quantities import (
    BOOTSTRAP,
    WALD,
    Answers,
    Confidence,
    LifeQuantity,
    Quantile,
    Questions,
    Survival,
    age_in_words,
)
from exptests._messages import Messages, as_warnings, calibration_warnings
from exptests._models.cox.cox_model import CoxModel
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._parameter_checks import MAX_OBSERVATIONS
from exptests._recording.grouped_data import group_rows
from exptests._types import Array
from exptests._work.seeds import Seed

# The fewest failures that were measured for a distribution that extends another.
_FEWEST_IF_EXTENDED = 50
# An age is far past the data at so many times the oldest.
_FAR = 2.0
# The share of a cumulative hazard that may lie before the first entry without a warning.
_UNSEEN = 0.1


def _some_may_never_fail(model: ParametricModel, questions: Questions, critical: float) -> bool:
    """Say whether H is bounded at an end of any ancillary parameter's Wald interval.

    The mean then jumps to infinity, as at a Gompertz shape of 0, and no search would follow it.
    """
    moves = critical * np.diag(np.sqrt(np.diag(model.estimate.covariance)))[questions.n_linear :]
    ends = model.estimate.theta + np.vstack([moves, -moves])
    hazard = questions.part(np.zeros(len(ends), np.intp)).hazard(ends)
    return bool(ends.size and ((hazard.bound > 0) & (hazard.bound < np.inf)).any())


def _rough_bounds(model: ParametricModel) -> str | None:
    if (own := model.distribution).regular:
        return None
    ancillary = model.estimate.theta[1 + model.columns.size :]
    return own.rough_bounds(model.record.n_failures, model.gain_over_plain, *ancillary)


def _approximate(model: ParametricModel) -> Messages:
    """Warn where even resampled bounds may not hold their level."""
    texts, failures = [], model.record.n_failures
    own = model.distribution
    if (rough := _rough_bounds(model)) is not None:
        texts.append(rough)
    elif own.plain is not None and failures < _FEWEST_IF_EXTENDED:
        texts.append(
            f"With only {failures} failures the bounds of the {own.name} model are approximate: "
            f"their level is known to hold from {_FEWEST_IF_EXTENDED}."
        )
    return calibration_warnings(*texts)


def _blind_to_a_limit(model: ParametricModel, methods: Array) -> Messages:
    """Warn of bounds that do not allow for an estimate at the edge of its range."""
    own = model.distribution
    if own.extra is None or own.plain is None:
        return ()
    biased = own.plain.memoryless and (methods != BOOTSTRAP).any()
    held = model.estimate.at_limit[-1] and (methods == WALD).any()
    return calibration_warnings(
        f"These bounds do not allow fully for the error in {own.extra.noun} at the edge of its "
        "range, and a lower one may miss a quarter of the time or more. Only resampled bounds do: "
        "for independent units, pass method='bootstrap'."
    ) * bool(biased or held)


def _extrapolation(
    model: ParametricModel, quantity: LifeQuantity, questions: Questions
) -> Messages:
    hazard, record = questions.hazard(at_estimate(model, questions)), model.record
    used, ages = record.weights > 0, quantity.oldest_age(hazard)
    first, oldest = record.first_age, record.last_age
    reach, texts = np.full(ages.shape, oldest), []
    if model.accelerated_time and model.columns.size:
        # At a milder stress, the same wear takes longer.
        worn = np.full(ages.shape, model.cox_snell_residuals[used].max())
        reach = np.maximum(reach, hazard.inverse(worn))
    if (ages > _FAR * reach).any():
        texts.append(
            "This answer extrapolates to ages far past the data, which end at "
            f"{age_in_words(oldest, model)}. No check can see the model there, and the bounds hold "
            "only if it is right: see how much other distributions differ, with ModelComparison "
            "and plots.plot_extrapolation."
        )
    entered = quantity.entered(hazard)
    unseen = hazard.cumulative(np.full(ages.shape, first)) - entered
    if (unseen > _UNSEEN * (hazard.cumulative(ages) - entered)).any():
        texts.append(
            f"No unit was observed before the age of {age_in_words(first, model)}, and this answer "
            "counts the failures that the model puts there. For units that have reached that age, "
            f"pass given={first:.10g}."
        )
    return as_warnings(*texts)


def parametric_answers(
    model: ParametricModel,
    quantity: LifeQuantity,
    covariates: Array,
    wanted: Confidence,
    seed: Seed,
) -> Answers:
    readings: Readings = [
        (own, Questions.of_units(quantity, own, covariates)) for own in model.readings
    ]
    values, methods = estimates_and_bounds(readings, wanted, seed)
    questions, messages = readings[0][1], as_warnings()
    if np.isinf(quantity.at).any() and _some_may_never_fail(model, questions, wanted.critical):
        values[:, 2] = np.inf
    if np.isinf((values := quantity.reported(values))[:, 0]).any():
        messages += as_warnings(
            f"An estimate is infinite, because by the fitted {model.name} model some units never "
            "fail, or fail very late, as in a group with no failure. Ask for survival at an age, "
            "or for mean_life with horizon=."
        )
    if wanted.method == "auto":
        messages += _approximate(model)
    messages += _extrapolation(model, quantity, questions) + _blind_to_a_limit(model, methods)
    return Answers(values, tuple(map(str, np.unique(methods))), messages)


class Predictor:
    """A fitted model, with the seed of its resampled bounds.

    What a summary shows may need resamples, so it is computed when first asked for, and kept.
    """

    def __init__(self, model: FittedModel, seed: Seed) -> None:
        self.model, self.seed = model, seed
        self._estimates: dict[float, Estimates] = {}
        self._usual_lives: dict[float, Answers] = {}

    def estimates(self, level: float = 0.95) -> Estimates:
        if level not in self._estimates:
            self._estimates[level] = summarise(self.model, level, self.seed)
        return self._estimates[level]

    @cached_property
    def pvalues(self) -> Array:
        return coefficient_pvalues(self.model, self.seed)

    def usual_lives(self, level: float = 0.95) -> Answers | None:
        """Return the B10 and the median life, unless they depend on covariates or do not exist."""
        if self.model.labels or self.model.record.recurrent:
            return None
        if level not in self._usual_lives:
            shares, unit = np.array([0.1, 0.5]), NewUnits.of(np.zeros((1, 0)))
            self._usual_lives[level] = self.answer(Quantile, shares, unit, Confidence(level))
        return self._usual_lives[level]

    def _check_question(self, n_answers: int) -> None:
        if n_answers > MAX_OBSERVATIONS:
            raise ValueError(
                f"X and the values asked for make {n_answers:,} answers, past the limit of "
                f"{MAX_OBSERVATIONS:,}: ask for fewer at a time."
            )
        if self.model.record.recurrent:
            raise ValueError(
                "Some units in groups fail more than once, so the model describes their rate of "
                "failures, which does not give the time to the first. For that, fit only each "
                "unit's rows up to its first failure."
            )

    def answer(
        self,
        kind: type[LifeQuantity],
        at: Array,
        units: NewUnits,
        wanted: Confidence,
        given: Array | float = 0.0,
    ) -> Answers:
        """Answer for each unit in turn, at each of these values. ``given`` has each unit's age."""
        n_units = units.strata.size
        self._check_question(at.size * n_units)
        unit, at = np.repeat(np.arange(n_units), at.size), np.tile(at, n_units)
        given = np.broadcast_to(given, n_units)[unit]
        first, same = group_rows(at, given, units.strata[unit], *units.covariates[unit].T)
        # A unit survives to an age that it has reached, whatever the model.
        uncertain = first[at[first] > given[first]] if kind is Survival else first
        values, found = np.ones((unit.size, 3)), []
        # New units take a quicker path, so they are kept apart.
        for rows in (uncertain[given[uncertain] == 0], uncertain[given[uncertain] > 0]):
            if rows.size:
                quantity = kind(at[rows, None], given[rows, None])
                found.append(
                    self._answer(quantity, NewUnits(*(v[unit[rows]] for v in units)), wanted)
                )
                values[rows] = found[-1].values
        methods = sorted({method for own in found for method in own.methods})
        messages = dict.fromkeys(message for own in found for message in own.messages)
        return Answers(values[first[same]], tuple(methods), tuple(messages))

    def _answer(self, quantity: LifeQuantity, units: NewUnits, wanted: Confidence) -> Answers:
        if isinstance(self.model, ParametricModel):
            return parametric_answers(self.model, quantity, units.covariates, wanted, self.seed)
        assert isinstance(self.model, CoxModel)
        return cox_answers(self.model, quantity, *units, wanted)

    def curves(self, ages: Array, units: NewUnits, given: Array) -> Array:
        """Return the survival without bounds, shape (n_ages, n_units).

        A Cox model's is NaN at ages that its curve does not reach.
        """
        self._check_question(ages.size * given.size)
        model, later = self.model, np.maximum(ages[:, None], given)
        if isinstance(model, ParametricModel):
            hazard = model.hazard_of(units.covariates)
            return np.asarray(np.exp(hazard.cumulative(given) - hazard.cumulative(later)))
        assert isinstance(model, CoxModel)
        entered, *reached = (
            model.cumulative_hazard(units.covariates, own, units.strata) * (own > 0)
            for own in (given, *later)
        )
        strata = {number: Stratum(model, number) for number in np.unique(units.strata).tolist()}
        first, same = group_rows(units.strata, given)
        until = np.array([strata[units.strata[row]].known_until(given[row]) for row in first])[same]
        return np.where(later <= until, np.exp(entered - np.array(reached)), np.nan)
