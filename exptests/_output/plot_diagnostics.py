"""Plots of a fit: where and how the data leave the exponential, and the statistic's null law."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import NotFittedError

from exptests._calibration.laws import ClosedLaw
from exptests._checks import check_number
from exptests._data.sample import failed
from exptests._data.shape import scaled_total_time, standardised_process
from exptests._data.total_time import at_risk, exposure_until, first_entry, spacings
from exptests._numerics.rows import gaps
from exptests._output.bands import Band, Evidence
from exptests._output.plot_style import BAND, DATA, MODEL, axes, band_style, finish, time_label
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 50
# The share of the axes that the drawing takes; the legend has the rest.
_HEIGHT = 0.74


def _tested(fitted: Any) -> Any:
    """Of a model check, these plots show the test of the residuals."""
    test = getattr(fitted, "test_", fitted)
    if test is None:
        raise ValueError(
            "fitted has no distribution check, whose residuals this plot shows: use its plot "
            "method, or a CoxSnellAdapter."
        )
    return test


def _evidence_of(fitted: Any) -> Evidence:
    if not hasattr(fitted := _tested(fitted), "_evidence_"):
        raise NotFittedError(
            f"fitted={fitted!r} is not a fitted test, suite or adapter: call fit, and pass the "
            "estimator itself rather than its result_."
        )
    evidence: Evidence = fitted._evidence_
    return evidence


def _noun(evidence: Evidence) -> str:
    noun = time_label(evidence.problem.record.unit)
    return noun if evidence.problem.model is None else "Cox-Snell residual"


@dataclass(frozen=True, eq=False)
class _Failures:
    """The sorted failure times, with the number at risk at each and a band for each."""

    times: Array
    at_risk: Array
    band: Band
    origin: float
    end: float
    rate: float
    noun: str

    @classmethod
    def of(cls, evidence: Evidence, level: float) -> "_Failures":
        sample, rebuilt = evidence.problem.sample, evidence.problem.rebuilt
        times = np.sort(sample.times[failed(sample)])
        origin = first_entry(sample)
        tied_before = np.arange(times.size) - np.searchsorted(times, times)
        risk = np.maximum(at_risk(sample, times) - tied_before, 1)
        # Simulated exposures become times at the pace of the observed numbers at risk.
        spacing = spacings(rebuilt[0])[: times.size]
        pace = exposure_until(sample, times[-1:]) / max(spacing.sum(), 1e-9) / risk
        np.divide(gaps(times - origin), spacing, out=pace, where=spacing > 1e-9)
        band = evidence.band(
            lambda y: origin + np.cumsum(spacings(y)[:, : times.size] * pace, axis=1), level
        )
        end = float(sample.times.max())
        return cls(times, risk, band, origin, end, sample.rate, _noun(evidence))

    def draw_steps(self, ax: "Axes", heights: Array, start: float, name: str, level: float) -> None:
        band, whole = self.band, self.band.index.size == self.times.size
        ax.fill_betweenx(
            np.append(start, heights[band.index]),
            np.append(self.origin, band.lower),
            np.append(self.origin, band.upper),
            step="pre" if whole else None,
            **band_style(level),
        )
        x = np.concatenate([[self.origin], self.times, [self.end]])
        ax.step(x, np.r_[start, heights, heights[-1]], where="post", color=DATA, label=name)

    def fitted_hazard(self) -> tuple[Array, Array]:
        grid = np.linspace(self.origin, self.end, 200)
        return grid, self.rate * (grid - self.origin)


def _reference(ax: "Axes", x: Any, y: Any) -> None:
    ax.plot(x, y, color=MODEL, linestyle="--", label="Exponential")


def _draw_turnbull(ax: "Axes", evidence: Evidence, level: float, as_hazard: bool) -> None:
    problem = evidence.problem
    assert problem.grouped is not None
    points, survival, band = evidence.turnbull(level)
    ages = points if problem.model else problem.grouped.hazard.inverse(points)
    curves = [survival, band.lower, band.upper, np.exp(points[0] - points)]
    if as_hazard:
        # Where no one is left the cumulative hazard is infinite, and leaves the picture.
        curves = [-np.log(curve.clip(1e-15)) for curve in curves]
        ax.set_ylim(0, 1.3 * max(curves[3][-1], curves[0][survival > 1e-9].max()))
    else:
        ax.set_ylim(max(0.0, 1 - 1.1 * (1 - min(map(np.min, curves)))), 1 + 0.02 * np.ptp(survival))
    ax.fill_between(ages[band.index], curves[1], curves[2], **band_style(level))
    ax.plot(ages, curves[0], color=DATA, label="Turnbull")
    _reference(ax, ages, curves[3])
    ax.set_xlim(ages[0], 1.05 * ages[-1])


def _has_cells(evidence: Evidence) -> bool:
    return evidence.problem.grouped is not None and evidence.problem.record.is_grouped


def plot_survival(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The Kaplan-Meier curve, or for grouped times Turnbull's, against the fitted exponential."""
    evidence = _evidence_of(fitted)
    check_number("level", level, below=1)
    ax = axes(ax)
    if _has_cells(evidence):
        _draw_turnbull(ax, evidence, level, as_hazard=False)
    else:
        failures = _Failures.of(evidence, level)
        failures.draw_steps(ax, np.cumprod(1 - 1 / failures.at_risk), 1.0, "Kaplan-Meier", level)
        grid, hazard = failures.fitted_hazard()
        _reference(ax, grid, np.exp(-hazard))
        ax.set(xlim=(failures.origin, 1.05 * failures.end), ylim=(0, 1.02))
    return finish(ax, "Survival", _noun(evidence), "Share surviving")


def plot_cumulative_hazard(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The Nelson-Aalen curve, or for grouped times Turnbull's, against a straight line.

    On residuals, this is the Cox-Snell plot.
    """
    evidence = _evidence_of(fitted)
    check_number("level", level, below=1)
    ax = axes(ax)
    if _has_cells(evidence):
        _draw_turnbull(ax, evidence, level, as_hazard=True)
    else:
        failures = _Failures.of(evidence, level)
        failures.draw_steps(ax, np.cumsum(1 / failures.at_risk), 0.0, "Nelson-Aalen", level)
        _reference(ax, *failures.fitted_hazard())
        ax.set(xlim=(failures.origin, 1.05 * failures.end), ylim=(0, None))
    return finish(ax, "Cumulative hazard", _noun(evidence), "Cumulative hazard")


def plot_qq(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """Each failure time against its expected value under the fitted exponential."""
    failures = _Failures.of(_evidence_of(fitted), level)
    ax, band = axes(ax), failures.band
    expected = failures.origin + np.cumsum(1 / failures.at_risk) / failures.rate
    ax.fill_between(expected[band.index], band.lower, band.upper, **band_style(level))
    _reference(ax, *[[failures.origin, expected[-1]]] * 2)
    ax.plot(expected, failures.times, ".", color=DATA, label="Failures")
    return finish(ax, "Q-Q plot", "Exponential quantile", failures.noun)


def plot_total_time(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The scaled total time on test: above the diagonal if the hazard rises, below if it falls."""
    evidence = _evidence_of(fitted)
    curve = scaled_total_time(evidence.problem.rebuilt[0])
    band, share = (
        evidence.band(scaled_total_time, level),
        np.arange(1, curve.size + 1) / (curve.size + 1),
    )

    def closed(values: Array) -> Array:
        return np.concatenate([[0.0], values, [1.0]])

    ax = axes(ax)
    ax.fill_between(
        closed(share[band.index]), closed(band.lower), closed(band.upper), **band_style(level)
    )
    _reference(ax, [0, 1], [0, 1])
    ax.plot(closed(share), closed(curve), color=DATA, label="Data (above: rising hazard)")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return finish(ax, "Total time on test", "Share of failures", "Share of exposure")


def plot_process(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """Wyłupek's standardised process: a bar above 0 means more failures by then than expected."""
    evidence = _evidence_of(fitted)
    band = evidence.band(standardised_process, level)
    heights = standardised_process(evidence.problem.rebuilt)[0, band.index]
    n = evidence.problem.total_time.size
    position = (band.index + 1) / n
    ax = axes(ax)
    ax.fill_between(position, band.lower, band.upper, step="mid", **band_style(level))
    widths = 0.8 * np.diff(position, append=1.0)
    ax.bar(position, heights, widths, color=DATA, label="Data (above 0: too many failures)")
    ax.axhline(0, color=MODEL, linestyle="--")
    ax.set_xlim(0, 1)
    ax.margins(y=0.25)
    return finish(
        ax, "Standardised process", "Fitted probability of failure", "Standard deviations"
    )


def plot_null_distribution(fitted: Any, *, ax: "Axes | None" = None, alpha: float = 0.05) -> "Axes":
    """The statistic's null law, its critical values at ``alpha``, and the observed value."""
    law, result = _evidence_of(fitted).law, _tested(fitted).result_
    critical = np.ravel(result.critical_value(alpha))
    # The far tails are cut, since a heavy one would squeeze the rest into a single bar.
    if isinstance(law, ClosedLaw):
        edges = np.linspace(law.distribution.ppf(0.002), law.distribution.isf(0.002), _BINS + 1)
        shares = np.diff([law.distribution.cdf(edge) for edge in edges])
    else:
        counts, edges = np.histogram(
            law.draws, _BINS, tuple(np.quantile(law.draws, [0.001, 0.998]))
        )
        shares = counts / law.draws.size
    ax = axes(ax)
    ax.stairs(shares / np.diff(edges), edges, fill=True, color=BAND, label="Under the null")
    for index, value in enumerate(critical[np.isfinite(critical)]):
        label = None if index else f"{100 * alpha:g}% critical value"
        ax.axvline(value, ymax=_HEIGHT, color=MODEL, linestyle="--", label=label)
    ax.axvline(
        result.statistic,
        ymax=_HEIGHT,
        color=DATA,
        linewidth=2,
        label=f"Observed (p = {result.pvalue:.3g})",
    )
    ax.set_ylim(0, np.max(shares / np.diff(edges)) / _HEIGHT)
    return finish(ax, "Null distribution", "Statistic", "Density", "upper right")


def plot_panel(fitted: Any, *, level: float = 0.95) -> "Figure":
    """A figure of four plots: the fit, total time on test, the process and the null law."""
    from matplotlib import pyplot

    model = _evidence_of(fitted).problem.model
    figure, grid = pyplot.subplots(2, 2, figsize=(9, 6.6), layout="constrained")
    first = plot_survival if model is None else plot_cumulative_hazard
    for plot, ax in zip((first, plot_total_time, plot_process), grid.flat, strict=False):
        plot(fitted, ax=ax, level=level)
    plot_null_distribution(fitted, ax=grid[1, 1], alpha=1 - level)
    subject = "" if model is None else f" on the residuals of the {model.name} model"
    result = _tested(fitted).result_
    figure.suptitle(f"{result.test}{subject}: p = {result.pvalue:.3g}")
    return figure
