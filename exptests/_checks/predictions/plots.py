"""The figure of a check of predictions: observed against predicted risk, and the findings."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from exptests._report.plots import style
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A group with no failures, or with next to none predicted, must not set the axis.
_WIDEST_RATIO = 30.0
_LONGEST_LABEL, _CHARACTERS_ACROSS = 24, 50


class RiskGroups(NamedTuple):
    """Each group's risk of failing by the ``horizon``, for units that reached the ``start``."""

    start: float
    horizon: float
    predicted: Array
    observed: Array
    lower: Array
    upper: Array


class Tally(NamedTuple):
    """Failures by ``groups`` of a ``variable`` and by period, shape (n_groups, n_periods).

    Those expected ``at_like_risk`` allow for any fault in the level, the time and the spread.
    """

    variable: str
    groups: list[str]
    periods: list[str]
    at_like_risk: bool
    observed: Array
    expected: Array


def _draw_risks(ax: "Axes", risks: RiskGroups, interval: str) -> None:
    from matplotlib import ticker

    top = min(1.0, 1.08 * max(risks.predicted.max(), risks.upper.max()))
    ax.vlines(risks.predicted, *risks[-2:], color=style.DATA, alpha=0.35, label=interval)
    ax.plot([0, top], [0, top], "--", color=style.MODEL, label="Model")
    ax.plot(risks.predicted, risks.observed, "o", color=style.DATA, label="Data", clip_on=False)
    ax.set(xlim=(0, top), ylim=(0, top))
    start, horizon = map(style.plain_number, (float(f"{age:.4g}") for age in risks[:2]))
    span = f"from time {start} to" if risks.start else "by time"
    style.finish(ax, f"Risk {span} {horizon}", "Predicted risk", "Observed risk (Kaplan-Meier)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")


def _draw_tally(ax: "Axes", title: str, tally: Tally, level: float, time_label: str) -> None:
    observed, expected, labels = tally.observed.T, tally.expected.T, tally.groups
    xlabel = tally.variable.removeprefix("the ").replace("predicted risk", "Predicted risk")
    if not tally.variable:
        observed, expected, labels, xlabel = observed.T, expected.T, tally.periods, time_label
    early = f"Up to time {tally.periods[0].partition(' to ')[2]}"
    names = [early, "Later"] if len(observed) > 1 else ["Data"]
    tail, places = (1 - level) / 2, np.arange(len(labels))
    ax.axhline(1, color=style.MODEL, linestyle="--", label="Model")
    for i, (seen, due, name) in enumerate(zip(observed, expected, names, strict=True)):
        bounds = special.gammaincinv([seen.clip(1e-9), seen + 1], [[tail], [1 - tail]])
        ratio, lower, upper = (np.array([seen, *bounds]) / due).clip(
            1 / _WIDEST_RATIO, _WIDEST_RATIO
        )
        x, colour = places + 0.2 * (i - (len(names) - 1) / 2), style.PALETTE[2 * i]
        ax.vlines(x, lower, upper, color=colour, alpha=0.35)
        ax.plot(x, ratio, "os"[i], color=colour, label=name)
    ax.set(yscale="log", xlim=(-0.5, places.size - 0.5))
    style.log_ticks(ax.yaxis)
    shown = [label.replace(" to ", "\nto\n")[:_LONGEST_LABEL] for label in labels]
    width = max(map(len, "\n".join(shown).splitlines())) * places.size
    rotation = 0 if width <= _CHARACTERS_ACROSS else 90
    ax.set_xticks(places, shown, rotation=rotation, fontsize=7, parse_math=False)
    against = "expected, at like risk" if tally.at_like_risk else "predicted failures"
    style.finish(ax, title, xlabel, f"Observed / {against}")


def plot_calibration(
    title: str, risks: RiskGroups, findings: dict[str, Tally], level: float, time_label: str
) -> "Figure":
    figure, (first, *others) = style.grid(1 + len(findings))
    _draw_risks(first, risks, f"{100 * level:g}% interval")
    for ax, (heading, tally) in zip(others, findings.items(), strict=True):
        _draw_tally(ax, heading, tally, level, time_label)
    figure.suptitle(title, parse_math=False)
    return figure
