"""The panel that ``plot()`` draws."""

from typing import TYPE_CHECKING, Any

from exptests.plots._diagnostics import (
    plot_cumulative_hazard,
    plot_process,
    plot_survival,
    plot_total_time,
)
from exptests.plots._null import plot_null_distribution
from exptests.plots._style import evidence_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_panel(fitted: Any, *, level: float = 0.95) -> "Figure":
    """A figure of four plots: the fit, total time on test, the process and the null law."""
    from matplotlib import pyplot

    model = evidence_of(fitted).problem.model
    figure, grid = pyplot.subplots(2, 2, figsize=(9, 6.6), layout="constrained")
    first = plot_survival if model is None else plot_cumulative_hazard
    for plot, ax in zip((first, plot_total_time, plot_process), grid.flat, strict=False):
        plot(fitted, ax=ax, level=level)
    plot_null_distribution(fitted, ax=grid[1, 1], alpha=1 - level)
    subject = "" if model is None else f" on the residuals of the {model.name} model"
    figure.suptitle(f"{fitted.result_.test}{subject}: p = {fitted.result_.pvalue:.3g}")
    return figure
