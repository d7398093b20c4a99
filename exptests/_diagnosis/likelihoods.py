"""A fitted model as the checks see it: its design, its refits, and their martingale residuals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from exptests._fitting.cox.cox_martingales import CoxMartingales
from exptests._fitting.cox.cox_readings import Reading, other_readings
from exptests._fitting.cox.cox_refits import CoxFits, CoxRegression
from exptests._fitting.cox.marginal import MarginalCox, MarginalFits
from exptests._fitting.cox.marginal_martingales import MarginalMartingales
from exptests._fitting.cox.tie_cautions import tie_remarks
from exptests._fitting.fit_model import ModelFit
from exptests._fitting.grouped.grouped_resampling import FromFit
from exptests._fitting.maximum import Parametric
from exptests._fitting.parametric.exact_refits import ParametricRegression
from exptests._fitting.parametric.parametric_martingales import N_STEPS, ParametricMartingales
from exptests._fitting.parametric.residual_paths import Histories
from exptests._fitting.parametric.reweighted import Reweighted
from exptests._numerics.rows import dot
from exptests._scores.score_test import Martingales, Scorer
from exptests._types import Array

Transform = Callable[[Array], Array]
_FINE_STEPS = 4 * N_STEPS


class Scorers:
    """The scorers of one batch of fits, by whether their time is rescaled, each made once."""

    def __init__(self, martingales: Callable[[bool], Martingales]) -> None:
        self._martingales = martingales
        self._made: dict[bool, Scorer] = {}

    def __getitem__(self, rescaled: bool) -> Scorer:
        if rescaled not in self._made:
            self._made[rescaled] = Scorer(self._martingales(rescaled))
        return self._made[rescaled]


class Likelihood(ABC):
    """Each row of ``covariates`` stands for ``counts`` units, and ``x`` is standardised.

    The index of ``covariates`` gives the rows' positions in the user's table, and ``clusters``
    numbers theirs, unless they are a simple sample.
    """

    # The fit to the data, and what has `refits`, `width` and `description`.
    observed: Any
    source: Any
    # Whether the covariates multiply the hazard, and whether they rescale time. A Weibull model's
    # do both, so its martingales can run on calendar time or on each unit's rescaled time.
    proportional: bool
    accelerated: bool
    # The coefficients that the checks start from, in the covariates' own units.
    coef: Array
    grouped = False
    # The rows' sampling weights, if each row's score has the variance that the model says.
    unit_weights: Array | None = None

    def __init__(self, covariates: pd.DataFrame, counts: Array, clusters: Array | None) -> None:
        self.clusters = clusters
        self.labels = list(map(str, covariates.columns))
        self.positions = covariates.index.to_numpy()
        self.values, self.counts = covariates.to_numpy(dtype=np.float64), counts
        shares = counts / counts.sum()
        centred = self.values - dot(self.values.T, shares)
        self.spread = np.sqrt(dot(centred.T**2, shares))
        self.x = centred / self.spread

    def _weigh(self, weights: Array | None, fit: ModelFit) -> None:
        # A row that starts at a failure is of a unit that is known to be frail.
        if not fit.problem.record.recurrent:
            self.unit_weights = np.ones(len(self.x)) if weights is None else weights

    def read(self, refits: Any) -> Any:
        """From the source's refits to what `martingales` takes."""
        return refits

    def other_readings(self) -> Iterator["Likelihood"]:
        """The same model, under each other meaning that the recorded times can have."""
        return iter(())

    def remarks(self) -> tuple[tuple[Warning, ...], tuple[str, ...]]:
        """The warnings and the notes that a result needs of this likelihood."""
        return (), ()

    @abstractmethod
    def martingales(self, fits: Any, part: slice, fine: bool, rescaled: bool) -> Martingales:
        """Of a part of a batch. A ``fine`` one has enough moments to draw a curve."""

    def scorers(self, fits: Any, part: slice = slice(None), fine: bool = False) -> Scorers:
        return Scorers(partial(self.martingales, fits, part, fine))

    @abstractmethod
    def timed_by(self, transform: Transform) -> Martingales:
        """Of the data, with this function of time as clock 1, and the classical information."""

    @abstractmethod
    def reweighted(self, factors: Array, rescaled: bool) -> Martingales:
        """A fine one, of the data refitted with each row's weight multiplied by its factor."""


class _Cox(Likelihood):
    proportional, accelerated = True, False

    def __init__(self, regression: CoxRegression, fit: ModelFit) -> None:
        super().__init__(regression.covariates, np.ones(regression.width), fit.clusters)
        self.observed, self.source = regression.observed, regression
        self._classical, self.coef = regression.observed, fit.estimate.coef
        self._weigh(regression.observed.sets.weights, fit)

    def martingales(self, fits: CoxFits, part: slice, fine: bool, rescaled: bool) -> Martingales:
        return CoxMartingales(fits.part(part), self.x)

    def timed_by(self, transform: Transform) -> Martingales:
        clock = transform(self._classical.sets.places.times)
        clocks = np.column_stack([np.ones(clock.size), clock])
        return CoxMartingales(self._classical, self.x, clocks, seen=0.0)

    def reweighted(self, factors: Array, rescaled: bool) -> Martingales:
        return self.martingales(self.source.reweighted(factors), slice(None), True, rescaled)


class _TiedCox(_Cox):
    """The checks take the exact marginal likelihood. The classical table keeps the fit's rule."""

    def __init__(
        self,
        regression: CoxRegression,
        fit: ModelFit,
        reading: Reading | None = None,
        start: Array | None = None,
    ) -> None:
        super().__init__(regression, fit)
        self._regression, self._fit, self._reading = regression, fit, reading
        self.source = MarginalCox(regression, None if reading is None else reading.partly, start)
        self.observed, self.coef = self.source.observed, self.source.coef

    def other_readings(self) -> Iterator[Likelihood]:
        for reading in other_readings(self.observed, self._fit.problem.record, self._fit.rows):
            yield _TiedCox(self._regression, self._fit, reading, self.source.beta)

    def remarks(self) -> tuple[tuple[Warning, ...], tuple[str, ...]]:
        return tie_remarks(self._regression, self._fit.estimate, self.source, self._reading)

    def martingales(self, fits: CoxFits, part: slice, fine: bool, rescaled: bool) -> Martingales:
        assert isinstance(fits, MarginalFits)
        return MarginalMartingales(fits.part(part), self.x)


class _Parametric(Likelihood):
    def __init__(self, regression: Parametric, fit: ModelFit) -> None:
        self._baseline, self.coef = regression.baseline, fit.estimate.coef
        self.proportional, self.accelerated = regression.baseline.proportional, True
        self._influences: dict[bool, tuple[ParametricMartingales, Array]] = {}
        self._resampled: Array | slice = slice(None)
        self._read: Callable[[Any], Histories]
        if (grouped := fit.problem.grouped) is None:
            assert isinstance(regression, ParametricRegression)
            seen = regression.seen
            clusters = None if fit.clusters is None else fit.clusters[seen]
            super().__init__(regression.covariates[seen], np.ones(regression.width), clusters)
            self.source, self._read, observed = regression, Histories.of_exact, regression.observed
            self.observed = self._read(observed)
            self._weigh(observed.weights, fit)
            return
        self.grouped, table, covariates = True, grouped.table, regression.covariates
        counts = np.bincount(table.pattern, table.counts, len(covariates))
        super().__init__(covariates, counts, fit.clusters)
        self.source = FromFit(grouped, regression.description)
        self._read, self._resampled = Histories.of_grouped, self.source.patterns
        self.observed = self._read(grouped.fitted)

    def read(self, refits: Any) -> Histories:
        return self._read(refits)

    def martingales(
        self, fits: Histories, part: slice, fine: bool, rescaled: bool
    ) -> ParametricMartingales:
        rows = slice(None) if fits is self.observed else self._resampled
        n_steps = _FINE_STEPS if fine else N_STEPS
        model = self._baseline, self.x, rows, rescaled
        return ParametricMartingales(fits.part(part), *model, n_steps)

    def timed_by(self, transform: Transform) -> Martingales:
        model = self._baseline, self.x, slice(None), False
        return ParametricMartingales(self.observed, *model, 8 * N_STEPS, transform, seen=0.0)

    def reweighted(self, factors: Array, rescaled: bool) -> Martingales:
        if rescaled not in self._influences:
            fits = self.martingales(self.observed, slice(None), True, rescaled)
            fitted = {0, fits.shape_clock} if self._baseline.free_shape else {0}
            held = [clock for clock in range(fits.integrals.shape[1]) if clock not in fitted]
            self._influences[rescaled] = fits, Scorer(fits, held).influences()
        return Reweighted(*self._influences[rescaled], factors)


def likelihood_of(fit: ModelFit) -> Likelihood:
    regression = fit.regression
    if isinstance(regression, CoxRegression):
        return (_TiedCox if regression.has_ties else _Cox)(regression, fit)
    assert isinstance(regression, Parametric)
    return _Parametric(regression, fit)
