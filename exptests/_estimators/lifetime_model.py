"""`LifetimeModel`: a regression model of lifetimes, which is fitted and predicts.

`TakesCovariates` has the ``fit`` that it shares with the estimators that check models. Those fit
their own `LifetimeModel` through the functions at the end of this module.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.metadata_routing import UNUSED

from exptests._base_estimator import (
    MODEL_CALLS,
    Estimator,
    clear_fitted_attributes,
    explains_wrong_calls,
    named_outcome,
    set_fitted_attributes,
)
from exptests._checks.model.curves import ClusteredLifetimes, Curves
from exptests._checks.model.fit_call import FitCall, LabelledFit
from exptests._data.arguments import Arguments, read_arguments, read_model_arguments
from exptests._data.read_record import read_lifetimes
from exptests._data.record import TieSensitivity
from exptests._design.matrix import as_labels
from exptests._estimators.predicting import PredictionMethods, Predictions, predictions_of
from exptests._intervals.parameters import covariance_table, fitted_parameters
from exptests._intervals.predictor import Predictor
from exptests._intervals.term_tests import term_tests
from exptests._messages import emit
from exptests._models.fit_model import read_model_name
from exptests._models.model_data import has_changing_covariates
from exptests._parameter_checks import check_number
from exptests._pvalues.statistic import Settings
from exptests._recording.readings import Recording
from exptests._report.plots.probability_plot import plot_estimates
from exptests._report.summary import model_summary
from exptests._statistics.procedure import plot_data_of
from exptests._types import Array, RandomState
from exptests._work.host import entry_point
from exptests._work.seeds import Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def feature_attributes(arguments: Arguments) -> dict[str, Any]:
    """Return scikit-learn's fitted attributes for the columns of ``X``."""
    attributes: dict[str, Any] = {"n_features_in_": arguments.frame.shape[1]}
    labels = getattr(arguments.X, "columns", None)
    if labels is not None and all(isinstance(label, str) for label in labels):
        attributes["feature_names_in_"] = np.array(list(labels), dtype=object)
    return attributes


class TakesCovariates(Estimator, ABC):
    """The base of a model, and of all that check or compare models: it has their ``fit``."""

    # A pipeline passes it by position, as y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED}

    @entry_point
    @explains_wrong_calls(MODEL_CALLS)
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
        clear_fitted_attributes(self)
        if y is not None and times is not None:
            raise ValueError("y is another name for times, and both were given: leave one out.")
        outcome = named_outcome(
            times if y is None else y, events, entry, counts, upper, groups, weights
        )
        arguments = read_model_arguments(X, outcome)
        return set_fitted_attributes(self._fit(arguments), **feature_attributes(arguments))

    @abstractmethod
    def _fit(self, arguments: Arguments) -> Self:
        """Fit to the arguments once they have been read, and set the fitted attributes."""


@dataclass(eq=False, repr=False)
class LifetimeModel(PredictionMethods, TakesCovariates):
    """A parametric or Cox model of lifetimes, with bounds that hold from a few failures.

    It maximises Σ [d_i log h(t_i | x_i) - H(t_i | x_i)], where h is the hazard, H its integral and
    d_i marks a failure (Meeker and Escobar, 1998); or else Cox's (1972) partial likelihood. Fitting
    tests nothing: to see whether the model holds, give it to `ModelCheck`.

    Parameters
    ----------
    distribution : str, default "weibull"
        One of ``"weibull"``, ``"exponential"``, ``"lognormal"``, ``"loglogistic"``, ``"gamma"``,
        ``"gompertz"`` and ``"cox"``, or of the further distributions below, in any letter case.

        With z = shape log(t / scale) + x·coef, H is exp(z) for the Weibull and the
        exponential, -log Φ(-z) for the log-normal and log(1 + exp(z)) for the log-logistic. For
        the gamma it is -log Q(shape, exp(x·coef) t / scale), with Q the gamma distribution's upper
        tail. The Gompertz hazard is rate exp(shape t + x·coef), and its shape may be
        negative. The Cox model's is H₀(t) exp(x·coef), with H₀ left free.

        ``"gengamma"`` is Prentice's (1974) generalised gamma. In ``"spline-1"`` to ``"spline-3"``,
        log H is a natural cubic spline in log t with 1 to 3 inner knots (Royston and Parmar,
        2002). ``"weibull-threshold"`` and ``"exponential-threshold"`` have t - threshold for t.
        ``"weibull-cure"`` and ``"lognormal-cure"`` have the survival cured + (1 - cured) S(t), and
        ``"weibull-mixture"`` has share_1 S_1(t) + (1 - share_1) S_2(t).
    formula : str, optional
        The covariates, as in ``"ns(age, 3) + C(stage)"``. By default every other column of ``X``,
        which is also what ``.`` stands for, as in ``". - id"``.
    strata : str or list of str, optional
        Columns whose groups each have their own Cox baseline, or their own values of all the
        distribution's parameters. A formula may have them in products.
    ancillary : dict, optional
        A formula for any parameter but the location, as in ``{"shape": "arm"}`` or
        ``{"cured": "arm"}``. It acts on the parameter's logarithm, on the logit of a share, or on
        a parameter of either sign itself. With it, or with a parametric model's strata, ``formula``
        acts likewise on the location: its coefficients are log time ratios, as in R's flexsurv.
    periods : dict, optional
        The ages at which a term's effect may change, as in ``{"arm": [90, 365]}``. Each period
        gets its own hazard ratio, so hazards must otherwise be proportional. A failure at a cut is
        in the period before it. A parametric baseline also gets a step at each cut.
    fixed : dict, optional
        Known values of any parameters or coefficients, by their names in ``estimates_``, as in
        ``{"shape": 2}``. A model that fits only its scale needs no failure. If that is the
        exponential, or a Weibull of known shape, it has the standards' chi-square bounds (Nelson,
        1985). A coefficient has the sign and the scale that it would have in ``coef_``. It is not
        for the Cox model.
    ties : {"auto", "efron", "breslow"}, default "auto"
        The rule for tied failures in the Cox model. ``"auto"`` is Efron's, with Breslow's curve,
        unless either would be biased by a quarter of a standard error. The exact marginal
        likelihood (Kalbfleisch and Prentice, 1973) then takes its place.
    resolution, rounding, censored_times
        As in `GoFTest`. The Cox model takes the times as they are recorded, and reads only
        ``censored_times``.
    random_state : int, Generator or RandomState, optional
        The seed of resampled bounds. The fit itself is not random.

    Attributes
    ----------
    estimates_ : DataFrame
        A row for each coefficient and each parameter: ``parameter``, ``estimate``,
        ``standard_error``, and the 95% interval, ``lower`` to ``upper``. ``ratio``, with
        ``ratio_lower`` and ``ratio_upper``, is the hazard ratio, or if hazards are not proportional
        the time ratio. ``pvalue`` tests each coefficient against 0. With few failures the intervals
        are resampled, so the table is computed when first read.
    coef_ : Series
        By covariate. A positive coefficient shortens life, unless it is a log time ratio: in the
        generalised gamma, in the mixture, and where other parameters vary. Those parameters'
        coefficients have labels such as ``"shape: arm"``. That of a group with no failure is
        infinite.
    shape_, scale_ : float
        Not for the Cox model. ``scale_`` is for covariates at 0. Other models have their own
        parameters likewise, such as ``rate_``, ``threshold_`` or ``cured_``. A spline also has
        ``knots_``.
    covariance_ : DataFrame
        The large-sample covariance of the rows of ``estimates_``, each on its own scale. With
        clusters or sampling weights it is the sandwich.
    log_likelihood_, aic_ : float
        For the Cox model, those of the partial likelihood. AIC is as in `ModelComparison`.
    n_features_in_, feature_names_in_
        The columns of ``X``, as in scikit-learn.

    Examples
    --------
    >>> from exptests import datasets
    >>> model = LifetimeModel("weibull").fit(datasets.load_locomotive_controls(), "time", "event")
    >>> round(model.shape_, 2), round(model.scale_)
    (2.33, 183)
    """

    distribution: str = "weibull"
    _: KW_ONLY
    formula: str | None = None
    strata: Any = None
    ancillary: Any = None
    periods: Any = None
    fixed: Any = None
    ties: str = "auto"
    resolution: Any = "auto"
    rounding: str = "auto"
    censored_times: str = "auto"
    random_state: RandomState = None

    @explains_wrong_calls(MODEL_CALLS)
    def fit(  # type: ignore[override]  # scikit-learn asks for y as the second argument
        self,
        X: Any = None,
        y: Any = None,
        events: Any = None,
        *,
        entry: Any = None,
        counts: Any = None,
        upper: Any = None,
        groups: Any = None,
        weights: Any = None,
        times: Any = None,
    ) -> Self:
        """Fit the model. The arguments are those of `ModelCheck.fit`, where ``y`` is ``times``."""
        return super().fit(
            X,
            times,
            events,
            entry=entry,
            counts=counts,
            upper=upper,
            groups=groups,
            weights=weights,
            y=y,
        )

    @property
    @entry_point
    def estimates_(self) -> pd.DataFrame:
        predictor = fit_of(self).predictor
        table, pvalues = predictor.estimates().table, predictor.pvalues
        return table.assign(pvalue=pd.Series(pvalues, dtype=np.float64))

    @entry_point
    def term_tests(self) -> pd.DataFrame:
        """Test each term against no effect: a row for each, with ``chisq``, ``df`` and ``pvalue``.

        ``chisq`` is the likelihood ratio, between models that lack any products of the term. With
        few failures, a parametric model's p-value is resampled, and so is at least 0.0005. With
        clusters or sampling weights the test is Wald's, with the robust covariance. A term with
        periods has a second row, for whether its effect differs between them. The p-values are not
        adjusted.

        Examples
        --------
        >>> from exptests import datasets
        >>> model = LifetimeModel("cox").fit(datasets.load_ph_weibull(), "time")
        >>> list(model.term_tests().columns)
        ['chisq', 'df', 'pvalue']
        """
        fit = fit_of(self)
        if not (terms := fit.terms()):
            raise ValueError("The model has no covariates, and so no term to test.")
        return term_tests(fit.model, terms, fit.seed)

    @entry_point
    def predict(self, X: Any) -> Array:
        """A risk score for each row, as in scikit-survival: the higher, the sooner it fails.

        It is the linear predictor, so it ranks only the units of one Cox stratum. Where curves can
        cross, it is the log cumulative hazard at the failures' median age. For an age, see
        `quantile`.
        """
        predictions = predictions_of(self)
        if isinstance(X, np.ndarray) and X.ndim == 1 and len(predictions.fit.new_rows.labels) > 1:
            raise ValueError("X has one dimension. Reshape your data to have a row for each unit.")
        return predictions.risk_scores(X)

    @entry_point
    def predict_survival_function(
        self, X: Any = None, times: Any = None, *, given: Any = None
    ) -> pd.DataFrame:
        """The survival curves without bounds: a row for each time and a column for each unit.

        The arguments are those of `survival`, and ``times`` is by default those of the fit. A Cox
        model's curve is NaN at the ages that it does not reach.
        """
        return predictions_of(self).survival_curves(X, times, given)

    @entry_point
    def score(self, X: Any, y: Any, events: Any = None) -> float:
        """Harrell's concordance: the share of pairs in which the higher risk failed first.

        ``y`` and ``events`` are as ``times`` and ``events`` in `fit`. It judges only the ranking.
        `calibration_score` judges the curves.
        """
        from exptests._interop.lifelines_io.fitters import concordance

        arguments = read_arguments(X, named_outcome(y, events))
        record = read_lifetimes(arguments, needs_events=False)
        model = fit_of(self).model
        if not (arguments.has_events or model.record.events.all()):
            raise ValueError(
                "y has no events, though the fit had survivors, which would count as failures: "
                "pass events too, or give y as a structured array of (event, time)."
            )
        if has_changing_covariates(model.record, model.matrix):
            raise ValueError(
                "The model's covariates change with time, so its rows are not units whose lives "
                "can be ranked: compare such models by aic_."
            )
        if record.upper is not None:
            raise ValueError(
                "y holds intervals, which leave the order of the failures unknown: use "
                "calibration_score."
            )
        return concordance(record, self.predict(arguments.X))

    @entry_point
    def summary(self, level: float = 0.95) -> str:
        """Return a report to print, with intervals at this confidence ``level``."""
        fit, level = fit_of(self), check_number("level", level, below=1)
        return model_summary(
            fit.predictor, list(fit.call.strata_names), self.aic_, level, fit.call.cause
        )

    @entry_point
    def plot(self, *, level: float = 0.95) -> "Figure":
        """Draw a parametric model's probability plot, and each covariate's ratio."""
        fit, level = fit_of(self), check_number("level", level, below=1)
        return plot_estimates(self, fit.predictor, level)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.input_tags.sparse = True
        return tags

    def __dir__(self) -> list[str]:
        # A notebook's view reads all that is listed, and reading estimates_ can take resamples.
        return [name for name in super().__dir__() if name != "estimates_"]

    def _fit(self, arguments: Arguments) -> Self:
        # With this sensitivity, rounding is ignored only if the default check would ignore it.
        call = call_of(self, arguments, TieSensitivity.FIRST_FAILURES)
        fit_from_call(self, call, arguments, Seed.read(self.random_state))
        emit(fit_of(self).model.messages)
        return self


def _build_fitter(*arguments: Any) -> Any:
    from exptests._interop.lifelines_io.build_fitter import build_fitter

    return build_fitter(*arguments)


@dataclass(eq=False)
class LazyFitter:
    """The ``model_`` of a check: another package's ``fitter``, or a function to ``build`` one.

    It is built only when first read, since lifelines takes longer to import and fit than the whole
    check does.
    """

    build: Callable[[], Any] | None = None
    fitter: Any = None

    @entry_point
    def get(self) -> Any:
        if self.build is not None:
            self.fitter, self.build = self.build(), None
        return self.fitter


def is_default(parameter: str, value: object) -> bool:
    """Say whether this is the default value of a parameter of `LifetimeModel`."""
    # The value may be an array, which == would compare by element.
    return repr(value) == repr(getattr(LifetimeModel, parameter))


def fit_of(model: LifetimeModel) -> LabelledFit:
    """Return the fit inside a fitted `LifetimeModel`."""
    return predictions_of(model).fit


def with_settings_of(
    owner: Estimator, given: object, parameter: str, own_formula_first: bool = False
) -> LifetimeModel:
    """Return a new model with the parameters of the ``given`` one, and those of its ``owner``.

    ``given`` may be a distribution's name, and is the owner's ``parameter`` of that name.
    """
    if not isinstance(given, LifetimeModel):
        given = LifetimeModel(read_model_name(given, parameter))
    model: LifetimeModel = clone(given)
    # A clone copies a generator, which would repeat its draws on every fit.
    model.random_state = given.random_state
    for name in ("formula", "strata", "ties", "resolution", "rounding", "censored_times"):
        on_model = getattr(given, name)
        value = getattr(owner, name, on_model)
        if is_default(name, value) or (own_formula_first and name == "formula" and on_model):
            continue
        if not is_default(name, on_model) and repr(on_model) != repr(value):
            raise disagreement(owner, name, value, on_model, "model")
        setattr(model, name, value)
    return model


def disagreement(
    owner: Estimator, name: str, value: object, other: object, part: str
) -> ValueError:
    """Return the error for a setting that an estimator and one of its parts both have."""
    return ValueError(
        f"{name}={value!r} on the {type(owner).__name__} disagrees with {other!r} on its {part}: "
        "give it once."
    )


def call_of(model: LifetimeModel, arguments: Arguments, sensitivity: TieSensitivity) -> FitCall:
    """Return the call that fits the model, for a test of this ``sensitivity`` to ties."""
    name, X = read_model_name(model.distribution), arguments.X
    table_code = "df" if hasattr(X, "columns") else "X"
    return FitCall(
        model=name,
        # A later check tries its remedies on these data, which the user may have changed by then.
        X=copy(X),
        outcome={argument: copy(values) for argument, values in arguments.given.items()},
        recording=Recording.of(model),
        formula=model.formula,
        strata=tuple(as_labels(model.strata)),
        ties=model.ties,
        table="None" if X is None else table_code,
        sensitivity=sensitivity,
        ancillary=deepcopy(model.ancillary),
        periods=deepcopy(model.periods),
        fixed=deepcopy(model.fixed),
        random_state=model.random_state,
    )


def fit_from_call(model: LifetimeModel, call: FitCall, arguments: Arguments, seed: Seed) -> None:
    """Run the model's call, and set its fitted attributes, without raising its warnings."""
    inputs, fitted = call.fit()
    new_rows = inputs.new_rows(arguments.X)
    fit = LabelledFit(
        model=fitted,
        seed=seed,
        terms=inputs.columns.terms,
        rows=slice(None),
        index=arguments.index,
        call=call.simplified(inputs.record),
        new_rows=new_rows,
        predictor=Predictor(fitted, seed),
    )
    build = partial(_build_fitter, call.model, inputs, new_rows, fitted, arguments.labels)
    record_model(model, fit, LazyFitter(build))


def record_model(model: LifetimeModel, fit: LabelledFit, fitter: LazyFitter) -> None:
    """Set the model's fitted attributes from this fit."""
    fitted = fit.model
    clustered_lifetimes = None
    if fitted.clusters is not None:
        clustered_lifetimes = ClusteredLifetimes(Curves(fit.problem, fitted, terms=[], checks=[]))
    set_fitted_attributes(
        model,
        **fitted_parameters(fitted),
        covariance_=covariance_table(fitted),
        log_likelihood_=fitted.log_likelihood,
        aic_=2 * fitted.effective_parameters - 2 * fitted.log_likelihood,
        _predictions_=Predictions(fit),
        _fitter_=fitter,
        _parameters_=model.get_params(),
        # The plots of the lifetimes read these two.
        _plot_data_=plot_data_of(fit.problem, Settings()),
        _lifetimes_=clustered_lifetimes,
    )
