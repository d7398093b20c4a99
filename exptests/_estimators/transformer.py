"""Cox-Snell residuals as a step of a pipeline."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from exptests._calls import named_outcome
from exptests._data.arguments import read_arguments
from exptests._data.columns import RESIDUAL_COLUMN
from exptests._data.tables import width_without_labels
from exptests._data.validation import read_lifetimes
from exptests._diagnosis.fit_call import Call
from exptests._estimator import Estimator, forget_fit, record_fit
from exptests._fitting.fit_model import unbounded_cautions
from exptests._lifetimes.registry import standard_name
from exptests._messages import as_warnings, emit
from exptests._prediction.parameters import fitted_parameters
from exptests._recording.readings import Recording, read_like
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK


@dataclass(kw_only=True, eq=False, repr=False)
class CoxSnellResiduals(TransformerMixin, Estimator):  # type: ignore[misc]  # no types
    """Turn covariates and times into Cox-Snell residuals, r = H(t | x) (Cox and Snell, 1968).

    The output is a DataFrame with the columns ``cox_snell_residual``, ``event`` and, with
    delayed entry, ``entry``. A failure in an interval, or in the cell of a rounded time, gets its
    mean residual there. The output is for plots and further analysis. A test refuses it, because a
    p-value that ignores the fit is far too large: use `CoxSnellAdapter` to test.

    Parameters
    ----------
    model, formula, resolution, rounding, censored_times
        As in `LifetimeModel`, of which ``model`` is the distribution.

    Attributes
    ----------
    coef_, shape_, scale_
        As in `LifetimeModel`.

    Examples
    --------
    >>> from exptests import datasets
    >>> residuals = CoxSnellResiduals().fit_transform(datasets.load_ph_weibull(), "time")
    >>> list(residuals.columns), round(float(residuals.cox_snell_residual.mean()), 6)
    (['cox_snell_residual', 'event'], 1.0)
    """

    model: str = "weibull"
    formula: str | None = None
    resolution: Any = "auto"
    rounding: str = "auto"
    censored_times: str = "auto"

    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED}

    def fit(
        self,
        X: Any,
        times: Any,
        events: Any = None,
        *,
        entry: Any = None,
        counts: Any = None,
        upper: Any = None,
    ) -> Self:
        """Fit the model. The arguments are those of `CoxSnellAdapter.fit`."""
        forget_fit(self)
        outcome = named_outcome(times, events, entry, counts, upper)
        with PANDAS_LOCK:
            arguments = read_arguments(X, outcome)
            name = standard_name(self.model)
            inputs, model = Call(
                name, arguments.X, arguments.given, Recording.of(self), self.formula
            ).fit()
            emit(model.record.messages + unbounded_cautions(model))
            return record_fit(
                self,
                **fitted_parameters(model),
                _new_rows_=inputs.new_rows(X),
                _fitted_model_=model,
                _names_=arguments.labels,
                _censored_=not inputs.record.events.all(),
                _late_entry_=entry is not None,
                _unit_=inputs.record.unit,
            )

    def transform(
        self, X: Any, times: Any = None, events: Any = None, *, entry: Any = None, upper: Any = None
    ) -> pd.DataFrame:
        """The residuals of any rows. Columns that `fit` was given by name are found again.

        Events or entry times that `fit` had and these rows lack are missing values in the output.
        """
        check_is_fitted(self)
        given = {"times": times, "events": events, "entry": entry, "upper": upper}
        outcome = {k: self._names_.get(k) if v is None else v for k, v in given.items()}
        with PANDAS_LOCK:
            self._new_rows_.check_width(width_without_labels(X), type(self).__name__)
            arguments = read_arguments(X, outcome)
            record = read_lifetimes(arguments, needs_events=False)
            record = read_like(record, self._fitted_model_.record)
            frame = arguments.frame.reindex(range(record.n_rows))
            covariates = self._new_rows_.matrix(frame).to_numpy(dtype=np.float64)
            hazard = self._fitted_model_.cumulative_hazard
            columns = [self._fitted_model_.residuals_of(covariates, record), record.events]
            if self._late_entry_:
                columns.append(hazard(covariates, record.start))
            texts = []
            if self._censored_ and not arguments.has_events:
                columns[1] = pd.array([pd.NA] * record.n_rows, dtype="boolean")
                texts.append("The fit had events, and these rows have none: pass events=.")
            if self._late_entry_ and outcome["entry"] is None:
                columns[2] = np.full(record.n_rows, np.nan)
                texts.append("The fit had entry times, and these rows have none: pass entry=.")
            if record.entry is not None and not self._late_entry_:
                texts.append("entry is not in the output, as the fit had none: give it to fit.")
            if record.unit != self._unit_:
                texts.append(
                    "times holds timedeltas, which are read in days, in only one of fit and "
                    "transform: give the same kind to both."
                )
            emit(as_warnings(*texts))
            return pd.DataFrame(
                dict(zip(self.get_feature_names_out(), columns, strict=True)),
                index=arguments.index,
            )

    def fit_transform(
        self,
        X: Any,
        times: Any,
        events: Any = None,
        *,
        entry: Any = None,
        counts: Any = None,
        upper: Any = None,
    ) -> pd.DataFrame:
        """Fit the model, and return the residuals of the same rows."""
        self.fit(X, times, events, entry=entry, counts=counts, upper=upper)
        return self.transform(X, times, events, entry=entry, upper=upper)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the output's columns."""
        check_is_fitted(self)
        return np.array([RESIDUAL_COLUMN, "event", "entry"][: 2 + self._late_entry_], dtype=object)
