"""The null samplers: what data look like under the null, with each kind of censoring.

A `NullSampler` is public, and a user may write one. `fitted_source` turns it into the `Source` from
which a simulation draws.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import clone

from exptests._base_estimator import Estimator, is_builtin
from exptests._data.censoring import CensoringDistribution, CensoringTransform
from exptests._data.sample import ImputedSample, Sample, canonical_order, failed, follow_up, take
from exptests._numerics.batches import sorted_exponentials
from exptests._parameter_checks import check_number
from exptests._resampling import policy
from exptests._resampling.simulation import Exponentials, Source
from exptests._types import Array

# Times that differ by less than this share are the same time.
_SAME_TIME_TOLERANCE = 1e-9


class NullSampler(Estimator, ABC):
    """Base of the samplers: fitted to the observed sample, it draws batches like it.

    Write `draw`, and `fit` if the default, which stores the sample, is not enough. A test fits
    a clone, and may call `draw` from several workers, so `draw` must not change the sampler.

    Attributes
    ----------
    sample_ : Sample
        The observed sample.

    Examples
    --------
    >>> from exptests import KolmogorovSmirnovTest
    >>> class InversionSampler(NullSampler):
    ...     def draw(self, size, rng):
    ...         return -np.log(rng.random((size, self.sample_.n_obs)))
    >>> test = KolmogorovSmirnovTest(null_sampler=InversionSampler(), random_state=0)
    >>> test.fit([10, 11, 12, 13, 14, 15]).result_.reject()
    True
    """

    def fit(self, sample: Sample) -> Self:
        """Learn what the draws need from the observed sample."""
        self.sample_ = sample
        return self

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Sample | Array:
        """Draw ``size`` samples from ``rng``, one a row, in any order and unit of time.

        Return an array of complete samples, or a `Sample` that holds their events too, with
        ``sample_.n_obs`` values in a row.
        """

    def _source(self, transform: CensoringTransform) -> Source[Sample]:
        """Return the fitted sampler as a source, for a statistic that takes this transform."""
        return _CheckedDraws(self, transform)


class _CheckedDraws(Source[Sample]):
    """A sampler as a source. It may be a user's own, so every batch that it draws is checked."""

    def __init__(self, sampler: NullSampler, transform: CensoringTransform) -> None:
        self._sampler, self._transform = sampler, transform
        self.width = sampler.sample_.n_obs
        self.description = f"resamples from {type(sampler).__name__}"
        self.is_of_stated_null = is_builtin(sampler)

    @property
    def cheap(self) -> bool:
        return self.width <= policy.MAX_VALUES_IN_CHEAP_RESAMPLE

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        drawn, name = self._sampler.draw(size, rng), type(self._sampler).__name__
        batch = drawn if isinstance(drawn, Sample) else Sample(np.asarray(drawn, dtype=float))
        if batch.times.shape not in {(size, self.width), (size, self._transform.n_events)}:
            raise ValueError(
                f"null_sampler={name}() drew an array of shape {batch.times.shape}: "
                f"return {(size, self.width)}, with one sample a row."
            )
        if self._transform.weighted and batch.events is None:
            raise ValueError(
                f"null_sampler={name}() draws complete samples, but "
                f"censoring={self._transform.name!r} needs censored ones: leave null_sampler at "
                "None, or use censoring='total-time'."
            )
        if (batch.times < 0).any():
            raise ValueError(f"null_sampler={name}() drew negative times: return lifetimes.")
        events = None if batch.events is None else np.asarray(batch.events, dtype=bool)
        return Sample(np.asarray(batch.times, dtype=float), events, batch.entry)


def fitted_source(
    template: NullSampler, sample: Sample, transform: CensoringTransform
) -> Source[Sample]:
    """Fit a clone of the sampler to the sample, and return it as a source."""
    sampler: NullSampler = clone(template)
    # A subclass may override fit without storing the sample, or without returning self.
    sampler.sample_ = take(sample, canonical_order(sample))
    sampler.fit(sampler.sample_)
    return sampler._source(transform)  # noqa: SLF001 (a hook that users must not see)


class ExponentialSampler(NullSampler):
    """Complete exponential samples, with as many values as the data have failures.

    They are drawn already sorted, as x_i = Σ_{j≤i} E_j / (n - j + 1) with standard exponential
    E_j (Rényi, 1953), and scaled to mean 1.

    Examples
    --------
    >>> sampler = ExponentialSampler().fit(Sample(np.array([3.0, 1.0, 8.0])))
    >>> sampler.draw(5, np.random.default_rng(0)).times.shape
    (5, 3)
    """

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        bits = np.random.SFC64(rng.integers(2**63, size=4))
        return Sample(sorted_exponentials(size, self.sample_.n_events, bits, np.float64))

    def _source(self, transform: CensoringTransform) -> Source[Sample]:
        # A user's subclass may draw in another way.
        if is_builtin(self) and not transform.weighted:
            return Exponentials(transform.size)
        return super()._source(transform)


def censor(lifetimes: Array, limits: Array | float) -> Sample:
    """Return the lifetimes right-censored at the limits."""
    return Sample(np.minimum(lifetimes, limits), lifetimes <= limits)


class RandomCensoringSampler(NullSampler):
    """Exponential lifetimes at the fitted rate, censored as the data were.

    Censoring times come from the reverse Kaplan-Meier estimate, whose left-over mass means
    "never censored". This is the bootstrap of Bothma, Allison, Cockeran and Visagie (2020).

    Examples
    --------
    >>> sample = Sample(np.array([1.0, 2.0, 5.0]), np.array([True, False, True]))
    >>> draws = RandomCensoringSampler().fit(sample).draw(100, np.random.default_rng(0))
    >>> set(draws.times[~draws.events].tolist())
    {2.0}
    """

    def fit(self, sample: Sample) -> Self:
        # A power study fits a whole batch, and draws one resample for each of its rows.
        durations, events = follow_up(sample), failed(sample)
        with np.errstate(divide="ignore"):
            self._mean_life = durations.sum(-1, keepdims=True) / events.sum(-1, keepdims=True)
        self._censoring = CensoringDistribution(durations, events)
        return super().fit(sample)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        shape = (size, self.sample_.n_obs)
        lifetimes = rng.standard_exponential(shape) * self._mean_life
        return censor(lifetimes, self._censoring.quantile(rng.random(shape)))


def _stopping_time(sampler: NullSampler, sample: Sample) -> float:
    """Return the time at which a planned life test ended, or infinity if every unit failed."""
    survivors = sample.times[~failed(sample)]
    if (
        sample.entry is not None
        or (survivors < sample.times.max() * (1 - _SAME_TIME_TOLERANCE)).any()
    ):
        raise ValueError(
            f"null_sampler={sampler!r} needs a life test in which all units start together and "
            "all survivors are censored at its end, but these data have delayed entry or "
            "earlier censoring: leave null_sampler at None."
        )
    return float(survivors.max()) if survivors.size else np.inf


@dataclass(eq=False, repr=False)
class TypeICensoringSampler(NullSampler):
    """A life test that stops at a planned time: exponential lifetimes, censored there.

    Parameters
    ----------
    limit : float, optional
        The planned time. By default, the time at which the survivors were censored.

    Examples
    --------
    >>> from exptests import KolmogorovSmirnovTest, datasets
    >>> data = datasets.load_locomotive_controls()
    >>> test = KolmogorovSmirnovTest(
    ...     censoring="total-time", null_sampler=TypeICensoringSampler(), random_state=0
    ... )
    >>> test.fit(data.time, data.event).result_.reject()
    True
    """

    limit: float | None = None

    def fit(self, sample: Sample) -> Self:
        self.limit_ = _stopping_time(self, sample)
        if self.limit is not None:
            limit = check_number("limit", self.limit)
            censored = sample.events is not None
            survivors_end_there = not censored or np.isclose(limit, self.limit_, atol=0)
            none_is_later = sample.times.max() <= limit * (1 + 1e-5)
            if not (survivors_end_there and none_is_later) and not isinstance(
                sample, ImputedSample
            ):
                raise ValueError(
                    f"limit={limit:g} disagrees with the data, which end at "
                    f"{sample.times.max():g}: give it in the unit of times, or leave it at None."
                )
            if not censored:
                self.limit_ = limit
        return super().fit(sample)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        lifetimes = rng.exponential(1 / self.sample_.rate, (size, self.sample_.n_obs))
        return censor(lifetimes, self.limit_)


class TypeIICensoringSampler(NullSampler):
    """A life test that stops at its r-th failure, with r the observed number of failures.

    Examples
    --------
    >>> sample = Sample(np.array([1.0, 4.0, 4.0]), np.array([True, True, False]))
    >>> draws = TypeIICensoringSampler().fit(sample).draw(3, np.random.default_rng(0))
    >>> draws.events.sum(axis=1).tolist()
    [2, 2, 2]
    """

    def fit(self, sample: Sample) -> Self:
        end, last_failure = _stopping_time(self, sample), sample.times[failed(sample)].max()
        ends_after_last_failure = last_failure * (1 + _SAME_TIME_TOLERANCE) < end < np.inf
        if ends_after_last_failure and not isinstance(sample, ImputedSample):
            raise ValueError(
                f"null_sampler={self!r} needs survivors censored at the last failure "
                f"({last_failure:g}), but they were censored at {end:g}: "
                "use TypeICensoringSampler."
            )
        return super().fit(sample)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        last = self.sample_.n_events - 1
        lifetimes = rng.exponential(1 / self.sample_.rate, (size, self.sample_.n_obs))
        return censor(lifetimes, np.partition(lifetimes, last, axis=1)[:, last, None])
