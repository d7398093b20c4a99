"""The estimates of a process's parameters and of its MTBF, with their intervals."""

import numpy as np
from scipy import interpolate, special

from exptests._messages import as_notes
from exptests._numerics.roots import find_root
from exptests._numerics.rows import cache_blocks, dot
from exptests._prediction.estimates import Estimates, estimates_table
from exptests._processes.history import History
from exptests._processes.shapes import pooled_moments, within_likelihood
from exptests._processes.system_scores import Fleet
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
    inside = within_likelihood(cells, counts, np.atleast_1d(dot(moments.mean, counts)))
    values = inside(shapes[:, None], np.zeros(shapes.size, np.intp))[0]
    return -values, float(dot(moments.variance, counts))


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
            above = dot(special.gammainc(effective, np.exp(offsets - slopes * x[:, None])), weights)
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
    with np.errstate(all="ignore"):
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
