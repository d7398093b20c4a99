"""What a result says of how the times were read."""

from collections.abc import Sequence
from itertools import compress

from exptests._data.grid import EXACT, INCLUSIVE, ROUNDED, TIMESTAMPS, Grid
from exptests._data.record import Record
from exptests._data.steps import step_in_words

AS_EXACT = "taken as exact"
_DIRECTIONS = {
    "up": "rounded up to a step of {}",
    "nearest": "rounded to the nearest step of {}",
    "down": "rounded down to a step of {}",
    TIMESTAMPS: "differences of timestamps that were rounded to a step of {}",
}
_EXITS = {EXACT: "{} exact", ROUNDED: "{} rounded", INCLUSIVE: "{} at the end of their step"}
_ENTRIES = {ROUNDED: "{} rounded", INCLUSIVE: "{} at the start of their step"}
# What the times at which watching ended and began are called.
OF_UNITS, OF_SYSTEMS = ("censoring times", "entry times"), ("ends", "starts")


def _other_times(grid: Grid, names: tuple[str, str]) -> str:
    phrases = _EXITS.get(grid.censored_times or ""), _ENTRIES.get(grid.entry_times or "")
    return "".join(
        f", {phrase.format(name)}" for phrase, name in zip(phrases, names, strict=True) if phrase
    )


def grid_in_method(grid: Grid, names: tuple[str, str] = OF_UNITS) -> str:
    """Describe a reading in the few words that a result's ``method`` has for it."""
    return f"resolution {grid.width:g} ({grid.rounding}){_other_times(grid, names)}"


def grids_in_words(
    grids: Sequence[Grid], unit: str | None, names: tuple[str, str] = OF_UNITS
) -> str:
    """Describe the likeliest of these readings, and the others that are allowed for."""
    first, *others = grids
    words = _DIRECTIONS[first.rounding].format(step_in_words(first.width, unit))
    words += _other_times(first, names)
    if not others:
        return words
    directions = dict.fromkeys(grid.rounding for grid in others if grid.rounding != first.rounding)
    allowed = [f"rounding={' or '.join(map(repr, directions))}"] if directions else []
    if len({grid.rounding for grid in grids}) < len(grids):
        in_doubt = compress(names, (first.censored_times, first.entry_times))
        allowed.append(f"another meaning of the {' or '.join(in_doubt)}")
    return (
        f"most likely {words}; but the data also allow {', and '.join(allowed)}, so the p-value "
        "is the largest of these readings', and the intervals span them"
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
    step = step_in_words(record.fine_step, record.unit)
    return f"{AS_EXACT}, since a step of {step} is too fine to matter"
