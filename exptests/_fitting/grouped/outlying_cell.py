"""Find a single cell that the fit plainly misses. Tests of smooth departures can overlook one."""

import numpy as np
from scipy import special

from exptests._checks import BY_CHANCE
from exptests._data.sample import take
from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._recording.grouped_batch import expected_residuals
from exptests._recording.schemes import CommonCells

_MOST_CELLS = 100


def outlying_cell(fit: GroupedFit) -> str | None:
    """Describe the cell whose count of failures is too far from the hazard run up in it."""
    scheme, hazard = fit.scheme, fit.hazard
    if not isinstance(scheme, CommonCells) or scheme.watches:
        return None
    failed, alive = take(fit.fitted.batch.failed, 0), take(fit.fitted.batch.alive, 0)
    index = scheme.index((failed.lower + failed.upper) / 2)
    cells, kind = np.unique(index, return_inverse=True)
    # The fullest cells, and the ones after them, which may be empty.
    cells = cells[np.argsort(-np.bincount(kind, failed.counts), kind="stable")[:_MOST_CELLS]]
    cells = np.union1d(cells, cells + 1)
    own = hazard.of(failed.pattern)
    exits = expected_residuals(own.cumulative(failed.lower), own.cumulative(failed.upper))
    exits = np.append(exits, hazard.of(alive.pattern).cumulative(alive.times))
    everyone = hazard.of(np.append(failed.pattern, alive.pattern))
    counts = np.append(failed.counts, alive.counts)
    starts, ends = scheme.edge(cells), scheme.edge(cells + 1)
    before, through = (
        np.array([np.sum(counts * np.minimum(exits, everyone.cumulative(t))) for t in edges])
        for edges in (starts, ends)
    )
    seen = np.array([failed.counts[index == cell].sum() for cell in cells])
    expected = (through - before).clip(1e-300)
    chances = np.minimum(special.pdtr(seen, expected), special.gammainc(seen, expected))
    if 2 * chances[worst := chances.argmin()] * scheme.n_cells(fit.table) > BY_CHANCE:
        return None
    return (
        f"From {starts[worst]:g} to {ends[worst]:g} there are {seen[worst]:,.0f} failures where "
        f"the fit expects {expected[worst]:,.1f}, which chance does less than once in 10,000 tables"
    )
