"""The local checks of lifetimes, under a constant hazard or a fitted distribution."""

import numpy as np

from exptests._calibration.problem import Problem
from exptests._checks.check import Check
from exptests._checks.local_checks import (
    MAX_EARLY_ROWS,
    early_failures_check,
    outlying_cell_check,
    silence_check,
)
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._lifetimes.hazard import Hazard
from exptests._recording.grouped_batch import expected_residuals
from exptests._recording.schemes import CommonCells
from exptests._types import Array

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
    with np.errstate(all="ignore"):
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
