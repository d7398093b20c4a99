"""`ModelComparison`: rank the parametric models by AIC, and test the distribution of each.

Each model is fitted and tested by its own `ModelCheck`. The functions after the class put those
checks into one table and one result.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from exptests._base_estimator import set_fitted_attributes
from exptests._checks.model.added_terms import DISTRIBUTION
from exptests._checks.model.explanations import suggest_further_distribution
from exptests._data.arguments import Arguments
from exptests._distributions.registry import (
    COMMON_DISTRIBUTIONS,
    DISTRIBUTIONS,
    FURTHER_DISTRIBUTIONS,
    standard_name,
)
from exptests._estimators.lifetime_model import LifetimeModel, is_default
from exptests._estimators.model_check import ModelCheck
from exptests._estimators.model_estimator import ChecksModels
from exptests._estimators.predicting import PredictionMethods, Question, Tabulate, predictions_of
from exptests._exceptions import FitError
from exptests._messages import as_warnings, each_warning_once, emit
from exptests._models.fitted_model import (
    FittedModel,
    comparable_log_likelihoods,
    why_not_identified,
)
from exptests._recording.readings import Recording
from exptests._report.comparison_result import (
    LEFT_OUT,
    NOT_IDENTIFIED,
    NOT_NEEDED,
    ModelComparisonResult,
    best_model,
    display_name,
)
from exptests._report.model_result import RANKING_LEVEL, ExtensionTest
from exptests._report.plots.probability_plot import plot_comparison
from exptests._resampling.bootstrappers import Bootstrapper
from exptests._statistics.procedure import Procedure
from exptests._types import RandomState
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_ALL = "all"
_DESIGN_EFFECT_NOTE = (
    "The likelihood takes the units as independent, and any weights as counts with a mean of 1. To "
    "allow for that, AIC and BIC charge each parameter by its design effect."
)


@dataclass(eq=False, repr=False)
class ModelComparison(PredictionMethods, ChecksModels):
    """Which distribution? Rank the parametric models by how well they fit, and test each.

    With L the maximised likelihood, k the number of parameters and n that of units, the models are
    ranked by AIC = 2k - 2 log L (Akaike, 1974); BIC = k log n - 2 log L (Schwarz, 1978). A rank
    does not say that any of them fits. Each one's p-value does: it is that of `ModelCheck` with
    ``checks="distribution"``, and so allows for censoring and for the fit. With clusters or
    sampling weights, k is Takeuchi's (1976) tr(V⁻¹ W), for the model-based covariance V and the
    robust one W, as in Lumley and Scott (2015).

    `quantile`, `survival`, `mean_life` and `forecast` give each model's answers in turn, named in
    ``model``.

    AIC favours a threshold, a cured share or a second population too readily. So such a model ranks
    above its plain distribution only if a resampled likelihood ratio rejects that at the 5% level.
    With clusters or sampling weights there is no such test, and the plain one's own check decides.

    Parameters
    ----------
    models : list, dict or "all", optional
        Parametric models, each a name or a `LifetimeModel`; a dict gives them labels. By default
        ``"weibull"``, ``"exponential"``, ``"lognormal"``, ``"loglogistic"`` and ``"gamma"``.
        ``"all"`` adds the others, with ``"spline-2"`` for the splines. One that is not identified,
        or cannot be fitted or tested, comes last, with the reason in its row and a warning.
    formula, test, method, bootstrapper, resolution, rounding, censored_times, random_state
        As in `ModelCheck`.

    Attributes
    ----------
    result_ : ModelComparisonResult
    checks_ : dict from str to ModelCheck
        Each model that was fitted, in the order of the table, with its estimates and its plots.

    Examples
    --------
    >>> from exptests import datasets
    >>> comparison = ModelComparison(["weibull", "lognormal"], random_state=0)
    >>> result = comparison.fit(datasets.load_ph_lognormal(), "time").result_
    >>> result.best, result.not_rejected()
    ('lognormal', ['lognormal'])
    """

    models: Any = None
    _: KW_ONLY
    formula: str | None = None
    test: Procedure | None = None
    method: str = "auto"
    bootstrapper: Bootstrapper | None = None
    resolution: Any = "auto"
    rounding: str = "auto"
    censored_times: str = "auto"
    random_state: RandomState = None

    @entry_point
    def plot(self) -> "Figure":
        """Draw each model's probability plot, in the order of the table."""
        return plot_comparison(self)

    def _predict(self, tabulate: Tabulate, question: Question) -> pd.DataFrame:
        check_is_fitted(self)
        any_has_covariates = not all(check.coef_.empty for check in self.checks_.values())
        tables = {}
        with each_warning_once():
            for label, check in self.checks_.items():
                # Beside models with covariates, one without them has one prediction for all units,
                # and so no contrast.
                if not (any_has_covariates and check.coef_.empty):
                    tables[label] = tabulate(predictions_of(check), question)
                elif question.versus is None:
                    tables[label] = tabulate(predictions_of(check), replace(question, X=None))
        attrs = [table.attrs for table in tables.values()]
        methods = {method for of_model in attrs for method in of_model["method"].split(", ")}
        joined = pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)
        joined.attrs = attrs[0] | {"method": ", ".join(sorted(methods))}
        return joined

    def _models(self) -> dict[str, str | LifetimeModel]:
        """Return each model by its label, and refuse any whose likelihoods cannot be compared."""
        given = list(COMMON_DISTRIBUTIONS) if self.models is None else self.models
        if isinstance(given, str) and given.lower() == _ALL:
            given = [*COMMON_DISTRIBUTIONS, *FURTHER_DISTRIBUTIONS]
        if isinstance(given, Mapping) and given:
            models = {str(label): model for label, model in given.items()}
        elif isinstance(given, list | tuple) and given:
            models = {_label(model): model for model in given}
        else:
            models = {_label(given): given}
        for model in models.values():
            name = standard_name(getattr(model, "distribution", model))
            if not (isinstance(name, str) and name in DISTRIBUTIONS):
                raise ValueError(
                    f"models has {name!r}, which is not a parametric model: use 'all', or a list "
                    f"of any of {', '.join(map(repr, DISTRIBUTIONS))}. Check a Cox model with "
                    "ModelCheck, since its partial likelihood cannot be compared with theirs."
                )
        if len({repr(Recording.of(model)) for model in models.values()}) > 1:
            raise ValueError(
                "models differ in resolution, rounding or censored_times, so their likelihoods are "
                "not of the same data: give those to ModelComparison, for all of them."
            )
        return models

    def _unfitted_check(self, model: str | LifetimeModel) -> ModelCheck:
        parameters = self.get_params(deep=False)
        del parameters["models"]
        if getattr(model, "formula", None):
            # A model's own formula comes before the one that the others share.
            parameters["formula"] = None
        return ModelCheck(model, checks=DISTRIBUTION, **parameters)

    def _fit(self, arguments: Arguments) -> Self:
        models, checks, errors = self._models(), {}, {}
        with each_warning_once():
            for label, model in models.items():
                try:
                    checks[label] = self._unfitted_check(model).fit(arguments.X, **arguments.given)
                except FitError as error:
                    errors[label] = error
        if not checks:
            # The simplest model asks the least of the data, so its complaint is the real one.
            raise errors.get("exponential", next(iter(errors.values())))
        left_out = [f"model={label!r} is left out: {error}" for label, error in errors.items()]
        result = _result(checks, errors, left_out)
        ranked = {label: checks[label] for label in result.table.model if label in checks}
        if any(name not in models for name in FURTHER_DISTRIBUTIONS):
            first = next(iter(ranked.values()))
            result = replace(result, _next_step=_next_step(first, result))
        emit(as_warnings(*left_out))
        return set_fitted_attributes(self, result_=result, checks_=ranked)


def model_of(check: ModelCheck) -> FittedModel:
    """Return the fitted model inside a fitted check."""
    return predictions_of(check).fit.model


def _label(model: object) -> str:
    """Return a model's name, followed by any parameters that it was given."""
    if not isinstance(model, LifetimeModel):
        return str(standard_name(model))
    name = str(standard_name(model.distribution))
    settings = [
        str(value) if parameter == "formula" else f"{parameter}={value!r}"
        for parameter, value in model.get_params().items()
        if parameter not in ("distribution", "random_state") and not is_default(parameter, value)
    ]
    return f"{name} ({', '.join(settings)})" if settings else name


def _result(
    checks: dict[str, ModelCheck], errors: dict[str, FitError], left_out: list[str]
) -> ModelComparisonResult:
    """Return the result, with a warning from ``left_out`` for each of the ``errors``."""
    fits = [model_of(check) for check in checks.values()]
    record, extras = fits[0].record, _extra_tests(checks)
    table = _ranked_table(checks, extras, errors)
    ranked = {label: checks[label].result_ for label in table.model if label in checks}
    best = best_model(table, ranked, RANKING_LEVEL)
    # In a message, a model goes by its distribution's name in words, or by the user's label.
    by_name = {
        display_name(label, check.result_.model): check.result_ for label, check in checks.items()
    }
    notes = _merged_texts({name: result.notes for name, result in by_name.items()})
    warnings = _merged_texts({name: result.warnings for name, result in by_name.items()})
    if not record.is_simple_sample:
        notes += (_DESIGN_EFFECT_NOTE,)
    return ModelComparisonResult(
        best=best,
        n_obs=record.n_distinct_units,
        n_events=record.n_failures,
        notes=notes,
        warnings=(*warnings, *left_out),
        _table=table,
        _results=ranked,
        _extras=extras,
        _covariates=tuple(dict.fromkeys(label for fit in fits for label in fit.labels)),
        recording=ranked[best or next(iter(ranked))].recording,
    )


def _ranked_table(
    checks: dict[str, ModelCheck], extras: dict[str, ExtensionTest], errors: dict[str, FitError]
) -> pd.DataFrame:
    """Return the comparison's table, in order of AIC but for three exceptions.

    A model whose extension is not needed stays behind its base distribution. One that is not
    identified comes after all that are, and one that has no fit comes last.
    """
    table = _criteria(checks)
    notes, sort_keys = {}, {}
    for label, check in checks.items():
        aic, is_needless = table.aic[label], False
        reason = why_not_identified(model_of(check))
        if reason is not None:
            notes[label] = f"{NOT_IDENTIFIED}: {reason}."
        elif label in extras and extras[label].is_needless(RANKING_LEVEL):
            notes[label] = f"{NOT_NEEDED}: {extras[label].conclusion(RANKING_LEVEL)}"
            base_aic = table.aic.get(_base_label(checks, label), -np.inf)
            aic, is_needless = max(aic, base_aic), True
        sort_keys[label] = (reason is not None, aic, is_needless)
    notes |= {label: f"{LEFT_OUT}: {error}" for label, error in errors.items()}

    table = table.reindex([*sorted(checks, key=sort_keys.__getitem__), *errors])
    if extras:
        pvalues = {label: extra.pvalue for label, extra in extras.items()}
        table["extra_pvalue"] = pd.Series(pvalues, dtype=np.float64)
    if notes or extras:
        table["note"] = [notes.get(label, "") for label in table.index]
    return table.rename_axis("model").reset_index()


def _criteria(checks: dict[str, ModelCheck]) -> pd.DataFrame:
    """Return each model's log-likelihood, AIC, BIC and p-value, indexed by its label."""
    fits = [model_of(check) for check in checks.values()]
    log_likelihoods = comparable_log_likelihoods(fits)
    n_parameters = np.array([fit.effective_parameters for fit in fits])
    columns = {
        "log_likelihood": log_likelihoods,
        "aic": 2 * n_parameters - 2 * log_likelihoods,
        "bic": np.log(fits[0].record.n_distinct_units) * n_parameters - 2 * log_likelihoods,
        "pvalue": [check.result_.pvalue for check in checks.values()],
    }
    return pd.DataFrame(columns, index=list(checks))


def _extra_tests(checks: dict[str, ModelCheck]) -> dict[str, ExtensionTest]:
    """Return the test of each threshold, cure or mixture model against its base distribution.

    Each also gets the p-value of the base distribution's own check, if that is in the comparison.
    """
    extras = {}
    for label, check in checks.items():
        if (extra := vars(check.result_)["_extra"]) is not None:
            base = _base_label(checks, label)
            base_pvalue = None if base is None else checks[base].result_.pvalue
            extras[label] = extra._replace(plain_pvalue=base_pvalue)
    return extras


def _base_label(checks: dict[str, ModelCheck], label: str) -> str | None:
    """Return the label of the model that this one extends, with the same covariates, if any."""
    model = model_of(checks[label])
    assert model.distribution is not None
    for other_label, check in checks.items():
        other = model_of(check)
        is_base = type(other.distribution) is type(model.distribution.plain)
        if is_base and other.labels == model.labels and other.fixed == model.fixed:
            return other_label
    return None


def _merged_texts(by_model: dict[str, tuple[str, ...]]) -> tuple[str, ...]:
    """Return each text once, after the models that it is about, unless that is all of them."""
    models_by_text: dict[str, list[str]] = {}
    for model, texts in by_model.items():
        for text in dict.fromkeys(texts):
            models_by_text.setdefault(text, []).append(model)
    return tuple(
        text if len(models) == len(by_model) else f"({', '.join(models)}) {text}"
        for text, models in models_by_text.items()
    )


def _next_step(first: ModelCheck, result: ModelComparisonResult) -> str:
    """Return the summary's advice for when every model is rejected: to try the further ones.

    If all the common distributions were tried, it starts with what the data suggest.
    """
    call = predictions_of(first).fit.call
    code = replace(call, fixed=None).expression("ModelComparison", _ALL)
    advice = f"Fit and test the further distributions:\n    {code}"
    if not result.not_rejected(RANKING_LEVEL) and set(result.table.model) >= set(
        COMMON_DISTRIBUTIONS
    ):
        return f"{suggest_further_distribution(call, model_of(first))} {advice}"
    return advice
