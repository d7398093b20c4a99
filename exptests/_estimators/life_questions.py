"""The three questions that a model, a check and a comparison all answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import pandas as pd

from exptests._estimators.predictions import Predictions
from exptests._prediction.request import Confidence

# From a model's predictions and the user's covariates to a table.
Question = Callable[[Predictions, Any], pd.DataFrame]


class LifeQuestions(ABC):
    @abstractmethod
    def _ask(self, question: Question, X: Any) -> pd.DataFrame: ...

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
