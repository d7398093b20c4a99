"""From the user's rows to the units that a model of exact times is fitted to."""

from dataclasses import replace

import numpy as np

from exptests._data.missing import where
from exptests._data.record import Record
from exptests._data.sample import canonical_order, take
from exptests._errors import FitError
from exptests._recording.grouped_table import GroupedTable, group_rows, spliced
from exptests._types import Array


def check_at_risk(record: Record, model: str = "the Cox model") -> None:
    """Refuse a failure at its own entry, since a hazard of steps never has that unit at risk."""
    unseen = record.events & (record.weights > 0) & (record.times <= record.start)
    if (unseen := unseen & (record.start > 0)).any():
        raise FitError(
            f"entry equals times for some failures ({where(unseen)}), which {model} then "
            "never has at risk: make their entry a little earlier, such as half a day, or move "
            "the failure to the unit's row before."
        )


def joined_rows(record: Record, keys: list[Array]) -> tuple[Record, Array]:
    """Join each row that only continues another with the same keys to that row.

    Also gives, for each row that is left, a row of the record with its keys.
    """
    used = (record.weights > 0) & (
        record.events | (record.times > record.start) | (record.start == 0)
    )
    first, pattern = group_rows(*(key[used] for key in keys))
    seen = take(record, used)
    table = GroupedTable(pattern, seen.start, seen.times, seen.end, seen.weights)
    table = spliced(table, brief=seen.times == seen.start)
    rows = np.flatnonzero(used)[first[table.pattern]]
    joined = replace(take(record, rows), times=table.lower, events=table.failed)
    return replace(joined, entry=table.entry, counts=table.counts), rows


def units_of(record: Record, keys: list[Array], risk_sets_only: bool) -> tuple[Record, Array]:
    """Return one row for each unit, in an order set by the values alone, and each one's input row.

    ``keys`` are the columns that the model reads. If it reads nothing else but who is at risk,
    rows can be joined without knowing whose they are.
    """
    rows, anonymous = np.arange(record.n_rows), risk_sets_only and record.is_simple_sample
    marks = () if anonymous else (record.sampling, record.groups)
    keys = [*keys, *(mark for mark in marks if mark is not None)]
    if record.entry is not None and (anonymous or record.groups is not None):
        record, rows = joined_rows(record, keys)
    units, copies = record.repeated(record.weights)
    rows = rows[copies]
    order = canonical_order(units.at_face_value(), *(key[rows] for key in keys))
    return take(units, order), rows[order]


def has_changing_covariates(record: Record, values: Array) -> bool:
    """Say whether a row takes over, with other covariates, from one that ended without a failure.

    Without ``groups`` it cannot be known whose rows they are, so most late rows must do so.
    """
    used = record.weights > 0
    late, ended = used & (record.start > 0), used & ~record.events
    if not late.any():
        return False

    def follows(keys: Array | int) -> Array:
        return np.isin((keys + 1j * record.start)[late], (keys + 1j * record.times)[ended])

    owner = np.zeros(record.n_rows) if record.groups is None else record.groups
    patterns = group_rows(owner, *np.nan_to_num(values).T)[1]
    changed = follows(owner) & ~follows(patterns)
    if record.groups is not None:
        return bool(changed.any())
    # On coarse times, new units also enter as others leave. But a row continues at most one other.
    ages, n_entering = np.unique(record.start[late][changed], return_counts=True)
    exits = np.sort(record.times[ended])
    n_leaving = np.searchsorted(exits, ages, "right") - np.searchsorted(exits, ages, "left")
    return bool(np.minimum(n_entering, n_leaving).sum() > changed.size / 2)
