"""The table of a comparison: the models' likelihoods, their order, and why any is not ranked."""

import numpy as np
import pandas as pd

from exptests._errors import FitError
from exptests._estimators.model_check import ModelCheck, fit_of
from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.parametric.doubts import why_not_identified
from exptests._results.comparison_result import LEFT_OUT, NOT_IDENTIFIED, NOT_NEEDED
from exptests._results.extra_result import LEVEL, ExtraResult
from exptests._types import Array


def extras_of(checks: dict[str, ModelCheck]) -> dict[str, ExtraResult]:
    found = {name: vars(check.result_)["_extra"] for name, check in checks.items()}
    pvalues = {name: check.result_.pvalue for name, check in checks.items()}
    return {
        name: extra._replace(plain_pvalue=pvalues.get(extra.plain))
        for name, extra in found.items()
        if extra is not None
    }


def _effective_parameters(fit: FittedModel) -> float:
    """Return the number of parameters, or the sum of their design effects if there are any."""
    estimate = fit.estimate
    if estimate.sandwich is None or fit.clusters is None:
        return estimate.theta.size
    free, n_clusters = ~estimate.at_limit, fit.clusters.max() + 1
    model_based, robust = (
        own[np.ix_(free, free)] for own in (estimate.inverse_information, estimate.sandwich)
    )
    effects = np.diag(np.linalg.solve(model_based, robust)) * n_clusters / max(n_clusters - 1, 1)
    return float(effects.sum() + np.sum(~free) * effects.mean())


def _criteria(checks: dict[str, ModelCheck], values: Array) -> pd.DataFrame:
    fits = list(map(fit_of, checks.values()))
    sizes = np.array([_effective_parameters(fit) for fit in fits])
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
        if (reason := why_not_identified(fit_of(check))) is not None:
            notes[name], places[name] = f"{NOT_IDENTIFIED}: {reason}.", (True, *places[name][1:])
        elif (extra := extras.get(name)) and extra.is_needless(LEVEL):
            notes[name] = f"{NOT_NEEDED}: {extra.conclusion(LEVEL)}"
            places[name] = False, max(table.aic[name], table.aic.get(extra.plain, -np.inf)), True
    notes |= {name: f"{LEFT_OUT}: {error}" for name, error in errors.items()}
    table = table.reindex([*sorted(checks, key=places.__getitem__), *errors])
    if extras:
        pvalues = {name: extra.pvalue for name, extra in extras.items()}
        table["extra_pvalue"] = pd.Series(pvalues, dtype=np.float64)
    if notes or extras:
        table["note"] = [notes.get(name, "") for name in table.index]
    return table.rename_axis("model").reset_index()
