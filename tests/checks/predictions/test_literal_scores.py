"""The statistics and the estimates, against their definitions and against lifelines."""

from functools import partial

import lifelines
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import exptests as et
from exptests._checks.predictions import survival_curves
from exptests._checks.predictions.survival_curves import SurvivalCurves
from tests.checks.predictions.conftest import checked, estimates, statistics, units
from tests.helpers import structured
from tests.prediction_designs import FAULTS, MONTH, SHAPE, as_steps, curves, log_risk


def normal_scores(values):
    return stats.norm.ppf(0.02 + 0.96 * (stats.rankdata(values) - 0.5) / len(values))


def literal_statistic(observed, predicted, given, tried):
    """The best of the nested chi-squares. Each term is its value for every unit and period."""

    def chi_square(terms):
        z = np.array([np.broadcast_to(term, observed.shape).ravel() for term in terms])
        score = z @ (observed - predicted).ravel()
        return score @ np.linalg.solve(z * (observed + 2 * predicted).ravel() / 3 @ z.T, score)

    base = chi_square(given) if given else 0.0
    return max(chi_square(given + tried[: k + 1]) - base - 3 * k for k in range(len(tried)))


@pytest.mark.parametrize("latest_entry", [0.0, 1.0])
def test_every_statistic_is_its_definition(latest_entry):
    df = units(latest_entry=latest_entry, shape=1.2, truth=lambda X: 0.4 * X.a + 0.2 * X.c**2)
    check = checked(df)
    edges = np.append(0, check._held_out_[2].ages.period_ends)
    observed, predicted = np.zeros((2, len(df), edges.size - 1))
    for i, (unit, risk) in enumerate(zip(df.itertuples(), np.exp(log_risk(df)), strict=True)):
        for k in range(edges.size - 1):
            start, end = max(edges[k], getattr(unit, "entry", 0)), min(edges[k + 1], unit.time)
            predicted[i, k] = risk * max(end**SHAPE - start**SHAPE, 0)
            observed[i, k] = unit.event and edges[k] < unit.time <= edges[k + 1]
    shares = predicted.sum(axis=0) / predicted.sum()
    g, risk = np.cumsum(shares) - shares / 2, normal_scores(log_risk(df))[:, None]
    fitted, found = predicted * observed.sum() / predicted.sum(), statistics(check)
    expected = {
        ("level", "all units"): literal_statistic(observed, predicted, [], [1.0]),
        ("spread", "predicted risk"): literal_statistic(observed, fitted, [1.0], [risk, risk**2]),
        ("time", "baseline"): literal_statistic(observed, fitted, [1.0], [g, g**2]),
        ("risk-by-time", "predicted risk"): literal_statistic(
            observed, fitted, [1.0, g, g**2, risk, risk**2], [risk * g]
        ),
    }
    for name in "abc":
        x = normal_scores(df[name])[:, None]
        terms = [x, x**2, x * (2 * g - 1), (x**2 - np.mean(x**2)) * (2 * g - 1)]
        expected["covariate", name] = literal_statistic(
            observed, fitted, [1.0, g, g**2, risk], terms
        )
    assert found.to_dict() == pytest.approx(expected, rel=1e-6)
    ratio, n = estimates(check).loc["observed/expected"], observed.sum()
    poisson = stats.chi2.ppf([0.025, 0.975], [2 * n, 2 * n + 2]) / 2
    assert [ratio.estimate, ratio.lower, ratio.upper] == pytest.approx(
        [n, *poisson] / predicted.sum()
    )


def test_on_a_grid_the_ratio_maximises_the_grouped_likelihood():
    df = units(step=0.5, censored=0.0, end=1.5, **FAULTS["Every hazard 35% higher"])
    before, after = (np.exp(log_risk(df)) * (df.time - lag) ** SHAPE for lag in (0.5, 0))

    def loss(factor):
        cell = np.exp(-factor * before) - np.exp(-factor * after)
        return -np.where(df.event, np.log(cell), -factor * after).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.5, 3), options={"xatol": 1e-9}).x
    ratio = estimates(checked(df, resolution=0.5, rounding="up", censored_times="exact"))
    assert ratio.estimate["observed/expected"] == pytest.approx(best, rel=1e-6)


def test_the_slope_is_that_of_a_cox_model_on_the_linear_predictor():
    df = units(1000, **FAULTS["Effects 0.7 as large"])
    peer = lifelines.CoxPHFitter().fit(df.assign(z=log_risk(df)), "time", "event", formula="z")
    slope, error = estimates(checked(df)).loc["calibration slope"], peer.standard_errors_["z"]
    # Ours has the model's own shape within each period, where Cox's is free.
    assert slope.estimate == pytest.approx(peer.params_["z"], abs=error / 4)
    assert slope.standard_error == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize(
    ("fault", "size"), [("Every hazard 35% higher", np.log(1.35)), ("A further 0.35 c", 0.35)]
)
def test_the_typical_error_is_the_root_mean_square_error_of_the_log_hazard(fault, size):
    df = units(5000, censored=0.65, **FAULTS[fault])
    check, tolerance = checked(df), 4 / np.sqrt(df.event.sum())
    error = estimates(check).estimate["typical error"]
    assert error == pytest.approx(size, abs=tolerance)
    assert check.result_.table.departure[0] == pytest.approx(size, abs=tolerance)
    X, y = df[list("abc")], structured(df.time, df.event)
    assert et.calibration_score(curves(), X, y) == -error


def test_a_copy_of_a_column_does_not_count_twice():
    df = units(1000, **FAULTS["A further 0.35 c"])
    once, twice = (estimates(checked(one)).estimate.iloc[0] for one in (df, df.assign(d=df.c)))
    assert twice == pytest.approx(once)


RECORDINGS = [{}, {"latest_entry": 1.0}, {"step": MONTH}]


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([1e-6, 365.25, 1e7]), st.sampled_from(RECORDINGS))
def test_neither_the_order_of_the_rows_nor_the_unit_of_time_matters(seed, unit, recording):
    df = units(80, seed, **recording)
    other = df.sample(frac=1, random_state=seed)
    other = other.assign(**{name: other[name] * unit for name in ("time", "entry") if name in df})

    def result(table, unit):
        step = {"resolution": MONTH * unit, "rounding": "up", "censored_times": "rounded"}
        options = step if "step" in recording else {}
        return checked(table, lambda X, t: curves()(X, t / unit), **options).result_.table

    pd.testing.assert_frame_equal(result(df, 1), result(other, unit), rtol=1e-5)


def test_neither_the_batches_nor_the_workers_matter(df, monkeypatch):
    model, results = as_steps(curves(), np.arange(1, 9) / 3), {}
    for size, n_jobs in ((1000, 1), (7, 2)):
        batched = partial(SurvivalCurves, batch_size=size)
        monkeypatch.setattr(survival_curves, "SurvivalCurves", batched)
        check = checked(df, model, bootstrapper=et.ParametricBootstrap(999, n_jobs=n_jobs))
        results[size] = check.result_.to_dict()
    assert results[1000] == results[7]


def test_the_plotted_risks_are_lifelines_kaplan_meier_estimates():
    df = units(latest_entry=0.3)
    ax = checked(df).plot(1.0).axes[0]
    predicted, observed = ax.lines[-1].get_data()
    start, end = np.quantile(df.entry, 0.25, method="lower"), df.time[df.time <= 1].max()
    risks = 1 - np.exp(-np.exp(log_risk(df)) * (end**SHAPE - start**SHAPE))
    groups = ((stats.rankdata(risks) - 0.5) / len(df) * len(predicted)).astype(int)
    for group, rows in df.assign(risk=risks).groupby(groups):
        alive = rows[rows.time > start]
        entry = alive.entry.clip(lower=start)
        peer = lifelines.KaplanMeierFitter().fit(alive.time, alive.event, entry=entry)
        assert predicted[group] == pytest.approx(rows.risk.mean())
        assert observed[group] == pytest.approx(1 - peer.predict(1.0))
    assert len(predicted) > 5
