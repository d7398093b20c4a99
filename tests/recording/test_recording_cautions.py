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
        ({"times": [1, 5, 3], "upper": [2, 4, 6]}, r"upper is less .*\(1 of 3, .* 1\)"),
        (VISITS | {"events": [1, 1, 1, 0]}, "upper replaces events"),
        (VISITS | {"upper": [1, 2]}, "upper .* length"),
        (VISITS | {"upper": [3, 2, "never", INF]}, "upper holds text"),
        (VISITS | {"upper": [INF] * 4}, "upper .* no events"),
        (VISITS | {"upper": pd.to_timedelta([3, 2, 5, None], unit="D")}, "times and upper holds"),
        (VISITS | {"entry": [0, 2, 0, 0]}, "entry is later .* position 1"),
        (VISITS | {"counts": [1, 2, 0.5, 1]}, "fractional .* position 2.*whole numbers"),
        (VISITS | {"counts": [1, -2, 1, 1]}, "negative .* position 1"),
        (VISITS | {"counts": [1, None, 1, 1]}, "counts has missing"),
        (VISITS | {"counts": [True] * 4}, "counts .* not numbers"),
        (VISITS | {"counts": [0] * 4}, "counts .* zero"),
        (VISITS | {"counts": [0, 0, 0, 5]}, "no events"),
        (VISITS | {"counts": [1, 1, 1, 1e30]}, "limit of 1,000,000,000"),
        (VISITS | {"counts": [2e7, 1, 1, 1]}, "failures.* limit of 10,000,000"),
        ({"times": [0, 5], "upper": [5, INF], "counts": [9, 20]}, r"too few cells \(1\).*readout"),
        ({"times": [0, 0, 0], "upper": [1, 2, 3]}, "no finite estimate"),
        ({"times": pd.cut([1, 2, 9], [0, 1, 5])}, "missing intervals .* position 2.*numpy.inf"),
        ({"times": pd.cut([1, 2], [0, 1, 5]), "events": [1, 1]}, "leave events and upper out"),
        ({"times": stats.CensoredData([1, 2]), "counts": [1, 2]}, "the order"),
    ],
)
def test_bad_input_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        omnibus().fit(**data)


@pytest.mark.parametrize(
    ("estimator", "data", "message"),
    [
        (omnibus(resolution=1), VISITS, "resolution .* intervals"),
        (omnibus(censored_times="no"), VISITS, "censored_times='no'"),
        (omnibus(null_sampler=et.ExponentialSampler()), VISITS, "irregular inspections"),
        (omnibus(**MONTHS), {"times": [1, 2, 3], "entry": [0, 2, 0]}, "censored_times='rounded'"),
        (adapter(model="cox"), VISITS | {"X": [1, 2, 4, 3]}, "parametric model"),
        (adapter(), {"X": [1, 2], "times": stats.CensoredData([1, 2])}, "the order"),
        (
            adapter(),
            {"X": None, "times": [0, 5, 9], "upper": [5, 9, INF], "counts": [9, 9, 9]},
            r"cells \(2\).* 3 or more",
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
            "limit of 10,000,000 for a null_sampler",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(estimator, data, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(**data)


@pytest.mark.parametrize("estimator", [omnibus, adapter])
def test_a_resolution_that_is_too_fine_is_refused(estimator, rng):
    hours = 168 * np.ceil(rng.exponential(3, 100))
    with pytest.raises(ValueError, match="pass resolution=168,"):
        estimator(**MONTHS).fit(hours)
    assert "step of 168" in estimator().fit(hours).result_.recording


@pytest.mark.parametrize("estimator", [omnibus, adapter])
def test_ties_that_no_step_explains_are_questioned(estimator, rng):
    days = np.ceil(rng.exponential(300, 600))
    days[:150] = rng.choice([17, 101, 233, 410], 150)
    with pytest.warns(et.TiesWarning, match="copied rows"):
        estimator().fit(days)


@pytest.mark.parametrize(
    "distribution",
    [stats.expon(), stats.weibull_min(2), stats.weibull_min(0.6), stats.norm(5, 0.2)],
)
@pytest.mark.parametrize("step", [0.01, 0.2])
def test_rightly_declared_data_seldom_warn_whatever_their_distribution(step, distribution, rng):
    draw, options = designs.rounded(step, "nearest")
    problems = (posed(omnibus(**options), **draw(rng, 300, distribution)) for _ in range(50))
    assert sum(bool(warning_texts(problem.messages)) for problem in problems) <= 2


def test_a_cell_that_the_test_overlooks_is_named():
    counts = np.where(np.arange(1, 61) == 24, 60, 20)
    table = np.append(np.arange(1, 61), 60), np.arange(61) < 60
    with pytest.warns(et.CalibrationWarning, match="23 to 24 .* 60 failures"):
        result = et.GiniTest(**MONTHS, **quick()).fit(*table, counts=[*counts, 10**6]).result_
    assert not result.reject()


def test_cox_warns_of_ties_that_take_its_power(rng):
    with pytest.warns(et.TiesWarning, match="of its power"):
        adapter(model="cox").fit(**designs.rounded(0.5, "up")[0](rng, 100, covariates=True))
