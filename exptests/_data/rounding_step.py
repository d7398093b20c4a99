"""Rounded times: the grid on which they were recorded, and how its step is found from the data.

A `Grid` is one way of reading rounded times. Each recorded value stands for a *cell*, one step
wide. The functions find the step that the times share, detect heaping at round numbers, and write
a step for a message.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from exptests._parameter_checks import PATTERN_ALPHA
from exptests._types import Array

# The rounding of gaps between timestamps that were themselves rounded.
TIMESTAMPS = "timestamps"
# For each direction of rounding, where a cell starts, in steps from the recorded value.
CELL_START = {"up": -1.0, "nearest": -0.5, "down": 0.0, TIMESTAMPS: -0.5}
# What a recorded time of censoring or entry means: the moment itself, some unknown moment of its
# cell, or that the unit was under observation for the whole of that cell.
EXACT, ROUNDED, INCLUSIVE = "exact", "rounded", "inclusive"
# How far a value may lie from the grid, in steps. Calendar months stray by less, as do days across
# a change of the clocks, and days converted to months with two decimals or to years with three.
MAX_DISTANCE_FROM_GRID = 0.2

# The search for a step tries up to this many decimals, and divides the shortest gap into up to
# this many steps.
_MAX_DECIMALS = 9
_MAX_STEPS_IN_SHORTEST_GAP = 20
# The factor by which a step that fits approximately must be wider than another, to replace it.
_MIN_WIDENING = 1.5
# The number of cells that a grid of months must fill: one or two tight clusters may be real peaks.
_MIN_OCCUPIED_CELLS = 3
# In binary digits: how far floating-point noise lies below a step, and below the longest time.
_NOISE_BITS_BELOW_STEP = 9
_NOISE_BITS_BELOW_LONGEST_TIME = 14

# In steps: the round numbers that people report.
_HEAP_SPACINGS = (
    2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 15, 20, 24, 25, 28, 30, 50, 60, 100, 168, 365, 500, 1000,
)  # fmt: skip
# The ratio of the failures at round numbers to those at their neighbours that makes a heap.
_MIN_HEAP_RATIO = 1.3

_UNITS_PER_DAY = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400, "milliseconds": 864e5}


@dataclass(frozen=True)
class Grid:
    """A *reading* of times that were recorded at (``origin`` + k) × ``width``, for whole k.

    Attributes
    ----------
    width : the step.
    origin : the offset of the grid from 0, in steps.
    rounding : the direction of rounding, a key of `CELL_START`.
    censored_times, entry_times : what such a time means if it is on the grid (`EXACT`, `ROUNDED`
        or `INCLUSIVE`); None if no such time is on it.
    late_share_of_zero_entries : the share of the entry times of 0 that are late entries, rounded to
        0; None if it is to be estimated from the data.
    """

    width: float
    origin: float = 0.0
    rounding: str = "nearest"
    censored_times: str | None = None
    entry_times: str | None = None
    late_share_of_zero_entries: float | None = None

    @property
    def first_edge(self) -> float:
        """The start of the cell of k = 0, in steps. The other edges lie whole steps from it."""
        return self.origin + CELL_START[self.rounding]

    def distance(self, values: Array) -> Array:
        """Return how many steps each value lies from the nearest point of the grid."""
        return _distance_from_integer(values / self.width - self.origin)

    def off_grid(self, values: Array) -> Array:
        """Mark the values that lie off the grid by more than floating-point error."""
        return np.asarray(self.distance(values) > 1e-9 + 1e-14 * values / self.width)

    def far_off_grid(self, values: Array) -> Array:
        """Mark the values that lie further off it than a calendar or a change of unit explains."""
        return np.asarray(self.distance(values) > MAX_DISTANCE_FROM_GRID)

    def nearest(self, values: Array) -> Array:
        """Return the nearest point of the grid to each value."""
        return np.asarray((np.rint(values / self.width - self.origin) + self.origin) * self.width)

    def cell(self, values: Array) -> tuple[Array, Array]:
        """Return the start and the end of each value's cell. No cell starts below 0.

        A value on the grid has the cell that is rounded to it. Any other has the one that holds it.
        """
        steps = values / self.width
        enclosing_cell = np.ceil(steps - self.first_edge) - 1
        start = np.where(self.off_grid(values), enclosing_cell, np.rint(steps - self.origin))
        start += self.first_edge
        return np.maximum(start, 0.0) * self.width, (start + 1.0) * self.width

    def leaves_in_cell(self, times: Array) -> Array:
        """Mark the times of censoring that stand for an unknown moment of their cell."""
        return np.asarray((self.censored_times == ROUNDED) & ~self.off_grid(times))

    def enters_in_cell(self, entry: Array) -> Array:
        """Mark the times of late entry that stand for an unknown moment of their cell."""
        return np.asarray((self.entry_times == ROUNDED) & ~self.off_grid(entry) & (entry > 0))


def _distance_from_integer(values: Array) -> Array:
    return np.asarray(np.abs(values - np.rint(values)))


def distinct_values(times: Array, counts: Array) -> tuple[Array, Array]:
    """Return the sorted, distinct times and their total counts.

    Times that differ only by floating-point noise, as 0.1 + 0.2 and 0.3 do, are one time.
    """
    order = np.argsort(times)
    times = times[order]
    is_new = times[1:] > times[:-1] * (1 + 1e-13) + _noise_level(times)
    starts = np.flatnonzero(np.append(True, is_new))
    return times[starts], np.add.reduceat(counts[order], starts)


def _noise_level(times: Array) -> float:
    """Return a bound on the gaps between sorted times that are floating-point noise; 0 if none is.

    A difference of large timestamps keeps their absolute error, so equal durations come out
    unequal. The gaps between those lie far below all the others, which are multiples of one step.
    """
    gaps = times[1:] - times[:-1]
    exponents = np.frexp(gaps[gaps > 0])[1]
    lowest = exponents.min(initial=0)
    distinct_exponents = np.flatnonzero(np.bincount(exponents - lowest)) + lowest
    before_jump = distinct_exponents[:-1][np.diff(distinct_exponents) > _NOISE_BITS_BELOW_STEP]
    longest_exponent = np.frexp(times[-1])[1]
    noise_exponents = before_jump[before_jump < longest_exponent - _NOISE_BITS_BELOW_LONGEST_TIME]
    if noise_exponents.size == 0:
        return 0.0
    level = float(np.ldexp(1.0, noise_exponents[-1]))
    real_gaps = gaps[gaps > level]
    return level if real_gaps.size > 1 and _approximate_step(real_gaps) is not None else 0.0


def apparent_resolution(values: Array) -> float | None:
    """Return the widest step that divides every gap between sorted, distinct values, if any."""
    gaps = np.diff(values)
    if gaps.size == 0:
        return None
    approximate = _approximate_step(gaps)
    # Months that began on different dates last 28 to 31 days, so one cell holds several values.
    # Such a step shows in the distances from the first value, and not in the gaps.
    distances = values[1:] - values[0]
    month = _approximate_step(distances)
    if month and np.unique(np.rint(distances / month)).size >= _MIN_OCCUPIED_CELLS:
        approximate = _if_clearly_wider(month, otherwise=approximate)
    return _if_clearly_wider(approximate, otherwise=_decimal_step(gaps))


def _if_clearly_wider(step: float | None, otherwise: float | None) -> float | None:
    """Return ``step`` if it is clearly wider than the other, or if there is no other."""
    if step is not None and (otherwise is None or step > _MIN_WIDENING * otherwise):
        return step
    return otherwise


def _decimal_step(gaps: Array) -> float | None:
    """Return the greatest common divisor of the gaps, if they have few decimals."""
    for n_decimals in range(_MAX_DECIMALS + 1):
        scaled = gaps * 10.0**n_decimals
        if scaled.max() > 1e10:
            break
        # The first few values rule out most candidates cheaply.
        if all(_distance_from_integer(values).max() < 1e-5 for values in (scaled[:20], scaled)):
            integers = np.rint(scaled).astype(np.int64)
            if integers.max() > 0:
                return float(np.gcd.reduce(integers) / 10.0**n_decimals)
    return None


def _approximate_step(gaps: Array) -> float | None:
    """Return a step of which every gap is nearly a multiple, if there is one.

    This finds the steps that a calendar or a change of unit has made inexact, such as a day in
    years. The candidates are the shortest gap, a half of it, a third, and so on.
    """
    gaps = np.sort(gaps)
    # Among few gaps, some step would fit by chance unless it had to fit closely.
    n_free_gaps = max(gaps.size - 1, 1)
    chance_distance = (PATTERN_ALPHA / _MAX_STEPS_IN_SHORTEST_GAP) ** (1 / n_free_gaps) / 2
    doublings = 2.0 ** np.arange(1, np.log2(gaps[-1] / gaps[0]) + 2)
    ends = np.unique(np.searchsorted(gaps, gaps[0] * doublings))
    for divisor in range(1, _MAX_STEPS_IN_SHORTEST_GAP + 1):
        step = gaps[0] / divisor
        # Short gaps sharpen the estimate of the step before long ones multiply its error.
        for end in ends:
            step = gaps[:end].sum() / np.rint(gaps[:end] / step).sum()
            distance = _distance_from_integer(gaps[:end] / step).max()
            if distance > MAX_DISTANCE_FROM_GRID:
                break
        if distance <= min(MAX_DISTANCE_FROM_GRID, chance_distance):
            return float(step)
    return None


def is_wider_beyond_chance(factor: float, n_times: float) -> bool:
    """Say whether ``n_times`` times are too many to share a wider grid by chance.

    If its step is ``factor`` times the true one, they do so with probability factor^(1 - n_times).
    """
    return bool(max(float(factor), 1.0) ** (1 - n_times) < PATTERN_ALPHA)


def _counts_with_neighbours(steps: Array, counts: Array) -> tuple[Array, Array, Array, Array]:
    """Return the grid points at and beside the occupied ones, and the counts around each.

    ``steps`` are the occupied points, as sorted whole numbers. The counts are those one step below
    each point, at it, and one step above it. Points 0 and 1 are left out, since the cell of 0 may
    be short or empty.
    """
    # Lay the points out in a row, with each run of empty ones shortened to two.
    place = np.cumsum(np.append(1, np.diff(steps).clip(max=3)))
    points = np.zeros(place[-1] + 2, np.int64)
    points[place - 1], points[place + 1], points[place] = steps - 1, steps + 1, steps
    padded_counts = np.zeros(points.size + 2)
    padded_counts[place + 1] = counts
    first = np.searchsorted(points, 2)
    below, at, above = padded_counts[:-2], padded_counts[1:-1], padded_counts[2:]
    return points[first:], below[first:], at[first:], above[first:]


def heap_spacing(steps: Array, counts: Array) -> int:
    """Return the spacing, in steps, of the round numbers at which times are heaped; 1 if none.

    The counts at its multiples must stand well above those of both neighbours, by a one-sided
    binomial test. One tall count may be a real peak, so the tallest is left out.
    """
    points, below, at, above = _counts_with_neighbours(steps, counts)
    best_spacing, best_score = 1, 0.0
    for spacing in _HEAP_SPACINGS:
        multiples = np.flatnonzero(points // spacing * spacing == points)
        if multiples.size < 2:
            continue
        excess = at[multiples] - np.maximum(below[multiples], above[multiples])
        multiples = np.delete(multiples, np.argmax(excess))
        n_heaped = at[multiples].sum()
        n_beside = max(below[multiples].sum(), above[multiples].sum())
        if n_heaped <= _MIN_HEAP_RATIO * n_beside:
            continue
        pvalue = special.betainc(n_heaped, n_beside + 1, 0.5)
        score = (n_heaped - n_beside) / np.sqrt(n_heaped + n_beside)
        if pvalue < PATTERN_ALPHA and score >= best_score:
            best_spacing, best_score = spacing, score
    return best_spacing


def has_scattered_heaps(steps: Array, counts: Array) -> bool:
    """Say whether far more pairs of times are tied than lie one step apart, as with copied rows.

    The tallest count is left out of the ties, since it may be a real peak.
    """
    _, below, at, above = _counts_with_neighbours(steps, counts)
    heaps = np.delete(at, at.argmax()) if at.size else at
    n_tied_pairs = np.sum(heaps * (heaps - 1.0)) / 2
    # Half of the pairs that lie a step apart: as many as a smooth distribution would tie.
    n_expected_pairs = np.sum(at * (above + below) / 2) / 2
    # The pairs of one heap are not independent, so the binomial test allows for overdispersion.
    dispersion = max(1.0, float(np.sum(heaps**3.0)) / max(float(np.sum(heaps**2.0)), 1.0))
    pvalue = special.betainc(n_tied_pairs / dispersion, n_expected_pairs / dispersion + 1, 0.5)
    return bool(n_tied_pairs > 3 * n_expected_pairs and pvalue < PATTERN_ALPHA)


def _in_whole_units(days: float) -> tuple[float, str]:
    """Return a step in the largest unit of time of which it is a whole number, or else in days."""
    for name, per_day in _UNITS_PER_DAY.items():
        count = days * per_day
        if count < 10_000 and math.isclose(count, round(count), rel_tol=1e-6):
            return round(count), name
    return days, "days"


def step_as_code(step: float, unit: str | None) -> str:
    """Write a step as the code to give as ``resolution``. With a ``unit``, it is in days."""
    if not unit:
        return f"{step:.6g}"
    count, name = _in_whole_units(step)
    return f"pandas.Timedelta({name}={count:.6g})"


def step_in_words(step: float, unit: str | None) -> str:
    """Write a step for a sentence, as in "7 days". With a ``unit``, it is in days."""
    if not unit:
        return f"{step:g}"
    count, name = _in_whole_units(step)
    return f"{count:.4g} {name.removesuffix('s') if count == 1 else name}"
