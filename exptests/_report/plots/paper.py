"""Probability paper: its scales, its limits, and the points, lines and bounds on it.

The paper shows the percent failed against log age, on a scale that makes a distribution a straight
line. Ages arrive here in the user's unit of time, and heights as cumulative hazards.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate

from exptests._distributions.base import Hazard
from exptests._distributions.weibull import Weibull
from exptests._intervals.populations import Points
from exptests._messages import Messages, emit
from exptests._report.plots import style
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# The largest cumulative hazard that the paper shows for a point, at which 99.9999999% have failed,
# and the largest that it shows for the sake of the line alone, at which 99.9% have.
MAX_HAZARD_OF_POINT, MAX_HAZARD_OF_LINE = 20.7, 6.9
_MAX_TICKS = 13
_N_CURVE_POINTS = 400
# In percent. A tick is drawn if those before it in this list have left room for it.
_CANDIDATE_TICKS = np.r_[
    10.0 ** np.arange(1, -9, -1),
    [50, 90, 99, 99.9, 99.99, 99.999, 99.9999],
    np.outer([5, 2], 10.0 ** np.arange(0, -9, -1)).ravel(),
    [20, 30, 70, 95, 80, 40, 60, 3, 0.3, 0.03],
]


def percent_failed(cumulative: Array) -> Array:
    return np.asarray(-100 * np.expm1(-cumulative))


@dataclass(frozen=True)
class _ProbabilityPaper:
    """A vertical scale on which a distribution is a straight line against log age.

    The height of a percent is the log of the age by which that percent fails under ``hazard``.
    """

    hazard: Hazard

    def height(self, percent: ArrayLike) -> Array:
        shares = np.ravel(percent).clip(1e-14, 100 - 1e-12) / 100
        ages = self.hazard.inverse(-np.log1p(-shares)).clip(1e-300, 1e300)
        return np.asarray(np.log(ages).reshape(np.shape(percent)))

    def percent(self, height: ArrayLike) -> Array:
        ages = np.exp(np.ravel(height).clip(-690, 690))
        return percent_failed(self.hazard.cumulative(ages).clip(max=30)).reshape(np.shape(height))

    def ticks(self, low: float, high: float) -> Array:
        """Return round percents between these limits, far enough apart to be labelled."""
        min_gap, ticks = np.ptp(self.height([low, high])) / _MAX_TICKS, np.empty(0)
        for tick in _CANDIDATE_TICKS[(low < _CANDIDATE_TICKS) & (high > _CANDIDATE_TICKS)]:
            if (np.abs(self.height(ticks) - self.height(tick)) > min_gap).all():
                ticks = np.append(ticks, tick)
        return np.sort(ticks)


def paper_for(hazard: Hazard) -> _ProbabilityPaper:
    """Return the distribution's own paper, or that of the one it extends, or else Weibull's."""
    if hazard.distribution.has_probability_paper:
        return _ProbabilityPaper(hazard)
    distribution = hazard.distribution.plain or Weibull()
    return _ProbabilityPaper(Hazard.at(distribution, dict.fromkeys(distribution.parameters, 0.0)))


def paper_title(name: str, hazard: Hazard) -> str:
    """Return the title of a probability plot of the model with this name."""
    if hazard.distribution.has_probability_paper:
        return f"{style.capitalised(name)} probability plot"
    return f"{style.capitalised(name)} fit on {paper_for(hazard).hazard.distribution.name} paper"


def set_up_paper(ax: "Axes", hazard: Hazard, ages: Array, cumulative: Array) -> None:
    """Set the scales of this hazard's paper, with limits that hold these ages and heights."""
    from matplotlib import ticker

    ax.set_xscale("log")
    ax.set_xlim(*np.exp(style.with_margins(np.log(ages))))
    style.log_ticks(ax.xaxis)

    paper = paper_for(hazard)
    limits = paper.percent(style.with_margins(paper.height(percent_failed(cumulative))))
    ax.set_yscale("function", functions=(paper.height, paper.percent))
    ax.set_ylim(*limits)
    ticks = paper.ticks(*limits).tolist()
    locator = ticker.FixedLocator(ticks) if len(ticks) > 2 else ticker.AutoLocator()
    ax.yaxis.set_major_locator(locator)
    ax.yaxis.set_major_formatter(style.plain_number)
    ax.grid(**style.GRID)


def draw_points(ax: "Axes", points: Points, color: str, **options: Any) -> None:
    """Draw the failures, and a dotted line from the last of them to the end of observation."""
    x, y = points.ages.clip(max=1e300), percent_failed(points.hazards).clip(*ax.get_ylim())
    at_age_zero, all_failed = x <= 0, points.hazards > MAX_HAZARD_OF_POINT
    on_paper, left = ~at_age_zero & ~all_failed, ax.get_xlim()[0]
    markers: dict[str, Any] = {"marker": "o", "markersize": 3.5, "linestyle": "none"}
    ax.plot(x[on_paper], y[on_paper], color=color, **markers | options)
    # Neither an age of zero nor 100% has a place on the paper, so these point off its edge.
    for off_paper, marker in ((at_age_zero, "<"), (all_failed & ~at_age_zero, "^")):
        if off_paper.any():
            ax.plot(x[off_paper].clip(left), y[off_paper], marker, color=color, clip_on=False)
    if x.size and points.end > x[-1] and not all_failed[-1]:
        ax.plot([max(x[-1], 1e-300), points.end], y[[-1, -1]], ":", color=color)


def draw_curve(ax: "Axes", cumulative: Callable[[Array], Array], **options: Any) -> "Line2D":
    """Draw a cumulative hazard across the paper, on which it need not be straight."""
    ages = np.geomspace(*ax.get_xlim(), _N_CURVE_POINTS)
    return ax.plot(ages, percent_failed(cumulative(ages)), **options)[0]


def draw_bounds(
    ax: "Axes",
    hazard: Hazard,
    bounds_at: Callable[[Array], tuple[Array, Messages]],
    n_knots: int,
    **options: Any,
) -> None:
    """Shade the pointwise bounds on a hazard's line, which ``bounds_at`` gives at any ages.

    Resampled bounds are costly, so those at ``n_knots`` ages are interpolated, in log H against log
    age. The knots are at even steps along the line, and so are close in age where it is steep.
    """
    (left, right), limits = np.log(ax.get_xlim()), ax.get_ylim()
    log_ages = np.linspace(left, right, _N_CURVE_POINTS)
    heights = ax.yaxis.get_transform().transform
    line = heights(percent_failed(hazard.cumulative(np.exp(log_ages))).clip(*limits))
    rises = np.diff(line) / np.ptp(heights(np.array(limits)))
    arc_lengths = np.append(0, np.cumsum(np.hypot(np.diff(log_ages) / (right - left), rises)))
    knots = np.interp(np.linspace(0, arc_lengths[-1], n_knots), arc_lengths, log_ages)
    bounds, messages = bounds_at(np.exp(knots))
    emit(messages)
    log_bounds = interpolate.PchipInterpolator(knots, np.log(bounds.clip(1e-16, None)), axis=1)
    lower, upper = percent_failed(np.exp(log_bounds(log_ages))).clip(*limits)
    ax.fill_between(np.exp(log_ages), lower, upper, **options)
