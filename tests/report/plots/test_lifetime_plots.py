"""The probability and hazard plots, and how all the plots are laid out."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy import special, stats

import exptests as et
from exptests import plots
from tests import designs, lifetime_designs, model_designs
from tests.helpers import adapter, model_check, monte_carlo_error, omnibus

BANDED = [
    plots.plot_probability,
    plots.plot_hazard,
    plots.plot_survival,
    plots.plot_cumulative_hazard,
    plots.plot_qq,
    plots.plot_total_time,
    plots.plot_process,
]
# The height of a share on each paper.
PAPERS = {
    "weibull": lambda p, shape: np.log(-np.log1p(-p)),
    "exponential": lambda p, shape: np.log(-np.log1p(-p)),
    "lognormal": lambda p, shape: special.ndtri(p),
    "loglogistic": lambda p, shape: special.logit(p),
    "gamma": lambda p, shape: np.log(stats.gamma(shape).ppf(p)),
}


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    """The envelope is exact for any number of draws."""
    for name in ("_MIN_USUAL_DRAWS", "_MAX_DRAWS"):
        monkeypatch.setattr(f"exptests._intervals.bands.{name}", 39)
    yield
    pyplot.close("all")


def drawn(plot, fitted):
    return plot(fitted, ax=Figure(layout="constrained").subplots())


def line(ax, label):
    (found,) = (artist for artist in ax.lines if artist.get_label().startswith(label))
    return found.get_data()


def in_band(ax, x, y):
    """Which points lie in the grey, to within a pixel or so."""
    points, found = ax.transData.transform(np.c_[x, y]), np.zeros(len(x), bool)
    paths = [p.get_path() for p in ax.patches if p.get_label().endswith("band")]
    paths += [p for c in ax.collections if isinstance(c, PolyCollection) for p in c.get_paths()]
    for path in paths:
        outline = type(path)(ax.transData.transform(path.vertices))
        for step in [(0, 0), (1.5, 0), (-1.5, 0), (0, 1.5), (0, -1.5)]:
            found |= outline.contains_points(points + step)
    return found


@pytest.mark.parametrize("model", PAPERS)
def test_the_paper_the_points_and_the_line(model, rng):
    hours = pd.Series(500 * rng.weibull(2, 30), name="$hours_$")
    check = adapter(model=model).fit(None, hours)
    ax = drawn(plots.plot_probability, check)
    ax.figure.canvas.draw()
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_ylabel()) == (
        "$hours_$",
        "log",
        "Percent failed",
    )
    x, y = line(ax, "Failures")
    np.testing.assert_allclose(x, np.sort(hours), rtol=1e-6)
    np.testing.assert_allclose(y, 100 * (np.arange(1, 31) - 0.3) / 30.4)
    heights = ax.yaxis.get_transform().transform(y)
    assert np.corrcoef(heights, PAPERS[model](y / 100, check.shape_))[0, 1] > 1 - 1e-9
    x, y = line(ax, "Fitted")
    slope = 1 if model == "gamma" else check.shape_
    expected = slope * np.log(x / check.scale_)
    np.testing.assert_allclose(PAPERS[model](y / 100, check.shape_), expected, atol=1e-5)


def test_censored_points_are_johnsons_adjusted_ranks(rng):
    data = designs.random_censoring(0.3)(rng, 40, 2)
    failed = data["events"][np.argsort(data["times"])]
    at_risk = np.arange(40, 0, -1)[failed]
    ranks = 41 * (1 - np.cumprod(at_risk / (at_risk + 1)))
    found = line(drawn(plots.plot_probability, adapter().fit(None, **data)), "Failures")[1]
    np.testing.assert_allclose(found, 100 * (ranks - 0.3) / 40.4)


def test_a_table_is_drawn_at_its_readouts():
    counts, ends = np.array([10, 30, 25, 35]), [100, 200, 400, np.inf]
    check = adapter().fit(None, [0, 100, 200, 400], upper=ends, counts=counts)
    x, y = line(drawn(plots.plot_probability, check), "Failures")
    np.testing.assert_allclose([x, y], [ends[:3], [10, 40, 65]], rtol=1e-5)
    test = omnibus().fit([0, 100, 200, 400], upper=ends, counts=counts)
    rates = -np.diff(np.log([1, 0.9, 0.6, 0.35])) / [100, 100, 200]
    np.testing.assert_allclose(line(drawn(plots.plot_hazard, test), "Data")[1], rates, rtol=1e-5)


def test_covariates_rescale_each_age_to_the_typical_failed_unit(rng):
    data = model_designs.true_model(rng, 50, "weibull")
    check, failed = adapter().fit(**data), data["events"]
    shift = (data["X"] - data["X"][failed].mean()) @ check.coef_ / check.shape_
    x = line(drawn(plots.plot_probability, check), "Failures")[0]
    np.testing.assert_allclose(x, np.sort((data["times"] * np.exp(shift))[failed]))


def test_the_hazard_follows_the_truth_where_the_model_does_not(rng):
    data = designs.random_censoring(0.3)(rng, 20_000, 2)
    ax = drawn(plots.plot_hazard, omnibus().fit(**data))
    x, y = (values[1:-1] for values in line(ax, "Data"))
    # A bin has some 700 failures.
    np.testing.assert_allclose(y, 2 * x, rtol=4 / np.sqrt(700))
    assert np.mean(in_band(ax, x, y)) < 0.3
    check = adapter().fit(None, **data)
    x, y = line(drawn(plots.plot_hazard, check), "Fitted")
    distribution = stats.weibull_min(check.shape_, scale=check.scale_)
    np.testing.assert_allclose(y, distribution.pdf(x) / distribution.sf(x), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"),
    [("Weibull, n = 15", 800)],
)
def test_the_bands_cover(name, count, rng):
    fit = lifetime_designs.FITS[name]
    shares = np.mean([lifetime_designs.held(fit(rng), 0.6) for _ in range(count)], axis=0)
    # With few points and few draws, an excluded curve can still lie inside the others.
    assert (0.6 - monte_carlo_error(0.6, count) < shares).all()
    assert (shares < 0.65 + monte_carlo_error(0.6, count)).all()


@pytest.mark.parametrize("data_type", ["exact", "grouped", "clustered"])
def test_the_drawn_band_holds_its_own_models_quantiles_and_not_anothers(data_type):
    for distribution, true in ((stats.weibull_min(2), True), (stats.lognorm(0.8), False)):
        times = distribution.ppf(np.arange(0.5, 600) / 600)
        options, more = {"checks": "distribution"}, {}
        if data_type == "grouped":
            times, options = (
                np.ceil(times * 4) / 4,
                options | {"resolution": 0.25, "rounding": "up"},
            )
        if data_type == "clustered":
            more = {"groups": np.random.default_rng(0).permutation(600) // 3}
        ax = drawn(plots.plot_probability, model_check(**options).fit(None, times, **more))
        x, y = line(ax, "Failures")
        central = (y > 6) & (y < 94)
        assert in_band(ax, x[central], y[central]).all() == true


def veterans(outside):
    formula = "karno + age + trt + C(celltype)"
    return adapter(model="cox", formula=formula).fit(
        outside("survival/data/veteran"), "time", "event"
    )


def test_the_cox_models_line_lies_in_its_band(outside):
    check = veterans(outside)
    for plot in BANDED[2:]:
        ax = drawn(plot, check)
        # A band may end in a point.
        assert in_band(ax, *line(ax, "Fitted"))[1:-1].all(), plot


@pytest.mark.parametrize("name", ["Weibull, 30 of 3,000 failed", "Weibull, warranty table"])
def test_with_few_failed_nothing_is_flat_or_covered_or_outside_its_band(name, rng):
    check = lifetime_designs.FITS[name](rng)
    for plot in BANDED:
        ax = drawn(plot, check)
        ax.figure.draw_without_rendering()
        assert not ax.get_legend().get_window_extent().overlaps(ax.bbox.padded(-1))
        assert "Fitted Weibull" in [text.get_text() for text in ax.get_legend().get_texts()]
        x, y = line(ax, "Fitted")
        assert np.mean(in_band(ax, x, y)) > 0.95 or plot is plots.plot_probability
        if plot is not plots.plot_process:
            assert np.ptp(ax.transData.transform(np.c_[x, y])[:, 1]) > 0.2 * ax.bbox.height, plot


def test_what_has_no_place_on_the_paper_points_off_its_edge():
    early = drawn(plots.plot_probability, et.GiniTest(resolution=None).fit([0, 1, 2, 5]))
    full = omnibus().fit([0, 1, 2], upper=[1, 2, 4], counts=[9, 6, 5])
    assert "<" in [artist.get_marker() for artist in early.lines]
    assert "^" in [artist.get_marker() for artist in drawn(plots.plot_probability, full).lines]


def test_failures_that_stop_leave_the_band_to_the_end(rng):
    ax = drawn(plots.plot_probability, omnibus().fit(**designs.failures_stop(rng)))
    assert ax.lines[-1].get_xdata()[-1] == pytest.approx(5000)
    assert np.mean(in_band(ax, *line(ax, "Failures"))) < 0.2


def test_a_far_statistic_does_not_squeeze_its_null_distribution(rng):
    test = omnibus(99).fit(rng.weibull(5, 2000))
    assert drawn(plots.plot_null_distribution, test).get_xlim()[1] < test.result_.statistic / 10


def test_the_cox_model_has_no_paper(rng):
    check = model_check(model="cox").fit(**model_designs.true_model(rng, 40, "cox"))
    with pytest.raises(ValueError, match="fit a parametric model"):
        plots.plot_probability(check)
    with pytest.raises(ValueError, match="not a ModelComparison"):
        plots.plot_comparison(check)
