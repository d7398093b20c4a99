"""The package's limits and significance levels, and the checks of a user's parameters.

Each check raises a ``ValueError`` that names the parameter and says what would be valid.
"""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

# The maximum number of rows in a sample.
MAX_OBSERVATIONS = 10_000_000
# The maximum total of ``counts``. The failures among those units are held to MAX_OBSERVATIONS.
MAX_UNITS = 1_000_000_000
MAX_RESAMPLES = 10_000_000
MAX_COVARIATES = 200
# The maximum number of samples whose p-values are adjusted together. More would need more
# resamples.
MAX_SAMPLES = 100_000

# The significance level at which findings and warnings are worded, before the user has chosen one.
DEFAULT_ALPHA = 0.05
# The significance level for a pattern in the input, such as a grid of rounded times. The pattern is
# taken as real if its probability by chance alone is below this.
PATTERN_ALPHA = 1e-4


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of these strings."""
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not a choice here: use one of {listed}.")


def check_selection(checks: Any, choices: Collection[str], owner: str) -> list[str]:
    """Return ``checks=`` as a list, if it names one or more of the checks that ``owner`` has."""
    names = list(checks) if isinstance(checks, list | tuple | set) and checks else [checks]
    for name in names:
        if not (isinstance(name, str) and name in choices):
            raise ValueError(
                f"checks has {name!r}, which is not a check of {owner}: use one or more of "
                f"{', '.join(map(repr, choices))}."
            )
    return names


def check_number(name: str, value: object, above: float = 0.0, below: float = math.inf) -> float:
    """Return ``value`` as a float, if it lies strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        wanted = f"above {above:g}" if below == math.inf else f"between {above:g} and {below:g}"
        raise ValueError(f"{name}={value!r} is not valid: give a finite number {wanted}.")
    return float(value)


def check_count(name: str, value: object, minimum: int = 1, maximum: float = math.inf) -> int:
    """Return ``value`` as an int, if it is an integer from ``minimum`` to ``maximum`` inclusive."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name}={value!r} is not valid: give an integer of at least {minimum}.")
    if int(value) > maximum:
        raise ValueError(f"{name}={value!r} is past the limit: give at most {maximum:,}.")
    return int(value)


def check_instance(name: str, value: object, expected: type, example: str) -> None:
    """Refuse a value that is not of the ``expected`` class, and show an ``example`` that is."""
    if not isinstance(value, expected):
        raise ValueError(
            f"{name}={value!r} is not a {expected.__name__} object: give one such as {example}."
        )


def check_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs={n_jobs!r} is not valid: give None, a number of workers, or -1 for all cores."
        )
