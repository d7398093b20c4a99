"""What a cell's alternative and tests do on a fixed probe.

A user's code can change through any helper, global or file, so it is run rather than read.
"""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from exptests._calibration.simulation import batch_sizes
from exptests._data.sample import Sample
from exptests._data.total_time import by_event_count
from exptests._power.cell import Cell, Job, accepts
from exptests._statistics.base import GoFTest, own_parameters
from exptests._statistics.procedure import describe
from exptests._work.seeds import Seed

# The null, which sets the critical values, and departures far from it either way.
_WEIBULL_SHAPES = (1.0, 1.0, 0.3, 1.0, 4.0, 1.0, 0.7, 1.5)
_FEWEST_ROWS = 16


def _settings(test: GoFTest) -> str:
    """Return the test's plain parameters.

    Those that are objects have no stable text, and show in the statistic instead.
    """
    plain = {k: v for k, v in own_parameters(test).items() if isinstance(v, Number | str)}
    return repr((plain, test.tail, test.min_samples, test.method, test.censoring, test.rate))


def behaviour(job: Job, cell: Cell) -> Iterator[Any]:
    """Yield values that change whenever the cell's counts are likely to."""
    rng = Seed(0).generator()
    size = batch_sizes(max(job.n_replications // 10, _FEWEST_ROWS), cell.n)[0]
    drawn = cell.draw(size, rng)
    others = rng.weibull(np.resize(_WEIBULL_SHAPES, (size, 1)), (size, cell.n))
    yield from (cell.label, drawn.times, drawn.events)
    yield from map(_settings, job.tests)
    tests = [(pair[0], cell.transform(*pair)) for pair in map(describe, job.tests)]
    for n_events, group in [*by_event_count(drawn), (cell.n, Sample(others))]:
        for statistic, transform in tests:
            if accepts(statistic, n_events):
                yield replace(transform, n_events=n_events).evaluate(statistic.evaluate, group)
