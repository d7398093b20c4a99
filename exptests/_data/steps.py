"""Find the step that times were rounded to."""

import numpy as np

from exptests._types import Array

_MOST_DIGITS = 9
_TIME_UNITS = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400, "milliseconds": 864e5}
# In binary digits: how far floating-point noise lies below a step, and below the longest time.
_BELOW_STEP, _BELOW_LONGEST = 9, 14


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
    return level if _odd_step(gaps[gaps > level]) is not None else 0.0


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
    """Return a step that a change of unit has made odd, such as days in years."""
    for divisor in range(1, 21):
        step, usable = gaps.min() / divisor, gaps[gaps < 30 * gaps.min()]
        # Short gaps sharpen the step before long ones multiply its error.
        for part in (usable[:20], usable, gaps):
            whole = np.rint(part / step)
            if np.abs(part / step - whole).max() > 0.02:
                break
            step = part.sum() / whole.sum()
        else:
            return float(step)
    return None


def apparent_resolution(values: Array) -> float | None:
    """Return the widest step that divides every gap between the sorted, distinct values."""
    gaps = np.diff(values) if values.size > 1 else values
    if gaps.min() <= 0:
        return None
    plain = _plain_step(gaps)
    # Among few gaps, some odd step fits by chance.
    odd = _odd_step(gaps) if plain is None or gaps.size > 5 else None
    return odd if odd is not None and (plain is None or odd > 1.5 * plain) else plain


def shown_step(step: float, unit: str | None) -> str:
    """Write a step as code. A timedelta is in the largest unit of which it is a whole number."""
    if not unit:
        return f"{step:.6g}"
    for name, in_a_day in _TIME_UNITS.items():
        if abs((count := step * in_a_day) - round(count)) < 1e-6 * count < 0.01:
            return f"pandas.Timedelta({name}={round(count)})"
    return f"pandas.Timedelta(days={step:.6g})"
