"""A family with proportional hazards, whose hazard may step up or down at set ages.

The ages, or *cuts*, part the follow-up into *periods*. A covariate whose effect differs between the
periods acts on the size of each step. Each step also has a size for all units, without which the
model would depend on where the covariate has its zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from exptests._distributions.base import LOG, Derivatives, Floats, LifetimeDistribution
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class WithPeriods(LifetimeDistribution):
    """The hazard is that of the ``base`` family, times exp(step) for each of the ``cuts`` passed.

    The working parameters are the base family's, and then the steps. A failure exactly at a cut
    belongs to the period before it.
    """

    proportional_hazards = True

    base: LifetimeDistribution
    cuts: Array

    def __post_init__(self) -> None:
        base = self.base
        vars(self).update(
            name=base.name,
            meaning=f"{base.meaning}, but for the steps, each of which multiplies the later hazard",
            parameters={**base.parameters, **{f"step at {cut:.10g}": LOG for cut in self.cuts}},
            location=base.location,
            plain=base.plain,
            costly=base.costly,
        )

    def _split(self, working: tuple[Any, ...]) -> tuple[tuple[Any, ...], list[Any]]:
        """Return the base family's parameters, and each period's log factor on its hazard."""
        n_base = len(self.base.parameters)
        return working[:n_base], list(accumulate(working[n_base:], initial=0.0))

    @property
    def _edges(self) -> Array:
        """The u at age 0, at each cut and at infinity."""
        return self.time_scale.standardise(np.r_[0.0, self.cuts, np.inf])

    def cumulative_hazard(self, u: Array, *working: Any) -> Array:
        of_base, log_factors = self._split(working)
        total = before = np.zeros(())
        for end, log_factor in zip(self._edges[1:], log_factors, strict=True):
            by_end = self.base.cumulative_hazard(np.minimum(u, end), *of_base)
            total, before = total + np.exp(log_factor) * (by_end - before), by_end
        return np.asarray(total)

    def inverse_cumulative_hazard(self, cumulative: Array, *working: Any) -> Array:
        of_base, log_factors = self._split(working)
        remaining, reached = cumulative, np.zeros(())
        for cut, log_factor in zip(self._edges[1:-1], log_factors, strict=False):
            at_cut = self.base.cumulative_hazard(np.full(1, cut), *of_base)
            in_period = np.minimum(remaining, np.exp(log_factor) * (at_cut - reached))
            remaining, reached = remaining - in_period, reached + in_period * np.exp(-log_factor)
        reached = reached + remaining * np.exp(-log_factors[-1])
        return self.base.inverse_cumulative_hazard(reached, *of_base)

    def log_hazard(self, u: Array, *working: Any) -> Array:
        n_base = len(self.base.parameters)
        steps = zip(self._edges[1:-1], working[n_base:], strict=True)
        log_factor = sum(step * (u > cut) for cut, step in steps)
        return np.asarray(self.base.log_hazard(u, *working[:n_base]) + log_factor)

    def loglik_derivatives(self, u: Array, events: Array, *working: Any) -> Derivatives:
        """Add up the base family's derivatives over the periods.

        A step multiplies all the hazard after its cut. So its derivatives are those of the part of
        the log survival that is run up after that cut.
        """
        (of_base, log_factors), cuts = self._split(working), self._edges[1:-1]
        survived = np.zeros(events.shape)
        until_ends = [
            self.base.loglik_derivatives(np.minimum(u, end), survived, *of_base)
            for end in self._edges[1:]
        ]
        in_periods = until_ends[:1]
        for (by_start, by_end), log_factor in zip(
            pairwise(until_ends), log_factors[1:], strict=True
        ):
            times_factor = partial(np.multiply, np.exp(log_factor))
            in_periods.append(by_end.plus(by_start, -1.0).mapped(times_factor))
        log_survival, *after_cuts = list(accumulate(in_periods[::-1], Derivatives.plus))[::-1]
        log_density = self.base.loglik_derivatives(u, events, *of_base).with_failures(events)
        total = log_survival.plus(log_density).plus(until_ends[-1], -1.0)

        value, gradient, information = total.value, [*total.gradient], [*total.information]
        steps = working[len(of_base) :]
        for n_earlier, (cut, step, after) in enumerate(zip(cuts, steps, after_cuts, strict=True)):
            failed_after = events * (u > cut)
            value = value + failed_after * step
            gradient.append(failed_after + after.value)
            with_steps = [after.value] * (n_earlier + 1)
            information.append([-entry for entry in (*after.gradient, *with_steps)])
        return Derivatives(value, gradient, information)

    def predictor_at(self, u: Array, cumulative: Array, *ancillary: Any) -> Array:
        return np.asarray(np.log(cumulative / self.cumulative_hazard(u, 0.0, *ancillary)))

    def partial_mean(self, reached: Array, *working: Any, entered: Floats = 0.0) -> Array:
        # Each period is integrated apart, as one rule would be inaccurate across a step.
        (predictor, *ancillary), log_factors = self._split(working)
        first, last = (
            self.inverse_cumulative_hazard(cumulative, *working)
            for cumulative in np.broadcast_arrays(entered, reached)
        )
        total = np.zeros(1)
        for edges, log_factor in zip(pairwise(self._edges), log_factors, strict=True):
            start, end, of_period = first.clip(*edges), last.clip(*edges), predictor + log_factor
            at_start, at_end = (
                self.base.cumulative_hazard(u, of_period, *ancillary) for u in (start, end)
            )
            mean = self.base.partial_mean(at_end, of_period, *ancillary, entered=at_start)
            surviving = np.exp((entered - self.cumulative_hazard(start, *working)).clip(max=0))
            total = total + surviving * mean
        return total

    # The steps are their own named parameters, and have no limits. All else is the base family's.

    def to_natural_parameters(self, *working: Any) -> tuple[Any, ...]:
        n_base = len(self.base.parameters)
        return *self.base.to_natural_parameters(*working[:n_base]), *working[n_base:]

    def to_working_parameters(self, *natural: Any) -> tuple[Any, ...]:
        n_base = len(self.base.parameters)
        return *self.base.to_working_parameters(*natural[:n_base]), *natural[n_base:]

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return *self.base.start(u, failures, counts), *np.zeros(self.cuts.size)

    def limits(self, first_failure: Array) -> list[tuple[Any, Any]]:
        of_base = self.base.limits(first_failure)
        return of_base and [*of_base, *[(-np.inf, np.inf)] * self.cuts.size]

    def admits(self, first_failure: Array, *ancillary: Any) -> Array:
        return self.base.admits(first_failure, *ancillary[: -self.cuts.size])

    @property
    def constants(self) -> Mapping[str, Any]:
        return self.base.constants
