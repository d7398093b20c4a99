"""What the findings say, that their remedies run, and the plot."""

import re
import textwrap

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import integrate

import exptests as et
from tests import process_designs as designs
from tests.helpers import monte_carlo_error, quick
from tests.stream_designs import dead_time


def follow(finding, **names):
    """Run a finding's code, and return the value of its last line."""
    *setup, last = textwrap.dedent(finding.partition("\n")[2]).splitlines()
    names |= {
        "pd": pd,
        "ProcessCheck": lambda *args, **named: et.ProcessCheck(*args, **named, **quick()),
        "ModelComparison": lambda **named: et.ModelComparison(**named, **quick(19)),
    }
    exec("\n".join(setup), names)
    return eval(last, names)


@pytest.mark.parametrize(
    ("design", "name", "words"),
    [
        (
            designs.ended_at_times(150, shape=2),
            "trend",
            "rises with age. If the events are failures, the system is getting worse",
        ),
        (
            designs.ended_at_times(150, 30, 0.5, True),
            "trend",
            "falls with age. If the events are failures, the systems are improving",
        ),
        (
            designs.with_rate(lambda u: 1 + 4 * (u > 0.6), 400),
            "trend",
            r"step.*0\.(59|6\b|60|61).*[456]\.\d times.*worse",
        ),
        (
            designs.with_rate(lambda u: 1 + 4 * (u < 0.3), 400),
            "trend",
            r"step.*[12]\d% as often.*improving",
        ),
        (designs.with_rate(lambda u: u < 0.5, 40), "trend", r"no event has come since 0\.[45]"),
        (designs.with_rate(lambda u: 1 + 20 * (u - 0.5) ** 2, 300), "trend", "bathtub"),
        (designs.with_rate(lambda u: u * (1 - u), 300), "trend", "hump"),
        (designs.with_rate(lambda u: 1.2 + np.cos(4 * np.pi * u), 300), "trend", "rises and falls"),
        (
            designs.with_rate(lambda u: abs(u - 0.4) > 0.015, 1000),
            "gaps",
            r"too long.*from 0\.38.* to 0\.41",
        ),
        (designs.renewals(designs.gamma(0.1), 200), "gaps", "bursts"),
        (designs.renewals(dead_time(0.03), 500), "gaps", "dead time"),
        (designs.renewals(designs.weibull(3), 100, 10), "gaps", "wear between repairs"),
        (designs.rounded(designs.renewals(designs.weibull(3), 100), step=0.25), "gaps", "wear"),
        (designs.renewals(designs.dependent(0.8), 300), "serial", "busy and quiet spells"),
        (designs.renewals(designs.dependent(-0.7), 100), "serial", "alternate"),
        (
            designs.ended_at_times(900, 300, rates=designs.one_bad_system(15)),
            "systems",
            r"system 0 had \d+ events \([^;]+\. The",
        ),
        (designs.worse_watched_less(400, 20), "systems", "differ in their rates, typically"),
    ],
)
def test_the_first_finding_is_the_fault_and_its_remedy_runs(check, rng, design, name, words):
    data = design(rng)
    fitted = check(resolution=getattr(design, "resolution", None)).fit(**data)
    result = fitted.result_
    assert result.reject()
    assert result.table.check[0] == name
    assert re.search(words, result.findings[0])
    for finding, pvalue in zip(result.findings, result.table.adjusted_pvalue, strict=True):
        assert finding.startswith("There is no evidence") == (pvalue > 0.05)
    assert not re.search(r"^(MTBF  | *mtbf )", fitted.summary(), re.M)
    if "\n" in result.findings[0]:
        followed = follow(result.findings[0], check=fitted, **data)
        if isinstance(followed, et.ProcessCheck) and re.search("with age|step", words):
            assert followed.result_.pvalue > 0.01


def test_a_strong_trend_does_not_pass_for_bursts(check):
    table = check(n_resamples=999).fit(et.datasets.load_halfbeak(), "hours").result_.table
    assert table.check[table.adjusted_pvalue <= 0.05].tolist() == ["trend"]


def test_a_power_law_is_offered_with_the_users_own_call(check):
    df = et.datasets.load_mine_loaders()
    df["end"] = df.groupby("machine").hours.transform("max")
    finding = check(resolution=1).fit(df, "hours", groups="machine", end="end").result_.findings[0]
    assert finding.endswith(
        'ProcessCheck("power-law", resolution=1).fit(df, "hours", groups="machine", end="end")'
    )
    assert not follow(finding, df=df).result_.reject()


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_change_is_dated(check, rng, zone):
    start = pd.Timestamp("2026-01-01", tz=zone)
    shares = designs.with_rate(lambda u: 1 + 5 * (u > 0.6), 300)(rng)["times"]
    bounds = {"start": start, "end": start + pd.Timedelta(days=1000)}
    fitted = check("power-law").fit(start + pd.to_timedelta(1000 * shares, "D"), **bounds)
    finding = fitted.result_.findings[0]
    date = re.search(r"No power law.*since about (\d+-\d+-\d+)", finding)[1]
    assert abs(pd.Timestamp(date) - pd.Timestamp("2027-08-24")) < pd.Timedelta(days=20)
    mtbf = follow(finding, check=fitted).result_.estimates.iloc[-1]
    assert mtbf.lower < 1000 * 3 / 300 / 6 < mtbf.upper
    times = start + pd.to_timedelta(1000 * rng.random(100) ** 0.5, "D")
    finding = check().fit(times, **bounds).result_.findings[0]
    assert follow(finding, times=times).result_.model == "power-law"


def test_systems_watched_at_different_ages_point_to_a_power_law(check, rng):
    starts = np.linspace(10, 1000, 30)
    systems = np.repeat(np.arange(30), rng.poisson(starts / 50))
    data = {"times": starts[systems] + 10 * rng.random(systems.size), "groups": systems}
    data |= {"start": dict(enumerate(starts)), "end": dict(enumerate(starts + 10))}
    finding = check().fit(**data).result_.findings[0]
    assert finding.check == "systems"
    shape = follow(finding, **data).result_.estimates.iloc[0]
    assert shape.lower < 2 < shape.upper


def test_spells_in_one_system_get_an_interval_that_allows_for_them(check, rng):
    design, n, covered = designs.renewals(designs.dependent(0.6), 400), 100, 0
    for _ in range(n):
        finding = check(n_resamples=39, checks="serial").fit(**design(rng)).result_.findings[0]
        lower, upper = re.search(
            r"long-run MTBF is \S+ \(95% CI (\S+) to (\S+)\)", finding
        ).groups()
        covered += float(lower) <= 1 <= float(upper)
    assert covered / n == pytest.approx(0.95, abs=monte_carlo_error(0.05, n))


@pytest.mark.parametrize("bound", ["start", "end"])
def test_a_silence_at_an_edge_is_not_passed_over(check, rng, bound):
    data = designs.ended_at_times(5000, 50)(rng)
    data["start"] = dict.fromkeys(range(50), 100.0)
    data["times"], data["end"] = data["times"] + 100, {k: v + 100 for k, v in data["end"].items()}
    # About 25 events are missing.
    data[bound][7] += 60 if bound == "end" else -60
    result = check().fit(**data).result_
    assert (result.reject(), result.findings[0].check) == (True, "silence")
    assert re.search(f"no event of system 7 came.*Check {bound}", result.findings[0])


def test_a_shape_under_zero_has_no_scale(check, rng):
    result = check("power-law").fit(10 * (1 + rng.pareto(2, 60)), start=10).result_
    assert result.estimates.upper[0] < 0
    assert np.isnan(result.estimates.estimate[1])
    assert "no scale" in " ".join(result.summary().split())


def test_the_table_of_systems(check, rng):
    data = designs.ended_at_times(400, 10, rates=designs.one_bad_system(4))(rng)
    table = check().fit(**data).by_system()
    assert table.index[0] == 0
    assert table.adjusted_pvalue.iloc[0] < 1e-6
    assert table.events.sum() == 400 == pytest.approx(table.expected.sum())
    assert table.mtbf[3] == data["end"][3] / np.sum(data["groups"] == 3)


@pytest.mark.parametrize(
    ("design", "name", "size"),
    [
        (designs.with_rate(lambda u: 1 + 0.1 * 12**0.5 * (u - 0.5), 100_000), "trend", 0.1),
        (designs.ended_at_times(20_000, 2000, rates=designs.gamma(4)), "systems", 0.5),
    ],
)
def test_the_departure_is_the_relative_error_of_the_rate(check, rng, design, name, size):
    table = check().fit(**design(rng)).result_.table.set_index("check")
    assert table.departure[name] == pytest.approx(size, rel=0.13)


def test_the_guards_of_the_tests_point_here(check, rng):
    times = np.diff(1000 * np.sort(rng.random(200)) ** 0.4, prepend=0)
    with pytest.warns(et.ExpTestsWarning, match="getting worse") as caught:
        et.OmnibusTest(**quick()).fit(times)
    code = re.search(r"ProcessCheck\(\)\S+\)", str(caught[0].message))[0]
    fitted = eval(code, {"ProcessCheck": check, "numpy": np, "times": times})
    assert "getting worse" in fitted.result_.findings[0]
    with pytest.raises(ValueError, match=r"timestamps.*ProcessCheck"):
        et.OmnibusTest(**quick()).fit(1.7e9 + times.cumsum())
    with pytest.raises(ValueError, match="ProcessCheck"):
        et.OmnibusTest().fit(pd.date_range("2026-01-01", periods=9))


@pytest.mark.parametrize("model", ["constant", "power-law"])
def test_the_plot(check, model):
    figure = check(model).fit(et.datasets.load_halfbeak(), "hours").plot()
    counts, rates, gaps, pairs = figure.axes
    titles = ["Cumulative count", "Rate", "Rescaled gaps", "Successive gaps"]
    assert [ax.get_title() for ax in figure.axes] == titles
    assert len(gaps.lines[1].get_xydata()) == 70
    assert counts.get_xlabel() == rates.get_xlabel() == "hours"
    band, points = counts.collections[0].get_paths()[0], counts.lines[1].get_xydata()
    assert points[:, 0] == pytest.approx(et.datasets.load_halfbeak().hours)
    assert not band.contains_points(points[1:-1]).all()
    assert integrate.trapezoid(*rates.lines[0].get_xydata().T[::-1]) == pytest.approx(71, rel=0.05)
    assert len(pairs.lines[2].get_xydata()) == 69
    pyplot.close(figure)


def test_dates_and_a_sparse_fleet_are_plotted(check, rng):
    times = pd.Timestamp("2026-01-01", tz="UTC") + pd.to_timedelta(rng.uniform(0, 90, 12), "D")
    end = dict.fromkeys(range(40), "2026-04-01")
    figure = check().fit(times, groups=range(12), start="2026-01-01", end=end).plot()
    figure.canvas.draw()
    assert "Mar" in [label.get_text() for label in figure.axes[0].get_xticklabels()]
    # With no pairs of gaps, the last two panels have a message and no points.
    assert [(len(ax.texts), len(ax.lines)) for ax in figure.axes[2:]] == [(1, 0)] * 2
    pyplot.close(figure)
