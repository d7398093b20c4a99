"""Checks of faults that lie in a few failures, which a test of the whole sample overlooks.

Each compares a count with the failures that the model expects there. Its p-value is a Poisson tail,
with Bonferroni's factor for the places that were tried. A fit bends towards the count, which
makes that p-value conservative: see ``tails`` in the study ``verdicts``.
"""

import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special

from exptests._checks.check import Check
from exptests._messages import listed
from exptests._scores.departures import Departure
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK

EARLY_FAILURES, OUTLYING_CELL, SILENCE = LOCAL_CHECKS = "early-failures", "outlying-cell", "silence"
# Beside a share of 1 for all the other checks. Failures that are far too early have tiny p-values,
# and a heap that matters often has not, so the cells get a larger share.
_SHARES = {EARLY_FAILURES: 0.01, OUTLYING_CELL: 0.1, SILENCE: 0.01}
# A wrong distribution also shows in a cell or as a silence, so those come first only if they are
# twice as large.
_PRECEDENCE = {EARLY_FAILURES: 1.0, OUTLYING_CELL: 0.5, SILENCE: 0.5}
MAX_EARLY_ROWS, _MAX_ROWS_NAMED = 30, 10
# More than these shares of the units and of the failures are not a few, but the distribution.
_MAX_SHARE_OF_UNITS, _MAX_SHARE_OF_FAILURES = 0.1, 0.5
# Early failures must be this many times those expected, or they are a matter of the hazard's shape.
_MIN_EARLY_RATIO = 10


def _local_check(
    name: str, term: str, pvalue: float, n_failures: float, fault: str, explain: Callable[[], str]
) -> Check:
    statistic = 0.0 - math.log(min(max(pvalue, sys.float_info.min), 1.0))
    # Twice the statistic is about the fault's chi-square.
    size = math.sqrt(2 * statistic / n_failures)
    return Check(
        name=name,
        term=term,
        statistic=statistic,
        share=_SHARES[name],
        departure=Departure(size, size + 2 / math.sqrt(n_failures)),
        fault=fault,
        explain=lambda _: explain(),
        precedence=_PRECEDENCE[name],
        resampled=False,
    )


def early_failures_check(
    counts: Array,
    expected: Array,
    labels: Callable[[int], Iterable[Any]],
    n_units: int,
    n_failures: int,
    model: str,
) -> Check:
    """Check the first failures, from their running ``counts`` and the number expected by each.

    ``labels`` gives the user's labels for a number of the first of those rows.
    """
    # The shares 1 / (k (k + 1)) of the level add up to 1 over all the counts k.
    pvalues = special.gammainc(counts, expected) * counts * (counts + 1.0)
    few = counts <= min(_MAX_SHARE_OF_UNITS * n_units, _MAX_SHARE_OF_FAILURES * n_failures)
    pvalues[~(few & (expected > 0) & (expected * _MIN_EARLY_RATIO < counts))] = 1.0
    last = int(pvalues.argmin())

    def explain() -> str:
        with PANDAS_LOCK:
            rows = list(dict.fromkeys(map(str, labels(last + 1))))
        count, due = (
            int(counts[last]),
            f"{expected[last]:.2g}" if expected[last] > 1e-100 else "none",
        )
        return (
            f"{count:,} {'failure' if count == 1 else 'failures'} came far too early for the "
            f"{model} model, which expects {due} so soon: "
            f"{'row' if len(rows) == 1 else 'rows'} {listed(rows, _MAX_ROWS_NAMED)}. Look for "
            "wrong times there, or for a cause of early failure, such as a defect, that needs a "
            "model of its own."
        )

    fault = "a few units failed much sooner than the model allows"
    return _local_check(EARLY_FAILURES, "first failures", pvalues[last], n_failures, fault, explain)


def outlying_cell_check(
    observed: Array, expected: Array, bounds: Array, n_cells: float, n_failures: int
) -> Check:
    """Check the failures in some of ``n_cells`` cells, whose ``bounds`` have the shape (2, n)."""
    expected = expected.clip(1e-300)
    tails = np.minimum(special.pdtr(observed, expected), special.gammainc(observed, expected))
    worst = tails.argmin()

    def explain() -> str:
        return (
            f"One cell is far off: from {bounds[0, worst]:g} to {bounds[1, worst]:g} there are "
            f"{observed[worst]:,.0f} failures where the model expects {expected[worst]:,.1f}. Look "
            "for a cause at that age, such as the end of a warranty, a scheduled service, or "
            "times that were rounded further."
        )

    fault, pvalue = "one cell has too many failures or too few", 2 * tails[worst] * n_cells
    return _local_check(OUTLYING_CELL, "all cells", pvalue, n_failures, fault, explain)


def silence_check(term: str, pvalue: float, n_events: int, explain: Callable[[], str]) -> Check:
    """Check a stretch without events at an edge of the data, which has this chance."""
    fault = "a stretch without events is too long for chance"
    return _local_check(SILENCE, term, pvalue, n_events, fault, explain)
