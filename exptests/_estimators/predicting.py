"""A model's answers, as the tables that the user gets.

The three questions that a model, a check and a comparison all answer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from exptests._base_estimator import Estimator
from exptests._checks.model.fit_call import LabelledFit
from exptests._data.columns import is_table, read_frame
from exptests._design.covariate_guards import TimeColumns
from exptests._design.new_rows import NewUnits
from exptests._intervals.quantities import (
    Confidence,
    LifeQuantity,
    MeanLife,
    Quantile,
    RestrictedMeanLife,
    Survival,
    read_age,
    read_ages,
    read_given,
    read_shares,
)
from exptests._messages import Messages, emit
from exptests._models.model_data import has_changing_covariates
from exptests._types import Array
from exptests._work.host import entry_point


@dataclass(frozen=True, eq=False)
class _Asked:
    """The units in question.

    ``labels`` are the user's, ``given`` is the age that each has reached, and ``until`` the age up
    to which its covariates can hold.
    """

    units: NewUnits
    labels: pd.Index | None
    given: Array
    until: Array


@dataclass(frozen=True, eq=False)
class Predictions:
    """Reads a question, asks the model, and raises the ``cautions`` with every answer."""

    fit: LabelledFit
    cautions: Messages = ()

    @cached_property
    def _time_columns(self) -> TimeColumns:
        fit, record = self.fit, self.fit.model.record
        if not has_changing_covariates(record, fit.model.matrix):
            return TimeColumns({})
        return TimeColumns.of(fit.call.X, fit.new_rows.labels, record, fit.rows)

    def _read(self, X: Any, given: Any, oldest: float) -> _Asked:
        """Read the units, whose covariates must hold up to the ``oldest`` age in the question."""
        model, new_rows = self.fit.model, self.fit.new_rows
        units, labels = new_rows.read(X, model.columns)
        ages = read_given(given, None if labels is None else labels.size, model.record)
        if labels is None:
            return _Asked(NewUnits.of(np.zeros((ages.size, 0))), None, ages, ages + np.inf)
        until = self._time_columns.last_ages(new_rows.table(X)[0], ages, oldest)
        return _Asked(units, labels, ages, until)

    def _ages(self, times: Any) -> Array:
        return read_ages(times, "times", self.fit.model.record)

    def quantile(self, failed: Any, X: Any, given: Any, wanted: Confidence) -> pd.DataFrame:
        shares, asked = read_shares(failed), self._read(X, given, 0.0)
        table = self._table(Quantile, shares, asked, wanted, given is not None)
        # Nothing is known of a unit past the age at which its covariates would have to change.
        until = asked.until.repeat(shares.size)
        table["estimate"] = table.estimate.mask(table.estimate > until)
        table["lower"] = table.lower.clip(upper=until)
        table["upper"] = table.upper.mask(table.upper > until, np.inf)
        return table

    def survival(self, times: Any, X: Any, given: Any, wanted: Confidence) -> pd.DataFrame:
        ages = self._ages(times)
        return self._table(
            Survival, ages, self._read(X, given, ages.max()), wanted, given is not None
        )

    def mean_life(self, horizon: Any, X: Any, given: Any, wanted: Confidence) -> pd.DataFrame:
        age = np.inf if horizon is None else read_age(horizon, "horizon", self.fit.model.record)
        if (asked := self._read(X, given, age)).given.max() >= age:
            raise ValueError(
                f"horizon={horizon!r} is not after the age in given, and both count from new: give "
                "a later horizon."
            )
        kind = MeanLife if horizon is None else RestrictedMeanLife
        return self._table(kind, np.full(1, age), asked, wanted, given is not None)

    def _table(
        self,
        kind: type[LifeQuantity],
        at: Array,
        asked: _Asked,
        wanted: Confidence,
        has_given: bool,
    ) -> pd.DataFrame:
        answers = self.fit.predictor.answer(kind, at, asked.units, wanted, asked.given)
        emit(answers.messages + self.cautions)
        table = pd.DataFrame(answers.values, columns=["estimate", "lower", "upper"])
        table.insert(0, "failed" if kind is Quantile else "time", np.resize(at, len(table)))
        if has_given:
            table.insert(0, "given", asked.given.repeat(at.size))
        if asked.labels is not None:
            table.insert(0, "row", asked.labels.to_flat_index().repeat(at.size))
        table.attrs = {"method": ", ".join(answers.methods), "unit": self.fit.model.record.unit}
        return table

    def risk_scores(self, X: Any) -> Array:
        model = self.fit.model
        if not model.labels:
            return np.zeros(1 if X is None else len(read_frame(X)))
        units = self.fit.new_rows.read(X, model.columns)[0]
        return units.covariates @ model.coefficients(model.estimate.theta)

    def curves(self, X: Any, times: Any, given: Any) -> pd.DataFrame:
        model = self.fit.model
        ages = np.unique(model.record.times) if times is None else self._ages(times)
        # Without covariates, all the rows have the same curve.
        alike = is_table(X) and not model.labels
        asked = self._read(None if alike else X, given, 0.0)
        values = self.fit.predictor.curves(ages, asked.units, asked.given)
        values = np.where(ages[:, None] <= asked.until, values, np.nan)
        if alike:
            labels = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(X))
            return pd.DataFrame(
                np.broadcast_to(values, (ages.size, len(X))), ages, labels, copy=True
            )
        return pd.DataFrame(values, ages, asked.labels)


def predictions_of(estimator: Estimator) -> Predictions:
    """Return those of a fitted `LifetimeModel` or `ModelCheck`."""
    check_is_fitted(estimator)
    predictions: Predictions = vars(estimator)["_predictions_"]
    return predictions


# From a model's predictions and the user's covariates to a table.
Question = Callable[[Predictions, Any], pd.DataFrame]


class LifeQuestions(ABC):
    @abstractmethod
    def _ask(self, question: Question, X: Any) -> pd.DataFrame: ...

    @entry_point
    def quantile(
        self,
        failed: Any,
        X: Any = None,
        *,
        given: Any = None,
        level: float = 0.95,
        bound: str = "two-sided",
        method: str = "auto",
    ) -> pd.DataFrame:
        """The age by which a share of the units fail, with confidence bounds.

        ``quantile(0.1)`` is the B10 life, and ``quantile(0.5)`` the median. It warns if the age is
        far past the data, or if a check has rejected the model. Where a Cox model's curve does not
        reach the share, the estimate is NaN.

        Parameters
        ----------
        failed : float or list of float
            The shares, each between 0 and 1.
        X : DataFrame, dict or array, optional
            The covariates of the units in question, and any strata, as `fit` had them. It is
            required if the model has covariates.
        given : float, timedelta, or one for each row of X, optional
            An age that the unit is known to have reached. The share is then of the units that
            reach it. All other ages still count from new.
        level : float, default 0.95
            The confidence level.
        bound : {"two-sided", "lower", "upper"}, default "two-sided"
            A one-sided bound leaves the other column at the end of its range.
        method : {"auto", "wald", "likelihood", "bootstrap"}, default "auto"
            ``"wald"`` is the delta method, and ``"likelihood"`` the profile likelihood ratio.
            ``"bootstrap"`` calibrates that ratio's signed root by resampling at the bound
            (DiCiccio, Martin and Stern, 2001), which holds its level from five failures.
            ``"auto"`` resamples unless failures are in the hundreds, and takes Wald's bounds if
            they are in the thousands. The Cox model, clusters and sampling weights have only those.

        Returns
        -------
        DataFrame
            It has the columns ``failed``, ``estimate``, ``lower`` and ``upper``, after ``row``,
            the label in ``X``, and ``given``, if those are passed.
            A bound that does not exist is 0 or infinite.
            Ages are in days if the times were timedeltas. ``attrs["method"]`` names the method.

        Examples
        --------
        >>> from exptests import LifetimeModel, datasets
        >>> model = LifetimeModel("weibull", random_state=0)
        >>> model = model.fit(datasets.load_locomotive_controls(), "time", "event")
        >>> model.quantile(0.1, bound="lower").round(1)
           failed  estimate  lower  upper
        0     0.1      69.9   55.9    inf
        """
        wanted = Confidence(level, bound, method)
        return self._ask(lambda model, X: model.quantile(failed, X, given, wanted), X)

    @entry_point
    def survival(
        self,
        times: Any,
        X: Any = None,
        *,
        given: Any = None,
        level: float = 0.95,
        bound: str = "two-sided",
        method: str = "auto",
    ) -> pd.DataFrame:
        """The share of the units that outlive each age, or reliability, with confidence bounds.

        A Cox model refuses to cross an age at which no unit was at risk, or to go past the data.

        Parameters
        ----------
        times : float, timedelta, or a list of them
            The ages. If the model was fitted to timedeltas, numbers are days.
        X, given, level, bound, method
            As in `quantile`.

        Returns
        -------
        DataFrame
            As from `quantile`, with ``time`` in place of ``failed``.
        """
        wanted = Confidence(level, bound, method)
        return self._ask(lambda model, X: model.survival(times, X, given, wanted), X)

    @entry_point
    def mean_life(
        self,
        X: Any = None,
        *,
        horizon: Any = None,
        given: Any = None,
        level: float = 0.95,
        bound: str = "two-sided",
        method: str = "auto",
    ) -> pd.DataFrame:
        """The mean life, which is the area under the survival curve, with confidence bounds.

        Parameters
        ----------
        horizon : float or timedelta, optional
            With it, the restricted mean: the time lived up to that age. A Cox model needs one.
        X, given, level, bound, method
            As in `quantile`.

        Returns
        -------
        DataFrame
            As from `survival`. Its ``time`` is the horizon, which is infinite if none is given.
        """
        wanted = Confidence(level, bound, method)
        return self._ask(lambda model, X: model.mean_life(horizon, X, given, wanted), X)
