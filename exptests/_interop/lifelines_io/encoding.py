"""Let a lifelines fitter read new rows as our fit read the user's."""

from functools import partial
from typing import Any

import pandas as pd
from lifelines.utils import CovariateParameterMappings

from exptests._data.tables import read_frame
from exptests._design.matrix import Design
from exptests._design.new_rows import NewRows


class Encoding:
    """The columns and the formula that lifelines is given for a design.

    lifelines builds the matrix itself if it can. If not, as for ``ns()``, it gets ``prebuilt``
    columns, and a formula that only lists them.
    """

    def __init__(self, design: Design, rows: NewRows, prebuilt: bool) -> None:
        self._design, self._rows, self._prebuilt = design, rows, prebuilt
        self.names, self.formula = design.lifelines_names, design.formula
        if prebuilt:
            self.names = [name.replace("`", "") for name in self.names]
            self.formula = " + ".join(f"`{name}`" for name in self.names)

    def _joined(self, cleaned: pd.DataFrame, matrix: pd.DataFrame) -> pd.DataFrame:
        return cleaned.assign(**dict(matrix.set_axis(self.names, axis=1).items()))

    def fitted_rows(self) -> pd.DataFrame:
        design = self._design
        return self._joined(design.frame, design.matrix) if self._prebuilt else design.frame

    def new_rows(self, df: pd.DataFrame) -> pd.DataFrame:
        cleaned = self._design.clean(frame := read_frame(df))
        if self._prebuilt:
            cleaned = self._joined(cleaned, self._rows.matrix(frame))
        return cleaned.set_axis(df.index)


class _EncodedMappings(CovariateParameterMappings):  # type: ignore[misc]  # no types
    def __init__(self, mappings: Any, encoding: Encoding) -> None:
        self.__dict__.update(vars(mappings), encoding=encoding)

    def transform_df(self, df: pd.DataFrame) -> Any:
        return super().transform_df(self.encoding.new_rows(df))


def _preprocess(fitter: Any, encoding: Encoding, df: pd.DataFrame) -> Any:
    """Encode a table before the Cox fitter reads it.

    The Cox fitter reads its table anew for its residuals, and would forget the encoding.
    """
    mappings, columns = fitter.regressors, encoding.new_rows(df)
    strata = [fitter.strata] if isinstance(fitter.strata, str) else fitter.strata or []
    columns = columns.drop(columns=strata, errors="ignore")
    try:
        encoded = df.assign(**{label: values.array for label, values in columns.items()})
        return type(fitter)._preprocess_dataframe(fitter, encoded)  # noqa: SLF001
    finally:
        fitter.regressors = mappings


def use_encoding(fitter: Any, encoding: Encoding) -> None:
    """Make the fitter encode new rows as our fit did.

    Without it, True is not the 1.0 that the fit saw, and a new level counts as the first.
    """
    fitter.regressors = _EncodedMappings(fitter.regressors, encoding)
    if hasattr(fitter, "_preprocess_dataframe"):
        vars(fitter)["_preprocess_dataframe"] = partial(_preprocess, fitter, encoding)
