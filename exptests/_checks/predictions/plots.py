"""The figure of a check of predictions: observed against predicted risk, and the findings."""

from typing import TYPE_CHECKING

import numpy as np

from exptests._checks.predictions.observed_and_expected import ObservedAndExpected, RiskGroups
from exptests._report.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A group with no failures, or with almost none predicted, must not set the axis.
_MAX_RATIO = 30.0
_MAX_LABEL_LENGTH = 24
# The groups' labels are turned upright if they need more characters than this across a panel.
_MAX_CHARACTERS_ACROSS = 50


def plot_calibration(
    title: str,
    risks: RiskGroups,
    findings: dict[str, ObservedAndExpected],
    level: float,
    time_label: str,
) -> "Figure":
    """Draw the risks, and then a panel for each of the ``findings`` under its heading."""
    figure, (first, *others) = style.grid(1 + len(findings))
    _draw_risks(first, risks, level)
    for ax, (heading, table) in zip(others, findings.items(), strict=True):
        _draw_ratios(ax, heading, table, level, time_label)
    figure.suptitle(title, parse_math=False)
    return figure


def _draw_risks(ax: "Axes", risks: RiskGroups, level: float) -> None:
    from matplotlib import ticker

    top = min(1.0, 1.08 * max(risks.predicted.max(), risks.upper.max()))
    label = f"{100 * level:g}% interval"
    ax.vlines(risks.predicted, risks.lower, risks.upper, color=style.DATA, alpha=0.35, label=label)
    ax.plot([0, top], [0, top], "--", color=style.MODEL, label="Model")
    ax.plot(risks.predicted, risks.observed, "o", color=style.DATA, label="Data", clip_on=False)
    ax.set(xlim=(0, top), ylim=(0, top))
    start, end = (style.plain_number(float(f"{age:.4g}")) for age in (risks.start, risks.horizon))
    title = f"Risk from time {start} to {end}" if risks.start else f"Risk by time {end}"
    style.finish(ax, title, "Predicted risk", "Observed risk (Kaplan-Meier)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")


def _draw_ratios(
    ax: "Axes", title: str, table: ObservedAndExpected, level: float, time_label: str
) -> None:
    """Draw observed / expected by group, with a series for each period, or else by period."""
    ratios = table.ratios(level).clip(1 / _MAX_RATIO, _MAX_RATIO)
    if table.variable:
        series, labels = ratios.transpose(2, 0, 1), table.groups
        xlabel = table.variable.removeprefix("the ").replace("predicted risk", "Predicted risk")
    else:
        series, labels, xlabel = ratios.transpose(1, 0, 2), table.periods, time_label
    names = ["Data"]
    if len(series) > 1:
        names = [f"Up to time {table.periods[0].partition(' to ')[2]}", "Later"]
    places = np.arange(len(labels))
    ax.axhline(1, color=style.MODEL, linestyle="--", label="Model")
    for i, ((ratio, lower, upper), name) in enumerate(zip(series, names, strict=True)):
        x, colour = places + 0.2 * (i - (len(names) - 1) / 2), style.PALETTE[2 * i]
        ax.vlines(x, lower, upper, color=colour, alpha=0.35)
        ax.plot(x, ratio, "os"[i], color=colour, label=name)
    ax.set(yscale="log", xlim=(-0.5, places.size - 0.5))
    style.log_ticks(ax.yaxis)
    tick_labels = [label.replace(" to ", "\nto\n")[:_MAX_LABEL_LENGTH] for label in labels]
    longest_line = max(map(len, "\n".join(tick_labels).splitlines()))
    rotation = 0 if longest_line * places.size <= _MAX_CHARACTERS_ACROSS else 90
    ax.set_xticks(places, tick_labels, rotation=rotation, fontsize=7, parse_math=False)
    denominator = "expected, at like risk" if table.at_like_risk else "predicted failures"
    style.finish(ax, title, xlabel, f"Observed / {denominator}")
