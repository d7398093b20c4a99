"""The events of each system inside its observation window, under a Poisson process.

The rate is constant, or proportional to age^(shape - 1). Given a system's count, its events are
independent draws from that rate, normalised over its window. `Windows` is that distribution, and
`Cells` are the intervals to which rounded events are known. A `History` holds the events, puts them
on the model's time scale and resamples them. The likelihoods of the shape come last: the
conditional one, given each system's count, and the pooled one, with one rate for all the systems.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from exptests._numerics.batches import dot, log_uniforms
from exptests._numerics.optimisation import Objective, maximise
from exptests._types import Array
from exptests._work.host import cached_property

# As a share of the mean gap. A shorter gap is raised to this, so that a tie cannot decide a check.
MIN_RELATIVE_GAP = 1e-5
# Stands for log(end / 0) in a window that starts at 0, and acts as infinity for shapes above 0.001.
_MAX_LOG_RATIO = 1e6
# Below this value of shape × log(end / start), the closed forms of the moments lose digits, and the
# first terms of their series are as accurate.
_MAX_WIDTH_FOR_SERIES = 1e-3


class _Moments(NamedTuple):
    """The logarithm of ∫ (t / end)^shape dt / t, and the mean and variance of log(end / t)."""

    log_integral: Array
    mean: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Windows:
    """Intervals of age (start, end] along the last axis, and the distribution of an event in each.

    A ``shape`` of None is a constant rate. If no window starts at 0, the shape may be negative.
    """

    start: Array
    end: Array

    def __getitem__(self, index: Array | int) -> "Windows":
        return Windows(self.start[..., index], self.end[..., index])

    @property
    def length(self) -> Array:
        return np.asarray(self.end - self.start)

    @cached_property
    def log_ratio(self) -> Array:
        """log(end / start), kept finite for a start at 0."""
        return np.asarray(np.log1p(self.length / self.start).clip(max=_MAX_LOG_RATIO))

    def cdf(self, ages: Array, shape: Array | float | None) -> Array:
        """Return the share of a window's events that are expected by each age in it."""
        if shape is None:
            return np.asarray((ages - self.start) / self.length)
        at_ages, at_start = (ages / self.end) ** shape, np.exp(-shape * self.log_ratio)
        return np.asarray((at_ages - at_start) / -np.expm1(-shape * self.log_ratio))

    def quantile(self, shares: Array, shape: float | None) -> Array:
        """Return the inverse of `cdf`. A share above 1 gives an age past the window's end."""
        if shape is None:
            return np.asarray(self.start + shares * self.length)
        powers = np.exp(-shape * self.log_ratio) - shares * np.expm1(-shape * self.log_ratio)
        return np.asarray(self.end * powers ** (1 / shape))

    def log_exposure(self, shape: Array | float | None, unit: float) -> Array:
        """Return log ∫ (t / unit)^(shape - 1) dt: the log expected count, up to a constant."""
        if shape is None:
            return np.asarray(np.log(self.length))
        integral = -np.expm1(-shape * self.log_ratio) / shape
        return np.asarray(np.log(integral * unit) + shape * np.log(self.end / unit))

    def moments(self, shape: Array | float) -> _Moments:
        """Return the moments of log(end / age), an exponential variable cut off at `log_ratio`."""
        width = self.log_ratio
        scaled_width = shape * width
        mass = -np.expm1(-scaled_width)
        truncation = width * (1 - mass) / mass
        mean = 1 / shape - truncation
        variance = 1 / shape**2 - truncation * (truncation + width)
        if (is_narrow := np.abs(scaled_width) < _MAX_WIDTH_FOR_SERIES).any():
            mean = np.where(is_narrow, width * (0.5 - scaled_width / 12), mean)
            variance = np.where(is_narrow, width**2 / 12, variance)
        return _Moments(np.log(mass / shape), mean, variance)


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of width ``step``, such as days, to which the events' times were rounded.

    ``edge`` is the lower edge of cell 0, for each system or for each event.
    """

    step: float
    edge: Array

    def index(self, ages: Array) -> Array:
        """Return the number of the cell that holds each age."""
        return np.asarray(np.floor((ages - self.edge) / self.step))

    def observed_part(self, index: Array, windows: Windows) -> Windows:
        """Return the part of each of these cells that lies in its observation window."""
        lower = self.edge + index * self.step
        return Windows(np.maximum(lower, windows.start), np.minimum(lower + self.step, windows.end))


class RescaledEvents(NamedTuple):
    """A batch of histories on the model's time scale. Each array has the shape (size, n_events).

    Attributes
    ----------
    minus_log_u : -log u, where u is the share of its window's events expected by an event's age.
    spacings : i log(u_{i+1} / u_i) for a system's i-th event, with a last u of 1. That is about
        the gap after it, times the system's rate so far. Under the model these are independent
        standard exponentials, whatever the system's count (Rényi, 1953).
    ages : the events' ages. A resample has them only if they were asked for.
    """

    minus_log_u: Array
    spacings: Array
    ages: Array | None = None


@dataclass(frozen=True, eq=False)
class History:
    """The events that lie strictly inside each system's observation window.

    An event that begins or ends a record defines the window, so it is not among the ``ages``.

    Attributes
    ----------
    ages : the events' ages, sorted by system and then by age, shape (n_events,).
    counts : each system's number of those events, shape (n_systems,).
    windows : each system's observation window.
    ends_at_event : whether a further event ended the window, which is called failure truncation.
    systems : each system's position among the systems of the event log.
    power_law : whether the model is the power law, and not a constant rate.
    cells : how the ages were rounded, if they were. They are then spread evenly in their cells.
    """

    ages: Array
    counts: Array
    windows: Windows
    ends_at_event: Array
    systems: Array
    power_law: bool = False
    cells: Cells | None = None

    @property
    def total_counts(self) -> Array:
        """Each system's number of events, including the one that ended its window."""
        return np.asarray(self.counts + self.ends_at_event)

    @property
    def last_age(self) -> float:
        """The greatest age at which any system was observed."""
        return float(self.windows.end.max())

    def per_event(self, values: Array) -> Array:
        """Repeat each system's value for each of its events, unless broadcasting will do."""
        return values if self.counts.size == 1 else np.repeat(values, self.counts, axis=-1)

    @cached_property
    def event_windows(self) -> Windows:
        """The observation window of each event's system."""
        return Windows(self.per_event(self.windows.start), self.per_event(self.windows.end))

    @cached_property
    def ranks(self) -> Array:
        """Each event's number within its system, from 1."""
        n_in_earlier_systems = self.per_event(np.cumsum(self.counts) - self.counts)
        return np.asarray(np.arange(1.0, self.ages.size + 1) - n_in_earlier_systems)

    @cached_property
    def last_positions(self) -> Array:
        """The position in ``ages`` of each system's last event, for the systems that have one."""
        return np.asarray(np.cumsum(self.counts[self.counts > 0]) - 1)

    def of_systems(self, kept: Array) -> Self:
        """Return the history of the systems in this mask."""
        if kept.all():
            return self
        return replace(
            self,
            ages=self.ages[np.repeat(kept, self.counts)],
            counts=self.counts[kept],
            windows=self.windows[kept],
            ends_at_event=self.ends_at_event[kept],
            systems=self.systems[kept],
            cells=self.cells and Cells(self.cells.step, self.cells.edge[kept]),
        )

    def log_sums(self, ages: Array) -> Array:
        """Return Σ log(end / age), the shape's sufficient statistic, for each row of ages."""
        return np.asarray(np.log(self.event_windows.end / ages).sum(axis=-1))

    @cached_property
    def shape(self) -> float | None:
        """The estimate of the shape given each system's count, or None for a constant rate."""
        if not self.power_law:
            return None
        if self.cells is None:
            return float(self._fit_shapes(self.ages[None])[0])
        log_sums = self.log_sums(self.cell_ends)
        at_cell_ends = conditional_likelihood(self.windows, self.counts, log_sums)
        return grouped_shape(at_cell_ends, *self.occupied_cells)

    def _fit_shapes(self, ages: Array) -> Array:
        return _conditional_shape(self.windows, self.counts, self.log_sums(ages))

    def rescaled(self, ages: Array) -> RescaledEvents:
        """Fit the model to each row of a batch, and put its events on that fit's time scale."""
        shapes = self._fit_shapes(ages)[:, None] if self.power_law else None
        u = self.event_windows.cdf(ages, shapes).clip(1e-300, 1.0)
        minus_log_u = np.negative(np.log(u, out=u), out=u)
        spacings = np.empty_like(minus_log_u)
        np.subtract(minus_log_u[:, :-1], minus_log_u[:, 1:], out=spacings[:, :-1])
        spacings[:, self.last_positions] = minus_log_u[:, self.last_positions]
        spacings *= self.ranks
        return RescaledEvents(minus_log_u, spacings, ages)

    def resample(
        self, size: int, rng: np.random.Generator, with_ages: bool = False
    ) -> RescaledEvents:
        """Draw from the fit given each system's count, round as the data were, and refit."""
        n_events = self.ages.size
        spacings = -log_uniforms(size * n_events, rng.bit_generator).reshape(size, n_events)
        # Each -log u is the sum of spacing / rank over that event and its system's later ones.
        steps = spacings * (1 / self.ranks)
        minus_log_u = np.cumsum(steps[:, ::-1], axis=1)[:, ::-1]
        if self.last_positions.size > 1:
            later_systems = np.pad(minus_log_u[:, self.last_positions[:-1] + 1], [(0, 0), (0, 1)])
            counts = self.counts[self.counts > 0]
            minus_log_u = minus_log_u - np.repeat(later_systems, counts, axis=1)
        if with_ages or self.cells is not None or (self.power_law and self.windows.start.any()):
            ages = self.event_windows.quantile(np.exp(-minus_log_u), self.shape)
            return self.rescaled(ages if self.cells is None else self._spread(ages))
        if self.power_law:  # From age 0, a refit only multiplies -log u by a factor.
            factors = n_events / (minus_log_u @ np.ones(n_events))[:, None]
            minus_log_u = minus_log_u * factors
        return RescaledEvents(minus_log_u.astype(np.float32), spacings)

    @cached_property
    def occupied_cells(self) -> tuple[Windows, Array]:
        """The observed part of each cell that has events, and the number of events in it."""
        index, cells = self._cells_of(self.ages)
        counts = np.bincount(_number_occupied_cells(index, self.ranks == 1))
        return cells[np.cumsum(counts) - 1], counts

    @property
    def cell_ends(self) -> Array:
        """The end of each event's cell, shape (1, n_events)."""
        cells, counts = self.occupied_cells
        return np.repeat(cells.end, counts)[None]

    def spread_evenly(self) -> Self:
        """Put rounded events evenly in their cells, as the fitted model expects them."""
        return replace(self, ages=self._spread(self.ages)).of_systems(self.windows.length > 0)

    def randomised(self, rng: np.random.Generator) -> Self:
        """Draw rounded events inside their cells, which makes exact times of them."""
        index, cells = self._cells_of(self.ages)
        ages = cells.quantile(_random_shares(index, self.ranks == 1, rng), self.shape)
        return replace(self, ages=ages, cells=None)

    def _cells_of(self, ages: Array) -> tuple[Array, Windows]:
        """Return the index of each event's cell, and the part of that cell that was observed."""
        assert self.cells is not None
        cells = Cells(self.cells.step, self.per_event(self.cells.edge))
        index = cells.index(ages)
        return index, cells.observed_part(index, self.event_windows)

    def _spread(self, ages: Array) -> Array:
        index, cells = self._cells_of(ages)
        return cells.quantile(_even_shares(index, self.ranks == 1), self.shape)


def _number_occupied_cells(index: Array, is_first: Array) -> Array:
    """Number the occupied cells of a batch from 0, and return each event's number, flattened.

    The events are sorted within each system, and ``is_first`` marks each system's first.
    """
    is_new = np.ones(index.shape, bool)
    is_new[..., 1:] = (index[..., 1:] != index[..., :-1]) | is_first[1:]
    return np.asarray(np.cumsum(is_new.ravel()) - 1)


def _even_shares(index: Array, is_first: Array) -> Array:
    """Return i / (m + 1), its expected place, for the i-th of the m events in a cell."""
    numbers = _number_occupied_cells(index, is_first)
    counts = np.bincount(numbers)
    ranks = np.arange(1, numbers.size + 1) - (np.cumsum(counts) - counts)[numbers]
    return np.asarray((ranks / (counts + 1)[numbers]).reshape(index.shape))


def _random_shares(index: Array, is_first: Array, rng: np.random.Generator) -> Array:
    """Draw a uniform share of its cell for each event, sorted within each cell."""
    numbers = _number_occupied_cells(index, is_first)
    return np.asarray(np.sort(numbers + rng.random(numbers.size)) - numbers)


def conditional_likelihood(windows: Windows, counts: Array, log_sums: Array) -> Objective:
    """Return the log-likelihood of the shape given each system's count, for a batch.

    It is free of the systems' individual rates. ``log_sums`` has each sample's Σ log(end / age).
    """
    # Windows with the same ratio of end to start have the same moments.
    _, first, inverse = np.unique(windows.log_ratio, return_index=True, return_inverse=True)
    distinct, counts = windows[first], np.bincount(inverse, counts)
    distinct, counts = distinct[counts > 0], counts[counts > 0]

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        log_integral, mean, variance = (moment @ counts for moment in distinct.moments(shape))
        value = -shape[:, 0] * log_sums[rows] - log_integral
        return value, (mean - log_sums[rows])[:, None], variance[:, None, None]

    return objective


def _conditional_shape(windows: Windows, counts: Array, log_sums: Array) -> Array:
    """Return the shape that maximises `conditional_likelihood`, for each sample."""
    if_from_new = counts.sum() / log_sums
    if not windows.start.any():
        return np.asarray(if_from_new)
    # A late start only shortens log(end / age), so the shape is below that of a start at 0.
    start = np.minimum(if_from_new, 1.0)[:, None]
    return maximise(conditional_likelihood(windows, counts, log_sums), start)[0][:, 0]


def shape_and_signed_root(windows: Windows, counts: Array, log_sums: Array) -> tuple[float, float]:
    """Return one sample's shape, and the signed root of its likelihood ratio to a constant rate."""
    shapes = np.array([_conditional_shape(windows, counts, log_sums), [1.0]])
    likelihood = conditional_likelihood(windows, counts, log_sums)
    fitted, constant = likelihood(shapes, np.zeros(2, np.intp))[0]
    root = np.sqrt(2 * np.nan_to_num(fitted - constant).clip(0))
    return float(shapes[0, 0]), float(np.sign(shapes[0, 0] - 1) * root)


def grouped_shape(at_cell_ends: Objective, cells: Windows, counts: Array) -> float:
    """Return the shape that maximises the likelihood of the cells' counts, for one sample.

    That is the likelihood of events at the ends of their cells, times ∫ (t / end)^shape dt / t
    over each event's cell.
    """
    minus_log_integrals = conditional_likelihood(cells, counts, np.zeros(1))

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        pairs = zip(at_cell_ends(shape, rows), minus_log_integrals(shape, rows), strict=True)
        value, slope, information = (at_ends - of_cells for at_ends, of_cells in pairs)
        return value, slope, information

    return float(maximise(objective, np.ones((1, 1)), concave=False)[0][0, 0])


def pooled_moments(
    windows: Windows, weights: Array | float, shape: Array, unit: float
) -> tuple[Array, Array, Array]:
    """Return the log of the fleet's exposure, and the mean and variance of log(age / unit) in it.

    Each window stands for ``weights`` systems. ``shape`` is a column, with a row for each sample.
    """
    within, log_ends = windows.moments(shape), np.log(windows.end / unit)
    log_exposures = within.log_integral + shape * log_ends
    largest = log_exposures.max(axis=1, keepdims=True)
    weights = weights * np.exp(log_exposures - largest)
    total, window_means = weights.sum(axis=1), log_ends - within.mean
    mean = dot(weights, window_means) / total
    variance = dot(weights, within.variance + (window_means - mean[:, None]) ** 2) / total
    return np.log(total * unit) + largest[:, 0], mean, variance


def pooled_likelihood(
    windows: Windows, weights: Array | float, mean_logs: Array, unit: float, n_events: float
) -> Objective:
    """Return the profile log-likelihood of the shape when all systems share one rate, for a batch.

    ``mean_logs`` has each sample's mean of log(age / unit). The windows' ends may have a row for
    each sample.
    """

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        of_rows = windows if windows.end.ndim == 1 else Windows(windows.start, windows.end[rows])
        log_exposure, mean, variance = pooled_moments(of_rows, weights, shape, unit)
        value, slope = shape[:, 0] * mean_logs[rows] - log_exposure, mean_logs[rows] - mean
        return n_events * value, n_events * slope[:, None], n_events * variance[:, None, None]

    return objective
