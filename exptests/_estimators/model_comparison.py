"""Rank the parametric models, and test each."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from exptests._calibration.bootstrappers import Bootstrapper
from exptests._diagnosis.directions import DISTRIBUTION
from exptests._estimator import record_fit
from exptests._estimators.model_check import ModelCheck, fit_of
from exptests._estimators.model_estimator import TakesCovariates
from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.parametric.likelihood_terms import log_likelihood
from exptests._lifetimes.registry import COMMON_DISTRIBUTIONS, DISTRIBUTIONS
from exptests._messages import as_warnings, each_warning_once, emit
from exptests._plots.plot_panel import plot_comparison
from exptests._results.comparison_result import ModelComparisonResult
from exptests._statistics.procedure import Procedure
from exptests._types import RandomState
from exptests._warnings import PANDAS_LOCK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOT_SIMPLE = (
    "The likelihood takes the units as independent, and any weights as counts with a mean of 1. So "
    "the differences in AIC and BIC overstate the evidence. The p-values allow for that."
)


@dataclass(eq=False, repr=False)
class ModelComparison(TakesCovariates):
    """Which distribution? Rank the parametric models by how well they fit, and test each.

    With L the maximised likelihood, k the number of parameters and n that of units, the models are
    ranked by AIC = 2k - 2 log L (Akaike, 1974); BIC = k log n - 2 log L (Schwarz, 1978). A rank
    does not say that any of them fits. Each one's p-value does: it is that of `ModelCheck` with
    ``checks="distribution"``, and so allows for censoring and for the fit.

    Parameters
    ----------
    models : list of str, optional
        Any of ``"weibull"``, ``"exponential"``, ``"lognormal"``, ``"loglogistic"``, ``"gamma"``
        and ``"gompertz"``. By default the first five. One that cannot be fitted or tested comes
        last, with missing values and a warning.
    formula, test, method, bootstrapper, resolution, rounding, censored_times, random_state
        As in `ModelCheck`.

    Attributes
    ----------
    result_ : ModelComparisonResult
    checks_ : dict from str to ModelCheck
        Each model that was fitted, the best first, with its estimates and its plots.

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
    resolution: Any = None
    rounding: str = "nearest"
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
        """The table of `ModelCheck.quantile` for each model, the best first, named in ``model``."""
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
        """The table of `ModelCheck.survival` for each model, the best first, named in ``model``."""
        return self._each(lambda c: c.survival(times, X, level=level, bound=bound, method=method))

    def _each(self, ask: Callable[[ModelCheck], pd.DataFrame]) -> pd.DataFrame:
        check_is_fitted(self)
        with each_warning_once():
            tables = {name: ask(check) for name, check in self.checks_.items()}
        with PANDAS_LOCK:
            table = pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)
        methods = {name for own in tables.values() for name in own.attrs["method"].split(", ")}
        table.attrs = tables[self.result_.best].attrs | {"method": ", ".join(sorted(methods))}
        return table

    def plot(self) -> "Figure":
        """Draw each model's probability plot, the best first."""
        return plot_comparison(self)

    def _names(self) -> list[str]:
        given = list(COMMON_DISTRIBUTIONS) if self.models is None else self.models
        names = list(given) if isinstance(given, list | tuple) and given else [given]
        for name in names:
            if not (isinstance(name, str) and name in DISTRIBUTIONS):
                raise ValueError(
                    f"models has {name!r}, which is not a parametric model: use a list of any of "
                    f"{', '.join(map(repr, DISTRIBUTIONS))}. Check a Cox model with ModelCheck, "
                    "since its partial likelihood cannot be compared with theirs."
                )
        return list(dict.fromkeys(names))

    def _fit(self, X: Any, outcome: dict[str, Any]) -> Self:
        shared = {k: v for k, v in self.get_params(deep=False).items() if k != "models"}
        checks, errors = {}, {}
        with each_warning_once():
            for name in self._names():
                try:
                    checks[name] = ModelCheck(name, checks=DISTRIBUTION, **shared).fit(X, **outcome)
                except ValueError as error:
                    errors[name] = error
        if not checks:
            # The simplest model asks the least of the data, so its complaint is the real one.
            raise errors.get("exponential", next(iter(errors.values())))
        left_out = [f"model={name!r} is left out: {error}" for name, error in errors.items()]
        result = _result(checks, list(errors), left_out)
        emit(as_warnings(*left_out))
        ranked = {name: checks[name] for name in result.table.model if name in checks}
        return record_fit(self, result_=result, checks_=ranked)


def _log_likelihoods(fits: list[FittedModel]) -> list[float]:
    own = [fit.log_likelihood for fit in fits]
    if (best := fits[int(np.argmax(own))].grouped) is None:
        return own
    # What a survivor of part of a cell is worth depends on the model. Likelihoods compare only on
    # the same terms, so all take those of the likeliest.
    batch, refits = (
        best.fitted.batch,
        (fit.grouped.at_estimate.refit for fit in fits if fit.grouped),
    )
    with np.errstate(all="ignore"):
        common = [log_likelihood(batch, refit(batch)) for refit in refits]
    return list(np.where(np.isfinite(common), common, own))


def _result(
    checks: dict[str, ModelCheck], failed: list[str], left_out: list[str]
) -> ModelComparisonResult:
    fits, results = list(map(fit_of, checks.values())), [c.result_ for c in checks.values()]
    values, record = np.array(_log_likelihoods(fits)), fits[0].record
    sizes = np.array([fit.estimate.theta.size for fit in fits])
    with PANDAS_LOCK:
        columns = {
            "log_likelihood": values,
            "aic": 2 * sizes - 2 * values,
            "bic": np.log(record.n_observed) * sizes - 2 * values,
            "pvalue": [result.pvalue for result in results],
        }
        table = pd.DataFrame(columns, index=list(checks)).sort_values("aic", kind="stable")
        table = table.reindex([*table.index, *failed]).rename_axis("model").reset_index()
        best = checks[table.model[0]].result_
    notes, warnings = (
        _by_model({result.model: getattr(result, kind) for result in results})
        for kind in ("notes", "warnings")
    )
    return ModelComparisonResult(
        best=table.model[0],
        n_obs=record.n_observed,
        n_events=record.n_failures,
        notes=notes + (_NOT_SIMPLE,) * (not record.is_simple_sample),
        warnings=(*warnings, *left_out),
        _table=table,
        _names={name: result.model for name, result in zip(checks, results, strict=True)},
        _covariates=tuple(fits[0].labels),
        _method=best.method,
        _estimates=vars(best)["_estimates"],
        _lives=vars(best)["_lives"],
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
