"""A fitted model's quantiles, survival, mean life and forecasts, as the tables that the user gets.

`PredictionMethods` has the public methods, which a model, a check and a comparison share.
`Predictions` serves them for one fit: it reads the arguments, calls the fit's `Predictor`, and
labels the result.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from exptests._checks.model.fit_call import LabelledFit
from exptests._data.columns import is_table, read_frame
from exptests._design.new_rows import NewUnits
from exptests._estimators.forecasting import ForecastRequest
from exptests._intervals.contrasts import DIFFERENCE, RATIO
from exptests._intervals.predictor import Comparison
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
from exptests._parameter_checks import check_choice
from exptests._types import Array
from exptests._work.host import entry_point

# The names of an answer's own columns. A covariate of such a name gains an underscore.
_OWN_COLUMNS = (
    "model",
    "cause",
    "row",
    "given",
    "failed",
    "time",
    "estimate",
    "lower",
    "upper",
    "pvalue",
)


@dataclass(frozen=True, eq=False)
class Subjects:
    """The units to predict for.

    Attributes
    ----------
    labels : the user's labels of their rows; None if the model has no covariates.
    values : the user's own values of their covariates, with which the answers are labelled too.
    given : the age that each is known to have reached, shape (n_units,).
    last_age : the age up to which each one's covariates can hold. It is infinite unless some
        covariate is a function of time, such as a period of follow-up.
    """

    units: NewUnits
    labels: pd.Index | None
    values: pd.DataFrame
    given: Array
    last_age: Array

    def tabulate(self, answers: Array, name: str, at: Array, question: "Question") -> pd.DataFrame:
        """Label the estimates and bounds of each unit in turn, ``at`` each value of this name."""
        table = pd.DataFrame(answers, columns=["estimate", "lower", "upper"])
        table.insert(0, name, np.resize(at, len(table)))
        if question.given is not None:
            table.insert(0, "given", self.given.repeat(at.size))
        if self.labels is not None:
            values = self.values.iloc[np.arange(len(self.values)).repeat(at.size)]
            values = values.rename(columns={label: f"{label}_" for label in _OWN_COLUMNS})
            table = pd.concat([values.set_axis(table.index), table], axis=1)
            table.insert(0, "row", self.labels.to_flat_index().repeat(at.size))
        return table


@dataclass(frozen=True, eq=False)
class Question:
    """The arguments that ``quantile``, ``survival`` and ``mean_life`` share."""

    X: Any
    given: Any
    confidence: Confidence
    versus: Any
    contrast: str

    def __post_init__(self) -> None:
        check_choice("contrast", self.contrast, (RATIO, DIFFERENCE))


@dataclass(frozen=True, eq=False)
class Predictions:
    """The predictions of one fit. Any ``warnings`` are raised with every table of bounds."""

    fit: LabelledFit
    warnings: Messages = ()

    def quantile(self, failed: Any, question: Question) -> pd.DataFrame:
        shares, subjects = read_shares(failed), self.read_subjects(question.X, question.given)
        table = self._table(Quantile, shares, subjects, question, oldest=np.inf)
        if question.versus is None:
            # Nothing is known of a unit past the age at which its covariates would have to change.
            last_age = subjects.last_age.repeat(shares.size)
            table["estimate"] = table.estimate.mask(table.estimate > last_age)
            table["lower"] = table.lower.clip(upper=last_age)
            table["upper"] = table.upper.mask(table.upper > last_age, np.inf)
        return table

    def survival(self, times: Any, question: Question) -> pd.DataFrame:
        ages = read_ages(times, "times", self.fit.model.record.unit)
        subjects = self.read_subjects(question.X, question.given, oldest=ages.max())
        return self._table(Survival, ages, subjects, question, oldest=ages.max())

    def mean_life(self, horizon: Any, question: Question) -> pd.DataFrame:
        age = (
            np.inf if horizon is None else read_age(horizon, "horizon", self.fit.model.record.unit)
        )
        subjects = self.read_subjects(question.X, question.given, oldest=age)
        if subjects.given.max() >= age:
            raise ValueError(
                f"horizon={horizon!r} is not after the age in given, and both count from new: give "
                "a later horizon."
            )
        quantity = MeanLife if horizon is None else RestrictedMeanLife
        return self._table(quantity, np.full(1, age), subjects, question, oldest=age)

    def forecast(self, request: ForecastRequest) -> pd.DataFrame:
        readings = [[draws] for draws in self.fit.predictor.hazard_draws]
        return request.answer([self.fit], readings, self.warnings)

    def risk_scores(self, X: Any) -> Array:
        """Return a score that rises with each row's risk, shape (n_rows,)."""
        model = self.fit.model
        if not model.labels:
            return np.zeros(1 if X is None else len(read_frame(X)))
        covariates = self.fit.new_rows.read(X, model.columns)[0].covariates
        if model.roles.is_plain:
            return np.asarray(covariates @ model.coefficients(model.estimate.theta))
        # The curves may cross, so they are ranked at one age.
        record = model.record
        age = np.median(record.end.repeat(record.units_per_row * record.events))
        return np.asarray(
            np.log(model.cumulative_hazard(covariates, np.full(len(covariates), age)))
        )

    def survival_curves(self, X: Any, times: Any, given: Any) -> pd.DataFrame:
        """Return the survival without bounds: a row for each time, and a column for each unit."""
        model, record = self.fit.model, self.fit.model.record
        ages = np.unique(record.times) if times is None else read_ages(times, "times", record.unit)
        # Without covariates, all the rows of a table have the same curve.
        share_one_curve = is_table(X) and not model.labels
        subjects = self.read_subjects(None if share_one_curve else X, given)
        survival = self.fit.predictor.survival_curves(ages, subjects.units, subjects.given)
        survival = np.where(ages[:, None] <= subjects.last_age, survival, np.nan)
        if not share_one_curve:
            return pd.DataFrame(survival, ages, subjects.labels)
        labels = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(X))
        return pd.DataFrame(np.broadcast_to(survival, (ages.size, len(X))), ages, labels, copy=True)

    def read_subjects(self, X: Any, given: Any, oldest: float = 0.0) -> Subjects:
        """Read the units, whose covariates must hold up to the ``oldest`` age that is asked for."""
        model, new_rows = self.fit.model, self.fit.new_rows
        units, labels = new_rows.read(X, model.columns)
        ages = read_given(given, None if labels is None else labels.size, model.record)
        if labels is None:
            no_covariates = NewUnits.of(np.zeros((ages.size, 0)))
            for_life = np.full(ages.size, np.inf)
            return Subjects(no_covariates, None, pd.DataFrame(), ages, for_life)
        frame = new_rows.table(X)[0]
        last_age = self.fit.time_columns.last_ages(frame, ages, oldest)
        return Subjects(units, labels, frame[new_rows.labels], ages, last_age)

    def _read_versus(self, versus: Any, subjects: Subjects, oldest: float) -> Subjects:
        """Read the unit with which each subject is compared. It has that one's other covariates."""
        if subjects.labels is None:
            raise ValueError(
                "versus was given, but the model has no covariates, so all units are alike: fit it "
                "with the column of the groups, as in formula='arm'."
            )
        changes, own = self.fit.new_rows.changes(versus, "versus"), subjects.values
        if len(changes) not in (1, len(own)):
            raise ValueError(
                f"versus has {len(changes):,} rows, and X has {len(own):,}: give one unit to "
                "compare them all with, or one for each."
            )
        changes = changes.iloc[np.resize(np.arange(len(changes)), len(own))].set_axis(own.index)
        others = self.read_subjects(own.assign(**changes), subjects.given, oldest)
        return replace(others, values=changes.add_prefix("versus_"))

    def _table(
        self,
        quantity: type[LifeQuantity],
        at: Array,
        subjects: Subjects,
        question: Question,
        oldest: float,
    ) -> pd.DataFrame:
        """Return the estimates and bounds, with a row for each unit ``at`` each share or age."""
        versus, values = None, subjects.values
        if question.versus is not None:
            others = self._read_versus(question.versus, subjects, oldest)
            versus, values = (
                Comparison(others.units, question.contrast),
                pd.concat([values, others.values], axis=1),
            )
        bounds = self.fit.predictor.life_intervals(
            quantity, at, subjects.units, question.confidence, subjects.given, versus
        )
        emit(bounds.messages + self.warnings)
        name = "failed" if quantity is Quantile else "time"
        table = replace(subjects, values=values).tabulate(bounds.values, name, at, question)
        if bounds.pvalues is not None:
            table["pvalue"] = bounds.pvalues
        table.attrs = {"method": ", ".join(bounds.methods), "unit": self.fit.model.record.unit}
        if versus is not None:
            table.attrs["contrast"] = versus.contrast
        return table


def predictions_of(estimator: BaseEstimator) -> Predictions:
    """Return the predictions of a fitted `LifetimeModel` or `ModelCheck`."""
    check_is_fitted(estimator)
    predictions: Predictions = vars(estimator)["_predictions_"]
    return predictions


# From one fit's predictions and the user's question to a table of estimates and bounds.
Tabulate = Callable[[Predictions, Question], pd.DataFrame]


class PredictionMethods:
    """A mixin with the methods ``quantile``, ``survival``, ``mean_life`` and ``forecast``."""

    def _predict(self, tabulate: Tabulate, question: Question) -> pd.DataFrame:
        """Return the table of the estimator's one fit. An estimator of several overrides this."""
        return tabulate(predictions_of(self), question)

    @entry_point
    def quantile(
        self,
        failed: Any,
        X: Any = None,
        *,
        given: Any = None,
        versus: Any = None,
        contrast: str = "ratio",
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
        versus : DataFrame or dict, optional
            A unit with which to compare those of ``X``, or one for each. It has their values of
            any covariates that it leaves out. The table then holds the contrasts.
        contrast : {"ratio", "difference"}, default "ratio"
            The value for ``X`` over, or less, that for ``versus``. In an accelerated test, the
            ratio is the acceleration factor.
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
            the label in ``X``, the unit's covariates, and ``given``, if those are passed. A
            contrast also has ``pvalue``, the two-sided p-value of no difference.
            A bound that does not exist is 0 or infinite.
            Ages are in days if the times were timedeltas. ``attrs["method"]`` names the method.

        Examples
        --------
        >>> from exptests import LifetimeModel, datasets
        >>> model = LifetimeModel("weibull", random_state=0)
        >>> model = model.fit(datasets.load_locomotive_controls(), "time", "event")
        >>> model.quantile(0.1, bound="lower").round(1)
           failed  estimate  lower  upper
        0     0.1      69.9   55.2    inf
        """
        question = Question(X, given, Confidence(level, bound, method), versus, contrast)
        return self._predict(lambda fit, asked: fit.quantile(failed, asked), question)

    @entry_point
    def survival(
        self,
        times: Any,
        X: Any = None,
        *,
        given: Any = None,
        versus: Any = None,
        contrast: str = "difference",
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
        X, given, versus, contrast, level, bound, method
            As in `quantile`, but a contrast is by default the difference.

        Returns
        -------
        DataFrame
            As from `quantile`, with ``time`` in place of ``failed``.
        """
        question = Question(X, given, Confidence(level, bound, method), versus, contrast)
        return self._predict(lambda fit, asked: fit.survival(times, asked), question)

    @entry_point
    def mean_life(
        self,
        X: Any = None,
        *,
        horizon: Any = None,
        given: Any = None,
        versus: Any = None,
        contrast: str = "difference",
        level: float = 0.95,
        bound: str = "two-sided",
        method: str = "auto",
    ) -> pd.DataFrame:
        """The mean life, which is the area under the survival curve, with confidence bounds.

        Parameters
        ----------
        horizon : float or timedelta, optional
            With it, the restricted mean: the time lived up to that age. A Cox model needs one.
        X, given, versus, contrast, level, bound, method
            As in `quantile`, but a contrast is by default the difference.

        Returns
        -------
        DataFrame
            As from `survival`. Its ``time`` is the horizon, which is infinite if none is given.
        """
        question = Question(X, given, Confidence(level, bound, method), versus, contrast)
        return self._predict(lambda fit, asked: fit.mean_life(horizon, asked), question)

    @entry_point
    def forecast(
        self,
        horizons: Any,
        X: Any = None,
        *,
        ages: Any = None,
        counts: Any = None,
        limit: Any = None,
        level: float = 0.95,
        bound: str = "two-sided",
    ) -> pd.DataFrame:
        """The number of units that will fail within each further time, with bounds on that count.

        A unit of age a fails within h with the chance 1 - S(a + h) / S(a), and the estimate is the
        sum of those chances (Escobar and Meeker, 1999). The bounds allow both for chance and for
        the error of the fit, by averaging over parameters that are drawn by their likelihood.

        Parameters
        ----------
        horizons : float, timedelta, or a list of them
            The further times, each counted from now.
        X, ages, counts : optional
            The covariates, the ages and the numbers of the units, each with one value for every row
            or one for all. The last two may be labels of columns of ``X``. With none of the three,
            the units are those that were still working in the fitted data, at the ages when they
            were last seen. Otherwise an age is by default 0, and a count 1.
        limit : float or timedelta, optional
            An age past which failures do not count, as when a warranty ends.
        level, bound
            As in `quantile`.

        Returns
        -------
        DataFrame
            It has the columns ``horizon``, ``estimate``, ``lower`` and ``upper``. The bounds are
            whole numbers, which the count may equal. A failed unit is not replaced.

        Examples
        --------
        >>> from exptests import LifetimeModel, datasets
        >>> model = LifetimeModel("weibull", random_state=0)
        >>> model = model.fit(datasets.load_locomotive_controls(), "time", "event")
        >>> model.forecast(20, level=0.9).round(1)
           horizon  estimate  lower  upper
        0     20.0      10.0    4.0   17.0
        """
        request = ForecastRequest(horizons, X, ages, counts, limit, Confidence(level, bound))
        question = Question(X, ages, request.confidence, None, DIFFERENCE)
        return self._predict(lambda fit, _: fit.forecast(request), question)
