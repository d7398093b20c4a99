"""Find a few failures that came far too early. A test of the whole sample can overlook them."""

import numpy as np
from scipy import special

from exptests._calibration.problem import Problem
from exptests._checks import USUAL_LEVEL
from exptests._data.record import Record
from exptests._messages import Messages, as_notes, calibration_warnings, warns_of_ties
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK

# A test of exponentiality is often chosen for one kind of departure, so it warns only of the gross.
_BY_CHANCE_OF_MODEL, _BY_CHANCE_OF_TEST = 1e-3, 1e-6
# More than these shares of the units and of the failures are not a few, but the distribution.
_SHARE_OF_UNITS, _SHARE_OF_FAILURES = 0.1, 0.5
_MOST_ROWS, _MOST_NAMED = 30, 10
# The failures must be so many times those expected, or they are a matter of the hazard's shape.
_PLAINLY_MORE = 10


def _latest_exits(record: Record) -> Array:
    """Return when each row ended, with a failure as late as its record allows."""
    ends = record.end
    if record.grid is not None:
        ends = record.grid.cell(record.times)[1]
    # A failure at zero was rounded, though it is not known to what step.
    ends = np.maximum(ends, np.min(ends, where=ends > 0, initial=np.inf))
    return np.where(record.events, ends, record.times)


def _too_early(problem: Problem) -> tuple[Array, float] | None:
    """Return the rows that failed too early, and how many failures the fit expects so soon."""
    record, hazard = problem.record, problem.row_hazard
    if hazard is None:
        return None
    used = record.weights > 0
    exits = hazard.cumulative(_latest_exits(record))
    rows = np.flatnonzero(record.events & used)
    rows = rows[np.argpartition(exits[rows], min(_MOST_ROWS, rows.size - 1))[:_MOST_ROWS]]
    rows = rows[np.argsort(exits[rows], kind="stable")]
    amounts = record.weights * used * 1.0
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
        # A cluster's failures may have one cause.
        counts = np.isin(np.arange(rows.size), np.unique(record.groups[rows], True)[1])
    counts = np.cumsum(counts)
    # The shares 1 / (k (k + 1)) of the chance add up to 1 over all the counts k.
    chances = special.gammainc(counts, expected) * counts * (counts + 1.0)
    chances[~((expected > 0) & (expected * _PLAINLY_MORE < counts))] = 1.0
    limit = _BY_CHANCE_OF_TEST if problem.model is None else _BY_CHANCE_OF_MODEL
    last = chances.argmin()
    if counts[last] > min(_SHARE_OF_UNITS * record.n_units, _SHARE_OF_FAILURES * record.n_failures):
        return None
    return (np.sort(rows[: last + 1]), expected[last]) if chances[last] < limit else None


def early_failures(problem: Problem, pvalue: float, messages: Messages) -> Messages:
    """Name those rows: in a note if the model is rejected, and in a warning if it is not."""
    if warns_of_ties(messages) or (found := _too_early(problem)) is None:
        return ()
    (rows, expected), record = found, problem.record
    with PANDAS_LOCK:
        labels = list(dict.fromkeys(map(str, problem.label_rows(rows))))
    more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    count, name = record.weights[rows].sum(), problem.model.name if problem.model else "exponential"
    text = (
        f"{count:,} {'failure' if count == 1 else 'failures'} came far too early for the {name} "
        f"model, which expects {expected:.2g} so soon: {'row' if len(labels) == 1 else 'rows'} "
        f"{', '.join(labels[:_MOST_NAMED])}{more}. Look for wrong times there, or for a cause of "
        "early failure, such as a defect, that needs a model of its own."
    )
    if pvalue <= USUAL_LEVEL:
        return as_notes(text)
    return calibration_warnings(f"{text} Do not take the p-value as support for the model.")
