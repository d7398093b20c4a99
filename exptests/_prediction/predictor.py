"""The one way in which estimators, summaries and plots ask a fitted model for quantities."""

from dataclasses import dataclass

import numpy as np

from exptests._design.new_rows import NewUnits
from exptests._fitting.cox.cox_model import CoxModel
from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._parameters import MAX_OBSERVATIONS
from exptests._prediction.answers import Answers
from exptests._prediction.cox_answers import cox_answers
from exptests._prediction.parametric_answers import parametric_answers
from exptests._prediction.quantities import Quantile, Quantity
from exptests._prediction.request import Confidence
from exptests._recording.grouped_table import group_rows
from exptests._types import Array
from exptests._work.seeds import Seed


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted model, with the seed of its resampled bounds."""

    model: FittedModel
    seed: Seed

    def answer(
        self, kind: type[Quantity], given: Array, units: NewUnits, wanted: Confidence
    ) -> Answers:
        """Answer for each unit in turn, at each of the ``given`` values."""
        if (total := given.size * units.strata.size) > MAX_OBSERVATIONS:
            raise ValueError(
                f"X and the values asked for make {total:,} answers, past the limit of "
                f"{MAX_OBSERVATIONS:,}: ask for fewer at a time."
            )
        unit, each = np.repeat(np.arange(units.strata.size), given.size), np.resize(given, total)
        first, same = group_rows(each, units.strata[unit], *units.covariates[unit].T)
        # All units survive the age of 0, whatever the model.
        asked, values = first[each[first] > 0], np.ones((first.size, 3))
        if not asked.size:
            return Answers(values[same], (), ())
        quantity, (covariates, strata) = kind(each[asked, None]), (v[unit[asked]] for v in units)
        with np.errstate(all="ignore"):
            if isinstance(self.model, ParametricModel):
                found = parametric_answers(self.model, quantity, covariates, wanted, self.seed)
            else:
                assert isinstance(self.model, CoxModel)
                found = cox_answers(self.model, quantity, covariates, strata, wanted)
        values[each[first] > 0] = found.values
        return found._replace(values=values[same])


class UsualLives:
    """The B10 and the median life of a model without covariates, found when first asked for."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self.unit = predictor, predictor.model.record.unit
        self._answers: Answers | None = None

    def get(self) -> Answers:
        if self._answers is None:
            unit = NewUnits.of(np.zeros((1, 0)))
            self._answers = self._predictor.answer(
                Quantile, np.array([0.1, 0.5]), unit, Confidence()
            )
        return self._answers
