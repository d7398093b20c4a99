"""The probability plot: the percent failed by each age, on the fitted distribution's paper.

The figure of a fitted model: its line on probability paper, and its covariates' ratios.

The figures that ``plot()`` draws for a test, an adapter and a comparison.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import interpolate

from exptests._design.new_rows import NewUnits
from exptests._distributions.base import Hazard
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._distributions.weibull import Weibull
from exptests._exceptions import CalibrationWarning
from exptests._intervals.parameters import Estimates
from exptests._intervals.predictor import Predictor
from exptests._intervals.quantities import Confidence, Survival
from exptests._messages import emit
from exptests._parameter_checks import check_choice
from exptests._pvalues.problem import Problem
from exptests._report.plots import lifetime_plots as diagnostics
from exptests._report.plots import style
from exptests._report.plots.lifetime_plots import (
    evidence_of,
    lifetimes_and_model,
    plot_hazard,
    single,
    tested,
)
from exptests._report.plots.style import grid, share_legend
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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


@entry_point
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


_INCHES_A_ROW = 0.28


def _draw_ratios(ax: "Axes", predictor: Predictor, estimates: Estimates) -> None:
    """Draw a forest plot. A measurement's ratio is for a round step near its standard deviation."""
    model = predictor.model
    name, logs = next(iter(estimates.log_ratios.items()), ("exp(coefficient)", None))
    if logs is None:
        logs = estimates.table[["estimate", "lower", "upper"]].to_numpy()[: len(model.labels)]
    is_indicator = np.isin(model.values, (0, 1)).all(axis=0)
    steps = np.where(is_indicator, 1.0, 10 ** np.round(np.log10(model.spread)))
    logs = logs * steps[:, None]
    finite = np.append(logs[np.isfinite(logs)], [-0.1, 0.1])
    limits = np.array([finite.min(), finite.max()]) + np.array([-0.08, 0.08]) * np.ptp(finite)
    estimate, lower, upper = np.exp(logs.clip(*limits)).T
    rows = np.arange(len(logs))
    ax.axvline(1, color="0.6", linewidth=0.8)
    ax.hlines(rows, lower, upper, color=style.DATA)
    # An infinite estimate points off the edge.
    for marker, shown in (
        ("o", np.isfinite(logs[:, 0])),
        ("<", np.isneginf(logs[:, 0])),
        (">", np.isposinf(logs[:, 0])),
    ):
        if shown.any():
            ax.plot(estimate[shown], rows[shown], marker, color=style.DATA, clip_on=False)
    ax.set(xscale="log", xlim=np.exp(limits), ylim=(len(logs) - 0.5, -0.5))
    style.log_ticks(ax.xaxis)
    labels = [
        label if step == 1 else f"{label}, per {step:g}"
        for label, step in zip(model.labels, steps, strict=True)
    ]
    ax.set_yticks(rows, labels, parse_math=False)
    xlabel = f"{name.capitalize()}, with its {100 * estimates.level:g}% interval"
    style.name_axes(ax, f"Effects in the {model.name} model", xlabel, "")


def plot_estimates(fitted: Any, predictor: Predictor, level: float) -> "Figure":
    model = predictor.model
    figure, places = style.grid(bool(model.distribution) + bool(model.labels))
    height = max(4.4, 1.2 + _INCHES_A_ROW * len(model.labels))
    figure.set_size_inches(1 + 5 * len(places), height)
    if model.distribution is not None:
        draw_probability(fitted, places[0], level)
        places[0].legend(loc="lower right", fontsize=8)
    if model.labels:
        _draw_ratios(places[-1], predictor, predictor.estimates(level))
    return figure


_OF_A_TEST = diagnostics.plot_survival, plot_hazard, diagnostics.plot_total_time
_OF_A_DISTRIBUTION = plot_probability, plot_hazard, diagnostics.plot_survival
_OF_COX = diagnostics.plot_cumulative_hazard, diagnostics.plot_total_time, diagnostics.plot_process


@entry_point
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


@entry_point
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
