"""Fit a regression model to validated data, and pose its residuals as a problem to test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._calibration.problem import Model, Problem, make_continuous
from exptests._checks import check_choice
from exptests._data.rounding import Grid
from exptests._data.sample import Sample
from exptests._data.ties import tie_warnings
from exptests._models.baselines import BASELINES
from exptests._models.cox import CoxRegression
from exptests._models.design import check_matrix
from exptests._models.parametric import ParametricRegression
from exptests._models.regression import Estimate, Regression
from exptests._types import Array
from exptests._warnings import ExpTestsWarning
from exptests._work.seeds import Seed

COX = "cox"


@dataclass(frozen=True, eq=False)
class ModelFit:
    """``sample`` and ``residuals`` are in the input's order."""

    regression: Regression
    estimate: Estimate
    sample: Sample
    residuals: Sample
    problem: Problem

    def parameters(self) -> dict[str, Any]:
        """The estimate, as an estimator's fitted attributes."""
        estimate = self.estimate
        values = {
            "coef_": pd.Series(estimate.coef, self.regression.covariates.columns, name="coef")
        }
        if estimate.log_scale is not None:
            # Covariates far from 0 can put the scale beyond the range of a float.
            with np.errstate(over="ignore"):
                values.update(shape_=estimate.shape, scale_=float(np.exp(estimate.log_scale)))
        return values


def limit_doubts(regression: Regression) -> list[Warning]:
    if not (labels := regression.unbounded):
        return []
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return [
        ExpTestsWarning(
            f"The coefficients of {list(labels[:5])}{more} have no finite estimate, as when a "
            "small group has no events, so their values mean nothing. The residuals and the test "
            "are those of the fit's limit, and hold. To estimate them, merge such groups."
        )
    ]


def fit_model(
    model: str,
    matrix: pd.DataFrame,
    recorded: Sample,
    seed: Seed,
    strata: Array | None = None,
    grid: Grid | None = None,
    reads_gaps: bool = False,
    warned: tuple[str, ...] = (),
) -> ModelFit:
    check_choice("model", model, (*BASELINES, COX))
    if strata is not None and model != COX:
        raise ValueError(f"strata cannot be used with model={model!r}: use model='cox'.")
    check_matrix(matrix, recorded)
    strata = np.zeros(recorded.n_obs, np.intp) if strata is None else strata
    order = recorded._canonical_order(strata, *matrix.to_numpy(dtype=np.float64).T)
    recorded, matrix = recorded._take(order), matrix.iloc[order]
    regression = (
        CoxRegression(matrix, strata[order])
        if model == COX
        else ParametricRegression(matrix, BASELINES[model])
    )
    sample, notes = make_continuous(recorded, grid, regression.hazard_in_cells, seed)
    estimate = regression.estimate(sample)
    ties = [] if grid or regression.keeps_ties else tie_warnings(recorded, reads_gaps)
    problem = Problem(
        regression.sample_,
        recorded.n_obs,
        recorded.n_events,
        seed,
        grid,
        Model(regression.name, regression, tuple(map(str, matrix.columns))),
        regression.notes + notes,
        (*ties, *limit_doubts(regression)),
        warned,
    )
    back = np.argsort(order)
    return ModelFit(
        regression, estimate, sample._take(back), estimate.residuals._take(back), problem
    )
