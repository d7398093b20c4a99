"""Find which package fitted a model, read it, and fit it again."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from exptests._base_estimator import OUTCOME_ARGUMENTS
from exptests._checks.model.fit_call import Call
from exptests._data.record import TieSensitivity
from exptests._data.sample import take
from exptests._design.inputs import refuse_mistakes_in_fit
from exptests._design.outcome_guards import trend_in_order
from exptests._exceptions import FitError
from exptests._interop.fitted_data import ADVICE, FittedData, not_fitted, without_penalty
from exptests._interop.phreg import read_phreg
from exptests._interop.scikit_survival import last_step, read_scikit_survival
from exptests._messages import as_warnings
from exptests._models.fit_model import fit_model
from exptests._models.fitted_model import FittedModel
from exptests._recording.readings import Recording

# In log-likelihood: an estimate about a third of a standard error from the best.
_NOTICEABLE_SHORTFALL = 0.05


def _is(model: Any, package: str, *names: str) -> bool:
    kind = type(model)
    return kind.__module__.partition(".")[0] == package and kind.__name__ in names


def _read(model: Any, df: Any, y: Any) -> FittedData:
    if _is(last_step(model), "sksurv", "CoxPHSurvivalAnalysis", "CoxnetSurvivalAnalysis"):
        return read_scikit_survival(model, df, y)
    if isinstance(model, pd.DataFrame):
        raise ValueError(
            "model is a table, and the model comes first: call from_fitted(model, df)."
        )
    if hasattr(model, "best_estimator_"):
        raise ValueError(f"model is a {type(model).__name__}: pass its best_estimator_.")
    if _is(model, "statsmodels", "PHReg"):
        raise not_fitted()
    if _is(getattr(model, "model", None), "statsmodels", "PHReg"):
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


def read_fitted(model: Any, df: Any, y: Any) -> FittedData:
    data = _read(model, df, y)
    return data if data.penalised is None else without_penalty(data, data.penalised)


def equivalent_call(data: FittedData, df: Any, recording: Recording) -> Call:
    """Return the call of ``fit`` that gives the model, for remedies to start from."""
    outcome: dict[str, Any] = dict.fromkeys(OUTCOME_ARGUMENTS)
    strata, ties = tuple(data.strata_labels or ()), data.ties
    if data.columns is not None:
        terms = data.terms(data.matrix.columns)
        formula = " + ".join(":".join(term.factors) for term in terms) or "1"
        return Call(data.model, df, outcome | data.columns, recording, formula, strata, ties)
    _, first, counts = np.unique(data.rows, return_index=True, return_counts=True)
    record, X = take(data.record, first), data.matrix.iloc[first]
    index = getattr(df, "index", None) if data.index is None else data.index
    X = X.set_axis(index if isinstance(index, pd.Index) else pd.RangeIndex(len(X)))
    outcome |= {"times": record.times, "entry": record.entry, "upper": record.upper}
    outcome |= {"groups": record.groups, "weights": record.sampling}
    outcome["events"] = record.events if record.upper is None else None
    outcome["counts"] = counts if counts.max() > 1 else None
    if X.shape[1] == 0:
        return Call(data.model, None, outcome, recording, table="None")
    if strata and data.strata is not None:
        X = X.assign(strata=data.strata[first])
    legend = "# X has the model's covariates, labelled as in coef_" + ", and strata" * bool(strata)
    return Call(data.model, X, outcome, recording, None, strata, ties, "X", (legend,))


def refit(
    data: FittedData, df: Any, recording: Recording, sensitivity: TieSensitivity
) -> FittedModel:
    """Fit the same model to the same data, and warn if the other package stopped short."""
    described = data.strata_labels, data.formula, (data.columns or {}).get("events")
    record = data.record
    refuse_mistakes_in_fit(df, data.matrix, record, *described)
    record = record.with_messages(() if data.matrix.shape[1] else trend_in_order(record))
    fit = partial(fit_model, data.model, data.matrix, record, data.strata, data.ties)
    try:
        model = fit(recording, sensitivity)
    except FitError as error:
        if data.penalised is None:
            raise
        raise FitError(f"{error} {ADVICE}") from None
    # The other package took the times as exact, so that is the maximum it should have found.
    best = model if model.record.grid is None else fit(Recording(None), sensitivity)
    if not (shortfall := data.shortfall(best)) > _NOTICEABLE_SHORTFALL:
        return model
    stopped = as_warnings(
        f"model stopped {shortfall:.3g} short of its maximum log-likelihood, as a fitter can with "
        "too few steps or a covariate far from 0. The test is of the true maximum, whose "
        "estimates are in coef_: centre the covariates and refit."
    )
    return replace(model, messages=model.messages + stopped)
