"""Breslow's curve and its bounds, against their literal definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import exptests as et
from tests.helpers import model_check

Z = stats.norm.ppf(0.975)
NEW = pd.DataFrame({"x": [-1.0, 0.7], "site": ["a", "b"]})
pytestmark = pytest.mark.filterwarnings(
    "ignore:The Cox model is rejected", "ignore::exptests.CalibrationWarning"
)


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(0)
    x, entry = rng.normal(size=60), np.where(np.arange(60) % 5, 0, rng.uniform(0, 0.3, 60))
    lives = entry + np.ceil(60 * rng.exponential(np.exp(-x / 2))) / 60
    table = {"x": x, "site": np.tile(["a", "b"], 30), "entry": entry, "time": lives.clip(max=2)}
    return pd.DataFrame(
        table | {"event": lives < 2, "batch": np.arange(60) // 3, "w": rng.uniform(1, 3, 60)}
    )


def fit(df, **more):
    check = model_check(model="cox", formula="x", strata="site", ties="breslow", checks="form")
    return check.fit(df, "time", "event", entry="entry", **more)


def literal(df, weights, beta=None):
    """The coefficient, and at each failure the risk set's total, mean and variance."""
    x, time, entry, site = (df[name].to_numpy() for name in ("x", "time", "entry", "site"))
    rows = np.flatnonzero(df.event)
    at_risk = (site == site[rows, None]) & (entry < time[rows, None]) & (time >= time[rows, None])

    def moments(beta):
        total, first, second = (at_risk @ (weights * np.exp(beta * x) * x**k) for k in range(3))
        return total, first / total, second / total - (first / total) ** 2

    if beta is None:
        beta = optimize.brentq(
            lambda b: weights[rows] @ (x[rows] - moments(b)[1]), -3, 3, xtol=1e-14
        )
    return beta, df.iloc[rows], weights[rows], *moments(beta)


def cumulative(df, weights, unit, age, beta=None):
    beta, failures, own, total, *_ = literal(df, weights, beta)
    so_far = (failures.site == unit.site) & (failures.time <= age)
    return np.exp(beta * unit.x) * np.sum((own / total)[so_far])


def restricted_mean(df, weights, unit, horizon):
    beta, failures, own, total, *_ = literal(df, weights)
    kept = ((failures.site == unit.site) & (failures.time <= horizon)).to_numpy()
    order = np.argsort(times := failures.time.to_numpy()[kept])
    hazards = np.exp(beta * unit.x) * np.cumsum(np.append(0, (own / total)[kept][order]))
    return np.exp(-hazards) @ np.diff(np.r_[0, times[order], horizon])


def test_the_bounds_are_those_of_tsiatis(df):
    ones, found = np.ones(60), fit(df).survival(0.8, NEW)
    _, failures, _, total, mean, variance = literal(df, ones)
    for unit, row in zip(NEW.itertuples(), found.itertuples(), strict=True):
        steps = ((failures.site == unit.site) & (failures.time <= 0.8)).to_numpy() / total
        error = (
            np.sqrt(steps @ steps + (steps @ (unit.x - mean)) ** 2 / variance.sum()) / steps.sum()
        )
        expected = np.exp(-cumulative(df, ones, unit, 0.8) * np.exp([0, Z * error, -Z * error]))
        assert_allclose([row.estimate, row.lower, row.upper], expected, 1e-6)


def test_the_robust_bounds_add_up_each_clusters_influence(df):
    check, unit, weights = fit(df, groups="batch", weights="w"), NEW.iloc[1], df.w.to_numpy()
    scales = [
        (
            check.survival(0.8, unit),
            lambda w: -np.log(cumulative(df, w, unit, 0.8)),
            lambda v: np.exp(-np.exp(-v)),
        ),
        (
            check.mean_life(unit, horizon=1),
            lambda w: special.logit(restricted_mean(df, w, unit, 1)),
            special.expit,
        ),
    ]
    for found, function, back in scales:
        moved = [function(weights * (1 + 1e-6 * (df.batch == k).to_numpy())) for k in range(20)]
        error = np.linalg.norm(np.array(moved) - function(weights)) / 1e-6
        expected = back(function(weights) + np.array([0, -Z, Z]) * error)
        assert_allclose(found[["estimate", "lower", "upper"]].iloc[0], expected, 1e-5)


def test_a_quantile_is_where_the_curve_and_its_bounds_first_reach_the_share(df):
    check, unit = fit(df), NEW.iloc[1]
    curve = check.survival(np.unique(df.time[df.site == "b"]), unit)
    expected = [curve.time[curve[name] <= 0.5].min() for name in ("estimate", "lower", "upper")]
    assert check.quantile(0.5, unit).iloc[0, 2:].tolist() == expected
    late, early = 1 - curve.estimate.min() - 1e-6, 1e-4
    assert check.quantile([late, early], unit)[["lower", "upper"]].to_numpy()[
        [0, 1], [1, 0]
    ].tolist() == [np.inf, 0]


def test_survival_before_the_first_failure_is_not_certain(df):
    found = fit(df).survival([0, 1e-6], NEW.iloc[0])
    assert found.estimate.tolist() == found.upper.tolist() == [1, 1]
    assert found.lower[1] < found.lower[0] == 1


def test_ages_past_the_data_are_refused_and_each_remedy_runs(df):
    check = fit(df)
    for ask, cause in [
        (
            lambda: check.survival(2.01, NEW),
            "times=2.01 is past its stratum's data, which end at 2",
        ),
        (lambda: check.quantile(0.99, NEW), "failed=0.99 is not reached"),
        (lambda: check.mean_life(NEW), "give a horizon of at most 2,"),
        (lambda: check.mean_life(NEW, horizon=3), "horizon=3 is past"),
        (lambda: check.survival(1, NEW, method="likelihood"), "needs a distribution"),
        (lambda: check.survival(1, NEW.assign(site="c")), "did not see"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ask()
    assert (check.mean_life(NEW, horizon=2).upper < 2).all()


def test_heavy_ties_and_a_late_start_warn(rng):
    x = rng.normal(size=400)
    times = np.ceil(2 * rng.exponential(np.exp(-x / 2)))
    check = model_check(model="cox", checks="form").fit(x, times.clip(max=4), times <= 4)
    with pytest.warns(et.TiesWarning, match="curve is too high"):
        check.survival(2, [0.0])
    times = 5 + rng.exponential(np.exp(-x / 2))
    with pytest.warns(et.ExpTestsWarning, match="for units that have reached that age"):
        check.fit(x, times, entry=np.full(400, 5)).survival(6, [0.0])
