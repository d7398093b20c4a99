"""The p-value of rounded times that can be read in several ways: the largest of the readings'."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from exptests._calibration.pvalue_outcome import Outcome
from exptests._data.grid import EXACT, ROUNDED, Grid
from exptests._messages import Messages, as_notes
from exptests._parameters import USUAL_LEVEL

AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


def largest_pvalue(
    declarations: Sequence[str],
    run: Callable[[int], AnyOutcome],
    rough_pvalue: Callable[[AnyOutcome, int], float],
) -> AnyOutcome:
    """Return the outcome of the reading that is kindest to the model.

    ``declarations`` has the arguments that would declare each reading, and ``run`` takes a position
    in it. The readings' null distributions are much alike. So the likeliest, which comes first, is
    run, and its draws give the others a ``rough_pvalue``. Only the kindest is then run as well.
    """
    outcome = run(0)
    pvalues = [outcome.pvalue, *(rough_pvalue(outcome, i) for i in range(1, len(declarations)))]
    if kindest := int(np.argmax(pvalues)):
        other = run(kindest)
        pvalues[kindest] = other.pvalue
        outcome = max(outcome, other, key=lambda own: own.pvalue)
    if outcome.pvalue <= USUAL_LEVEL:
        return outcome
    return replace(outcome, messages=outcome.messages + _disagreement(declarations, pvalues))


def declaration(grid: Grid | None, takes_censored_times: bool = True) -> str:
    """Write the arguments that declare this reading."""
    if grid is None:
        return "resolution=None"
    meaning = grid.censored_times or grid.entry_times
    if takes_censored_times and meaning in (EXACT, ROUNDED):
        return f"rounding={grid.rounding!r}, censored_times={meaning!r}"
    return f"rounding={grid.rounding!r}"


def _disagreement(declarations: Sequence[str], pvalues: list[float]) -> Messages:
    """Name the likeliest declaration under which the model would be rejected, if there is one."""
    for arguments in dict.fromkeys(declarations):
        pvalue = max(p for own, p in zip(declarations, pvalues, strict=True) if own == arguments)
        if pvalue <= USUAL_LEVEL:
            return as_notes(
                "The verdict depends on how the times were recorded, which they do not show. With "
                f"{arguments}, the p-value would be about {pvalue:.2g}: pass that if it is true."
            )
    return ()
