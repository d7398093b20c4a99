"""Read a function of the units and the times, which may turn out to be a step function."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from exptests._errors import FitError
from exptests._held_out.survival_curves import (
    SurvivalCurves,
    at_common_ages,
    checked_survival,
    sample_units,
)
from exptests._types import Array

_N_PROBES, _N_PILOTS = 2000, 64
# Enough to narrow any gap between probes down to two neighbouring floats.
_MOST_HALVINGS, _N_NARROWINGS = 70, 6
# The same sum in another order can differ by so much.
_NOISE = 1e-13
# The least fall over the last hundredth of a curve that was cut short.
_ABRUPT = 1e-8


def _falls(survival: Callable[[Array], Array], *ages: Array) -> Array:
    """Return how far the curves fall from each array of ages to the next."""
    asked, place = np.unique(ages, return_inverse=True)
    return np.asarray(-np.diff(survival(asked).mean(axis=0)[place.reshape(len(ages), -1)], axis=0))


def _bisect(
    survival: Callable[[Array], Array], low: Array, high: Array
) -> tuple[Array, Array] | None:
    for halving in range(_MOST_HALVINGS):
        middle = (low + high) / 2
        first, second = _falls(survival, low, middle, high)
        # A smooth curve goes on falling in both halves, however small they are.
        if halving == 4 and np.mean(np.minimum(first, second) > 0.01 * (first + second)) > 0.5:
            return None
        low, high = np.where(first >= second, [low, middle], [middle, high])
        if (np.nextafter(low, np.inf) >= high).all():
            break
    return low, high


def _steps(survival: Callable[[Array], Array], probes: Array) -> tuple[Array, Array] | None:
    """Find the floats on both sides of each step; None if the curves are smooth."""
    falling = _falls(survival, probes[:-1], probes[1:])[0] > _NOISE
    low, high = probes[:-1][falling], probes[1:][falling]
    # A few gaps are enough to show a smooth curve.
    some = slice(None, None, 1 + low.size // _N_PILOTS)
    return (
        _bisect(survival, low, high)
        if low.size and _bisect(survival, low[some], high[some])
        else None
    )


def _knots(survival: Callable[[Array], Array], times: Array) -> Array | None:
    """Return the ages at which the curves step, up to the first that is past these times."""
    distinct = np.union1d(times[times > 0], 1e-12 * times.max())
    places = np.linspace(0, distinct.size - 1, _N_PROBES)
    probes = np.interp(places, np.arange(distinct.size), distinct)
    if (steps := _steps(survival, probes)) is None:
        return None
    # Curves that fall just after the recorded times are still meant to be read at them.
    knots = max(steps[::-1], key=lambda ages: np.isin(ages, times).sum())
    # A function may refuse ages past its end.
    with suppress(FitError):
        if later := _steps(survival, times.max() * np.geomspace(1, 3, 200)):
            knots = np.append(knots, later[1][0])
    return np.union1d(0.0, knots)


def _end(survival: Callable[[Array], Array], last: float) -> float:
    """Return the age at which smooth curves stop short and stay flat, as `numpy.interp`'s do."""

    def fall_before(age: float, share: float) -> float:
        return float(_falls(survival, np.full(1, age * (1 - share)), np.full(1, age)).item())

    if fall_before(last, 1e-6) > _NOISE:
        return np.inf
    low, high = 1e-12 * last, last
    for _ in range(_N_NARROWINGS):
        ages = np.geomspace(low, high, _N_PILOTS)
        curve = survival(np.append(ages[:-1], last)).mean(axis=0)
        if not (n_before := np.sum(curve > curve[-1] + _NOISE)) or curve[-1] <= _NOISE:
            return np.inf
        low, high = ages[n_before - 1], ages[n_before]
    # Curves that level off of themselves, as a cure model's do, have not ended.
    return float(high) if fall_before(high, 0.01) > _ABRUPT else np.inf


def function_curves(
    name: str, survival: Callable[[Array, Array], Any], times: Array
) -> SurvivalCurves:
    """Describe a function from rows and ages to survival, for units with these recorded times."""
    units = sample_units(times.size)

    def of_sample(ages: Array) -> Array:
        return checked_survival(survival(units, ages), units, ages)

    knots = _knots(of_sample, times)
    return SurvivalCurves(
        name=name,
        n_units=times.size,
        hazards=at_common_ages(survival, from_zero=knots is not None),
        knots=knots,
        ends=_end(of_sample, times.max()) if knots is None else knots[-1],
    )
