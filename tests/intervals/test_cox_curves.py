"""Breslow's curve and its bounds, against their literal definitions."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import exptests as et
from exptests._models.maximum_likelihood import FewClustersCorrection
from tests import estimate_designs as designs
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
    """The coefficient, the failures, their weights, and each risk set's total, mean, variance."""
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
    beta, failures, failure_weights, total, *_ = literal(df, weights, beta)
    so_far = (failures.site == unit.site) & (failures.time <= age)
    return np.exp(beta * unit.x) * np.sum((failure_weights / total)[so_far])


def restricted_mean(df, weights, unit, horizon):
    beta, failures, failure_weights, total, *_ = literal(df, weights)
    kept = ((failures.site == unit.site) & (failures.time <= horizon)).to_numpy()
    order = np.argsort(times := failures.time.to_numpy()[kept])
    hazards = np.exp(beta * unit.x) * np.cumsum(
        np.append(0, (failure_weights / total)[kept][order])
    )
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


def test_the_robust_bounds_add_up_each_clusters_influence(df, monkeypatch):
    monkeypatch.setattr(FewClustersCorrection, "corrections", lambda *_: (1.0, np.inf))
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
    assert check.quantile(0.5, unit).iloc[0, -3:].tolist() == expected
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
        (lambda: check.survival(2.01, NEW), "give an age of at most 2.0,"),
        (lambda: check.mean_life(NEW), "give a horizon of at most 2.0,"),
        (lambda: check.mean_life(NEW, horizon=3), "give an age of at most 2.0,"),
        (lambda: check.survival(1, NEW, method="likelihood"), "method='likelihood'"),
        (lambda: check.survival(1, NEW.assign(site="c")), "did not see"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ask()
    assert (check.mean_life(NEW, horizon=2).upper < 2).all()


def cox(table, settings=None, **more):
    return designs.fit(0, "cox", table, settings, **more)


def test_a_median_that_one_arm_does_not_reach_is_missing_for_that_arm_alone(rng):
    arm = np.repeat([0, 1], 150)
    model = cox(designs.table_of(rng.exponential(np.where(arm, 40, 6)), 10, arm=arm))
    reached, not_reached = model.quantile(0.5, {"arm": [0, 1]}).itertuples()
    assert reached.lower < reached.estimate < reached.upper < 10
    assert np.isnan(not_reached.estimate)
    assert (not_reached.lower, not_reached.upper) == (10, np.inf)


def test_after_late_entry_the_curve_needs_an_age_and_the_one_suggested_serves(rng):
    x, entry = rng.normal(size=2000), rng.uniform(0.5, 1, 2000)
    model = cox(
        designs.table_of(entry + rng.exponential(np.exp(-x / 2)), x=x, entry=entry), entry="entry"
    )
    for ask in (model.survival, model.quantile, lambda t, X: model.predict_survival_function(X, t)):
        with pytest.raises(ValueError, match="given=") as caught:
            ask(0.9, {"x": 0})
    given = float(re.search(r"given=([\d.]+\d)", str(caught.value))[1])
    row = model.survival(1.5, {"x": 0}, given=given, level=0.999).iloc[0]
    assert row.lower < np.exp(given - 1.5) < row.upper
    assert row.upper - row.lower < 0.3


@pytest.mark.parametrize("seed", range(6))
def test_the_ages_that_an_error_suggests_are_accepted(seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(10, 90)
    table = designs.table_of(entry + rng.exponential(100, 50), x=rng.normal(size=50), entry=entry)
    model, arguments = cox(table, entry="entry"), {}
    for name, words in (("given", "given="), ("horizon", "at most ")):
        with pytest.raises(ValueError, match=words) as caught:
            model.mean_life({"x": 0}, **arguments)
        arguments[name] = float(re.search(words + r"([\d.]+),", str(caught.value))[1])
    assert entry < model.mean_life({"x": 0}, **arguments).estimate[0] < table.time.max()


def test_a_curve_stops_at_a_gap_and_starts_again_after_it(rng):
    x, entry = rng.normal(size=600), np.repeat([0.0, 2.0], 300)
    lives = entry + 2 * rng.exponential(np.exp(-x / 2))
    model = cox(designs.table_of(lives, entry + 1, x=x, entry=entry), entry="entry")
    with pytest.raises(ValueError, match="between the ages of 1 and 2"):
        model.survival(3, {"x": 0})
    assert np.isnan(model.quantile(0.6, {"x": 0}).estimate[0])
    curve = model.predict_survival_function({"x": 0}, [0.5, 1, 3])[0]
    assert curve.isna().tolist() == [False, False, True]
    assert model.survival(3, {"x": 0}, given=2).estimate[0] == pytest.approx(np.exp(-0.5), abs=0.1)


def test_a_given_age_is_the_fit_with_entry_at_that_age(df):
    model = cox(df, {"formula": "x", "ties": "breslow"})
    whole = model.survival([0.5, 1.2], {"x": 1}).estimate
    assert model.survival(1.2, {"x": 1}, given=0.5).estimate[0] == pytest.approx(
        whole[1] / whole[0]
    )
    ages = np.arange(0.5, 1.5, 1e-4)
    area = model.predict_survival_function({"x": 1}, ages, given=0.5)[0].sum() * 1e-4
    mean = model.mean_life({"x": 1}, horizon=1.5, given=0.5).iloc[0]
    assert mean.lower < mean.estimate == pytest.approx(0.5 + area, 1e-3)


def test_the_bound_allows_for_the_hazard_that_a_thin_tail_cannot_show(rng):
    x = np.append(rng.normal(size=200), -4)
    lives = np.append(rng.exponential(np.exp(-x[:-1])), np.inf)
    model = cox(designs.table_of(lives, np.append(np.full(200, 0.2), 3), x=x))
    early, late = model.survival([0.2, 3], {"x": 0}).itertuples()
    assert late.estimate == early.estimate
    assert late.lower < np.exp(-3) < early.lower


def test_coarse_times_get_the_curve_of_the_grouped_model(rng):
    """Prentice and Gloeckler's model is a binary regression on the rows of each period."""
    table = designs.coarse_table(rng, 2000, 1.5, 0.5, 6)
    at_risk = table.time.to_numpy()[:, None] >= np.arange(1, 7)
    fails = (
        at_risk
        & (table.time.to_numpy()[:, None] == np.arange(1, 7))
        & table.event.to_numpy()[:, None]
    )

    def loss(theta):
        hazards = np.exp(theta[1:] + theta[0] * table.x.to_numpy()[:, None])
        return np.sum(hazards[at_risk & ~fails]) - np.log(-np.expm1(-hazards[fails])).sum()

    best = optimize.minimize(loss, np.zeros(7)).x
    model = cox(table)
    assert model.coef_["x"] == pytest.approx(best[0], abs=0.1 * model.estimates_.standard_error[0])
    expected = np.exp(-np.exp(best[0] + best[1:]).cumsum())
    assert_allclose(model.survival(np.arange(1, 7), {"x": 1}).estimate, expected, atol=2e-3)
    assert model.log_likelihood_ > cox(table, {"ties": "efron"}).log_likelihood_
    with pytest.warns(et.TiesWarning):
        assert cox(table, {"ties": "efron"}).survival(1, {"x": 1}).estimate[0] > expected[0] + 0.1


def test_units_that_left_inside_a_period_are_allowed_for_unless_the_user_says(rng):
    x, limits = rng.normal(size=4000), rng.uniform(0, 3, 4000)
    table = designs.table_of(rng.exponential(np.exp(-x / 2)), limits, x=x)
    table["time"] = np.ceil(table.time / 0.5)
    found = {
        meaning: cox(table, {"censored_times": meaning}).survival(2, {"x": 0}, level=0.999).iloc[0]
        for meaning in ("auto", "exact", "rounded")
    }
    assert found["rounded"].lower < np.exp(-1) < found["exact"].lower
    assert_allclose(
        [found["auto"].lower, found["auto"].upper],
        [found["rounded"].lower, found["exact"].upper],
        1e-4,
    )


@pytest.mark.parametrize("name", ["cox", "weibull"])
def test_units_that_fail_repeatedly_have_no_survival_but_their_first_rows_do(name, rng):
    stops = rng.exponential(size=(100, 3)).cumsum(axis=1)
    table = pd.DataFrame({"time": stops.ravel(), "event": True, "id": np.arange(100).repeat(3)})
    table = table.assign(start=table.groupby("id").time.shift(fill_value=0), x=table.id % 2)
    with pytest.raises(ValueError, match="more than once"):
        designs.fit(0, name, table, entry="start", groups="id").survival(1, {"x": 0})
    first = designs.fit(0, name, table[table.start == 0], entry="start", groups="id")
    assert first.survival(1, {"x": 0}).estimate[0] == pytest.approx(np.exp(-1), abs=0.2)


@pytest.mark.parametrize("name", ["cox", "exponential"])
def test_a_period_cannot_be_held_for_life_and_the_remedy_is_right(name, rng):
    x, waits = rng.integers(2, size=4000), rng.exponential(size=4000)
    early = 0.5 * np.exp(x)
    table = designs.table_of(
        np.where(waits < early, waits / early, 1 + (waits - early) / 0.5), 3, x=x
    )
    rows = et.split_follow_up(table, "time", "event", at=[1])
    model = designs.fit(0, name, rows, {"formula": "x + x:C(period)"}, entry="start", groups="id")
    for period in (1, 2):
        with pytest.raises(ValueError, match="given="):
            model.survival(2, {"x": 1, "period": period})
    first = model.survival(1, {"x": 1, "period": 1}).estimate[0]
    second = model.survival(2, {"x": 1, "period": 2}, given=1).estimate[0]
    assert first * second == pytest.approx(np.exp(-0.5 * np.e - 0.5), abs=0.025)
    assert np.isnan(model.quantile(0.9, {"x": 1, "period": 1}).estimate[0])
