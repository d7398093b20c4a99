"""What is read from a model that was fitted elsewhere, and what its readers share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.record import Record
from exptests._design.new_rows import NewRows
from exptests._design.terms import Term, single_columns
from exptests._errors import FitError
from exptests._fitting.cox.risk_set_index import RiskSetIndex
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.fit_model import COX
from exptests._fitting.fitted_model import FittedModel
from exptests._numerics.rows import dot
from exptests._recording.readings import AUTO
from exptests._types import Array

Shortfall = Callable[[FittedModel], float]
FOR_NEW_ROWS = (
    "To check any model's survival curves on rows that it has not seen, use "
    "PredictionCheck(model).fit(X, y), or .fit(df, 'time', 'event')."
)


@dataclass(frozen=True, eq=False)
class Penalised:
    """The shrunken coefficients, by column, and whether the penalty can set some to 0."""

    coef: pd.Series
    selects: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedData:
    """The model's data in the order of ``df``; a row that counts w units is w times in ``rows``.

    ``shortfall`` says how far the model's log-likelihood is below that of our own fit, and
    ``terms`` groups any of the matrix's columns. ``new_rows`` reads the covariates of other units.
    """

    model: str
    matrix: pd.DataFrame
    record: Record
    rows: Array
    new_rows: NewRows
    shortfall: Shortfall = lambda best: 0.0
    terms: Callable[[pd.Index], list[Term]] = single_columns
    strata: Array | None = None
    strata_labels: list[object] | None = None
    formula: str | None = None
    efron: bool = True
    penalised: Penalised | None = None
    # The rows' labels, if the model kept them.
    index: pd.Index | None = None
    # If the formula reads ``df``: the arguments of ``fit`` that would name its other columns.
    columns: dict[str, Any] | None = None

    @property
    def ties(self) -> str:
        """The value of ``ties=`` that gives the same estimates."""
        if self.model != COX:
            return AUTO
        return "efron" if self.efron else "breslow"


def unsupported(feature: str, remedy: str) -> ValueError:
    return ValueError(
        f"model was fitted with {feature}, which the refits cannot reproduce, so the p-value "
        f"would be wrong: {remedy}."
    )


def mismatch(cause: str) -> FitError:
    return FitError(
        f"df is not the data that the model was fitted to ({cause}): pass the same rows and "
        f"values, in any order. {FOR_NEW_ROWS}"
    )


def not_fitted() -> ValueError:
    return ValueError("model is not fitted yet: call its fit method first, and pass the result.")


def baseline_at_end(
    record: Record, strata: Array, predictor: Array, weights: Array | None = None
) -> Array:
    """Return Breslow's estimate at the end of each stratum, shape (n_strata,)."""
    sets = RiskSets.observed(RiskSetIndex(record.at_face_value(), strata), weights)
    baseline, risk_index = sets.baseline(sets.risks(predictor[:, None]))[:, 0], sets.risk_index
    last = np.append(np.diff(risk_index.strata) != 0, True)
    return np.asarray(
        baseline[risk_index.until[last]] - baseline[risk_index.origin[risk_index.order[last]]]
    )


def cox_shortfall(
    record: Record, strata: Array, x: Array, coef: Array, efron: bool, weights: Array | None = None
) -> Shortfall:
    """Return the shortfall of a Cox fit, by the likelihood that its own package maximises."""
    sets = RiskSets.observed(RiskSetIndex(record.at_face_value(), strata, efron), weights)

    def at(coef: Array) -> float:
        predictor = dot(x, coef)
        predictor -= (np.bincount(strata, predictor) / np.bincount(strata))[strata]
        return float(sets.log_likelihood(predictor[:, None])[0])

    return lambda best: at(best.reported_coef) - at(coef)
