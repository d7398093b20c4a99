"""The probability plot as a report needs it, and the plot of extrapolations."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import exptests as et
from exptests import plots
from tests import bound_designs as designs
from tests.helpers import MONTHS, model_check, omnibus, quick


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    for name in ("_MIN_USUAL_DRAWS", "_MAX_DRAWS"):
        monkeypatch.setattr(f"exptests._intervals.bands.{name}", 39)


def drawn(plot, *arguments, **options):
    return plot(*arguments, ax=Figure().subplots(), **options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def edges(ax, age):
    """The two heights of the shaded area at an age."""
    outline = ax.collections[0].get_paths()[0].vertices
    ages, heights = np.split(outline[np.lexsort(outline.T[::-1])], 2, axis=1)
    ages, first = np.unique(ages, return_index=True)
    return [
        np.interp(age, ages, side.reduceat(heights[:, 0], first))
        for side in (np.minimum, np.maximum)
    ]


def test_the_probability_plot_has_its_numbers_and_names_its_band(rng):
    data = designs.stopped_at_count(300, 220)(rng, designs.TRUTH["lognormal"])
    check = model_check(9, model="lognormal").fit(None, **data)
    ax = drawn(plots.plot_probability, check)
    assert ax.texts[0].get_text().splitlines() == [
        f"shape {check.shape_:.4g} (sigma {1 / check.shape_:.4g})",
        f"scale {check.scale_:.4g}",
        "220 failures",
        "80 suspensions",
        f"p = {check.result_.pvalue:.2g}",
    ]
    assert legend(ax)[0] == "95% simultaneous band"
    ax = drawn(plots.plot_probability, check, band="confidence", level=0.9)
    assert legend(ax)[0] == "90% pointwise confidence bounds"
    row = check.survival(0.7, level=0.9).iloc[0]
    assert_allclose(edges(ax, 0.7), [100 - 100 * row.upper, 100 - 100 * row.lower], 0.005)


def test_a_test_has_the_bounds_of_its_rate(x):
    test = omnibus().fit(x)
    expected = -100 * np.expm1(-0.5 * np.array(test.result_.rate_interval()))
    assert_allclose(
        edges(drawn(plots.plot_probability, test, band="confidence"), 0.5), expected, 1e-3
    )
    with pytest.raises(ValueError, match="band='confidence'"):
        drawn(plots.plot_probability, omnibus(rate=1).fit(x), band="confidence")
    with pytest.raises(ValueError, match="band='wald'"):
        drawn(plots.plot_probability, test, band="wald")


def test_the_extrapolation_has_each_model_and_the_kaplan_meier_curve():
    data = et.datasets.load_locomotive_controls()
    comparison = et.ModelComparison(["exponential", "weibull"], **quick(99)).fit(
        data, "time", "event"
    )
    ax = drawn(plots.plot_extrapolation, comparison, until=250)
    assert legend(ax) == [
        "Data (Kaplan-Meier)",
        "Weibull",
        "exponential (rejected)",
        "Past the data",
    ]
    assert ax.get_xlim() == (0, 250)
    ages = np.array([30.2, 80.2, 135])
    theirs = lifelines.KaplanMeierFitter().fit(data.time, data.event).predict(ages)
    assert_allclose(np.interp(ages, *ax.lines[0].get_data()), theirs, 1e-6)
    expected = comparison.checks_["weibull"].survival(250, method="wald").estimate[0]
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(expected)
    with pytest.raises(ValueError, match="until=-1"):
        drawn(plots.plot_extrapolation, comparison, until=-1)


def test_the_legend_of_the_extrapolation_hides_no_curve():
    data = et.datasets.load_locomotive_controls()
    ax = plots.plot_extrapolation(et.ModelComparison(**quick(19)).fit(data, "time", "event"))
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    pyplot.close(ax.figure)
    assert ax.bbox.x1 <= box.x0 < box.x1 <= ax.figure.bbox.x1


@pytest.mark.parametrize("inspected", [False, True])
def test_with_covariates_and_late_entry_a_true_model_follows_the_data(inspected, rng):
    x, entry = rng.normal(size=4000), rng.choice([0.2, 0.5, 1.0], 4000)
    lives = rng.weibull(1.5, 4000) * np.exp(-x)
    seen = lives > entry
    data = {"X": pd.DataFrame({"x": x[seen].round(1)}), "entry": entry[seen]}
    data |= designs.censored(np.ceil(10 * lives[seen]) / 10 if inspected else lives[seen], 3.0)
    options = MONTHS | {"resolution": 0.1} if inspected else {}
    ax = drawn(plots.plot_extrapolation, model_check(9, checks="form", **options).fit(**data))
    observed, fitted = (np.interp([0.2, 0.6, 1.5, 2.9], *line.get_data()) for line in ax.lines)
    assert_allclose(observed, fitted, atol=0.04)


def test_the_cox_model_cannot_extrapolate(rng):
    check = model_check(9, model="cox").fit(rng.normal(size=40), rng.exponential(size=40))
    with pytest.raises(ValueError, match="no parametric model"):
        drawn(plots.plot_extrapolation, check)
