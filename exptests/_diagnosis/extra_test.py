"""Is a threshold, a cured share or a second population needed?

The likelihood ratio against the plain distribution is not chi-squared, and so AIC favours these
models too readily. Its null distribution comes from replications of the study under the plain fit,
each of which gets the same search as the data (McLachlan, 1987).
"""

from dataclasses import dataclass, replace

import numpy as np

from exptests._calibration.bootstrappers import Bootstrapper, SequentialBootstrap
from exptests._calibration.plan import Plan
from exptests._calibration.problem import Problem
from exptests._calibration.runner import null_distributions
from exptests._calibration.statistic import Statistic, Traits
from exptests._data.censoring_transforms import Prepared
from exptests._data.sample import Sample
from exptests._data.sources import Source
from exptests._data.steps import apparent_resolution
from exptests._data.ties import declare_rounding
from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.parametric.likelihood import ParametricLikelihood
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._lifetimes.registry import name_of
from exptests._messages import Messages, as_warnings
from exptests._prediction.replications import Replications, replications
from exptests._recording.grouped_batch import GroupedBatch
from exptests._recording.grouped_table import thinned
from exptests._results.extra_result import LEVEL, ExtraResult
from exptests._types import Array
from exptests._warnings import TiesWarning
from exptests._work.seeds import EXTRA, Seed

# The null distribution hardly changes past so many failures, so a larger study is thinned to them.
_ENOUGH_FAILURES = 1000
# A gain in log-likelihood that is within the search's own error.
_NO_GAIN = 1e-4
# Rounding up to a step under this share of the threshold adds less than 1% to the test's size.
_HARMLESS_STEP = 0.1


def _as_drawn(ratios: Prepared) -> Array:
    return np.asarray(ratios)[:, 0]


_STATISTIC = Statistic(
    name="ratio", label="ratio", evaluate=_as_drawn, identity=None, traits=Traits(), side="upper"
)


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


def _pvalue(model: ParametricModel, bootstrapper: Bootstrapper | None, seed: Seed) -> float | None:
    fit = model.tabulated
    with np.errstate(all="ignore"):
        (ratio,), (plain,) = _likelihood_ratios(fit.at_estimate, fit.fitted.batch)
    if not ratio > 0:
        return None if np.isnan(ratio) else 1.0
    if model.record.n_failures > _ENOUGH_FAILURES:
        fit = replace(fit, table=thinned(fit.table, _ENOUGH_FAILURES))
    bootstrapper = bootstrapper or SequentialBootstrap(499, n_extreme=25)
    plan = Plan(_NullRatios(replications(fit, plain)), "", bootstrapper=bootstrapper)
    target = _STATISTIC.tail(plan.transform), ratio
    return null_distributions(plan, _STATISTIC, seed.child(EXTRA), target)[0][0].pvalue(ratio)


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


def threshold_from_rounding(problem: Problem, extra: ExtraResult | None) -> Messages:
    """Warn if a threshold that seems to be needed may be only the first step of rounded times.

    Times that are rounded up have none under one step, which a large sample takes for a threshold
    long before its ties distort any other test.
    """
    model, record = problem.model, problem.record
    own = model and model.distribution and model.distribution.extra
    if not (own and own.is_age and extra and extra.is_needed(LEVEL)) or record.grid:
        return ()
    assert problem.estimates is not None
    times, threshold = record.failure_times()[0], problem.estimates.table.iloc[-1]
    step = apparent_resolution(times) if times.size else None
    if step is None or step < max(threshold.lower, _HARMLESS_STEP * threshold.estimate):
        return ()
    return as_warnings(
        "The threshold may come from rounding alone, since its interval reaches below one step of "
        f"the times. {declare_rounding(step, record.unit)}",
        category=TiesWarning,
    )
