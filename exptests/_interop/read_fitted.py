"""The steps of ``from_fitted``, for a model of another package.

`read_fitted` hands the model to its package's reader, `refit` fits our model to the data that were
read, and `equivalent_call` gives the call of ``fit`` that a finding's remedy starts from.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from exptests._base_estimator import OUTCOME_ARGUMENTS
from exptests._checks.model.fit_call import FitCall
from exptests._data.record import TieSensitivity
from exptests._data.sample import take
from exptests._design.column_roles import LOCATION
from exptests._design.inputs import refuse_mistakes_in_fit
from exptests._design.matrix import single_column_terms
from exptests._design.outcome_guards import trend_in_order
from exptests._exceptions import FitError
from exptests._interop.fitted_data import FittedData, formulas_of, not_fitted_error, without_penalty
from exptests._interop.phreg import read_phreg
from exptests._interop.scikit_survival import last_step, read_scikit_survival
from exptests._messages import as_warnings
from exptests._models.fit_model import fit_model
from exptests._models.fitted_model import FittedModel
from exptests._recording.readings import Recording

# The other package's fit counts as converged if its log-likelihood is within this of the maximum.
# That is the loss at an estimate about a third of a standard error from the best.
_MAX_LOG_LIKELIHOOD_SHORTFALL = 0.05

_PENALISED_ADVICE = (
    "A penalised model is checked without its penalty, so it needs a plain fit: use fewer "
    "covariates, or a lasso that keeps fewer."
)


def read_fitted(model: Any, df: Any, y: Any) -> FittedData:
    """Return the data of a fitted model, with any penalty removed."""
    data = _read_by_package(model, df, y)
    return data if data.penalised is None else without_penalty(data, data.penalised)


def _read_by_package(model: Any, df: Any, y: Any) -> FittedData:
    if _is_of_class(last_step(model), "sksurv", "CoxPHSurvivalAnalysis", "CoxnetSurvivalAnalysis"):
        return read_scikit_survival(model, df, y)
    if isinstance(model, pd.DataFrame):
        raise ValueError(
            "model is a table, and the model comes first: call from_fitted(model, df)."
        )
    if hasattr(model, "best_estimator_"):
        raise ValueError(f"model is a {type(model).__name__}: pass its best_estimator_.")
    # In statsmodels, fit returns a separate object of results, which holds the model.
    if _is_of_class(model, "statsmodels", "PHReg"):
        raise not_fitted_error()
    if _is_of_class(getattr(model, "model", None), "statsmodels", "PHReg"):
        data = read_phreg(model, df)
    else:
        from exptests._interop.lifelines_io.read_fitter import read_lifelines

        data = read_lifelines(last_step(model), df)
    if y is not None:
        raise ValueError(
            "y is only for scikit-survival's models, and this one knows its times and events: "
            "leave y out."
        )
    return data


def _is_of_class(model: object, package: str, *class_names: str) -> bool:
    """Say whether the model is of one of these classes, without importing their package."""
    model_class = type(model)
    in_package = model_class.__module__.partition(".")[0] == package
    return in_package and model_class.__name__ in class_names


def refit(
    data: FittedData, df: Any, recording: Recording, sensitivity: TieSensitivity
) -> FittedModel:
    """Return our fit of the same model, with a warning if the other package had not converged."""
    record, event_label = data.record, (data.outcome_labels or {}).get("events")
    refuse_mistakes_in_fit(df, data.matrix, record, data.strata_labels, data.formula, event_label)
    if data.matrix.shape[1] == 0:
        record = record.with_messages(trend_in_order(record))
    fit = partial(
        fit_model, data.model, data.matrix, record, data.strata, data.ties, roles=data.roles
    )
    try:
        model = fit(recording, sensitivity)
    except FitError as error:
        if data.penalised is None:
            raise
        raise FitError(f"{error} {_PENALISED_ADVICE}") from None

    # The other package took the times as exact, so that is the maximum it should have found.
    exact_times_fit = model if model.record.grid is None else fit(Recording(None), sensitivity)
    shortfall = data.shortfall(exact_times_fit)
    if shortfall > _MAX_LOG_LIKELIHOOD_SHORTFALL:
        warning = as_warnings(
            f"model stopped {shortfall:.3g} short of its maximum log-likelihood, as a fitter can "
            "with too few steps or a covariate far from 0. The test is of the true maximum, whose "
            "estimates are in coef_: centre the covariates and refit."
        )
        return replace(model, messages=model.messages + warning)
    return model


def equivalent_call(data: FittedData, df: Any, recording: Recording) -> FitCall:
    """Return the call of our ``fit`` that gives the same model.

    It names columns of the user's table if it can. Otherwise it passes the model's matrix as ``X``,
    and the outcome as arrays.
    """
    outcome: dict[str, Any] = dict.fromkeys(OUTCOME_ARGUMENTS)
    strata = tuple(data.strata_labels or ())
    if data.outcome_labels is not None:
        formula = formulas_of(data.terms(data.matrix.columns))[LOCATION]
        outcome |= data.outcome_labels
        call = FitCall(data.model, df, outcome, recording, formula, strata, data.ties)
        return replace(call, ancillary=data.ancillary)

    # Rows that were repeated for their weights become single rows with counts again.
    _, first_copies, counts = np.unique(data.rows, return_index=True, return_counts=True)
    record, X = take(data.record, first_copies), data.matrix.iloc[first_copies]
    index = getattr(df, "index", None) if data.index is None else data.index
    X = X.set_axis(index if isinstance(index, pd.Index) else pd.RangeIndex(len(X)))
    outcome |= {
        "times": record.times,
        "events": record.events if record.upper is None else None,
        "entry": record.entry,
        "counts": counts if counts.max() > 1 else None,
        "upper": record.upper,
        "groups": record.groups,
        "weights": record.sampling_weights,
    }
    if X.shape[1] == 0:
        return FitCall(data.model, None, outcome, recording, table="None")
    comment = "# X has the model's covariates, labelled as in coef_"
    if strata and data.strata is not None:
        X = X.assign(strata=data.strata[first_copies])
        comment += ", and strata"
    call = FitCall(data.model, X, outcome, recording, None, strata, data.ties, "X", (comment,))
    if data.roles is None or data.roles.is_plain:
        return call
    columns = zip(single_column_terms(X.columns), data.roles.parameters.tolist(), strict=True)
    formulas = formulas_of([replace(term, parameter=name) for term, name in columns])
    return replace(call, formula=formulas.pop(LOCATION), ancillary=formulas)
