"""The readings of rounded times: which of them the data allow, and how a result describes them.

Rounded times lie on a *grid*, the multiples of one step, and each value stands for a *cell* of true
times. Which cell depends on the direction of rounding: a recorded 3 may mean (2, 3], (2.5, 3.5] or
(3, 4]. Times of censoring and entry may be exact, or rounded too. A *reading* is one answer to all
these questions, and a `Grid` holds it.

`Recording` is what the user said. Whatever was not said is a nuisance parameter with a few values,
and `Recording.readings` lists the readings that it leaves open. Each is fitted, and those that fit
about as well as the best are `plausible_positions`. The p-value is the largest of theirs, the
estimate is the likeliest one's, and an interval spans theirs.
"""

import datetime
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain, compress
from typing import Any, Self, TypeVar

import numpy as np

from exptests._data.columns import read_durations
from exptests._data.missing_values import describe_positions
from exptests._data.record import Record, TieSensitivity, step_matters
from exptests._data.rounding_step import (
    CELL_START,
    EXACT,
    INCLUSIVE,
    MAX_DISTANCE_FROM_GRID,
    ROUNDED,
    TIMESTAMPS,
    Grid,
    apparent_resolution,
    distinct_values,
    has_scattered_heaps,
    heap_spacing,
    is_wider_beyond_chance,
    step_as_code,
    step_in_words,
)
from exptests._exceptions import FitError, TiesWarning
from exptests._messages import Messages, as_warnings
from exptests._parameter_checks import check_choice, check_number
from exptests._resampling import policy
from exptests._types import Array

AUTO = "auto"
# Anything that is made under one reading of the times, such as a fit.
_Read = TypeVar("_Read")
# Times with no common step look copied if a failure ties with more others than this, on average.
_MAX_TIES_PER_FAILURE = 0.25


@dataclass(frozen=True)
class Recording:
    """An estimator's three parameters that say how the times were recorded.

    Attributes
    ----------
    resolution : the step, as a number or a timedelta; None if the times are exact; or "auto".
    rounding : the direction, which is a key of `CELL_START`, or "auto".
    censored_times : whether times of censoring and entry are "exact" or "rounded", or "auto".
    """

    resolution: Any = AUTO
    rounding: str = AUTO
    censored_times: str = AUTO

    def __post_init__(self) -> None:
        check_choice("rounding", self.rounding, (AUTO, *CELL_START))
        check_choice("censored_times", self.censored_times, (AUTO, EXACT, ROUNDED))
        says_rounded = self.rounding not in (AUTO, "nearest") or self.censored_times == ROUNDED
        if self.resolution is None and says_rounded:
            raise ValueError(
                f"resolution=None takes the times as exact, so {self._other_settings} has no "
                "effect: leave resolution out, or give the step that they were rounded to."
            )

    @classmethod
    def of(cls, estimator: object) -> Self:
        """Read the parameters from an estimator. Any that it lacks is "auto"."""
        return cls(**{field.name: getattr(estimator, field.name, AUTO) for field in fields(cls)})

    @property
    def declared(self) -> dict[str, Any]:
        """The parameters that are not at their defaults."""
        settings = vars(self).items()
        return {name: v for name, v in settings if not (isinstance(v, str) and v == AUTO)}

    @property
    def _other_settings(self) -> str:
        """The declared parameters but ``resolution``, as they would be typed."""
        return ", ".join(
            f"{name}={value!r}" for name, value in self.declared.items() if name != "resolution"
        )

    def declared_step(self, unit: str | None) -> float | None:
        """Return any step that the user gave. If the times have a ``unit``, it is in days."""
        return read_length("resolution", self.declared.get("resolution"), unit)

    def directions(self, timestamps: bool) -> list[str]:
        """Return the directions to try. ``timestamps`` allows gaps between rounded timestamps."""
        if self.rounding != AUTO:
            return [self.rounding]
        return [name for name in CELL_START if timestamps or name != TIMESTAMPS]

    def readings(
        self, record: Record, sensitivity: TieSensitivity, memoryless: bool = False
    ) -> list[Record]:
        """Return the record under each reading that its values allow.

        There is one, with no grid, if the times are exact or their step is too fine to matter.
        ``sensitivity`` says how soon ties harm the statistic, and ``memoryless`` that the model to
        be fitted has a constant hazard.
        """
        if self.resolution is None:
            return [record]
        step = self.declared_step(record.unit)
        if record.upper is not None:
            if step is not None:
                raise ValueError(
                    "resolution cannot be used with intervals, whose bounds already say how "
                    "precisely each failure is known: leave it out, and give a rounded time as its "
                    "cell's bounds."
                )
            return [record]
        if not record.n_failures:
            return [record]
        values, counts = record.failure_times()
        fails_at_entry = (record.times <= record.start)[record.events].any()
        # A lone pair of tied failures shows no step.
        has_ties = (counts.max() > 1 and counts.sum() > 2) or fails_at_entry
        if not (has_ties or self.declared):
            return [record]
        if step is not None:
            grid: Grid | None = _declared_grid(record, values, counts, step)
        elif values.size > 1:
            grid = _find_grid(values, counts)
        else:  # Failures that are all tied show no step, but the survivors may.
            grid = _common_grid(*distinct_values(record.times, record.units_per_row))
        record = record.with_messages(_unexplained_ties(values, counts, grid))
        if grid is None:
            return [record]
        if not (self.declared or step_matters(record, values, counts, grid.width, sensitivity)):
            return [replace(record, fine_step=grid.width)]
        # Given that no unit failed in the first step, a constant hazard gives times of 1, 2, 3
        # and so on the same chances in every direction, which are those of rounding up.
        starts_at_one = (
            record.entry is None
            and not grid.origin
            and values[0] > (1 - MAX_DISTANCE_FROM_GRID) * grid.width
        )
        if memoryless and starts_at_one and self.rounding == AUTO:
            return _readings_of_grid(record, grid, replace(self, rounding="up"))
        return _readings_of_grid(record, grid, self)


def read_length(name: str, value: Any, unit: str | None) -> float | None:
    """Return a parameter that is a length of time, or None. With a ``unit``, it is in days."""
    if value is None:
        return None
    if isinstance(value, datetime.timedelta | np.timedelta64) != (unit is not None):
        raise ValueError(
            f"{name}={value!r} is not of the same kind as times, so its unit is unclear: give a "
            "timedelta for timedeltas or dates, give a number for numbers, or leave it out."
        )
    return check_number(name, value if unit is None else read_durations([value], name)[0][0])


def _readings_of_grid(record: Record, grid: Grid, recording: Recording) -> list[Record]:
    """Return the record under each reading of this grid that does not contradict it."""
    record = _snapped(record, grid)
    distinct = dict.fromkeys(_candidate_readings(record, grid, recording))
    candidates = [_read_as(record, reading) for reading in distinct]
    possible = [candidate for candidate in candidates if _contradiction(candidate) is None]
    if not possible:
        raise FitError(_contradiction(candidates[-1]))
    return possible


def _candidate_readings(record: Record, grid: Grid, recording: Recording) -> Iterator[Grid]:
    """Yield the grid with each direction, and each meaning of the times of censoring and entry.

    Such times have no meaning to choose if none of them is on the grid, so readings may repeat.
    """
    used, declared = record.units_per_row > 0, recording.censored_times
    exits, entry = record.times[used & ~record.events], record.start[used]
    has_exit_on_grid = not grid.off_grid(exits).all()
    has_entry_on_grid = not grid.off_grid(entry[entry > 0]).all()
    may_be_gaps = record.times[used & record.events].min() == 0 and not entry.any()
    for rounding in recording.directions(timestamps=may_be_gaps):
        if declared != AUTO:
            meanings = [declared]
        else:
            meanings = [EXACT] if rounding == TIMESTAMPS else [EXACT, ROUNDED]
        for meaning in meanings:
            of_exits = meaning if has_exit_on_grid else None
            reading = replace(grid, rounding=rounding, censored_times=of_exits)
            if not has_entry_on_grid:
                yield reading
            elif declared != AUTO:
                yield replace(reading, entry_times=declared)
            else:
                for of_entry in _meanings_of_entry(record, rounding, meaning):
                    yield replace(reading, entry_times=of_entry)


def _meanings_of_entry(record: Record, rounding: str, of_exits: str) -> list[str]:
    """Return what the times of entry may mean, given what the times of censoring mean."""
    used = record.units_per_row > 0
    fails_at_entry = (record.times == record.start)[used & record.events].any()
    if np.ptp(record.start[used]) == 0:
        # An entry of 3 for all may mean "watched from age 3". If some units fail at 3, it may also
        # mean "only recorded times of 3 or more were kept", which takes in the whole of cell 3.
        # Under rounding down that cell starts at 3, so the two meanings are one.
        is_cut_off = fails_at_entry and rounding != "down"
        return [EXACT, INCLUSIVE] if is_cut_off else [EXACT]
    return [ROUNDED if fails_at_entry and rounding == "up" else of_exits]


def _find_grid(values: Array, counts: Array) -> Grid | None:
    """Return the grid of these failure times, or of the round numbers at which they are heaped.

    Here and below, ``values`` are the sorted, distinct times, and ``counts`` their frequencies.
    """
    of_all = _common_grid(values, counts)
    grid = _grid_of_ties(values, counts, of_all) or of_all
    if grid is None or grid.origin:
        return grid
    return Grid(grid.width * heap_spacing(*_counts_by_step(values, counts, grid)))


def _common_grid(values: Array, counts: Array) -> Grid | None:
    """Return the coarsest grid that holds all the values.

    It need not hold 0, since the values may be the mid-points of their cells, such as 5, 15 and 25.
    """
    if values.size < 2:
        return None
    step, wider = apparent_resolution(np.union1d(0.0, values)), apparent_resolution(values)
    grids = [] if step is None else [Grid(step)]
    if (
        wider
        and values.size > 2
        and (not step or is_wider_beyond_chance(wider / step, counts.sum()))
    ):
        grids = [Grid(wider), Grid(wider, float(values[0] / wider % 1)), *grids]
    return _first_that_holds(grids, values)


def _first_that_holds(grids: Sequence[Grid], values: Array) -> Grid | None:
    return next((grid for grid in grids if not grid.far_off_grid(values).any()), None)


def _mostly_tied(counts: Array) -> bool:
    return bool(2 * counts[counts > 1].sum() > counts.sum())


def _grid_of_ties(values: Array, counts: Array, of_all: Grid | None) -> Grid | None:
    """Return a wider grid that holds the tied values, if a minority of finer times hides it."""
    tied = counts > 1
    if tied.all() or not _mostly_tied(counts):
        return None
    grid = _common_grid(values[tied], np.ones(tied.sum()))
    if grid is None or of_all is None:
        return grid
    # The grid holds 0 as well, which counts as one more value.
    return grid if is_wider_beyond_chance(grid.width / of_all.width, tied.sum() + 1) else None


def _counts_by_step(values: Array, counts: Array, grid: Grid) -> tuple[Array, Array]:
    """Return the occupied points of the grid, as whole numbers of steps, and their counts."""
    steps = np.rint(values / grid.width - grid.origin).astype(np.int64)
    steps, position = np.unique(steps, return_inverse=True)
    return steps, np.bincount(position, counts)


def _declared_grid(record: Record, values: Array, counts: Array, step: float) -> Grid:
    """Return the grid of a declared step, unless the failure times contradict it."""
    through_zero = Grid(step)
    grid = _first_that_holds([through_zero, Grid(step, float(values[0] / step % 1))], values)
    if grid is None:
        stray = record.events & (record.units_per_row > 0) & through_zero.far_off_grid(record.times)
        raise ValueError(
            f"times has failures that are not multiples of resolution={step:g} "
            f"({describe_positions(stray)}): give the step that they were rounded to, in their "
            "unit, or leave resolution out."
        )
    steps = _counts_by_step(values, counts, grid)[0]
    factor = int(np.gcd.reduce(np.diff(steps))) if steps.size > 2 else 1
    if is_wider_beyond_chance(factor, counts.sum()):
        raise coarser_than_declared(factor * step, record.unit)
    return grid


def coarser_than_declared(step: float, unit: str | None) -> FitError:
    """Return the error for times that all lie on this step, which is wider than was declared."""
    return FitError(
        "All the times lie on a coarser grid than resolution says, and its empty cells would count "
        f"against the model: pass resolution={step_as_code(step, unit)}, or leave resolution out."
    )


def _unexplained_ties(values: Array, counts: Array, grid: Grid | None) -> Messages:
    """Warn of ties that the grid does not explain. Only the user can know where they came from."""
    if grid is None:
        n_tied_pairs = np.sum(counts * (counts - 1.0))  # Each pair is counted from both sides.
        has_many_ties = n_tied_pairs > _MAX_TIES_PER_FAILURE * counts.sum()
        looks_copied = has_many_ties and np.count_nonzero(counts > 1) > 2
    else:
        looks_copied = has_scattered_heaps(*_counts_by_step(values, counts, grid))
    if not looks_copied:
        return ()
    return as_warnings(
        f"times has more ties than rounding explains ({counts.sum() - values.size:,} of "
        f"{counts.sum():,} failure times repeat another), which can make the p-value too small. "
        "Look for copied rows; or, if units were inspected, give the bounds as times and upper=.",
        category=TiesWarning,
    )


def _snapped(record: Record, grid: Grid) -> Record:
    """Move onto the grid the times that miss it only by noise, as from a change of unit.

    The size of that noise is estimated from how far the failure times miss the grid.
    """
    failures, counts = record.failure_times()
    # Beside ties that lie exactly on the grid, a time that lies near it is a finer one.
    if _mostly_tied(counts) and not grid.off_grid(failures[counts > 1]).any():
        failures = failures[counts > 1]
    noise = 2 * grid.distance(failures[~grid.far_off_grid(failures)]).max(initial=0.0)

    def snap(times: Array) -> Array:
        # The last term allows for a step that was typed to six digits, whose error accumulates.
        is_near = grid.distance(times) <= noise + 1e-9 + 1e-6 * times / grid.width
        return np.where(
            is_near & ~grid.far_off_grid(times) & (times > 0), grid.nearest(times), times
        )

    entry = None if record.entry is None else snap(record.entry)
    return replace(record, times=snap(record.times), entry=entry)


def _read_as(record: Record, grid: Grid) -> Record:
    """Return the record under this reading. An inclusive entry moves to the start of its cell.

    A failure from a competing cause was rounded as the others were, whatever a survivor's time
    means, so it moves to the middle of its cell.
    """
    if grid.entry_times == INCLUSIVE:
        record = replace(record, entry=grid.cell(record.start)[0]).simplified()
    if record.other_failures is not None:
        middles = np.maximum(np.mean(grid.cell(record.times), axis=0), record.start)
        record = replace(record, times=np.where(record.other_failures, middles, record.times))
    return replace(record, grid=grid)


def read_like(record: Record, fitted: Record) -> Record:
    """Read new rows as those of a fit were read, unless they were recorded in another way."""
    if fitted.grid is None or record.upper is not None:
        return record
    was_heaped = fitted.grid.far_off_grid(fitted.times[fitted.events]).any()
    if fitted.grid.far_off_grid(record.times[record.events]).any() and not was_heaped:
        return record
    return _read_as(_snapped(record, fitted.grid), fitted.grid)


def _contradiction(record: Record) -> str | None:
    """Say why the record cannot have been written as its grid says, if it cannot."""
    grid, used = record.grid, record.units_per_row > 0
    assert grid is not None
    ends = grid.cell(record.times)[1]
    if (zero := used & record.events & (ends <= 0)).any():
        return (
            f"times has a failure at zero ({describe_positions(zero)}), which rounding='up' cannot "
            "produce: leave rounding out."
        )
    entry = record.start
    earliest_entry = np.where(grid.enters_in_cell(entry), grid.cell(entry)[0], entry)
    latest_exit = np.maximum(ends, record.times)
    late = used & np.where(record.events, earliest_entry >= ends, earliest_entry > latest_exit)
    if late.any():
        return (
            f"entry is later than times ({describe_positions(late)}), by more than rounding "
            "explains: measure both from the same origin, or pass censored_times='rounded' if "
            "entry is rounded too."
        )
    return None


def plausible_positions(log_likelihoods: Sequence[float]) -> list[int]:
    """Return the positions of the readings that the data allow, the likeliest first."""
    values = np.nan_to_num(log_likelihoods, nan=-np.inf, neginf=-1e300)
    # Rounding keeps the optimiser's error from choosing between readings that fit alike.
    shortfalls = np.round(values.max() - values, 3)
    order = np.argsort(shortfalls, kind="stable")
    return [int(i) for i in order if shortfalls[i] <= policy.MAX_SHORTFALL_OF_READING]


def matching_readings(
    by_cause: Sequence[Sequence[_Read]], grid_of: Callable[[_Read], Grid | None]
) -> list[list[_Read]]:
    """Return the sets of one reading for each cause that agree, after the set of the likeliest.

    Each cause lists its own, the likeliest first. That one stands in for any that the cause lacks.
    """

    def meaning(reading: _Read) -> tuple[str | None, ...]:
        grid = grid_of(reading)
        return () if grid is None else (grid.rounding, grid.censored_times, grid.entry_times)

    meanings = [list(map(meaning, readings)) for readings in by_cause]
    positions = [(0,) * len(by_cause)] + [
        tuple(own.index(shared) if shared in own else 0 for own in meanings)
        for shared in chain(*meanings)
    ]
    return [
        [readings[i] for readings, i in zip(by_cause, chosen, strict=True)]
        for chosen in dict.fromkeys(positions)
    ]


AS_EXACT = "taken as exact"
_DIRECTIONS = {
    "up": "rounded up to a step of {}",
    "nearest": "rounded to the nearest step of {}",
    "down": "rounded down to a step of {}",
    TIMESTAMPS: "differences of timestamps that were rounded to a step of {}",
}
_EXIT_MEANINGS = {EXACT: "exact", ROUNDED: "rounded", INCLUSIVE: "at the end of their step"}
_ENTRY_MEANINGS = {ROUNDED: "rounded", INCLUSIVE: "at the start of their step"}
# What a result calls the times at which observation ended and began: for the units of a lifetime
# model, and for the systems of a process.
_OF_UNITS = ("censoring times", "entry times")
OF_SYSTEMS = ("ends", "starts")


def _exits_and_entries_in_words(grid: Grid, names: tuple[str, str]) -> str:
    """Return a clause, with its leading comma, for each of the two whose meaning needs saying."""
    exit_name, entry_name = names
    words = ""
    if grid.censored_times in _EXIT_MEANINGS:
        words += f", {exit_name} {_EXIT_MEANINGS[grid.censored_times]}"
    if grid.entry_times in _ENTRY_MEANINGS:
        words += f", {entry_name} {_ENTRY_MEANINGS[grid.entry_times]}"
    return words


def grid_in_method(grid: Grid, names: tuple[str, str] = _OF_UNITS) -> str:
    """Describe a reading in the few words that a result's ``method`` has for it."""
    return f"resolution {grid.width:g} ({grid.rounding}){_exits_and_entries_in_words(grid, names)}"


def grids_in_words(
    grids: Sequence[Grid], unit: str | None, names: tuple[str, str] = _OF_UNITS
) -> str:
    """Describe the likeliest of these readings, and the others that are allowed for."""
    first, *others = grids
    words = _DIRECTIONS[first.rounding].format(step_in_words(first.width, unit))
    words += _exits_and_entries_in_words(first, names)
    if not others:
        return words
    directions = dict.fromkeys(grid.rounding for grid in others if grid.rounding != first.rounding)
    allowed = [f"rounding={' or '.join(map(repr, directions))}"] if directions else []
    some_share_a_direction = len({grid.rounding for grid in grids}) < len(grids)
    if some_share_a_direction:
        in_doubt = compress(names, (first.censored_times, first.entry_times))
        allowed.append(f"another meaning of the {' or '.join(in_doubt)}")
    return (
        f"most likely {words}; but the data also allow {', and '.join(allowed)}, so the p-value "
        "is the largest of these readings', and the intervals span them"
    )


def times_in_words(readings: Sequence[Record]) -> str:
    """Return the summary's line on how the times were read."""
    record = readings[0]
    if grids := [reading.grid for reading in readings if reading.grid is not None]:
        return grids_in_words(grids, record.unit)
    if record.upper is not None:
        return "known to lie between the bounds that were given"
    if record.fine_step is None:
        return AS_EXACT
    step = step_in_words(record.fine_step, record.unit)
    return f"{AS_EXACT}, since a step of {step} is too fine to matter"
