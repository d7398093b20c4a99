"""The lifetimes of clustered or weighted units, with bands from multipliers."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from exptests._diagnosis.curves import CurveRequest, Curves
from exptests._fitting.parametric.parametric_martingales import ParametricMartingales
from exptests._numerics.rows import gaps
from exptests._plots.lifetimes import Binned, Cumulative, Lifetimes, bin_shares
from exptests._plots.plot_model import CurveAxes
from exptests._scores.score_test import Scorer
from exptests._types import Array

# Multipliers cannot tell the spread of a handful of failures, so the band leaves out each end.
_FEWEST_FAILURES, _LEAST_SHARE = 15, 0.04


def _steps(scorer: Scorer) -> tuple[Array, Array, Array]:
    assert isinstance(scorer.fits, ParametricMartingales)
    return scorer.fits.steps()


def _cumulative(ages: Array, seen: Array, expected: Array) -> Array:
    """Return the data's cumulative hazard. Where no one is at risk, it follows the model."""
    at_risk = expected > 1e-9 * expected.max(axis=-1, keepdims=True)
    return np.asarray(np.cumsum(np.where(at_risk, seen / expected, 1.0) * gaps(ages), axis=-1))


class ClusteredLifetimes(Lifetimes):
    approximate = True

    def __init__(self, curves: Curves) -> None:
        self._curves, self.problem = curves, curves.problem
        self._rescaled = curves.model.accelerated_time

    @cached_property
    def _observed(self) -> list[Array]:
        """The steps of the data, and the share of the expected failures by the end of each."""
        with np.errstate(all="ignore"):
            ages, seen, expected = (
                values[0] for values in _steps(self._curves.scorer(self._rescaled))
            )
            return [
                ages,
                seen,
                _cumulative(ages, seen, expected),
                expected.cumsum() / expected.sum(),
            ]

    def _with_band(self, ratios: Callable[..., Array], level: float) -> tuple[Array, Array, Array]:
        """Return the data's hazard over the model's, and its band.

        The band is made on the root of that ratio, which has the steadiest spread.
        """

        def excess(scorer: Scorer) -> Array:
            return np.asarray(np.sqrt(ratios(*_steps(scorer)).clip(0)) - 1)

        frame = CurveAxes(np.empty(0), "", "", "", model=1.0)
        (curve,) = self._curves.with_bands([CurveRequest(frame, excess, self._rescaled)], level)
        return curve.observed**2, curve.lower.clip(0) ** 2, curve.upper**2

    def cumulative(self, level: float) -> Cumulative:
        ages, seen, hazards, shares = self._observed
        least = np.clip(_FEWEST_FAILURES / self.problem.record.n_failures, _LEAST_SHARE, 0.3)
        first, last = np.searchsorted(shares, [least, 1 - least])
        x = ages[inner := slice(first, last + 1)]
        _, lower, upper = self._with_band(lambda *s: (_cumulative(*s) / s[0])[:, inner], level)
        shown = (seen > 1e-9 * seen.max()) & (hazards > 0)
        points = ages[shown], hazards[shown]
        return Cumulative(points, (x, x * upper), (x, x * lower), points[0][-1])

    def binned(self, level: float) -> Binned:
        ages, *_, shares = self._observed
        wanted = bin_shares(self.problem.record.n_failures // 3) - 1e-9
        ends = np.unique(np.searchsorted(shares, wanted))

        def ratios(_: Array, seen: Array, expected: Array) -> Array:
            return np.asarray(
                gaps(seen.cumsum(axis=1)[:, ends]) / gaps(expected.cumsum(axis=1)[:, ends])
            )

        return Binned(np.append(0.0, ages[ends]), *self._with_band(ratios, level))
