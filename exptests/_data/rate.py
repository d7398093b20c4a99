"""The estimate of a constant failure rate, and its interval."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from exptests._data.record import Record
from exptests._parameters import check_number


@dataclass(frozen=True)
class Rate:
    """An estimate of a constant failure rate.

    ``n_events`` is the number of exact failures that would fix it as well. The interval also
    spans those of the estimates under other plausible readings of rounded times.
    """

    value: float
    n_events: float
    time_terminated: bool
    also_plausible: tuple["Rate", ...] = ()

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        tail = (1 - check_number("confidence", confidence, below=1)) / 2
        # A test that stopped at a set time might have been about to see one more failure.
        counts = [self.n_events, self.n_events + self.time_terminated]
        lower, upper = special.gammaincinv(counts, [tail, 1 - tail]) / self.n_events
        bounds = [self.value * lower, self.value * upper]
        bounds += [bound for other in self.also_plausible for bound in other.interval(confidence)]
        return float(min(bounds)), float(max(bounds))


def is_time_terminated(record: Record) -> bool:
    """Say whether some survivor was taken off test other than at a failure."""
    used = record.weights > 0
    exits = record.times[used & ~record.events & (record.times > record.start)]
    # A row that another takes up is a unit that went on.
    exits = exits[~np.isin(exits, record.start[used])]
    if record.is_grouped:
        return exits.size > 0
    return not np.isin(exits, record.times[used & record.events]).all()
