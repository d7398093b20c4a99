"""What a cell's alternative and tests do on a fixed probe.

A user's code can change through any helper, global or file, so it is run rather than read.
"""

from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np

from exptests._base import GoFTest
from exptests._calibration.simulation import batch_sizes
from exptests._data.sample import Sample
from exptests._data.total_time import by_event_count
from exptests._data.treatments import Treatment
from exptests._power.cell import Cell, Plan, accepts
from exptests._work.seeds import Seed

# The null, which sets the critical values, and departures far from it either way.
_WEIBULL_SHAPES = (1.0, 1.0, 0.3, 1.0, 4.0, 1.0, 0.7, 1.5)
_FEWEST_ROWS = 16


def _settings(test: GoFTest) -> str:
    """Parameters that are objects have no stable text, and show in the statistic instead."""
    plain = {k: v for k, v in test._own_parameters().items() if isinstance(v, Number | str)}
    return repr((plain, test.tail, test.min_samples, test.method, test.censoring))


def behaviour(plan: Plan, cell: Cell) -> Iterator[Any]:
    """Values that change whenever the cell's counts are likely to."""
    rng = Seed(0).generator()
    size = batch_sizes(max(plan.n_replications // 10, _FEWEST_ROWS), cell.n)[0]
    drawn = cell.draw(size, rng)
    others = rng.weibull(np.resize(_WEIBULL_SHAPES, (size, 1)), (size, cell.n))
    yield from (cell.label, drawn.times, drawn.events)
    yield from map(_settings, plan.tests)
    for n_events, group in [*by_event_count(drawn), (cell.n, Sample(others))]:
        for test in plan.tests:
            if accepts(test, n_events):
                yield Treatment(cell.treatment(test), n_events).evaluate(test._evaluate, group)
