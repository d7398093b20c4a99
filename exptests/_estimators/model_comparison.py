"""The table of a comparison: the models' likelihoods, their order, and why any is not ranked.

Rank the parametric models, and test each.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from exptests._base_estimator import record_fit
from exptests._checks.model.added_terms import DISTRIBUTION
from exptests._checks.model.explanations import suggestion
from exptests._data.arguments import Arguments
from exptests._distributions.registry import (
    COMMON_DISTRIBUTIONS,
    DISTRIBUTIONS,
    FURTHER_DISTRIBUTIONS,
    standard_name,
)
from exptests._estimators.lifetime_model import LifetimeModel
from exptests._estimators.model_check import ModelCheck
from exptests._estimators.model_estimator import ChecksModels
from exptests._estimators.predicting import LifeQuestions, Question, predictions_of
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
    best_of,
)
from exptests._report.model_result import LEVEL, ExtraResult
from exptests._report.plots.probability_plot import plot_comparison
from exptests._resampling.bootstrappers import Bootstrapper
from exptests._statistics.procedure import Procedure
from exptests._types import Array, RandomState
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def model_of(check: ModelCheck) -> FittedModel:
    return predictions_of(check).fit.model


def _plain_label(checks: dict[str, ModelCheck], label: str) -> str | None:
    """Return the label of the model that this one extends, with the same covariates, if any."""
    model = model_of(checks[label])
    assert model.distribution is not None
    for other, fit in zip(checks, map(model_of, checks.values()), strict=True):
        if type(fit.distribution) is type(model.distribution.plain) and fit.labels == model.labels:
            return other
    return None


def extras_of(checks: dict[str, ModelCheck]) -> dict[str, ExtraResult]:
    found = {label: vars(check.result_)["_extra"] for label, check in checks.items()}
    pvalues: dict[str | None, float] = {
        label: check.result_.pvalue for label, check in checks.items()
    }
    return {
        label: extra._replace(plain_pvalue=pvalues.get(_plain_label(checks, label)))
        for label, extra in found.items()
        if extra is not None
    }


def _criteria(checks: dict[str, ModelCheck], values: Array) -> pd.DataFrame:
    fits = list(map(model_of, checks.values()))
    sizes = np.array([fit.effective_parameters for fit in fits])
    columns = {
        "log_likelihood": values,
        "aic": 2 * sizes - 2 * values,
        "bic": np.log(fits[0].record.n_observed) * sizes - 2 * values,
        "pvalue": [check.result_.pvalue for check in checks.values()],
    }
    return pd.DataFrame(columns, index=list(checks))


def ranking(
    checks: dict[str, ModelCheck], values: Array, errors: dict[str, FitError]
) -> pd.DataFrame:
    """Order the models, whose log-likelihoods are ``values``, by AIC, with two exceptions.

    One that is not needed stays behind its plain distribution. One that is not identified comes
    after all that are.
    """
    table, extras = _criteria(checks, values), extras_of(checks)
    notes, places = {}, {name: (False, table.aic[name], False) for name in checks}
    for name, check in checks.items():
        if (reason := why_not_identified(model_of(check))) is not None:
            notes[name], places[name] = f"{NOT_IDENTIFIED}: {reason}.", (True, *places[name][1:])
        elif (extra := extras.get(name)) and extra.is_needless(LEVEL):
            notes[name] = f"{NOT_NEEDED}: {extra.conclusion(LEVEL)}"
            places[name] = (
                False,
                max(table.aic[name], table.aic.get(_plain_label(checks, name), -np.inf)),
                True,
            )
    notes |= {name: f"{LEFT_OUT}: {error}" for name, error in errors.items()}
    table = table.reindex([*sorted(checks, key=places.__getitem__), *errors])
    if extras:
        pvalues = {name: extra.pvalue for name, extra in extras.items()}
        table["extra_pvalue"] = pd.Series(pvalues, dtype=np.float64)
    if notes or extras:
        table["note"] = [notes.get(name, "") for name in table.index]
    return table.rename_axis("model").reset_index()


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
        table = pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)
        methods = {name for own in tables.values() for name in own.attrs["method"].split(", ")}
        table.attrs = next(iter(tables.values())).attrs | {"method": ", ".join(sorted(methods))}
        return table

    @entry_point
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
    if not result.not_rejected(LEVEL) and {*result.table.model} >= {*COMMON_DISTRIBUTIONS}:
        words = suggestion(call, fit) + " "
    code = call.expression("ModelComparison", _ALL)
    return f"{words}Fit and test the further distributions:\n    {code}"


def _result(
    checks: dict[str, ModelCheck], errors: dict[str, FitError], left_out: list[str]
) -> ModelComparisonResult:
    fits, results = list(map(model_of, checks.values())), [c.result_ for c in checks.values()]
    values, record = comparable_log_likelihoods(fits), fits[0].record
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
