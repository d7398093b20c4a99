"""Any model's survival curves, read as cumulative hazards a batch of units at a time.

`SurvivalCurves` is all that the checks know of a model. `fitted_curves` makes one of this library's
models, and `function_curves` of a function, which is probed for any steps and for an end. What a
foreign model returns is validated by `validated_survival`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate

from exptests._design.new_rows import NewRowsReader, NewUnits
from exptests._exceptions import FitError
from exptests._models.cox.cox_model import CoxModel
from exptests._models.fitted_model import FittedModel
from exptests._types import Array
from exptests._work.host import cached_property

# The cumulative hazard that stands for a survival of 0. Past it, exp(-H) is 0 in floating point.
MAX_CUMULATIVE_HAZARD = 746.0
# An age at which every curve is 1. At 0 itself, a step function may already have fallen.
BEFORE_AGE_ZERO = -1.0
# Ages that differ by no more than this share are one age.
AGE_TOLERANCE = 1e-9
# Single precision, and averages over many trees, stray this far from a valid curve.
_SURVIVAL_TOLERANCE = 1e-6
# The common features of the curves are judged from this number of units, and of knots.
_N_SAMPLE_UNITS, _N_SAMPLE_KNOTS = 32, 200
_FITTED_MODEL_BATCH_SIZE = 4096

# A function is searched for steps between this number of ages.
_N_PROBES = 2000
# Bisecting this number of intervals is enough to show that a curve is smooth.
_N_PILOT_INTERVALS = 64
# Enough to narrow any interval between probes down to two neighbouring floats.
_MAX_BISECTIONS = 70
# The search for the end of a smooth curve narrows a grid of this size, this number of times.
_END_GRID_SIZE, _N_END_REFINEMENTS = 64, 6
# A smaller fall in survival is floating-point error, as from the same sum in another order.
_MIN_FALL = 1e-13
# A curve that was cut short falls by at least this over the last hundredth of its ages.
_MIN_FALL_BEFORE_CUT = 1e-8

# From the positions of some units, and ages of shape (n_units, n_ages), to their H at those ages.
_CumulativeHazards = Callable[[Array, Array], Array]
# From the positions of some units, and sorted ages of shape (n_ages,), to a model's raw output.
_SurvivalFunction = Callable[[Array, Array], Any]
# From sorted ages to the survival of the sample units, shape (n_sample_units, n_ages).
_SampleSurvival = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalCurves:
    """The curves that a model gives the rows of a table.

    Attributes
    ----------
    hazards : the model's cumulative hazards, which are asked for ``batch_size`` units at a time.
    knots : the sorted ages at which step functions are given; None for smooth curves.
    ends : the last age of every curve, or of each.
    training_times : the times that the model was fitted to, or the distinct ones, if it keeps them.
    """

    name: str
    n_units: int
    hazards: _CumulativeHazards
    batch_size: int = 256
    knots: Array | None = None
    ends: Array | float = np.inf
    training_times: Array | None = None

    def cumulative_hazards(self, unit_ages: Array, common_ages: Array) -> Array:
        """Return each unit's H at its row of ``unit_ages``, and then at the ``common_ages``.

        The shape is (n_units, n_unit_ages + n_common_ages). A step function is taken to be right at
        its knots, and is interpolated between them.
        """
        units = np.arange(self.n_units)
        if self.knots is None:
            return self._in_batches(units, unit_ages, common_ages)
        unit_before, unit_after, unit_shares = self._enclosing_knots(unit_ages)
        common_before, common_after, common_shares = self._enclosing_knots(common_ages)
        at_knots = self._in_batches(
            units, np.hstack([unit_before, unit_after]), np.append(common_before, common_after)
        )
        of_units, in_common = np.split(at_knots, [2 * unit_ages.shape[1]], axis=1)
        return np.hstack(
            [_interpolate(of_units, unit_shares), _interpolate(in_common, common_shares)]
        )

    @cached_property
    def first_step_age(self) -> float:
        """The first knot by which any of the sample units' curves has fallen; 0 if smooth."""
        if self.knots is None:
            return 0.0
        knots = self.knots[:_N_SAMPLE_KNOTS]
        has_fallen = self._of_sample_units(knots).any(axis=0)
        return float(knots[has_fallen.argmax() if has_fallen.any() else -1])

    def _in_batches(self, units: Array, unit_ages: Array, common_ages: Array) -> Array:
        hazards = np.empty((units.size, unit_ages.shape[1] + common_ages.size))
        for start in range(0, units.size, self.batch_size):
            batch = slice(start, start + self.batch_size)
            ages = np.hstack([unit_ages[batch], np.tile(common_ages, (units[batch].size, 1))])
            hazards[batch] = self.hazards(units[batch], ages)
        return np.minimum(hazards, MAX_CUMULATIVE_HAZARD, out=hazards)

    def _of_sample_units(self, ages: Array) -> Array:
        units = _sample_units(self.n_units)
        return self._in_batches(units, np.empty((units.size, 0)), ages)

    def _enclosing_knots(self, ages: Array) -> tuple[Array, Array, Array]:
        """Return the knots on both sides of each age, and the share of that step's hazard by it.

        The share follows the `_smooth_mean_hazard`, or where that is flat, a straight line.
        """
        assert self.knots is not None
        knots = np.append(BEFORE_AGE_ZERO, self.knots)
        place = np.searchsorted(knots, ages * (1 - AGE_TOLERANCE)).clip(1, knots.size - 1)
        before, after = knots[place - 1], knots[place]
        shares = (ages >= after * (1 - AGE_TOLERANCE)).astype(np.float64)
        if (is_inside := (shares == 0) & (ages > 0)).any():
            points = np.array([before[is_inside].clip(0), ages[is_inside], after[is_inside]])
            curved, straight = (
                (middle - low) / (high - low)
                for low, middle, high in (self._smooth_mean_hazard(points), points)
            )
            shares[is_inside] = np.where(np.isfinite(curved), curved, straight).clip(0, 1)
        return before, after, shares

    @cached_property
    def _smooth_mean_hazard(self) -> Callable[[Array], Array]:
        """A monotone curve through the sample units' mean cumulative hazard at the knots.

        It is interpolated on log scales, and so is exact for a power of age.
        """
        assert self.knots is not None
        knots = self.knots[:: math.ceil(self.knots.size / _N_SAMPLE_KNOTS)]
        mean = self._of_sample_units(knots).mean(axis=0)
        is_usable = (knots > 0) & (mean > 0) & (mean < -np.log(1e-300))
        if is_usable.sum() < 2:
            return np.asarray
        log_knots = np.log(knots[is_usable])
        curve = interpolate.PchipInterpolator(log_knots, np.log(mean[is_usable]))
        first = log_knots[0]
        # Before the first knot the curve goes on as a power of age. A flat start has no power.
        power = float(curve(first, 1)) or 1.0

        def hazard(ages: Array) -> Array:
            logs = np.log(ages)
            return np.asarray(np.exp(curve(logs.clip(first)) + power * (logs - first).clip(max=0)))

        return hazard


def _sample_units(n_units: int) -> Array:
    """Return the positions of a few evenly spaced units, on whose curves the model is probed."""
    return np.unique(np.linspace(0, n_units - 1, _N_SAMPLE_UNITS).astype(np.intp))


def _interpolate(at_knots: Array, shares: Array) -> Array:
    """Return H at these shares of the way from the first half of the columns to the second.

    A step down to a survival of 0 is interpolated linearly in the survival, and any other in H.
    """
    lower, upper = np.split(at_knots, 2, axis=1)
    rise = np.where(upper < MAX_CUMULATIVE_HAZARD, shares * (upper - lower), -np.log1p(-shares))
    return np.asarray(np.minimum(lower + rise, MAX_CUMULATIVE_HAZARD))


def fitted_curves(
    model: FittedModel, new_rows: NewRowsReader, X: Any, n_units: int
) -> SurvivalCurves:
    """Return a parametric model's curves, or Breslow's, which end with their stratum's data."""
    if model.columns.size:
        units = new_rows.read(X, model.columns)[0]
    else:
        units = NewUnits.of(np.zeros((n_units, 0)))
    used = model.record.units_per_row > 0
    times = model.record.times[used]

    def hazards(rows: Array, ages: Array) -> Array:
        at = partial(model.cumulative_hazard, units.covariates[rows])
        if isinstance(model, CoxModel):
            at = partial(model.cumulative_hazard, units.covariates[rows], strata=units.strata[rows])
        return np.where(ages < 0, 0.0, np.column_stack([at(column) for column in ages.T.clip(0)]))

    curves = SurvivalCurves(
        name=model.name,
        n_units=n_units,
        hazards=hazards,
        batch_size=_FITTED_MODEL_BATCH_SIZE,
        training_times=times,
    )
    if not isinstance(model, CoxModel):
        return curves
    stratum_ends = np.zeros(model.strata.max() + 1)
    np.maximum.at(stratum_ends, model.strata[used], times)
    return replace(curves, knots=np.unique(times), ends=stratum_ends[units.strata])


def validated_survival(values: Any, rows: Array, ages: Array) -> Array:
    """Return a model's output as survival curves of these rows at these sorted ages, or refuse."""
    try:
        survival = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            "model returned values that are not a table of numbers: return an array of survival "
            "probabilities, with a row for each row of X and a column for each of the times."
        ) from None
    if survival.shape != (wanted := (rows.size, ages.size)):
        if survival.shape == wanted[::-1]:
            remedy = "transpose it"
        elif survival.shape in ((rows.size,), (rows.size, 1)):
            remedy = "one risk score for each unit is not enough, so return its survival curve"
        else:
            remedy = (
                "give a row for each row of the X that it is called with, which is a batch of "
                "yours, and a column for each of the times"
            )
        raise ValueError(
            f"model returned an array of shape {survival.shape} for {rows.size:,} units at "
            f"{ages.size:,} times, and not of shape {wanted}: {remedy}."
        )
    # These comparisons are false for NaN too.
    if not (survival.min() >= -_SURVIVAL_TOLERANCE and survival.max() <= 1 + _SURVIVAL_TOLERANCE):
        unit, age = np.argwhere(~(np.abs(survival - 0.5) <= 0.5 + _SURVIVAL_TOLERANCE))[0]
        if np.isnan(survival[unit, age]):
            remedy = (
                "fill in that row's missing values; or if the curve ends, censor the data there"
            )
        else:
            remedy = (
                "return exp(-H) for a cumulative hazard H; if it only strays, clip it in a function"
            )
        raise FitError(
            f"model gives the row at position {rows[unit]} a survival of {survival[unit, age]:g} "
            f"at time {ages[age]:g}, which is outside [0, 1]: {remedy}."
        )
    if (rises := np.diff(survival)).max(initial=0) > _SURVIVAL_TOLERANCE:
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
    """Return -log(survival) at each unit's row of ``columns``, of which -1 is before the first."""
    chosen = np.take_along_axis(survival, columns, axis=1).clip(0, 1)
    return np.where(columns < 0, 0.0, -np.log(chosen))


def at_common_ages(survival: _SurvivalFunction, from_zero: bool) -> _CumulativeHazards:
    """Return the hazards of a model that gives all the units of a batch at one list of ages.

    It is asked about the age of 0 only with ``from_zero``, for curves that may fall there.
    """

    def hazards(rows: Array, ages: Array) -> Array:
        asked = np.unique(ages[ages >= 0 if from_zero else ages > 0])
        if not asked.size:
            return np.zeros(ages.shape)
        values = validated_survival(survival(rows, asked.copy()), rows, asked)
        return hazards_at(values, np.searchsorted(asked, ages, side="right") - 1)

    return hazards


def function_curves(name: str, survival: _SurvivalFunction, times: Array) -> SurvivalCurves:
    """Return the curves of a function from rows and ages, for units with these recorded times."""
    units = _sample_units(times.size)

    def of_sample(ages: Array) -> Array:
        return validated_survival(survival(units, ages), units, ages)

    knots = _find_knots(of_sample, times)
    return SurvivalCurves(
        name=name,
        n_units=times.size,
        hazards=at_common_ages(survival, from_zero=knots is not None),
        knots=knots,
        ends=_find_end(of_sample, times.max()) if knots is None else knots[-1],
    )


def _find_knots(survival: _SampleSurvival, times: Array) -> Array | None:
    """Return the ages of the curves' steps, up to the first past these times; None if smooth."""
    distinct = np.union1d(times[times > 0], 1e-12 * times.max())
    places = np.linspace(0, distinct.size - 1, _N_PROBES)
    steps = _find_steps(survival, np.interp(places, np.arange(distinct.size), distinct))
    if steps is None:
        return None
    # Curves that fall just after the recorded times are still meant to be read at them.
    just_before, just_after = steps
    knots = max(just_after, just_before, key=lambda ages: np.isin(ages, times).sum())
    # A function may refuse ages past its end.
    with suppress(FitError):
        if later_steps := _find_steps(survival, times.max() * np.geomspace(1, 3, 200)):
            knots = np.append(knots, later_steps[1][0])
    return np.union1d(0.0, knots)


def _find_steps(survival: _SampleSurvival, probes: Array) -> tuple[Array, Array] | None:
    """Return the floats on both sides of a step in each interval of the probes that has a fall.

    The result is None if the curves are smooth or flat.
    """
    is_falling = _falls(survival, probes[:-1], probes[1:])[0] > _MIN_FALL
    low, high = probes[:-1][is_falling], probes[1:][is_falling]
    pilot = slice(None, None, 1 + low.size // _N_PILOT_INTERVALS)
    if not low.size or _bisect(survival, low[pilot], high[pilot]) is None:
        return None
    return _bisect(survival, low, high)


def _bisect(survival: _SampleSurvival, low: Array, high: Array) -> tuple[Array, Array] | None:
    """Halve each interval towards its larger fall, down to one float; None for smooth curves."""
    for n_halvings in range(_MAX_BISECTIONS):
        middle = (low + high) / 2
        first, second = _falls(survival, low, middle, high)
        # A smooth curve goes on falling in both halves, however small they are.
        if n_halvings == 4 and np.mean(np.minimum(first, second) > 0.01 * (first + second)) > 0.5:
            return None
        low, high = np.where(first >= second, [low, middle], [middle, high])
        if (np.nextafter(low, np.inf) >= high).all():
            break
    return low, high


def _falls(survival: _SampleSurvival, *ages: Array) -> Array:
    """Return how far the mean curve falls from each array of ages to the next."""
    asked, place = np.unique(ages, return_inverse=True)
    mean_survival = survival(asked).mean(axis=0)[place.reshape(len(ages), -1)]
    return np.asarray(-np.diff(mean_survival, axis=0))


def _find_end(survival: _SampleSurvival, last: float) -> float:
    """Return the age at which smooth curves stop short and stay flat, as `numpy.interp`'s do.

    It is infinite if they have not done so by the ``last`` age.
    """

    def fall_before(age: float, share: float) -> float:
        return float(_falls(survival, np.full(1, age * (1 - share)), np.full(1, age)).item())

    if fall_before(last, 1e-6) > _MIN_FALL:
        return np.inf
    low, high = 1e-12 * last, last
    for _ in range(_N_END_REFINEMENTS):
        ages = np.geomspace(low, high, _END_GRID_SIZE)
        curve = survival(np.append(ages[:-1], last)).mean(axis=0)
        n_before_end = np.sum(curve > curve[-1] + _MIN_FALL)
        if not n_before_end or curve[-1] <= _MIN_FALL:
            return np.inf
        low, high = ages[n_before_end - 1], ages[n_before_end]
    # Curves that level off of themselves, as a cure model's do, have not ended.
    return float(high) if fall_before(high, 0.01) > _MIN_FALL_BEFORE_CUT else np.inf
