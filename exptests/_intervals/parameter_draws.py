"""Values of a model's parameters, drawn in proportion to their likelihood.

A profile likelihood bounds a function of one model's parameters. A forecast also varies by chance,
and competing causes have several models, so those average over these draws instead.

The draws have the density L(θ) w(θ). The weight w is flat in the intercept and the coefficients. In
any shapes, it is the root of their information given the intercept, which for a Weibull shape is
about flat in its logarithm: the reference prior of Berger and Bernardo (1992). Where a rate alone
decides, as in a model with no shape to fit or in a group with no failure, the weight is Jeffreys'.
That adds half a failure, and gives bounds between the two chi-square ones.

They are made by adaptive importance sampling (Oh and Berger, 1992): draw from a t distribution,
weigh each draw, move the t distribution to the weighted moments, and repeat.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from exptests._intervals.replications import with_fewer_survivor_rows
from exptests._models.cox.cox_model import CoxModel
from exptests._models.fitted_model import FittedModel
from exptests._models.maximum_likelihood import UNBOUNDED_VARIANCE
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import dot, systematic_sample
from exptests._numerics.optimisation import Limits, ascend, jacobian
from exptests._recording.grouped_data import GroupedBatch
from exptests._resampling import policy
from exptests._resampling.simulation import batch_sizes
from exptests._types import Array

# A bound from this many draws varies with the seed by about 2% of its interval's width.
N_DRAWS = 2000
# The number of proposals in each round. Only the last round's are kept.
_PROPOSALS_BY_ROUND = N_DRAWS // 2, N_DRAWS // 2, 2 * N_DRAWS
_PROPOSAL_DF = 6
# The widest first proposal, for a working parameter that the data leave open. Those are of order 1.
_MAX_FIRST_VARIANCE = 10.0

_Likelihood = Callable[[Array], tuple[Array, Array, Array]]


def draw_parameters(model: FittedModel, rng: np.random.Generator) -> Array:
    """Return draws of the working parameters, shape (N_DRAWS, n_parameters)."""
    estimate = model.estimate
    if not estimate.n_fitted:
        return np.tile(estimate.theta, (N_DRAWS, 1))
    if _is_about_normal(model):
        theta = rng.multivariate_normal(
            estimate.theta, estimate.covariance, N_DRAWS, method="eigh", check_valid="ignore"
        )
        if isinstance(model, ParametricModel) and model.fixed:
            return model.likelihood.at_fixed_values(theta)
        return theta
    target = _WeightedLikelihood(model)
    mean, covariance = target.first_proposal()
    for size in _PROPOSALS_BY_ROUND:
        normals = rng.standard_normal((size, mean.size))
        t = normals / np.sqrt(rng.chisquare(_PROPOSAL_DF, (size, 1)) / _PROPOSAL_DF)
        log_proposal = -(_PROPOSAL_DF + mean.size) / 2 * np.log1p(dot(t, t) / _PROPOSAL_DF)
        moves = mean + t @ np.linalg.cholesky(covariance).T
        weights = special.softmax(target.log_density(moves) - log_proposal)
        mean, covariance = _updated_moments(moves, weights, mean, covariance)
    kept = np.repeat(moves, systematic_sample(weights, N_DRAWS), axis=0)
    return target.to_theta(rng.permutation(kept))


def _is_about_normal(model: FittedModel) -> bool:
    """Say whether normal draws will do. They do where Wald's bounds are the default."""
    if model.clusters is not None:
        return True
    if model.estimate.unbounded:
        return False
    if model.distribution is None:
        return True
    return model.distribution.regular and model.record.n_failures >= policy.EVENTS_AT_LIMIT


def _updated_moments(
    moves: Array, weights: Array, mean: Array, covariance: Array
) -> tuple[Array, Array]:
    """Move a proposal towards the weighted moments, as far as the weights have draws to tell."""
    n_effective = 1 / (weights @ weights)
    share = n_effective / (n_effective + mean.size**2)
    centred = moves - weights @ moves
    mean = mean + (weights @ moves - mean) * n_effective / (n_effective + mean.size)
    return mean, (1 - share) * covariance + share * (centred.T * weights) @ centred


class _WeightedLikelihood:
    """The density of the draws, as a function of *moves* from the estimate.

    A move has one coordinate for each parameter that is not fixed.
    """

    def __init__(self, model: FittedModel) -> None:
        estimate = model.estimate
        identity = np.eye(estimate.theta.size)
        not_fixed = identity if estimate.not_fixed is None else estimate.not_fixed
        self._model, self._axes = model, linalg.orth(not_fixed, rcond=0.5)
        self._limits, self._first_guess = Limits.none((1, len(identity))), 0 * estimate.theta
        self._likelihood: _Likelihood
        variances, directions = np.linalg.eigh(estimate.inverse_information)
        weighted = directions[:, variances > UNBOUNDED_VARIANCE]
        self._conditions_on_intercept = False
        if isinstance(model, CoxModel):
            self._likelihood, self._width = model.objective, model.rows.size
        else:
            assert isinstance(model, ParametricModel)
            assert model.likelihood.first_guess is not None
            self._likelihood, self._width = _thinned_likelihood(model)
            search = model.tabulated.at_estimate.search(model.tabulated.fitted.batch)
            self._limits = search.limits or self._limits
            self._first_guess = model.likelihood.first_guess
            has_shapes = model.distribution.ancillary_names - model.fixed.keys()
            self._conditions_on_intercept = bool(has_shapes) and model.has_free_intercept
            of_distribution = np.delete(identity, np.s_[1 : 1 + model.columns.size], axis=1)
            weighted = np.hstack([of_distribution, weighted])
        # The directions whose information enters the weight.
        self._weighted = linalg.orth(not_fixed @ weighted, rcond=1e-2)
        # With no failure at all, a whole one is added, as in the standards' upper bound.
        self._power = 0.5 if model.record.n_failures else 1.0

    def to_theta(self, moves: Array) -> Array:
        theta = self._model.estimate.theta + moves @ self._axes.T
        return theta if self._limits.project is None else self._limits.project(theta)

    def log_density(self, moves: Array) -> Array:
        """Return the log density up to a constant, which is -∞ outside the parameters' range."""
        theta, values = self.to_theta(moves), []
        for batch in np.split(theta, np.cumsum(batch_sizes(len(theta), self._width))[:-1]):
            log_likelihood, _, information = self._likelihood(batch)
            values.append(log_likelihood + self._log_weight(information))
        is_inside = np.isclose(self._limits.clip(theta), theta).all(axis=1)
        log_density = np.concatenate(values)
        return np.where(is_inside & np.isfinite(log_density), log_density, -np.inf)

    def _log_weight(self, information: Array) -> Array:
        block = self._weighted.T @ information @ self._weighted
        log_determinant = np.linalg.slogdet(block)[1]
        if self._conditions_on_intercept:
            log_determinant -= np.log(np.abs(information[:, 0, 0]))
        return np.asarray(self._power * log_determinant)

    def first_proposal(self) -> tuple[Array, Array]:
        """Return the mean and the covariance of the moves, as the curvature suggests them."""
        theta = self._model.estimate.theta[None]
        if self._model.estimate.unbounded:
            theta = ascend(self._objective, self._first_guess[None], False, True, self._limits)[0]
        _, (gradient,), (information,) = self._likelihood(theta)
        # At the edge of a range it is the slope that says how quickly the likelihood falls.
        precision = self._axes.T @ (information + np.diag(gradient**2)) @ self._axes
        curvatures, axes = np.linalg.eigh(precision)
        variances = (1 / np.abs(curvatures)).clip(max=_MAX_FIRST_VARIANCE)
        return (theta[0] - self._model.estimate.theta) @ self._axes, (axes * variances) @ axes.T

    def _objective(self, theta: Array, _: Array) -> tuple[Array, Array, Array]:
        """Return the log density, whose maximum is finite even where the estimate is not."""
        log_likelihood, score, information = self._likelihood(theta)
        slopes = jacobian(lambda at: self._log_weight(self._likelihood(at)[2])[:, None], theta[0])
        return log_likelihood + self._log_weight(information), score + slopes, information


def _thinned_likelihood(model: ParametricModel) -> tuple[_Likelihood, int]:
    """Return the likelihood of a weighted sample of the survivors, and its number of rows.

    A linear term gives it the gradient of the whole data, and so their maximum.
    """
    fit, theta = model.tabulated, model.estimate.theta[None]
    whole = fit.at_estimate.objective_of_one(fit.informative_batch)
    table = with_fewer_survivor_rows(fit.table, fit.hazard)
    if table.counts.size == fit.table.counts.size:
        return whole, table.counts.size
    thinned = fit.at_estimate.objective_of_one(GroupedBatch.of_table(table))
    tilt = (whole(theta)[1] - thinned(theta)[1])[0]

    def likelihood(at: Array) -> tuple[Array, Array, Array]:
        value, score, information = thinned(at)
        return value + at @ tilt, score + tilt, information

    return likelihood, table.counts.size
