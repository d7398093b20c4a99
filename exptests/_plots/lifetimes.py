"""The lifetimes as the data show them, with bands for how they would look under the model.

Ages here are on the model's own scale, its cumulative hazard. On that scale every model has a
hazard of 1, and units with different covariates can be pooled.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from exptests._calibration.problem import Problem
from exptests._data.sample import failed, n_units
from exptests._data.total_time import at_risk, exposure_until, first_entry, spacings
from exptests._numerics.rows import gaps
from exptests._plots.bands import Band, PlotData
from exptests._types import Array

_MOST_BINS = 20
_ONWARD = np.geomspace(1.1, 1000, 30)


@dataclass(frozen=True, eq=False)
class Cumulative:
    """Points of the cumulative hazard, and the two edges of their band, each as (ages, values).

    Observation goes on to the age of ``end``.
    """

    points: tuple[Array, Array]
    above: tuple[Array, Array]
    below: tuple[Array, Array]
    end: float


@dataclass(frozen=True, eq=False)
class Binned:
    """The mean hazard between successive ``edges``, and its band."""

    edges: Array
    hazards: Array
    lower: Array
    upper: Array


class Lifetimes(ABC):
    problem: Problem
    # Whether the bands hold their level only in large samples.
    approximate = False

    @abstractmethod
    def cumulative(self, level: float) -> Cumulative: ...

    @abstractmethod
    def binned(self, level: float) -> Binned: ...


def bin_shares(n_failures: int) -> Array:
    """Return the share of the failures by the end of each bin."""
    n_bins = int(np.clip(round(n_failures**0.42), 2, _MOST_BINS))
    return np.arange(1, n_bins + 1) / n_bins


class ExactLifetimes(Lifetimes):
    """The sorted failures, with the number at risk at each."""

    def __init__(self, evidence: PlotData) -> None:
        self._evidence, self.problem = evidence, evidence.problem
        sample, hazard = self.problem.sample, self.problem.null_hazard
        unit = 1.0 if self.problem.model or not hazard else float(hazard.cumulative(np.ones(1))[0])
        times = np.sort(sample.times[failed(sample)])
        tied_before = np.arange(times.size) - np.searchsorted(times, times)
        self.at_risk = np.maximum(at_risk(sample, times) - tied_before, 1)
        self.ages, self.origin = unit * times, unit * first_entry(sample)
        self.end = unit * float(sample.times.max())
        self.nelson_aalen = np.cumsum(1 / self.at_risk)
        self._spacings = spacings(evidence.observed[0])[: times.size]
        exposure = unit * exposure_until(sample, times[-1:])[0]
        # The exposure that one unit of a rebuilt sample's spacings stands for.
        self._worth = exposure / max(self._spacings.sum(), 1e-300)

    def band(self, hazards: Array, level: float) -> Band:
        """Simulate a band for the ages of the failures, drawn at these cumulative hazards."""
        # Simulated exposures become ages at the pace of the observed numbers at risk.
        pace, seen = self._worth / self.at_risk, self._spacings > 1e-9 * self._spacings.mean()
        np.divide(gaps(self.ages - self.origin), self._spacings, out=pace, where=seen)

        def ages(y: Array) -> Array:
            return np.asarray(self.origin + np.cumsum(spacings(y)[:, : pace.size] * pace, axis=1))

        return self._evidence.band(ages, self.origin + hazards, level)

    def _median_ranks(self) -> Array:
        """Return the median ranks as cumulative hazards.

        They are Benard's (i - 0.3) / (n + 0.4), of Johnson's adjusted ranks i.
        """
        n = n_units(self.problem.sample)
        from_top = (n + 1) * np.cumprod(self.at_risk / (self.at_risk + 1))
        # Late entry can take a rank past n.
        return np.asarray(np.log(n + 0.4) - np.log(from_top - 0.3 * from_top.clip(max=1)))

    def cumulative(self, level: float) -> Cumulative:
        band = self.band(self._median_ranks(), level)
        values, ages = band.expected, self.ages[band.index]
        # Past the first and the last failure, the band goes on beside the line.
        heights, above, below = (
            np.r_[v[0] / _ONWARD[::-1], v, v[-1] * _ONWARD]
            for v in (values, band.lower, band.upper)
        )
        return Cumulative((ages, values), (above, heights), (below, heights), self.end)

    def binned(self, level: float) -> Binned:
        n = self.ages.size
        ends = np.unique(self.ages[np.ceil(bin_shares(n) * n - 1e-9).astype(np.intp) - 1])
        ends = ends[ends > self.origin]
        counts = gaps(np.searchsorted(self.ages, ends, side="right"))

        def hazards(y: Array) -> Array:
            exposures = np.add.reduceat(spacings(y), np.cumsum(counts) - counts, axis=1)
            return np.asarray(counts / (self._worth * exposures).clip(1e-300))

        band = self._evidence.band(hazards, np.ones(ends.size), level)
        if self.problem.total_time.open_gap:
            ends[-1] = self.end
        observed = hazards(self._evidence.observed)[0]
        return Binned(np.append(self.origin, ends), observed, band.lower, band.upper)
