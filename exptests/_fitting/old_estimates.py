"""What a result and a plot show of a fitted model."""

from dataclasses import dataclass

import pandas as pd

from exptests._recording.grouped_batch import Hazard
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """``ratio`` names the table's ratios. A parametric model has the other two.

    ``meaning`` says what its shape and scale are, and ``typical`` is the hazard of a unit with the
    mean covariates of those that failed.
    """

    table: pd.DataFrame
    # Each coefficient's log ratio and its bounds, shape (n_coefficients, 3).
    log_ratios: Array
    ratio: str = "hazard ratio"
    meaning: str | None = None
    typical: Hazard | None = None
    # What to doubt in the intervals.
    notes: tuple[str, ...] = ()
    # Of the times, if they were timedeltas.
    unit: str | None = None
    # The range of each covariate's values.
    spans: tuple[float, ...] = ()
