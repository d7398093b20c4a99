"""The ``fit`` that takes a table of covariates."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.metadata_routing import UNUSED

from exptests._calls import MODEL_CALLS, named_outcome, shows_calls
from exptests._data.arguments import Arguments, read_model_arguments
from exptests._estimator import Estimator, forget_fit, record_fit
from exptests._warnings import PANDAS_LOCK


def features_of(arguments: Arguments) -> dict[str, Any]:
    """Return scikit-learn's attributes for the columns of ``X``."""
    found: dict[str, Any] = {"n_features_in_": arguments.frame.shape[1]}
    labels = list(getattr(arguments.X, "columns", [None]))
    if all(isinstance(label, str) for label in labels):
        found["feature_names_in_"] = np.array(labels, dtype=object)
    return found


class TakesCovariates(Estimator, ABC):
    """The ``fit`` of a model, and of all that check or compare models."""

    # A pipeline passes it by position, as y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED}

    @shows_calls(MODEL_CALLS)
    def fit(
        self,
        X: Any = None,
        times: Any = None,
        events: Any = None,
        *,
        entry: Any = None,
        counts: Any = None,
        upper: Any = None,
        groups: Any = None,
        weights: Any = None,
        y: Any = None,
    ) -> Self:
        """Fit the model, check it, and set ``result_``.

        With no covariates, call it as a test's: ``fit(times)`` or ``fit(times, events)``.

        Parameters
        ----------
        X : DataFrame, array or None
            The covariates. Text and categorical columns are dummy-coded.
        times, events, entry, counts, upper : array-like, str or int
            As in `GoFTest.fit`, or the label of a column of ``X``, which is then no covariate.
            With ``entry``, a row may be one (entry, times] interval of a unit whose covariates
            change.
        groups : array-like, str or int, optional
            Labels that mark the rows of one unit, which may not overlap; or those of one cluster
            of units that may be dependent, such as a batch or a family.
        weights : array-like, str or int, optional
            Sampling weights. For numbers of identical units, use ``counts``. `CoxSnellAdapter`
            takes neither weights nor clusters.
        y : structured array, optional
            scikit-learn's name for ``times``.
        """
        forget_fit(self)
        if y is not None and times is not None:
            raise ValueError("y is another name for times, and both were given: leave one out.")
        outcome = named_outcome(
            times if y is None else y, events, entry, counts, upper, groups, weights
        )
        with PANDAS_LOCK:
            arguments = read_model_arguments(X, outcome)
        return record_fit(self._fit(arguments), **features_of(arguments))

    @abstractmethod
    def _fit(self, arguments: Arguments) -> Self: ...
