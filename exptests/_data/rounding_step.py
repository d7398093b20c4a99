"""Find the step that times were rounded to, and the round numbers at which they are heaped.

One way of reading rounded times: their step, its direction, and what other times mean.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from exptests._parameter_checks import BY_CHANCE
from exptests._types import Array

# In steps. Calendar months stray from a grid by less, as do days across a change of the clocks, and
# days that were converted to months with two decimals, or to years with three.
MOST_STRAY = 0.2
_MOST_DIGITS, _MOST_DIVISORS = 9, 20
# One or two tight clusters of values may be real peaks.
_FEWEST_CELLS = 3
# In steps: the round numbers that people report.
_HEAPS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 15, 20, 24, 25, 28, 30, 50, 60, 100, 168, 365, 500, 1000)
# A heap has at least so many times the failures of its neighbours.
_CLEAR_HEAP = 1.3
_TIME_UNITS = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400, "milliseconds": 864e5}
# In binary digits: how far floating-point noise lies below a step, and below the longest time.
_BELOW_STEP, _BELOW_LONGEST = 9, 14


def distance_from_grid(steps: Array) -> Array:
    return np.asarray(np.abs(steps - np.rint(steps)))


def _noise_level(times: Array) -> float:
    """Return the widest gap between sorted times that is only floating-point noise; 0 if none is.

    A difference of large timestamps keeps their absolute error, so equal gaps come out unequal.
    Those differences lie far below all the others, which are multiples of one step.
    """
    gaps = np.diff(times)
    exponents = np.frexp(gaps[gaps > 0])[1]
    lowest = exponents.min(initial=0)
    used = np.flatnonzero(np.bincount(exponents - lowest)) + lowest
    below = used[:-1][np.diff(used) > _BELOW_STEP]
    if (below := below[below < np.frexp(times[-1])[1] - _BELOW_LONGEST]).size == 0:
        return 0.0
    level = float(np.ldexp(1.0, below[-1]))
    steps = gaps[gaps > level]
    return level if steps.size > 1 and _odd_step(steps) is not None else 0.0


def distinct_values(times: Array, counts: Array) -> tuple[Array, Array]:
    """Return the sorted, distinct times and their counts. 0.1 + 0.2 and 0.3 are one time."""
    order = np.argsort(times)
    times = times[order]
    starts = np.flatnonzero(
        np.append(True, times[1:] > times[:-1] * (1 + 1e-13) + _noise_level(times))
    )
    return times[starts], np.add.reduceat(counts[order], starts)


def _plain_step(gaps: Array) -> float | None:
    """Return the greatest common divisor of the values, if they have few decimals."""
    for digits in range(_MOST_DIGITS + 1):
        scaled = gaps * 10.0**digits
        if scaled.max() > 1e10:
            break
        if all(np.abs(part - np.rint(part)).max() < 1e-5 for part in (scaled[:20], scaled)):
            whole = np.rint(scaled).astype(np.int64)
            if whole.max() > 0.5:
                return float(np.gcd.reduce(whole) / 10.0**digits)
    return None


def _odd_step(gaps: Array) -> float | None:
    """Return a step that a calendar or a change of unit has made odd, such as days in years."""
    gaps = np.sort(gaps)
    # Among few gaps, some step would fit by chance unless it had to fit closely.
    by_chance = (BY_CHANCE / _MOST_DIVISORS) ** (1 / max(gaps.size - 1, 1)) / 2
    doublings = 2.0 ** np.arange(1, np.log2(gaps[-1] / gaps[0]) + 2)
    ends = np.unique(np.searchsorted(gaps, gaps[0] * doublings))
    for divisor in range(1, _MOST_DIVISORS + 1):
        step = gaps[0] / divisor
        # Short gaps sharpen the step before long ones multiply its error.
        for end in ends:
            step = gaps[:end].sum() / np.rint(gaps[:end] / step).sum()
            if (stray := distance_from_grid(gaps[:end] / step).max()) > MOST_STRAY:
                break
        if stray <= min(MOST_STRAY, by_chance):
            return float(step)
    return None


def apparent_resolution(values: Array) -> float | None:
    """Return the widest step that divides every gap between the sorted, distinct values."""
    if (gaps := np.diff(values)).size == 0:
        return None
    plain, odd = _plain_step(gaps), _odd_step(gaps)
    # Months that began on different dates last 28 to 31 days, so one cell holds several values.
    spans = values[1:] - values[0]
    if (months := _odd_step(spans)) and np.unique(np.rint(spans / months)).size >= _FEWEST_CELLS:
        odd = months if odd is None or months > 1.5 * odd else odd
    return odd if odd is not None and (plain is None or odd > 1.5 * plain) else plain


def is_really_wider(factor: float, n_times: float) -> bool:
    """Say whether these times are too many to share a step ``factor`` times as wide by chance."""
    return bool(max(float(factor), 1.0) ** (1 - n_times) < BY_CHANCE)


def _with_neighbours(steps: Array, counts: Array) -> tuple[Array, Array, Array, Array]:
    """Return the steps at and beside the occupied ones, and the counts below, at and above each.

    The first two steps are left out, since the cell of 0 may be short or empty.
    """
    # Lay the steps out in a row, with each run of empty ones shortened to two.
    place = np.cumsum(np.append(1, np.diff(steps).clip(max=3)))
    around, row = np.zeros(place[-1] + 2, np.int64), np.zeros(place[-1] + 4)
    around[place - 1], around[place + 1], around[place] = steps - 1, steps + 1, steps
    row[place + 1] = counts
    first = np.searchsorted(around, 2)
    return around[first:], row[first:-2], row[first + 1 : -1], row[first + 2 :]


def heap_spacing(steps: Array, counts: Array) -> int:
    """Return the spacing of the steps whose counts stand well above both neighbours', or else 1.

    One such step may be a real peak, so the tallest is left out.
    """
    around, below, own, above = _with_neighbours(steps, counts)
    best, clearest = 1, 0.0
    for spacing in _HEAPS:
        if (rows := np.flatnonzero(around // spacing * spacing == around)).size < 2:
            continue
        rows = np.delete(rows, np.argmax(own[rows] - np.maximum(below[rows], above[rows])))
        heap, beside = own[rows].sum(), max(below[rows].sum(), above[rows].sum())
        if heap <= _CLEAR_HEAP * beside or special.betainc(heap, beside + 1, 0.5) >= BY_CHANCE:
            continue
        if (score := (heap - beside) / np.sqrt(heap + beside)) >= clearest:
            best, clearest = spacing, score
    return best


def has_scattered_heaps(steps: Array, counts: Array) -> bool:
    """Say whether far more pairs share a step than lie a step apart, as copied rows do."""
    _, below, own, above = _with_neighbours(steps, counts)
    rest = np.delete(own, own.argmax()) if own.size else own
    pairs, beside = np.sum(rest * (rest - 1.0)) / 2, np.sum(own * (above + below) / 2) / 2
    # The pairs of one heap are not independent.
    scale = max(1.0, float(np.sum(rest**3.0)) / max(float(np.sum(rest**2.0)), 1.0))
    chance = special.betainc(pairs / scale, beside / scale + 1, 0.5)
    return bool(pairs > 3 * beside and chance < BY_CHANCE)


def _in_whole_units(days: float) -> tuple[float, str]:
    """Return a step in the largest unit of time of which it is a whole number, or else in days."""
    for name, in_a_day in _TIME_UNITS.items():
        count = days * in_a_day
        if count < 10_000 and math.isclose(count, round(count), rel_tol=1e-6):
            return round(count), name
    return days, "days"


def shown_step(step: float, unit: str | None) -> str:
    """Write a step as code. With a ``unit``, the step is in days."""
    if not unit:
        return f"{step:.6g}"
    count, name = _in_whole_units(step)
    return f"pandas.Timedelta({name}={count:.6g})"


def step_in_words(step: float, unit: str | None) -> str:
    if not unit:
        return f"{step:g}"
    count, name = _in_whole_units(step)
    return f"{count:.4g} {name.removesuffix('s') if count == 1 else name}"


TIMESTAMPS = "timestamps"
# Where a cell starts, in steps from the recorded value.
CELL_START = {"up": -1.0, "nearest": -0.5, "down": 0.0, TIMESTAMPS: -0.5}
# A time of censoring or entry is the moment itself, or stands for some moment of its cell, or
# takes in the whole of that cell.
EXACT, ROUNDED, INCLUSIVE = "exact", "rounded", "inclusive"


@dataclass(frozen=True)
class Grid:
    """A *reading* of times that were recorded at (``origin`` + k) × ``width``.

    Attributes
    ----------
    rounding : a key of `CELL_START`.
    censored_times, entry_times : what such a time means if it is on the grid; None if none is.
    late_zeros : the share of the entries at 0 that were rounded to it, if it is not to be guessed.
    """

    width: float
    origin: float = 0.0
    rounding: str = "nearest"
    censored_times: str | None = None
    entry_times: str | None = None
    late_zeros: float | None = None

    @property
    def first_edge(self) -> float:
        """The cells' edges lie so many steps past each whole number of steps."""
        return self.origin + CELL_START[self.rounding]

    def distance(self, values: Array) -> Array:
        """Return how many steps each value lies from the nearest point of the grid."""
        return distance_from_grid(values / self.width - self.origin)

    def off_grid(self, values: Array) -> Array:
        return np.asarray(self.distance(values) > 1e-9 + 1e-14 * values / self.width)

    def strays(self, values: Array) -> Array:
        """Mark values that lie further off the grid than a calendar or a new unit explains."""
        return np.asarray(self.distance(values) > MOST_STRAY)

    def nearest(self, values: Array) -> Array:
        return np.asarray((np.rint(values / self.width - self.origin) + self.origin) * self.width)

    def cell(self, values: Array) -> tuple[Array, Array]:
        """Return the cell of each recorded value, or the one that holds an unrounded value."""
        steps = values / self.width
        holding = np.ceil(steps - self.first_edge) - 1
        start = np.where(self.off_grid(values), holding, np.rint(steps - self.origin))
        start += self.first_edge
        return np.maximum(start, 0.0) * self.width, (start + 1.0) * self.width

    def leaves_in_cell(self, times: Array) -> Array:
        """Mark the times of censoring that stand for an unknown moment of their cell."""
        return np.asarray((self.censored_times == ROUNDED) & ~self.off_grid(times))

    def enters_in_cell(self, entry: Array) -> Array:
        """Mark the times of late entry that stand for an unknown moment of their cell."""
        return np.asarray((self.entry_times == ROUNDED) & ~self.off_grid(entry) & (entry > 0))
