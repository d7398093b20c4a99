"""Resamples of exact times from a parametric fit, each of which is refitted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from exptests._data.kaplan_meier import CensoringDistribution
from exptests._data.sample import Counted, Residuals, Sample, failed, follow_up
from exptests._data.sources import Source
from exptests._fitting.parametric.likelihood import ParametricLikelihood
from exptests._lifetimes.hazard import Hazard
from exptests._recording.spread import off_the_threshold
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class ExactFits:
    """A batch of fits, with NaN where there is none, and their Cox-Snell residuals."""

    residuals: Sample
    hazard: Hazard
    weights: Array | None = None

    @classmethod
    def of(cls, batch: Sample, hazard: Hazard, has_covariates: bool) -> Self:
        entry = None if batch.entry is None else hazard.cumulative(batch.entry)
        reached = off_the_threshold(hazard.cumulative(batch.times), failed(batch), hazard)
        residuals = Residuals(reached, batch.events, entry)
        if batch.events is not None and has_covariates:
            # Unequal risks can hide how much hazard was run up after the last failure.
            last = np.max(batch.times, axis=1, where=batch.events, initial=0.0, keepdims=True)
            after_last = (residuals.times - hazard.cumulative(last)).clip(0, follow_up(residuals))
            residuals = replace(residuals, after_last=after_last)
        return cls(residuals, hazard, batch.counts[0] if isinstance(batch, Counted) else None)

    def sample(self) -> Sample:
        return self.residuals


class ExactRefits(Source):
    """Lifetimes from the fit, censored as the data were. The likelihood starts at the estimate.

    Every resample has as many failures as the data. A statistic's null distribution depends on
    that number, and letting it vary would make the test conservative.
    """

    def __init__(self, likelihood: ParametricLikelihood, data: Sample) -> None:
        self._likelihood, self._data, self.width = likelihood, data, data.n_obs
        self.description = f"refits of the {likelihood.distribution.name} model"
        self._hazard = hazard = likelihood.hazard(likelihood.start[None]).first()
        self._start = 0.0 if data.entry is None else data.entry
        self._entered = 0.0 if data.entry is None else hazard.cumulative(data.entry)
        self._can_rescale_time = (
            hazard.distribution.accelerated_time and np.isinf(hazard.bound).all()
        )
        spans = follow_up(data)
        self._censoring = CensoringDistribution(spans, failed(data))
        self._censored_by_exit = self._censoring.share_before(spans)[failed(data)]
        at_end = failed(data)[spans >= spans.max() * (1 - 1e-9)]
        self._ended_at_failure = bool(at_end.any() and not at_end.all())

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()

    def refits(self, size: int, rng: np.random.Generator) -> ExactFits:
        waits, entry = rng.standard_exponential((size, self.width)), self._data.entry
        with np.errstate(all="ignore"):
            draw = self._rescale_time if self._can_rescale_time else self._rescale_hazard
            batch = replace(draw(waits, rng), entry=None if entry is None else entry[None])
            hazard = self._likelihood.refit(batch)
            return ExactFits.of(batch, hazard, self._likelihood.covariates.columns.size > 0)

    def _censoring_spans(self, size: int, rng: np.random.Generator) -> Array:
        """Draw each unit's follow-up by Davison and Hinkley's conditional method.

        A censored unit keeps its own, which keeps any link with its covariates. A failed one draws
        from the reverse Kaplan-Meier estimate, beyond its failure, and may be followed for ever.
        """
        spans, least = np.tile(follow_up(self._data), (size, 1)), self._censored_by_exit
        levels = least + (1 - least) * rng.random((size, least.size))
        spans[:, failed(self._data)] = self._censoring.quantile(levels)
        return spans

    def _factor(self, ratios: Array) -> tuple[Array, Array]:
        """Return the ratio under which the data's number of units fail, and which units those are.

        It stops just short of one more failure, or at the last one if the study did.
        """
        rank = self._data.n_events - self._ended_at_failure
        factor = np.partition(ratios, rank, axis=1)[:, rank, None]
        return factor, ratios <= factor if self._ended_at_failure else ratios < factor

    def _rescale_time(self, waits: Array, rng: np.random.Generator) -> Sample:
        """Multiply all follow-up by one factor, which an accelerated-time fit absorbs."""
        lifetimes = self._hazard.inverse(waits + self._entered)
        if self._data.events is None:
            return Sample(lifetimes)
        spans = self._censoring_spans(len(waits), rng)
        factor, events = self._factor((lifetimes - self._start) / spans)
        return Sample(np.where(events, lifetimes, self._start + factor * spans), events)

    def _rescale_hazard(self, waits: Array, rng: np.random.Generator) -> Sample:
        """Multiply all hazards by one factor, since no follow-up need be long enough otherwise.

        A unit that is followed for ever is drawn given that it fails.
        """
        limits = self._start + self._censoring_spans(len(waits), rng)
        available, endless = self._hazard.cumulative(limits) - self._entered, np.isinf(limits)
        factor, events = np.ones(1), endless
        if self._data.events is not None:
            factor, events = self._factor(np.where(endless, 0.0, waits / available))
        # By lack of memory, this remainder is an exponential that is truncated at the divisor.
        waits = np.where(endless, (waits / factor) % available, waits / factor)
        times = np.where(
            events, self._hazard.inverse(waits + self._entered).clip(max=limits), limits
        )
        return Sample(times, None if self._data.events is None else events)
