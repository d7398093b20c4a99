"""Rounded times: draw each one inside its rounding cell, from the model under test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from exptests._data.columns import where
from exptests._data.record import Grid, Record
from exptests._data.sample import Sample, Unrounded, simplified
from exptests._data.total_time import exposure_until
from exptests._types import Array


class Hazard(Protocol):
    """A fitted cumulative hazard for each unit, and its inverse."""

    def cumulative(self, times: Array) -> Array: ...

    def inverse(self, cumulative: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class ConstantHazard:
    rate: float | Array

    def cumulative(self, times: Array) -> Array:
        return times * self.rate

    def inverse(self, cumulative: Array) -> Array:
        return cumulative / self.rate


@dataclass(frozen=True, eq=False)
class Cells:
    """What rounded records say for certain: each unit left in [lower, upper]."""

    lower: Array
    upper: Array
    events: Array
    entry: Array
    notes: tuple[str, ...]


def locate(record: Record, grid: Grid) -> Cells:
    """Find each unit's cell, setting aside exposure that rounding has made unknowable."""
    events, notes = record.events, []
    stray = events & grid.off_grid(record.times)
    if stray.any():
        raise ValueError(
            f"times has failures that are not multiples of resolution={grid.width:g} "
            f"({where(stray)}): give the step they were rounded to, in their unit."
        )
    lower, upper = grid.cell(record.times)
    entry = np.zeros(events.size) if record.entry is None else record.entry
    if (events & (upper == 0)).any():
        raise ValueError(
            "times has a failure at zero, which rounding='up' cannot produce: "
            "use rounding='nearest' or 'down'."
        )
    if (entry > np.maximum(upper, record.times)).any():
        raise ValueError(
            f"entry is later than times ({where(entry > upper)}), by more than rounding "
            "explains: measure both from the same origin."
        )

    if record.entry is not None and not grid.off_grid(entry).any():
        # Where in its cell a unit entered is unknown, but lack of memory lets it start later.
        entry = grid.cell(entry)[1]
        unseen = entry >= upper
        notes.append(
            "Rounded entry times count from the end of their cell, which sets aside "
            f"{np.count_nonzero(unseen & events):,} failures in the cell of entry."
        )
        events = events & ~unseen

    last = upper == upper.max()
    if (last & ~record.events).any():
        # The study stopped at an unknown moment of this cell, so its exposure is unknown.
        if lost := np.count_nonzero(last & events):
            notes.append(
                f"The study ended inside the last rounding cell, so the {lost:,} failures in "
                "that cell count as survivors up to its start."
            )
        events, upper = events & ~last, np.where(last, lower, upper)

    if not events.any() or (lower <= entry).all():
        cause = (
            "no unit outlives its first cell"
            if events.any()
            else "no events are left whose exposure is known"
        )
        raise ValueError(
            f"At resolution={grid.width:g} {cause}: the times are recorded too coarsely to test."
        )
    entry = np.minimum(entry, upper)
    return Cells(np.maximum(lower, entry), upper, events, entry, tuple(notes))


def _draw_between(hazard: Hazard, lower: Array, upper: Array, levels: Array) -> Array:
    start = hazard.cumulative(lower)
    inside = -np.log1p(levels * np.expm1(start - hazard.cumulative(upper)))
    return np.asarray(np.clip(hazard.inverse(start + inside), lower, upper))


def unround(
    cells: Cells, fit_hazard: Callable[[Sample], Hazard], rng: np.random.Generator
) -> Sample:
    """Draw continuous times, by stochastic EM: fit the model, redraw in the cells, and repeat.

    Censoring competes with failure inside a cell, at a rate of that cell's own.
    """
    lower, upper, events, n = cells.lower, cells.upper, cells.events, cells.events.size
    times = lower + (upper - lower) * rng.random(n)
    current = simplified(Unrounded(times, events, cells.entry))
    ends, cell = np.unique(upper, return_inverse=True)
    starts = np.full(ends.size, np.inf)
    np.minimum.at(starts, cell, lower)
    censorings = np.bincount(cell, weights=~events & (upper > lower))

    for _ in range(int(np.clip(5e6 / n, 8, 30))):
        hazard, levels = fit_hazard(current), rng.random(n)
        if not censorings.any():
            current = replace(current, times=_draw_between(hazard, lower, upper, levels))
            continue
        exposure = exposure_until(current, ends) - exposure_until(current, starts)
        # The floors keep empty and uncensored cells finite.
        dropout = ConstantHazard(((censorings + 1e-6) / (exposure + 1e-9 * ends[-1]))[cell])
        # Each exit is redrawn below a fresh draw of the competing time that it came before.
        wait = rng.standard_exponential(n)
        censored_at = np.minimum(upper, current.times + dropout.inverse(wait))
        failed_at = np.minimum(upper, hazard.inverse(hazard.cumulative(current.times) + wait))
        times = np.where(
            events,
            _draw_between(hazard, lower, censored_at, levels),
            _draw_between(dropout, lower, np.maximum(lower, failed_at), levels),
        )
        current = replace(current, times=times)
    return current
