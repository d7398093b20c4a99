"""Read a column of the causes of failure, in which one code, or a blank, marks a survivor."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._data.columns import as_series, check_length, clean_levels, normalise_text
from exptests._types import Array


class Cause(NamedTuple):
    """One cause of failure: its ``code`` in the column, and the code of a unit that is working."""

    code: Hashable
    censored: Hashable

    def failures(self, values: Any) -> tuple[Array, Array]:
        """Mark the rows that failed from this cause, and those that failed from any other."""
        causes = read_causes(values, self.censored)
        is_own = (causes == self.code).to_numpy(bool)
        return is_own, causes.notna().to_numpy() & ~is_own


def as_code(value: object) -> Any:
    """Return a code in one spelling, so that 1, 1.0 and "1" agree. A blank becomes None."""
    code = value.item() if isinstance(value, np.generic) else value
    if isinstance(code, str):
        text = normalise_text(code, "NFC")
        number = pd.to_numeric(text, errors="coerce")
        # A number that is spelt in another way, as "1.10" is beside "1.1", stays text.
        code = number.item() if pd.notna(number) and str(number) == text else text or None
    if pd.isna(code):
        return None
    return int(code) if isinstance(code, float) and code.is_integer() else code


def read_causes(values: Any, censored: Hashable) -> pd.Series:
    """Return each row's cause of failure, which is missing for a unit that has not failed."""
    check_length(values, "events")
    if np.ndim(values) != 1:
        raise ValueError("events has several columns, but must be one, of the causes: select it.")
    numbers, levels = pd.factorize(clean_levels(as_series(values).astype(object)))
    codes = [None if code == as_code(censored) else code for code in map(as_code, levels)]
    # A missing value has the number -1.
    return pd.Series(np.array([*codes, None], dtype=object)[numbers], dtype=object)
