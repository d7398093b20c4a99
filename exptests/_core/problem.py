"""What is to be tested: a record, and the continuous lifetimes or residuals made of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from exptests._calibration.sources import Source
from exptests._core.settings import Settings
from exptests._data.hazard_shape import HazardShape, hazard_shape
from exptests._data.record import Record
from exptests._data.rounding import Cells, ConstantHazard, Hazard, locate, unround
from exptests._data.sample import Sample, canonical_order, is_complete, take
from exptests._data.total_time import exposure_gaps, spacings
from exptests._data.treatments import TOTAL_TIME, Prepared, Treatment
from exptests._data.validation import check_exposure, read_record
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK
from exptests._work.seeds import UNROUNDING, Seed


class Model(Source):
    """A fitted model. Each draw is the residuals of a refit to a sample from it."""

    name: str
    covariates: pd.DataFrame
    # Whether resamples have the data's ties, so that ties do not distort the p-value.
    keeps_ties = False


@dataclass(frozen=True, eq=False)
class Problem:
    record: Record
    sample: Sample
    seed: Seed
    model: Model | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[Warning, ...] = ()
    # Warnings that have been raised already.
    warned: tuple[str, ...] = ()

    @cached_property
    def rebuilt(self) -> Array:
        """The complete sample that total time on test makes of it, as a batch of one."""
        treatment = Treatment(TOTAL_TIME, self.sample.n_events)
        if is_complete(self.sample):
            return np.asarray(treatment.prepare(take(self.sample, None))[0][1])
        return treatment.rebuild_rows(self.exposures[None], np.zeros(1, bool))[0][1]

    @property
    def total_time(self) -> Treatment:
        n_events = self.sample.n_events
        return Treatment(TOTAL_TIME, n_events, self.rebuilt.shape[1] > n_events)

    @cached_property
    def exposures(self) -> Array:
        """The exposure up to each failure from the one before, and then the open gap."""
        if is_complete(self.sample):  # It is sorted already.
            return np.append(spacings(self.rebuilt[0]), 0.0)
        return np.asarray(exposure_gaps(take(self.sample, None), self.sample.n_events)[0][0])

    @cached_property
    def shape(self) -> HazardShape:
        return hazard_shape(self.exposures)

    def prepared(self, treatment: Treatment) -> Prepared:
        """What a statistic is given, as a batch of one."""
        if treatment.weighted:
            return treatment.prepare(take(self.sample, None))[0][1]
        return self.rebuilt


def make_continuous(
    record: Record, fit_hazard: Callable[[Sample, Cells], Hazard], seed: Seed
) -> tuple[Sample, tuple[str, ...]]:
    """The times themselves if they are exact, or a draw inside their rounding cells."""
    if record.grid is None:
        check_exposure(sample := record.at_face_value())
        return sample, ()
    cells = locate(record, record.grid)
    sample = unround(cells, lambda draft: fit_hazard(draft, cells), seed.generator(UNROUNDING))
    note = (
        "The statistic is randomised: each time was drawn inside its rounding cell, "
        "so fix random_state before you look at the result."
    )
    return sample, (note, *cells.notes)


def pose(times: Any, events: Any, entry: Any, settings: Settings) -> Problem:
    """The problem of plain lifetimes, from the arguments of ``fit``."""
    seed = Seed.read(settings.random_state)
    with PANDAS_LOCK:
        record = read_record(times, events, entry).rounded(settings.resolution, settings.rounding)
    if record.grid is not None:
        record = take(record, canonical_order(record.at_face_value()))
    sample, notes = make_continuous(record, lambda draft, _: ConstantHazard(draft.rate), seed)
    return Problem(record, sample, seed, notes=notes)
