"""One set of data gives one answer, in whatever form it is written down."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import exptests as et
from exptests._data.arguments import split_bounds
from tests import field_designs as designs
from tests.bound_designs import fitted
from tests.helpers import EVERY_TEST, MONTHS, SIGMAS, adapter, omnibus, quick

pytestmark = pytest.mark.filterwarnings("ignore::exptests.ExpTestsWarning")
SEEDS = st.integers(0, 10**6)
DESIGNS = {
    "exact times": (designs.rounded(1e-9, "up", "random", "exact", True)[0], {}),
    "rounded": designs.rounded(0.25, "nearest", "random", "rounded", True),
    "common schedule": designs.INSPECTIONS["common schedule, withdrawals"],
    "irregular": designs.INSPECTIONS["visits, 30% exact"],
}


def answer(fitted):
    """Return the statistic, p-value, numbers of units and failures, rate and coefficients."""
    result = fitted.result_
    numbers = [result.statistic, result.pvalue, result.n_obs, result.n_events, result.rate]
    return [*numbers, *getattr(fitted, "coef_", [])]


def fit(model, options, data):
    return (adapter(model=model, **options) if model else omnibus(**options)).fit(**data)


@given(seed=SEEDS, name=st.sampled_from(list(DESIGNS)), model=st.sampled_from([None, "weibull"]))
def test_counts_equal_repeated_rows_in_any_order_and_unit(seed, name, model):
    (draw, options), rng = DESIGNS[name], np.random.default_rng(seed)
    data, counts = draw(rng, 50, covariates=bool(model)), rng.integers(0, 4, 50)
    rows = rng.permutation(np.repeat(np.arange(50), counts))
    repeated = {k: v[rows] * (1 if k in ("X", "events") else 64) for k, v in data.items()}
    scaled = {k: v * 64 if k == "resolution" else v for k, v in options.items()}
    counted, listed = fit(model, options, data | {"counts": counts}), fit(model, scaled, repeated)
    expected = answer(listed)
    if not model:
        expected[4] *= 64  # The rate is in the unit of the times.
    assert answer(counted) == pytest.approx(expected, rel=1e-6)
    if model:
        assert counted.residuals_[rows] == pytest.approx(listed.residuals_, rel=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        adapter(model="cox", strata="g"),
        adapter(formula="bs(x, df=4) + g"),
        et.CoxSnellAdapter(et.GoFSuite([et.GiniTest(), et.MoranTest()], **quick(19))),
        et.KolmogorovSmirnovTest(censoring="kaplan-meier", **quick(19)),
        et.GiniTest(null_sampler=et.RandomCensoringSampler(), **quick(19)),
    ],
)
def test_counts_go_everywhere(estimator, rng):
    df = pd.DataFrame({"x": rng.normal(size=60), "g": rng.choice(["a", "b"], 60)})
    df = df.assign(t=rng.exponential(size=60), e=rng.random(60) < 0.7)
    counts = rng.integers(0, 4, 60)

    def fit(df, **counted):
        given = (df, "t", "e") if isinstance(estimator, et.CoxSnellAdapter) else (df.t, df.e)
        return answer(estimator.fit(*given, **counted))

    assert fit(df, counts=counts) == pytest.approx(fit(df.loc[df.index.repeat(counts)]))


@pytest.mark.parametrize("model", [None, "weibull"])
@pytest.mark.parametrize("options", [{}, MONTHS])
def test_survivors_are_counted_and_never_listed(model, options, rng):
    """Listing 900 million of them would take tens of gigabytes."""
    times = rng.uniform(0, 12, 90)
    data = {"times": np.append(np.ceil(times) if options else times, [12, 12])}
    data |= {"events": np.arange(92) < 90, "counts": [1] * 90 + [450_000_000] * 2}
    fitted = fit(model, options, data | ({"X": None} if model else {}))
    assert fitted.result_.n_obs == 900_000_090
    assert fitted._plot_data_.problem.sample.n_obs < 100
    assert model or fitted.result_.rate == pytest.approx(90 / 12 / 9e8)


@pytest.mark.usefixtures("as_in_an_entry_point")
def test_survivors_in_many_rows_are_resampled_from_a_choice_of_them(rng):
    times = np.append(np.ceil(rng.uniform(0, 9, 60)), rng.uniform(0, 12, 50_000))
    test = omnibus(**MONTHS).fit(times, np.arange(times.size) < 60)
    source = test._plot_data_.source()
    assert source.width == 460
    # Resamples still have the data's rate, to the error of their 60 failures each.
    rates = source.refits(100, rng).hazard.rate(np.ones(1)) / test.result_.rate
    assert rates.mean() == pytest.approx(1, abs=SIGMAS / np.sqrt(6000))
    assert pickle.loads(pickle.dumps(source)).width == 460


def test_many_alike_survivors_give_one_answer_as_counts_or_as_rows(rng):
    times, counts = np.append(rng.uniform(0, 1, 30), [1, 0.5]), [1] * 30 + [2000, 1000]
    counted = answer(adapter(99).fit(None, times, np.arange(32) < 30, counts=counts))
    rows = np.repeat(times, counts), np.arange(3030) < 30
    assert counted == answer(adapter(99).fit(None, *rows))
    # Survivors that differ in the last digits are taken one by one.
    apart = adapter().fit(None, rows[0] * (1 + 1e-13 * np.arange(3030)), rows[1])
    assert apart._plot_data_.problem.grouped is None
    assert apart.result_.statistic == pytest.approx(counted[0], rel=1e-6)


def test_a_row_without_units_may_have_a_level_of_its_own(rng):
    df = pd.DataFrame({"g": ["a", "b"] * 15 + ["c"], "t": rng.exponential(size=31)})
    check = adapter().fit(df, "t", counts=[1] * 30 + [0])
    assert answer(check) == answer(adapter().fit(df[:30], "t"))
    assert np.isnan(check.residuals_[-1])


@pytest.mark.parametrize("model", [None, "weibull"])
@pytest.mark.parametrize("rounding", ["up", "nearest", "down"])
@pytest.mark.parametrize("width", [1, 2])
def test_splitting_units_into_rows_changes_nothing(width, rounding, model, rng):
    month, group = np.ceil(rng.exponential(20, 200)).astype(int), np.arange(200) % 2
    stop = np.minimum(month, rng.integers(1, 25, 200))
    rows = [
        (x, start, min(start + width, end), failed and start + width >= end)
        for x, end, failed in zip(group, stop, stop == month, strict=True)
        for start in range(0, end, width)
    ]
    columns = map(np.array, zip(*rows, strict=True))
    split = dict(zip(("X", "entry", "times", "events"), columns, strict=True))
    whole = {"X": group, "times": stop, "events": stop == month}
    options = {"resolution": 1, "rounding": rounding}
    found, expected = (
        answer(fit(model, options, {k: v for k, v in data.items() if model or k != "X"}))
        for data in (split, whole)
    )
    found[2] = expected[2]  # The number of rows.
    assert found == pytest.approx(expected)


def test_every_way_to_write_intervals(rng):
    edges = np.array([0, 1, 3, 7, 15, np.inf])
    cut = pd.cut(rng.exponential(6, 120), edges, include_lowest=True)
    lower, upper = edges[cut.codes], edges[cut.codes + 1]
    missing, days = np.where(np.isinf(upper), np.nan, upper), lambda v: pd.to_timedelta(v, unit="D")
    expected, totals = answer(omnibus().fit(lower, upper=upper)), pd.Series(cut).value_counts()
    for form in (
        {"times": lower, "upper": missing},
        {"times": lower, "upper": np.ma.masked_invalid(upper)},
        {"times": lower, "upper": pd.Series(missing).astype("Int64")},
        {"times": list(lower), "upper": [None if np.isinf(end) else end for end in upper]},
        {"times": days(lower), "upper": days(missing)},
        {"times": cut},
        {"times": pd.IntervalIndex.from_arrays(lower, upper)},
        {"times": list(pd.IntervalIndex.from_arrays(lower, upper))},
        {"times": totals.index, "counts": totals},
        {"times": stats.CensoredData.interval_censored(lower, upper)},
    ):
        assert answer(omnibus().fit(**form)) == pytest.approx(expected)
    df = pd.DataFrame({"seen": lower, "found": missing})
    by_name = adapter().fit(df, "seen", upper="found")
    assert answer(by_name) == answer(adapter().fit(pd.DataFrame({"age": cut}), "age"))


def test_scipys_private_members_still_mean_what_we_read():
    data = stats.CensoredData([1.5, 2.5], left=[0.5], right=[4.0], interval=[[1.0, 3.0]])
    lower, upper = split_bounds(data)
    assert list(zip(lower, upper, strict=True)) == [
        (1.5, 1.5),
        (2.5, 2.5),
        (0, 0.5),
        (4, np.inf),
        (1, 3),
    ]
    scale = stats.expon.fit(data, floc=0)[1]
    assert omnibus().fit(data).result_.rate == pytest.approx(1 / scale, rel=1e-3)


def test_bounds_that_are_exact_or_infinite_are_plain_censoring(rng):
    times, events = rng.exponential(size=40), rng.random(40) < 0.7
    expected = omnibus().fit(times, events).result_.to_dict()
    assert omnibus().fit(times, upper=np.where(events, times, np.inf)).result_.to_dict() == expected
    theirs = stats.CensoredData.right_censored(times, ~events)
    assert answer(omnibus().fit(theirs)) == pytest.approx(answer(omnibus().fit(times, events)))


def test_months_rounded_up_are_intervals(rng):
    data = designs.warranty(6)[0](rng, 3000)
    failed, month = data["events"] == 1, data["times"]
    bounds = {"times": month - failed, "upper": np.where(failed, month, np.inf)}
    found = answer(omnibus().fit(**bounds, counts=data["counts"]))
    expected = answer(omnibus(**MONTHS).fit(**data))
    found[1] = expected[1]  # The resamples differ, but have the same distribution.
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("test_class", EVERY_TEST)
def test_every_test_takes_a_schedule_and_no_seed_moves_its_statistic(test_class):
    table = {
        "times": [0, 24, 168, 500, 1000],
        "upper": [24, 168, 500, 1000, None],
        "counts": [1, 4, 9, 7, 9],
    }
    result = test_class(**quick(19)).fit(**table).result_
    assert "recorded as the data were" in result.method
    assert test_class(random_state=1).statistic(**table) == result.statistic


@pytest.mark.parametrize("name", ["rounded", "irregular"])
@pytest.mark.integration
def test_two_seeds_differ_as_the_interval_says_and_n_jobs_not_at_all(name, rng):
    draw, options = DESIGNS[name]
    data = draw(rng, 30)
    results = [omnibus(399, seed, **options).fit(**data).result_ for seed in range(40)]
    assert len({(result.statistic, result.rate) for result in results}) == 1
    pvalues = np.array([result.pvalue for result in results])
    dispersion = 39 * pvalues.var(ddof=1) / (pvalues.mean() * (1 - pvalues.mean()) / 399)
    assert dispersion < stats.chi2(39).isf(1e-4)
    data = draw(rng, 600)
    one, two = (
        omnibus(1100, **options).set_params(bootstrapper__n_jobs=jobs).fit(**data).result_
        for jobs in (1, 2)
    )
    np.testing.assert_array_equal(one.null_distribution, two.null_distribution)


@pytest.mark.parametrize(
    ("scale", "shown"),
    [(1, "1"), (7, "7"), (0.25, "0.25"), (1 / 365.25, "0.00273785"), (1e-9, "1e-09")],
)
def test_auto_finds_the_step_and_names_it(scale, shown, rng):
    times = np.ceil(rng.exponential(10, 100)) * scale
    found = omnibus(resolution="auto", rounding="up").fit(times)
    assert answer(found) == pytest.approx(
        answer(omnibus(resolution=scale, rounding="up").fit(times))
    )
    assert f"resolution {shown} (up)" in found.result_.method
    assert found.result_.recording == f"rounded up to a step of {shown}"


def test_auto_leaves_exact_times_alone(x):
    found = omnibus().fit(x)
    assert answer(found) == answer(omnibus(resolution=None).fit(x))
    assert found.result_.recording == "taken as exact"


@pytest.mark.usefixtures("as_in_an_entry_point")
def test_resamples_that_share_their_visits_are_like_those_with_their_own(rng, monkeypatch):
    data = designs.INSPECTIONS["irregular visits"][0](rng, 10_500)

    def shapes():
        source = fitted("weibull", **data).source
        hazards = source.refits(30, rng).hazard.cumulative(np.array([[0.5, 2.0]]))
        return np.diff(np.log(hazards)).ravel()

    shared = shapes()
    monkeypatch.setattr("exptests._resampling.policy.MAX_ROWS_FOR_SEPARATE_SCHEDULES", np.inf)
    separate = shapes()
    assert shared.mean() == pytest.approx(
        separate.mean(), abs=SIGMAS * separate.std() * np.sqrt(2 / 30)
    )
    assert np.log(shared.std() / separate.std()) == pytest.approx(0, abs=SIGMAS / np.sqrt(30))
