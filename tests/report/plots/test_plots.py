"""What the plots draw, and whether their bands cover."""

import numpy as np
import pytest
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats
from sklearn.exceptions import NotFittedError

import exptests as et
from exptests import plots
from exptests._data.hazard_estimates import scaled_total_time, standardised_process
from exptests._intervals.bands import ExactLifetimes
from tests import designs
from tests.helpers import monte_carlo_error, quick

DIAGNOSTICS = [
    plots.plot_survival,
    plots.plot_cumulative_hazard,
    plots.plot_qq,
    plots.plot_total_time,
    plots.plot_process,
]
FITS = {
    "complete": lambda rng: et.GiniTest(random_state=rng).fit(**designs.complete(rng, 25)),
    "censored": lambda rng: et.KolmogorovSmirnovTest(**quick(19, rng)).fit(
        **designs.random_censoring(0.3)(rng, 30)
    ),
    "late and rounded": lambda rng: et.GiniTest(resolution=0.25, **quick(19, rng)).fit(
        **designs.rounded(designs.delayed_entry, 0.25)(rng, 30)
    ),
    "residuals": lambda rng: et.CoxSnellAdapter(et.GiniTest(**quick(19, rng))).fit(
        **designs.regression(rng, 30, "weibull", 0.2)
    ),
    "Cox suite": lambda rng: et.CoxSnellAdapter(et.GoFSuite(**quick(19, rng)), model="cox").fit(
        **designs.regression(rng, 40, "cox", 0.2)
    ),
    "two values": lambda rng: et.GiniTest(random_state=rng).fit([1, 3]),
    "large": lambda rng: et.OmnibusTest(**quick(19, rng)).fit(**designs.complete(rng, 1000)),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("data", FITS)
def test_each_plot_draws_on_its_ax_with_labels(data, rng):
    fitted, figure = FITS[data](rng), Figure()
    for plot, ax in zip(
        [*DIAGNOSTICS, plots.plot_null_distribution], figure.subplots(6), strict=True
    ):
        assert plot(fitted, ax=ax) is ax
        assert ax.get_xlabel()
        assert ax.get_ylabel()
        assert np.isfinite(ax.dataLim.extents).all()
        legend = [text.get_text() for text in ax.get_legend().get_texts()]
        assert ("95% simultaneous band" in legend) == (plot in DIAGNOSTICS)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("data", "title"),
    [
        ("censored", "Survival"),
        ("residuals", "Weibull probability plot"),
        ("Cox suite", "Cumulative hazard"),
    ],
)
def test_plot_draws_the_panel(data, title, rng):
    figure = FITS[data](rng).plot()
    figure.canvas.draw()
    assert (len(figure.axes), figure.axes[0].get_title()) == (4, title)


def test_the_curves_are_those_of_lifelines(rng):
    data = designs.delayed_entry(rng, 60)
    data["entry"][:20] = 0
    fitted, arguments = et.GiniTest().fit(**data), (data["times"], data["events"])
    for plot, peer in [
        (plots.plot_survival, KaplanMeierFitter()),
        (plots.plot_cumulative_hazard, NelsonAalenFitter(nelson_aalen_smoothing=False)),
    ]:
        x, y = plot(fitted).lines[0].get_data()
        np.testing.assert_allclose(
            y, peer.fit(*arguments, entry=data["entry"]).predict(x * (1 + 1e-12)), 0, 1e-12
        )


def test_the_bars_are_the_results_process_and_the_line_is_the_statistic(rng):
    test = et.WeightedKSTest(**quick()).fit(rng.weibull(2, 40))
    bars = [bar.get_height() for bar in plots.plot_process(test).patches]
    np.testing.assert_allclose(bars, test.result_.process)
    lines = [line.get_xdata()[0] for line in plots.plot_null_distribution(test).lines]
    assert lines == [test.result_.critical_value(), test.result_.statistic]


def inside(fitted, level):
    """Whether each kind of curve stays in its band: failure times, total time, the process."""
    plot_data = fitted._plot_data_
    failures, y = ExactLifetimes(plot_data), plot_data.problem.rebuilt
    share = np.arange(1, y.size) / y.size
    pairs = [(failures.ages, failures.band(failures.nelson_aalen, level))] + [
        (curve(y)[0], plot_data.band(curve, expected, level))
        for curve, expected in ((scaled_total_time, share), (standardised_process, 0 * share))
    ]
    slack = 1e-9
    return [
        np.all(
            (band.lower - slack <= curve[band.index]) & (curve[band.index] <= band.upper + slack)
        )
        for curve, band in pairs
    ]


@pytest.mark.slow
@pytest.mark.parametrize("data", ["censored"])
def test_bands_cover_the_whole_curve(data, rng, monkeypatch):
    """At 80%, where a pointwise band would cover under 20% of the curves."""
    # The envelope is exact for any number of draws, so the fewest will do.
    monkeypatch.setattr("exptests._intervals.bands._MAX_DRAWS", 199)
    times, total_time, process = np.mean(
        [inside(FITS[data](rng), 0.8) for _ in range(1000)], axis=0
    )
    error = monte_carlo_error(0.8, 1000)
    assert [times, total_time] == pytest.approx([0.8, 0.8], abs=error)
    assert 0.8 - error < process < 0.97  # It moves in steps, and touching the edge is inside.


def test_bands_exclude_a_clear_departure(rng):
    assert not any(inside(et.GiniTest(random_state=0).fit(rng.weibull(2, 100)), 0.95))


@pytest.mark.parametrize(("sizes", "curves"), [([10, 20, 40], 4), (20, 2)])
def test_power_curves(sizes, curves):
    alternatives = {"$W$": stats.weibull_min(1.5), "cost in $": stats.gamma(0.5)}
    result = et.PowerStudy(
        [et.GiniTest(), et.KlarTest()], alternatives, sizes, n_replications=100
    ).run()
    ax = result.plot()
    ax.figure.canvas.draw()
    drawn = [container.lines[0].get_ydata() for container in ax.containers]
    assert len(drawn) == curves
    assert sorted(np.concatenate(drawn)) == sorted(result.table.power)


def test_an_unfitted_test_is_refused():
    with pytest.raises(NotFittedError, match="call fit"):
        et.GiniTest().plot()
