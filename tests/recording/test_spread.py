"""The spread of failures over their intervals, and Turnbull's curve, against literal forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import exptests as et
from exptests._intervals.bands import GroupedLifetimes
from exptests._models.parametric.resamples import ResamplesFromFit
from exptests._recording.grouped_data import FailureIntervals, RiskSetChanges, spread
from exptests._recording.turnbull import turnbull
from tests import field_designs as designs
from tests.helpers import MONTHS, adapter, monte_carlo_error, omnibus, posed


@given(seed=st.integers(0, 10**6))
def test_the_jth_failure_goes_where_j_less_a_half_are_expected(seed):
    rng = np.random.default_rng(seed)
    lower = rng.exponential(size=(3, 8)) * (rng.random((3, 8)) < 0.8)
    upper, counts = lower + rng.exponential(size=(3, 8)), rng.integers(1, 4, (3, 8))
    batch = spread(FailureIntervals(counts * 0, lower, upper, counts), counts.sum(axis=1))
    for times, low, high, weights in zip(batch, lower, upper, counts, strict=True):
        times, cdf = times[: weights.sum()], stats.expon.cdf
        expected = ((cdf(times[:, None]) - cdf(low)) / (cdf(high) - cdf(low))).clip(0, 1) @ weights
        assert expected == pytest.approx(np.arange(weights.sum()) + 0.5)
        alone = FailureIntervals(*(v[None] for v in (weights * 0, low, high, weights)))
        assert spread(alone, weights.sum(keepdims=True))[0] == pytest.approx(times)


@pytest.mark.parametrize(("rounding", "start"), [("nearest", -0.5), ("down", 0), ("up", -1)])
def test_a_cells_failures_lie_at_its_conditional_quantiles(rounding, start):
    times = np.array([1, 1, 1, 2, 4, 4])
    problem = posed(omnibus(resolution=1, rounding=rounding), times)
    rate = problem.rate.value
    in_cell = stats.truncexpon(rate, times + start, 1 / rate)
    expected = in_cell.ppf([1 / 6, 1 / 2, 5 / 6, 1 / 2, 1 / 4, 3 / 4])
    assert problem.sample.times == pytest.approx(expected)


def test_a_fine_step_gives_the_statistic_of_exact_times(rng):
    data = designs.rounded(1e-7, "nearest", "random", "rounded", True)[0](rng, 50, covariates=True)
    exact, fine = (adapter(resolution=step).fit(**data).result_ for step in (None, 1e-7))
    assert fine.statistic == pytest.approx(exact.statistic, rel=1e-4)


@pytest.mark.parametrize("name", designs.INSPECTIONS)
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_resamples_are_recorded_as_the_data_were(name, rng):
    """They have as many failures, and about as many exact, left-censored and surviving units."""
    fit = posed(omnibus(), **designs.INSPECTIONS[name][0](rng, 1000)).grouped

    def composition(batch):
        cells = batch.failed
        shares = [
            cells.lower == cells.upper,
            cells.lower == 0,
            -np.expm1(cells.lower - cells.upper),
        ]
        means = [np.average(share, weights=cells.counts) for share in shares]
        return [*means, batch.alive.counts.sum() / cells.counts.sum()]

    resamples = ResamplesFromFit(fit, "").refits(160, rng).batch
    assert (resamples.failed.counts.sum(axis=1) == fit.fitted.batch.failed.counts.sum()).all()
    assert composition(resamples) == pytest.approx(
        composition(fit.fitted.batch), abs=monte_carlo_error(0.5, 700)
    )


def curve(lower, upper, ages, entry=0.0):
    """Return Turnbull's estimate of the survival at these ages."""
    failed, ones = np.isfinite(upper), np.ones(lower.size)
    cells = FailureIntervals(ones[failed], lower[failed], upper[failed], ones[failed])
    times = np.append(lower[~failed], entry * ones)
    alive = RiskSetChanges(times * 0, times, np.append(ones[~failed], -ones))
    return np.exp(-np.interp(ages, *turnbull(cells, alive)))


@pytest.mark.parametrize("name", ["one inspection", "irregular visits", "visits, 30% exact"])
def test_turnbulls_curve_is_the_self_consistent_one(name, rng):
    lower, upper = designs.INSPECTIONS[name][0](rng, 40).values()
    ages = np.unique(upper)
    holds = ((lower[:, None] < ages) & (ages <= upper[:, None])) | (upper[:, None] == ages)
    masses = np.full(ages.size, 1 / ages.size)
    for _ in range(20_000):
        masses *= (1 / (holds @ masses)) @ holds / 40
    assert curve(lower, upper, ages[:-1]) == pytest.approx(1 - np.cumsum(masses)[:-1], abs=1e-3)


def test_with_late_entry_and_exact_times_it_is_the_product_limit_estimate(rng):
    entry = rng.random(30) * (np.arange(30) > 10)
    times, failed = entry + rng.exponential(size=30), rng.random(30) < 0.7
    ages = np.sort(times[failed])
    at_risk = ((entry < ages[:, None]) & (ages[:, None] <= times)).sum(axis=1)
    found = curve(times, np.where(failed, times, np.inf), ages, entry)
    assert found == pytest.approx(np.cumprod(1 - 1 / at_risk), abs=1e-6)


def test_the_plot_of_a_table_passes_through_its_life_table():
    test = omnibus(**MONTHS).fit([1, 2, 3] * 2, [1, 1, 1, 0, 0, 0], counts=[9, 7, 5, 146, 134, 89])
    line = et.plots.plot_survival(test, ax=Figure().subplots()).lines[0]
    assert line.get_label() == "Turnbull"
    expected = np.cumprod([1 - 9 / 390, 1 - 7 / 235, 1 - 5 / 94])
    assert np.interp([1, 2, 3], *line.get_data()) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_turnbulls_band_covers_the_curve_and_excludes_a_wrong_one(rng):
    def inside(law):
        test = omnibus(seed=rng).fit(**designs.INSPECTIONS["common schedule"][0](rng, 100, law))
        _, hazard, lower, upper = GroupedLifetimes(test._plot_data_).curve(0.5)
        return ((lower <= hazard) & (hazard <= upper)).all()

    covered = np.mean([inside(stats.expon()) for _ in range(300)])
    assert covered == pytest.approx(0.5, abs=monte_carlo_error(0.5, 300))
    assert not inside(stats.weibull_min(2))
