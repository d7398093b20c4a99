"""Read the columns of ``X`` that are covariates or strata."""

from typing import Any

import pandas as pd

from exptests._data.missing import missing_values
from exptests._data.tables import label_in


def column(frame: pd.DataFrame, label: Any, name: str) -> pd.Series:
    values = frame[label_in(frame, label, name)]
    if values.isna().any():
        raise missing_values({}, {values.name: values})
    return values


def read_strata(frame: pd.DataFrame, labels: list[Any]) -> Any:
    """Return one integer for each row, the same within a stratum."""
    keys = [column(frame, label, "strata") for label in labels]
    return frame.groupby(keys, observed=True).ngroup().to_numpy()


def as_labels(strata: Any) -> list[Any]:
    if strata is None:
        return []
    return list(strata) if isinstance(strata, list | tuple) else [strata]
