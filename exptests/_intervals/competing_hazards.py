"""The fate of a unit under competing causes of failure, each of which has its own fitted hazard.

The unit outlives the age t with the chance S(t) = exp(-Σ_k H_k(t)), and has failed from cause k by
then with the chance F_k(t) = ∫ S dH_k, which is that cause's *cumulative incidence* (Prentice and
others, 1978). The likelihood is a product over the causes, so their parameters are drawn
independently, and a bound is a quantile of the answers under those draws.

As in the chi-square bounds of a rate, the bound that needs a cause's hazard to be high allows for
one more failure from it (Fay and Feuer, 1997).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from exptests._design.new_rows import NewUnits
from exptests._intervals.hazard_draws import HazardDraws
from exptests._intervals.quantities import Confidence
from exptests._types import Array
from exptests._work.host import cached_property

# An estimate's integral has this many nodes, in geometric steps from this share of the data's ages.
_N_NODES, _FIRST_NODE = 2000, 1e-9
# The draws are integrated over this many cells, with equal shares of the failures.
_N_CELLS_OF_DRAWS = 48
# The quantiles of a cause's ages at failure among which its best known age is sought.
_REFERENCE_LEVELS = np.linspace(0.2, 1, 5)
# A quantile is sought up to exp(this) times the oldest age in the data, and down to its inverse.
_LOG_RANGE_OF_QUANTILES = 40.0
# This leaves a relative error of 1e-7.
_N_BISECTIONS = 30


def incidences(rises: Array) -> Array:
    """Return the chance of failing from each cause in each cell of ages.

    ``rises`` has each cause's rise in H, shape (n_causes, ..., n_cells). A cell's failures are
    shared in proportion to those, as in R's ``survfit``.
    """
    total = rises.sum(axis=0)
    surviving = np.exp(total - np.cumsum(total, axis=-1))
    return np.asarray(rises * np.nan_to_num(surviving * -np.expm1(-total) / total))


@dataclass(frozen=True, eq=False)
class CompetingHazards:
    """One unit's hazards from the age that it is ``given`` to have reached.

    ``units`` has its covariates as each of the ``causes`` reads them. The methods return each
    estimate with its two bounds, of which one that is not wanted is the end of its range.
    """

    causes: Sequence[HazardDraws]
    units: Sequence[NewUnits]
    given: float
    confidence: Confidence

    def incidence(self, age: float) -> Array:
        """Return the chance of having failed from each cause by this age, shape (n_causes, 3)."""
        if age <= self.given:
            return np.zeros((len(self.causes), 3))
        ages = self.nodes(age)
        by_age = np.cumsum(incidences(self.estimated(ages)), axis=1)
        # Each cause has the same say in where the cells lie, however rare it is.
        progress = np.nan_to_num(by_age / by_age[:, -1:]).mean(axis=0)
        levels = np.linspace(0, progress[-1], _N_CELLS_OF_DRAWS, endpoint=False)
        edges = np.unique([self.given, *ages[1:][np.searchsorted(progress, levels)], age])
        low, high = self._low_and_high(edges)
        answers = []
        for position, is_own in enumerate(np.eye(len(low), dtype=bool)[..., None, None]):
            # An incidence rises with its own cause's hazard, and falls with the others'.
            extremes = np.where(is_own, low, high), np.where(is_own, high, low)
            drawn = (incidences(rises)[position].sum(axis=-1) for rises in extremes)
            answers.append(self._bounded(by_age[position, -1], *drawn))
        return np.array(answers)

    def survival(self, age: float) -> Array:
        """Return the chance of escaping every cause up to this age."""
        if age <= self.given:
            return np.ones(3)
        ages = np.array([self.given, age])
        most, fewest = (np.exp(-rises.sum(axis=(0, 2))) for rises in self._low_and_high(ages))
        return self._bounded(np.exp(-self.estimated(ages).sum()), fewest, most)

    def quantile(self, share: float) -> Array:
        """Return the first age by which this share has failed. Past a Cox curve's end it is NaN."""
        last_age = self._last_known_age()

        def first_age(column: int, if_never_reached: float) -> float:
            age = self._first_age(lambda age: self.survival(age)[column] <= 1 - share, last_age)
            return if_never_reached if np.isnan(age) else age

        values = [first_age(0, np.nan if np.isfinite(last_age) else np.inf), self.given, np.inf]
        for column in self.confidence.columns:
            values[column] = first_age(column, last_age if column == 1 else np.inf)
        return np.array(values)

    def nodes(self, age: float) -> Array:
        """Return the ages over which an estimate is integrated, from the given one to this."""
        steps = (cause.step_ages for cause in self.causes)
        first = _FIRST_NODE * min(age - self.given, self.causes[0].model.record.last_age)
        smooth = self.given + np.geomspace(first, age - self.given, _N_NODES, endpoint=False)
        ages = np.concatenate([[self.given, age], smooth, *steps])
        return np.unique(ages.clip(self.given, age))

    def estimated(self, ages: Array) -> Array:
        """Return each cause's rise in H between the ages, shape (n_causes, n_ages - 1)."""
        pairs = list(zip(self.causes, self.units, strict=True))
        for cause, unit in pairs:
            cause.refuse_unknown_age(unit, self.given, ages[-1])
        return np.array([cause.estimated(unit, ages[None])[0] for cause, unit in pairs])

    def _low_and_high(self, ages: Array) -> tuple[Array, Array]:
        """Return the same under each draw, and then with one more failure from each cause.

        The shapes are (n_causes, n_draws, n_ages - 1).
        """
        low, high = [], []
        for cause, unit, share in zip(self.causes, self.units, self._failure_shares, strict=True):
            drawn = cause.drawn(unit, ages[None])
            of_one = np.fmax(share * drawn.mean(axis=0), cause.of_unseen_failure(unit, ages[None]))
            low.append(drawn[:, 0])
            high.append((drawn + cause.further_failures(1.0) * of_one)[:, 0])
        return np.array(low), np.array(high)

    @cached_property
    def _failure_shares(self) -> list[float]:
        """For each cause, one over the effective number of failures behind this unit's hazard.

        That is its squared coefficient of variation, up to the age at which it is best known.
        """
        shares = []
        for cause, unit in zip(self.causes, self.units, strict=True):
            record = cause.model.record
            failure_ages = record.times[record.events] if record.n_failures else record.times
            ages = np.quantile(failure_ages, _REFERENCE_LEVELS)
            ages = np.r_[record.first_age, ages.clip(record.first_age), record.last_age]
            cumulative = np.cumsum(cause.drawn(unit, ages[None])[:, 0], axis=1)
            shares.append(np.fmin.reduce(cumulative.var(axis=0) / cumulative.mean(axis=0) ** 2))
        return shares

    def _bounded(self, estimate: float, for_lower: Array, for_upper: Array) -> Array:
        """Return a chance with its bounds, from the draws for each."""
        values, tail = np.array([estimate, 0.0, 1.0]), self.confidence.tail
        bounds = np.array(
            [estimate, np.quantile(for_lower, tail), np.quantile(for_upper, 1 - tail)]
        )
        if tail < 0.5:
            # The estimate is 0 if no like unit has failed, which no draw quite reaches.
            bounds[1:] = min(bounds[1], estimate), max(bounds[2], estimate)
        values[self.confidence.columns] = bounds[self.confidence.columns]
        return values

    def _last_known_age(self) -> float:
        pairs = zip(self.causes, self.units, strict=True)
        given = np.array([self.given])
        last_age = min(cause.last_known_ages(unit, given)[0] for cause, unit in pairs)
        # If no unit was at risk just after the given age, the search is refused at once.
        return float(max(last_age, np.nextafter(self.given, np.inf)))

    def _first_age(self, is_reached: Callable[[float], bool], last_age: float) -> float:
        """Find by bisection the first age up to the last at which this holds, or else NaN."""
        oldest = self.causes[0].model.record.last_age
        low, high = self.given + oldest * np.exp(_LOG_RANGE_OF_QUANTILES * np.array([-1, 1]))
        if not is_reached(high := min(high, last_age)):
            return np.nan
        for _ in range(_N_BISECTIONS):
            middle = np.sqrt(low * high)
            low, high = (low, middle) if is_reached(middle) else (middle, high)
        # A Cox curve reaches it at one of its steps.
        steps = np.concatenate([cause.step_ages for cause in self.causes])
        return float(steps[(steps > low) & (steps <= high)].min(initial=high))
