"""Which systems differ from the rest, in a table and in plain words."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from exptests._processes.system_scores import Fleet, deviances
from exptests._processes.watching import Watched
from exptests._types import Array

_LEVEL, _MOST_NAMED, _MOST_SUSPECTS = 0.05, 5, 100
# The share of the systems' deviance past its expectation that age must explain, to be the cause.
_BY_AGE, _CLEAR_GAIN = 0.6, 6.0


def _pvalues(counts: Array, expected: Array, stopped: Array, totals: tuple[float, float]) -> Array:
    """Return the two-sided binomial p-value of each system's count, against the rest's."""
    shares, others = (expected / totals[1]).clip(0, 1), totals[0] - counts
    above = special.betainc(counts.clip(1), others + 1, shares) ** (counts > 0)
    # Where the count was set and the time was random, the lower tail has one event fewer.
    below = special.betainc(others.clip(1), counts + 1 - stopped, 1 - shares) ** (others > 0)
    return np.asarray((2 * np.minimum(above, below)).clip(max=1))


def _outliers(fleet: Fleet) -> list[tuple[int, float]]:
    """Return the systems that stand out, each with the count that the rest would give it.

    They are set aside one by one, so that a very bad one does not make all the others look good.
    """
    history, expected = fleet.history, fleet.expected
    counts, found = history.totals, []
    suspects = np.argsort(-deviances(counts, expected))[:_MOST_SUSPECTS]
    totals = np.array([counts.sum(), expected.sum()])
    for n_left in range(counts.size, max(counts.size - _MOST_NAMED - 1, counts.size // 2), -1):
        own = counts[suspects], expected[suspects]
        pvalues = _pvalues(*own, history.stopped[suspects], (totals[0], totals[1]))
        # Of two equal p-values, as two systems have, take the one with too many events.
        at = np.lexsort((own[1] - own[0], pvalues * (1 + 1e-9 * (own[0] < own[1]))))[0]
        if pvalues[at] * n_left > _LEVEL:
            break
        found.append(int(suspects[at]))
        totals, suspects = totals - [own[0][at], own[1][at]], np.delete(suspects, at)
    return [(system, expected[system] * totals[0] / totals[1]) for system in found]


def _explained_by_age(fleet: Fleet) -> bool:
    """Say whether the systems differ mostly in having been watched at different ages."""
    if (history := fleet.history).power_law:
        return False
    aged = Fleet(replace(history, power_law=True), fleet.weights)
    before, after = (deviances(history.totals, one.expected).sum() for one in (fleet, aged))
    needed = max(_CLEAR_GAIN, _BY_AGE * (before - min(history.counts.size, history.totals.sum())))
    # Unequal rates with windows that depend on them look the same, but not within the systems.
    own, pooled = aged.history.shape, aged.shape
    assert own is not None
    assert pooled is not None
    information = np.sum(history.counts * history.windows.moments(pooled).variance)
    return bool(before - after > needed and (own - pooled) ** 2 * information < _CLEAR_GAIN)


def systems_finding(watched: Watched, spread: float, power_law_call: str) -> str:
    fleet, history = watched.fleet, watched.history
    if _explained_by_age(fleet):
        return (
            "The systems differ in their rates, as they would if the rate changed with age, since "
            f"they were watched at different ages. Try a power law.\n    {power_law_call}"
        )
    named, outliers = [], _outliers(fleet)
    for system, expected in outliers[:_MOST_NAMED]:
        count = int(history.totals[system])
        named.append(
            f"{watched.log.name(history.systems[system])} had {count:,} "
            f"event{'s' * (count != 1)} ({expected:,.{int(expected < 100)}f} expected)"
        )
    if named:
        more = ", and others stand out too" * (len(outliers) > _MOST_NAMED)
        which = f"Against the rest of the fleet, {'; '.join(named)}{more}."
    else:
        excess = (history.totals - fleet.expected) / np.sqrt(fleet.expected + 1)
        worst, best = (
            watched.log.name(history.systems[i]) for i in (excess.argmax(), excess.argmin())
        )
        which = f"No single one stands out: {worst} is the worst, and {best} the best."
    size = f", typically by about {spread:.0%}" * (spread >= 0.005)
    return (
        f"The systems differ in their rates{size}. {which} The MTBF's interval is then too narrow: "
        "compare their use and repairs, or quote the mean count, whose bounds allow for this.\n"
        "    check.by_system()\n    check.mean_cumulative()"
    )


def systems_table(watched: Watched) -> pd.DataFrame:
    fleet, history, labels = watched.fleet, watched.history, watched.log.labels
    counts, expected, exposure = history.totals, fleet.expected, history.windows.length
    pvalues = _pvalues(counts, expected, history.stopped, (counts.sum(), expected.sum()))
    with np.errstate(divide="ignore"):
        columns = {
            "events": counts,
            "expected": expected,
            "exposure": exposure,
            "mtbf": exposure / counts,
        }
    index = pd.Index(history.systems if labels is None else labels[history.systems], name="system")
    table = pd.DataFrame(columns | {"adjusted_pvalue": (pvalues * counts.size).clip(max=1)}, index)
    return table.iloc[np.argsort(pvalues, kind="stable")]
