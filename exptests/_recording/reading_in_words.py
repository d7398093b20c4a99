"""What a result says of how the times were read."""

from collections.abc import Sequence

from exptests._data.grid import EXACT, INCLUSIVE, ROUNDED, TIMESTAMPS, Grid
from exptests._data.record import Record

AS_EXACT = "taken as exact"
_DIRECTIONS = {
    "up": "rounded up to a step of {}",
    "nearest": "rounded to the nearest step of {}",
    "down": "rounded down to a step of {}",
    TIMESTAMPS: "differences of timestamps that were rounded to a step of {}",
}
_CENSORING = {
    EXACT: "censoring times exact",
    ROUNDED: "censoring times rounded",
    INCLUSIVE: "censoring at the end of its step",
}
_ENTRY = {ROUNDED: "entry times rounded", INCLUSIVE: "entry at the start of its step"}


def _other_times(grid: Grid) -> str:
    phrases = _CENSORING.get(grid.censored_times or ""), _ENTRY.get(grid.entry_times or "")
    return "".join(f", {phrase}" for phrase in phrases if phrase)


def _step(width: float, unit: str | None) -> str:
    return f"{width:g}" if unit is None else f"{width:g} {unit}{'' if width == 1 else 's'}"


def grid_in_method(grid: Grid) -> str:
    """Describe a reading in the few words that a result's ``method`` has for it."""
    return f"resolution {grid.width:g} ({grid.rounding}){_other_times(grid)}"


def grids_in_words(grids: Sequence[Grid], unit: str | None) -> str:
    """Describe the likeliest of these readings, and the others that are allowed for."""
    first, *others = grids
    words = _DIRECTIONS[first.rounding].format(_step(first.width, unit)) + _other_times(first)
    if not others:
        return words
    directions = dict.fromkeys(grid.rounding for grid in others if grid.rounding != first.rounding)
    allowed = [f"rounding={' or '.join(map(repr, directions))}"] if directions else []
    if len({grid.rounding for grid in grids}) < len(grids):
        allowed.append("other moments of censoring or entry within a step")
    return (
        f"most likely {words}; the p-value and the intervals also allow for "
        + ", and for ".join(allowed)
    )


def times_in_words(readings: Sequence[Record]) -> str:
    """Return the summary's line on how the times were read."""
    record = readings[0]
    if grids := [own.grid for own in readings if own.grid is not None]:
        return grids_in_words(grids, record.unit)
    if record.upper is not None:
        return "known to lie between the bounds that were given"
    if record.fine_step is None:
        return AS_EXACT
    return (
        f"{AS_EXACT}, since a step of {_step(record.fine_step, record.unit)} is too fine to matter"
    )
