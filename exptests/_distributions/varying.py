"""A family in the form that lets any of its parameters depend on covariates, as in R's flexsurv.

A family's own working parameters suit the optimiser, but they mix the named ones: the Weibull's
predictor is its shape times its log scale. A formula for the shape should leave the scale alone. So
`OnLinkScales` has the named parameters themselves as its working ones, each on its link's scale.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from exptests._distributions.base import (
    Derivatives,
    FitDiagnostics,
    LifetimeDistribution,
    central_differences,
)
from exptests._numerics.optimisation import jacobian
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class OnLinkScales(LifetimeDistribution):
    """The ``base`` family, with working parameters in which its named ones are linear.

    The predictor moves the location, and each ancillary parameter moves one of the others:

        named = origin + predictor × location_effect + ancillary × units.

    Attributes
    ----------
    origin : the named parameters at a first guess, shape (n_parameters,).
    location_effect : 1 or -1 for the location, whichever raises the hazard, and 0 for the others.
        Both scales of a mixture are locations in this sense.
    units : the change in each parameter but the location that counts as 1.
    """

    base: LifetimeDistribution
    origin: Array
    location_effect: Array
    units: Array

    def __post_init__(self) -> None:
        shared = "name", "meaning", "parameters", "location", "reciprocals", "plain"
        shared_too = "accelerated_time", "has_probability_paper", "has_local_maxima", "costly"
        vars(self).update({name: getattr(self.base, name) for name in (*shared, *shared_too)})

    @classmethod
    def of(cls, base: LifetimeDistribution, guess: Array) -> Self:
        """Return this form of a family, centred on a ``guess`` at its own working parameters."""

        def to_named(working: Array) -> Array:
            return np.stack(base.to_natural_parameters(*np.moveaxis(working, -1, 0)), axis=-1)

        def to_working(named: Array) -> Array:
            return np.stack(base.to_working_parameters(*np.moveaxis(named, -1, 0)), axis=-1)

        # A guess at the edge of a range, such as no cure, has no finite value on the link's scale.
        origin = np.nan_to_num(to_named(guess), neginf=0.0)
        location_effect = np.nan_to_num(jacobian(to_named, guess)[:, 0])
        location = list(base.parameters).index(base.location)
        location_effect = np.rint(location_effect / abs(location_effect[location]))
        units = 1 / np.linalg.norm(jacobian(to_working, origin), axis=0)
        return cls(base.time_scale, base, origin, location_effect, np.delete(units, location))

    @property
    def _location(self) -> int:
        """The position of the location among the named parameters."""
        return list(self.parameters).index(self.location)

    def to_natural_parameters(self, predictor: Any, *ancillary: Any) -> tuple[Any, ...]:
        moves = [unit * value for unit, value in zip(self.units, ancillary, strict=True)]
        moves.insert(self._location, 0.0)
        return tuple(
            origin + move + effect * predictor if effect else origin + move
            for origin, move, effect in zip(self.origin, moves, self.location_effect, strict=True)
        )

    def to_working_parameters(self, *natural: Any) -> tuple[Any, ...]:
        moves = [value - origin for value, origin in zip(natural, self.origin, strict=True)]
        predictor = moves.pop(self._location) * self.coefficient_factor()
        others = zip(
            moves, np.delete(self.location_effect, self._location), self.units, strict=True
        )
        return predictor, *((move - effect * predictor) / unit for move, effect, unit in others)

    def coefficient_factor(self, *ancillary: Any) -> float:
        return float(self.location_effect[self._location])

    @property
    def ancillary_units(self) -> Array:
        return self.units

    def _of_base(self, *working: Any) -> list[Any]:
        """Return the base family's working parameters, each held within its limits."""
        predictor, *ancillary = self.base.to_working_parameters(
            *self.to_natural_parameters(*working)
        )
        for i, (low, high) in enumerate(self.base.limits(np.zeros((1, 1)))):
            ancillary[i] = np.clip(ancillary[i], low, high)
        return [predictor, *ancillary]

    def loglik_derivatives(self, u: Array, events: Array, *working: Any) -> Derivatives:
        """Apply the chain rule to the base family's derivatives.

        With its scores s and information I, and its working parameters w as functions of these,
        the gradient is J' s and the information J' I J - Σ_k s_k ∇²w_k, where J is the Jacobian.
        """

        def of_base(*moved: Any) -> Array:
            return np.array(np.broadcast_arrays(*self._of_base(*moved), *moved)[: len(moved)])

        w, slopes, minus_curvatures, _ = central_differences(of_base, working)
        in_base = self.base.loglik_derivatives(u, events, *w).with_failures(events)

        def inner(left: Any, right: Any) -> Array:
            return np.asarray(sum(a * b for a, b in zip(left, right, strict=True)))

        rows = in_base.symmetric_information
        information_times_slopes = [[inner(row, slope) for row in rows] for slope in slopes]
        information = [
            [
                inner(slopes[i], information_times_slopes[j]) + inner(in_base.gradient, entry)
                for j, entry in enumerate(row)
            ]
            for i, row in enumerate(minus_curvatures)
        ]
        gradient = [inner(in_base.gradient, slope) for slope in slopes]
        return Derivatives(in_base.value, gradient, information)

    def base_predictor_slope(self, *ancillary: Any) -> Array:
        """Return the change in the base family's predictor as this one rises by 1.

        It is linear in this one, and the base family's other parameters do not move.
        """
        return np.asarray(self._of_base(1.0, *ancillary)[0] - self._of_base(0.0, *ancillary)[0])

    def predictor_at(self, u: Array, cumulative: Array, *ancillary: Any) -> Array:
        at_zero, *of_base = self._of_base(0.0, *ancillary)
        required = self.base.predictor_at(u, cumulative, *of_base)
        return np.asarray((required - at_zero) / self.base_predictor_slope(*ancillary))

    def not_identified(self, evidence: FitDiagnostics, *ancillary: Any) -> str | None:
        def of_base(points: Array) -> Array:
            return np.stack(self._of_base(0.0, *np.moveaxis(points, -1, 0))[1:], axis=-1)

        variances = jacobian(of_base, np.array(ancillary)) ** 2 @ evidence.standard_errors**2
        evidence = evidence._replace(standard_errors=np.sqrt(variances))
        return self.base.not_identified(evidence, *of_base(np.array(ancillary)))

    # All else is the base family's.

    def cumulative_hazard(self, u: Array, *working: Any) -> Array:
        return self.base.cumulative_hazard(u, *self._of_base(*working))

    def inverse_cumulative_hazard(self, cumulative: Array, *working: Any) -> Array:
        return self.base.inverse_cumulative_hazard(cumulative, *self._of_base(*working))

    def log_hazard(self, u: Array, *working: Any) -> Array:
        return self.base.log_hazard(u, *self._of_base(*working))

    def log_mean(self, *working: Any) -> Array:
        return self.base.log_mean(*self._of_base(*working))

    def partial_mean(self, reached: Array, *working: Any, entered: Any = 0.0) -> Array:
        return self.base.partial_mean(reached, *self._of_base(*working), entered=entered)

    def admits(self, first_failure: Array, *ancillary: Any) -> Array:
        return self.base.admits(first_failure, *self._of_base(0.0, *ancillary)[1:])

    def note_at_limit(self, *ancillary: Any) -> str | None:
        return self.base.note_at_limit(*self._of_base(0.0, *ancillary)[1:])

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return (0.0,) * len(self.parameters)

    @property
    def regular(self) -> bool:
        return self.base.regular

    @property
    def constants(self) -> Mapping[str, Any]:
        return self.base.constants
