"""Is a threshold, a cured share or a second population needed?

The likelihood ratio against the plain distribution is not chi-squared, and so AIC favours these
models too readily. Its null distribution comes from replications of the study under the plain fit,
each of which gets the same search as the data (McLachlan, 1987).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from exptests._calibration.bootstrappers import (
    Bootstrapper,
    default_bootstrapper,
)
from exptests._calibration.null_distributions import SimulatedNull
from exptests._calibration.runner import resample
from exptests._calibration.simulation import Simulation
from exptests._calibration.tails import Tail
from exptests._data.censoring_transforms import AS_DRAWN, Prepared
from exptests._data.sample import Sample
from exptests._data.sources import Source
from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.parametric.likelihood import ParametricLikelihood
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._lifetimes.registry import name_of
from exptests._prediction.replications import Replications, at_most_at_limit, replications
from exptests._recording.grouped_batch import GroupedBatch
from exptests._results.extra_result import ExtraResult
from exptests._types import Array
from exptests._work.seeds import EXTRA, Seed

# A gain in log-likelihood that is within the search's own error.
_NO_GAIN = 1e-4


def _likelihood_ratios(
    likelihood: ParametricLikelihood, batch: GroupedBatch
) -> tuple[Array, Array]:
    """Return twice the gain over the plain fit, and that fit. With no maximum there is no gain."""
    search = likelihood.search(batch)
    plain, fitted, lower = search.plain_fit
    theta, _, higher = search.best(to_limit=True)
    gains = np.where(search.admits(theta) & (higher > lower + _NO_GAIN), higher - lower, 0.0)
    return np.where(fitted, 2 * gains, np.nan), plain


@dataclass(eq=False)
class _NullRatios(Source):
    study: Replications

    def __post_init__(self) -> None:
        self.width = self.study.width

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        with np.errstate(all="ignore"):
            batch = self.study.draw(size, rng)
            ratios = _likelihood_ratios(self.study.likelihood, batch)[0]
        return Sample(np.where(self.study.would_be_fitted(batch), ratios, np.nan)[:, None])


def _ratios(drawn: Prepared) -> Array:
    return np.asarray(drawn)[:, 0]


def _pvalue(model: ParametricModel, bootstrapper: Bootstrapper | None, seed: Seed) -> float | None:
    fits = [reading.tabulated for reading in model.readings]
    with np.errstate(all="ignore"):
        found = [_likelihood_ratios(fit.at_estimate, fit.fitted.batch) for fit in fits]
    # The reading of the times that is kindest to the plain model has the largest p-value.
    kindest = int(np.nan_to_num([ratios[0] for ratios, _ in found], nan=np.inf).argmin())
    fit, ((ratio,), (plain,)) = fits[kindest], found[kindest]
    if not ratio > 0:
        return None if np.isnan(ratio) else 1.0
    source, tail = _NullRatios(replications(at_most_at_limit(fit), plain)), Tail("upper")
    simulation = Simulation(
        _ratios, source, AS_DRAWN, seed.child(EXTRA), target=partial(tail.reaches, observed=ratio)
    )
    draws, rule = resample(simulation, bootstrapper or default_bootstrapper(source))
    return SimulatedNull(draws, tail, rule).pvalue(ratio)


def extra_test(
    model: FittedModel, bootstrapper: Bootstrapper | None, seed: Seed
) -> ExtraResult | None:
    """Test what the model adds to its plain distribution; None if it is a regular model."""
    if (own := model.distribution) is None or own.extra is None:
        return None
    assert isinstance(model, ParametricModel)
    assert own.plain is not None
    pvalue = _pvalue(model, bootstrapper, seed) if model.record.is_simple_sample else None
    return ExtraResult(own.extra.noun, name_of(own.plain), own.plain.name, pvalue)
