"""Checks of faults that lie in a few failures, which a test of the whole sample overlooks.

Each compares a count with the failures that the model expects there. Its p-value is a Poisson tail,
with Bonferroni's factor for the places that were tried. A fit bends towards the count, which
makes that p-value conservative: see ``tails`` in the study ``verdicts``.

The local checks of lifetimes, under a constant hazard or a fitted distribution.
"""

import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special

from exptests._data.record import Record
from exptests._data.sample import take
from exptests._distributions.base import Hazard
from exptests._messages import listed
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.score_test import Departure
from exptests._pvalues.joint_test import Check
from exptests._pvalues.problem import Problem
from exptests._recording.grouped_data import expected_residuals
from exptests._recording.schemes import CommonCells
from exptests._types import Array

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


# Only the fullest cells are looked at, and the ones after them, which may be empty.
_MAX_CELLS = 100


def _latest_exits(record: Record) -> Array:
    """Return when each row ended, with a failure as late as its record allows."""
    ends = record.end if record.grid is None else record.grid.cell(record.times)[1]
    # A failure at zero was rounded, though it is not known to what step.
    ends = np.maximum(ends, np.min(ends, where=ends > 0, initial=np.inf))
    return np.where(record.events, ends, record.times)


def _early_failures(problem: Problem, hazard: Hazard) -> Check:
    """Order the failures by their cumulative hazard, on which scale they are a Poisson process."""
    record, used = problem.record, problem.record.weights > 0
    exits = hazard.cumulative(_latest_exits(record))
    rows = np.flatnonzero(record.events & used)
    rows = rows[np.argpartition(exits[rows], min(MAX_EARLY_ROWS, rows.size - 1))[:MAX_EARLY_ROWS]]
    rows = rows[np.argsort(exits[rows], kind="stable")]
    amounts = record.weights * 1.0
    if record.sampling is not None:
        amounts *= record.sampling / record.sampling[rows].min()

    def exposure(ends: Array) -> Array:
        """The hazard that all the rows ran up before these ends, as far as each early failure's."""
        low = used & (ends < exits[rows[-1]])
        sums = [np.sum(amounts[low] * np.minimum(ends[low], exits[row])) for row in rows]
        return np.asarray(sums + exits[rows] * amounts[~low].sum())

    expected = exposure(exits)
    if record.entry is not None:
        expected -= exposure(hazard.cumulative(record.entry))
    counts = record.weights[rows]
    if record.clustered and record.groups is not None:
        # A cluster's failures may have one cause, and so count once.
        counts = np.isin(np.arange(rows.size), np.unique(record.groups[rows], return_index=True)[1])
    return early_failures_check(
        np.cumsum(counts),
        expected,
        lambda n: problem.label_rows(np.sort(rows[:n])),
        record.n_units,
        record.n_failures,
        "exponential" if problem.model is None else problem.model.name,
    )


def _outlying_cell(fit: GroupedFit, scheme: CommonCells) -> Check:
    """Set each cell's failures against the hazard that the units ran up in it."""
    failed, alive = take(fit.fitted.batch.failed, 0), take(fit.fitted.batch.alive, 0)
    index = scheme.index((failed.lower + failed.upper) / 2)
    cells, kind = np.unique(index, return_inverse=True)
    cells = cells[np.argsort(-np.bincount(kind, failed.counts), kind="stable")[:_MAX_CELLS]]
    cells = np.union1d(cells, cells + 1)
    own = fit.hazard.of(failed.pattern)
    exits = expected_residuals(own.cumulative(failed.lower), own.cumulative(failed.upper))
    exits = np.append(exits, fit.hazard.of(alive.pattern).cumulative(alive.times))
    everyone = fit.hazard.of(np.append(failed.pattern, alive.pattern))
    counts = np.append(failed.counts, alive.counts)
    bounds = np.array([scheme.edge(cells), scheme.edge(cells + 1)])
    edges, place = np.unique(bounds, return_inverse=True)
    by_edge = np.array([np.sum(counts * np.minimum(exits, everyone.cumulative(t))) for t in edges])
    expected = np.diff(by_edge[place.reshape(bounds.shape)], axis=0)[0]
    observed = np.array([failed.counts[index == cell].sum() for cell in cells])
    n_cells = scheme.n_cells(fit.table)
    return outlying_cell_check(observed, expected, bounds, n_cells, fit.table.n_failures)


def _silence(problem: Problem) -> Check:
    def explain() -> str:
        last = problem.record.end[problem.record.events & (problem.record.weights > 0)].max()
        return (
            f"{problem.shape.describe_silence(problem.model is not None)}, after the last failure "
            f"at time {last:g}. Check that failures were recorded to the end. If they were, the "
            "hazard has fallen, as when some units can never fail."
        )

    # Failures fall uniformly over the exposure.
    exposures, n_failures = problem.exposures, problem.sample.n_events
    pvalue = (1 - exposures[-1] / exposures.sum()) ** n_failures
    return silence_check("after the last failure", pvalue, n_failures, explain)


def local_checks(problem: Problem) -> list[Check]:
    """Return the local checks that apply. A Cox model's free baseline leaves none."""
    if (hazard := problem.row_hazard) is None:
        return []
    checks, record, fit = [], problem.record, problem.grouped
    extra = hazard.distribution.extra
    # A fitted threshold lies at the first failure, however early that is.
    if extra is None or not extra.is_age:
        checks.append(_early_failures(problem, hazard))
    # The counts of clustered or weighted units are not Poisson.
    if not record.is_simple_sample:
        return checks
    if fit is not None and isinstance(fit.scheme, CommonCells) and not fit.scheme.watches:
        checks.append(_outlying_cell(fit, fit.scheme))
    if record.n_failures < record.n_units:
        checks.append(_silence(problem))
    return checks
