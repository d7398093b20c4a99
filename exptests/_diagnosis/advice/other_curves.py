"""The other curves that a number could take in a formula."""

from collections.abc import Iterator

import numpy as np

from exptests._design.suspects.names import suggests_logarithm
from exptests._types import Array

# A number with no more values than this is taken as groups.
FEW_VALUES = 5
_SPLINE = "try a natural spline"


def as_argument(code: str) -> str:
    """Return a factor as it is written inside a call."""
    if code[0] == "{":
        return f"({code[1:-1]})"
    return code[1:] if code.startswith("I(") else code


def square_of(code: str) -> str:
    return f"I({as_argument(code)}**2)"


def other_curves(
    variable: str, values: Array, factor: str, width: int, levels_off: bool
) -> Iterator[tuple[str, ...]]:
    """Yield the words for each other curve, and then its terms.

    The first is the safest. The model has the ``variable`` as this ``factor``, with ``width``
    coefficients in all.
    """
    n_values, is_plain = np.unique(values).size, as_argument(factor) == variable
    lowest = -np.inf if suggests_logarithm(variable) else values.min()
    has_many_values = n_values > max(FEW_VALUES, width + 2)
    spline = _SPLINE + " with more freedom" * (width > 1)
    if has_many_values:
        yield spline, f"ns({variable}, {width + 2})"
    if width == 1:
        # A parabola would turn back where the effect only levels off.
        if not (levels_off and has_many_values):
            yield "try adding its square", factor, square_of(factor)
        if not is_plain:
            yield f"try a straight line in {variable}", variable
        elif lowest > 0:
            yield "try its logarithm", f"np.log({variable})"
        elif lowest == 0:
            yield "try the logarithm of one more than it", f"np.log1p({variable})"
        if is_plain and lowest >= 0:
            yield "try its square root", f"np.sqrt({variable})"
    if not has_many_values:
        yield "try it as a factor", f"C({variable})"
        return
    if lowest > 0:
        yield f"{_SPLINE} on a log scale", f"ns(np.log({variable}), {width + 2})"
    for df in (width + 4, width + 7):
        yield spline, f"ns({variable}, {df})"
