"""A fitted model's cumulative hazard, at its estimate and under each draw of its parameters.

A Cox model also has a draw of each step of its baseline, from the gamma distribution with that
step's mean and variance. With Breslow's steps, that is the Bayesian bootstrap of Kim and Lee
(2003).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from exptests._design.new_rows import NewUnits
from exptests._intervals.cox_curves import Stratum
from exptests._intervals.parameter_draws import N_DRAWS, draw_parameters
from exptests._models.cox.cox_model import CoxModel
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import denser_at_ends
from exptests._types import Array
from exptests._work.host import cached_property, reuse_freed_memory
from exptests._work.seeds import Seed

# A cumulative hazard that no unit outlives, to the last digit. It stands for any larger one.
_MAX_HAZARD = 1e3
# A Cox baseline with more steps than this is drawn in runs of them, which are short at either end.
_MAX_RUNS_OF_STEPS = 2000


class HazardDraws(ABC):
    """The hazard that units run up between ages.

    In each method, ``ages`` has a rising row for each unit, shape (n_units, n_ages).
    """

    def __init__(self, model: FittedModel, seed: Seed) -> None:
        self.model, self._seed = model, seed

    @staticmethod
    def of(model: FittedModel, seed: Seed) -> "HazardDraws":
        return (_CoxDraws if isinstance(model, CoxModel) else _ParametricDraws)(model, seed)

    @cached_property
    def _theta(self) -> Array:
        reuse_freed_memory()
        return draw_parameters(self.model, self._seed.generator(0))

    @abstractmethod
    def estimated(self, units: NewUnits, ages: Array) -> Array:
        """Return the rise in H from each age to the next, shape (n_units, n_ages - 1)."""

    @abstractmethod
    def drawn(self, units: NewUnits, ages: Array) -> Array:
        """Return the same under each draw, shape (N_DRAWS, n_units, n_ages - 1)."""

    def of_unseen_failure(self, units: NewUnits, ages: Array) -> Array:
        """Return what one more failure would add to a baseline of steps, spread over all the ages.

        Where no unit failed, such a baseline has no step to draw, though its hazard need not be 0.
        """
        return np.zeros(np.diff(ages).shape)

    def further_failures(self, mean: float) -> Array:
        """Return a gamma variable for each draw, which stands for this many further failures."""
        return self._seed.generator(2).standard_gamma(mean, (N_DRAWS, 1, 1))

    def last_known_ages(self, units: NewUnits, given: Array) -> Array:
        """Return the age up to which the model knows each unit's hazard, from its ``given`` one."""
        return np.full(given.size, np.inf)

    def refuse_unknown_age(self, unit: NewUnits, given: float, age: float) -> None:
        """Refuse to follow one unit past the last of those ages."""
        return

    @property
    def step_ages(self) -> Array:
        """The ages at which the cumulative hazard jumps."""
        return np.empty(0)


def _rises(cumulative: Array) -> Array:
    return np.asarray(np.nan_to_num(np.diff(cumulative), nan=_MAX_HAZARD).clip(0, _MAX_HAZARD))


class _ParametricDraws(HazardDraws):
    model: ParametricModel

    def estimated(self, units: NewUnits, ages: Array) -> Array:
        rises = self._under(self.model.estimate.theta[None], units, ages)[0]
        # With no failure, the fit has stopped just short of its limit.
        has_failures = self.model.record.n_failures > 0
        return np.asarray(rises if has_failures or not self.model.fits_only_location else 0 * rises)

    def drawn(self, units: NewUnits, ages: Array) -> Array:
        return self._under(self._theta, units, ages)

    def _under(self, theta: Array, units: NewUnits, ages: Array) -> Array:
        likelihood = self.model.likelihood
        hazard = likelihood.hazard(theta, likelihood.covariates.standardise(units.covariates))
        hazard = hazard.for_patterns(np.arange(len(ages)).repeat(ages.shape[1]))
        return _rises(hazard.cumulative(ages.reshape(1, -1)).reshape(-1, *ages.shape))


class _CoxDraws(HazardDraws):
    model: CoxModel

    def __init__(self, model: FittedModel, seed: Seed) -> None:
        super().__init__(model, seed)
        self._strata: dict[int, Stratum] = {}

    def estimated(self, units: NewUnits, ages: Array) -> Array:
        each = units.select(np.arange(len(ages)).repeat(ages.shape[1]))
        cumulative = self.model.cumulative_hazard(each.covariates, ages.ravel(), each.strata)
        # A failure at age 0 counts against a new unit.
        return _rises(cumulative.reshape(ages.shape) * (ages > 0))

    def drawn(self, units: NewUnits, ages: Array) -> Array:
        risk_index, strata = self.model.fits.sets.risk_index, units.strata[:, None]
        total = np.zeros(1)
        for x, in_period in self._periods(units, ages):
            n_steps = risk_index.next_failure(in_period, np.broadcast_to(strata, ages.shape))
            n_steps = np.where(in_period > 0, n_steps, risk_index.origin_of(strata))
            total = total + np.exp(self._theta @ x.T)[..., None] * np.diff(self._baseline(n_steps))
        return np.asarray(total.clip(0, _MAX_HAZARD))

    def of_unseen_failure(self, units: NewUnits, ages: Array) -> Array:
        total = np.zeros(1)
        for x, in_period in self._periods(units, ages):
            steps = np.diff(in_period) / np.ptp(ages) / self._total_risks(units, in_period[:, 1:])
            total = total + np.exp(x @ self.model.estimate.theta)[:, None] * steps
        return np.asarray(total.clip(0, _MAX_HAZARD))

    def _periods(self, units: NewUnits, ages: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the units' centred covariates in each period, and the ages cut off at its ends."""
        roles = self.model.roles
        for acting, start, end in zip(
            roles.acting, [0, *roles.cuts], [*roles.cuts, np.inf], strict=True
        ):
            yield self.model.centred(units.covariates * acting, units.strata), ages.clip(start, end)

    def last_known_ages(self, units: NewUnits, given: Array) -> Array:
        ages = np.empty(given.size)
        for number, stratum in self._strata_of(units):
            ages[units.strata == number] = stratum.last_known_ages(given[units.strata == number])
        return ages

    def refuse_unknown_age(self, unit: NewUnits, given: float, age: float) -> None:
        for _, stratum in self._strata_of(unit):
            if age > (last_age := stratum.last_known_age(given)):
                raise stratum.empty_risk_set_error(last_age)

    @property
    def step_ages(self) -> Array:
        return self.model.fits.sets.risk_index.times

    def _strata_of(self, units: NewUnits) -> Iterator[tuple[int, Stratum]]:
        for number in np.unique(units.strata).tolist():
            if number not in self._strata:
                self._strata[number] = Stratum(self.model, number)
            yield number, self._strata[number]

    def _total_risks(self, units: NewUnits, ages: Array) -> Array:
        """Return the sum of exp(x·coef) over those at risk just before each of the units' ages."""
        totals = np.empty(ages.shape)
        for number, stratum in self._strata_of(units):
            spans = np.searchsorted(stratum.ages, ages[units.strata == number]) - 1
            totals[units.strata == number] = stratum.total_risks.take(spans, mode="clip")
        return totals

    def _baseline(self, n_steps: Array) -> Array:
        """Return the sum of the first ``n_steps``, with a new first axis for the draws."""
        starts, factors, sums_before, estimated = self._runs
        run = np.searchsorted(starts, n_steps, side="right") - 1
        in_run = estimated[n_steps] - estimated[starts[run]]
        return np.asarray(sums_before[:, run] + factors[:, run] * in_run)

    @cached_property
    def _runs(self) -> tuple[Array, Array, Array, Array]:
        """Each run's first step, its drawn factors, and the drawn sums of the runs before it.

        Last come the running sums of the estimated steps.
        """
        model, baseline = self.model, self.model.baseline
        steps, estimate = baseline.steps, model.estimate
        of_strata = model.fits.sets.risk_index.origin_of(np.unique(model.strata))
        starts = np.union1d(denser_at_ends(steps.size, _MAX_RUNS_OF_STEPS), of_strata)
        starts = starts[starts < steps.size]
        sums = np.add.reduceat(steps, starts)
        shapes = sums**2 / np.add.reduceat(baseline.variances, starts)
        factors = self._seed.generator(1).standard_gamma(shapes, (N_DRAWS, sums.size)) / shapes

        # A step is one over its risk set's total. The logarithm of that has the set's mean
        # covariates as its slope, and on average the information per failure as its curvature.
        # There is a step for each failure, also among tied ones.
        moves = self._theta - estimate.theta
        means = np.add.reduceat(steps[:, None] * baseline.means, starts) / sums[:, None]
        squares = np.sum(moves.T * np.linalg.solve(estimate.inverse_information, moves.T), axis=0)
        factors *= np.exp(-moves @ means.T - squares[:, None] / (2 * steps.size))
        sums_before = np.cumsum(factors * sums, axis=1) - factors * sums
        return starts, factors, sums_before, np.append(0.0, np.cumsum(steps))
