"""How far each row moves the estimates: its score residual times the inverse information."""

from collections.abc import Callable

import numpy as np

from exptests._fitting.cox.cox_martingales import CoxMartingales
from exptests._fitting.cox.cox_refits import CoxFits, CoxRegression
from exptests._fitting.cox.risk_set_index import Places
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.fit_model import ModelFit, lifetime_bounds
from exptests._fitting.maximum import Parametric
from exptests._fitting.sandwich import parametric_scores
from exptests._numerics.products import product
from exptests._recording.grouped_table import Table
from exptests._types import Array


def by_cox_row(fit: ModelFit, read: Callable[[CoxMartingales, Array], Array]) -> Array:
    """What ``read`` makes of the martingales and sampling weights, for one unit of each row.

    These are the record's rows, which the fit may have joined. One with no units gets NaN.
    """
    record, regression = fit.problem.record, fit.regression
    assert isinstance(regression, CoxRegression)
    assert fit.strata is not None
    units, rows = record.repeated(record.weights)
    x, strata = fit.matrix[rows], fit.strata[rows]
    places = Places(units.at_face_value(), strata, regression.observed.sets.efron)
    sets = RiskSets.observed(places, units.sampling)
    fits = CoxFits(sets, regression.predictor(x, strata)[:, None])
    weights = np.ones(rows.size) if units.sampling is None else units.sampling
    values = read(CoxMartingales(fits, x - x.mean(axis=0)), weights)
    result = np.full((record.n_rows, *values.shape[1:]), np.nan)
    result[rows] = values
    return result


def influence_on_estimates(fit: ModelFit) -> Array:
    """Each estimate, less what it would be without one unit of a row, shape (n_rows, n_estimates).

    The estimates are those of `Estimate`: the coefficients, then any shape and log scale.
    """
    record, regression = fit.problem.record, fit.regression
    if isinstance(regression, Parametric):
        lower, upper = lifetime_bounds(record)
        weights = np.ones(record.n_rows) if record.sampling is None else record.sampling
        upper = np.where(record.events, upper, np.inf)
        table = Table(np.arange(record.n_rows), record.start, lower, upper, weights)
        scores = parametric_scores(regression.baseline, fit.estimate, fit.matrix, table)
    else:
        scores = by_cox_row(fit, lambda fits, _: fits.row_scores(fits.x, 0))
    if record.sampling is not None:
        # The information is for weights that have a mean of 1 over the fit's own rows.
        scores = scores / fit.mean_weight
    return product(scores, fit.estimate.inverse_information)
