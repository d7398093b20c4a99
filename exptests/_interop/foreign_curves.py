"""Read the survival curves that any model predicts, for `PredictionCheck`.

A model is recognised by its methods, and not by its class. There are three interfaces:

- lifelines' ``predict_survival_function(X, times=...)``, which returns a table;
- scikit-survival's ``predict_survival_function(X)``, which returns whole step functions;
- a user's function ``(X, times)``.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing

from exptests._checks.predictions.survival_curves import (
    SurvivalCurves,
    at_common_ages,
    function_curves,
    hazards_at,
    validated_survival,
)
from exptests._data.columns import as_pandas
from exptests._design.matrix import as_labels, unseen_level_error
from exptests._exceptions import FitError
from exptests._interop.fitted_data import not_fitted_error
from exptests._types import Array
from exptests._work.host import lock_released

# The number of survival probabilities in one batch of whole curves. A batch of this size stays in
# the processor's cache, and is also the fastest.
_MAX_VALUES_PER_BATCH = 2**19

_PREDICTION_REMEDY = (
    "Give X with the columns that it was fitted to, and a model that keeps its curves"
)
_FUNCTION_DESCRIPTION = (
    "a function (X, times) that returns each row's survival probabilities at those times"
)


def foreign_curves(model: Any, X: Any, times: Array) -> SurvivalCurves:
    """Return the curves that a model gives the rows of ``X``, which have these recorded times."""
    from_lifelines = type(model).__module__.startswith("lifelines")
    if isinstance(model, type) or (from_lifelines and not hasattr(model, "event_observed")):
        raise not_fitted_error()
    if hasattr(model, "predict_survival_function"):
        if "times" in inspect.signature(model.predict_survival_function).parameters:
            return _lifelines_curves(model, X, times)
        return _scikit_survival_curves(model, X, times.size)
    if callable(model):
        return _curves_of_function(model, X, times)
    # `last_step_with_input` has replaced any fitted search by its best estimator.
    if hasattr(model, "param_grid") or hasattr(model, "param_distributions"):
        raise not_fitted_error()
    if hasattr(model, "survival_function_at_times"):
        cause, remedy = "has one curve for all units", "lambda X, t: [model.predict(t)] * len(X)"
    elif hasattr(model, "predict") or hasattr(model, "predict_partial_hazard"):
        cause = "gives only risk scores or times, and no survival curves"
        remedy = f"a model with predict_survival_function, or {_FUNCTION_DESCRIPTION}"
    else:
        cause = "gives no survival curves"
        remedy = (
            "a model with predict_survival_function, a fitted ModelCheck, or "
            f"{_FUNCTION_DESCRIPTION}"
        )
    raise ValueError(f"model is a {type(model).__name__}, which {cause}: pass {remedy}.")


def last_step_with_input(model: Any, X: Any) -> tuple[Any, Any]:
    """Return the model that predicts, inside any wrappers and pipelines, and the X that it gets."""
    if hasattr(model, "best_estimator_"):
        return last_step_with_input(model.best_estimator_, X)
    if isinstance(model, FrozenEstimator):
        return last_step_with_input(model.estimator, X)
    # scikit-survival's scorers hold the fitted model as ``estimator_``. An ensemble has that
    # attribute too, but there it is an unfitted template.
    if hasattr(getattr(model, "estimator_", None), "n_features_in_"):
        return last_step_with_input(model.estimator_, X)
    if not isinstance(model, Pipeline):
        return model, X
    steps = [step for _, step in model.steps[:-1] if step not in (None, "passthrough")]
    if steps:
        # A step may be set to work in place, so it gets a copy.
        X = deepcopy(_select_fitted_columns(steps[0], X))
        with _explaining_errors():
            for step in steps:
                X = step.transform(X)
    return last_step_with_input(model[-1], X)


def _scikit_survival_curves(model: Any, X: Any, n_units: int) -> SurvivalCurves:
    """Read curves that come whole, as step functions with knots at the training times."""
    predict, X = model.predict_survival_function, _select_fitted_columns(model, X)
    with _explaining_errors():
        first_curve = predict(_safe_indexing(X, np.arange(1)))[0]
        knots = np.asarray(first_curve.x, np.float64)
    can_return_array = "return_array" in inspect.signature(predict).parameters

    def cumulative_hazards(rows: Array, ages: Array) -> Array:
        units = _safe_indexing(X, rows)
        with _explaining_errors():
            if can_return_array:
                survival = predict(units, return_array=True)
            else:
                survival = [curve(knots) for curve in predict(units)]
        last_knots = np.searchsorted(knots, ages, side="right") - 1
        return hazards_at(validated_survival(survival, rows, knots), last_knots)

    return SurvivalCurves(
        name=type(model).__name__,
        n_units=n_units,
        hazards=cumulative_hazards,
        batch_size=max(1, _MAX_VALUES_PER_BATCH // knots.size),
        knots=knots,
        ends=knots[-1],
        training_times=knots,
    )


def _lifelines_curves(model: Any, X: Any, times: Array) -> SurvivalCurves:
    """Read curves that come as a table, with a row for each age and a column for each unit."""
    if hasattr(X, "columns"):
        X = as_pandas(X)
        # lifelines fails on a category of its strata that a batch has no row of.
        strata = [label for label in as_labels(getattr(model, "strata", None)) if label in X]
        X = X.astype({label: object for label in strata if X[label].dtype == "category"})

    durations = getattr(model, "durations", None)
    durations = None if durations is None else np.asarray(durations, np.float64)
    # Asked about one age, a model that ignores ``times`` returns the whole of its own timeline.
    probe = _predict_or_name_row(model, X, np.arange(1), times.max(keepdims=True))
    ignores_times = len(probe) != 1
    knots, ends = None, np.full(1, np.inf)
    if ignores_times or getattr(model, "baseline_estimation_method", None) == "breslow":
        # Breslow's curve steps at the training times, whatever timeline= it was given for display.
        step_times = probe.index if ignores_times or durations is None else durations
        knots = np.unique(np.asarray(step_times, np.float64))
        ends = _last_failure_in_stratum(model, X) if getattr(model, "strata", None) else knots[-1:]

    def survival(rows: Array, ages: Array) -> Array:
        table = _predict_or_name_row(model, X, rows, ages)
        return np.asarray(table.loc[ages] if ignores_times else table).T

    return SurvivalCurves(
        name=type(model).__name__,
        n_units=times.size,
        hazards=at_common_ages(survival, from_zero=knots is not None),
        knots=knots,
        ends=ends,
        training_times=durations,
    )


def _predict_or_name_row(model: Any, X: Any, rows: Array, ages: Array) -> pd.DataFrame:
    """Return `_predict_table`. If the model fails, bisect the rows to name the one at fault."""
    try:
        with _explaining_errors(f"It fails on the row at position {rows[0]}. {_PREDICTION_REMEDY}"):
            return _predict_table(model, X, rows, ages)
    except FitError:
        if rows.size > 1:
            for half in np.array_split(rows, 2):
                _predict_or_name_row(model, X, half, ages)
        raise


def _predict_table(model: Any, X: Any, rows: Array, ages: Array) -> pd.DataFrame:
    """Return lifelines' survival probabilities for these rows, with a column for each in order."""
    units = _safe_indexing(X, rows)
    if hasattr(units, "columns"):
        units = units.reset_index(drop=True)
    table = model.predict_survival_function(units, times=ages)
    # lifelines leaves out a row with a missing value, which moves all the later ones up.
    if table.shape[1] < rows.size or table.isna().to_numpy().any():
        raise FitError("it gives a row no curve, as for one with a missing value")
    # A stratified model returns the units grouped by stratum.
    return table.sort_index(axis=1)


def _last_failure_in_stratum(model: Any, X: pd.DataFrame) -> Array:
    """Return the last failure time in each unit's stratum, past which lifelines' curve is flat."""
    baselines, labels = model.baseline_cumulative_hazard_, as_labels(model.strata)
    # A stratum is labelled by a tuple only if several columns define it.
    last_failures = {
        stratum if isinstance(stratum, tuple) else (stratum,): time
        for stratum, time in zip(baselines.columns.to_flat_index(), baselines.idxmax(), strict=True)
    }
    strata = list(X[labels].itertuples(index=False, name=None))
    if unseen := [stratum for stratum in strata if stratum not in last_failures]:
        raise unseen_level_error(f"The stratum of {labels}", list(unseen[0]))
    return np.array([last_failures[stratum] for stratum in strata], np.float64)


def _curves_of_function(function: Callable[..., Any], X: Any, times: Array) -> SurvivalCurves:
    """Read a user's function, which returns probabilities of shape (n_units, n_times)."""
    try:
        inspect.signature(function).bind(X, times)
    except TypeError:
        raise ValueError(
            f"model cannot be called with two arguments: pass {_FUNCTION_DESCRIPTION}."
        ) from None
    except ValueError:  # Compiled functions have no signature.
        pass
    name = getattr(function, "__name__", type(function).__name__)
    if not name.isidentifier():  # As for a lambda.
        name = "given"

    def survival(rows: Array, ages: Array) -> Any:
        remedy = "It must take any rows of X, and any times from 0 to the last of yours"
        with _explaining_errors(remedy):
            units = _safe_indexing(X, rows)
            with lock_released():
                return function(units, ages)

    return function_curves(name, survival, times)


def _select_fitted_columns(model: Any, X: Any) -> Any:
    """Return the columns that a scikit-learn estimator was fitted to, as an array if it had one."""
    names, width = getattr(model, "feature_names_in_", None), getattr(model, "n_features_in_", None)
    if not hasattr(X, "columns") or (names is None and width is None):
        return X
    labels = list(getattr(X, "column_names", X.columns))
    if names is None:
        if len(labels) != width:
            raise ValueError(
                f"X has {len(labels)} columns, but model was fitted to an array of {width}, which "
                "has no names to choose them by: fit it to a DataFrame, or give only its columns."
            )
        return as_pandas(X).to_numpy()
    if missing := [name for name in names if name not in labels]:
        raise ValueError(
            f"X has no column {missing[0]!r}, which model was fitted to: give all its columns. "
            "Those that fit names as the times, the events or the entry are kept from the model."
        )
    return _safe_indexing(X, [labels.index(name) for name in names], axis=1)


@contextmanager
def _explaining_errors(remedy: str = _PREDICTION_REMEDY) -> Iterator[None]:
    """Report an error inside the block as the model's failure to predict, with this remedy."""
    try:
        yield
    except NotFittedError:
        raise not_fitted_error() from None
    except Exception as error:
        raise FitError(
            f"model cannot predict survival curves for X ({type(error).__name__}: {error}). "
            f"{remedy}."
        ) from error
