"""Rank the parametric models, and test each."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from exptests._calibration.bootstrappers import Bootstrapper
from exptests._data.arguments import Arguments
from exptests._diagnosis.directions import DISTRIBUTION
from exptests._diagnosis.symptoms import suggestion
from exptests._errors import FitError
from exptests._estimator import record_fit
from exptests._estimators.life_questions import LifeQuestions, Question
from exptests._estimators.lifetime_model import LifetimeModel
from exptests._estimators.model_check import ModelCheck
from exptests._estimators.model_estimator import ChecksModels
from exptests._estimators.predictions import predictions_of
from exptests._estimators.ranking import extras_of, model_of, ranking
from exptests._fitting.fitted_model import comparable_log_likelihoods
from exptests._lifetimes.registry import (
    COMMON_DISTRIBUTIONS,
    DISTRIBUTIONS,
    FURTHER_DISTRIBUTIONS,
    standard_name,
)
from exptests._messages import as_warnings, each_warning_once, emit
from exptests._plots.plot_panel import plot_comparison
from exptests._recording.readings import Recording
from exptests._results.comparison_result import ModelComparisonResult, best_of
from exptests._results.extra_result import LEVEL
from exptests._statistics.procedure import Procedure
from exptests._types import RandomState
from exptests._warnings import PANDAS_LOCK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALL = "all"
_NOT_SIMPLE = (
    "The likelihood takes the units as independent, and any weights as counts with a mean of 1. To "
    "allow for that, AIC and BIC charge each parameter by its design effect."
)


@dataclass(eq=False, repr=False)
class ModelComparison(LifeQuestions, ChecksModels):
    """Which distribution? Rank the parametric models by how well they fit, and test each.

    With L the maximised likelihood, k the number of parameters and n that of units, the models are
    ranked by AIC = 2k - 2 log L (Akaike, 1974); BIC = k log n - 2 log L (Schwarz, 1978). A rank
    does not say that any of them fits. Each one's p-value does: it is that of `ModelCheck` with
    ``checks="distribution"``, and so allows for censoring and for the fit. With clusters or
    sampling weights, k is Takeuchi's (1976) tr(V⁻¹ W), for the model-based covariance V and the
    robust one W, as in Lumley and Scott (2015).

    `quantile`, `survival` and `mean_life` give each model's answers in turn, named in ``model``.

    AIC favours a threshold, a cured share or a second population too readily. So such a model ranks
    above its plain distribution only if a resampled likelihood ratio rejects that at the 5% level.
    With clusters or sampling weights there is no such test, and the plain one's own check decides.

    Parameters
    ----------
    models : list, dict or "all", optional
        Parametric models, each a name or a `LifetimeModel`; a dict gives them labels. By default
        ``"weibull"``, ``"exponential"``,
        ``"lognormal"``, ``"loglogistic"`` and ``"gamma"``. ``"all"`` adds the others, with
        ``"spline-2"`` for the splines. One that is not identified, or cannot be fitted or tested,
        comes last, with the reason in its row and a warning.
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

    def _ask(self, question: Question, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        # Beside models with covariates, one without them gives one answer for all the units.
        plain = {label for label, check in self.checks_.items() if check.coef_.empty}
        plain = set() if len(plain) == len(self.checks_) else plain
        with each_warning_once():
            tables = {
                label: question(predictions_of(check), None if label in plain else X)
                for label, check in self.checks_.items()
            }
        with PANDAS_LOCK:
            table = pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)
        methods = {name for own in tables.values() for name in own.attrs["method"].split(", ")}
        table.attrs = next(iter(tables.values())).attrs | {"method": ", ".join(sorted(methods))}
        return table

    def plot(self) -> "Figure":
        """Draw each model's probability plot, in the order of the table."""
        return plot_comparison(self)

    def _models(self) -> dict[str, str | LifetimeModel]:
        """Return each model by its label."""
        given = list(COMMON_DISTRIBUTIONS) if self.models is None else self.models
        if isinstance(given, str) and given.lower() == _ALL:
            given = [*COMMON_DISTRIBUTIONS, *FURTHER_DISTRIBUTIONS]
        if isinstance(given, Mapping) and given:
            models = {str(label): model for label, model in given.items()}
        else:
            given = given if isinstance(given, list | tuple) and given else [given]
            models = {_label(model): model for model in given}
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

    def _fit(self, arguments: Arguments) -> Self:
        shared = {k: v for k, v in self.get_params(deep=False).items() if k != "models"}
        checks, errors, models = {}, {}, self._models()
        with each_warning_once():
            for name, model in models.items():
                # A model's own formula comes before the one that the others share.
                own: dict[str, Any] = {"formula": None} if getattr(model, "formula", None) else {}
                check = ModelCheck(model, checks=DISTRIBUTION, **shared | own)
                try:
                    checks[name] = check.fit(arguments.X, **arguments.given)
                except FitError as error:
                    errors[name] = error
        if not checks:
            # The simplest model asks the least of the data, so its complaint is the real one.
            raise errors.get("exponential", next(iter(errors.values())))
        left_out = [f"model={name!r} is left out: {error}" for name, error in errors.items()]
        result = _result(checks, errors, left_out)
        ranked = {name: checks[name] for name in result.table.model if name in checks}
        if not {*models} >= {*FURTHER_DISTRIBUTIONS}:
            first = next(iter(ranked.values()))
            result = replace(result, _next_step=_next_step(first, result))
        emit(as_warnings(*left_out))
        return record_fit(self, result_=result, checks_=ranked)


def _label(model: Any) -> str:
    """Return a model's name, with any parameters that it was given."""
    if not isinstance(model, LifetimeModel):
        return str(standard_name(model))
    settings = {
        name: value
        for name, value in model.get_params().items()
        if name not in ("distribution", "random_state")
        and repr(value) != repr(getattr(LifetimeModel, name))
    }
    shown = [
        value if name == "formula" else f"{name}={value!r}" for name, value in settings.items()
    ]
    return str(standard_name(model.distribution)) + (
        f" ({', '.join(map(str, shown))})" if shown else ""
    )


def _next_step(first: ModelCheck, result: ModelComparisonResult) -> str:
    """Write the call to try if all are rejected. If the five are, say what the data suggest."""
    call, fit, words = predictions_of(first).fit.call, model_of(first), ""
    with PANDAS_LOCK:
        if not result.not_rejected(LEVEL) and {*result.table.model} >= {*COMMON_DISTRIBUTIONS}:
            words = suggestion(call, fit) + " "
        code = call.expression("ModelComparison", _ALL)
    return f"{words}Fit and test the further distributions:\n    {code}"


def _result(
    checks: dict[str, ModelCheck], errors: dict[str, FitError], left_out: list[str]
) -> ModelComparisonResult:
    fits, results = list(map(model_of, checks.values())), [c.result_ for c in checks.values()]
    values, record = comparable_log_likelihoods(fits), fits[0].record
    with PANDAS_LOCK:
        table = ranking(checks, values, errors)
        ranked = {name: checks[name].result_ for name in table.model if name in checks}
        best = best_of(table, ranked, LEVEL)
    names = [
        own.model if label in DISTRIBUTIONS else label
        for label, own in zip(checks, results, strict=True)
    ]
    notes, warnings = (
        _by_model(
            {name: getattr(result, kind) for name, result in zip(names, results, strict=True)}
        )
        for kind in ("notes", "warnings")
    )
    return ModelComparisonResult(
        best=best,
        n_obs=record.n_observed,
        n_events=record.n_failures,
        notes=notes + (_NOT_SIMPLE,) * (not record.is_simple_sample),
        warnings=(*warnings, *left_out),
        _table=table,
        _results=ranked,
        _extras=extras_of(checks),
        _covariates=tuple(dict.fromkeys(label for fit in fits for label in fit.labels)),
        recording=ranked[best or next(iter(ranked))].recording,
    )


def _by_model(by_model: dict[str, tuple[str, ...]]) -> tuple[str, ...]:
    """Return each text once, with the models that it is about, unless that is all of them."""
    owners: dict[str, list[str]] = {}
    for model, texts in by_model.items():
        for text in dict.fromkeys(texts):
            owners.setdefault(text, []).append(model)
    return tuple(
        text if len(models) == len(by_model) else f"({', '.join(models)}) {text}"
        for text, models in owners.items()
    )
