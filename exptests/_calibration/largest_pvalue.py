"""The p-value of rounded times that can be read in several ways: the largest of the readings'."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from exptests._calibration.observation import Observation
from exptests._calibration.runner import Outcome
from exptests._checks import USUAL_LEVEL
from exptests._data.grid import EXACT, ROUNDED, Grid
from exptests._messages import Messages, as_notes


def largest_pvalue(
    observations: Sequence[Observation],
    grids: Sequence[Grid | None],
    run: Callable[[int], Outcome],
    takes_censored_times: bool = True,
) -> tuple[int, Outcome]:
    """Return the position of the reading that is kindest to the model, and its outcome.

    The readings' null distributions are much alike. So the likeliest, which comes first, is run,
    and ranks the others by its draws. Only the kindest of those is then run as well.
    """
    outcome, chosen = run(0), 0
    if len(observations) == 1:
        return chosen, outcome
    pvalues = list(map(outcome.rough_pvalue, observations))
    kindest, pvalues[0] = int(np.argmax(pvalues)), outcome.pvalue
    if kindest:
        other = run(kindest)
        pvalues[kindest] = other.pvalue
        if other.pvalue > outcome.pvalue:
            outcome, chosen = other, kindest
    if outcome.pvalue <= USUAL_LEVEL:
        return chosen, outcome
    settings = [_settings(grid, takes_censored_times) for grid in grids if grid is not None]
    return chosen, replace(outcome, messages=outcome.messages + _disagreement(settings, pvalues))


def _settings(grid: Grid, takes_censored_times: bool) -> str:
    """Write the arguments that declare this reading."""
    meaning = grid.censored_times or grid.entry_times
    if takes_censored_times and meaning in (EXACT, ROUNDED):
        return f"rounding={grid.rounding!r}, censored_times={meaning!r}"
    return f"rounding={grid.rounding!r}"


def _disagreement(settings: list[str], pvalues: list[float]) -> Messages:
    """Name the likeliest declaration under which the model would be rejected, if there is one."""
    for declaration in dict.fromkeys(settings):
        pvalue = max(p for own, p in zip(settings, pvalues, strict=True) if own == declaration)
        if pvalue <= USUAL_LEVEL:
            return as_notes(
                "The verdict depends on how the times were recorded, which they do not show. With "
                f"{declaration}, the p-value would be about {pvalue:.2g}: pass that if it is true."
            )
    return ()
