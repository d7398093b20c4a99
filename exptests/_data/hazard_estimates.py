"""Describe the hazard of one sample: its level, its shape, and how it departs from a constant.

`Rate` is the estimate of a constant hazard, with its interval. `HazardShape` names the shape from
the *shares*: the fraction of the total exposure that had accrued by each failure. Under a constant
hazard those are uniform order statistics. The curves at the end are for plots and for statistics.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from exptests._data.censoring import spacings
from exptests._data.record import Record
from exptests._numerics.batches import denser_at_ends
from exptests._parameter_checks import check_number
from exptests._types import Array
from exptests._work.host import cached_property

# The z-score that names a trend once a test has shown that the hazard is not constant, and the one
# that it needs without such a test.
_MIN_TREND_SCORE = 0.5
_MIN_SIGNIFICANT_TREND_SCORE = 1.96
# The evidence, in standard errors, that names a peak or a trough. A monotone hazard reaches it in
# about 1 sample of 20, or fewer.
_MIN_TURN_SCORE = 1.8
# The number of cut points between which a peak or a trough is sought.
_MAX_CUTS = 40
# A share of the exposure that counts as 0, and still has a finite logarithm.
_MIN_SHARE = 1e-200
# Failures are said to have stopped if so long an open gap has a smaller p-value than this.
_MAX_OPEN_GAP_PVALUE = 0.01
_TREND_OF_SHAPE = {
    "rising": "rising",
    "late start": "rising",
    "abrupt end": "rising",
    "falling": "falling",
    "early failures": "falling",
}


@dataclass(frozen=True)
class Rate:
    """An estimate of a constant failure rate.

    Attributes
    ----------
    value : the estimate.
    n_events : the effective number of failures: that of exact times with the same precision.
    time_terminated : whether observation ended at a set time, rather than at a failure.
    also_plausible : the estimates under the other plausible readings of rounded times.
    """

    value: float
    n_events: float
    time_terminated: bool
    also_plausible: tuple["Rate", ...] = ()

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return the chi-square interval, widened to span those of the other plausible readings."""
        tail = (1 - check_number("confidence", confidence, below=1)) / 2
        expected = bounds_on_expected_failures(self.n_events, self.time_terminated, tail)
        bounds = list(self.value * (expected / self.n_events))
        bounds += [bound for other in self.also_plausible for bound in other.interval(confidence)]
        return float(min(bounds)), float(max(bounds))


def bounds_on_expected_failures(n_failures: float, time_terminated: bool, tail: float) -> Array:
    """Return the lower and upper chi-square bounds on the number of failures to be expected.

    With r failures they have 2r degrees of freedom. The upper bound of a time-terminated test has
    2r + 2, since that test might have been about to see one more failure.
    """
    gamma_shapes = [n_failures, n_failures + time_terminated]
    return np.asarray(np.nan_to_num(special.gammaincinv(gamma_shapes, [tail, 1 - tail])))


def is_time_terminated(record: Record) -> bool:
    """Say whether some survivor was taken off test other than at a failure."""
    if record.events.all():
        return False
    has_units = record.units_per_row > 0
    exits = record.times[has_units & ~record.events & (record.times > record.start)]
    # A row that ends where another begins is of a unit that stayed on test.
    exits = exits[~np.isin(exits, record.start[has_units])]
    if record.is_grouped:
        return exits.size > 0
    return not np.isin(exits, record.times[has_units & record.events]).all()


@dataclass(frozen=True, eq=False)
class HazardShape:
    """The shape of the hazard that one sample shows.

    It is named only when its `name` is read.

    Attributes
    ----------
    exposures : the exposures between the failures, and then the open gap.
    unproven : whether no test has shown that the hazard is not constant. A trend must then be
        significant by itself.
    favoured : for a test of many shapes, the function that names the one which it favours.
    """

    exposures: Array
    unproven: bool = False
    favoured: Callable[[], str] | None = None

    @cached_property
    def _shares(self) -> Array:
        cumulative = np.cumsum(self.exposures)
        return np.asarray(cumulative[:-1] / cumulative[-1])

    @cached_property
    def name(self) -> str:
        """One of "rising", "falling", "bathtub", "hump" and "irregular", or the ``favoured`` shape.

        That may also be "early failures", "late start", "abrupt end" or "waves".
        """
        if self.favoured is not None:
            name = self.favoured()
            rose_and_fell = self.failures_stopped and _TREND_OF_SHAPE.get(name) == "rising"
            return "hump" if rose_and_fell else name
        shares = self._shares
        # A failure that ends the study has a share of 1 whatever the hazard.
        trend = _trend_score(shares if shares[-1] < 1 else shares[:-1])
        has_trough, has_peak = has_trough_and_peak(shares)
        if self.failures_stopped:
            # The hazard ends by falling, so any rise before that makes a peak.
            has_peak = has_peak or has_trough or trend > _MIN_TREND_SCORE
            trend = -math.inf
        if has_peak != has_trough:
            return "hump" if has_peak else "bathtub"
        min_score = _MIN_SIGNIFICANT_TREND_SCORE if self.unproven else _MIN_TREND_SCORE
        if not has_peak and abs(trend) > min_score:
            return "rising" if trend > 0 else "falling"
        return "irregular"

    @property
    def trend(self) -> str:
        """The direction of the hazard: "rising", "falling" or "neither"."""
        return _TREND_OF_SHAPE.get(self.name, "neither")

    @property
    def open_gap_pvalue(self) -> float:
        """The chance that failures, which fall uniformly over the exposure, all miss its end."""
        return float(self._shares[-1] ** self._shares.size)

    @property
    def failures_stopped(self) -> bool:
        """Whether failures stopped: the open gap is too long for a constant hazard."""
        return self.open_gap_pvalue < _MAX_OPEN_GAP_PVALUE

    def describe_open_gap(self, of_residuals: bool) -> str:
        """Return a clause that gives the length of the open gap."""
        total = "the hazard that the model fits" if of_residuals else "the total time at risk"
        share = min(1 - self._shares[-1], 0.999)
        return f"No unit failed in the last {100 * share:.3g}% of {total}"


def _trend_score(shares: Array) -> float:
    """Return a z-score for a trend in the hazard, which is positive if the hazard rises.

    A share u has the scores √12 (u - ½) for a hazard that is linear in the exposure, and log u + 1
    for a power of it. Under a constant hazard their sum has mean 0 and variance 2 + √3.
    """
    if shares.size == 0:
        return 0.0
    # One failure at or near zero must not outweigh the rest.
    logs = np.log(np.maximum(shares, 0.01 / shares.size))
    scores = math.sqrt(12) * (shares - 0.5) + logs + 1
    return float(scores.sum() / math.sqrt((2 + math.sqrt(3)) * shares.size))


def has_trough_and_peak(shares: Array) -> tuple[bool, bool]:
    """Say whether failures at these sorted shares of the exposure show a trough, and a peak."""
    return _turn_score(shares, -1) > _MIN_TURN_SCORE, _turn_score(shares, 1) > _MIN_TURN_SCORE


def _turn_score(shares: Array, sign: int) -> float:
    """Return the evidence for a peak (sign 1) or a trough (-1) of the hazard, in standard errors.

    Each pair of cuts divides the exposure in three. The middle interval's rate is compared with
    the rates on both sides, and the weaker contrast counts. The result is the best over all pairs.
    """
    # Early failures and wear-out show at the ends.
    cuts = np.unique(shares[denser_at_ends(shares.size, _MAX_CUTS)])
    cuts = cuts[(cuts > _MIN_SHARE) & (cuts < 1)]
    # From here on, an interval is a column of two numbers: its failures and its exposure.
    before_cut = np.array([shares.searchsorted(cuts, "left"), cuts])
    through_cut = np.array([shares.searchsorted(cuts, "right"), cuts])
    whole = np.array([[shares.size], [1.0]])
    first_cut, second_cut = np.triu_indices(cuts.size, 1)
    # Cuts lie on failures, so those failures go to the side where they speak against the turn.
    if sign > 0:
        early, early_and_middle = through_cut[:, first_cut], before_cut[:, second_cut]
    else:
        early, early_and_middle = before_cut[:, first_cut], through_cut[:, second_cut]
    middle, late = early_and_middle - early, whole - early_and_middle
    contrast = np.minimum(sign * _rate_change(early, middle), -sign * _rate_change(middle, late))
    # Narrow intervals are many, so some stand out by chance. The penalty is their expected best.
    share_of_failures, share_of_exposure = middle / whole
    width = (share_of_failures if sign > 0 else share_of_exposure).clip(_MIN_SHARE, 1)
    penalty = np.sqrt(-2 * np.log(width))
    return float(np.max(contrast - penalty, initial=0.0))


def _rate_change(before: Array, after: Array) -> Array:
    """Return the signed root of the Poisson likelihood ratio for a rise from one rate to another.

    Each argument has shape (2, n_pairs): a row of failures and a row of exposures.
    """

    def log_likelihood(interval: Array) -> Array:
        n_failures, exposure = interval
        return np.asarray(special.xlogy(n_failures, n_failures / exposure))

    log_ratio = log_likelihood(before) + log_likelihood(after) - log_likelihood(before + after)
    direction = np.sign(after[0] * before[1] - before[0] * after[1])
    return np.asarray(direction * np.sqrt(2 * log_ratio.clip(0)))


def with_mean_one(y: Array) -> Array:
    """Divide each sample by its mean."""
    return np.asarray(y / y.mean(axis=-1, keepdims=True))


def standardised_process(y: Array) -> Array:
    """Return the standardised empirical process of Wyłupek (2024), shape (size, n - 1).

    ``y`` has sorted samples of mean 1. At t = j/n, j < n, the process is the number of values with
    1 - exp(-y) ≤ t, less j, over its standard deviation when the mean is estimated. It is positive
    where failures came early.
    """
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
    """Return the scaled total time on test at each failure but the last, shape (..., n - 1).

    ``y`` has sorted samples of mean 1. Under the null, the results are uniform order statistics.
    """
    return np.asarray(np.cumsum(spacings(y)[..., :-1], axis=-1) / y.shape[-1])
