"""A fitted model as the checks see it: its design, its refits, and their martingale residuals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from exptests._diagnosis.cox_martingales import CoxMartingales
from exptests._diagnosis.histories import Histories
from exptests._diagnosis.parametric_martingales import N_STEPS, ParametricMartingales
from exptests._diagnosis.scores import Martingales
from exptests._grouped.resampling import FromFit
from exptests._models.cox import CoxRegression, Dealt
from exptests._models.fitting import ModelFit
from exptests._models.parametric import ParametricRegression
from exptests._models.regression import Parametric
from exptests._numerics.rows import dot
from exptests._types import Array

Transform = Callable[[Array], Array]


class Likelihood(ABC):
    """Each row of ``covariates`` stands for ``counts`` units, and ``x`` is standardised.

    The index of ``covariates`` gives the rows' positions in the user's table.
    """

    # The fit to the data, and what has `refits`, `width` and `description`.
    observed: Any
    source: Any
    proportional: bool
    # How far ties can shift the scores, in units that grow as their chi-squares do.
    tie_bias = 0.0

    def __init__(self, covariates: pd.DataFrame, counts: Array) -> None:
        self.labels = list(map(str, covariates.columns))
        self.positions = covariates.index.to_numpy()
        self.values, self.counts = covariates.to_numpy(dtype=np.float64), counts
        shares = counts / counts.sum()
        centred = self.values - dot(self.values.T, shares)
        self.spread = np.sqrt(dot(centred.T**2, shares))
        self.x = centred / self.spread

    def read(self, refits: Any) -> Any:
        """From the source's refits to what `martingales` takes."""
        return refits

    @abstractmethod
    def martingales(self, fits: Any, part: slice = slice(None), fine: bool = False) -> Martingales:
        """Of a part of a batch. A ``fine`` one has enough moments to draw a curve."""

    @abstractmethod
    def timed_by(self, transform: Transform) -> Martingales:
        """Of the data, with this function of time as clock 1, and the classical information."""


class _Cox(Likelihood):
    proportional = True

    def __init__(self, regression: CoxRegression) -> None:
        super().__init__(regression.covariates, np.ones(regression.width))
        self.observed, self.source = regression.observed, regression
        places = regression.observed.places
        hazards = (np.bincount(places.tie)[places.tie] - 1) / places.at_risk(np.ones(len(self.x)))
        self.tie_bias = float(np.sum(hazards.clip(max=1) ** 4))

    def martingales(
        self, fits: Dealt, part: slice = slice(None), fine: bool = False
    ) -> Martingales:
        dealt = Dealt(fits.places, fits.units[:, part], fits.predictor[:, part])
        return CoxMartingales(dealt, self.x)

    def timed_by(self, transform: Transform) -> Martingales:
        places = self.observed.places
        clock = transform(places.times[places.events])
        clocks = np.column_stack([np.ones(clock.size), clock])
        return CoxMartingales(self.observed, self.x, clocks, seen=0.0)


class _Parametric(Likelihood):
    def __init__(self, regression: Parametric, fit: ModelFit) -> None:
        self._baseline, self._shape = regression.baseline, fit.estimate.shape or 1.0
        self.proportional = regression.baseline.proportional
        self._resampled: Array | slice = slice(None)
        self._read: Callable[[Any], Histories]
        if (grouped := fit.problem.grouped) is None:
            assert isinstance(regression, ParametricRegression)
            super().__init__(regression.covariates[regression.seen], np.ones(regression.width))
            self.source, self._read, observed = regression, Histories.of_exact, regression.observed
            self.observed = self._read(observed)
            return
        table, covariates = grouped.table, regression.covariates
        super().__init__(covariates, np.bincount(table.pattern, table.counts, len(covariates)))
        self.source = FromFit(grouped, regression.description)
        self._read, self._resampled = Histories.of_grouped, self.source.patterns
        self.observed = self._read(grouped.fitted)

    def read(self, refits: Any) -> Histories:
        return self._read(refits)

    def martingales(
        self, fits: Histories, part: slice = slice(None), fine: bool = False
    ) -> Martingales:
        rows = slice(None) if fits is self.observed else self._resampled
        n_steps = N_STEPS * (4 if fine else 1)
        return ParametricMartingales(
            fits.part(part), self._baseline, self.x, rows, self._shape, n_steps
        )

    def timed_by(self, transform: Transform) -> Martingales:
        model = self._baseline, self.x, slice(None), self._shape
        return ParametricMartingales(self.observed, *model, 8 * N_STEPS, transform, seen=0.0)


def likelihood_of(fit: ModelFit) -> Likelihood:
    regression = fit.regression
    if isinstance(regression, CoxRegression):
        return _Cox(regression)
    assert isinstance(regression, Parametric)
    return _Parametric(regression, fit)
