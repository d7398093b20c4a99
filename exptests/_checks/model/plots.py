"""The public plots of a model check: smooth effects, and sums of the martingale residuals.

The curves and their bands are computed in `curves.py`, and are only drawn here.
"""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import NotFittedError

from exptests._checks.model.curves import Curve, CurveRequest, Curves
from exptests._parameter_checks import check_number
from exptests._report.plots import style
from exptests._report.plots.probability_plot import draw_probability
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS = 6
_CHARACTERS_ACROSS_PANEL = 42


@entry_point
def plot_effect_over_time(
    check: Any, covariate: str, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """A covariate's log hazard ratio as a smooth curve in time, against the model's constant.

    ``covariate`` is a label of ``coef_``, or a term. Of a term's columns, the one whose effect
    changes most clearly is drawn.
    """
    curves = _curves_of(check, level)
    return _plot_one(curves, curves.effect_over_time(covariate), ax, level)


@entry_point
def plot_effect_by_covariate(
    check: Any, covariate: str, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """A numeric covariate's effect as a smooth curve, against the model's line or spline.

    Both are relative to the mean unit. A curve that levels off asks for a logarithm, one bend for
    a square, and more for a spline.
    """
    curves = _curves_of(check, level)
    return _plot_one(curves, curves.effect_by_covariate(covariate), ax, level)


@entry_point
def plot_residuals_over_time(
    check: Any, covariate: str | None = None, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """The cumulative sum over time of a covariate's Schoenfeld residuals.

    It rises while the covariate's effect is above the model's. With no ``covariate``, for a
    parametric model, it is the observed less the expected failures so far.
    """
    curves = _curves_of(check, level)
    return _plot_one(curves, curves.residuals_over_time(covariate), ax, level)


@entry_point
def plot_residuals_by_covariate(
    check: Any, covariate: str, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """Observed less expected failures, among the units up to each value of a covariate.

    It rises over values where the model's risk is too low. ``"a:b"`` gives a product of two.
    """
    curves = _curves_of(check, level)
    return _plot_one(curves, curves.residuals_by_covariate(covariate), ax, level)


@entry_point
def plot_residuals_by_predictor(
    check: Any, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """Observed less expected failures, among the units up to each value of x·coef."""
    curves = _curves_of(check, level)
    return _plot_one(curves, curves.residuals_by_predictor(), ax, level)


@entry_point
def plot_findings(check: Any, *, level: float = 0.95) -> "Figure":
    """A figure of a `ModelCheck`'s strongest findings, up to six plots, the worst first.

    A parametric model's probability plot leads, unless another check rejects the model.
    """
    curves, result = _curves_of(check, level), check.result_
    pvalues = result.table.adjusted_pvalue
    panels = curves.panels(_MAX_PANELS, n_rejected=int((pvalues <= 1 - level).sum()))
    requests = [request for _, request in panels if request is not None]
    computed = iter(curves.with_bands(requests, level))
    figure, grid = style.grid(len(panels))
    for (row, request), ax in zip(panels, grid, strict=True):
        if request is None:
            draw_probability(check, ax, level)
        else:
            _draw(next(computed), ax, level)
        ax.xaxis.label.set_text(_wrapped(ax.get_xlabel()))
        title = f"{_wrapped(ax.get_title())}\nadjusted p = {pvalues[row]:.2g}"
        ax.set_title(title, fontsize="medium", parse_math=False)
    style.share_legend(figure)
    figure.suptitle(f"ModelCheck of the {result.model} model: p = {result.pvalue:.3g}")
    return figure


def _curves_of(check: Any, level: float) -> Curves:
    """Validate the arguments that all the plots take, and return the check's curves."""
    if not hasattr(check, "_curves_"):
        raise NotFittedError(
            f"check={check!r} is not a fitted ModelCheck: call fit, and pass the estimator itself "
            "rather than its result_."
        )
    check_number("level", level, below=1)
    curves: Curves = check._curves_
    return curves


def _plot_one(curves: Curves, request: CurveRequest, ax: "Axes | None", level: float) -> "Axes":
    (curve,) = curves.with_bands([request], level)
    ax = style.axes(ax)
    _draw(curve, ax, level)
    return style.add_legend(ax)


def _draw(curve: Curve, ax: "Axes", level: float) -> None:
    axes, x = curve.axes, curve.axes.x
    band = style.band_style(level, curve.approximate)
    ax.fill_between(x, curve.lower, curve.upper, step="post" if axes.steps else None, **band)
    ax.plot(x, np.full(x.shape, axes.model), color=style.MODEL, linestyle="--", label="Model")
    drawstyle = "steps-post" if axes.steps else "default"
    marker = "o" if x.size < 10 else ""
    ax.plot(x, curve.observed, color=style.DATA, drawstyle=drawstyle, marker=marker, label="Data")
    if axes.may_be_logarithmic and style.is_crowded(x):
        ax.set_xscale("log")
        style.log_ticks(ax.xaxis)
    style.name_axes(ax, axes.title, axes.xlabel, axes.ylabel)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _CHARACTERS_ACROSS_PANEL, break_on_hyphens=False)
