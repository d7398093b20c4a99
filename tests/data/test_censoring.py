"""The ways to allow for censoring: Kaplan-Meier, IPCW, and total time on test."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter

import exptests as et
from exptests._data.censoring import CensoredBatch
from tests import designs, literal
from tests.helpers import (
    EVERY_TEST,
    allow_discreteness,
    censored_forms,
    posed,
    quick,
)

WEIGHTED = [cls for cls in EVERY_TEST if censored_forms(cls())]
# Failures tie with each other and with censorings, and the last time is censored.
TIMES = np.array([1, 2, 2, 2, 3, 5, 5, 6, 8, 11, 11, 14, 19, 25, 36.0])
EVENTS = np.array([1, 1, 1, 0, 0, 1, 0, 1, 1, 1, 1, 0, 1, 1, 0], bool)


def batch_of(times, events, last_takes_rest=False):
    return CensoredBatch.of(et.Sample(times[None], events[None]), last_takes_rest)


def test_kaplan_meier_equals_lifelines_with_ties():
    data = et.datasets.load_leukemia_remission().sample(frac=1, random_state=0)
    times, events = data.time.to_numpy(float), data.event.to_numpy(bool)
    last_of_tie = np.append(np.diff(np.sort(times)) > 0, True)
    peer = KaplanMeierFitter().fit(times, events).survival_function_at_times(np.unique(times))
    np.testing.assert_allclose(batch_of(times, events).survival[0, last_of_tie], peer, atol=1e-12)


def literal_form(cls, last_takes_rest):
    """Compute a statistic from its definition, with lifelines' Kaplan-Meier curve."""
    y, n = TIMES * EVENTS.sum() / TIMES.sum(), len(TIMES)
    curve = KaplanMeierFitter().fit(y, EVENTS).survival_function_at_times
    points = np.unique(y)
    levels = np.append(1.0, curve(points))
    masses = np.zeros(n)
    masses[np.searchsorted(y, points)] = -np.diff(levels)
    masses[-1] += levels[-1] * last_takes_rest

    def distance(t):
        return levels[np.searchsorted(points, t, side="right")] - np.exp(-t)

    return {
        et.KolmogorovSmirnovTest: lambda: np.abs(distance(np.r_[y, y * (1 - 1e-13)])).max(),
        et.CramerVonMisesTest: lambda: literal.over_lifetimes(
            lambda t: distance(t) ** 2 * math.exp(-t), y
        ),
        et.CoxOakesTest: lambda: EVENTS.sum() + np.log(y[EVENTS]).sum() - y @ np.log(y),
        et.EppsPulleyTest: lambda: math.sqrt(48 * n) * (masses @ np.exp(-y) - 0.5),
        et.HenzeMeintanisLaplaceTest: lambda: literal.laplace(y, masses, 0.25),
        et.BaringhausHenzeTest: lambda: literal.baringhaus_henze(y, masses, 1.5),
        et.HenzeMeintanisTest: lambda: literal.characteristic(y, masses, 2.5),
    }[cls]()


@pytest.mark.parametrize("form", ["kaplan-meier", "kaplan-meier-plain"])
@pytest.mark.parametrize("cls", [cls for cls in WEIGHTED if cls is not et.SurvivalExtropyTest])
def test_kaplan_meier_forms_equal_their_definitions(cls, form):
    found = cls(censoring=form, resolution=None).statistic(TIMES[::-1], EVENTS[::-1])
    assert found == pytest.approx(literal_form(cls, form == "kaplan-meier"), rel=1e-8)


def test_ipcw_equals_its_sum_over_triples(rng):
    data = designs.random_censoring(0.3)(rng, 18)
    times, events = data["times"], data["events"]
    uncensored = (
        KaplanMeierFitter().fit(times, ~events).survival_function_at_times(times * (1 - 1e-12))
    )
    weights = events / uncensored.to_numpy()
    triples = map(list, itertools.combinations(range(18), 3))
    total = np.mean([literal.extropy_kernel(times[t]) * weights[t].prod() for t in triples])
    found = et.SurvivalExtropyTest(censoring="ipcw").statistic(times, events)
    assert found == pytest.approx(total / np.mean(times * weights), rel=1e-10)


@pytest.mark.parametrize("cls", WEIGHTED)
@given(seed=st.integers(0, 2**32), n=st.integers(5, 40))
def test_with_no_censoring_a_form_is_the_complete_statistic(cls, seed, n):
    x = np.random.default_rng(seed).lognormal(size=n)
    found = cls()._evaluate(batch_of(x, np.ones(n, bool), True))[0]
    assert found == pytest.approx(cls().statistic(x), rel=1e-8, abs=1e-11)


@pytest.mark.parametrize("cls", WEIGHTED)
def test_a_censored_batch_equals_its_rows(cls, rng):
    times, events = rng.exponential(size=(5, 30)), rng.random((5, 30)) < 0.8
    form = censored_forms(cls())[0]
    batch = CensoredBatch.of(et.Sample(times, events), form == "kaplan-meier")
    rows = list(map(cls(censoring=form).statistic, times, events))
    np.testing.assert_allclose(cls()._evaluate(batch), rows, rtol=1e-8)


def test_the_ipcw_normal_test_warns_and_has_the_right_variance(rng):
    """Under light censoring, where the variance is finite and n = 2,000 is large."""
    test, design = et.SurvivalExtropyTest(method="asymptotic"), designs.random_censoring
    test.set_params(censoring="ipcw")
    with pytest.warns(et.CalibrationWarning, match="more often"):
        results = [test.fit(**design(0.1, "exponential")(rng, 2000)).result_ for _ in range(500)]
    assert "ipcw" in results[0].method
    scores = [result.statistic / result._null.distribution.std() for result in results]
    assert np.std(scores) == pytest.approx(1, abs=4 / math.sqrt(2 * 500))


@given(seed=st.integers(0, 2**32), late=st.booleans(), tied=st.booleans(), end=st.floats(1, 9))
def test_total_time_equals_its_definition(seed, late, tied, end):
    data = designs.delayed_entry(np.random.default_rng(seed), 25)
    times, events, entry = data["times"], data["events"], data["entry"] * late
    times[~events] *= end
    if tied:
        times, entry = np.ceil(times * 4), np.floor(entry * 4)
    totals = [np.clip(np.minimum(times, t) - entry, 0, None).sum() for t in np.sort(times[events])]
    spacings, whole = list(np.diff(totals, prepend=0)), np.sum(times - entry)
    if (excess := whole - totals[-1] - whole / (len(totals) + 1)) > 1e-6:
        spacings.append(excess)
    x = np.cumsum(spacings / np.arange(len(spacings), 0, -1))
    rebuilt = posed(et.GiniTest(resolution=None), times, events, entry).rebuilt[0]
    np.testing.assert_allclose(rebuilt, x / x.mean(), atol=1e-12)


@allow_discreteness
@pytest.mark.parametrize("cls", EVERY_TEST)
def test_every_test_takes_censoring_and_entry_and_says_how(cls, rng):
    data = designs.delayed_entry(rng, 30)
    result = cls(**quick(39)).fit(**data).result_
    assert "total-time with delayed entry" in result.method
    assert (result.n_obs, result.n_events) == (30, data["events"].sum())
    assert result.rate == pytest.approx(result.n_events / np.sum(data["times"] - data["entry"]))


@pytest.mark.parametrize("cls", WEIGHTED)
def test_auto_is_total_time_and_the_published_form_is_there_by_name(cls, rng):
    data, form = designs.random_censoring(0.2)(rng, 100), censored_forms(cls())[0]
    auto, total, named = (
        cls(censoring=censoring, **quick()).fit(**data).result_
        for censoring in ("auto", "total-time", form)
    )
    assert auto.to_dict() == total.to_dict()
    assert named.method.endswith(f"censoring: {form}")


@pytest.mark.parametrize("design", [designs.type_one(0.25), designs.type_two(0.25), designs.window])
@pytest.mark.parametrize("cls", [cls for cls in WEIGHTED if cls()._traits().censored.needs_tail])
def test_forms_that_need_the_tail_warn_when_the_study_stops_early(cls, design, rng):
    with pytest.warns(et.CalibrationWarning, match="end of the study"):
        cls(censoring="kaplan-meier", **quick(19)).fit(**design(rng, 200))


def test_a_kaplan_meier_form_warns_under_heavy_censoring_and_refuses_entry(rng):
    test = et.CramerVonMisesTest(censoring="kaplan-meier", **quick())
    with pytest.warns(et.CalibrationWarning, match="heavy.*total-time") as caught:
        test.fit(**designs.random_censoring(0.7)(rng, 100))
    assert caught[0].filename == __file__
    assert str(caught[0].message) in test.result_.warnings
    with pytest.raises(ValueError, match="delayed entry"):
        test.fit(**designs.delayed_entry(rng, 30))


def test_resamples_with_too_few_events_are_redrawn():
    test = et.SurvivalExtropyTest(censoring="ipcw", **quick())
    result = test.fit(range(1, 8), [0, 1, 0, 1, 0, 1, 0]).result_
    assert result.n_redrawn > 0
    assert result.null_distribution.size == 199


@pytest.mark.parametrize(
    "sampler", [None, et.TypeICensoringSampler(), et.TypeICensoringSampler(135)]
)
@pytest.mark.parametrize("cls", [et.OmnibusTest, et.KolmogorovSmirnovTest, et.CoxOakesTest])
def test_locomotive_controls(cls, sampler):
    data = et.datasets.load_locomotive_controls()
    result = cls(null_sampler=sampler, **quick(999)).fit(data.time, data.event).result_
    assert result.pvalue < 0.01
    assert (result.hazard_trend, result.n_events) == ("rising", 37)
