"""The estimate of a constant failure rate, and its interval.

Name the shape of the hazard, from the exposures between failures and the open gap.

Curves that show how a sample departs from the exponential.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from exptests._data.censoring import spacings
from exptests._data.record import Record
from exptests._numerics.batches import denser_at_ends
from exptests._parameter_checks import check_number
from exptests._types import Array


@dataclass(frozen=True)
class Rate:
    """An estimate of a constant failure rate.

    ``n_events`` is the number of exact failures that would fix it as well. The interval also
    spans those of the estimates under other plausible readings of rounded times.
    """

    value: float
    n_events: float
    time_terminated: bool
    also_plausible: tuple["Rate", ...] = ()

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        tail = (1 - check_number("confidence", confidence, below=1)) / 2
        # A test that stopped at a set time might have been about to see one more failure.
        counts = [self.n_events, self.n_events + self.time_terminated]
        lower, upper = special.gammaincinv(counts, [tail, 1 - tail]) / self.n_events
        bounds = [self.value * lower, self.value * upper]
        bounds += [bound for other in self.also_plausible for bound in other.interval(confidence)]
        return float(min(bounds)), float(max(bounds))


def is_time_terminated(record: Record) -> bool:
    """Say whether some survivor was taken off test other than at a failure."""
    used = record.weights > 0
    exits = record.times[used & ~record.events & (record.times > record.start)]
    # A row that another takes up is a unit that went on.
    exits = exits[~np.isin(exits, record.start[used])]
    if record.is_grouped:
        return exits.size > 0
    return not np.isin(exits, record.times[used & record.events]).all()


# In standard errors. A monotone hazard shows so clear a turn in about 1 sample of 20, or fewer.
_CLEAR_TREND = 0.5
_CLEAR_TURN = 1.8
_SIGNIFICANT_TREND = 1.96
_UNLIKELY_SILENCE = 0.01
_MOST_CUTS = 40
_TINY = 1e-200
_TRENDS = {
    "rising": "rising",
    "late start": "rising",
    "abrupt end": "rising",
    "falling": "falling",
    "early failures": "falling",
}


@dataclass(frozen=True)
class HazardShape:
    """What the data show.

    Attributes
    ----------
    name : "rising", "falling", "bathtub", "hump" or "irregular"; or the kind that a test of many
        shapes favours, which may also be "early failures", "late start", "abrupt end" or "waves".
    silent_share : the share of all exposure that came after the last failure.
    silence_chance : the chance of so long a silence under a constant hazard.
    """

    name: str
    silent_share: float
    silence_chance: float

    @property
    def trend(self) -> str:
        return _TRENDS.get(self.name, "neither")

    @property
    def stopped(self) -> bool:
        return self.silence_chance < _UNLIKELY_SILENCE

    def named(self, name: str) -> "HazardShape":
        """Take the name that a test favours. If failures stopped, a rise before that is a hump."""
        turned = self.stopped and _TRENDS.get(name) == "rising"
        return replace(self, name="hump" if turned else name)

    def describe_silence(self, of_residuals: bool) -> str:
        whole = "the hazard that the model fits" if of_residuals else "the total time at risk"
        share = min(self.silent_share, 0.999)
        return f"No unit failed in the last {100 * share:.3g}% of {whole}"


def slope_score(shares: Array) -> float:
    """Return the standardised sum of the scores for a linear hazard and for a power of exposure."""
    if shares.size == 0:
        return 0.0
    # One failure at or near zero must not outweigh the rest.
    logs = np.log(np.maximum(shares, 0.01 / shares.size))
    scores = math.sqrt(12) * (shares - 0.5) + logs + 1
    return float(scores.sum() / math.sqrt((2 + math.sqrt(3)) * shares.size))


def _rise(before: Array, after: Array) -> Array:
    """Return the signed root of the likelihood ratio for a change of rate.

    Each argument has a row of failures and a row of exposures.
    """

    def fit(interval: Array) -> Array:
        return np.asarray(special.xlogy(interval[0], interval[0] / interval[1]))

    gain = (fit(before) + fit(after) - fit(before + after)).clip(0)
    return np.asarray(np.sign(after[0] * before[1] - before[0] * after[1]) * np.sqrt(2 * gain))


def _turn(shares: Array, sign: int) -> float:
    """Return the evidence for a peak (sign 1) or a trough (-1) of the hazard.

    It compares each interval with both of its sides.
    """
    # Early failures and wear-out show at the ends.
    cuts = np.unique(shares[denser_at_ends(shares.size, _MOST_CUTS)])
    cuts = cuts[(cuts > _TINY) & (cuts < 1)]
    before, through = (np.array([shares.searchsorted(cuts, s), cuts]) for s in ("left", "right"))
    first, last = np.triu_indices(cuts.size, 1)
    # Cuts lie on failures, so those failures go to the side where they speak against the turn.
    start, end = (through, before) if sign > 0 else (before, through)
    start, end, everything = start[:, first], end[:, last], np.array([[shares.size], [1.0]])
    middle = end - start
    evidence = np.minimum(sign * _rise(start, middle), -sign * _rise(middle, everything - end))
    # Narrow intervals are many, so some stand out by chance: this is their expected best.
    width = (middle / everything)[0 if sign > 0 else 1].clip(_TINY, 1)
    return float(np.max(evidence - np.sqrt(-2 * np.log(width)), initial=0.0))


def clear_turns(shares: Array) -> tuple[bool, bool]:
    """Say whether failures at these shares of the exposure show a trough, and a peak."""
    return _turn(shares, -1) > _CLEAR_TURN, _turn(shares, 1) > _CLEAR_TURN


def hazard_shape(exposures: Array, unproven: bool = False) -> HazardShape:
    """Name the hazard's shape.

    Under a constant hazard, failures fall uniformly over the exposure. The shape is read after a
    test has shown that there is one. If that is ``unproven``, a trend must be significant by
    itself.
    """
    shares = np.cumsum(exposures)
    shares = shares[:-1] / shares[-1]
    spent = float(shares[-1])
    shape = HazardShape("irregular", 1 - spent, spent**shares.size)
    # A failure that ends the study has a share of 1 whatever the hazard.
    slope = slope_score(shares if spent < 1 else shares[:-1])
    trough, peak = clear_turns(shares)
    if shape.stopped:
        # The hazard ends by falling, so any rise before that makes a peak.
        peak, slope = peak or trough or slope > _CLEAR_TREND, -math.inf
    if peak != trough:
        return replace(shape, name="hump" if peak else "bathtub")
    if not peak and abs(slope) > (_SIGNIFICANT_TREND if unproven else _CLEAR_TREND):
        return replace(shape, name="rising" if slope > 0 else "falling")
    return shape


def with_mean_one(y: Array) -> Array:
    return np.asarray(y / y.mean(axis=-1, keepdims=True))


def standardised_process(y: Array) -> Array:
    """Return Wyłupek's process at t = j/n, j < n, which is positive where failures came early."""
    size, n = y.shape
    # A NaN row, from a failed refit, must not become an index.
    cell = np.clip(np.ceil(np.nan_to_num(-n * np.expm1(-y))), 1, n).astype(np.intp)
    cell += n * np.arange(size)[:, None] - 1
    counts = np.bincount(cell.ravel(), minlength=size * n).reshape(size, n)
    t = np.arange(1, n) / n
    deviation = np.sqrt(n * (t * (1 - t) - ((1 - t) * np.log1p(-t)) ** 2))
    process: Array = (np.cumsum(counts[:, :-1], axis=1) - np.arange(1, n)) / deviation
    process[np.isnan(y[:, 0])] = np.nan
    return process


def scaled_total_time(y: Array) -> Array:
    """Return the share of all exposure that was spent by each failure but the last.

    These are uniform under the null.
    """
    return np.asarray(np.cumsum(spacings(y)[..., :-1], axis=-1) / y.shape[-1])
