"""Plots of a model check: the shapes of the effects, and sums of the martingale residuals."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sklearn.exceptions import NotFittedError

from exptests._parameter_checks import check_number
from exptests._report.plots import style
from exptests._report.plots.probability_plot import draw_probability
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 6
# The characters that fit across one panel.
_WRAP: dict[str, Any] = {"width": 42, "break_on_hyphens": False}


@dataclass(frozen=True, eq=False)
class CurveAxes:
    """Where a curve is drawn, and what it is called. ``model`` is its value under the model."""

    x: Array
    title: str
    xlabel: str
    ylabel: str
    model: float | Array = 0.0
    steps: bool = True
    # A logarithmic axis would bend a straight effect, and hide the shape that is to be judged.
    may_be_logarithmic: bool = True


@dataclass(frozen=True, eq=False)
class Curve:
    frame: CurveAxes
    observed: Array
    lower: Array
    upper: Array
    approximate: bool


def _curves_of(check: Any, level: float) -> Any:
    if not hasattr(check, "_curves_"):
        raise NotFittedError(
            f"check={check!r} is not a fitted ModelCheck: call fit, and pass the estimator itself "
            "rather than its result_."
        )
    check_number("level", level, below=1)
    return check._curves_


def _draw(curve: Curve, ax: "Axes", level: float) -> "Axes":
    frame, x = curve.frame, curve.frame.x
    step: Any = "post" if frame.steps else None
    band = style.band_style(level, curve.approximate)
    ax.fill_between(x, curve.lower, curve.upper, step=step, **band)
    ax.plot(x, frame.model + 0 * x, color=style.MODEL, linestyle="--", label="Model")
    drawn = "steps-post" if frame.steps else "default"
    marker = "o" if x.size < 10 else ""
    ax.plot(x, curve.observed, color=style.DATA, drawstyle=drawn, marker=marker, label="Data")
    if frame.may_be_logarithmic and style.is_crowded(x):
        ax.set_xscale("log")
        style.log_ticks(ax.xaxis)
    style.name_axes(ax, frame.title, frame.xlabel, frame.ylabel)
    return ax


def _single(curves: Any, wanted: Any, ax: "Axes | None", level: float) -> "Axes":
    (curve,) = curves.with_bands([wanted], level)
    return style.add_legend(_draw(curve, style.axes(ax), level))


@entry_point
def plot_effect_over_time(
    check: Any, covariate: str, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """A covariate's log hazard ratio as a smooth curve in time, against the model's constant.

    ``covariate`` is a label of ``coef_``, or a term, of which the least steady column is drawn.
    """
    curves = _curves_of(check, level)
    return _single(curves, curves.effect(covariate), ax, level)


@entry_point
def plot_effect_by_covariate(
    check: Any, covariate: str, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """The shape of a number's effect as a smooth curve, against the model's line or spline.

    Both are relative to the mean unit. A curve that levels off asks for a logarithm, one bend for
    a square, and more for a spline.
    """
    curves = _curves_of(check, level)
    return _single(curves, curves.form(covariate), ax, level)


@entry_point
def plot_residuals_over_time(
    check: Any, covariate: str | None = None, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """The sum so far of a covariate's Schoenfeld residuals, which rises while its effect is above
    the model's.

    With no ``covariate``, for a parametric model: observed less expected failures so far.
    """
    curves = _curves_of(check, level)
    return _single(curves, curves.over_time(covariate), ax, level)


@entry_point
def plot_residuals_by_covariate(
    check: Any, covariate: str, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """Observed less expected failures, among the units up to each value of a covariate.

    It rises over values where the model's risk is too low. ``"a:b"`` gives a product of two.
    """
    curves = _curves_of(check, level)
    return _single(curves, curves.by_covariate(covariate), ax, level)


@entry_point
def plot_residuals_by_predictor(
    check: Any, *, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """Observed less expected failures, among the units up to each value of x·coef."""
    curves = _curves_of(check, level)
    return _single(curves, curves.by_predictor(), ax, level)


@entry_point
def plot_findings(check: Any, *, level: float = 0.95) -> "Figure":
    """A figure of a `ModelCheck`'s strongest findings, up to six plots, the worst first.

    A parametric model's probability plot leads, unless another check rejects the model.
    """
    curves, result = _curves_of(check, level), check.result_
    adjusted = result.table.adjusted_pvalue
    panels = curves.panels(_MOST_PANELS, int((adjusted <= 1 - level).sum()))
    drawn = iter(curves.with_bands([wanted for _, wanted in panels if wanted], level))
    figure, places = style.grid(len(panels))
    for (row, wanted), ax in zip(panels, places, strict=True):
        if wanted:
            _draw(next(drawn), ax, level)
        else:
            draw_probability(check, ax, level)
        ax.xaxis.label.set_text(textwrap.fill(ax.get_xlabel(), **_WRAP))
        title = f"{textwrap.fill(ax.get_title(), **_WRAP)}\nadjusted p = {adjusted[row]:.2g}"
        ax.set_title(title, fontsize="medium", parse_math=False)
    style.share_legend(figure)
    figure.suptitle(f"ModelCheck of the {result.model} model: p = {result.pvalue:.3g}")
    return figure
