"""Any model's survival curves, read a batch of units at a time.

Read a function of the units and the times, which may turn out to be a step function.

Read the curves of one of the library's own fitted models.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import interpolate

from exptests._design.new_rows import NewRows, NewUnits
from exptests._exceptions import FitError
from exptests._models.cox.cox_model import CoxModel
from exptests._models.fitted_model import FittedModel
from exptests._types import Array

# The cumulative hazard that stands for a survival of 0. Past it, exp(-H) is 0 in floating point.
CERTAIN = 746.0
# An age before 0, at which every curve is 1. At 0 itself, a step function may have fallen.
BEFORE_BIRTH = -1.0
# Ages that differ by no more than this share are one age.
SAME_AGE = 1e-9
# Single precision, and averages over many trees, stray this far from a valid curve.
_ROUNDING_ERROR = 1e-6
_N_SAMPLE_UNITS, _N_SHAPE_KNOTS = 32, 200

# From the positions of some units, and ages of shape (n_units, n_ages), to their H at those ages.
CumulativeHazards = Callable[[Array, Array], Array]


def checked_survival(values: Any, rows: Array, ages: Array) -> Array:
    """Return a model's output as survival curves of these rows at these sorted ages, or refuse."""
    try:
        survival = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            "model returned values that are not a table of numbers: return an array of survival "
            "probabilities, with a row for each row of X and a column for each of the times."
        ) from None
    if survival.shape != (wanted := (rows.size, ages.size)):
        remedy = "give a row for each row of the X that it is called with, which is a batch of "
        remedy += "yours, and a column for each of the times"
        if survival.shape == wanted[::-1]:
            remedy = "transpose it"
        elif survival.shape in ((rows.size,), (rows.size, 1)):
            remedy = "one risk score for each unit is not enough, so return its survival curve"
        raise ValueError(
            f"model returned an array of shape {survival.shape} for {rows.size:,} units at "
            f"{ages.size:,} times, and not of shape {wanted}: {remedy}."
        )
    if not (survival.min() >= -_ROUNDING_ERROR and survival.max() <= 1 + _ROUNDING_ERROR):
        unit, age = np.argwhere(~(np.abs(survival - 0.5) <= 0.5 + _ROUNDING_ERROR))[0]
        remedy = (
            "return exp(-H) for a cumulative hazard H; if it only strays, clip it in a function"
        )
        if np.isnan(survival[unit, age]):
            remedy = (
                "fill in that row's missing values; or if the curve ends, censor the data there"
            )
        raise FitError(
            f"model gives the row at position {rows[unit]} a survival of {survival[unit, age]:g} "
            f"at time {ages[age]:g}, which is outside [0, 1]: {remedy}."
        )
    if (rises := np.diff(survival)).max(initial=0) > _ROUNDING_ERROR:
        unit, age = np.unravel_index(rises.argmax(), rises.shape)
        raise ValueError(
            f"model gives the row at position {rows[unit]} a survival curve that rises, from "
            f"{survival[unit, age]:.6g} at time {ages[age]:g} to "
            f"{survival[unit, age + 1]:.6g} at {ages[age + 1]:g}. If it gives the chance of "
            "failure, return 1 minus that. If it only wavers, pass a function that returns "
            "numpy.minimum.accumulate(survival, axis=1)."
        )
    return survival


def hazards_at(survival: Array, columns: Array) -> Array:
    """Return -log(survival) at each unit's own columns. A column of -1 is before the first."""
    chosen = np.take_along_axis(survival, columns, axis=1).clip(0, 1)
    return np.where(columns < 0, 0.0, -np.log(chosen))


def at_common_ages(survival: Callable[[Array, Array], Any], from_zero: bool) -> CumulativeHazards:
    """Read a model that gives all the units of a batch at one list of ages.

    It is asked about the age of 0 only if its curves may fall there.
    """

    def hazards(rows: Array, ages: Array) -> Array:
        asked = np.unique(ages[ages >= 0 if from_zero else ages > 0])
        if not asked.size:
            return np.zeros(ages.shape)
        values = checked_survival(survival(rows, asked.copy()), rows, asked)
        return hazards_at(values, np.searchsorted(asked, ages, side="right") - 1)

    return hazards


def sample_units(n_units: int) -> Array:
    """Return the positions of a few units, on whose curves the model is tried out."""
    return np.unique(np.linspace(0, n_units - 1, _N_SAMPLE_UNITS).astype(np.intp))


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalCurves:
    """The curves that a model gives the rows of a table.

    Attributes
    ----------
    knots : the sorted ages at which step functions are given; None for smooth curves.
    ends : the last age of every curve, or of each.
    training_times : the times that the model was fitted to, or the distinct ones, if it keeps them.
    """

    name: str
    n_units: int
    hazards: CumulativeHazards
    batch_size: int = 256
    knots: Array | None = None
    ends: Array | float = np.inf
    training_times: Array | None = None

    def cumulative_hazards(self, own: Array, common: Array) -> Array:
        """Return H at each unit's ``own`` ages, shape (n_units, n_own), and then at common ones.

        A step function is taken to be right at its knots, and is interpolated between them.
        """
        if self.knots is None:
            return self._in_batches(np.arange(self.n_units), own, common)
        (before, after, share), shared = self._between_knots(own), self._between_knots(common)
        both = self._in_batches(
            np.arange(self.n_units), np.hstack([before, after]), np.append(*shared[:2])
        )
        n_own = 2 * own.shape[1]
        return np.hstack([_partway(both[:, :n_own], share), _partway(both[:, n_own:], shared[2])])

    def _in_batches(self, units: Array, own: Array, common: Array) -> Array:
        found = np.empty((units.size, own.shape[1] + common.size))
        for start in range(0, units.size, self.batch_size):
            batch = slice(start, start + self.batch_size)
            ages = np.hstack([own[batch], np.tile(common, (len(own[batch]), 1))])
            found[batch] = self.hazards(units[batch], ages)
        return np.minimum(found, CERTAIN, out=found)

    def _between_knots(self, ages: Array) -> tuple[Array, Array, Array]:
        """Return the knots on both sides of each age, and the share of that step's hazard by it."""
        assert self.knots is not None
        knots = np.append(BEFORE_BIRTH, self.knots)
        place = np.searchsorted(knots, ages * (1 - SAME_AGE)).clip(1, knots.size - 1)
        before, after = knots[place - 1], knots[place]
        share = (ages >= after * (1 - SAME_AGE)).astype(np.float64)
        if (inside := (share == 0) & (ages > 0)).any():
            points = np.array([before[inside].clip(0), ages[inside], after[inside]])
            curved, straight = (
                (middle - low) / (high - low)
                for low, middle, high in (self._typical_hazard(points), points)
            )
            share[inside] = np.where(np.isfinite(curved), curved, straight).clip(0, 1)
        return before, after, share

    @cached_property
    def first_fall(self) -> float:
        """The first knot by which step functions have fallen, as a few units show; 0 if smooth."""
        if self.knots is None:
            return 0.0
        knots, units = self.knots[:_N_SHAPE_KNOTS], sample_units(self.n_units)
        fallen = self._in_batches(units, np.empty((units.size, 0)), knots).any(axis=0)
        return float(knots[fallen.argmax() if fallen.any() else -1])

    @cached_property
    def _typical_hazard(self) -> Callable[[Array], Array]:
        """A smooth curve through the mean cumulative hazard, which is exact for a power of age."""
        assert self.knots is not None
        knots = self.knots[:: -(-self.knots.size // _N_SHAPE_KNOTS)]
        units = sample_units(self.n_units)
        mean = self._in_batches(units, np.empty((units.size, 0)), knots).mean(axis=0)
        if (usable := (knots > 0) & (mean > 0) & (mean < -np.log(1e-300))).sum() < 2:
            return np.asarray
        x, y = np.log(knots[usable]), np.log(mean[usable])
        curve = interpolate.PchipInterpolator(x, y)
        # Before the first knot the curve goes on as a power of age. A flat start has no power.
        power = float(curve(x[0], 1)) or 1.0

        def at(ages: Array) -> Array:
            logs = np.log(ages)
            return np.asarray(np.exp(curve(logs.clip(x[0])) + power * (logs - x[0]).clip(max=0)))

        return at


def _partway(bounds: Array, share: Array) -> Array:
    """Interpolate between the two halves of the columns. A step down to 0 is straight in S."""
    lower, upper = np.split(bounds, 2, axis=1)
    rise = np.where(upper < CERTAIN, share * (upper - lower), -np.log1p(-share))
    return np.asarray(np.minimum(lower + rise, CERTAIN))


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


_BATCH_SIZE = 4096


def fitted_curves(model: FittedModel, new_rows: NewRows, X: Any, n_units: int) -> SurvivalCurves:
    """Describe a parametric model's curves, or Breslow's, which end with their stratum's data."""
    units = NewUnits.of(np.zeros((n_units, 0)))
    units = new_rows.read(X, model.columns)[0] if model.columns.size else units
    used = model.record.weights > 0
    times = model.record.times[used]
    curves = partial(
        SurvivalCurves,
        name=model.name,
        n_units=n_units,
        batch_size=_BATCH_SIZE,
        training_times=times,
    )

    def hazards(rows: Array, ages: Array) -> Array:
        at = partial(model.cumulative_hazard, units.covariates[rows])
        if isinstance(model, CoxModel):
            at = partial(model.cumulative_hazard, units.covariates[rows], strata=units.strata[rows])
        return np.where(ages < 0, 0.0, np.column_stack([at(own) for own in ages.T.clip(0)]))

    if not isinstance(model, CoxModel):
        return curves(hazards=hazards)
    ends = np.zeros(model.strata.max() + 1)
    np.maximum.at(ends, model.strata[used], times)
    return curves(hazards=hazards, knots=np.unique(times), ends=ends[units.strata])
