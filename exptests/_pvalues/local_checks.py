"""Checks of faults that lie in a few failures, which a test of the whole sample overlooks.

There are three: failures that come far too early, one cell of grouped times with too many or too
few, and a *silence*, which is a long stretch without failures at an edge of the data.

Each compares a count with the failures that the model expects there. Its p-value is a Poisson tail,
with Bonferroni's factor for the places that were tried. A fit bends towards the count, which
makes that p-value conservative: see ``tails`` in the study ``verdicts``.

The first half of this module builds each check from counts, for any kind of data. The second half,
from `local_checks` on, finds those counts for lifetimes under a constant or a fitted hazard.
"""

import math
import sys
from collections.abc import Callable, Hashable, Iterable

import numpy as np
from scipy import special

from exptests._data.censoring import sums_of_minima
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._distributions.base import Hazard
from exptests._messages import comma_separated
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.score_test import Departure
from exptests._pvalues.joint_test import Check
from exptests._pvalues.problem import Problem
from exptests._recording.grouped_data import expected_residuals
from exptests._recording.schemes import CommonCells
from exptests._types import Array

EARLY_FAILURES = "early-failures"
_OUTLYING_CELL = "outlying-cell"
_SILENCE = "silence"
LOCAL_CHECKS = EARLY_FAILURES, _OUTLYING_CELL, _SILENCE

# Shares of the level, beside 1 for all the other checks together. Failures that are far too early
# have tiny p-values, and a heap that matters often has not, so the cells get a larger share.
_SHARES = {EARLY_FAILURES: 0.01, _OUTLYING_CELL: 0.1, _SILENCE: 0.01}
# A wrong distribution also shows in a cell or as a silence, so those come first only if their
# departure is twice as large.
_PRECEDENCE = {EARLY_FAILURES: 1.0, _OUTLYING_CELL: 0.5, _SILENCE: 0.5}

# The earliest rows that are examined, and the most of them that a finding lists.
MAX_EARLY_ROWS = 30
_MAX_ROWS_NAMED = 10
# Past these shares of the units and of the failures, early failures are a fault of the whole
# distribution, and not a local one.
_MAX_EARLY_SHARE_OF_UNITS = 0.1
_MAX_EARLY_SHARE_OF_FAILURES = 0.5
# Early failures seen over those expected. A smaller excess is a matter of the hazard's shape.
_MIN_EARLY_RATIO = 10
# The number of fullest cells that are examined, each with the one after it, which may be empty.
_MAX_CELLS = 100


def _local_check(
    name: str, term: str, pvalue: float, n_failures: float, fault: str, explain: Callable[[], str]
) -> Check:
    """Return a check that is not resampled, and whose statistic is -log p."""
    pvalue = min(max(pvalue, sys.float_info.min), 1.0)
    statistic = 0.0 - math.log(pvalue)  # Negation would give -0.0 at p = 1.
    # A departure is √(χ² / failures), and twice the statistic is about the fault's chi-square.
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
    labels: Callable[[int], Iterable[Hashable]],
    n_units: int,
    n_failures: int,
    model: str,
) -> Check:
    """Return the check of whether the first few failures came far too early.

    Parameters
    ----------
    counts, expected : the failures seen and expected, up to each of the earliest rows in turn.
    labels : the map from k to the user's labels of the first k of those rows.
    n_units, n_failures : the totals in the data.
    model : the model's name, for the finding.
    """
    # P(Poisson ≥ k), over the share 1 / (k (k + 1)) of the level. Those add up to 1 over all k.
    pvalues = special.gammainc(counts, expected) * counts * (counts + 1.0)
    max_count = min(_MAX_EARLY_SHARE_OF_UNITS * n_units, _MAX_EARLY_SHARE_OF_FAILURES * n_failures)
    is_large_excess = (expected > 0) & (expected * _MIN_EARLY_RATIO < counts)
    pvalues[~((counts <= max_count) & is_large_excess)] = 1.0
    last = int(pvalues.argmin())

    def explain() -> str:
        rows = list(dict.fromkeys(map(str, labels(last + 1))))
        n_seen = int(counts[last])
        n_expected = f"{expected[last]:.2g}" if expected[last] > 1e-100 else "none"
        return (
            f"{n_seen:,} {'failure' if n_seen == 1 else 'failures'} came far too early for the "
            f"{model} model, which expects {n_expected} so soon: "
            f"{'row' if len(rows) == 1 else 'rows'} {comma_separated(rows, _MAX_ROWS_NAMED)}. Look "
            "for wrong times there, or for a cause of early failure, such as a defect, that needs "
            "a model of its own."
        )

    fault = "a few units failed much sooner than the model allows"
    return _local_check(EARLY_FAILURES, "first failures", pvalues[last], n_failures, fault, explain)


def outlying_cell_check(
    observed: Array, expected: Array, bounds: Array, n_cells: float, n_failures: int
) -> Check:
    """Return the check of whether any one cell has too many failures or too few.

    ``observed`` and ``expected`` are the failures in the k cells that are examined, and ``bounds``
    their lower and upper ends, shape (2, k). Bonferroni's factor counts all ``n_cells`` cells.
    """
    expected = expected.clip(1e-300)
    lower_tails, upper_tails = (
        special.pdtr(observed, expected),
        special.gammainc(observed, expected),
    )
    tails = np.minimum(lower_tails, upper_tails)
    worst = tails.argmin()

    def explain() -> str:
        return (
            f"One cell is far off: from {bounds[0, worst]:g} to {bounds[1, worst]:g} there are "
            f"{observed[worst]:,.0f} failures where the model expects {expected[worst]:,.1f}. Look "
            "for a cause at that age, such as the end of a warranty, a scheduled service, or "
            "times that were rounded further."
        )

    pvalue = 2 * tails[worst] * n_cells
    fault = "one cell has too many failures or too few"
    return _local_check(_OUTLYING_CELL, "all cells", pvalue, n_failures, fault, explain)


def silence_check(term: str, pvalue: float, n_events: int, explain: Callable[[], str]) -> Check:
    """Return the check of a stretch without events at an edge of the data, from its p-value."""
    fault = "a stretch without events is too long for chance"
    return _local_check(_SILENCE, term, pvalue, n_events, fault, explain)


def local_checks(problem: Problem) -> list[Check]:
    """Return the local checks that apply to lifetimes. A Cox model's free baseline leaves none."""
    hazard, record, fit = problem.row_hazard, problem.record, problem.grouped
    if hazard is None:
        return []
    checks = []
    extra = hazard.distribution.extra
    # A fitted threshold lies at the first failure, however early that is.
    has_threshold = extra is not None and extra.is_age
    if not has_threshold:
        checks.append(_early_failures(problem, hazard))
    # The counts of clustered or weighted units are not Poisson.
    if not record.is_simple_sample:
        return checks
    if (
        fit is not None
        and isinstance(fit.scheme, CommonCells)
        and not fit.scheme.has_exact_failures
    ):
        checks.append(_outlying_cell(fit, fit.scheme))
    if record.n_failures < record.n_units:
        checks.append(_silence(problem))
    return checks


def _latest_exits(record: Record) -> Array:
    """Return when each row ended, with a failure as late as its record allows."""
    ends = record.end if record.grid is None else record.grid.cell(record.times)[1]
    # A failure at zero was rounded, though it is not known to what step.
    ends = np.maximum(ends, np.min(ends, where=ends > 0, initial=np.inf))
    return np.where(record.events, ends, record.times)


def _early_failures(problem: Problem, hazard: Hazard) -> Check:
    """Check the failures of lowest cumulative hazard, on which scale they are a Poisson process."""
    record = problem.record
    has_units = record.units_per_row > 0
    hazard_at_exit = hazard.cumulative(_latest_exits(record))

    failed_rows = np.flatnonzero(record.events & has_units)
    lowest = np.argpartition(hazard_at_exit[failed_rows], min(MAX_EARLY_ROWS, failed_rows.size - 1))
    early_rows = failed_rows[lowest[:MAX_EARLY_ROWS]]
    early_rows = early_rows[np.argsort(hazard_at_exit[early_rows], kind="stable")]
    early_hazards = hazard_at_exit[early_rows]

    weights = record.units_per_row * 1.0
    if record.sampling_weights is not None:
        weights *= record.sampling_weights / record.sampling_weights[early_rows].min()

    def accumulated(row_hazards: Array) -> Array:
        """Return Σ weight × min(row's hazard, h) over the rows, for each h of the early ones."""
        is_low = has_units & (row_hazards < early_hazards[-1])
        low_sums = sums_of_minima(row_hazards[is_low], weights[is_low], early_hazards)
        return np.asarray(low_sums + early_hazards * weights[~is_low].sum())

    expected = accumulated(hazard_at_exit)
    if record.entry is not None:
        expected -= accumulated(hazard.cumulative(record.entry))

    counts = record.units_per_row[early_rows]
    if record.clustered and record.groups is not None:
        # A cluster's failures may have one cause, and so count once.
        first_of_cluster = np.unique(record.groups[early_rows], return_index=True)[1]
        counts = np.isin(np.arange(early_rows.size), first_of_cluster)
    return early_failures_check(
        np.cumsum(counts),
        expected,
        lambda k: problem.label_rows(np.sort(early_rows[:k])),
        record.n_units,
        record.n_failures,
        "exponential" if problem.model is None else problem.model.name,
    )


def _outlying_cell(fit: GroupedFit, scheme: CommonCells) -> Check:
    """Check the fullest cells' failures against the hazard that the units accumulated in them."""
    failed, alive = take(fit.fitted.batch.failed, 0), take(fit.fitted.batch.alive, 0)
    cell_of_failure = scheme.index((failed.lower + failed.upper) / 2)
    occupied, position = np.unique(cell_of_failure, return_inverse=True)
    fullest = occupied[
        np.argsort(-np.bincount(position, failed.counts), kind="stable")[:_MAX_CELLS]
    ]
    cells = np.union1d(fullest, fullest + 1)
    observed = np.array([failed.counts[cell_of_failure == cell].sum() for cell in cells])

    # Each row's cumulative hazard when it left. A failure's is its mean within its cell.
    of_failed = fit.hazard.for_patterns(failed.pattern)
    hazard_at_exit = np.append(
        expected_residuals(of_failed.cumulative(failed.lower), of_failed.cumulative(failed.upper)),
        fit.hazard.for_patterns(alive.pattern).cumulative(alive.times),
    )
    hazard = fit.hazard.for_patterns(np.append(failed.pattern, alive.pattern))
    counts = np.append(failed.counts, alive.counts)

    bounds = np.array([scheme.edge(cells), scheme.edge(cells + 1)])
    edges, edge_of_bound = np.unique(bounds, return_inverse=True)
    expected_by_edge = np.array(
        [np.sum(counts * np.minimum(hazard_at_exit, hazard.cumulative(edge))) for edge in edges]
    )
    by_start, by_end = expected_by_edge[edge_of_bound.reshape(bounds.shape)]
    n_cells = scheme.n_cells(fit.table)
    return outlying_cell_check(observed, by_end - by_start, bounds, n_cells, fit.table.n_failures)


def _silence(problem: Problem) -> Check:
    """Check the exposure that passed after the last failure."""

    def explain() -> str:
        last = problem.record.end[problem.record.events & (problem.record.units_per_row > 0)].max()
        return (
            f"{problem.shape.describe_open_gap(problem.model is not None)}, after the last failure "
            f"at time {last:g}. Check that failures were recorded to the end. If they were, the "
            "hazard has fallen, as when some units can never fail."
        )

    pvalue, n_failures = problem.shape.open_gap_pvalue, problem.sample.n_events
    return silence_check("after the last failure", pvalue, n_failures, explain)
