"""Notice ties that would distort a p-value made for continuous times."""

import math

import numpy as np

from exptests._data.record import Record
from exptests._types import Array
from exptests._warnings import TiesWarning

_STRAY_TIES = 2


def _harmless_crowd(n: int, reads_gaps: bool) -> float:
    """How many of n failures one cell may hold before a 5% test rejects over about 6.5%."""
    if reads_gaps:
        # Each gap's bias is quadratic in the crowd, and their mean has noise 1 / sqrt(n).
        return float(min(0.6, 1.9 * n**-0.25))
    # The cell's share stands against that noise, and a mean of logarithms feels log n times more.
    return min(0.15, 0.6 / math.log(n)) * math.sqrt(n)


def apparent_resolution(values: Array) -> float | None:
    """The widest step that every gap between the sorted, distinct values is a multiple of."""
    gaps = np.diff(values) if values.size > 1 else values
    if gaps.min() <= 0:
        return None
    for divisor in range(1, 21):
        steps = gaps / (gaps.min() / divisor)
        if np.abs(steps - np.rint(steps)).max() < 0.02:
            return float(gaps.sum() / np.rint(steps).sum())
    return None


def tie_warnings(record: Record, reads_gaps: bool) -> list[Warning]:
    sample = record.at_face_value()
    failures = np.sort(sample.times if sample.events is None else sample.times[sample.events])
    # The tolerance makes 0.1 + 0.2 and 0.3 a tie.
    distinct = np.append(True, failures[1:] > failures[:-1] * (1 + 1e-13))
    repeats = failures.size - np.count_nonzero(distinct)
    if repeats <= _STRAY_TIES:
        return []

    values, counts = failures[distinct], np.diff(np.flatnonzero(distinct), append=failures.size)
    step = apparent_resolution(values)
    # How many failures the fullest cell should hold: the first one, unless they bunch later.
    spread = float(failures.std())
    density = max(0.4 * failures.size / spread if spread else math.inf, sample.n_obs * sample.rate)
    crowd = step * density if step else 0.0
    coarse = crowd > _harmless_crowd(failures.size, reads_gaps)
    # Heaps and copied rows: far more tied pairs than the grid explains.
    heaped = float(np.sum(counts * (counts - 1.0))) / failures.size > 0.25 + 2.0 * crowd
    if not (coarse or heaped):
        return []

    if step is None or not coarse:
        remedy = (
            "No common step explains them: look for copied rows or heaped values, or round all "
            "the times to the coarsest step in use and pass it as resolution=."
        )
    else:
        shown = f"pandas.Timedelta(days={step:.6g})" if record.unit else f"{step:.6g}"
        remedy = (
            f"The apparent resolution is {shown}: pass resolution={shown}, and rounding='up' or "
            "'down' unless they were rounded to the nearest."
        )
    return [
        TiesWarning(
            f"times has enough ties to distort the p-value ({repeats:,} of {failures.size:,} "
            f"failure times repeat another). {remedy}"
        )
    ]
