"""A fitted model, with the user's own names for its rows and its terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from exptests._calibration.problem import Problem
from exptests._design.new_rows import NewRows
from exptests._design.terms import Term
from exptests._diagnosis.fit_call import Call
from exptests._fitting.fitted_model import FittedModel
from exptests._prediction.predictor import Predictor
from exptests._types import Array
from exptests._work.seeds import Seed


@dataclass(frozen=True, eq=False)
class LabelledFit:
    """What an estimator hands to its check.

    Attributes
    ----------
    terms : a function that groups the model's columns by the terms of the user's formula.
    rows : the first row of the model's record for each of the user's, which it may repeat.
    index : the user's labels of those rows.
    call : a call that would make the same fit of a table with those rows.
    new_rows : how the model reads the covariates of other units.
    predictor : the model's estimates and answers, with their bounds.
    """

    model: FittedModel
    seed: Seed
    terms: Callable[[], list[Term]]
    rows: Any
    index: pd.Index | None
    call: Call
    new_rows: NewRows
    predictor: Predictor

    @cached_property
    def problem(self) -> Problem:
        labels = partial(_labels_of, self.rows, self.index)
        return replace(Problem.of_model(self.model, self.seed), label_rows=labels)

    def positions(self, rows: Array) -> Array:
        """Return the user's row for each of these rows of the model's record."""
        return np.asarray(_labels_of(self.rows, None, rows))


def _labels_of(first_copies: Array | slice, index: pd.Index | None, rows: Array) -> Any:
    """Return the user's labels for rows of a fit's record, which may hold several copies of one."""
    if not isinstance(first_copies, slice):
        rows = np.searchsorted(first_copies, rows, side="right") - 1
    return rows if index is None else index[rows]
