"""The answers of a model of competing causes, as the tables that the user gets."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exptests._estimators.forecasting import ForecastRequest
from exptests._estimators.predicting import Predictions, Question, Subjects
from exptests._intervals.competing_hazards import CompetingHazards
from exptests._intervals.hazard_draws import HazardDraws
from exptests._intervals.quantities import DRAWS, read_ages, read_shares, spanning_readings
from exptests._messages import Messages, each_warning_once, emit
from exptests._recording.grouped_data import group_rows
from exptests._recording.readings import matching_readings
from exptests._types import Array

# From a unit's hazards, and an age or a share, to its estimates and bounds.
_Answer = Callable[[CompetingHazards, float], Array]


@dataclass(frozen=True, eq=False)
class CausePredictions:
    """The predictions of all the causes together. It has the methods of `Predictions`.

    ``causes`` has each one's own, by its code. Any ``warnings`` are raised with every table.
    """

    causes: Mapping[Hashable, Predictions]
    warnings: Messages = ()

    @property
    def readings(self) -> list[list[HazardDraws]]:
        """The draws of each cause, under each reading of the times. The likeliest come first."""
        by_cause = [of.fit.predictor.hazard_draws for of in self.causes.values()]
        return matching_readings(by_cause, lambda draws: draws.model.record.grid)

    def incidence(self, times: Any, question: Question) -> pd.DataFrame:
        ages = read_ages(times, "times", self._first.fit.model.record.unit)
        subjects, values = self._answers(CompetingHazards.incidence, ages, question)
        tables = {
            code: subjects.tabulate(values[:, position], "time", ages, question)
            for position, code in enumerate(self.causes)
        }
        for code, table in tables.items():
            table.insert(table.columns.get_loc("time"), "cause", code)
        # Each unit's rows stay together, with its causes in turn.
        table = pd.concat(tables.values(), ignore_index=True)
        order = np.arange(len(table)).reshape(len(tables), -1, ages.size).swapaxes(0, 1)
        return self._with_attributes(table.iloc[order.ravel()].reset_index(drop=True))

    def survival(self, times: Any, question: Question) -> pd.DataFrame:
        ages = read_ages(times, "times", self._first.fit.model.record.unit)
        subjects, values = self._answers(CompetingHazards.survival, ages, question)
        return self._with_attributes(subjects.tabulate(values, "time", ages, question))

    def quantile(self, failed: Any, question: Question) -> pd.DataFrame:
        shares = read_shares(failed)
        subjects, values = self._answers(CompetingHazards.quantile, shares, question)
        return self._with_attributes(subjects.tabulate(values, "failed", shares, question))

    def mean_life(self, horizon: Any, question: Question) -> pd.DataFrame:
        raise ValueError(
            "A model of competing causes gives no mean life: ask for the median, quantile(0.5)."
        )

    def forecast(self, request: ForecastRequest) -> pd.DataFrame:
        fits = [of.fit for of in self.causes.values()]
        return request.answer(fits, self.readings, self.warnings)

    @property
    def _first(self) -> Predictions:
        return next(iter(self.causes.values()))

    def _with_attributes(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs = {"method": DRAWS, "unit": self._first.fit.model.record.unit}
        return table

    def _read_subjects(self, question: Question, oldest: float) -> list[Subjects]:
        """Read the units for each cause. One with no covariates may stand beside some with."""
        if question.versus is not None or question.confidence.method != "auto":
            raise ValueError(
                "versus and method are for one cause's model: leave them out, or ask that model, "
                "which is in models_."
            )
        causes = list(self.causes.values())
        leading = max(causes, key=lambda of: bool(of.fit.model.labels))
        given = leading.read_subjects(question.X, question.given, oldest).given
        return [
            of.read_subjects(question.X if of.fit.model.labels else None, given, oldest)
            for of in causes
        ]

    def _answers(self, answer: _Answer, at: Array, question: Question) -> tuple[Subjects, Array]:
        """Return the units, and the answers for each in turn at each age or share.

        The estimates are the first reading's, and the bounds span those of them all.
        """
        is_quantile = answer is CompetingHazards.quantile
        by_cause = self._read_subjects(question, np.inf if is_quantile else at.max())
        given, readings = by_cause[0].given, self.readings
        self._first.fit.predictor.check_can_predict(given.size * at.size)
        keys = [key for of in by_cause for key in of.units.keys]
        distinct, group = group_rows(given, *keys)
        rows = []
        for row in distinct:
            units = [of.units.select(np.array([row])) for of in by_cause]
            by_reading = [
                CompetingHazards(causes, units, given[row], question.confidence)
                for causes in readings
            ]
            rows += [spanning_readings([answer(of, value) for of in by_reading]) for value in at]
        values = np.array(rows)[(at.size * group[:, None] + np.arange(at.size)).ravel()]

        oldest = np.full(given.size, at.max())
        if is_quantile:
            oldest = np.nan_to_num(values[:, 0].reshape(given.size, -1)).max(axis=1)
        with each_warning_once():
            for of, subjects in zip(self.causes.values(), by_cause, strict=True):
                emit(of.fit.predictor.warnings_between(subjects.units, given, oldest))
            emit(self.warnings)
        covariates = pd.concat([subjects.values for subjects in by_cause], axis=1)
        labelled = max(by_cause, key=lambda subjects: subjects.labels is not None)
        return replace(labelled, values=covariates.loc[:, ~covariates.columns.duplicated()]), values
