"""Cox-Snell residuals as a step of a pipeline."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from exptests._calibration.seeds import Seed
from exptests._data.columns import RESIDUAL_COLUMN
from exptests._estimator import Estimator
from exptests._models.design import Design, check_groups
from exptests._models.fitting import fit_model
from exptests._models.frames import read_regression_data
from exptests._types import Array


@dataclass(kw_only=True, eq=False, repr=False)
class CoxSnellResiduals(TransformerMixin, Estimator):  # type: ignore[misc]  # no types
    """Turn covariates and times into Cox-Snell residuals, r = H(t | x) (Cox and Snell, 1968).

    The output is a DataFrame with the columns ``cox_snell_residual``, ``event`` and, with
    delayed entry, ``entry``. It is for plots and further analysis. A test refuses it, because a
    p-value that ignores the fit is far too large: use `CoxSnellAdapter` to test.

    Parameters
    ----------
    model, formula
        As in `CoxSnellAdapter`.

    Attributes
    ----------
    coef_, shape_, scale_
        As in `CoxSnellAdapter`.

    Examples
    --------
    >>> from exptests import datasets
    >>> residuals = CoxSnellResiduals().fit_transform(datasets.load_ph_weibull(), "time")
    >>> list(residuals.columns), round(float(residuals.cox_snell_residual.mean()), 6)
    (['cox_snell_residual', 'event'], 1.0)
    """

    model: str = "weibull"
    formula: str | None = None

    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED}

    def fit(self, X: Any, times: Any, events: Any = None, *, entry: Any = None) -> Self:
        """Fit the model. The arguments are those of `CoxSnellAdapter.fit`."""
        self._forget_fit()
        outcome = {"times": times, "events": events, "entry": entry}
        frame, sample = read_regression_data(X, outcome)
        design = Design(frame, self.formula)
        check_groups(design.frame, sample)
        fit = fit_model(self.model, design.matrix, sample, Seed(0))
        names = {name: label for name, label in outcome.items() if isinstance(label, str)}
        return self._record_fit(
            **fit.parameters(),
            _design_=design,
            _regression_=fit.regression,
            _names_=names,
            _late_entry_=entry is not None,
        )

    def transform(
        self, X: Any, times: Any = None, events: Any = None, *, entry: Any = None
    ) -> pd.DataFrame:
        """The residuals of any rows. Columns that `fit` was given by name are found again."""
        check_is_fitted(self)
        given = {"times": times, "events": events, "entry": entry}
        outcome = {k: self._names_.get(k) if v is None else v for k, v in given.items()}
        frame, sample = read_regression_data(X, outcome, for_fit=False)
        covariates = self._design_.apply(frame).to_numpy(dtype=np.float64)
        hazard = self._regression_.cumulative_hazard
        columns = [hazard(covariates, sample.times), sample._failed]
        if self._late_entry_:
            columns.append(hazard(covariates, sample.times - sample._follow_up))
        return pd.DataFrame(
            dict(zip(self.get_feature_names_out(), columns, strict=True)),
            index=X.index if isinstance(X, pd.DataFrame | pd.Series) else None,
        )

    def fit_transform(
        self, X: Any, times: Any, events: Any = None, *, entry: Any = None
    ) -> pd.DataFrame:
        """Fit the model, and return the residuals of the same rows."""
        return self.fit(X, times, events, entry=entry).transform(X, times, events, entry=entry)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the output's columns."""
        check_is_fitted(self)
        return np.array([RESIDUAL_COLUMN, "event", "entry"][: 2 + self._late_entry_], dtype=object)
