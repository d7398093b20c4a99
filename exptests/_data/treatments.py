"""The treatments of censoring: how a batch of samples becomes a statistic's input."""

from dataclasses import dataclass

import numpy as np

from exptests._data.kaplan_meier import CensoredBatch
from exptests._data.sample import Sample
from exptests._data.total_time import rebuild
from exptests._types import Array

TOTAL_TIME = "total-time"
KAPLAN_MEIER_FORMS = ("kaplan-meier", "kaplan-meier-plain")
IPCW = "ipcw"
TREATMENTS = (TOTAL_TIME, *KAPLAN_MEIER_FORMS, IPCW)

Prepared = Array | CensoredBatch


@dataclass(frozen=True)
class Treatment:
    """A treatment by name, for samples like one with ``n_events`` failures."""

    name: str
    n_events: int

    @property
    def weighted(self) -> bool:
        """Whether the statistic sees weights, rather than a rebuilt complete sample."""
        return self.name != TOTAL_TIME

    def prepare(self, batch: Sample) -> Prepared:
        # A row without exposure becomes NaN, which callers treat as an undefined statistic.
        with np.errstate(invalid="ignore", divide="ignore"):
            if self.weighted:
                return CensoredBatch.of(batch, last_takes_rest=self.name == "kaplan-meier")
            return rebuild(batch, self.n_events)
