"""Fit the Cox model to the data by its partial likelihood, or say why it cannot be fitted."""

from functools import partial

import numpy as np

from exptests._data.sample import Sample
from exptests._errors import FitError
from exptests._fitting.cox.cox_refits import CoxRefits
from exptests._fitting.cox.risk_set_index import RiskSetIndex
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.maximum import Estimate, find_maximum, invert_information
from exptests._fitting.standardised import StandardisedCovariates
from exptests._numerics.newton import maximise
from exptests._numerics.products import WeightedSums, whitener
from exptests._types import Array


def fit_cox(
    units: Sample,
    weights: Array | None,
    covariates: StandardisedCovariates,
    strata: Array,
    efron: bool,
) -> tuple[CoxRefits, Estimate, Array]:
    """Return the fit with its resamples, its estimate, and each stratum's mean covariates."""
    if (columns := covariates.columns).size == 0:
        raise FitError(
            "model='cox' needs covariates: without them it has no coefficient to estimate, and "
            "nothing to test. Use a parametric model."
        )
    # Each baseline absorbs its stratum's mean, and risks of one size cancel less.
    sums = np.column_stack([np.bincount(strata, column) for column in covariates.x.T])
    centres = sums / np.bincount(strata).clip(1)[:, None]
    design = WeightedSums(covariates.x - centres[strata])
    if (flat := design.x.std(axis=0) < 1e-8).any():
        raise FitError(
            f"Column {columns[flat.argmax()]!r} is constant within every stratum, "
            "so its effect cannot be estimated: drop it."
        )
    sets = RiskSets.observed(RiskSetIndex(units, strata, efron), weights)
    objective, start = sets.objective(design), np.zeros((1, columns.size))

    def information(beta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(objective(beta, np.zeros(1, np.intp))[2][0])

    if sets.risk_index.has_entry:
        estimable = np.diag(whitener(information(start), np.ones(columns.size))) > 0
        if not estimable.all():
            raise FitError(
                f"Column {columns[estimable.argmin()]!r} does not differ between the "
                "rows at risk at any failure, or only as the columns before it do, so its effect "
                "cannot be estimated: drop it. The baseline holds all that depends on time alone."
            )
    solve = partial(maximise, objective, start, True)
    beta, unbounded = find_maximum(solve, "Cox", columns, covariates.x, slice(None))
    estimate = Estimate(beta, invert_information(information(beta[None])), unbounded)
    return CoxRefits(sets, design, strata, beta), estimate, centres
