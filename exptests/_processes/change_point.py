"""The likeliest age at which the rate of every system changed by one common factor."""

from typing import NamedTuple

import numpy as np

from exptests._numerics.newton import maximise
from exptests._numerics.rows import dot
from exptests._processes.history import History
from exptests._processes.windows import Windows
from exptests._types import Array

_CANDIDATES, _ROUNDS = 64, 3
# Each side of a change must have this share of the exposure, or hold so many events.
_LEAST_SHARE, _PLAIN_COUNT = 0.03, 5


class Change(NamedTuple):
    """A step in the rate. ``gain`` is twice the log-likelihood ratio against a constant one.

    ``precision`` is how far its age may be rounded, and ``n_later`` the number of events after it.
    """

    age: float
    ratio: float
    gain: float
    precision: float
    n_later: int


def _fit_steps(windows: Windows, counts: Array, ages: Array, later: Array) -> tuple[Array, Array]:
    """Return the log ratio and the gain of a step at each age, given each system's count."""
    before = windows.share(ages[:, None], None).clip(0, 1)

    def objective(log_ratio: Array, rows: Array) -> tuple[Array, Array, Array]:
        after = (1 - before[rows]) * np.exp(log_ratio)
        shares = after / (whole := before[rows] + after)
        value = log_ratio[:, 0] * later[rows] - dot(np.log(whole), counts)
        slope, curvature = later[rows] - dot(shares, counts), dot(shares * (1 - shares), counts)
        return value, slope[:, None], curvature[:, None, None]

    expected, total = dot(1 - before, counts), counts.sum()
    odds = (later + 0.5) / (total - later + 0.5) * (total - expected + 0.5) / (expected + 0.5)
    log_ratios = maximise(objective, np.log(odds)[:, None], to_limit=True)[0]
    gains = 2 * objective(log_ratios, np.arange(ages.size))[0]
    shares, fewer = expected / total, np.minimum(later, total - later)
    allowed = (np.minimum(shares, 1 - shares) >= _LEAST_SHARE) | (fewer >= _PLAIN_COUNT)
    return log_ratios[:, 0], np.where(allowed & np.isfinite(gains), gains, 0.0)


def likeliest_change(history: History, since: float = 0.0) -> Change | None:
    """Search the events after an age, first coarsely and then around the best of those."""
    is_later = history.ages > since
    counts = np.add.reduceat(is_later, np.append(0, history.lasts[:-1] + 1), dtype=np.intp)
    windows = history.windows[history.counts > 0][counts > 0]
    windows, counts = Windows(windows.start.clip(since), windows.end), counts[counts > 0]
    ages = history.ages[is_later] if counts.size == 1 else np.sort(history.ages[is_later])
    if ages.size < 2:
        return None
    low, high = 0, ages.size - 1
    for _ in range(_ROUNDS):
        places = np.unique(np.linspace(low, high, _CANDIDATES).round().astype(np.intp))
        # The event at the change may belong to either side.
        later = ages.size - np.r_[places, places + 1]
        log_ratios, gains = _fit_steps(windows, counts, np.tile(ages[places], 2), later)
        at = (best := int(gains.argmax())) % places.size
        if places.size == high - low + 1:
            break
        low, high = places[max(at - 1, 0)], places[min(at + 1, places.size - 1)]
    age, ratio = float(ages[places[at]]), float(np.exp(log_ratios[best]))
    # Rounding the age should move only a few events across it.
    near = ages[max(places[at] - 3, 0) : places[at] + 4]
    precision = max(np.ptp(near) / near.size, 1e-6 * np.ptp(ages), 1e-9 * age)
    return Change(age, ratio, float(gains[best]), float(precision), int(later[best]))
