"""The parameters that the user holds at known values, and the failures that the others need."""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from exptests._distributions.base import IDENTITY, LifetimeDistribution
from exptests._messages import comma_separated

_EXAMPLE = "as in fixed={'shape': 2}"


def read_fixed(
    fixed: object, distribution: LifetimeDistribution | None, coefficients: list[str]
) -> dict[str, float]:
    """Return the value of each fixed parameter, or of any of these ``coefficients``, by name."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError(
            f"fixed={fixed!r} is not a dict: give each parameter's name and its value, {_EXAMPLE}."
        )
    if not fixed:
        return {}
    if distribution is None:
        raise ValueError(
            "fixed is for a parametric model, and the Cox model has no distribution: leave it out, "
            "or use the Weibull model, whose coefficients are log hazard ratios too."
        )
    links = dict.fromkeys(coefficients, IDENTITY) | dict(distribution.parameters)
    # A summary also shows some parameters as their reciprocals, such as a log-normal's sigma.
    reciprocal_of = {shown: name for name, shown in distribution.reciprocals.items()}
    links |= {shown: links[name] for shown, name in reciprocal_of.items() if name not in fixed}
    for name, value in fixed.items():
        if name not in links:
            raise ValueError(
                f"fixed has {name!r}, which is no parameter of the {distribution.name} model: use "
                f"any of {comma_separated(list(map(repr, links))[::-1], 20)}."
            )
        is_number = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
        is_valid = is_number and np.isfinite(links[name].function(float(value)))
        if not is_valid or (name == "threshold" and value < 0):
            raise ValueError(
                f"fixed has {name!r}: {value!r}, which that parameter cannot be: give a number "
                "inside its range, in the unit that estimates_ has for it."
            )
    values = {str(name): float(value) for name, value in fixed.items()}
    for shown in values.keys() & reciprocal_of.keys():
        values[reciprocal_of[shown]] = 1 / values.pop(shown)
    return values


def has_known_form(
    distribution: LifetimeDistribution, coefficients: list[str], fixed: Mapping[str, float]
) -> bool:
    """Say whether all but the location is known, as in the exponential model.

    Such a model has bounds from any number of failures, or from none.
    """
    return set(fixed) >= {*coefficients, *distribution.ancillary_names}
