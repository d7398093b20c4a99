"""Refuse rows that are not new to the model, as the times that it keeps show."""

import numpy as np
from scipy import special

from exptests._data.record import Record
from exptests._types import Array

# Two samples next to never have the same distinct times, if so many occur only once in one.
_MANY_LONE_TIMES = 20
_CHANCE = 1e-4


def _are_the_same(times: Array, training: Array) -> bool:
    distinct, counts = np.unique(times, return_counts=True)
    if not np.array_equal(distinct, np.unique(training)):
        return False
    if np.sum(counts == 1) >= _MANY_LONE_TIMES:
        return True
    # Samples of one size agree in a count of m with a chance of about 1 / √(4 π m).
    is_rare = np.sum(np.log(4 * np.pi * np.sort(counts)[:-1])) / 2 > -2 * np.log(_CHANCE)
    return bool(is_rare and np.array_equal(np.sort(times), np.sort(training)))


def _too_many_shared(failures: Array, training: Array) -> int:
    """Return how many failures have a time of the training rows, if chance cannot explain it.

    If two new times agree with the chance c, a new time is one of any k values with a chance of at
    most √(k c). That holds for any rounding.
    """
    n, counts = failures.size, np.unique(failures, return_counts=True)[1]
    most_pairs = special.gammaincinv(np.sum(counts * (counts - 1)) / 2 + 1, 0.99)
    chance = np.sqrt(np.unique(training).size * most_pairs / max(n * (n - 1) / 2, 1))
    shared = int(np.isin(failures, training).sum())
    return shared * bool(chance < 1 and special.bdtrc(shared - 1, n, chance) < _CHANCE)


def refuse_training_rows(record: Record, training: Array | None) -> None:
    if training is None:
        return
    if _are_the_same(record.times, training):
        cause = "these times are exactly those that it was fitted to"
    elif shared := _too_many_shared(record.times[record.events], training):
        cause = f"{shared:,} of the {record.n_failures:,} failure times are ones it was fitted to"
    else:
        return
    raise ValueError(
        f"X has rows that are not new to the model: {cause}. A model looks better on those than it "
        "is. Pass rows that were held out, or use cross_val_score with scoring=calibration_score. "
        "For a Cox or a parametric model on its own rows, use ModelCheck.from_fitted."
    )
