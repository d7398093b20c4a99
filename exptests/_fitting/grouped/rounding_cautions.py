"""Notice rounded data that were not recorded as the settings say."""

import math

import numpy as np
from scipy import special

from exptests._data.hazard_shape import slope_score
from exptests._data.record import CELL_START, TIMESTAMPS, Grid, Record
from exptests._data.sample import Sample
from exptests._data.steps import shown_step
from exptests._data.total_time import exposure_gaps
from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._fitting.grouped.reading_cautions import reading_cautions
from exptests._fitting.parametric.likelihood_terms import log_likelihood
from exptests._messages import Messages, as_warnings
from exptests._recording.reading import first_edge_of_timestamps
from exptests._recording.spread import GroupedFits
from exptests._types import Array
from exptests._warnings import TiesWarning

_BY_CHANCE = 1e-4
# In steps: the round numbers that people report.
_HEAPS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 15, 20, 24, 25, 28, 30, 50, 60, 100, 168, 365, 500, 1000)
_CLEAR_HEAP = 1.3
# In log-likelihood. The true direction loses by so much in under 1 sample of 200.
_BETTER_DIRECTION = 3.5
# In standard errors.
_CLEAR_TREND = 2.5


def _coarser_step(steps: Array, counts: Array) -> int | None:
    if steps.size < 3 or (divisor := int(np.gcd.reduce(np.diff(steps)))) == 1:
        return None
    return divisor if (counts.sum() - 1) * math.log(divisor) > -math.log(_BY_CHANCE) else None


def _heaped_at(steps: Array, counts: Array, grid: Grid) -> int | None:
    """Return the spacing, in steps, of values that stand well above both of their neighbours.

    One such value may be a real peak, so the tallest is left out.
    """

    def count_at(wanted: Array) -> Array:
        place = np.searchsorted(steps, wanted).clip(max=steps.size - 1)
        return np.asarray(counts[place] * (steps[place] == wanted))

    around = np.unique(steps + np.array([[-1], [0], [1]]))
    around = around[around + CELL_START[grid.rounding] >= 1]
    below, own, above = (count_at(around + side) for side in (-1, 0, 1))
    found: dict[int, float] = {}
    for spacing in _HEAPS:
        if np.count_nonzero(rows := around % spacing == 0) < 2:
            continue
        rows[np.flatnonzero(rows)[(own - np.maximum(below, above))[rows].argmax()]] = False
        heap, beside = own[rows].sum(), max(below[rows].sum(), above[rows].sum())
        if heap > _CLEAR_HEAP * beside:
            found[spacing] = float(special.betainc(heap, beside + 1, 0.5))
    if found and found[spacing := min(found, key=found.__getitem__)] < _BY_CHANCE:
        return spacing
    # Heaps at odd places, such as the ends of calendar months, or copied rows.
    rest = np.delete(own, own.argmax()) if own.size else own
    pairs, beside = np.sum(rest * (rest - 1.0)) / 2, np.sum(own * (above + below) / 2) / 2
    scale = max(1.0, float(np.sum(rest**3.0)) / max(float(np.sum(rest**2.0)), 1.0))
    clear = (
        pairs > 3 * beside and special.betainc(pairs / scale, beside / scale + 1, 0.5) < _BY_CHANCE
    )
    return 1 if clear else None


def wrong_step(record: Record, grid: Grid) -> Messages:
    values, counts = record.failure_times()
    steps, kind = np.unique(np.rint(values / grid.width).astype(np.int64), return_inverse=True)
    counts = np.bincount(kind, counts)
    if coarser := _coarser_step(steps, counts):
        shown = shown_step(coarser * grid.width, record.unit)
        offset = steps[0] % coarser * grid.width
        remedy = f"pass resolution={shown}"
        if offset:
            remedy = f"give each cell's bounds as times and upper=, or shift the times and {remedy}"
        text = f"All failure times lie on a coarser grid than resolution={grid.width:g}: {remedy}."
    elif (spacing := _heaped_at(steps, counts, grid)) is None:
        return ()
    elif spacing > 1:
        shown = shown_step(spacing * grid.width, record.unit)
        text = (
            f"Failure times are heaped at multiples of {shown}, which distorts the p-value: round "
            f"them all to that step and pass resolution={shown}."
        )
    else:
        text = (
            f"Failure times are heaped far more than resolution={grid.width:g} explains: look for "
            "copied rows, or, if units were inspected, give the bounds as times and upper=."
        )
    return as_warnings(text, category=TiesWarning)


def _has_trend(sample: Sample) -> bool:
    shares = np.cumsum(exposure_gaps(sample, sample.n_events)[0][0])
    return abs(slope_score(shares[:-1] / shares[-1])) > _CLEAR_TREND


def wrong_direction(record: Record, grid: Grid, fit: GroupedFit) -> Messages:
    """Warn if the same counts fit far better in the cells of another direction of rounding."""
    batch, own = fit.fitted.batch, CELL_START[grid.rounding]
    if grid.rounding == "up" or (
        grid.rounding == TIMESTAMPS and not fit.hazard.distribution.memoryless
    ):
        return ()
    zeros = int(record.weights[record.events & (record.times < grid.width / 2)].sum())
    best, gain = None, _BETTER_DIRECTION + log_likelihood(batch, fit.fitted.hazard)
    # Rounding up gives no zeros, and a direction that expects more cannot explain having none.
    starts = {name: CELL_START[name] for name in (("nearest", "down") if zeros else ("up",))}
    if zeros and grid.rounding != TIMESTAMPS:
        starts[TIMESTAMPS] = first_edge_of_timestamps(record, grid)
    for rounding, start in starts.items():
        if start == own:
            continue
        other = batch.shifted((start - own) * grid.width)
        with np.errstate(all="ignore"):
            fitted = GroupedFits(other, fit.at_estimate.refit(other))
            value = log_likelihood(other, fitted.hazard)
        # With a fine step, timestamps are as good as the nearest, which is the likelier.
        margin = _BETTER_DIRECTION * (best == "nearest" and rounding == TIMESTAMPS)
        if value > gain + margin and not _has_trend(fitted.sample()):
            best, gain = rounding, value
    if best is None:
        return ()
    amount = "more" if starts[best] > own else "fewer"
    return as_warnings(
        f"times has {zeros:,} failures at zero, {amount} than rounding={grid.rounding!r} "
        f"expects, and about what rounding={best!r} does. Unless the hazard really differs "
        f"in the first step, pass rounding={best!r}.",
        category=TiesWarning,
    )


def rounding_cautions(record: Record, fit: GroupedFit) -> Messages:
    if (grid := record.grid) is None:
        return ()
    recording = wrong_step(record, grid) or wrong_direction(record, grid, fit)
    return recording + reading_cautions(grid, fit)
