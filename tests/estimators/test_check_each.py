"""`check_each`: the forms of its data, each row beside its own fit, and the adjustment."""

import dataclasses
from contextlib import ExitStack

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.stats.multitest import multipletests

import exptests as et
from tests import many_sample_designs as designs
from tests.helpers import SIGMAS, MomentTest, allow_discreteness, quick

COLUMNS = ["n_obs", "n_events", "pvalue", "adjusted_pvalue", "finding", "error"]
TEST = et.HazardShapeTest(**quick(999))


def long_table(times, events):
    products = np.repeat([f"P{i}" for i in range(len(times))], list(map(len, times)))
    columns = {
        "product": products,
        "hours": np.concatenate(times),
        "failed": np.concatenate(events),
    }
    return pd.DataFrame(columns)


@pytest.fixture
def three(rng):
    return rng.exponential(size=(3, 30)), rng.random((3, 30)) < 0.8


@allow_discreteness
@pytest.mark.parametrize(
    "estimator",
    [
        TEST,
        et.OmnibusTest(rate=1.0, **quick(999)),
        et.KolmogorovSmirnovTest(censoring="kaplan-meier", **quick(999)),
        et.KolmogorovSmirnovTest(bootstrapper=et.SequentialBootstrap(), random_state=0),
        et.GiniTest(random_state=0),
        et.GoFSuite([et.GiniTest(), et.CoxOakesTest()], **quick(999)),
        MomentTest(**quick(999)),
        et.ModelCheck("weibull", **quick(999)),
        et.CoxSnellAdapter(et.OmnibusTest(**quick(999))),
    ],
    ids=repr,
)
def test_each_row_is_that_of_the_samples_own_fit(estimator, rng):
    times = list(rng.exponential(size=(4, 25)))
    events = [np.ones(25, bool), np.ones(25, bool), np.arange(25) > 3, np.arange(25) > 3]
    times[1] = np.ceil(5 * times[1]) / 5
    table = et.check_each(estimator, [times[0][::-1] * 1.1, *times], [events[0], *events])[1:]
    results = [estimator.fit(*sample).result_ for sample in zip(times, events, strict=True)]
    assert list(table) == COLUMNS
    expected = [[result.n_obs, result.n_events, result.pvalue] for result in results]
    assert_allclose(table[COLUMNS[:3]].astype(float), expected)


def test_every_form_of_the_data_gives_one_table(three):
    times, events = three
    df, labels = long_table(times, events), ["P0", "P1", "P2"]
    expected = et.check_each(TEST, df, "hours", "failed", by="product")
    assert (expected.index.name, list(expected.index)) == ("product", labels)
    padded = pd.concat([df, pd.DataFrame(index=[0])])
    lists = df.groupby("product").agg(list)
    for args, keywords in [
        ((times, events), {}),
        ((list(times),), {"events": list(events)}),
        ((dict(zip(labels, times, strict=True)), lists.failed[::-1].to_dict()), {}),
        ((lists.hours, lists.failed), {}),
        (
            (
                [rows for _, rows in df[["hours", "failed"]].groupby(df["product"])],
                "hours",
                "failed",
            ),
            {},
        ),
        ((df.sample(frac=1, random_state=0), "hours", "failed"), {"by": ["product"]}),
        ((df, "hours", df.failed), {"by": "product"}),
        ((df.hours, df.failed), {"by": df["product"]}),
        ((times.ravel(), events.ravel()), {"by": list(df["product"])}),
        ((pl.from_pandas(df), "hours", "failed"), {"by": "product"}),
        ((df.to_dict("list"), "hours", "failed"), {"by": "product"}),
        ((df[["hours", "failed"]], "hours", "failed"), {"by": df[["product"]]}),
        ((df, "hours", "failed"), {"by": [df["product"], np.zeros(90)]}),
        ((padded, "hours", "failed"), {"by": "product"}),
        (
            (df.replace({"product": {"P1": "P1 "}})[:45].combine_first(df), "hours", "failed"),
            {"by": "product"},
        ),
    ]:
        found = et.check_each(TEST, *args, **keywords)
        assert_frame_equal(found.set_axis(expected.index), expected)


def test_samples_by_two_columns_and_by_unused_or_missing_levels(three):
    df = long_table(*three).assign(site=np.tile([1, 2], 45))
    df["product"] = pd.Categorical(df["product"], ["P2", "P1", "P0", "unused"])
    df.loc[:3, "product"] = np.nan
    table = et.check_each(TEST, df, "hours", "failed", by=["product", "site"])
    assert (table.index.names, table.index[0]) == (["product", "site"], ("P2", 1))
    assert table.n_obs.tolist() == [15, 15, 15, 15, 13, 13, 2, 2]
    assert table.error.str.startswith("by is missing").tolist() == 6 * [None] + 2 * [True]


@pytest.mark.parametrize("estimator", [TEST, et.ModelCheck(**quick(199))], ids=repr)
def test_a_sample_that_cannot_be_tested_keeps_its_row_and_is_not_adjusted_for(estimator, x):
    bad = [[1.0, 2.0], [], [*x, np.nan], [*x, -1.0], [0.0] * 9, ["a", "b"]]
    table = et.check_each(estimator, [x, *bad])
    for sample, error in zip(bad, table.error[1:], strict=True):
        with pytest.raises(ValueError) as raised:  # noqa: PT011
            estimator.fit(sample)
        assert error.startswith(str(raised.value).splitlines()[0])
    assert table.pvalue[1:].isna().all()
    assert table.adjusted_pvalue[0] == table.pvalue[0]
    no_failure = et.check_each(estimator, [x], [np.zeros(40)])
    assert (no_failure.n_obs[0], no_failure.n_events[0], no_failure.error.notna()[0]) == (
        40,
        0,
        True,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: et.check_each(TEST, df, "hours"), "by is missing"),
        (lambda df: et.check_each(TEST, df, "hours", by="model"), "by='model'"),
        (lambda df: et.check_each(TEST, df, "hour", "failed", by="product"), "times='hour'"),
        (lambda df: et.check_each(TEST, df.hours), "one column"),
        (lambda df: et.check_each(TEST, df.hours, by=df["product"][::-1]), "indexes"),
        (lambda df: et.check_each(TEST, [df.hours] * 2, df.failed.to_numpy()), "90 items"),
        (lambda df: et.check_each(TEST, {"a": df.hours}, entry={"b": 0}), "sample 'a'"),
        (lambda df: et.check_each(TEST, [df.hours], adjust="none"), "adjust="),
        (lambda df: et.check_each(TEST, df.groupby("product"), "hours"), "by="),
        (lambda df: et.check_each(TEST, df[:30], "hour", by="product"), "times='hour'"),
        (lambda df: et.check_each(TEST, [df.hours] * 90, df), "events is a table"),
        (lambda df: et.check_each(TEST, []), "empty"),
        (lambda df: et.check_each(TEST, np.ones((100_001, 3))), "limit"),
        (lambda df: et.check_each(et.ModelCheck("weibul"), [df.hours] * 2), "model='weibul'"),
        (lambda df: et.check_each(et.ModelComparison(), [df.hours]), "estimator="),
    ],
)
def test_a_mistake_in_the_call_is_raised(call, message, three):
    with pytest.raises(ValueError, match=message):
        call(long_table(*three))


@pytest.mark.parametrize("estimator", [TEST, et.ModelCheck(**quick(99))], ids=repr)
def test_a_sample_of_survivors_never_passes_for_failures(estimator, three):
    df = long_table(*three)
    df["failed"] = 1 * (df.failed & (df["product"] != "P0"))
    for table, events, message in [
        (df, [], "event indicator"),
        (df.assign(failed=df.failed + 1), ["failed"], "events"),
        (df.assign(censored=1 - df.failed).drop(columns="failed"), ["censored"], "censored unit"),
    ]:
        with pytest.raises(ValueError, match=message):
            et.check_each(estimator, table, "hours", *events, by="product")
    df.loc[89, "failed"] = 2
    errors = et.check_each(estimator, df, "hours", "failed", by="product").error
    assert errors.notna().tolist() == [True, False, True]


def test_blank_labels_and_a_sample_without_data_get_a_row(rng):
    log = pd.DataFrame({"machine": ["A"] * 30 + ["", " "], "hours": rng.uniform(0, 9, 32)})
    check, ends = et.ProcessCheck(**quick(99)), pd.Series({"A": 9, "quiet": 9})
    assert et.check_each(
        check, log, "hours", by="machine", end={"A": 9}
    ).error.notna().tolist() == [
        False,
        True,
    ]
    table = et.check_each(check, log[:30], "hours", by="machine", end=ends)
    assert (table.index.name, table.error.notna().to_dict()) == (
        "machine",
        {"A": False, "quiet": True},
    )


@pytest.mark.parametrize(("adjust", "method"), [("fdr", "fdr_bh"), ("holm", "holm")])
def test_the_adjustment_is_that_of_statsmodels(adjust, method, rng):
    table = et.check_each(et.GiniTest(), rng.weibull(1.4, (30, 40)), adjust=adjust)
    assert_allclose(table.adjusted_pvalue, multipletests(table.pvalue, method=method)[1])
    assert (table.finding.notna() == (table.adjusted_pvalue <= 0.05)).all()
    assert 0 < table.finding.count() < np.sum(table.pvalue <= 0.05) + (adjust == "fdr")


def test_alike_samples_share_one_null_and_one_batch(rng):
    sizes = []

    @dataclasses.dataclass(eq=False, repr=False)
    class Counting(MomentTest):
        def batch_statistic(self, y):
            sizes.append(len(y))
            return super().batch_statistic(y)

    et.check_each(
        Counting(bootstrapper=et.ParametricBootstrap(2999)), rng.exponential(size=(20, 12))
    )
    assert sizes == [20, 2999]


@pytest.mark.parametrize("adjust", ["fdr", "holm"])
@pytest.mark.parametrize(
    ("estimator", "recording", "n_samples"),
    [
        (et.HazardShapeTest(**quick(999)), "complete", 400),
        (et.HazardShapeTest(**quick(99)), "rounded and censored", 15),
        (et.ModelCheck("exponential", **quick(99)), "censored", 15),
    ],
)
def test_one_gross_fault_gets_the_resamples_to_be_flagged(
    estimator, recording, n_samples, adjust, rng
):
    table = et.check_each(estimator, *designs.samples(rng, recording, n_samples, 1), adjust=adjust)
    assert table.adjusted_pvalue[0] <= 0.01 + 1e-12
    assert "hazard" in table.finding[0]


def test_early_failures_are_named_by_their_rows_in_the_whole_table(rng):
    df = pd.DataFrame({"product": np.repeat(["A", "B"], 500), "hours": rng.exponential(size=1000)})
    df.loc[[540, 541, 650], "hours"] = [1e-7, 2e-7, 3e-7]
    table = et.check_each(et.OmnibusTest(**quick(999)), df, "hours", by="product")
    assert "rows 540, 541, 650" in table.finding["B"]


def test_a_models_finding_keeps_its_remedy(rng):
    df = pd.DataFrame({"site": np.repeat([1, 2], 150), "dose": rng.lognormal(size=300)})
    df["time"] = rng.exponential(np.where(df.site == 1, 1 / df.dose**2, 1.0))
    table = et.check_each(et.ModelCheck("cox", **quick(199)), df, "time", by="site")
    assert table.finding[1].remedy.formula == "np.log(dose)"
    assert "only this sample's rows" in table.finding[1]


def test_processes_and_predictions(rng):
    logs = {"steady": rng.uniform(0, 9, 80), "ageing": 20 * rng.power(3, 80)}
    table = et.check_each(et.ProcessCheck(**quick(199)), logs, end={"ageing": 20, "steady": 9})
    assert table.finding.notna().tolist() == [False, True]

    def predicted(X, times):
        return np.exp(-np.outer(X.site, times))

    df = pd.DataFrame({"site": np.repeat([1, 2], 200), "time": rng.exponential(size=400)})
    table = et.check_each(et.PredictionCheck(predicted, **quick(199)), df, "time", by="site")
    assert table.finding.notna().tolist() == [False, True]


def test_the_samples_warnings_become_one(x):
    trending = x * np.exp(np.arange(40) / 4)
    with pytest.warns(et.ExpTestsWarning, match="2 of the 3") as caught:
        table = et.check_each(TEST, {"a": x, "b": trending, "c": trending})
    assert (len(caught), list(table.attrs["warnings"])) == (1, ["b", "c"])


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from(["censored", "rounded"]))
def test_the_order_of_the_samples_does_not_matter_and_nothing_is_changed(seed, recording):
    times, events = designs.samples(np.random.default_rng(seed), recording, 6, 1)
    test, before = et.HazardShapeTest(**quick(99)), np.concatenate(times)
    table = et.check_each(test, times, events)
    assert_allclose(et.check_each(test, times[::-1], events[::-1]).pvalue[::-1], table.pvalue)
    assert (test.bootstrapper.n_resamples, hasattr(test, "result_")) == (99, False)
    assert np.array_equal(np.concatenate(times), before)


def test_the_progress_bar_counts_samples(three, capsys):
    et.check_each(TEST, *three, progress=True)
    assert "/3 " in capsys.readouterr().err


@pytest.mark.integration
@pytest.mark.parametrize("backend", ["threading", "loky", "dask"])
def test_every_backend_gives_the_same_table(backend, rng, tmp_path):
    times, events = designs.samples(rng, "censored", 12, 2)
    df = long_table([*times, np.ceil(5 * times[0]), [1.0]], [*events, events[0], [True]])
    estimators = TEST, et.ModelCheck("exponential", **quick(199))

    def tables(n_jobs):
        return [
            et.check_each(e, df, "hours", "failed", by="product", n_jobs=n_jobs) for e in estimators
        ]

    with ExitStack() as stack:
        if backend == "dask":
            options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
            cluster = stack.enter_context(
                LocalCluster(n_workers=2, threads_per_worker=1, **options)
            )
            stack.enter_context(Client(cluster))
        stack.enter_context(joblib.parallel_config(backend=backend))
        found = tables(2)
    for table, expected in zip(found, tables(None), strict=True):
        assert_frame_equal(table, expected)


@pytest.mark.slow
def test_the_false_discovery_rate_is_the_level_times_the_share_of_true_samples(rng):
    shares = []
    for seed in range(30):
        data = designs.samples(rng, "censored", 200, 80, 2.5)
        flagged = (
            et.check_each(et.HazardShapeTest(**quick(499, seed)), *data).adjusted_pvalue <= 0.05
        )
        shares.append(flagged[80:].sum() / flagged.sum())
    assert np.mean(shares) == pytest.approx(0.03, abs=SIGMAS * np.std(shares) / np.sqrt(30))
