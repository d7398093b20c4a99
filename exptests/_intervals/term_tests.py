"""The test of each term of a model: do its coefficients, taken together, differ from 0?

For independent units the statistic is the likelihood ratio. Its null distribution is a chi-square,
or with few failures that of replications of the study under the fit without the term. Clusters and
sampling weights have no likelihood, and take Wald's test with the robust covariance.

A term is tested in the model without the products that contain it, so that no test depends on how
the factors are coded. These are the "type II" tests of Fox and Weisberg (2019).
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from exptests._design.matrix import Term
from exptests._intervals.confidence_bounds import needs_resampled_test
from exptests._intervals.profile import small_sample_corrections
from exptests._intervals.replications import Replications, replications, study_to_replicate
from exptests._intervals.resampled_bounds import N_RESAMPLES
from exptests._models.cox.cox_model import CoxModel
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.linear_algebra import whitener
from exptests._numerics.optimisation import Limits, Objective, ascend_across_kinks
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array
from exptests._work.seeds import BOUNDS, Seed

# Likelihood ratios that are closer than this count as tied, as those of equal tables are.
_TIE_TOLERANCE = 1e-4


class _Hypothesis(NamedTuple):
    """That the ``tested`` columns have no effect, in the model that lacks those ``left_out``."""

    name: str
    tested: list[int]
    left_out: list[int]


def term_tests(model: FittedModel, terms: list[Term], seed: Seed) -> pd.DataFrame:
    """Return each term's chi-square, degrees of freedom and p-value.

    Of the plausible readings of rounded times, the one with the smallest statistic counts.
    """
    test = _wald_test if model.clusters is not None else partial(_likelihood_ratio_test, seed=seed)
    is_fixed = np.isin(model.labels, list(model.fixed))
    hypotheses = [h for h in _hypotheses(terms) if not is_fixed[h.tested + h.left_out].any()]
    rows = []
    for hypothesis in hypotheses:
        chi_square, pvalue = test(model, hypothesis)
        rows.append((chi_square, len(hypothesis.tested), max(pvalue, sys.float_info.min)))
    names = pd.Index([hypothesis.name for hypothesis in hypotheses], name="term")
    return pd.DataFrame(rows, names, ["chisq", "df", "pvalue"])


def _hypotheses(terms: list[Term]) -> Iterator[_Hypothesis]:
    """Yield that each term has no effect at all, and that one with periods has the same in each."""
    for term in terms:
        products = [
            other
            for other in terms
            if other.is_product and _contains(other, term) and other is not term
        ]
        left_out = [column for other in products for column in (*other.columns, *other.copies)]
        yield _Hypothesis(term.name, [*term.columns, *term.copies], left_out)
        if term.copies and not term.is_strata:
            steps_of_products = [column for other in products for column in other.copies]
            yield _Hypothesis(f"{term.name}, by period", [*term.copies], steps_of_products)


def _contains(product: Term, term: Term) -> bool:
    if term.is_strata:
        return not product.variables.isdisjoint(term.variables)
    return product.parameter == term.parameter and set(term.factors) <= set(product.factors)


def _positions(model: FittedModel, columns: list[int]) -> Array:
    """Return where these columns' coefficients are in θ, which in a Cox model has no intercept."""
    n_intercepts = 1 if isinstance(model, ParametricModel) else 0
    return np.array(columns, np.intp) + n_intercepts


def _wald_test(model: FittedModel, hypothesis: _Hypothesis) -> tuple[float, float]:
    """Return Wald's robust chi-square, and its p-value by Hotelling's approximation.

    Its components have the corrections for few clusters that an interval would have.
    """
    estimate, n_tested = model.estimate, len(hypothesis.tested)
    positions = _positions(model, [*hypothesis.left_out, *hypothesis.tested])
    # The last rows are the tested coefficients as they would be without those that are left out.
    model_based = estimate.inverse_information[np.ix_(positions, positions)]
    directions = np.zeros((n_tested, estimate.theta.size))
    directions[:, positions] = whitener(model_based, np.diag(model_based))[-n_tested:]
    covariance = directions @ estimate.covariance @ directions.T
    z = whitener(covariance, np.diag(covariance)) @ directions @ estimate.theta
    factors, df = small_sample_corrections(model, directions)
    residual_df = df.mean() - n_tested + 1
    is_infinite = not set(estimate.unbounded).isdisjoint(model.columns[hypothesis.tested])
    if is_infinite or residual_df <= 0 or not np.isfinite(factors).all():
        return np.nan, np.nan
    f_ratio = np.sum((z / factors) ** 2) / n_tested * residual_df / df.mean()
    return float(z @ z), float(special.fdtrc(n_tested, residual_df, f_ratio))


def _likelihood_ratio_test(
    model: FittedModel, hypothesis: _Hypothesis, seed: Seed
) -> tuple[float, float]:
    """Return the likelihood-ratio chi-square and its p-value."""
    tested, left_out = _positions(model, hypothesis.tested), _positions(model, hypothesis.left_out)
    ratios = [_of_data(reading, tested, left_out) for reading in model.readings]
    nearest = int(np.argmin([ratio for ratio, _ in ratios]))
    reading, (ratio, null_theta) = model.readings[nearest], ratios[nearest]
    if not (isinstance(reading, ParametricModel) and needs_resampled_test(reading)):
        return ratio, float(special.chdtrc(tested.size, ratio))
    study = replications(study_to_replicate(reading), null_theta)
    source = _NullRatios(study, null_theta, tested, left_out)
    draws = Simulation(np.asarray, source, None, seed.child(BOUNDS)).draw(N_RESAMPLES)
    n_beyond = np.count_nonzero(draws > ratio + _TIE_TOLERANCE)
    n_tied = np.count_nonzero(np.abs(draws - ratio) <= _TIE_TOLERANCE)
    return ratio, float((n_beyond + n_tied / 2 + 1) / (N_RESAMPLES + 1))


def _of_data(model: FittedModel, tested: Array, left_out: Array) -> tuple[float, Array]:
    """Return the data's likelihood ratio, and the fit under the null hypothesis."""
    starts, limits = [model.estimate.theta, 0 * model.estimate.theta], None
    likelihood: Callable[[Array], tuple[Array, Array, Array]]
    if isinstance(model, CoxModel):
        likelihood = model.objective
    else:
        assert isinstance(model, ParametricModel)
        fit = model.tabulated
        likelihood = fit.at_estimate.objective_of_one(fit.informative_batch)
        search = fit.at_estimate.search(fit.informative_batch)
        starts, limits = [starts[0], *search.further_starts(afresh=True)], search.limits
    if limits is not None:
        # Every start is of the same data, and so has the same limits.
        limits = limits.for_problems(np.zeros(len(starts), np.intp))
    of_null, of_alternative, theta = _nested_maxima(
        lambda theta, _: likelihood(theta), np.array(starts), limits, tested, left_out
    )
    return float(2 * max(of_alternative.max() - of_null.max(), 0.0)), theta[of_null.argmax()]


def _nested_maxima(
    objective: Objective, starts: Array, limits: Limits | None, tested: Array, left_out: Array
) -> tuple[Array, Array, Array]:
    """Return the maxima under the null and under the alternative, and the null's fit."""
    limits = limits or Limits.none(starts.shape)
    alternative = limits.at_zero(left_out)
    maximise = partial(ascend_across_kinks, objective, starts, concave=False, to_limit=True)
    theta, _, of_null = maximise(limits=alternative.at_zero(tested))
    _, _, of_alternative = maximise(limits=alternative)
    return of_null, of_alternative, theta


@dataclass(eq=False)
class _NullRatios(Source[Array]):
    """The likelihood ratio of each replication of a ``study`` that is simulated at ``theta``."""

    study: Replications
    theta: Array
    tested: Array
    left_out: Array

    def __post_init__(self) -> None:
        self.width = self.study.width

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        search = self.study.likelihood.search(self.study.draw(size, rng))
        starts = np.tile(self.theta, (size, 1))
        of_null, of_alternative, _ = _nested_maxima(
            search.objective, starts, search.limits, self.tested, self.left_out
        )
        # A replication with no fit, as one with no failure, has no evidence against the null.
        return np.asarray(np.nan_to_num(2 * (of_alternative - of_null)).clip(0)[:, None])
