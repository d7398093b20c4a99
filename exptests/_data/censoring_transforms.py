"""The transforms for censoring: how a batch of samples becomes a statistic's input."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from exptests._data.kaplan_meier import CensoredBatch
from exptests._data.sample import Sample, is_complete, one_by_one
from exptests._data.total_time import exposure_gaps, last_spacing, rebuild
from exptests._types import Array

TOTAL_TIME = "total-time"
KAPLAN_MEIER_FORMS = ("kaplan-meier", "kaplan-meier-plain")
IPCW = "ipcw"
CENSORING_TRANSFORMS = (TOTAL_TIME, *KAPLAN_MEIER_FORMS, IPCW)

Prepared = Array | CensoredBatch


@dataclass(frozen=True)
class CensoringTransform:
    """A named way to allow for censoring, in samples like one with ``n_events`` failures.

    ``open_gap`` says whether total time took one more spacing from that sample's open gap. Times
    are multiplied by a known ``rate``, or else divided by their mean.
    """

    name: str
    n_events: int
    open_gap: bool = False
    rate: float | None = None

    @property
    def weighted(self) -> bool:
        """Whether the statistic sees weights, rather than a rebuilt complete sample."""
        return self.name != TOTAL_TIME

    @property
    def size(self) -> int:
        """The number of values in the rebuilt sample."""
        return self.n_events + self.open_gap

    def of_draws(self) -> "CensoringTransform":
        """Return the transform for null samples, which have a known mean life of 1."""
        return self if self.rate is None else replace(self, rate=1.0)

    def prepare(self, batch: Sample) -> list[tuple[Array, Prepared]]:
        """Return the statistic's input for each sample size, with a mask of its rows."""
        everything = np.ones(len(batch.times), bool)
        if batch.n_obs == 0:  # No resample had a failure.
            return []
        # A row without exposure becomes NaN, which callers treat as an undefined statistic.
        with np.errstate(invalid="ignore", divide="ignore"):
            if self.weighted:
                units = one_by_one(batch)
                return [(everything, CensoredBatch.of(units, self.name == "kaplan-meier"))]
            if is_complete(batch) and batch.n_obs == self.size:
                y = np.sort(batch.times, axis=1)
                y /= y.mean(axis=1, keepdims=True) if self.rate is None else 1 / self.rate
                return [(everything, y)]
            return list(self.rebuild_rows(*exposure_gaps(batch, self.n_events)))

    def rebuild_rows(self, exposures: Array, more: Array) -> list[tuple[Array, Array]]:
        """Return what `prepare` gives under total time, from the output of `exposure_gaps`."""
        # A row with as many failures as the data is read as they were; others are cut to fit.
        last = np.where(more, self.open_gap * exposures[:, -1], last_spacing(exposures))
        longer, closed = last > 0, exposures[:, :-1]
        parts = [(~longer, closed), (longer, np.column_stack([closed, last]))]
        return [(rows, rebuild(values[rows], self.rate)) for rows, values in parts if rows.any()]

    def evaluate(self, statistic: Callable[[Prepared], Array], batch: Sample) -> Array:
        """Return the statistic of each row that has enough failures, in the batch's order."""
        parts = self.prepare(batch)
        if len(parts) < 2:
            return statistic(parts[0][1]) if parts else np.empty(0)
        values = np.concatenate([statistic(prepared) for _, prepared in parts])
        return values[np.argsort(np.concatenate([np.flatnonzero(rows) for rows, _ in parts]))]


class _AsDrawn(CensoringTransform):
    def prepare(self, batch: Sample) -> list[tuple[Array, Prepared]]:
        return [(np.ones(len(batch.times), bool), batch.times)]


# For a source whose draws are statistics or curves already.
AS_DRAWN = _AsDrawn("as drawn", 0)
