"""Read which rows belong together, as one unit's or one cluster's, and their sampling weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.columns import read_column, read_numbers
from exptests._data.levels import clean_levels
from exptests._data.missing import where
from exptests._data.record import Record
from exptests._messages import as_notes
from exptests._types import Array

# As a share of the last time: the rounding error of times that were added up.
_SLACK = 1e-9
# A unit's failure ends its rows, so even faulty ones seldom overlap it. In a cluster, many do.
_SHARE_IN_COMPANY, _FEWEST_IN_COMPANY = 0.2, 5
_TAKEN_AS_CLUSTERS = (
    "Many failures came while another row of their group was at risk, so the groups are taken as "
    "clusters of units, and not as single units."
)


def with_weights(record: Record, values: Any) -> Record:
    remedy = "give each row's sampling weight, as one over its chance of being in the sample"
    weights = read_numbers(values, "weights", remedy)
    if (wrong := ~((weights > 0) & np.isfinite(weights))).any():
        raise ValueError(
            f"weights has values that are not positive and finite ({where(wrong)}): remove those "
            "rows, or correct them."
        )
    # Only their ratios matter, and equal ones are a simple sample.
    return replace(record, sampling=weights / weights.max() if np.ptp(weights) else None)


def number_groups(values: Any) -> tuple[Array, Array]:
    """Number the groups in their labels' order, so that the order of the rows does not matter."""
    read_column(values, "groups")
    # As floats, long identifiers would run together.
    column = np.ravel(np.asarray(values))
    try:
        codes, labels = pd.factorize(clean_levels(pd.Series(column)).to_numpy(), sort=True)
    except TypeError:
        raise ValueError(
            "groups holds labels that cannot be compared: give numbers or text, as with "
            ".astype(str)."
        ) from None
    return codes, np.asarray(labels)


def _n_at_risk(groups: Array, start: Array, end: Array, at: Array) -> Array:
    """Count, for each row, the rows of its group that cover this time.

    Complex numbers sort by group first.
    """
    entered, left = (
        np.searchsorted(np.sort(groups + 1j * t), groups + 1j * at) for t in (start, end)
    )
    return np.asarray(entered - left)


def _overlap(label: Any, start: Array, end: Array, n_units: int) -> ValueError:
    order = np.lexsort((end, start))
    first = np.argmax(end[order[:-1]] > start[order[1:]])
    spans = " and ".join(f"({start[i]:g}, {end[i]:g}]" for i in order[first : first + 2])
    others = f", as do those of {n_units - 1:,} more" if n_units > 1 else ""
    return ValueError(
        f"The rows of unit {label!r} in groups overlap, at {spans}{others}, so it would be at risk "
        "twice: start each row where the last one stopped, and remove repeated rows. If the groups "
        "are clusters of units, fit lifelines' CoxPHFitter with cluster_col, and use from_fitted."
    )


def with_groups(record: Record, values: Any, clustered: bool | None) -> Record:
    """Add the groups to a record, as units or as clusters.

    Unless it is given, ``clustered`` is found from whether rows overlap as a cluster's do. A unit
    that goes on after a failure is a cluster too, since its failures may be dependent.
    """
    groups, labels = number_groups(values)
    end = np.where(record.events, record.end, record.times)
    used = (record.weights > 0) & (record.events | (end > record.start))
    own, start, end, failed = groups[used], record.start[used], end[used], record.events[used]
    slack = _SLACK * end.max(initial=0.0)
    overlaps = _n_at_risk(own, start, end, start + slack) > 1
    if overlaps.any() and not clustered:
        company = np.count_nonzero(failed & (_n_at_risk(own, start, end, end - slack) > 1))
        usual = max(_FEWEST_IN_COMPANY, _SHARE_IN_COMPANY * failed.sum())
        if clustered is False or company < usual:
            faulty = np.unique(own[overlaps])
            rows = own == faulty[0]
            raise _overlap(labels[faulty[:1]].tolist()[0], start[rows], end[rows], faulty.size)
        record = record.with_messages(as_notes(_TAKEN_AS_CLUSTERS))
    if overlaps.any():
        recurrent = np.isin(own + 1j * start, (own + 1j * end)[failed & (end > 0)]).any()
    else:
        last = np.zeros(labels.size)
        np.maximum.at(last, own, end)
        recurrent = (failed & (end < last[own])).any()
    clustered = bool(overlaps.any() or recurrent or record.weights.max() > 1)
    return replace(record, groups=groups, clustered=clustered, recurrent=bool(recurrent))
