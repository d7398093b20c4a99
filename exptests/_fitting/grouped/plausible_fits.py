"""Fit each reading of rounded times, and keep those that the data allow."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy import optimize

from exptests._data.grid import ROUNDED
from exptests._data.record import Record
from exptests._errors import FitError
from exptests._fitting.grouped.grouped_fit import GroupedFit, TooCoarseError
from exptests._fitting.grouped.unknown_moments import Unknown, unknown_moments
from exptests._recording.readings import plausible

# As a share of a cell: how closely the search finds an unknown moment.
_MOMENT_TOLERANCE = 0.05


class FitOfReading(Protocol):
    @property
    def record(self) -> Record: ...

    @property
    def grouped(self) -> GroupedFit | None: ...


Fit = TypeVar("Fit", bound=FitOfReading)


def _grouped(fit: FitOfReading) -> GroupedFit:
    assert fit.grouped is not None
    return fit.grouped


def _score(fit: FitOfReading) -> float:
    return _grouped(fit).log_likelihood - _grouped(fit).life_table_log_likelihood


class _Fits(Generic[Fit]):
    """The fits of all the readings that have been tried."""

    def __init__(self, fit: Callable[[Record], Fit]) -> None:
        self._fit = fit
        self.found: list[Fit] = []
        self.errors: list[FitError] = []

    def add(self, record: Record) -> float:
        """Fit one more reading, and return its score. One that has no fit is ruled out."""
        try:
            self.found.append(self._fit(record))
        except TooCoarseError:
            # The model fits this reading perfectly, so it cannot be ruled out. Its p-value of 1
            # would be the largest, whatever the data.
            raise
        except FitError as error:
            self.errors.append(error)
            return -np.inf
        return _score(self.found[-1])

    def search(self, unknown: Unknown, start: Fit) -> Fit:
        """Try values of an unknown moment, each as a reading, and return the likeliest."""
        n_before = len(self.found)
        with np.errstate(invalid="ignore"):
            optimize.minimize_scalar(
                lambda share: -self.add(unknown(start.record, float(share))),
                bounds=(0, 1),
                options={"xatol": _MOMENT_TOLERANCE},
            )
        return max([start, *self.found[n_before:]], key=_score)


def plausible_fits(readings: list[Record], fit: Callable[[Record], Fit]) -> list[Fit]:
    """Return the fits of the readings that the data allow, the likeliest first."""
    if readings[0].grid is None:
        return [fit(readings[0])]
    fits = _Fits(fit)
    for record in readings:
        fits.add(record)
    if not fits.found:
        raise fits.errors[0]
    with_moments = [
        own
        for own in fits.found
        if (grid := own.record.grid) and ROUNDED in (grid.censored_times, grid.entry_times)
    ]
    if with_moments:
        best = max(with_moments, key=_score)
        assert best.record.grid is not None
        for unknown in list(unknown_moments(best.record.grid, _grouped(best))):
            best = fits.search(unknown, best)
    return [fits.found[i] for i in plausible(list(map(_score, fits.found)))]
