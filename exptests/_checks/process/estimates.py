"""The estimates of a process's parameters and of its MTBF, with their intervals.

The standard summaries of repeated events: three trend tests, and the mean cumulative count.
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import interpolate, special

from exptests._intervals.parameters import Estimates, estimates_table
from exptests._messages import as_notes
from exptests._models.process.history import History, Windows, pooled_moments, within_likelihood
from exptests._models.process.observation_windows import Watched
from exptests._models.process.rate_model import Fleet
from exptests._numerics.batches import cache_blocks
from exptests._numerics.optimisation import find_root
from exptests._types import Array

_TAILS = np.array([0.025, 0.975])
# In standard errors of the shape: where the likelihood is evaluated, and where interpolated.
_COARSE, _FINE = np.linspace(-8, 8, 33), np.linspace(-8, 8, 1201)
_NO_SCALE = (
    "The shape is not above 0: the rate falls at least as fast as 1 / age. Such a power law cannot "
    "be followed back to age 0, so it has no scale."
)
_GIVEN_AN_EVENT = (
    "Every system had an event, and the estimates are conditional on that, so they hold whether or "
    "not systems without events were left out. Naming those in end= makes them more precise, and "
    "mean_cumulative() needs them."
)


def _constant(fleet: Fleet) -> dict[str, list[float]]:
    history = fleet.history
    n, exposure = fleet.effective_events, np.sum(fleet.weights * history.windows.length)
    rate = history.totals.sum() / exposure
    # Half an event is between the two chi-square intervals, and covers as often as it says.
    lower, upper = rate * special.gammaincinv(n + 0.5 * (not history.stopped.all()), _TAILS) / n
    mtbf = 1 / rate
    return {
        "rate": [rate, rate / np.sqrt(n), lower, upper],
        "mtbf": [mtbf, mtbf / np.sqrt(n), 1 / upper, 1 / lower],
    }


def _rounding_loss(history: History, shape: float, shapes: Array) -> tuple[Array, float]:
    """Return what rounding adds to the log-likelihood at these shapes, and the information lost.

    Without that, the likelihood is of events at the mean log age of their cells under ``shape``.
    """
    if history.cells is None:
        return np.zeros(shapes.size), 0.0
    cells, counts = history.occupied_cells
    moments = cells.moments(shape)
    inside = within_likelihood(cells, counts, np.atleast_1d(moments.mean @ counts))
    values = inside(shapes[:, None], np.zeros(shapes.size, np.intp))[0]
    return -values, float(moments.variance @ counts)


def _shape_distribution(fleet: Fleet, shape: float, mean: float, error: float) -> tuple[Array, ...]:
    """Return shapes, their confidence density, and the log of the exposure under each.

    The density is the likelihood times a power of the standard deviation of log age. For systems
    that were watched from new up to a time, or one up to an event, it is that of the exact pivot.
    """
    history = fleet.history
    from_new = not history.windows.start.all()
    coarse, fine = (
        shape * np.exp(grid * error / shape) if from_new else shape + grid * error + 1e-9
        for grid in (_COARSE, _FINE)
    )
    n_parts = min(len(cache_blocks(coarse.size * history.counts.size)), coarse.size)
    parts = [
        pooled_moments(history.windows, fleet.weights, part[:, None], history.last_age)
        for part in np.array_split(coarse, n_parts)
    ]
    log_totals, _, variances = np.concatenate(parts, axis=1)
    nodes = np.column_stack(
        [log_totals, np.log(variances), _rounding_loss(history, shape, coarse)[0]]
    )
    if not np.isfinite(nodes).all():
        raise ValueError(
            "times has its events all but at one instant, at an edge of their window, so the power "
            "law has no fit: check start and end, or use model='constant'."
        )
    log_totals, log_variances, of_cells = interpolate.CubicSpline(_COARSE, nodes)(_FINE).T
    logs = history.totals.sum() * ((fine - shape) * mean - log_totals) + of_cells
    logs += (1 + history.stopped.all()) / 2 * log_variances + np.log(np.gradient(fine))
    density = np.exp(logs - logs.max())
    return fine, density / density.sum(), log_totals


def _power_law(fleet: Fleet, shape: float) -> dict[str, list[float]]:
    history, n = fleet.history, fleet.history.totals.sum()
    unit = history.last_age
    moments = pooled_moments(history.windows, fleet.weights, np.array([[shape]]), unit)
    log_total, mean, variance = (float(value[0]) for value in moments)
    error = 1 / np.sqrt(n * variance - _rounding_loss(history, shape, np.array([shape]))[1])
    shapes, weights, log_totals = _shape_distribution(fleet, shape, mean, error)

    effective = fleet.effective_events
    log_totals -= np.log(unit * n / effective)

    def row(
        estimate: float, log_error: float, offsets: Array, slopes: Array | float
    ) -> list[float]:
        """Bound a time, of logarithm x in units of the last age, with the log ``estimate``.

        Under each shape, exp(offset - slope x) events are expected in all, and that has a gamma
        confidence distribution.
        """

        def excess(x: Array, tails: Array) -> Array:
            above = special.gammainc(effective, np.exp(offsets - slopes * x[:, None])) @ weights
            scores = special.ndtri([above.clip(1e-9, 1 - 1e-9), _TAILS[tails]])
            return np.asarray(scores.sum(axis=0))

        bounds, value = find_root(excess, np.full(2, estimate), log_error, 1e-6), np.exp(estimate)
        return list(unit * np.array([value, value * log_error, *np.exp(bounds)]))

    log_mtbf = log_total - np.log(n * unit)
    log_scale = (np.log(shape) + log_mtbf) / shape
    scale_error = np.hypot(effective**-0.5, (mean + 1 / shape - log_scale) * error) / shape
    return {
        "shape": [shape, error, *np.interp(_TAILS, np.cumsum(weights) - weights / 2, shapes)],
        "scale": row(log_scale, scale_error, np.log(shapes.clip(0)) + log_totals, shapes),
        "mtbf": row(log_mtbf, np.hypot(effective**-0.5, mean * error), log_totals, 1.0),
    }


def estimate_rate(fleet: Fleet, unit: str | None, end: str) -> Estimates:
    """Tabulate the parameters, and the MTBF at the ``end`` of the record, which is in words."""
    rows = _constant(fleet) if fleet.shape is None else _power_law(fleet, fleet.shape)
    meaning = "rate is one system's events per unit of time"
    if fleet.shape is not None:
        meaning = (
            "(age / scale)^shape events are expected by each age; mtbf is 1 / rate at the end of "
            f"the record, {end}"
        )
    table = estimates_table(list(rows), list(np.array(list(rows.values())).T))
    notes = as_notes(_NO_SCALE) * (fleet.shape is not None and fleet.shape <= 0)
    if np.sum(fleet.weights - 1) >= 1:
        notes += as_notes(_GIVEN_AN_EVENT)
    return Estimates(table, meaning, unit, notes)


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
    return float(np.sqrt(relative @ relative / np.sum((n - 1) * n / (n + 1)) * (df + 1) / (df + 2)))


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
    laplace = centred.sum() / np.sqrt(history.counts @ history.windows.length**2 / 12)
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
    factors = np.exp(special.stdtrit(df, (1 + level) / 2) * np.sqrt(whole) / estimate)
    errors = np.sqrt(robust if n_systems > 1 else whole)
    columns = {"time": times + log.offset, "estimate": estimate, "standard_error": errors}
    return pd.DataFrame(columns | {"lower": estimate / factors, "upper": estimate * factors})
