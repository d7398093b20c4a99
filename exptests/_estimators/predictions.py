"""A checked model's answers, as the tables that the user gets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._design.new_rows import NewRows
from exptests._messages import as_warnings, emit
from exptests._prediction.predictor import Predictor
from exptests._prediction.quantities import (
    MeanLife,
    Quantile,
    Quantity,
    RestrictedMeanLife,
    Survival,
)
from exptests._prediction.request import Confidence, read_age, read_ages, read_shares
from exptests._results.model_result import ModelCheckResult
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK


@dataclass(frozen=True, eq=False)
class Predictions:
    """The model, how it reads new rows, and the result of its check."""

    predictor: Predictor
    new_rows: NewRows
    result: ModelCheckResult

    def quantile(self, failed: Any, X: Any, wanted: Confidence) -> pd.DataFrame:
        return self._table(Quantile, "failed", read_shares(failed), X, wanted)

    def survival(self, times: Any, X: Any, wanted: Confidence) -> pd.DataFrame:
        with PANDAS_LOCK:
            ages = read_ages(times, "times", self.predictor.model.record)
        return self._table(Survival, "time", ages, X, wanted)

    def mean_life(self, horizon: Any, X: Any, wanted: Confidence) -> pd.DataFrame:
        if horizon is None:
            return self._table(MeanLife, "time", np.full(1, np.inf), X, wanted)
        with PANDAS_LOCK:
            age = read_age(horizon, "horizon", self.predictor.model.record)
        return self._table(RestrictedMeanLife, "time", np.full(1, age), X, wanted)

    def _table(
        self, kind: type[Quantity], name: str, given: Array, X: Any, wanted: Confidence
    ) -> pd.DataFrame:
        model = self.predictor.model
        with PANDAS_LOCK:
            units, labels = self.new_rows.read(X, model.columns)
        values, methods, messages = self.predictor.answer(kind, given, units, wanted)
        if self.result.reject():
            messages = messages + as_warnings(
                f"The {model.name} model is rejected (p = {self.result.pvalue:.2g}), so its "
                "answers may be biased, and their bounds ignore that: see its summary for a remedy."
            )
        emit(messages)
        with PANDAS_LOCK:
            table = pd.DataFrame(values, columns=["estimate", "lower", "upper"])
            table.insert(0, name, np.resize(given, len(table)))
            if labels is not None:
                table.insert(0, "row", labels.to_flat_index().repeat(given.size))
        table.attrs = {"method": ", ".join(methods), "unit": model.record.unit}
        return table
