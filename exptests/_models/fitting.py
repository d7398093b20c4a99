"""Fit a regression model to validated data, and pose its residuals as a problem to test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._checks import check_choice
from exptests._core.problem import Problem, make_continuous
from exptests._core.settings import Settings
from exptests._data.record import Record
from exptests._data.sample import Sample, canonical_order, take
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
    record: Record,
    settings: Settings,
    strata: Array | None = None,
    warned: tuple[str, ...] = (),
) -> ModelFit:
    seed = Seed.read(settings.random_state)
    record = record.rounded(settings.resolution, settings.rounding)
    check_choice("model", model, (*BASELINES, COX))
    if strata is not None and model != COX:
        raise ValueError(f"strata cannot be used with model={model!r}: use model='cox'.")
    check_matrix(matrix, record)
    strata = np.zeros(len(matrix), np.intp) if strata is None else strata
    order = canonical_order(record.at_face_value(), strata, *matrix.to_numpy(dtype=np.float64).T)
    record, matrix = take(record, order), matrix.iloc[order]
    regression = (
        CoxRegression(matrix, strata[order])
        if model == COX
        else ParametricRegression(matrix, BASELINES[model])
    )
    sample, notes = make_continuous(record, regression.hazard_in_cells, seed)
    estimate = regression.estimate(sample)
    notes, doubts = regression.notes + notes, tuple(limit_doubts(regression))
    problem = Problem(record, estimate.tested, seed, regression, notes, doubts, warned)
    back = np.argsort(order)
    return ModelFit(
        regression, estimate, take(sample, back), take(estimate.residuals, back), problem
    )
