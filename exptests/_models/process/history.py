"""Intervals of age, and how events fall in them when the rate is proportional to t^(shape - 1).

Events whose times are known only to a cell, such as a day, and where they are put in it.

The events of each system inside its window, and resamples that keep each system's count.

The likelihoods of a power law's shape: within each system, and of the fleet as a whole.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from exptests._numerics.batches import dot, log_uniforms
from exptests._numerics.optimisation import Objective, maximise
from exptests._types import Array

# It stands for log(end / 0), and leaves no trace for any shape above 0.001.
_FROM_NEW = 1e6
# Below this the moments lose digits, and the first terms of their series are as good.
_NARROW = 1e-3


class Moments(NamedTuple):
    """The logarithm of ∫ (t / end)^shape dt / t, and the mean and variance of log(end / t)."""

    log_integral: Array
    mean: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Windows:
    """Intervals (start, end], along the last axis. A shape of None is a constant rate.

    If no window starts at 0, the shape may be negative.
    """

    start: Array
    end: Array

    def __getitem__(self, index: Any) -> "Windows":
        return Windows(self.start[..., index], self.end[..., index])

    @property
    def length(self) -> Array:
        return np.asarray(self.end - self.start)

    @cached_property
    def log_ratio(self) -> Array:
        return np.asarray(np.log1p(self.length / self.start).clip(max=_FROM_NEW))

    def share(self, ages: Array, shape: Array | float | None) -> Array:
        """Return the share of a window's events that are expected by each age in it."""
        if shape is None:
            return np.asarray((ages - self.start) / self.length)
        power, left_out = (ages / self.end) ** shape, np.exp(-shape * self.log_ratio)
        return np.asarray((power - left_out) / -np.expm1(-shape * self.log_ratio))

    def quantile(self, shares: Array, shape: float | None) -> Array:
        """Return the ages by which these shares are expected. One above 1 lies past the end."""
        if shape is None:
            return np.asarray(self.start + shares * self.length)
        powers = np.exp(-shape * self.log_ratio) - shares * np.expm1(-shape * self.log_ratio)
        return np.asarray(self.end * powers ** (1 / shape))

    def log_exposure(self, shape: Array | float | None, unit: float) -> Array:
        """Return log ∫ (t / unit)^(shape - 1) dt, to which the expected count is proportional."""
        if shape is None:
            return np.asarray(np.log(self.length))
        integral = -np.expm1(-shape * self.log_ratio) / shape
        return np.asarray(np.log(integral * unit) + shape * np.log(self.end / unit))

    def moments(self, shape: Array | float) -> Moments:
        width = self.log_ratio
        inside = -np.expm1(-(scaled := shape * width))
        cut_off = width * (1 - inside) / inside
        mean, variance = 1 / shape - cut_off, 1 / shape**2 - cut_off * (cut_off + width)
        if (narrow := np.abs(scaled) < _NARROW).any():
            mean = np.where(narrow, width * (0.5 - scaled / 12), mean)
            variance = np.where(narrow, width**2 / 12, variance)
        return Moments(np.log(inside / shape), mean, variance)


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of width ``step``. Each system, or each event, has an ``edge`` of its own."""

    step: float
    edge: Array

    def index(self, ages: Array) -> Array:
        return np.asarray(np.floor((ages - self.edge) / self.step))

    def watched(self, index: Array, windows: Windows) -> Windows:
        """Return the part of each cell that lies in its window."""
        lower = self.edge + index * self.step
        return Windows(np.maximum(lower, windows.start), np.minimum(lower + self.step, windows.end))


def cell_numbers(index: Array, is_first: Array) -> Array:
    """Number the occupied cells of a batch from 0, and return each event's, flattened.

    The events are sorted within each system, and ``is_first`` marks where a system's begin.
    """
    is_new = np.ones(index.shape, bool)
    is_new[..., 1:] = (index[..., 1:] != index[..., :-1]) | is_first[1:]
    return np.asarray(np.cumsum(is_new.ravel()) - 1)


def even_shares(index: Array, is_first: Array) -> Array:
    """Return i / (m + 1) for the i-th of the m events in a cell, which is its expected place."""
    numbers = cell_numbers(index, is_first)
    counts = np.bincount(numbers)
    ranks = np.arange(1, numbers.size + 1) - (np.cumsum(counts) - counts)[numbers]
    return np.asarray((ranks / (counts + 1)[numbers]).reshape(index.shape))


def random_shares(index: Array, is_first: Array, rng: np.random.Generator) -> Array:
    """Draw uniform places in the cells, in order within each."""
    numbers = cell_numbers(index, is_first)
    return np.asarray(np.sort(numbers + rng.random(numbers.size)) - numbers)


# As a share of the mean gap. A shorter one counts as this, so that a tie cannot decide a check.
SHORTEST = 1e-5


class Rescaled(NamedTuple):
    """A batch of histories on the model's own time scale, each shape (size, n_events).

    Attributes
    ----------
    minus_logs : -log u, where u is the share of its window's events expected by an event.
    spacings : i log(u_{i+1} / u_i) for a system's i-th event, with a last u of 1. That is about
        the gap after it, times the system's rate so far. Under the model these are independent
        standard exponentials, whatever the system's count (Rényi, 1953).
    """

    minus_logs: Array
    spacings: Array


@dataclass(frozen=True, eq=False)
class History:
    """What the checks read. Each system has a window of some length.

    Attributes
    ----------
    ages : of the events inside the windows, sorted by system and then by age.
    counts : each system's number of those.
    stopped : whether a further event ended its window.
    systems : its position among the systems of the log.
    cells : how the ages were rounded. They are then spread evenly inside their cells.
    """

    ages: Array
    counts: Array
    windows: Windows
    stopped: Array
    systems: Array
    power_law: bool = False
    cells: Cells | None = None

    @property
    def totals(self) -> Array:
        """Each system's number of events, with the one that ended its window."""
        return np.asarray(self.counts + self.stopped)

    @property
    def last_age(self) -> float:
        return float(self.windows.end.max())

    def of_events(self, values: Array) -> Array:
        """Repeat each system's value for each of its events, unless broadcasting will do."""
        return values if self.counts.size == 1 else np.repeat(values, self.counts, axis=-1)

    @cached_property
    def own_windows(self) -> Windows:
        return Windows(self.of_events(self.windows.start), self.of_events(self.windows.end))

    @cached_property
    def ranks(self) -> Array:
        """Each event's number within its system, from 1."""
        before = self.of_events(np.cumsum(self.counts) - self.counts)
        return np.asarray(np.arange(1.0, self.ages.size + 1) - before)

    @cached_property
    def lasts(self) -> Array:
        """The position of each system's last event, for those that have one."""
        return np.asarray(np.cumsum(self.counts[self.counts > 0]) - 1)

    def log_sums(self, ages: Array) -> Array:
        """Return Σ log(end / age) for each row."""
        return np.asarray(np.log(self.own_windows.end / ages).sum(axis=-1))

    def _shapes(self, ages: Array) -> Array:
        return within_shape(self.windows, self.counts, self.log_sums(ages))

    @cached_property
    def shape(self) -> float | None:
        """The shape within the systems, or None for a constant rate."""
        if not self.power_law:
            return None
        if self.cells is None:
            return float(self._shapes(self.ages[None])[0])
        at_cell_ends = within_likelihood(self.windows, self.counts, self.log_sums(self.cell_ends))
        return rounded_shape(at_cell_ends, *self.occupied_cells)

    def rescaled(self, ages: Array) -> Rescaled:
        """Fit the model to each row of a batch, and put its events on that fit's time scale."""
        shapes = self._shapes(ages)[:, None] if self.power_law else None
        minus_logs = self.own_windows.share(ages, shapes).clip(1e-300, 1.0)
        minus_logs = np.negative(np.log(minus_logs, out=minus_logs), out=minus_logs)
        spacings = np.empty_like(minus_logs)
        np.subtract(minus_logs[:, :-1], minus_logs[:, 1:], out=spacings[:, :-1])
        spacings[:, self.lasts] = minus_logs[:, self.lasts]
        spacings *= self.ranks
        return Rescaled(minus_logs, spacings)

    def resample(self, size: int, rng: np.random.Generator) -> Rescaled:
        """Draw from the fitted model given each system's count, record as the data were, refit."""
        n_events = self.ages.size
        spacings = -log_uniforms(size * n_events, rng.bit_generator).reshape(size, n_events)
        # Each -log u is the sum of its system's later steps.
        steps = spacings * (1 / self.ranks)
        minus_logs = np.cumsum(steps[:, ::-1], axis=1)[:, ::-1]
        if self.lasts.size > 1:
            later = np.pad(minus_logs[:, self.lasts[:-1] + 1], [(0, 0), (0, 1)])
            minus_logs = minus_logs - np.repeat(later, self.counts[self.counts > 0], axis=1)
        if self.cells is not None or (self.power_law and self.windows.start.any()):
            ages = self.own_windows.quantile(np.exp(-minus_logs), self.shape)
            return self.rescaled(ages if self.cells is None else self._spread(ages))
        if self.power_law:  # From age 0, a refit only multiplies -log u by a factor.
            factors = n_events / (minus_logs @ np.ones(n_events))[:, None]
            minus_logs = minus_logs * factors
        return Rescaled(minus_logs.astype(np.float32), spacings)

    def _cells_of(self, ages: Array) -> tuple[Array, Windows]:
        """Return the index of each event's cell, and the part of that cell that was watched."""
        assert self.cells is not None
        cells = Cells(self.cells.step, self.of_events(self.cells.edge))
        return (index := cells.index(ages)), cells.watched(index, self.own_windows)

    @property
    def cell_ends(self) -> Array:
        """The end of each event's cell, as a batch of one."""
        cells, counts = self.occupied_cells
        return np.repeat(cells.end, counts)[None]

    @cached_property
    def occupied_cells(self) -> tuple[Windows, Array]:
        """The watched part of each cell that has events, and their number."""
        index, cells = self._cells_of(self.ages)
        counts = np.bincount(cell_numbers(index, self.ranks == 1))
        return cells[np.cumsum(counts) - 1], counts

    def _spread(self, ages: Array) -> Array:
        index, cells = self._cells_of(ages)
        return cells.quantile(even_shares(index, self.ranks == 1), self.shape)

    def spread_evenly(self) -> Self:
        """Put rounded events evenly in their cells, as the fitted model expects them."""
        return replace(self, ages=self._spread(self.ages)).of_systems(self.windows.length > 0)

    def randomised(self, rng: np.random.Generator) -> Self:
        """Draw rounded events inside their cells, which makes exact times of them."""
        index, cells = self._cells_of(self.ages)
        ages = cells.quantile(random_shares(index, self.ranks == 1, rng), self.shape)
        return replace(self, ages=ages, cells=None)

    def of_systems(self, kept: Array) -> Self:
        """Return the history of the systems in this mask."""
        if kept.all():
            return self
        return replace(
            self,
            ages=self.ages[np.repeat(kept, self.counts)],
            counts=self.counts[kept],
            windows=self.windows[kept],
            stopped=self.stopped[kept],
            systems=self.systems[kept],
            cells=self.cells and Cells(self.cells.step, self.cells.edge[kept]),
        )


def within_likelihood(windows: Windows, counts: Array, log_sums: Array) -> Objective:
    """Return the log-likelihood of the shape given each system's count, for a batch.

    It is free of the systems' own rates. ``log_sums`` has each sample's Σ log(end / age).
    """
    _, first, kinds = np.unique(windows.log_ratio, return_index=True, return_inverse=True)
    distinct, counts = windows[first], np.bincount(kinds, counts)
    distinct, counts = distinct[counts > 0], counts[counts > 0]

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        log_integral, mean, variance = (part @ counts for part in distinct.moments(shape))
        value = -shape[:, 0] * log_sums[rows] - log_integral
        return value, (mean - log_sums[rows])[:, None], variance[:, None, None]

    return objective


def within_shape(windows: Windows, counts: Array, log_sums: Array) -> Array:
    """Return the shape that maximises `within_likelihood`, for each sample."""
    from_new = counts.sum() / log_sums
    if not windows.start.any():
        return np.asarray(from_new)
    # A late start only shortens log(end / age), so the shape is below that of a start at 0.
    start = np.minimum(from_new, 1.0)[:, None]
    return maximise(within_likelihood(windows, counts, log_sums), start)[0][:, 0]


def signed_root(windows: Windows, counts: Array, log_sums: Array) -> tuple[float, float]:
    """Return one sample's shape, and the signed root of its likelihood ratio to a constant rate."""
    shapes = np.array([within_shape(windows, counts, log_sums), [1.0]])
    fitted, constant = within_likelihood(windows, counts, log_sums)(shapes, np.zeros(2, np.intp))[0]
    root = np.sqrt(2 * np.nan_to_num(fitted - constant).clip(0))
    return float(shapes[0, 0]), float(np.sign(shapes[0, 0] - 1) * root)


def rounded_shape(at_cell_ends: Objective, cells: Windows, counts: Array) -> float:
    """Return the shape that maximises the likelihood of the cells' counts, for one sample.

    That is the likelihood of events at the ends of their cells, times ∫ (t / end)^shape dt / t
    over each event's cell.
    """
    reciprocal = within_likelihood(cells, counts, np.zeros(1))

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        value, slope, information = (
            whole - part
            for whole, part in zip(at_cell_ends(shape, rows), reciprocal(shape, rows), strict=True)
        )
        return value, slope, information

    return float(maximise(objective, np.ones((1, 1)), concave=False)[0][0, 0])


def pooled_moments(
    windows: Windows, weights: Array | float, shape: Array, unit: float
) -> tuple[Array, Array, Array]:
    """Return the log of the whole exposure, and the mean and variance of log(age / unit) in it.

    Each window stands for ``weights`` systems. ``shape`` is a column, with a row for each sample.
    """
    own, log_ends = windows.moments(shape), np.log(windows.end / unit)
    logs = own.log_integral + shape * log_ends
    weights = weights * np.exp(logs - (top := logs.max(axis=1, keepdims=True)))
    total, centres = weights.sum(axis=1), log_ends - own.mean
    mean = dot(weights, centres) / total
    variance = dot(weights, own.variance + (centres - mean[:, None]) ** 2) / total
    return np.log(total * unit) + top[:, 0], mean, variance


def pooled_likelihood(
    windows: Windows, weights: Array | float, mean_logs: Array, unit: float, n_events: float = 1.0
) -> Objective:
    """Return the log-likelihood of the shape when all systems share one rate, for a batch.

    ``mean_logs`` has each sample's mean of log(age / unit). Each may have ends of its own.
    """

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        own = windows if windows.end.ndim == 1 else Windows(windows.start, windows.end[rows])
        log_total, mean, variance = pooled_moments(own, weights, shape, unit)
        value, slope = shape[:, 0] * mean_logs[rows] - log_total, mean_logs[rows] - mean
        return n_events * value, n_events * slope[:, None], n_events * variance[:, None, None]

    return objective
