"""Estimates, classical tests and scores, against published values and literal definitions."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import exptests as et
from exptests._checks.process.scores import (
    GAP_COLUMNS,
    LONGEST_GAP_COLUMN,
    SERIAL_COLUMNS,
    SHORT_GAP_COLUMNS,
    TREND_COLUMNS,
    EventScorer,
    LimitScores,
    ResampledScores,
)
from exptests._models.process.history import Windows
from tests import process_designs as designs

# NIST/SEMATECH e-Handbook of Statistical Methods, 8.4.5.2.
NIST = [5, 40, 43, 175, 389, 712, 747, 795, 1299, 1478]


def estimates(check):
    return check.result_.estimates.set_index("parameter")


def history_of(check):
    return check._process_[0].history


def test_nist(check):
    fitted = check("power-law").fit(NIST, end=1500)
    tests = fitted.trend_tests()
    assert list(tests.index) == ["Laplace", "MIL-HDBK-189", "Lewis-Robinson"]
    assert tests.statistic["Laplace"] == pytest.approx(-1.3269, abs=5e-5)
    assert tests.statistic["MIL-HDBK-189"] == pytest.approx(37.228, abs=5e-4)
    assert tests.pvalue["MIL-HDBK-189"] == pytest.approx(2 * stats.chi2.sf(37.228, 20), rel=1e-3)
    gaps = np.diff(NIST, prepend=0)
    robust = -1.3269 * gaps.mean() / gaps.std(ddof=1)
    assert tests.statistic["Lewis-Robinson"] == pytest.approx(robust, abs=1e-4)
    assert tests.pvalue["Lewis-Robinson"] == pytest.approx(2 * stats.norm.cdf(robust), abs=1e-4)
    assert estimates(fitted).estimate["shape"] == pytest.approx(0.5372, abs=5e-5)
    assert estimates(fitted).estimate["mtbf"] == pytest.approx(1500 / 10 / 0.5372, rel=1e-4)


def test_valve_seats(check, outside):
    seats, mean = outside("events/valve_seats"), outside("events/valve_seats_mean")
    fitted = check("power-law", resolution=None).fit(seats, "time", "status", groups="id")
    tests, table = fitted.trend_tests(), fitted.mean_cumulative()
    assert tests.loc["Laplace"].tolist() == pytest.approx([2.37869, 0.01737], abs=1e-5)
    assert tests.statistic["MIL-HDBK-189"] == pytest.approx(66.14835, abs=1e-5)
    assert estimates(fitted).estimate[:2].tolist() == pytest.approx([1.39958, 553.643], rel=3e-6)
    # R's table stops before the last age, at which one engine had two replacements.
    assert (len(table), table.time.iloc[-1]) == (len(mean) + 1, 653)
    table = table[:-1]
    assert table.time.tolist() == mean.time.tolist()
    assert table.estimate.to_numpy() == pytest.approx(mean["mean"].to_numpy(), abs=1e-7)
    assert table.standard_error.to_numpy() == pytest.approx(mean.se.to_numpy(), abs=1e-7)
    # The ages are whole days, and two replacements on one day are no burst.
    default = check("power-law").fit(seats, "time", "status", groups="id")
    assert default.result_.findings[0].check == "trend"
    assert "getting worse" in default.result_.findings[0]
    assert estimates(default).estimate[:2].tolist() == pytest.approx([1.39958, 553.643], rel=1e-4)


def test_lewis_and_robinson_in_a_fleet_is_not_misled_by_unequal_rates(check, rng):
    data = designs.ended_at_events(6000, 2000)(rng)
    times = data["times"] * rng.gamma(1, size=2000)[data["groups"]]
    ends = dict(enumerate(times[2::3]))
    tests = check().fit(times, groups=data["groups"], end=ends).trend_tests().statistic
    # The coefficient of variation of 4,000 exponential gaps has a standard error of 1 / √4000.
    assert tests["Lewis-Robinson"] / tests["Laplace"] == pytest.approx(1, abs=4 / np.sqrt(4000))


def test_a_record_that_ends_at_an_event_loses_it_in_the_tests(check):
    ended, shorter = check().fit(NIST), check().fit(NIST[:-1], end=1478)
    assert ended.trend_tests()[:2].equals(shorter.trend_tests()[:2])
    assert ended.result_.to_dict() == check().fit(NIST, end=1478).result_.to_dict() | {
        "notes": list(ended.result_.notes)
    }


def test_the_exact_intervals_of_one_system(check):
    tails, n = np.array([0.025, 0.975]), len(NIST)
    constant = estimates(check().fit(NIST)).loc["rate", ["lower", "upper"]]
    assert constant.tolist() == pytest.approx(stats.chi2.ppf(tails, 2 * n) / (2 * 1478))
    for end, df in ((1500, 2 * n), (None, 2 * n - 2)):
        shape = estimates(check("power-law").fit(NIST, end=end)).loc["shape"]
        exact = shape.estimate * stats.chi2.ppf(tails, df) / (2 * n)
        assert [shape.lower, shape.upper] == pytest.approx(exact, rel=1e-3)
    # Crow's pivot: the estimate over the true MTBF is a product of two gamma variables, over n².
    mtbf = estimates(check("power-law").fit(NIST)).loc["mtbf"]
    for bound, tail in ((mtbf.upper, 0.025), (mtbf.lower, 0.975)):
        product = n**2 * mtbf.estimate / bound
        below = stats.gamma(n - 1).expect(lambda z: special.gammainc(n, product / z))  # noqa: B023
        assert below == pytest.approx(tail, abs=2e-4)


@pytest.mark.parametrize("shape", [0.4, 2.5])
def test_a_fleet_with_late_starts_has_the_maximum_likelihood_fit(check, rng, shape):
    data = designs.ended_at_times(80, 12, shape, late=True)(rng)
    data["start"]["idle"], data["end"]["idle"] = 0.0, 1.0
    start, end = (np.array(list(data[name].values())) for name in ("start", "end"))

    def minus_loglik(logs):
        shape, scale = np.exp(logs)
        rates = shape / scale * (data["times"] / scale) ** (shape - 1)
        return np.sum((end / scale) ** shape - (start / scale) ** shape) - np.log(rates).sum()

    options = {"xatol": 1e-9, "fatol": 1e-12}
    best = optimize.minimize(minus_loglik, [0, 4], method="Nelder-Mead", options=options).x
    table, steps = estimates(check("power-law").fit(**data)), 1e-4 * np.eye(2)
    assert table.estimate[:2].tolist() == pytest.approx(np.exp(best), rel=1e-6)
    signs = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    information = [
        [sum(s * t * minus_loglik(best + s * a + t * b) for s, t in signs) / 4e-8 for b in steps]
        for a in steps
    ]
    errors = np.exp(best) * np.sqrt(np.diag(np.linalg.inv(information)))
    assert table.standard_error[:2].tolist() == pytest.approx(errors, rel=1e-3)


@pytest.mark.parametrize("shape", [0.4, 2.5])
def test_a_fleet_whose_every_system_has_an_event_is_fitted_given_that(check, rng, shape):
    data = designs.ended_at_times(80, 60, shape)(rng)
    ends = {system: data["end"][system] for system in np.unique(data["groups"])}

    def minus_loglik(logs):
        shape, scale = np.exp(logs)
        rates = shape / scale * (data["times"] / scale) ** (shape - 1)
        means = (np.array(list(ends.values())) / scale) ** shape
        return means.sum() - np.log(rates).sum() + np.log(-np.expm1(-means)).sum()

    best = optimize.minimize(minus_loglik, [0, 5], method="Nelder-Mead", tol=1e-10).x
    fitted = check("power-law").fit(data["times"], groups=data["groups"], end=ends)
    assert estimates(fitted).estimate[:2].tolist() == pytest.approx(np.exp(best), rel=1e-4)


@pytest.mark.parametrize("shape", [-3.0, 1e-5, 0.5, 4.0])
@pytest.mark.parametrize("start", [0.01, 0.6, 0.99999])
def test_the_moments_of_a_window(shape, start):
    window = Windows(np.array([2 * start]), np.array([2.0]))
    whole, first, second = (
        integrate.quad(lambda x: x**k * np.exp(-shape * x), 0, -np.log(start))[0]  # noqa: B023
        for k in range(3)
    )
    literal = np.log(whole), first / whole, second / whole - (first / whole) ** 2
    assert np.ravel(window.moments(shape)) == pytest.approx(literal, rel=1e-6)
    shares = np.array([0.1, 0.8])
    assert window.cdf(window.quantile(shares, shape), shape) == pytest.approx(shares, rel=1e-4)


def test_the_mean_count_with_late_starts_and_ties(check, rng):
    data = designs.rounded(designs.ended_at_times(60, 9, late=True), np.ceil, 10, None)(rng)
    data["end"] = {system: 10 * np.ceil(end / 10) for system, end in data["end"].items()}
    start, end = (np.array(list(data[name].values())) for name in ("start", "end"))
    table = check(resolution=10).fit(**data).mean_cumulative(level=0.9)
    mean, influences = 0.0, np.zeros(9)
    assert table.time.tolist() == np.unique(data["times"]).tolist()
    for row in table.itertuples():
        at_risk = (start < row.time) & (row.time <= end)
        events = np.bincount(data["groups"][data["times"] == row.time], minlength=9)
        mean += (step := events.sum() / at_risk.sum())
        influences += (events - at_risk * step) / at_risk.sum()
        assert row.estimate == pytest.approx(mean)
        assert row.standard_error == pytest.approx(np.sqrt(np.sum(influences**2)), abs=1e-7)
        assert 0 < row.lower < mean - row.standard_error < mean + row.standard_error < row.upper


def test_one_systems_mean_count_is_a_poisson_count(check):
    table = check().fit(NIST, end=1500).mean_cumulative()
    assert list(table) == ["time", "estimate", "standard_error", "lower", "upper"]
    assert table.estimate.tolist() == list(range(1, 11))
    assert table.standard_error.tolist() == pytest.approx(np.sqrt(table.estimate))
    assert table.upper.iloc[-1] == pytest.approx(10 * np.exp(1.959964 / np.sqrt(10)))


def test_the_scores_are_those_of_their_definitions(check, rng):
    data = designs.ended_at_times(400, 3, late=True)(rng)
    history = history_of(check().fit(**data))
    scores = EventScorer(history)(history.rescaled(history.ages[None]))[0]
    shares, by_system = [], []
    for system, start in data["start"].items():
        u = np.sort(data["times"][data["groups"] == system] - start) / (data["end"][system] - start)
        shares += list(u)
        by_system.append(np.arange(1, u.size) * np.log(u[1:] / u[:-1]))

    def legendre(u, degrees):
        polynomials = [np.sqrt(2 * k + 1) * special.eval_legendre(k, 2 * u - 1) for k in degrees]
        return np.sum(polynomials, axis=1) / np.sqrt(u.size)

    u, gaps = np.array(shares), np.concatenate(by_system)
    y, n = gaps / gaps.mean(), gaps.size
    power_law = 3 * 20 * (1 - np.cbrt(-np.log(u).mean()))
    assert scores[TREND_COLUMNS] == pytest.approx([power_law, *legendre(u, range(1, 5))])
    means = np.array([np.mean((y - 1) * np.log(y)), -np.log(y).mean() / np.euler_gamma])
    literal = [*3 * np.sqrt(n) * (np.cbrt(means) - 1), *legendre(np.exp(-y), range(2, 5))]
    assert scores[GAP_COLUMNS] == pytest.approx(literal)
    assert scores[LONGEST_GAP_COLUMN] == pytest.approx(-np.log(n * (1 - y.max() / n) ** (n - 1)))
    roots = [(spacings / gaps.mean()) ** 0.25 - np.mean(y**0.25) for spacings in by_system]
    variance = max(np.var(y**0.25), special.gamma(1.5) - special.gamma(1.25) ** 2)
    for score, max_lag in zip(scores[SERIAL_COLUMNS], (1, 8), strict=False):
        pairs = np.concatenate([r[lag:] * r[:-lag] for r in roots for lag in range(1, max_lag + 1)])
        assert score == pytest.approx(pairs.sum() / variance / np.sqrt(pairs.size))


def test_the_scores_of_short_gaps(check, rng):
    history = history_of(check().fit(rng.random(400), end=1))
    scorer, events = EventScorer(history), history.rescaled(history.ages[None])
    gaps = scorer.relative_gaps(events)[0]
    for width, score in zip((0.02, 0.005), scorer(events)[0, SHORT_GAP_COLUMNS], strict=True):
        # exp(-gap / width) of a standard exponential gap has a beta distribution.
        null = stats.beta(width, 1)
        root = np.cbrt(np.exp(-gaps / width).mean() / null.mean())
        assert score == pytest.approx(
            3 * (root - 1) * np.sqrt(gaps.size) * null.mean() / null.std()
        )


@pytest.mark.parametrize(("model", "shape"), [("constant", 1), ("power-law", 0.5)])
@np.errstate(divide="ignore")  # As inside any public method.
def test_the_limit_has_the_covariance_of_the_resamples(check, rng, model, shape):
    history = history_of(check(model).fit(**designs.ended_at_times(1500, 4, shape, True)(rng)))
    limit, resampled = (
        source(history, EventScorer(history)) for source in (LimitScores, ResampledScores)
    )
    draws, normal = resampled.draw(1500, rng), slice(SERIAL_COLUMNS.start + 2)
    errors = np.sqrt(np.diag(limit.covariance)[normal] + 0.01)
    differences = np.cov(draws[:, normal].T) - limit.covariance[normal, normal]
    assert np.abs(differences / np.outer(errors, errors)).max() < 4 * np.sqrt(2 / 1500) + 0.02
    # The bias of a mean is of the order of 1 / √n, as is its Monte Carlo error.
    assert np.abs(draws[:, normal].mean(axis=0) / errors).max() < 8 / np.sqrt(1500)


@pytest.mark.parametrize("model", ["constant", "power-law"])
def test_a_resample_is_scored_as_data_would_be(check, rng, model):
    history = history_of(check(model).fit(**designs.ended_at_times(90, 7, 1.5)(rng)))
    batch, scorer = history.resample(5, rng), EventScorer(history)
    ages = history.event_windows.quantile(np.exp(-batch.minus_log_u.astype(float)), history.shape)
    singly = [scorer(history.rescaled(row[None]))[0] for row in ages]
    assert scorer(batch) == pytest.approx(np.array(singly), abs=5e-3)


def test_the_data_sets():
    engine, loaders = et.datasets.load_halfbeak(), et.datasets.load_mine_loaders()
    assert (len(engine), engine.hours.max()) == (71, 25_518)
    assert loaders.groupby("machine").size().tolist() == [23, 25, 27, 28, 26, 23]
