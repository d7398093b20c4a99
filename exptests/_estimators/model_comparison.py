"""Rank the parametric models, and test each."""

from collections.abc import Callable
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
from exptests._estimators.model_check import ModelCheck, fit_of
from exptests._estimators.model_estimator import TakesCovariates, call_of
from exptests._estimators.ranking import extras_of, ranking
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
class ModelComparison(TakesCovariates):
    """Which distribution? Rank the parametric models by how well they fit, and test each.

    With L the maximised likelihood, k the number of parameters and n that of units, the models are
    ranked by AIC = 2k - 2 log L (Akaike, 1974); BIC = k log n - 2 log L (Schwarz, 1978). A rank
    does not say that any of them fits. Each one's p-value does: it is that of `ModelCheck` with
    ``checks="distribution"``, and so allows for censoring and for the fit. With clusters or
    sampling weights, k is Takeuchi's (1976) tr(V⁻¹ W), for the model-based covariance V and the
    robust one W, as in Lumley and Scott (2015).

    AIC favours a threshold, a cured share or a second population too readily. So such a model ranks
    above its plain distribution only if a resampled likelihood ratio rejects that at the 5% level.
    With clusters or sampling weights there is no such test, and the plain one's own check decides.

    Parameters
    ----------
    models : list of str, or "all", optional
        Any of `ModelCheck`'s parametric models. By default ``"weibull"``, ``"exponential"``,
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

    def quantile(
        self,
        failed: Any,
        X: Any = None,
        *,
        level: float = 0.95,
        bound: str = "two-sided",
        method: str = "auto",
    ) -> pd.DataFrame:
        """The table of `ModelCheck.quantile` for each model in their order, named in ``model``."""
        return self._each(lambda c: c.quantile(failed, X, level=level, bound=bound, method=method))

    def survival(
        self,
        times: Any,
        X: Any = None,
        *,
        level: float = 0.95,
        bound: str = "two-sided",
        method: str = "auto",
    ) -> pd.DataFrame:
        """The table of `ModelCheck.survival` for each model in their order, named in ``model``."""
        return self._each(lambda c: c.survival(times, X, level=level, bound=bound, method=method))

    def _each(self, ask: Callable[[ModelCheck], pd.DataFrame]) -> pd.DataFrame:
        check_is_fitted(self)
        with each_warning_once():
            tables = {name: ask(check) for name, check in self.checks_.items()}
        with PANDAS_LOCK:
            table = pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)
        methods = {name for own in tables.values() for name in own.attrs["method"].split(", ")}
        table.attrs = next(iter(tables.values())).attrs | {"method": ", ".join(sorted(methods))}
        return table

    def plot(self) -> "Figure":
        """Draw each model's probability plot, in the order of the table."""
        return plot_comparison(self)

    def _names(self) -> list[str]:
        given = list(COMMON_DISTRIBUTIONS) if self.models is None else self.models
        if isinstance(given, str) and given.lower() == _ALL:
            return [*COMMON_DISTRIBUTIONS, *FURTHER_DISTRIBUTIONS]
        given = given if isinstance(given, list | tuple) and given else [given]
        names = list(map(standard_name, given))
        for name in names:
            if not (isinstance(name, str) and name in DISTRIBUTIONS):
                raise ValueError(
                    f"models has {name!r}, which is not a parametric model: use 'all', or a list "
                    f"of any of {', '.join(map(repr, DISTRIBUTIONS))}. Check a Cox model with "
                    "ModelCheck, since its partial likelihood cannot be compared with theirs."
                )
        return list(dict.fromkeys(names))

    def _fit(self, arguments: Arguments) -> Self:
        shared = {k: v for k, v in self.get_params(deep=False).items() if k != "models"}
        checks, errors, names = {}, {}, self._names()
        with each_warning_once():
            for name in names:
                check = ModelCheck(name, checks=DISTRIBUTION, **shared)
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
        if not {*names} >= {*FURTHER_DISTRIBUTIONS}:
            first = next(iter(ranked.values()))
            result = replace(result, _next_step=_next_step(first, arguments, result))
        emit(as_warnings(*left_out))
        return record_fit(self, result_=result, checks_=ranked)


def _next_step(first: ModelCheck, arguments: Arguments, result: ModelComparisonResult) -> str:
    """Write the call to try if all are rejected. If the five are, say what the data suggest."""
    # The recording may have been given to the test. With clusters there is none.
    call = call_of(first, arguments, Recording.of(first.test_ or first))
    fit, words = fit_of(first), ""
    with PANDAS_LOCK:
        if not result.not_rejected(LEVEL) and {*result.table.model} >= {*COMMON_DISTRIBUTIONS}:
            words = suggestion(call, fit) + " "
        code = call.simplified(fit.record).expression("ModelComparison", _ALL)
    return f"{words}Fit and test the further distributions:\n    {code}"


def _result(
    checks: dict[str, ModelCheck], errors: dict[str, FitError], left_out: list[str]
) -> ModelComparisonResult:
    fits, results = list(map(fit_of, checks.values())), [c.result_ for c in checks.values()]
    values, record = comparable_log_likelihoods(fits), fits[0].record
    with PANDAS_LOCK:
        table = ranking(checks, values, errors)
        ranked = {name: checks[name].result_ for name in table.model if name in checks}
        best = best_of(table, ranked, LEVEL)
    notes, warnings = (
        _by_model({result.model: getattr(result, kind) for result in results})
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
        _covariates=tuple(fits[0].labels),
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
