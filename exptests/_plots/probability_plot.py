"""The probability plot: the percent failed by each age, on the fitted distribution's paper."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import interpolate

from exptests._calibration.problem import Problem
from exptests._design.new_rows import NewUnits
from exptests._lifetimes.hazard import Hazard
from exptests._lifetimes.weibull import Weibull
from exptests._messages import emit
from exptests._parameters import check_choice
from exptests._plots import plot_style as style
from exptests._plots.fitted_inputs import lifetimes_and_model, single
from exptests._prediction.predictor import Predictor
from exptests._prediction.quantities import Survival
from exptests._prediction.request import Confidence
from exptests._types import Array
from exptests._warnings import CalibrationWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The largest cumulative hazard that the paper shows, 99.9999999% failed; and the most that it
# shows for the sake of the line alone, 99.9%.
_TOP, _LINE_TOP = 20.7, 6.9
_MARGIN = 0.05
_MOST_TICKS, _CURVE_POINTS, _BOUND_POINTS = 13, 200, 11
_BOX = {"facecolor": "white", "edgecolor": "0.8", "alpha": 0.85, "linewidth": 0.5}
# In percent, in the order in which they get a place.
_TICKS = np.r_[
    10.0 ** np.arange(1, -9, -1),
    [50, 90, 99, 99.9, 99.99, 99.999, 99.9999],
    np.outer([5, 2], 10.0 ** np.arange(0, -9, -1)).ravel(),
    [20, 30, 70, 95, 80, 40, 60, 3, 0.3, 0.03],
]


def _percent(cumulative: Any) -> Array:
    return np.asarray(-100 * np.expm1(-cumulative))


@dataclass(frozen=True)
class _Paper:
    """A share's height is the log age by which the model has it failed, so the model is a line."""

    hazard: Hazard

    def height(self, percent: Any) -> Array:
        shares = np.ravel(percent).clip(1e-14, 100 - 1e-12) / 100
        ages = self.hazard.inverse(-np.log1p(-shares)).clip(1e-300, 1e300)
        return np.asarray(np.log(ages).reshape(np.shape(percent)))

    def percent(self, height: Any) -> Array:
        ages = np.exp(np.ravel(height).clip(-690, 690))
        with np.errstate(over="ignore"):
            return _percent(self.hazard.cumulative(ages).clip(max=30)).reshape(np.shape(height))

    def ticks(self, low: float, high: float) -> Array:
        least, chosen = np.ptp(self.height([low, high])) / _MOST_TICKS, np.empty(0)
        for tick in _TICKS[(low < _TICKS) & (high > _TICKS)]:
            if (np.abs(self.height(chosen) - self.height(tick)) > least).all():
                chosen = np.append(chosen, tick)
        return np.sort(chosen)


def _paper_of(hazard: Hazard) -> _Paper:
    """Return its own paper, or else that of the distribution it extends, or else Weibull paper."""
    if hazard.distribution.has_own_paper:
        return _Paper(hazard)
    plain = hazard.distribution.plain or Weibull()
    return _Paper(Hazard.at(plain, dict.fromkeys(plain.parameters, 0.0)))


def _padded(low: float, high: float) -> Array:
    margin = _MARGIN * (high - low) or 0.5
    return np.array([low - margin, high + margin])


def _lay_paper(ax: "Axes", hazard: Hazard, ages: Array, values: Array) -> None:
    """Set limits that hold these points, and as much of the line as does not squeeze them."""
    from matplotlib import ticker

    ax.set_xscale("log")
    ax.set_xlim(*np.exp(_padded(*np.log(hazard.age_at(np.array([ages.min(), ages.max()]))))))
    style.log_ticks(ax.xaxis)
    low = np.clip(ages.min(), values.min() / 5, values.min())
    high = max(values.max(), min(ages.max(), 20 * values.max(), _LINE_TOP))
    paper = _paper_of(hazard)
    limits = paper.percent(_padded(*paper.height(_percent(np.array([low, high])))))
    ax.set_yscale("function", functions=(paper.height, paper.percent))
    ax.set_ylim(*limits)
    ticks = paper.ticks(*limits).tolist()
    ax.yaxis.set_major_locator(
        ticker.FixedLocator(ticks) if len(ticks) > 2 else ticker.AutoLocator()
    )
    ax.yaxis.set_major_formatter(style.plain_number)
    ax.grid(color="0.5", alpha=0.25, linewidth=0.5)


def _bounds_on_line(problem: Problem, ages: Array, level: float) -> Array:
    """Return the pointwise confidence bounds of the cumulative hazard, shape (2, n_ages)."""
    if (model := problem.model) is None:
        if problem.null_rate is not None:
            raise ValueError(
                "band='confidence' is for a fitted line, and this test's rate is known: leave band "
                "at 'test', or fit again without rate."
            )
        return np.outer(problem.rate.interval(level), ages)
    unit = NewUnits.of(model.reference_unit.covariates)
    answers = Predictor(model, problem.seed).answer(Survival, ages, unit, Confidence(level))
    # The plot itself shows where the data end.
    emit(tuple(own for own in answers.messages if own.category is CalibrationWarning))
    return np.asarray(-np.log(answers.values[:, :0:-1].T.clip(1e-300)))


def _draw_bounds(ax: "Axes", problem: Problem, hazard: Hazard, level: float) -> None:
    """Resampled bounds are costly, so a smooth curve joins those at a few ages."""
    left, right = np.log(ax.get_xlim())
    knots, logs = (np.linspace(left, right, n) for n in (_BOUND_POINTS, _CURVE_POINTS))
    if not hazard.distribution.has_own_paper:
        # Even steps along the curve are close in age where it is steep, as after a threshold.
        heights = _paper_of(hazard).height(
            _percent(hazard.cumulative(np.exp(logs))).clip(*ax.get_ylim())
        )
        steps = np.hypot(np.diff(logs) / (right - left), np.diff(heights) / np.ptp(heights))
        lengths = np.append(0, np.cumsum(steps))
        knots = np.interp(np.linspace(0, lengths[-1], _BOUND_POINTS), lengths, logs)
    bounds = np.log(_bounds_on_line(problem, np.exp(knots), level).clip(1e-16, None))
    lower, upper = _percent(np.exp(interpolate.PchipInterpolator(knots, bounds, axis=1)(logs)))
    label = f"{100 * level:g}% pointwise confidence bounds"
    edges = (values.clip(*ax.get_ylim()) for values in (lower, upper))
    ax.fill_between(np.exp(logs), *edges, color=style.MODEL, alpha=0.15, linewidth=0, label=label)


def _caption(problem: Problem, hazard: Hazard) -> list[str]:
    """Return the parameters of the line that is drawn, and the numbers of units."""
    own, record, lines = hazard.distribution, problem.record, []
    linked = own.to_natural_parameters(*hazard.working)
    for (name, link), value in zip(own.parameters.items(), linked, strict=True):
        value = float(np.ravel(link.inverse(value))[0])
        lines.append(f"{name} {value:,.0f}" if 1e3 <= value < 1e7 else f"{name} {value:.4g}")
        if name in own.reciprocals:
            lines[-1] += f" ({own.reciprocals[name]} {1 / value:.4g})"
    suspended = max(record.n_observed - record.n_failures, 0)
    return [
        *lines,
        f"{record.n_failures:,} failures",
        f"{suspended:,} suspension{'s' * (suspended != 1)}",
    ]


def draw_probability(
    fitted: Any, ax: "Axes | None", level: float, band: str = "test", remarks: Iterable[str] = ()
) -> "Axes":
    lifetimes, hazard = lifetimes_and_model(fitted, level)
    problem, curve, ax = lifetimes.problem, lifetimes.cumulative(level), style.axes(ax)
    (ages, values), early, full = curve.points, curve.points[0] <= 0, curve.points[1] > _TOP
    shown = ~early & ~full
    span = np.append(ages[~early], curve.end)
    _lay_paper(ax, hazard, span, values[~full] if not full.all() else span)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()

    def place(ages: Array, values: Array) -> tuple[Array, Array]:
        return hazard.age_at(ages).clip(1e-300, 1e300), _percent(values).clip(bottom, top)

    if band == "confidence":
        _draw_bounds(ax, problem, hazard, level)
    else:
        edges = zip(curve.above, curve.below, strict=True)
        outline = (np.append(one, other[::-1]) for one, other in edges)
        ax.fill(*place(*outline), **style.band_style(level, lifetimes.approximate))
    line = np.clip(_percent(hazard.cumulative(np.array([left, right]))), bottom, top)
    line, is_straight = -np.log1p(-line / 100), hazard.distribution.has_own_paper
    if not is_straight:
        line = hazard.cumulative(np.geomspace(hazard.age_at(line[:1])[0], right, _CURVE_POINTS))
        line = line[_percent(line) <= top]
    ax.plot(*place(line, line), **style.model_style(problem))
    x, y = place(ages, values)
    ax.plot(x[shown], y[shown], "o", markersize=3.5, color=style.DATA, label="Failures")
    # Neither an age of zero nor 100% has a place on the paper, so these point off its edge.
    for beyond, marker in ((early, "<"), (full & ~early, "^")):
        if beyond.any():
            ax.plot(x[beyond].clip(left), y[beyond], marker, color=style.DATA, clip_on=False)
    if curve.end > ages[-1] and not full[-1]:
        ax.plot(*place(np.array([ages[-1], curve.end]), values[[-1, -1]]), ":", color=style.DATA)
    name = "exponential" if problem.model is None else problem.model.name
    paper = _paper_of(hazard).hazard.distribution.name
    kind = "probability plot" if is_straight else f"fit on {paper} paper"
    title = f"{name[0].upper()}{name[1:]} {kind}"
    caption = "\n".join([*_caption(problem, hazard), *remarks])
    ax.text(
        0.03, 0.97, caption, transform=ax.transAxes, va="top", fontsize=8, bbox=_BOX, zorder=1.9
    )
    style.name_axes(ax, title, style.age_label(problem), "Percent failed")
    return ax


def plot_probability(
    fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95, band: str = "test"
) -> "Axes":
    """The percent failed by each age, on paper that makes the fitted distribution a straight line.

    ``fitted`` is a test, for exponential paper; a `LifetimeModel` or a check of one, for that
    model's; or a `ModelComparison`, for its best model's. Exact failures are at their median
    ranks, and grouped ones on Turnbull's curve. A dotted line runs on to the last survivor. With
    covariates, each age is rescaled to a unit with the mean covariates of those that failed. A
    distribution with no paper of its own is a curve on that of the one it extends, or on Weibull
    paper. A box gives the line's parameters, the numbers of failures and suspensions, and any
    p-value.

    With ``band="test"``, the points stay inside the band if the model is right. With
    ``band="confidence"``, it is the two-sided confidence bounds on the line, from
    `LifetimeModel.survival`.
    """
    check_choice("band", band, ("test", "confidence"))
    result = getattr(single(fitted), "result_", None)
    remarks = [] if result is None else [f"p = {result.pvalue:.2g}"]
    return style.add_legend(draw_probability(fitted, ax, level, band, remarks))
