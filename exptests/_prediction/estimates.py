"""The table of a model's parameters, as results show it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from exptests._messages import Messages
from exptests._types import Array

HAZARD_RATIO, TIME_RATIO = "hazard ratio", "time ratio"


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of a model, with all that a summary says of them.

    Attributes
    ----------
    table : the table that the user sees, with a row for each named parameter.
    meaning : what a distribution's parameters mean.
    unit : the unit of time, if the times were timedeltas.
    messages : what to doubt in the intervals.
    log_ratios : for each kind of ratio, the logarithm of each covariate's and of its bounds, shape
        (n_covariates, 3). Unlike the table's ratios, they cannot overflow.
    formulas : how the logarithm of each kind of ratio follows from its coefficient.
    reciprocals : the name under which the reciprocal of a parameter is shown too.
    spans : the range of each covariate's values.
    level : the confidence level of the intervals.
    """

    table: pd.DataFrame
    meaning: str | None
    unit: str | None
    messages: Messages = ()
    log_ratios: Mapping[str, Array] = field(default_factory=dict)
    formulas: Mapping[str, str] = field(default_factory=dict)
    reciprocals: Mapping[str, str] = field(default_factory=dict)
    spans: tuple[float, ...] = ()
    level: float = 0.95

    def spanning(self, others: Iterable["Estimates"]) -> "Estimates":
        """Widen each interval to span those under the other plausible readings of the times."""
        table = self.table.set_index("parameter")
        for other in others:
            theirs = other.table.set_index("parameter").reindex(table.index)
            table["lower"] = np.fmin(table.lower, theirs.lower)
            table["upper"] = np.fmax(table.upper, theirs.upper)
        return replace(self, table=table.reset_index())


def estimates_table(parameters: list[Any], values: list[Array]) -> pd.DataFrame:
    """Make the table that the user sees, from its columns in order. Any left out are NaN."""
    names = "estimate", "standard_error", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"
    columns = dict.fromkeys(names, np.nan) | dict(zip(names, values, strict=False))
    return pd.DataFrame({"parameter": parameters} | columns)
