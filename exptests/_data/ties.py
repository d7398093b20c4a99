"""Notice ties that would distort a p-value made for continuous times."""

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from exptests._data.record import Record
from exptests._data.steps import apparent_resolution, shown_step
from exptests._messages import Messages, as_warnings
from exptests._types import Array
from exptests._warnings import TiesWarning

_STRAY_TIES = 2


class TieSensitivity(IntEnum):
    """The finest detail of a sample that a statistic reads. The finer, the sooner ties harm it."""

    WHOLE_SAMPLE = 0
    FIRST_FAILURES = 1
    GAPS = 2


def _harmless_crowd(n: int, sensitivity: TieSensitivity) -> float:
    """Return how many of n failures one cell may hold before a 5% test rejects over about 6.5%."""
    if sensitivity is TieSensitivity.GAPS:
        # Each gap's bias is quadratic in the crowd, and their mean has noise 1 / sqrt(n).
        return float(min(0.6, 1.9 * n**-0.25))
    # The cell's share stands against that noise, and a mean of logarithms feels log n times more.
    crowd = min(0.15, 0.6 / math.log(n)) * math.sqrt(n)
    if sensitivity is TieSensitivity.FIRST_FAILURES:
        # An empty first cell looks like a late start, against the noise of a few failures alone.
        return min(crowd, 1.2 + 0.02 * math.sqrt(n))
    return crowd


def _crowd(record: Record, values: Array, counts: Array, step: float) -> float:
    """Return the failures expected in the fullest cell: the first, unless they bunch later."""
    n = counts.sum()
    spread = math.sqrt(np.cov(values, fweights=counts, ddof=0))
    return float(
        step * n * max(0.4 / spread, record.n_units / record.exposure) if spread else math.inf
    )


def declare_rounding(step: float, unit: str | None) -> str:
    """Return the remedy for times that seem to be rounded to this step."""
    shown = shown_step(step, unit)
    return (
        f"The apparent resolution is {shown}: pass resolution={shown}, and rounding='up' or "
        "'down' unless they were rounded to the nearest."
    )


def tie_warnings(
    record: Record,
    sensitivity: TieSensitivity,
    failures_by: Callable[[float], float] = lambda age: 0.0,
) -> Messages:
    """Warn if the failure times have enough ties to distort a p-value.

    ``failures_by`` is the number that a fitted model expects by an age.
    """
    values, counts = record.failure_times()
    n = int(counts.sum())
    if (repeats := n - values.size) <= _STRAY_TIES:
        return ()

    step = apparent_resolution(values)
    crowd = max(_crowd(record, values, counts, step), failures_by(step)) if step else 0.0
    coarse = crowd > _harmless_crowd(n, sensitivity)
    # Heaps and copied rows: far more tied pairs than the grid explains.
    heaped = float(np.sum(counts * (counts - 1.0))) / n > 0.25 + 2.0 * crowd
    if not (coarse or heaped):
        return ()

    if record.upper is not None:
        remedy = "Equal bounds mean an exact time: give a rounded one as the bounds of its cell."
    elif step is None:
        remedy = (
            "No common step explains them: look for copied rows or heaped values, or round all "
            "the times to the coarsest step in use and pass it as resolution=."
        )
    else:
        remedy = declare_rounding(step, record.unit)
        if values[0] == 0:
            remedy += " For gaps between rounded timestamps, pass rounding='timestamps'."
        if not coarse:
            remedy += " If a warning remains, look for copied rows or heaped values."
    return as_warnings(
        f"times has enough ties to distort the p-value ({repeats:,} of {n:,} "
        f"failure times repeat another). {remedy}",
        category=TiesWarning,
    )
