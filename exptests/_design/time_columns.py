"""Covariates that are functions of age, as a period's number is. No unit keeps one for life."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from exptests._data.levels import clean_levels
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._data.tables import read_frame
from exptests._design.suspects.leaks import is_function_of_time
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """For each such column, the ``first`` and the ``last`` age of each value."""

    ranges: Mapping[str, pd.DataFrame]

    @classmethod
    def of(cls, X: Any, labels: list[str], record: Record, rows: Any) -> Self:
        """Find them among these labels of the fit's table, whose ``rows`` the record has."""
        frame, record, ranges = read_frame(X), take(record, rows), {}
        ages = pd.DataFrame({"first": record.start, "last": record.times})
        for label in frame.columns.intersection(labels):
            if is_function_of_time(values := clean_levels(frame[label]).astype(object), record):
                own = ages.groupby(values.to_numpy()).agg({"first": "min", "last": "max"})
                # The first value holds from new, and the last for ever.
                own["first"] = own["first"].mask(own["first"] == own["first"].min(), 0.0)
                own["last"] = own["last"].mask(own["last"] == own["last"].max(), np.inf)
                ranges[label] = own
        return cls(ranges)

    def last_ages(self, frame: pd.DataFrame, given: Array, oldest: float) -> Array:
        """Return the age up to which each row's values hold.

        Refuse a row whose values do not hold from its ``given`` age to the ``oldest``.
        """
        until = np.full(len(frame), np.inf)
        for label, ranges in self.ranges.items():
            values = clean_levels(frame[label], ranges.index).astype(object)
            first, last = ranges.reindex(values).to_numpy().T
            if not (holds := (first <= given) & (np.maximum(given, oldest) <= last)).all():
                row = holds.argmin()
                raise ValueError(
                    f"X has {label}={values.iloc[row]!r}, which in the data holds only between the "
                    f"ages of {first[row]:g} and {last[row]:g}, so no unit has it throughout this "
                    "question. Ask for the survival through each period, with given= at its start, "
                    "and multiply those."
                )
            until = np.minimum(until, last)
        return until
