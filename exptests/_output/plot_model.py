"""Plots of a model check: each effect over time, and sums of the martingale residuals."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import NotFittedError

from exptests._checks import check_number
from exptests._output.plot_diagnostics import plot_cumulative_hazard
from exptests._output.plot_style import DATA, MODEL, axes, band_style
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 6
# An axis is logarithmic if half of the points would crowd into this share of it.
_CROWDED = 0.25


@dataclass(frozen=True, eq=False)
class Frame:
    """Where a curve is drawn, and what it is called. ``model`` is its value under the model."""

    x: Array
    title: str
    xlabel: str
    ylabel: str
    model: float = 0.0
    steps: bool = True


@dataclass(frozen=True, eq=False)
class Curve:
    frame: Frame
    observed: Array
    lower: Array
    upper: Array


def _curves_of(check: Any, level: float) -> Any:
    if not hasattr(check, "_curves_"):
        raise NotFittedError(
            f"check={check!r} is not a fitted ModelCheck: call fit, and pass the estimator itself "
            "rather than its result_."
        )
    check_number("level", level, below=1)
    return check._curves_


def _draw(curve: Curve, ax: "Axes", level: float) -> "Axes":
    from matplotlib import ticker

    frame, x = curve.frame, curve.frame.x
    step: Any = "post" if frame.steps else None
    ax.fill_between(x, curve.lower, curve.upper, step=step, **band_style(level))
    ax.axhline(frame.model, color=MODEL, linestyle="--", label="Model")
    style = "steps-post" if frame.steps else "default"
    marker = "o" if x.size < 10 else ""
    ax.plot(x, curve.observed, color=DATA, drawstyle=style, marker=marker, label="Data")
    if x[0] > 0 and x[-1] > 20 * x[0] and np.median(x) < _CROWDED * x[-1]:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    # A label of the user's may have dollar signs.
    ax.set_title(frame.title, parse_math=False)
    ax.set_xlabel(frame.xlabel, parse_math=False)
    ax.set_ylabel(frame.ylabel, parse_math=False)
    return ax


def _single(curves: Any, wanted: Any, ax: "Axes | None", level: float) -> "Axes":
    (curve,) = curves.with_bands([wanted], level)
    ax = _draw(curve, axes(ax), level)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low))
    ax.legend(
        loc="upper center",
        ncols=3,
        fontsize="small",
        frameon=False,
        columnspacing=1,
        handlelength=1.2,
    )
    return ax


def plot_effect_over_time(
    check: Any, covariate: str, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """A covariate's log hazard ratio as a smooth curve in time, against the model's constant.

    ``covariate`` is a label of ``coef_``, or a term, of which the least steady column is drawn.
    """
    curves = _curves_of(check, level)
    return _single(curves, curves.effect(covariate), ax, level)


def plot_residuals_over_time(
    check: Any, covariate: str | None = None, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """The sum so far of a covariate's Schoenfeld residuals, which rises while its effect is above
    the model's.

    With no ``covariate``, for a parametric model: observed less expected failures so far.
    """
    curves = _curves_of(check, level)
    return _single(curves, curves.over_time(covariate), ax, level)


def plot_residuals_by_covariate(
    check: Any, covariate: str, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """Observed less expected failures, among the units up to each value of a covariate.

    It rises over values where the model's risk is too low. ``"a:b"`` gives a product of two.
    """
    curves = _curves_of(check, level)
    return _single(curves, curves.by_covariate(covariate), ax, level)


def plot_residuals_by_predictor(
    check: Any, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """Observed less expected failures, among the units up to each value of x·coef."""
    curves = _curves_of(check, level)
    return _single(curves, curves.by_predictor(), ax, level)


def plot_findings(check: Any, *, level: float = 0.95) -> "Figure":
    """A figure of a `ModelCheck`'s strongest findings, up to six plots, the worst first."""
    from matplotlib import pyplot

    curves, result = _curves_of(check, level), check.result_
    panels = curves.panels(_MOST_PANELS)
    drawn = iter(curves.with_bands([wanted for _, wanted in panels if wanted], level))
    n_rows = 1 + (len(panels) > 3)
    n_columns = -(-len(panels) // n_rows)
    figure = pyplot.figure(
        figsize=(0.8 + 3.7 * n_columns, 0.8 + 3.2 * n_rows), layout="constrained"
    )
    adjusted = result.table.adjusted_pvalue
    for place, (row, wanted) in enumerate(panels, start=1):
        ax = figure.add_subplot(n_rows, n_columns, place)
        if wanted:
            handles = _draw(next(drawn), ax, level).get_legend_handles_labels()
        else:
            plot_cumulative_hazard(check, ax=ax, level=level).set_title("Distribution")
            for legend in filter(None, [ax.get_legend()]):
                legend.remove()
        title = f"{ax.get_title()}\nadjusted p = {adjusted[row]:.2g}"
        ax.set_title(title, fontsize="medium", parse_math=False)
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"ModelCheck of the {result.model} model: p = {result.pvalue:.3g}")
    return figure
