"""Grouped data that are mistaken, or not what the settings say, are refused or questioned."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import exptests as et
from exptests._messages import warning_texts
from tests import field_designs as designs
from tests.helpers import MONTHS, adapter, omnibus, posed, quick

INF = np.inf
VISITS = {"times": [0, 1, 2, 4], "upper": [3, 2, 5, INF]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"times": [1, 5, 3], "upper": [2, 4, 6]}, r"upper is less than times \(1 of 3, .* 1\)"),
        (VISITS | {"events": [1, 1, 1, 0]}, "upper replaces events"),
        (VISITS | {"upper": [1, 2]}, "times and upper differ in length"),
        (VISITS | {"upper": [3, 2, "never", INF]}, "upper holds text"),
        (VISITS | {"upper": [INF] * 4}, "upper marks no events"),
        (VISITS | {"upper": pd.to_timedelta([3, 2, 5, None], unit="D")}, "times and upper holds"),
        (VISITS | {"entry": [0, 2, 0, 0]}, "entry is later .* position 1"),
        (VISITS | {"counts": [1, 2, 0.5, 1]}, "fractional .* position 2.*whole numbers"),
        (VISITS | {"counts": [1, -2, 1, 1]}, "negative .* position 1"),
        (VISITS | {"counts": [1, None, 1, 1]}, "counts has missing"),
        (VISITS | {"counts": [True] * 4}, "counts holds values that are not numbers"),
        (VISITS | {"counts": [0] * 4}, "counts are all zero"),
        (VISITS | {"counts": [0, 0, 0, 5]}, "no events"),
        (VISITS | {"counts": [1, 1, 1, 1e30]}, "past the limit of 1,000,000,000"),
        (VISITS | {"counts": [2e7, 1, 1, 1]}, "failures, past the limit of 10,000,000"),
        ({"times": [0, 5], "upper": [5, INF], "counts": [9, 20]}, r"too few cells \(1\).*readout"),
        ({"times": [0, 0, 0], "upper": [1, 2, 3]}, "no finite estimate"),
        ({"times": pd.cut([1, 2, 9], [0, 1, 5])}, "missing intervals .* position 2.*numpy.inf"),
        ({"times": pd.cut([1, 2], [0, 1, 5]), "events": [1, 1]}, "leave events and upper out"),
        ({"times": stats.CensoredData([1, 2]), "counts": [1, 2]}, "does not keep the order"),
    ],
)
def test_bad_input_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        omnibus().fit(**data)


@pytest.mark.parametrize(
    ("estimator", "data", "message"),
    [
        (omnibus(resolution=1), VISITS, "resolution cannot be used with intervals"),
        (omnibus(censored_times="rounded"), VISITS, "no effect without resolution"),
        (omnibus(censored_times="no"), VISITS, "censored_times='no' is not a choice"),
        (omnibus(null_sampler=et.ExponentialSampler()), VISITS, "irregular inspections"),
        (omnibus(**MONTHS), {"times": [1, 2, 3], "entry": [0, 2, 0]}, "censored_times='rounded'"),
        (adapter(model="cox"), VISITS | {"X": [1, 2, 4, 3]}, "use a parametric model"),
        (adapter(), {"X": [1, 2], "times": stats.CensoredData([1, 2])}, "does not keep the order"),
        (
            adapter(),
            {"X": None, "times": [0, 5, 9], "upper": [5, 9, INF], "counts": [9, 9, 9]},
            r"too few cells \(2\): the Weibull model .* 3 or more",
        ),
        (
            adapter(model="cox"),
            {
                "X": [0, 3, 1, 2, 2],
                "times": [1, 2, 3, 4, 5],
                "events": [1, 1, 1, 1, 0],
                "counts": [1, 1, 1, 1, 2e7],
            },
            "limit of 10,000,000 for model='cox'",
        ),
        (
            et.KolmogorovSmirnovTest(censoring="kaplan-meier"),
            {"times": [1, 2, 3], "events": [1, 1, 0], "counts": [1, 1, 2e7]},
            "limit of 10,000,000 for a null_sampler or a published form",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(estimator, data, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(**data)


def heaped(rng):
    days = rng.exponential(30, 300)
    return np.where(rng.random(300) < 0.3, 5 * np.rint(days / 5), np.rint(days))


@pytest.mark.parametrize("model", [None, "exponential"])
@pytest.mark.parametrize(
    ("options", "draw", "message"),
    [
        (MONTHS, lambda rng: 168 * np.ceil(rng.exponential(3, 100)), "pass resolution=168"),
        ({}, lambda rng: 5 + 10 * np.floor(rng.exponential(3, 100)), "bounds as times and upper"),
        ({}, heaped, "heaped at multiples of 5"),
        (MONTHS, lambda rng: np.rint(30.44 * np.ceil(rng.exponential(4, 200))), "heaped far more"),
        ({}, lambda rng: np.ceil(rng.exponential(10, 200)), "pass rounding='up'"),
        ({}, lambda rng: np.floor(rng.exponential(4.3, 500)), "pass rounding='down'"),
        ({"rounding": "down"}, lambda rng: np.rint(rng.exponential(4, 500)), "rounding='nearest'"),
    ],
)
def test_a_resolution_leaves_the_checks_on(options, draw, message, model, rng):
    options = {"resolution": 1} | options
    with pytest.warns(et.TiesWarning, match=message):
        adapter(model=model, **options).fit(None, draw(rng)) if model else omnibus(**options).fit(
            draw(rng)
        )


@pytest.mark.parametrize(
    "law", [stats.expon(), stats.weibull_min(2), stats.weibull_min(0.6), stats.norm(5, 0.2)]
)
@pytest.mark.parametrize("step", [0.01, 0.2])
def test_rightly_declared_data_seldom_warn_whatever_their_law(step, law, rng):
    draw, options = designs.rounded(step, "nearest")
    assert (
        sum(
            bool(warning_texts(posed(omnibus(**options), **draw(rng, 300, law)).messages))
            for _ in range(50)
        )
        <= 2
    )


def test_two_readings_that_differ_are_both_named(rng):
    table = designs.warranty(6)[0](rng, 30_000)
    with pytest.warns(et.CalibrationWarning, match="='exact' if .*='rounded' if .*takes 'exact'"):
        auto = omnibus(resolution=1, rounding="up").fit(**table).result_
    exact, rounded = (
        omnibus(**MONTHS | {"censored_times": reading}).fit(**table).result_
        for reading in ("exact", "rounded")
    )
    assert auto.rate == exact.rate == pytest.approx(0.02, rel=4 / np.sqrt(exact.n_events))
    assert rounded.rate > 1.1 * exact.rate
    # With a fine step the readings agree, and there is nothing to choose.
    data = designs.rounded(0.02, "down", "random", "rounded")[0](rng, 200)
    assert not omnibus(resolution=0.02, rounding="down").fit(**data).result_.warnings


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ((0.5, "down", "batches", "rounded"), "If they left together"),
        ((1, "down", "random", "rounded", True), "rounded to 0"),
    ],
)
def test_moments_that_rounding_has_hidden(case, message, rng):
    draw, options = designs.rounded(*case)
    with pytest.warns(et.CalibrationWarning, match=message):
        omnibus(**options).fit(**draw(rng, 1000))


def test_a_cell_that_the_test_overlooks_is_named():
    counts = np.where(np.arange(1, 61) == 24, 60, 20)
    table = np.append(np.arange(1, 61), 60), np.arange(61) < 60
    with pytest.warns(et.CalibrationWarning, match="From 23 to 24 there are 60 failures"):
        result = et.GiniTest(**MONTHS, **quick()).fit(*table, counts=[*counts, 10**6]).result_
    assert not result.reject()


def test_a_models_ties_warning_follows_its_own_density(rng):
    """An exponential law with this mean would put too few in the first day to matter."""
    days = np.ceil(rng.weibull(0.7, 200) * 150)
    assert not omnibus().fit(days).result_.warnings
    with pytest.warns(et.TiesWarning, match="pass resolution=1,"):
        adapter().fit(None, days)


def test_so_it_does_where_survivors_are_counted(rng):
    days = np.ceil(1000 * rng.random(150) ** 2)
    data = {"times": [*days, 1000], "events": [1] * 150 + [0], "counts": [1] * 150 + [50_000]}
    assert not omnibus().fit(**data).result_.warnings
    with pytest.warns(et.TiesWarning, match="pass resolution=1,"):
        adapter().fit(None, **data)


def test_whole_days_are_found_however_far_apart():
    with pytest.warns(et.TiesWarning, match="pass resolution=1,"):
        omnibus().fit([1] * 8 + [52, 131, 300, 457, 700, 1000, 1123])


def test_cox_warns_of_ties_that_take_its_power(rng):
    with pytest.warns(et.TiesWarning, match="loses much or all of its power"):
        adapter(model="cox").fit(**designs.rounded(0.5, "up")[0](rng, 100, covariates=True))
