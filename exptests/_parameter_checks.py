"""Checks of parameters, and the package's limits."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

MAX_OBSERVATIONS = 10_000_000
# What counts may add up to. The failures among them are held to MAX_OBSERVATIONS.
MAX_UNITS = 1_000_000_000
MAX_RESAMPLES = 10_000_000
MAX_COVARIATES = 200
# The level at which findings and cautions are worded, before the user has chosen one.
USUAL_LEVEL = 0.05
# A pattern in the input counts as real if chance gives it less often than this.
BY_CHANCE = 1e-4


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not a choice here: use one of {listed}.")


def check_some(checks: Any, choices: Collection[str], owner: str) -> list[str]:
    """Return the checks as a list, if they are one or more of the choices."""
    names = list(checks) if isinstance(checks, list | tuple | set) and checks else [checks]
    for name in names:
        if not (isinstance(name, str) and name in choices):
            raise ValueError(
                f"checks has {name!r}, which is not a check of {owner}: use one or more of "
                f"{', '.join(map(repr, choices))}."
            )
    return names


def check_number(name: str, value: Any, above: float = 0.0, below: float = math.inf) -> float:
    """Return ``value`` as a float, if it lies strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        wanted = f"above {above:g}" if below == math.inf else f"between {above:g} and {below:g}"
        raise ValueError(f"{name}={value!r} is not valid: give a finite number {wanted}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} is not valid: give an integer of at least {least}.")
    if int(value) > most:
        raise ValueError(f"{name}={value!r} is past the limit: give at most {most:,}.")
    return int(value)


def check_instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(
            f"{name}={value!r} is not a {kind.__name__} object: give one such as {example}."
        )


def check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs={n_jobs!r} is not valid: give None, a number of workers, or -1 for all cores."
        )
