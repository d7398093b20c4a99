"""The estimators of Cox-Snell residuals.

`CoxSnellAdapter` checks a regression model by testing whether they are exponential.
`CoxSnellResiduals` only computes them, as a scikit-learn transformer.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from exptests._base_estimator import (
    Estimator,
    clear_fitted_attributes,
    named_outcome,
    set_fitted_attributes,
)
from exptests._checks.model.fit_call import FitCall, LabelledFit
from exptests._data.arguments import read_arguments
from exptests._data.columns import RESIDUAL_COLUMN, width_without_labels
from exptests._data.read_record import read_lifetimes
from exptests._data.rounding_step import EXACT
from exptests._distributions.registry import standard_name
from exptests._estimators.lifetime_model import LifetimeModel
from exptests._estimators.model_estimator import ModelEstimator
from exptests._intervals.parameters import fitted_parameters
from exptests._messages import as_warnings, emit
from exptests._models.fit_model import unbounded_warnings
from exptests._recording.readings import Recording, read_like
from exptests._report.plots.probability_plot import plot_panel
from exptests._resampling.bootstrappers import Bootstrapper
from exptests._statistics.procedure import Procedure, describe, solve
from exptests._types import Array, RandomState
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class CoxSnellAdapter(ModelEstimator):
    """Check a survival model by testing whether its Cox-Snell residuals are exponential.

    The residuals are r_i = H(t_i | x_i), the fitted cumulative hazard (Cox and Snell, 1968).
    Fitting changes their null distribution, so every resample is drawn from the fitted model, with
    the covariates fixed, and is refitted, as in Smuts, Allison and Santana (2019). Large samples
    take the limit of that distribution (Durbin, 1973).

    Parameters
    ----------
    test : GoFTest or GoFSuite, optional
        It is cloned. `HazardShapeTest` by default.
    model, formula, strata, ties
        As in `ModelCheck`.
    bootstrapper, resolution, rounding, censored_times, random_state
        As in `GoFTest`; left at their defaults, the test's are used. The rounding is that of
        the times, which the Cox model takes as they are recorded.

    Attributes
    ----------
    result_ : GoFResult
    test_ : GoFTest or GoFSuite
        The fitted clone.
    residuals_, events_ : ndarray
        The residual of each row, and whether it is a failure, in the input's order. A failure
        in a cell or an interval has its mean residual there.
    fitted_ : LifetimeModel
        The model that was checked.
    coef_, shape_, scale_
        Those of ``fitted_``.
    model_ : lifelines fitter
        Fitted to the same data when first read, starting from the estimate above. For the Gompertz
        and the further distributions, reading it raises an ``AttributeError``. After `from_fitted`
        on another package's model, it is that model.

    Examples
    --------
    >>> from exptests import ConditionalMomentTest, datasets
    >>> check = CoxSnellAdapter(ConditionalMomentTest(), random_state=0)
    >>> check.fit(datasets.load_ph_lognormal(), "time").result_.reject()
    True
    >>> round(check.shape_, 3)
    0.854
    """

    test: Procedure | None = None
    _: KW_ONLY
    model: str | LifetimeModel = "weibull"
    formula: str | None = None
    strata: Any = None
    ties: str = "auto"
    bootstrapper: Bootstrapper | None = None
    resolution: Any = "auto"
    rounding: str = "auto"
    censored_times: str = "auto"
    random_state: RandomState = None

    @classmethod
    @entry_point
    def from_fitted(
        cls,
        model: Any,
        df: Any = None,
        test: Procedure | None = None,
        *,
        y: Any = None,
        **parameters: Any,
    ) -> Self:
        """Check a model that is fitted already. It is left untouched.

        Parameters
        ----------
        model : fitted model
            A `LifetimeModel`, which needs no ``df``.
            Of lifelines: a Weibull, log-normal, log-logistic or generalised gamma fitter, with
            covariates or without; a ``MixtureCureFitter`` on a Weibull or a log-normal; an
            ``ExponentialFitter``, a ``CoxPHFitter`` with the Breslow baseline, or a
            ``CoxTimeVaryingFitter``. Of scikit-survival: a ``CoxPHSurvivalAnalysis`` or a
            ``CoxnetSurvivalAnalysis``, alone or ending a pipeline. Of statsmodels: the results of
            a ``PHReg``. A penalised fit is checked without its penalty.
        df : DataFrame
            The data that it was fitted to, in any order. Optional for a univariate fitter and for
            statsmodels.
        test : GoFTest or GoFSuite, optional
            `HazardShapeTest` by default.
        y : structured array, optional
            For scikit-survival: the events and times, unless they are columns of ``df``.
        **parameters
            Any but ``model``, ``formula``, ``strata`` and ``ties``, which the fit gives.
        """
        return cls._from_fitted(model, df, y, test=test, **parameters)

    @entry_point
    def plot(self) -> "Figure":
        """Draw a panel of diagnostic plots of the residuals."""
        return plot_panel(self)

    def _check(self, test: Procedure, fit: LabelledFit) -> dict[str, Any]:
        if not (record := fit.model.record).is_simple_sample:
            cause = "clusters, or repeated failures," if record.clustered else "sampling weights,"
            raise ValueError(
                f"The data have {cause} but a test of the pooled residuals needs independent units "
                "that count alike: use ModelCheck, which allows for them."
            )
        statistic, settings = describe(test)
        exits_are_exact = settings.censored_times == EXACT or settings.resolution is None
        messages = fit.model.residual_test_messages(exits_are_exact) + fit.problem.messages
        attributes = solve(statistic, replace(fit.problem, messages=messages), settings)
        return attributes | {"test_": set_fitted_attributes(test, **attributes)}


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

    # A pipeline passes it by position, as y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED}

    @entry_point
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
        clear_fitted_attributes(self)
        outcome = named_outcome(times, events, entry, counts, upper)
        arguments = read_arguments(X, outcome)
        name, recording = standard_name(self.model), Recording.of(self)
        inputs, model = FitCall(name, arguments.X, arguments.given, recording, self.formula).fit()
        emit(model.record.messages + unbounded_warnings(model))
        return set_fitted_attributes(
            self,
            **fitted_parameters(model),
            _new_rows_=inputs.new_rows(X),
            _fitted_model_=model,
            _outcome_labels_=arguments.labels,
            _has_censoring_=not inputs.record.events.all(),
            _has_entry_=entry is not None,
            _time_unit_=inputs.record.unit,
        )

    @entry_point
    def transform(
        self, X: Any, times: Any = None, events: Any = None, *, entry: Any = None, upper: Any = None
    ) -> pd.DataFrame:
        """The residuals of any rows. Columns that `fit` was given by name are found again.

        Events or entry times that `fit` had and these rows lack are missing values in the output.
        """
        check_is_fitted(self)
        given = {"times": times, "events": events, "entry": entry, "upper": upper}
        outcome = {
            name: self._outcome_labels_.get(name) if value is None else value
            for name, value in given.items()
        }
        self._new_rows_.check_width(width_without_labels(X), type(self).__name__)
        model, arguments = self._fitted_model_, read_arguments(X, outcome)
        record = read_like(read_lifetimes(arguments, needs_events=False), model.record)
        frame = arguments.frame.reindex(range(record.n_rows))
        covariates = self._new_rows_.matrix(frame).to_numpy(dtype=np.float64)

        columns = {RESIDUAL_COLUMN: model.residuals_of(covariates, record), "event": record.events}
        warnings = []
        if self._has_censoring_ and not arguments.has_events:
            columns["event"] = pd.array([pd.NA] * record.n_rows, dtype="boolean")
            warnings.append("The fit had events, and these rows have none: pass events=.")
        if self._has_entry_ and outcome["entry"] is None:
            columns["entry"] = np.full(record.n_rows, np.nan)
            warnings.append("The fit had entry times, and these rows have none: pass entry=.")
        elif self._has_entry_:
            columns["entry"] = model.cumulative_hazard(covariates, record.start)
        elif record.entry is not None:
            warnings.append("entry is not in the output, as the fit had none: give it to fit.")
        if record.unit != self._time_unit_:
            warnings.append(
                "times holds timedeltas, which are read in days, in only one of fit and "
                "transform: give the same kind to both."
            )
        emit(as_warnings(*warnings))
        return pd.DataFrame(columns, index=arguments.index)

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
        names = [RESIDUAL_COLUMN, "event"]
        if self._has_entry_:
            names.append("entry")
        return np.array(names, dtype=object)
