"""What data look like under the null."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from exptests._checks import check_number
from exptests._data.kaplan_meier import CensoringLaw
from exptests._data.sample import Sample
from exptests._estimator import Estimator
from exptests._numerics.order_statistics import sorted_exponentials
from exptests._types import Array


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

    @classmethod
    def _of_size(cls, n: int) -> Self:
        return cls().fit(Sample(np.ones(n)))


def censor(lifetimes: Array, limits: Array | float) -> Sample:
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
        follow_up, events = sample._follow_up, sample._failed
        with np.errstate(divide="ignore"):
            self._mean = follow_up.sum(-1, keepdims=True) / events.sum(-1, keepdims=True)
        self._censoring = CensoringLaw(follow_up, events)
        return super().fit(sample)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        shape = (size, self.sample_.n_obs)
        lifetimes = rng.standard_exponential(shape) * self._mean
        return censor(lifetimes, self._censoring.quantile(rng.random(shape)))


def _stopping_time(sampler: NullSampler, sample: Sample) -> float:
    """When a planned life test ended; infinite if every unit failed."""
    survivors = sample.times[~sample._failed]
    if sample.entry is not None or (survivors < sample.times.max() * (1 - 1e-9)).any():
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
            agrees = np.isclose(limit, self.limit_, atol=0) or not censored
            if not sample._unrounded and not (agrees and sample.times.max() <= limit * (1 + 1e-5)):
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
        end, last_failure = _stopping_time(self, sample), sample.times[sample._failed].max()
        if last_failure * (1 + 1e-9) < end < np.inf and not sample._unrounded:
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
