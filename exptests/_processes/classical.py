"""The standard summaries of repeated events: three trend tests, and the mean cumulative count."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from exptests._numerics.rows import dot
from exptests._processes.history import History
from exptests._processes.watching import Watched
from exptests._processes.windows import Windows
from exptests._types import Array


def _coefficient_of_variation(history: History) -> float:
    """Return that of the gaps, pooled over the systems so that their rates may differ."""
    stopped, counts = history.stopped, history.totals
    ages = np.insert(history.ages, np.cumsum(history.counts)[stopped], history.windows.end[stopped])
    gaps, seen = np.diff(ages, prepend=0.0), counts > 0
    firsts, n = (np.cumsum(counts) - counts)[seen], counts[seen]
    gaps[firsts] = ages[firsts] - history.windows.start[seen]
    relative = gaps / np.repeat(np.add.reduceat(gaps, firsts) / n, n) - 1
    # Of n exponential gaps, the squared coefficient has the mean n / (n + 1). The last factor gives
    # a fleet the bias of one system with as many degrees of freedom, and leaves one as it is.
    df = np.sum(n - 1)
    return float(
        np.sqrt(dot(relative, relative) / np.sum((n - 1) * n / (n + 1)) * (df + 1) / (df + 2))
    )


def _minus_log_shares(history: History) -> float:
    """Return -Σ log u under a constant rate. A rounded event adds its mean over its cell."""
    windows = history.own_windows
    if history.cells is None:
        return float(-np.log(windows.share(history.ages, None)).sum())
    cells, counts = history.occupied_cells
    shares = Windows(
        *(windows.share(np.repeat(edge, counts), None) for edge in (cells.start, cells.end))
    )
    return float(np.sum(shares.moments(1.0).mean - np.log(shares.end)))


def trend_tests(history: History) -> pd.DataFrame:
    if history.cells is not None:
        history = replace(history, power_law=False).spread_evenly()
    windows, n = history.own_windows, history.ages.size
    centred = history.ages - (windows.start + windows.end) / 2
    laplace = centred.sum() / np.sqrt(dot(history.counts, history.windows.length**2) / 12)
    with np.errstate(all="ignore"):
        handbook = 2 * _minus_log_shares(history)
        robust = laplace / np.float64(_coefficient_of_variation(history))
    tails = [
        special.ndtr(-abs(laplace)),
        min(special.chdtr(2 * n, handbook), special.chdtrc(2 * n, handbook)),
        special.ndtr(-abs(robust)),
    ]
    pvalues = (2 * np.array(tails)).clip(sys.float_info.min, 1.0)
    columns = {"statistic": [laplace, handbook, robust], "pvalue": pvalues}
    return pd.DataFrame(columns, ["Laplace", "MIL-HDBK-189", "Lewis-Robinson"])


def _robust_variance(
    places: Array, owners: Array, spans: Array, at_risk: Array, steps: Array
) -> Array:
    """Return Lawless and Nadeau's variance at each time, from each event's place among the times.

    It is the sum of the systems' squared influences. While a system is at risk, in its span of
    places, its influence is its own sum of 1 / at_risk less a sum that all of them share.
    """
    n_times, (first, after) = at_risk.size, spans

    def running(where: Array, values: Array) -> Array:
        return np.cumsum(np.bincount(where, values, n_times + 1))[:n_times]

    shared, jumps = np.append(0.0, np.cumsum(steps / at_risk)), 1 / at_risk[places]
    totals = np.bincount(owners, jumps, first.size)
    own = np.cumsum(jumps) - (np.cumsum(totals) - totals - shared[first])[owners]
    entering, leaving = shared[first], shared[first] + totals
    sums, squares = (
        running(first, entering**power)
        + running(places, own**power - (own - jumps) ** power)
        - running(after, leaving**power)
        for power in (1, 2)
    )
    left = running(after, (leaving - shared[after]) ** 2)
    return np.asarray((squares - 2 * shared[1:] * sums + at_risk * shared[1:] ** 2 + left).clip(0))


def _degrees_of_freedom(spans: Array, at_risk: Array, steps: Array) -> Array:
    """Return the effective number of systems behind the mean count at each time, less one.

    A system's weight is its share of the estimate. The number falls towards 0 as more of the
    estimate comes from ages at which one system was watched alone.
    """
    no_events = np.empty(0, np.intp)
    squared_weights = _robust_variance(no_events, no_events, spans, at_risk, steps)
    return np.asarray((squared_weights / np.cumsum(steps / at_risk) ** 2 - 1).clip(1e-3))


def mean_cumulative(watched: Watched, level: float) -> pd.DataFrame:
    log, recorded = watched.log, watched.recorded
    counted = np.ones(log.ages.size, bool)
    counted[log.firsts[recorded.totals < log.counts]] = False
    ages, owners = log.ages[counted], log.owners[counted]
    times, places, n_events = np.unique(ages, return_inverse=True, return_counts=True)
    # A system is at risk from age 0 or after its start, up to its end, and at its own events.
    start = recorded.windows.start
    first = np.searchsorted(times, start, "right") * (start > 0)
    after = np.maximum(np.searchsorted(times, recorded.windows.end, "right"), first)
    np.minimum.at(first, owners, places)
    np.maximum.at(after, owners, places + 1)
    entered, left = (np.bincount(ends, minlength=times.size + 1) for ends in (first, after))
    at_risk = np.cumsum(entered - left)[:-1].astype(np.float64)
    estimate, n_systems = np.cumsum(steps := n_events / at_risk), watched.history.counts.size
    spans = np.array([first, after])
    robust = _robust_variance(places, owners, spans, at_risk, steps) * (n_systems > 1)
    # The robust variance falls short by one system's share. That of a Poisson count makes it up,
    # unless the systems differ more than Poisson counts do.
    df = _degrees_of_freedom(spans, at_risk, steps) if n_systems > 1 else np.inf
    whole = robust + np.maximum(np.cumsum(steps / at_risk**2), robust / df)
    with np.errstate(over="ignore"):
        factors = np.exp(special.stdtrit(df, (1 + level) / 2) * np.sqrt(whole) / estimate)
    errors = np.sqrt(robust if n_systems > 1 else whole)
    columns = {"time": times + log.offset, "estimate": estimate, "standard_error": errors}
    return pd.DataFrame(columns | {"lower": estimate / factors, "upper": estimate * factors})
