"""The figures that ``plot()`` draws for a test, an adapter and a comparison."""

from typing import TYPE_CHECKING, Any

from exptests._lifetimes.registry import DISTRIBUTIONS
from exptests._plots import plot_diagnostics as diagnostics
from exptests._plots.fitted_inputs import evidence_of, single, tested
from exptests._plots.hazard_plot import plot_hazard
from exptests._plots.plot_style import grid, share_legend
from exptests._plots.probability_plot import draw_probability, plot_probability

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_A_TEST = diagnostics.plot_survival, plot_hazard, diagnostics.plot_total_time
_OF_A_DISTRIBUTION = plot_probability, plot_hazard, diagnostics.plot_survival
_OF_COX = diagnostics.plot_cumulative_hazard, diagnostics.plot_total_time, diagnostics.plot_process


def plot_panel(fitted: Any, *, level: float = 0.95) -> "Figure":
    """A figure of three plots that suit the test or the model, and of the null distribution."""
    from matplotlib import pyplot

    problem, result = evidence_of(fitted, level).problem, tested(fitted).result_
    plots, subject = _OF_A_TEST, ""
    if problem.model is not None:
        plots = _OF_A_DISTRIBUTION if problem.null_hazard else _OF_COX
        subject = f" of the {problem.model.name} model"
    figure, places = pyplot.subplots(2, 2, figsize=(10, 7.2), layout="constrained")
    for plot, ax in zip(plots, places.flat, strict=False):
        plot(fitted, ax=ax, level=level)
    diagnostics.plot_null_distribution(fitted, ax=places[1, 1], alpha=1 - level)
    figure.suptitle(f"{result.test}{subject}: p = {result.pvalue:.3g}")
    return figure


def plot_comparison(comparison: Any, *, level: float = 0.95) -> "Figure":
    """A figure of a `ModelComparison`: each model's probability plot, the best first."""
    if single(comparison) is comparison:
        raise ValueError(
            f"comparison is a {type(comparison).__name__}, not a ModelComparison: use its plot "
            "method, or plot_probability."
        )
    table = comparison.result_.table.dropna(subset="aic")
    figure, places = grid(len(table))
    for row, ax in zip(table.itertuples(), places, strict=True):
        draw_probability(check := comparison.checks_[row.model], ax, level)
        name, remark = check.result_.model, getattr(row, "note", "").partition(":")[0]
        name = name[0].upper() + name[1:] if row.model in DISTRIBUTIONS else row.model
        title = name + f" ({remark})" * bool(remark)
        ax.set_title(
            f"{title}\nAIC {row.aic:,.1f}, p = {row.pvalue:.2g}",
            fontsize="medium",
            parse_math=False,
        )
    share_legend(figure)
    figure.suptitle("Probability plots, the best fit first")
    return figure
