"""The null distribution, with the observed statistic."""

from typing import TYPE_CHECKING, Any

import numpy as np

from exptests._calibration.laws import ClosedLaw
from exptests.plots._style import BAND, DATA, MODEL, axes, evidence_of, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 50
# The share of the axes that the drawing takes; the legend has the rest.
_HEIGHT = 0.74


def plot_null_distribution(fitted: Any, *, ax: "Axes | None" = None, alpha: float = 0.05) -> "Axes":
    """The statistic's null law, its critical values at ``alpha``, and the observed value."""
    evidence_of(fitted)
    result = fitted.result_
    law, critical = result._law, np.ravel(result.critical_value(alpha))
    # The far tails are cut, since a heavy one would squeeze the rest into a single bar.
    if isinstance(law, ClosedLaw):
        edges = np.linspace(law.distribution.ppf(0.002), law.distribution.isf(0.002), _BINS + 1)
        shares = np.diff([law.distribution.cdf(edge) for edge in edges])
    else:
        counts, edges = np.histogram(
            law.draws, _BINS, tuple(np.quantile(law.draws, [0.001, 0.998]))
        )
        shares = counts / law.draws.size
    ax = axes(ax)
    ax.stairs(shares / np.diff(edges), edges, fill=True, color=BAND, label="Under the null")
    for index, value in enumerate(critical[np.isfinite(critical)]):
        label = None if index else f"{100 * alpha:g}% critical value"
        ax.axvline(value, ymax=_HEIGHT, color=MODEL, linestyle="--", label=label)
    ax.axvline(
        result.statistic,
        ymax=_HEIGHT,
        color=DATA,
        linewidth=2,
        label=f"Observed (p = {result.pvalue:.3g})",
    )
    ax.set_ylim(0, np.max(shares / np.diff(edges)) / _HEIGHT)
    return finish(ax, "Null distribution", "Statistic", "Density")
