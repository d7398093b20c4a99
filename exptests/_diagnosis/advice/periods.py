"""Choose the times at which an effect is allowed to change."""

import numpy as np

from exptests._scores.score_test import Martingales
from exptests._types import Array

_MOST_CUTS = 4
# Each period keeps this share of the failures, and this number of them for each coefficient.
_LEAST_SHARE, _FEWEST_FAILURES = 0.08, 10
# In chi-square, what a cut after the first must gain for each coefficient.
_WORTH_A_CUT = 5.0
_MOST_CANDIDATES = 100


def round_between(value: float, low: float, high: float) -> float:
    """Return the roundest number near ``value`` that is at least ``low`` and under ``high``."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    found = next((number for number in rounded if low <= number < high), float(low))
    return int(found) if found.is_integer() else found


def _best_partitions(gains: Array) -> list[tuple[float, list[int]]]:
    """Return the largest total gain with 1, 2, ... cuts, and their places, by dynamic programming.

    ``gains[i, j]`` is that of one period from place i to place j.
    """
    totals, found = gains[0], []
    paths: list[list[int]] = [[] for _ in gains]
    for _ in range(_MOST_CUTS):
        through = totals[:, None] + gains
        totals, last = through.max(axis=0), through.argmax(axis=0)
        paths = [[*paths[place], int(place)] for place in last]
        found.append((float(totals[-1]), paths[-1]))
    return [partition for partition in found if np.isfinite(partition[0])]


def choose_cuts(fits: Martingales, columns: list[int]) -> list[list[float]]:
    """Return sets of times at which these columns' effect may change: the best, then simpler ones.

    They best fit a step function to the Schoenfeld residuals, whose sums are the score process.
    """
    f = fits.x[:, columns]
    (times, shares, _), failures = fits.time_points(), fits.failures(f)
    spreads = np.sqrt(np.sum(failures.counts[:, None] * failures.f**2, axis=0))
    process = fits.process(f)[0] / np.where(spreads > 0, spreads, np.inf)
    places = np.unique(np.searchsorted(shares, np.linspace(0, 1, _MOST_CANDIDATES + 1)[1:-1]))
    places = np.append(places[places < times.size - 1], times.size - 1)
    share, score = np.append(0.0, shares[places]), np.vstack([0 * process[0], process[places]])
    widths = share - share[:, None]
    least = min(max(_LEAST_SHARE, _FEWEST_FAILURES * len(columns) / failures.counts.sum()), 0.3)
    squares = np.sum((score - score[:, None]) ** 2, axis=-1)
    partitions = _best_partitions(np.where(widths >= least, squares / widths, -np.inf))
    if not partitions:
        return []
    merits = [gain - _WORTH_A_CUT * len(columns) * len(path) for gain, path in partitions]

    def cut_at(place: int) -> float:
        # It may move past a few failures to be a round number.
        own = places[place - 1]
        first, last = np.searchsorted(shares, shares[own] + np.array([-0.01, 0.01]))
        return round_between(
            times[own], times[first], times[min(max(last, own + 1), times.size - 1)]
        )

    chosen = partitions[int(np.argmax(merits)) :: -1]
    # Failures that are recorded at 0 cannot have a period of their own.
    found = (sorted({cut for cut in map(cut_at, path) if cut > 0}) for _, path in chosen)
    return [cuts for cuts in found if cuts]
