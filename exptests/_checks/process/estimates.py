"""What is estimated from a process, apart from its checks.

`estimate_rate` gives the model's parameters and its MTBF, with their intervals, and
`forecast_events` the events to come. `trend_tests` and `mean_cumulative` are the standard summaries
of repeated events.
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, special

from exptests._intervals.forecasts import count_bounds
from exptests._intervals.parameters import Estimates, estimates_table
from exptests._intervals.quantities import Confidence
from exptests._messages import Messages, as_notes
from exptests._models.process.history import (
    History,
    Windows,
    conditional_likelihood,
    pooled_moments,
)
from exptests._models.process.observation_windows import ObservedProcess
from exptests._models.process.rate_model import FleetFit
from exptests._numerics.batches import cache_blocks, systematic_sample
from exptests._numerics.optimisation import find_root
from exptests._types import Array

_TAILS = np.array([0.025, 0.975])
# In standard errors from the shape's estimate: where the likelihood is evaluated, and where it is
# interpolated.
_COARSE_GRID, _FINE_GRID = np.linspace(-8, 8, 33), np.linspace(-8, 8, 1201)
# The number of evenly spaced quantiles of the shape over which a forecast is averaged.
_N_FORECAST_SHAPES = 400
_NO_SCALE_NOTE = (
    "The shape is not above 0: the rate falls at least as fast as 1 / age. Such a power law cannot "
    "be followed back to age 0, so it has no scale."
)
_ZERO_TRUNCATED_NOTE = (
    "Every system had an event, and the estimates are conditional on that, so they hold whether or "
    "not systems without events were left out. Naming those in end= makes them more precise, and "
    "mean_cumulative() needs them."
)

# Each parameter's estimate, standard error, and lower and upper 95% bounds.
_Rows = dict[str, list[float]]


def estimate_rate(process: ObservedProcess, end: str) -> Estimates:
    """Tabulate the parameters, and the MTBF at the ``end`` of the record, which is in words."""
    fit, unit = process.fit, process.log.clock.unit
    notes: Messages = ()
    if fit.shape is None:
        rows = _constant_rate_rows(fit)
        meaning = "rate is one system's events per unit of time"
        if not process.model.is_fitted:
            meaning += ", on average over the record"
    else:
        rows = _power_law_rows(fit, fit.shape)
        meaning = (
            "(age / scale)^shape events are expected by each age; mtbf is 1 / rate at the end of "
            f"the record, {end}"
        )
        if fit.shape <= 0:
            notes += as_notes(_NO_SCALE_NOTE)
    n_missing_systems = np.sum(fit.weights - 1)
    if n_missing_systems >= 1:
        notes += as_notes(_ZERO_TRUNCATED_NOTE)
    table = estimates_table(list(rows), list(np.array(list(rows.values())).T))
    return Estimates(table, meaning, unit, notes)


def _constant_rate_rows(fit: FleetFit) -> _Rows:
    """Estimate the rate and the MTBF, with chi-square intervals."""
    history, n = fit.history, fit.effective_events
    rate = history.total_counts.sum() / np.sum(fit.weights * history.windows.length)
    lower, upper = rate * special.gammaincinv(_gamma_shape(fit), _TAILS) / n
    mtbf = 1 / rate
    return {
        "rate": [rate, rate / np.sqrt(n), lower, upper],
        "mtbf": [mtbf, mtbf / np.sqrt(n), 1 / upper, 1 / lower],
    }


def _power_law_rows(fit: FleetFit, shape: float) -> _Rows:
    """Estimate the shape, the scale and the MTBF at the last age.

    The standard errors are by the delta method. The intervals of the scale and the MTBF average
    over the shape's confidence distribution. Times are worked out in units of the last age.
    """
    history, effective_events = fit.history, fit.effective_events
    n_events, unit = history.total_counts.sum(), history.last_age
    log_exposure, mean_log_age, shape_error = _moments_and_error(fit, shape)
    shapes, weights, log_exposures = _shape_distribution(fit, shape, mean_log_age, shape_error)
    log_exposures -= np.log(unit * n_events / effective_events)

    def row_of_time(
        log_estimate: float, log_error: float, offsets: Array, slopes: Array | float
    ) -> list[float]:
        """Return the row of a time whose logarithm x has this estimate and standard error.

        Under each shape, exp(offset - slope x) events are expected in all, and that number has a
        gamma confidence distribution.
        """

        def normal_score_past_tail(x: Array, sides: Array) -> Array:
            expected = np.exp(offsets - slopes * x[:, None])
            chance_above = special.gammainc(effective_events, expected) @ weights
            scores = special.ndtri([chance_above.clip(1e-9, 1 - 1e-9), _TAILS[sides]])
            return np.asarray(scores.sum(axis=0))

        log_bounds = find_root(normal_score_past_tail, np.full(2, log_estimate), log_error, 1e-6)
        estimate = np.exp(log_estimate)
        return list(unit * np.array([estimate, estimate * log_error, *np.exp(log_bounds)]))

    log_count_error = effective_events**-0.5
    log_mtbf = log_exposure - np.log(n_events * unit)
    mtbf_error = np.hypot(log_count_error, mean_log_age * shape_error)
    log_scale = (np.log(shape) + log_mtbf) / shape
    from_shape = (mean_log_age + 1 / shape - log_scale) * shape_error
    scale_error = np.hypot(log_count_error, from_shape) / shape
    shape_bounds = np.interp(_TAILS, np.cumsum(weights) - weights / 2, shapes)
    return {
        "shape": [shape, shape_error, *shape_bounds],
        "scale": row_of_time(
            log_scale, scale_error, np.log(shapes.clip(0)) + log_exposures, shapes
        ),
        "mtbf": row_of_time(log_mtbf, mtbf_error, log_exposures, 1.0),
    }


def _moments_and_error(fit: FleetFit, shape: float) -> tuple[float, float, float]:
    """Return the log exposure and the mean log age under the shape, and its standard error."""
    history = fit.history
    moments = pooled_moments(history.windows, fit.weights, np.array([[shape]]), history.last_age)
    log_exposure, mean_log_age, variance = (float(value[0]) for value in moments)
    lost_information = _rounding_correction(history, shape, np.array([shape]))[1]
    information = history.total_counts.sum() * variance - lost_information
    return log_exposure, mean_log_age, float(1 / np.sqrt(information))


def _gamma_shape(fit: FleetFit) -> float:
    """Return the shape of the gamma confidence distribution of the events to be expected.

    With n events, n is exact if every record ends at an event. Otherwise n + 1/2 lies between the
    two usual intervals, and covers as often as it says.
    """
    return fit.effective_events + (0.0 if fit.history.ends_at_event.all() else 0.5)


def forecast_events(fit: FleetFit, horizons: Array, limit: float, confidence: Confidence) -> Array:
    """Return the events to come from the end of each system's record, and the count's two bounds.

    Given the shape, the count is negative binomial. That is averaged over the shape's confidence
    distribution. The result has the shape (n_horizons, 3).
    """
    shapes: Any = [None]
    if fit.shape is not None:
        mean_and_error = _moments_and_error(fit, fit.shape)[1:]
        grid, weights, _ = _shape_distribution(fit, fit.shape, *mean_and_error)
        shapes = np.repeat(grid, systematic_sample(weights, _N_FORECAST_SHAPES))
    return np.array(
        [_events_within(fit, shapes, horizon, limit, confidence) for horizon in horizons]
    )


def _events_within(
    fit: FleetFit, shapes: Any, horizon: float, limit: float, confidence: Confidence
) -> Array:
    """Return one row of `forecast_events`, averaged over these equally likely ``shapes``."""
    history, past = fit.history, fit.history.windows
    future = Windows(past.end, np.minimum(past.end + horizon, limit))
    if not (future := future[future.length > 0]).end.size:
        return np.zeros(3)

    def ratio_of_exposures(shape: float | None) -> float:
        of_past, of_future = (
            np.exp(w.log_exposure(shape, history.last_age)) for w in (past, future)
        )
        return float(of_future.sum() / np.sum(fit.weights * of_past))

    n_events = history.total_counts.sum()
    odds = np.array(list(map(ratio_of_exposures, shapes))) * n_events / fit.effective_events
    estimate = n_events * ratio_of_exposures(fit.shape)

    def cdf(count: float) -> Array:
        return np.asarray(special.betainc(_gamma_shape(fit), count + 1, 1 / (1 + odds)))

    return np.array([estimate, *count_bounds(cdf, estimate, confidence)])


def _shape_distribution(
    fit: FleetFit, shape: float, mean_log_age: float, error: float
) -> tuple[Array, Array, Array]:
    """Return a grid of shapes, their confidence probabilities, and the log exposure under each.

    The density is the likelihood times a power of the standard deviation of log age. For systems
    that were observed from new up to a time, or one up to an event, it is that of the exact pivot.
    """
    history = fit.history
    if history.windows.start.all():
        # The offset keeps the grid off a shape of exactly 0.
        coarse, fine = (shape + grid * error + 1e-9 for grid in (_COARSE_GRID, _FINE_GRID))
    else:  # A window that starts at 0 needs a positive shape.
        coarse, fine = (shape * np.exp(grid * error / shape) for grid in (_COARSE_GRID, _FINE_GRID))
    n_batches = min(len(cache_blocks(coarse.size * history.counts.size)), coarse.size)
    moments = [
        pooled_moments(history.windows, fit.weights, batch[:, None], history.last_age)
        for batch in np.array_split(coarse, n_batches)
    ]
    log_exposures, _, variances = np.concatenate(moments, axis=1)
    corrections = _rounding_correction(history, shape, coarse)[0]
    on_coarse_grid = np.column_stack([log_exposures, np.log(variances), corrections])
    if not np.isfinite(on_coarse_grid).all():
        raise ValueError(
            "times has its events all but at one instant, at an edge of their window, so the power "
            "law has no fit: check start and end, or use model='constant'."
        )
    spline = interpolate.CubicSpline(_COARSE_GRID, on_coarse_grid)
    log_exposures, log_variances, corrections = spline(_FINE_GRID).T
    n_events = history.total_counts.sum()
    log_density = n_events * ((fine - shape) * mean_log_age - log_exposures) + corrections
    power_of_variance = 1.0 if history.ends_at_event.all() else 0.5
    log_density += power_of_variance * log_variances + np.log(np.gradient(fine))
    weights = np.exp(log_density - log_density.max())
    return fine, weights / weights.sum(), log_exposures


def _rounding_correction(history: History, shape: float, shapes: Array) -> tuple[Array, float]:
    """Return what rounding adds to the log-likelihood at these shapes, and the information lost.

    Without that, the likelihood is of events at the mean log age of their cells under ``shape``.
    """
    if history.cells is None:
        return np.zeros(shapes.size), 0.0
    cells, counts = history.occupied_cells
    # Cells whose ratios of end to start agree to three digits are taken as one.
    classes = pd.factorize(np.log(cells.log_ratio).round(3))[0]
    cells, counts = cells[np.unique(classes, return_index=True)[1]], np.bincount(classes, counts)
    moments = cells.moments(shape)
    within_cells = conditional_likelihood(cells, counts, np.atleast_1d(moments.mean @ counts))
    values = within_cells(shapes[:, None], np.zeros(shapes.size, np.intp))[0]
    return -values, float(moments.variance @ counts)


def trend_tests(history: History) -> pd.DataFrame:
    """Return the Laplace, MIL-HDBK-189 and Lewis-Robinson tests, pooled over the systems."""
    if history.cells is not None:
        history = replace(history, power_law=False).spread_evenly()
    windows, df = history.event_windows, 2 * history.ages.size
    centred = history.ages - (windows.start + windows.end) / 2
    laplace = centred.sum() / np.sqrt(history.counts @ history.windows.length**2 / 12)
    handbook = 2 * _sum_of_minus_log_u(history)
    lewis_robinson = laplace / np.float64(_coefficient_of_variation(history))
    tails = [
        special.ndtr(-abs(laplace)),
        min(special.chdtr(df, handbook), special.chdtrc(df, handbook)),
        special.ndtr(-abs(lewis_robinson)),
    ]
    pvalues = (2 * np.array(tails)).clip(sys.float_info.min, 1.0)
    columns = {"statistic": [laplace, handbook, lewis_robinson], "pvalue": pvalues}
    return pd.DataFrame(columns, ["Laplace", "MIL-HDBK-189", "Lewis-Robinson"])


def _sum_of_minus_log_u(history: History) -> float:
    """Return -Σ log u under a constant rate. A rounded event adds its mean over its cell."""
    windows = history.event_windows
    if history.cells is None:
        return float(-np.log(windows.cdf(history.ages, None)).sum())
    cells, counts = history.occupied_cells
    cells_of_u = Windows(
        windows.cdf(np.repeat(cells.start, counts), None),
        windows.cdf(np.repeat(cells.end, counts), None),
    )
    return float(np.sum(cells_of_u.moments(1.0).mean - np.log(cells_of_u.end)))


def _coefficient_of_variation(history: History) -> float:
    """Return the gaps' coefficient of variation, each taken about its own system's mean gap."""
    at_event, counts = history.ends_at_event, history.total_counts
    places = np.cumsum(history.counts)[at_event]
    ages = np.insert(history.ages, places, history.windows.end[at_event])
    gaps, has_events = np.diff(ages, prepend=0.0), counts > 0
    firsts, n = (np.cumsum(counts) - counts)[has_events], counts[has_events]
    gaps[firsts] = ages[firsts] - history.windows.start[has_events]
    deviations = gaps / np.repeat(np.add.reduceat(gaps, firsts) / n, n) - 1
    # Of n exponential gaps, the squared coefficient has the mean n / (n + 1). The last factor gives
    # a fleet the bias of one system with as many degrees of freedom, and leaves one as it is.
    unbiased = deviations @ deviations / np.sum((n - 1) * n / (n + 1))
    df = np.sum(n - 1)
    return float(np.sqrt(unbiased * (df + 1) / (df + 2)))


def mean_cumulative(process: ObservedProcess, level: float) -> pd.DataFrame:
    """Return Nelson's mean cumulative function, with pointwise t intervals on the log scale."""
    log, recorded = process.log, process.recorded
    is_counted = np.ones(log.ages.size, bool)
    starts_at_event = recorded.total_counts < log.counts
    is_counted[log.first_positions[starts_at_event]] = False
    ages, systems = log.ages[is_counted], log.event_systems[is_counted]
    times, places, n_events = np.unique(ages, return_inverse=True, return_counts=True)

    # A system is at risk from age 0 or after its start, up to its end, and at its own events.
    start = recorded.windows.start
    first = np.searchsorted(times, start, "right") * (start > 0)
    stop = np.maximum(np.searchsorted(times, recorded.windows.end, "right"), first)
    np.minimum.at(first, systems, places)
    np.maximum.at(stop, systems, places + 1)
    n_entering, n_leaving = (np.bincount(ends, minlength=times.size + 1) for ends in (first, stop))
    n_at_risk = np.cumsum(n_entering - n_leaving)[:-1].astype(np.float64)
    increments = n_events / n_at_risk
    estimate = np.cumsum(increments)

    # One system's share of the Poisson variance, which is all of it for a lone system.
    poisson_share = np.cumsum(increments / n_at_risk**2)
    if process.history.counts.size == 1:
        variance, interval_variance, df = poisson_share, poisson_share, np.full(1, np.inf)
    else:
        spans = np.array([first, stop])
        variance = _robust_variance(places, systems, spans, n_at_risk, increments)
        df = _degrees_of_freedom(spans, n_at_risk, increments)
        # The robust variance falls short by one system's share. That of a Poisson count makes it
        # up, unless the systems differ more than Poisson counts do.
        interval_variance = variance + np.maximum(poisson_share, variance / df)
    factors = np.exp(special.stdtrit(df, (1 + level) / 2) * np.sqrt(interval_variance) / estimate)
    return pd.DataFrame(
        {
            "time": times + log.offset,
            "estimate": estimate,
            "standard_error": np.sqrt(variance),
            "lower": estimate / factors,
            "upper": estimate * factors,
        }
    )


def _robust_variance(
    places: Array, systems: Array, spans: Array, n_at_risk: Array, increments: Array
) -> Array:
    """Return Lawless and Nadeau's (1995) variance of the mean cumulative function, at each time.

    It is the sum of the systems' squared influences. While a system is at risk, its influence is an
    individual sum, which rises by 1 / n_at_risk at each of its events, less a sum that all of them
    share. Expanding the square gives running sums, with no table of systems by times.

    Parameters
    ----------
    places, systems : each event's position among the times, and its system.
    spans : each system is at risk at the positions from its first row to before its second.
    n_at_risk, increments : the systems at risk at each time, and the estimate's rise there.
    """
    n_times, (first, stop) = n_at_risk.size, spans

    def running_sum(positions: Array, values: Array) -> Array:
        return np.cumsum(np.bincount(positions, values, n_times + 1))[:n_times]

    shared, jumps = np.append(0.0, np.cumsum(increments / n_at_risk)), 1 / n_at_risk[places]
    total_jumps = np.bincount(systems, jumps, first.size)
    # The individual sum starts at the shared one, so that the influence starts at 0.
    at_entry, at_exit = shared[first], shared[first] + total_jumps
    after_event = np.cumsum(jumps) - (np.cumsum(total_jumps) - total_jumps - at_entry)[systems]
    sums, squares = (
        running_sum(first, at_entry**power)
        + running_sum(places, after_event**power - (after_event - jumps) ** power)
        - running_sum(stop, at_exit**power)
        for power in (1, 2)
    )
    of_those_at_risk = squares - 2 * shared[1:] * sums + n_at_risk * shared[1:] ** 2
    of_those_ended = running_sum(stop, (at_exit - shared[stop]) ** 2)
    return np.asarray((of_those_at_risk + of_those_ended).clip(0))


def _degrees_of_freedom(spans: Array, n_at_risk: Array, increments: Array) -> Array:
    """Return the effective number of systems behind the mean count at each time, less one.

    A system's weight is its share of the estimate. The number falls towards 0 as more of the
    estimate comes from ages at which one system was observed alone.
    """
    no_events = np.empty(0, np.intp)
    squared_weights = _robust_variance(no_events, no_events, spans, n_at_risk, increments)
    return np.asarray((squared_weights / np.cumsum(increments / n_at_risk) ** 2 - 1).clip(1e-3))
