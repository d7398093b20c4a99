"""Harrell's concordance, as lifelines computes it."""

from lifelines.utils import concordance_index

from exptests._data.record import Record
from exptests._errors import FitError
from exptests._types import Array


def concordance(record: Record, risks: Array) -> float:
    """Return the share of comparable pairs in which the unit at higher risk failed first."""
    try:
        return float(concordance_index(record.times, -risks, record.events))
    except ZeroDivisionError:
        raise FitError(
            "y has no failure that another unit outlived, so no pair can be compared: score more "
            "rows, or use fewer folds."
        ) from None
