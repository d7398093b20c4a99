"""The one way in which estimators, summaries and plots ask a fitted model for quantities."""

from functools import cached_property

import numpy as np

from exptests._design.new_rows import NewUnits
from exptests._fitting.cox.cox_model import CoxModel
from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._parameters import MAX_OBSERVATIONS
from exptests._prediction.answers import Answers
from exptests._prediction.cox_answers import Stratum, cox_answers
from exptests._prediction.estimates import Estimates
from exptests._prediction.parameters import coefficient_pvalues, summarise
from exptests._prediction.parametric_answers import parametric_answers
from exptests._prediction.quantities import LifeQuantity, Quantile, Survival
from exptests._prediction.request import Confidence
from exptests._recording.grouped_table import group_rows
from exptests._types import Array
from exptests._work.seeds import Seed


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
        with np.errstate(all="ignore"):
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
        with np.errstate(all="ignore"):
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
