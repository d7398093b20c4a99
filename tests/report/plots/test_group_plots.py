"""The plots by group and by stress: their values, their layout and their refusals."""

from itertools import combinations

import lifelines
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import exptests as et
from exptests import plots
from tests.helpers import AS_EXACT, MONTHS, allow_ties, quick

ARRHENIUS, USE = "I(11605 / (celsius + 273.15))", {"celsius": 10}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def devices():
    model = et.LifetimeModel("lognormal", formula=ARRHENIUS, random_state=0)
    return model.fit(et.datasets.load_device_a(), "hours", "failed", counts="units")


@pytest.fixture
def table(rng):
    """A test at three voltages, in two lots that differ in life and two sites that do not."""
    volts, lot = rng.choice([10.0, 20.0, 40.0], 150), rng.choice(["Old", "New"], 150)
    lives = rng.weibull(2, 150) * 400 / volts * np.where(lot == "New", 2, 1)
    ends = rng.uniform(20, 80, 150)
    outcome = {"time": np.minimum(lives, ends), "event": lives < ends}
    return pd.DataFrame({"volts": volts, "lot": lot, "site": rng.choice(["a", "b"], 150)} | outcome)


def fit(table, formula="np.log(volts) + lot", options=AS_EXACT, name="weibull", **arguments):
    model = et.LifetimeModel(name, formula=formula, random_state=0, **options)
    return model.fit(table, "time", "event", **arguments)


def quickly_bounded(table, **options):
    """With clusters, the bounds are Wald's and need no resamples."""
    return fit(table, groups=np.arange(len(table)) // 2, **options)


def drawn(plot, *arguments, **options):
    return plot(*arguments, ax=Figure().subplots(), **options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def points(ax):
    """Each group's ages and shares failed."""
    marked = [line for line in ax.lines if line.get_markersize() == 4]
    return [(line.get_xdata(), line.get_ydata() / 100) for line in marked]


def solid_lines(ax):
    return [line for line in ax.lines if line.get_linestyle() == "-" and len(line.get_xdata()) > 2]


def labelled(artists, start):
    return next(artist for artist in artists if artist.get_label().startswith(start))


def johnson(rows):
    """Benard's median ranks, from Johnson's increments."""
    n, rank, ranks = len(rows), 0, []
    for position, failed in enumerate(rows.sort_values("time").event):
        if failed:
            rank += (n + 1 - rank) / (n - position + 1)
            ranks.append(rank)
    return (np.array(ranks) - 0.3) / (n + 0.4)


def kaplan_meier(rows, ages, **options):
    fitter = lifelines.KaplanMeierFitter().fit(rows.time, rows.event, **options)
    return np.atleast_1d(fitter.predict(ages))


def assert_nothing_collides(ax):
    ax.figure.draw_without_rendering()
    labels = [Text.get_window_extent(text) for text in ax.texts]
    assert all(ax.bbox.contains(*corner) for box in labels for corner in box.corners())
    key, (left, right) = ax.get_legend().get_window_extent(), ax.get_xlim()
    assert all(ax.figure.bbox.contains(*corner) for corner in key.corners())
    assert not key.overlaps(ax.bbox)
    ticks = [
        t for t in ax.get_xticklabels() if t.get_text() and left <= t.get_position()[0] <= right
    ]
    assert len(ticks) > 1
    others = [text.get_window_extent() for text in (ax.title, ax.xaxis.label, *ticks)]
    assert not any(a.overlaps(b) for a, b in combinations([*labels, key, *others], 2))


def test_each_stress_has_its_line_and_the_line_of_use_reaches_its_b10(devices):
    ax = plots.plot_probability(devices, by="celsius", X=USE)
    b10 = devices.quantile(0.1, USE).iloc[0]
    assert legend(ax)[:5] == [
        "10 (no failures)",
        "40 (10 failures)",
        "60 (9 failures)",
        "80 (14 failures)",
        f"celsius = 10\nB10 60,500 ({round(b10.lower, -2):,.0f} to {round(b10.upper, -3):,.0f})",
    ]
    lines = [*solid_lines(ax), labelled(ax.lines, "celsius")]
    assert len({line.get_color() for line in lines}) == 5
    for line, celsius in zip(lines, [10, 40, 60, 80, 10], strict=True):
        ages, percents = line.get_data()
        survival = devices.predict_survival_function({"celsius": celsius}, ages).iloc[:, 0]
        assert_allclose(percents, 100 - 100 * survival, atol=1e-9)
    (label,) = ax.texts
    assert (label.get_text(), label.xy) == ("B10 = 60,500", (pytest.approx(b10.estimate), 10))
    assert ax.get_xlim()[0] < b10.lower < b10.upper < ax.get_xlim()[1]
    band = ax.collections[0].get_paths()[0]
    ages = np.outer([b10.lower, b10.upper], [0.95, 1.05]).ravel()
    assert [band.contains_point((age, 10)) for age in ages] == [False, True, True, False]
    assert_nothing_collides(ax)


def test_a_column_outside_the_formula_has_median_ranks_and_mean_lines(table):
    table = table.assign(units=np.arange(150) % 3).set_axis(np.arange(150)[::-1])
    table.loc[table.units == 0, "site"] = None
    model = fit(table, "volts + lot", counts="units")
    ax = drawn(plots.plot_probability, model, by="site")
    groups = table.loc[table.index.repeat(table.units)].groupby("site")
    for (_, rows), (ages, shares), line in zip(groups, points(ax), solid_lines(ax), strict=True):
        assert_allclose(ages, np.sort(rows.time[rows.event]))
        assert_allclose(shares, johnson(rows))
        mean = model.predict_survival_function(rows, line.get_xdata()).mean(axis=1)
        assert_allclose(line.get_ydata(), 100 - 100 * mean, atol=1e-9)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_weighted_failures_are_at_the_middles_of_kaplan_and_meiers_steps(table):
    table["weight"] = np.where(table.event, 0.5, 6.0)
    ax = drawn(plots.plot_probability, fit(table, weights="weight"), by="lot")
    for (_, rows), (ages, shares) in zip(table.groupby("lot"), points(ax), strict=True):
        before, after = (kaplan_meier(rows, t, weights=rows.weight) for t in (ages - 1e-9, ages))
        assert_allclose(shares, 1 - (before + after) / 2, 1e-6)


@pytest.mark.parametrize("recorded", ["rounded", "inspected"])
def test_grouped_failures_are_on_each_groups_life_table(table, recorded):
    table["time"] = np.ceil(table.time / 8)
    if recorded == "rounded":
        model, step = fit(table, options=MONTHS), 1
    else:
        # The bounds of neighbouring intervals differ by rounding error.
        step, upper = 0.1, np.where(table.event, table.time * 0.1, np.inf)
        bounds = table.assign(time=(table.time - table.event) / 10, upper=upper)
        model = et.LifetimeModel("weibull", formula="lot").fit(bounds, "time", upper="upper")
    ax = drawn(plots.plot_probability, model, by="site")
    for (_, rows), (ages, shares) in zip(table.groupby("site"), points(ax), strict=True):
        assert ages.size > 4
        assert_allclose(shares, 1 - kaplan_meier(rows, np.round(ages / step)), 1e-6)


def test_a_group_that_enters_late_starts_on_the_models_curve(table):
    table["entry"] = np.where(table.lot == "New", 8 + np.arange(150) % 3, 0)
    table = table[table.time > table.entry]
    model, rows = fit(table, "lot", entry="entry"), table[table.lot == "New"]
    at_entry = model.predict_survival_function({"lot": "New"}, 8).iloc[0, 0]
    ages = np.array([12.0, 25.0, 40.0])
    curve = labelled(drawn(plots.plot_extrapolation, model, by="lot").lines, "New")
    expected = at_entry * kaplan_meier(rows, ages, entry=rows.entry)
    assert_allclose(np.interp(ages, *curve.get_data()), expected, 1e-6)
    ages, shares = points(drawn(plots.plot_probability, model, by="lot"))[0]
    assert shares[0] > 1 - at_entry
    assert_allclose(shares, 1 - at_entry * kaplan_meier(rows, ages, entry=rows.entry), atol=0.04)


def test_split_follow_up_gives_the_same_points(table):
    split = fit(et.split_follow_up(table, "time", "event", at=[15]), entry="start", groups="id")
    whole, parts = (points(drawn(plots.plot_probability, m, by="lot")) for m in (fit(table), split))
    assert_allclose(np.hstack(parts), np.hstack(whole))


@allow_ties
def test_another_packages_fit_with_counts_is_grouped_by_its_own_table(table):
    table = table[["volts", "time", "event"]].assign(units=1 + np.arange(150) % 2)
    theirs = lifelines.WeibullAFTFitter().fit(table, "time", "event", weights_col="units")
    check = et.ModelCheck.from_fitted(theirs, table, checks="form", **quick(9))
    groups = table.loc[table.index.repeat(table.units)].groupby("volts")
    ax = drawn(plots.plot_probability, check, by="volts")
    for (_, rows), (_, shares) in zip(groups, points(ax), strict=True):
        assert_allclose(shares, johnson(rows)[: shares.size])


def test_a_group_that_the_model_has_never_fail_has_no_invented_line(table):
    table["event"] &= table.volts > 10
    with pytest.warns(et.ExpTestsWarning, match="no finite estimate"):
        model = fit(table, "C(volts)")
    ax = drawn(plots.plot_probability, model, by="volts")
    assert legend(ax)[0] == "10 (no failures)\nIts line is below the plot"
    assert ax.get_xlim()[1] < 2 * table.time.max()


def test_the_paper_stretches_to_the_line_of_a_group_with_no_failure(devices):
    ax = drawn(plots.plot_probability, devices, by="celsius")
    assert solid_lines(ax)[0].get_ydata().max() > 3 * ax.get_ylim()[0]


def test_conditions_without_groups_are_added_to_the_pooled_plot(table):
    model, use = quickly_bounded(table), {"volts": 2, "lot": "Old"}
    ax = plots.plot_probability(model, X=use, band="confidence")
    assert ax.get_xlabel() == "time"
    assert "Failures, with ages rescaled to\na typical failed unit" in legend(ax)
    assert ax.texts[0].xy[0] == pytest.approx(model.quantile(0.1, use).estimate[0])
    assert_nothing_collides(ax)


@pytest.mark.parametrize("own_axes", [False, True])
def test_many_long_labels_and_close_b10s_stay_apart_and_as_typed(table, own_axes):
    names = [f"_plant {i}, at $1 or $x^ a part" + ", on the night shift" * 2 for i in range(8)]
    table = table.assign(plant=np.resize(names[: 3 if own_axes else 8], 150), time=table.time * 2e4)
    model, use = quickly_bounded(table), {"volts": [5, 5.1, 5.2], "lot": ["Old"] * 3}
    for plot, options in (
        (plots.plot_life_stress, {"stress": "volts"}),
        (plots.plot_probability, {"by": "plant"}),
    ):
        ax = plot(model, X=use, ax=Figure((7, 6)).subplots() if own_axes else None, **options)
        assert len(ax.texts) == 3
        assert_nothing_collides(ax)
    assert legend(ax)[0].replace("\n", " ").startswith(names[0])


def test_the_extrapolation_has_a_colour_for_each_group_and_dashes_for_each_model(table):
    table["lot"] = pd.Categorical(table.lot, ["Old", "Unused", "New"])
    comparison = et.ModelComparison(["weibull", "lognormal"], formula="lot", **quick(9))
    ax = plots.plot_extrapolation(comparison.fit(table, "time", "event"), until=200, by="lot")
    assert [text.split()[0] for text in legend(ax)[:3]] == ["Old", "New", "Data"]
    ages = np.array([10.0, 20.0, 30.0])
    for lot, (data, *curves) in (("Old", ax.lines[:3]), ("New", ax.lines[3:])):
        expected = kaplan_meier(table[table.lot == lot], ages)
        assert_allclose(np.interp(ages, *data.get_data()), expected, 1e-6)
        assert {curve.get_color() for curve in curves} == {data.get_color()}
        for curve, check in zip(curves, comparison.checks_.values(), strict=True):
            survival = check.fitted_.predict_survival_function({"lot": lot}, curve.get_xdata()[1:])
            assert_allclose(curve.get_ydata()[1:], survival.iloc[:, 0], atol=1e-12)
    assert ax.lines[0].get_color() != ax.lines[3].get_color()
    assert ax.lines[1]._unscaled_dash_pattern != ax.lines[2]._unscaled_dash_pattern
    assert_nothing_collides(ax)


def test_the_lines_of_life_run_to_the_conditions_of_use(devices):
    use = {"celsius": 5}
    ax, b10 = plots.plot_life_stress(devices, "celsius", X=use), devices.quantile(0.1, use).iloc[0]
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    for name, share in (("B10", 0.1), ("Median", 0.5), ("B90", 0.9)):
        stresses, lives = (values[::20] for values in labelled(ax.lines, name).get_data())
        assert_allclose(lives, devices.quantile(share, stresses, method="wald").estimate)
        assert list(labelled(ax.lines, name).get_xdata()[[0, -1]]) == [5, 80]
    assert_allclose(ax.texts[0].xy, [5, b10.estimate])
    bar = next(line for line in ax.lines if line.get_marker() == "_")
    assert_allclose(bar.get_ydata(), [b10.lower, b10.upper])
    suspensions = labelled(ax.collections, "Suspension")
    assert suspensions.get_offsets().tolist() == [[celsius, 5000] for celsius in (10, 40, 60, 80)]
    assert list(np.argsort(suspensions.get_sizes())) == [3, 2, 0, 1]
    assert "90 units (the largest marker)" in legend(ax)
    assert_nothing_collides(ax)


def test_ages_are_rescaled_to_the_other_covariates_of_use(table):
    model = quickly_bounded(table)
    ax = drawn(plots.plot_life_stress, model, "volts", X={"volts": 5, "lot": "New"})
    new, old = model.quantile(0.5, {"volts": [10, 10], "lot": ["New", "Old"]}).estimate
    failed = table[table.event]
    expected = sorted(
        zip(failed.volts, failed.time * np.where(failed.lot == "Old", new / old, 1), strict=True)
    )
    assert_allclose(labelled(ax.collections, "Failure").get_offsets(), expected)
    assert ax.get_xscale() == "log"
    assert ax.get_legend().get_title().get_text().startswith("Ages rescaled to lot = New")


def test_a_failure_in_an_interval_is_a_bar(table):
    model = fit(table.assign(time=np.ceil(table.time / 8)), "np.log(volts)", MONTHS)
    ax = drawn(plots.plot_life_stress, model, "volts")
    assert legend(ax)[3:6] == ["Failure within the bar", "Failure by this age", "Suspension"]
    assert_allclose([np.ptp(bar[:, 1]) for bar in ax.collections[-1].get_segments()], 1)


def test_what_cannot_be_drawn_is_refused_before_a_figure_is_made(table):
    table = table.assign(gaps=table.site.mask(table.index == 3), serial=np.arange(150))
    model, factor = fit(table), fit(table, "C(volts)")
    bare = et.LifetimeModel("weibull").fit(None, table.time)
    two_lots = {"volts": [5, 5], "lot": ["Old", "New"]}
    probability, stress = plots.plot_probability, plots.plot_life_stress
    for plot, fitted, options, message in [
        (probability, fit(table, name="cox"), {"by": "lot"}, "fitted is of a Cox model"),
        (probability, et.GiniTest().fit(table.time), {"by": "lot"}, "by needs a model"),
        (probability, bare, {"by": "lot"}, "by='lot' names a column, but"),
        (probability, bare, {"X": {"volts": 5}}, "X was given, but"),
        (probability, model, {"by": "oven"}, "by='oven' is not a column"),
        (probability, model, {"by": ["lot", "site"]}, "by is a list"),
        (probability, model, {"by": "serial"}, "by='serial' has 150 values"),
        (probability, model, {"by": "lot", "band": "confidence"}, "differ in other covariates"),
        (probability, factor, {"X": [10] * 12}, "X has 12 units"),
        (plots.plot_extrapolation, model, {"by": "gaps"}, "by='gaps' has missing.*position 3"),
        (stress, model, {"stress": "serial"}, "stress='serial' is not a covariate"),
        (stress, model, {"stress": "lot"}, "stress='lot' is a factor"),
        (stress, factor, {"stress": "volts"}, "stress='volts' is a factor"),
        (stress, model, {"stress": "volts"}, r"X is missing.*\['lot'\]"),
        (stress, model, {"stress": "volts", "X": two_lots}, "X has several values of 'lot'"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(fitted, **options)
    assert not pyplot.get_fignums()
