"""The figure of a fitted model: its line on probability paper, and its covariates' ratios."""

from typing import TYPE_CHECKING, Any

import numpy as np

from exptests._plots import plot_style as style
from exptests._plots.probability_plot import draw_probability
from exptests._prediction.estimates import Estimates
from exptests._prediction.predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
