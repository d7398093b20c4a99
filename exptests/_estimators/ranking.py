"""The table of a comparison: the models' likelihoods, their order, and why any is not ranked."""

import numpy as np
import pandas as pd

from exptests._errors import FitError
from exptests._estimators.model_check import ModelCheck
from exptests._estimators.predictions import predictions_of
from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.parametric.doubts import why_not_identified
from exptests._results.comparison_result import LEFT_OUT, NOT_IDENTIFIED, NOT_NEEDED
from exptests._results.extra_result import LEVEL, ExtraResult
from exptests._types import Array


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
