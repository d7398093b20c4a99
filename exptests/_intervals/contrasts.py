"""Contrasts: the ratio or the difference of a life quantity between two units.

Under a parametric model a `Contrast` is one more `Quantity`, and is bounded as the others are.

A Cox model has no likelihood for its curves, only each unit's own bounds. Those at every level make
a *confidence curve* q(z): the bound whose normal critical value is z. The two estimates are taken
as q₁(Z₁) and q₂(Z₂), for standard normal Z with the correlation that the delta method gives. A
contrast's bound at z is then its extreme over the ellipse of radius z. That is the method of
variance estimates recovery (Zou and Donner, 2008), made to hold on any scale. It keeps what each
unit's own bound knows of few failures, or of none.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from exptests._design.new_rows import NewUnits
from exptests._distributions.base import Hazard
from exptests._intervals.cox_curves import (
    biased_curve_warnings,
    cox_correlations,
    cox_estimates_and_bounds,
    refuse_other_methods,
)
from exptests._intervals.quantities import (
    WALD,
    Confidence,
    Intervals,
    LifeQuantity,
    Quantity,
)
from exptests._models.cox.cox_model import CoxModel
from exptests._types import Array

RATIO, DIFFERENCE = "ratio", "difference"

# The critical values at which a Cox model's confidence curves are computed. Past the last, a
# confidence level rounds to 1, so that no p-value is under 6e-14.
_CRITICAL_VALUES = np.linspace(1e-6, 7.5, 31)
# The points around an ellipse at which a contrast is evaluated.
_ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
_N_BISECTIONS = 25


@dataclass(frozen=True, eq=False)
class Contrast(Quantity):
    """The difference of two units' life quantities, or of their logarithms, over a ``scale``.

    Its hazard has two columns: the unit's, and that of the unit with which it is compared. ``at``
    and ``given`` are those of the `LifeQuantity`, whose class is ``of``.
    """

    of: type[LifeQuantity]
    at: Array
    given: Array
    is_ratio: bool
    scale: Array

    @classmethod
    def between(cls, life: LifeQuantity, kind: str) -> Self:
        """Return the `RATIO` or the `DIFFERENCE` of this quantity."""
        return cls(type(life), life.at, life.given, kind == RATIO, np.ones(life.at.shape))

    @property
    def life(self) -> LifeQuantity:
        return self.of(self.at, self.given)

    def compared(self, reported: Array) -> Array:
        """Put reported values of the life quantity on the scale on which they are subtracted."""
        return np.log(reported) if self.is_ratio else reported

    def value(self, hazard: Hazard) -> Array:
        of_both = self.compared(self.life.reported(self.life.value(hazard)))
        return np.asarray(-np.diff(of_both) / self.scale)

    def reported(self, values: Array) -> Array:
        # No difference is wider than the life quantity's whole range, which for a survival is 1.
        whole_range = self.life.reported(np.array([[-np.inf, np.inf]]))
        widest = np.diff(self.compared(whole_range))
        differences = (values * self.scale).clip(-widest, widest)
        return np.asarray(np.exp(differences) if self.is_ratio else differences)

    def in_units_of(self, own: Array) -> Self:
        """Choose the scale that suits the searches: that of a change of 1 in each unit's own ψ.

        ``own`` has the estimates of those, shape (n_estimands, 2).
        """
        below, above = (self.compared(self.life.reported(own + move)) for move in (-0.5, 0.5))
        scale = np.nan_to_num(above - below).sum(axis=1, keepdims=True)
        return replace(self, scale=np.where(scale > 0, scale, 1.0))


def cox_contrasts(
    model: CoxModel, contrast: Contrast, units: NewUnits, versus: NewUnits, confidence: Confidence
) -> Intervals:
    """Return each contrast with its bounds and its two-sided p-value.

    The bounds span all the readings of the times, and the p-value is the largest of theirs.
    """
    refuse_other_methods(confidence)
    by_reading = np.array(
        [_under_reading(reading, contrast, units, versus, confidence) for reading in model.readings]
    )
    estimates, lower, upper, pvalues = np.moveaxis(by_reading, -1, 0)
    values = np.column_stack([estimates[0], lower.min(axis=0), upper.max(axis=0)])
    messages = biased_curve_warnings(model)
    return Intervals(contrast.reported(values), (WALD,), messages, pvalues.max(axis=0))


def _under_reading(
    model: CoxModel, contrast: Contrast, units: NewUnits, versus: NewUnits, confidence: Confidence
) -> Array:
    """Return each estimate of ψ, its two bounds and its p-value, shape (n_estimands, 4)."""
    (estimates, curves), (of_versus, curves_of_versus) = (
        _confidence_curves(model, contrast, chosen) for chosen in (units, versus)
    )
    correlations = cox_correlations(model, contrast.life, units, versus)
    result = np.tile([0.0, -np.inf, np.inf, 1.0], (estimates.size, 1))
    result[:, 0] = estimates - of_versus
    for row, pair in enumerate(map(_PairOfCurves, curves, curves_of_versus, correlations)):
        if pair.has_no_interval:
            result[row, 3] = np.nan
            continue
        for side, column in zip(confidence.sides, confidence.columns, strict=True):
            result[row, column] = pair.bound(confidence.critical, side)
        result[row, 3] = pair.pvalue()
    return result


def _confidence_curves(model: CoxModel, contrast: Contrast, units: NewUnits) -> tuple[Array, Array]:
    """Return each unit's estimate, and its bounds from the lowest to the highest."""
    by_level = [
        cox_estimates_and_bounds(model, contrast.life, units, Confidence(level))
        for level in special.erf(_CRITICAL_VALUES / np.sqrt(2))
    ]
    estimates, lower, upper = contrast.compared(np.transpose(by_level, (2, 1, 0)))
    return estimates[:, 0], np.hstack([lower[:, ::-1], upper])


@dataclass(frozen=True, eq=False)
class _PairOfCurves:
    """Two units' confidence curves, and the correlation of their estimates."""

    first: Array
    second: Array
    correlation: float

    @property
    def has_no_interval(self) -> bool:
        """Whether a unit's bounds are the same at every level, as when one cluster decides."""
        narrowest = [_CRITICAL_VALUES.size - 1, _CRITICAL_VALUES.size]
        return any(
            (curve[narrowest] == curve[[0, -1]]).all() for curve in (self.first, self.second)
        )

    def bound(self, critical: float, side: float) -> float:
        """Return their difference's lower bound if ``side`` is 1, and its upper if it is -1."""
        nodes = np.r_[-_CRITICAL_VALUES[::-1], _CRITICAL_VALUES]
        first = np.interp(critical * np.cos(_ANGLES), nodes, self.first)
        turned = _ANGLES - np.arccos(self.correlation)
        second = np.interp(critical * np.cos(turned), nodes, self.second)
        # Where both are past the end of the data, their difference could be anything.
        differences = np.nan_to_num(
            side * (first - second), nan=-np.inf, neginf=-np.inf, posinf=np.inf
        )
        # At a level under one half, a one-sided bound lies across the estimate.
        return float(side * (differences.min() if critical >= 0 else differences.max()))

    def pvalue(self) -> float:
        """Return the two-sided level at which a bound just reaches 0."""
        low, high = 0.0, _CRITICAL_VALUES[-1]
        for _ in range(_N_BISECTIONS):
            middle = (low + high) / 2
            excludes_zero = self.bound(middle, 1.0) > 0 or self.bound(middle, -1.0) < 0
            low, high = (middle, high) if excludes_zero else (low, middle)
        return float(2 * special.ndtr(-low))
