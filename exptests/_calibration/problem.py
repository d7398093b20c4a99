"""What is to be tested, and what was learnt while reading it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exptests._calibration.samplers import NullSampler
from exptests._data.rounding import Cells, Grid, Hazard, locate, unround
from exptests._data.sample import Sample
from exptests._data.total_time import exposure_gaps, spacings
from exptests._data.treatments import TOTAL_TIME, Treatment
from exptests._data.validation import check_exposure
from exptests._types import Array
from exptests._work.seeds import UNROUNDING, Seed


@dataclass(frozen=True, eq=False)
class Model:
    """The fitted model whose residuals are tested."""

    name: str
    # Fitted; it draws from the model and returns the residuals of a refit.
    sampler: NullSampler
    covariates: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """Continuous lifetimes or residuals, with the counts of the data as recorded."""

    sample: Sample
    n_obs: int
    n_events: int
    seed: Seed
    grid: Grid | None = None
    model: Model | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[Warning, ...] = ()
    # Warnings that have been raised already.
    warned: tuple[str, ...] = ()

    @cached_property
    def rebuilt(self) -> Array:
        """The complete sample that total time on test makes of it, as a batch of one."""
        treatment = Treatment(TOTAL_TIME, self.sample.n_events)
        if self.sample._complete:
            return np.asarray(treatment.prepare(self.sample._take(None))[0][1])
        return treatment.rebuild_rows(self.exposures[None], np.zeros(1, bool))[0][1]

    @property
    def total_time(self) -> Treatment:
        n_events = self.sample.n_events
        return Treatment(TOTAL_TIME, n_events, self.rebuilt.shape[1] > n_events)

    @cached_property
    def exposures(self) -> Array:
        """The exposure up to each failure from the one before, and then the open gap."""
        if self.sample._complete:  # It is sorted already.
            return np.append(spacings(self.rebuilt[0]), 0.0)
        return np.asarray(exposure_gaps(self.sample._take(None), self.sample.n_events)[0][0])


def make_continuous(
    recorded: Sample, grid: Grid | None, fit_hazard: Callable[[Sample, Cells], Hazard], seed: Seed
) -> tuple[Sample, tuple[str, ...]]:
    """The sample itself if its times are exact, or a draw inside its rounding cells."""
    if grid is None:
        check_exposure(recorded)
        return recorded, ()
    cells = locate(recorded, grid)
    rng = seed.generator(UNROUNDING)
    sample = unround(recorded, cells, lambda current: fit_hazard(current, cells), rng)
    note = (
        "The statistic is randomised: each time was drawn inside its rounding cell, "
        "so fix random_state before you look at the result."
    )
    return sample, (note, *cells.notes)
