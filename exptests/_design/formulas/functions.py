"""The functions that a formula may use beyond formulaic's own, most of them R's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from exptests._parameters import MAX_COVARIATES, check_count
from exptests._types import Array

# The columns of these splines add up to 1, unless they are given constraints.
SPLINES_WITH_INTERCEPT = "cr", "cs", "cc"


def _inner_knots(x: Array, df: int) -> Array:
    """Place the knots at equal quantiles, as R does.

    If ties would merge them, take the quantiles of the distinct values.
    """
    shares, distinct = np.linspace(0, 1, df + 1), np.unique(x)
    if not np.isfinite(distinct).all():
        raise ValueError("its argument has infinite or missing values")
    if distinct.size <= df:
        raise ValueError(
            f"its argument has only {distinct.size} values, so give a smaller df, or use C()"
        )
    knots = np.quantile(x, shares)
    return np.asarray(knots if np.diff(knots).all() else np.quantile(distinct, shares))[1:-1]


def _less_intercept(spline: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Drop the basis's first column.

    Each coefficient is then the effect at one knot, less that at the first.
    """
    from formulaic import FactorValues

    basis = spline(*args, _state=_state, **options)
    if options.get("constraints") is not None:
        return basis
    columns = dict(enumerate(list(basis.values())[1:], start=1))
    return FactorValues(columns, kind="numerical", format="{name}[{field}]")


def natural_spline(x: Any, df: int = 3, knots: Any = None, _state: Any = None) -> Any:
    """Return R's ``ns``: a cubic spline with ``df`` columns, which is straight beyond the data."""
    from formulaic.transforms import natural_cubic_spline

    x = np.asarray(x, dtype=np.float64)
    if knots is None and df == 1:
        return x
    if knots is None and "knots" not in _state:
        knots = _inner_knots(x, check_count("df", df, most=MAX_COVARIATES))
    knots = None if knots is None else np.atleast_1d(knots)
    return _less_intercept(natural_cubic_spline, x, knots=knots, _state=_state)


def _vector(*values: Any) -> list[Any]:
    return list(values)


def further_functions(lone_splines: bool) -> dict[str, Any]:
    """Return the added functions, by name.

    ``lone_splines`` are terms by themselves, and must leave out the intercept.
    """
    from formulaic.transforms import TRANSFORMS, stateful_transform

    found: dict[str, Callable[..., Any] | bool] = {
        "ns": stateful_transform(natural_spline),
        "factor": TRANSFORMS["C"],
        "sqrt": np.sqrt,
        "log1p": np.log1p,
        "pmin": np.minimum,
        "pmax": np.maximum,
        "c": _vector,
        "TRUE": True,
        "FALSE": False,
    }
    for name in SPLINES_WITH_INTERCEPT * lone_splines:
        found[name] = stateful_transform(partial(_less_intercept, TRANSFORMS[name]))
    return found
