"""The manual's recipe for a new distribution: a Weibull in which 30% never fail."""

import runpy
from functools import partial

import numpy as np
import pandas as pd
import pytest

import exptests as et
from tests.designs import _censored
from tests.helpers import LOCAL_CHECKS, ROOT, assert_size, model_check


@pytest.fixture
def recipe(own_registry):
    runpy.run_path(str(ROOT / "examples" / "new_distribution.py"))
    return partial(model_check, model="weibull-30")


def cured(rng, n, square=0.0):
    X = pd.DataFrame({"a": rng.normal(size=n), "g": np.arange(n) % 2})
    shift = 0.5 * X.a - 0.5 * X.g + square * X.a**2
    lifetimes = (rng.standard_exponential(n) * np.exp(-shift.to_numpy())) ** (1 / 1.5)
    return {"X": X} | _censored(
        np.where(rng.random(n) < 0.3, np.inf, lifetimes), rng.uniform(0, 8, n)
    )


def test_true_samples_are_fitted_and_get_every_check(recipe, rng):
    checks = [recipe().fit(**cured(rng, 150)) for _ in range(10)]
    expected = {"distribution", "common-shape", "form", "link", "interaction"}
    assert all(set(check.result_.table.check) - LOCAL_CHECKS == expected for check in checks)
    assert sum(check.result_.n_redrawn for check in checks) == 0
    tables = [check.result_.estimates for check in checks]
    errors = np.mean(
        [(table.estimate - [0.5, -0.5, 1.5, 1]) / table.standard_error for table in tables], 0
    )
    assert np.abs(errors).max() < 4 / np.sqrt(10)


@pytest.mark.integration
def test_it_takes_intervals_and_is_plotted(recipe, few_band_draws, rng):
    data = cured(rng, 150)
    data["times"] = np.ceil(data["times"] * 4) / 4
    check = recipe(resolution=0.25, rounding="up", checks="distribution").fit(**data)
    assert et.plots.plot_probability(check).get_title().endswith("on Weibull paper")


def test_it_finds_a_bent_effect(recipe, rng):
    result = recipe(99).fit(**cured(rng, 500, square=0.4)).result_
    assert (result.reject(), result.table.check[0]) == (True, "form")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::exptests.CalibrationWarning")
def test_size(recipe, rng):
    found = [recipe(random_state=rng).fit(**cured(rng, 100)).result_.reject() for _ in range(1600)]
    assert_size(np.mean(found), 1600)


def test_it_has_quantiles_with_bounds(recipe, rng):
    check, unit = recipe(9, checks="form").fit(**cured(rng, 150)), {"a": 0, "g": 0}
    median = check.quantile(0.35, unit, method="likelihood").iloc[0]
    assert median.estimate == pytest.approx(check.scale_ * np.log(2) ** (1 / check.shape_))
    assert check.survival(median.lower, unit, method="likelihood").lower[0] == pytest.approx(
        0.65, 1e-5
    )
    with pytest.warns(et.ExpTestsWarning):
        assert check.quantile(0.8, unit, method="wald").estimate[0] == np.inf
