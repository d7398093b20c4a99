"""Read the survival curves of other packages' models, which are known by their methods alone."""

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
    checked_survival,
    function_curves,
    hazards_at,
)
from exptests._data.columns import as_pandas
from exptests._design.matrix import as_labels, unseen_level
from exptests._exceptions import FitError
from exptests._interop.fitted_data import not_fitted
from exptests._types import Array
from exptests._work.host import lock_released

# The values in one batch of whole curves. So few stay in the cache, and are the fastest too.
_BATCH_VALUES = 2**19
_AS_FITTED = "Give X with the columns that it was fitted to, and a model that keeps its curves"
_A_FUNCTION = "a function (X, times) that returns each row's survival probabilities at those times"


@contextmanager
def _predicting(remedy: str = _AS_FITTED) -> Iterator[None]:
    """Say whose error it is, when the model fails."""
    try:
        yield
    except NotFittedError:
        raise not_fitted() from None
    except Exception as error:
        raise FitError(
            f"model cannot predict survival curves for X ({type(error).__name__}: {error}). "
            f"{remedy}."
        ) from error


def _rows_of(X: Any, rows: Array) -> Any:
    return _safe_indexing(X, rows)


def _own_columns(model: Any, X: Any) -> Any:
    """Return the columns that a scikit-learn estimator was fitted to, in the form that it knows."""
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


def last_step_with_input(model: Any, X: Any) -> tuple[Any, Any]:
    """Return the model that predicts, inside any wrappers and pipelines, and the X that it gets."""
    if hasattr(model, "best_estimator_"):
        return last_step_with_input(model.best_estimator_, X)
    if isinstance(model, FrozenEstimator):
        return last_step_with_input(model.estimator, X)
    # scikit-survival's scorers wrap a model. An ensemble has this name too, for an unfitted one.
    if hasattr(getattr(model, "estimator_", None), "n_features_in_"):
        return last_step_with_input(model.estimator_, X)
    if not isinstance(model, Pipeline):
        return model, X
    steps = [step for _, step in model.steps[:-1] if step not in (None, "passthrough")]
    if steps:
        # A step may be set to work in place.
        X = deepcopy(_own_columns(steps[0], X))
        with _predicting():
            for step in steps:
                X = step.transform(X)
    return last_step_with_input(model[-1], X)


def _on_own_grid(model: Any, X: Any, n_units: int) -> SurvivalCurves:
    """Read scikit-survival's curves, which come whole, at the times of the training rows."""
    predict, X = model.predict_survival_function, _own_columns(model, X)
    with _predicting():
        knots = np.asarray(predict(_rows_of(X, np.arange(1)))[0].x, np.float64)
    as_array = "return_array" in inspect.signature(predict).parameters

    def hazards(rows: Array, ages: Array) -> Array:
        some = _rows_of(X, rows)
        with _predicting():
            values = (
                predict(some, return_array=True) if as_array else [f(knots) for f in predict(some)]
            )
        columns = np.searchsorted(knots, ages, side="right") - 1
        return hazards_at(checked_survival(values, rows, knots), columns)

    return SurvivalCurves(
        name=type(model).__name__,
        n_units=n_units,
        hazards=hazards,
        batch_size=max(1, _BATCH_VALUES // knots.size),
        knots=knots,
        ends=knots[-1],
        training_times=knots,
    )


def _stratum_ends(model: Any, X: pd.DataFrame) -> Array:
    """Return the last failure time in each unit's stratum, past which lifelines' curve is flat."""
    baselines, strata = model.baseline_cumulative_hazard_, model.strata
    ends = baselines.idxmax().set_axis(baselines.columns.to_flat_index()).to_dict()
    ends = {key if isinstance(key, tuple) else (key,): end for key, end in ends.items()}
    keys = list(X[as_labels(strata)].itertuples(index=False, name=None))
    if unseen := [key for key in keys if key not in ends]:
        raise unseen_level(f"The stratum of {as_labels(strata)}", list(unseen[0]))
    return np.array([ends[key] for key in keys], np.float64)


def _at_given_times(model: Any, X: Any, times: Array) -> SurvivalCurves:
    """Read lifelines' curves, which come as a table with a column for each unit."""
    if hasattr(X, "columns"):
        X = as_pandas(X)
        # lifelines fails on a category of its strata that a batch has no row of.
        strata = [c for c in as_labels(getattr(model, "strata", None)) if c in X]
        X = X.astype({c: object for c in strata if X[c].dtype == "category"})

    def table(rows: Array, ages: Array) -> pd.DataFrame:
        some = _rows_of(X, rows)
        some = some.reset_index(drop=True) if hasattr(some, "columns") else some
        curves = model.predict_survival_function(some, times=ages)
        # lifelines leaves out a row with a missing value, which moves all the later ones up.
        if curves.shape[1] < rows.size or curves.isna().to_numpy().any():
            raise FitError("it gives a row no curve, as for one with a missing value")
        # Strata come back in their own order.
        return curves.sort_index(axis=1)

    def explained_table(rows: Array, ages: Array) -> pd.DataFrame:
        """If the model fails, halve the batch until the row that it fails on is found."""
        try:
            with _predicting(f"It fails on the row at position {rows[0]}. {_AS_FITTED}"):
                return table(rows, ages)
        except FitError:
            for half in np.array_split(rows, 2) if rows.size > 1 else ():
                explained_table(half, ages)
            raise

    durations = getattr(model, "durations", None)
    durations = None if durations is None else np.asarray(durations, np.float64)
    first = explained_table(np.arange(1), times.max(keepdims=True))
    knots, ends, ignores_times = None, np.full(1, np.inf), len(first) != 1
    if ignores_times or getattr(model, "baseline_estimation_method", None) == "breslow":
        # Breslow's curve steps at the training times, whatever timeline= it was given for display.
        own_times = first.index if ignores_times or durations is None else durations
        knots = np.unique(np.asarray(own_times, np.float64))
        ends = _stratum_ends(model, X) if getattr(model, "strata", None) else knots[-1:]

    def survival(rows: Array, ages: Array) -> Array:
        values = explained_table(rows, ages)
        return np.asarray(values.loc[ages] if ignores_times else values).T

    return SurvivalCurves(
        name=type(model).__name__,
        n_units=times.size,
        hazards=at_common_ages(survival, from_zero=knots is not None),
        knots=knots,
        ends=ends,
        training_times=durations,
    )


def _of_function(function: Callable[..., Any], X: Any, times: Array) -> SurvivalCurves:
    try:
        inspect.signature(function).bind(X, times)
    except TypeError:
        raise ValueError(
            f"model cannot be called with two arguments: pass {_A_FUNCTION}."
        ) from None
    except ValueError:  # Compiled functions have no signature.
        pass
    name = getattr(function, "__name__", type(function).__name__)
    name = name if name.isidentifier() else "given"

    def survival(rows: Array, ages: Array) -> Any:
        with _predicting("It must take any rows of X, and any times from 0 to the last of yours"):
            units = _rows_of(X, rows)
            with lock_released():
                return function(units, ages)

    return function_curves(name, survival, times)


def foreign_curves(model: Any, X: Any, times: Array) -> SurvivalCurves:
    """Return the curves that a model gives the rows of ``X``, which have these recorded times."""
    of_lifelines = type(model).__module__.startswith("lifelines")
    if isinstance(model, type) or (of_lifelines and not hasattr(model, "event_observed")):
        raise not_fitted()
    if hasattr(model, "predict_survival_function"):
        if "times" in inspect.signature(model.predict_survival_function).parameters:
            return _at_given_times(model, X, times)
        return _on_own_grid(model, X, times.size)
    if callable(model):
        return _of_function(model, X, times)
    if hasattr(model, "param_grid") or hasattr(model, "param_distributions"):
        raise not_fitted()
    if hasattr(model, "survival_function_at_times"):
        cause, remedy = "has one curve for all units", "lambda X, t: [model.predict(t)] * len(X)"
    elif hasattr(model, "predict") or hasattr(model, "predict_partial_hazard"):
        cause = "gives only risk scores or times, and no survival curves"
        remedy = f"a model with predict_survival_function, or {_A_FUNCTION}"
    else:
        cause = "gives no survival curves"
        remedy = f"a model with predict_survival_function, a fitted ModelCheck, or {_A_FUNCTION}"
    raise ValueError(f"model is a {type(model).__name__}, which {cause}: pass {remedy}.")
