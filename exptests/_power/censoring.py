"""Censoring schemes: a family of censoring times, scaled to censor a target fraction."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from exptests._parameters import check_choice, check_number
from exptests.distributions import lindley

# From a typical censoring time to a SciPy distribution and its arguments.
_FAMILIES: dict[str, tuple[Any, Callable[[float], tuple[float, ...]]]] = {
    "exponential": (stats.expon, lambda scale: (0.0, scale)),
    "uniform": (stats.uniform, lambda scale: (0.0, scale)),
    "lindley": (lindley, lambda scale: (1 / scale,)),
}
_QUANTILES = 20_000


@dataclass(frozen=True)
class CensoringScheme:
    family: str
    fraction: float

    def distribution(self, lifetimes: Any) -> Any:
        """Return the member of the family that censors `fraction` of these lifetimes."""
        family, arguments = _FAMILIES[self.family]
        typical = lifetimes.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES)

        def excess(log_scale: float) -> float:
            return float(
                family.cdf(typical, *arguments(math.exp(log_scale))).mean() - self.fraction
            )

        middle = math.log(np.median(typical))
        return family(*arguments(math.exp(optimize.brentq(excess, middle - 60, middle + 60))))


def read_schemes(censoring: Any) -> list[CensoringScheme | None]:
    if censoring is None:
        return [None]
    if isinstance(censoring, Mapping):
        censoring = [(family, f) for family, fs in censoring.items() for f in np.ravel(fs).tolist()]
    is_list = isinstance(censoring, list | tuple) and len(censoring) > 0
    pairs = censoring if is_list and not isinstance(censoring[0], str) else [censoring]
    schemes: list[CensoringScheme | None] = []
    for pair in pairs:
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise ValueError(
                f"censoring={censoring!r} is not valid: give a family and a fraction, "
                "such as ('uniform', 0.3), or a list of such pairs."
            )
        check_choice("censoring family", pair[0], _FAMILIES)
        schemes.append(
            CensoringScheme(pair[0], check_number("censoring fraction", pair[1], below=1))
        )
    return list(dict.fromkeys(schemes))
