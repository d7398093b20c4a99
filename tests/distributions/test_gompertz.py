"""The Gompertz model, against R's flexsurv and its definition, also where some units never fail."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import exptests as et
from exptests._data.sample import failed
from exptests._estimators.model_comparison import model_of
from tests import gompertz_designs as designs
from tests.helpers import LOCAL_CHECKS, SIGMAS, allow_ties, model_check, quick

either_shape = pytest.mark.parametrize("shape", [0.8, -0.8])

pytestmark = allow_ties


def gompertz(data, options, n_resamples=19):
    return model_check(n_resamples, model="gompertz", **options).fit(**data)


def test_the_fits_are_flexsurvs(outside):
    table = outside("families/fits").query("model == 'gompertz'")
    for (name, formula), theirs in table.groupby(["data", "covariates"]):
        check = model_check(
            1, model="gompertz", formula=formula, checks="distribution", resolution=None
        )
        check.fit(outside(f"families/{name}"), "time", "event")
        ours = check.result_.estimates.set_index("parameter").estimate
        assert_allclose(ours[theirs.parameter], theirs.estimate, 1e-5)
        assert (check.shape_, check.rate_) == pytest.approx((ours["shape"], ours["rate"]))
        assert model_of(check).log_likelihood == pytest.approx(theirs.loglik.iloc[0], abs=1e-6)
    assert len(table) == 19


def literal_log_likelihood(parameters, X, times, events=None, entry=0.0, upper=None):
    *coef, shape, log_rate = parameters
    rates = np.exp(log_rate + X.to_numpy() @ coef)

    def survival(t):
        return np.exp(-rates * np.expm1(shape * t) / shape)

    if upper is not None:
        return np.log(survival(times) - np.where(np.isinf(upper), 0, survival(upper))).sum()
    return np.log(
        (rates * np.exp(shape * times)) ** events * survival(times) / survival(entry)
    ).sum()


@either_shape
@pytest.mark.parametrize("draw", [designs.late, designs.inspected])
def test_the_fit_and_its_errors_are_those_of_the_literal_likelihood(draw, shape, rng):
    data, options = draw(rng, 150, shape)
    check = gompertz(data, options, 1)
    ours, steps = np.r_[check.coef_, check.shape_, np.log(check.rate_)], 1e-4 * np.eye(4)
    loglik = partial(literal_log_likelihood, **data)
    assert model_of(check).log_likelihood == pytest.approx(loglik(ours))
    assert_allclose([loglik(ours + a) - loglik(ours - a) for a in steps], 0, atol=1e-9)

    def minus_second_difference(a, b):
        across = loglik(ours + a - b) + loglik(ours - a + b)
        return across - loglik(ours + a + b) - loglik(ours - a - b)

    differences = [[minus_second_difference(a, b) for b in steps] for a in steps]
    errors = np.sqrt(np.diag(np.linalg.inv(differences)) * 4e-8) * [1, 1, 1, check.rate_]
    assert_allclose(check.result_.estimates.standard_error, errors, 1e-4)


@pytest.mark.parametrize("name", designs.RECORDINGS)
def test_a_plateau_gets_every_check_and_no_resample_is_lost(name, rng):
    check = gompertz(*designs.RECORDINGS[name](rng, 150, -0.8))
    expected = {"distribution", "proportional-hazards", "form", "link", "interaction"}
    assert (set(check.result_.table.check) - LOCAL_CHECKS, check.result_.n_redrawn) == (expected, 0)
    for residual_type in ("cox-snell", "deviance", "dfbeta"):
        assert np.isfinite(check.residuals(residual_type).to_numpy()).all()


def test_a_survivors_residual_is_its_hazard_so_far_though_that_is_bounded(rng):
    data, options = designs.inspected(rng, 100, -0.8, covariates=False)
    check, alive = gompertz(data, options, 1), np.isinf(data["upper"])
    expected = check.rate_ * np.expm1(check.shape_ * data["times"][alive]) / check.shape_
    assert_allclose(check.residuals_[alive], expected)


@pytest.mark.parametrize("draw", [designs.stopped, designs.complete])
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_resamples_keep_the_number_of_failures_and_are_of_the_fit(draw, rng):
    model = model_of(gompertz(*draw(rng, 400, -0.8, covariates=False), 1))
    fits = model.source.refits(100, rng)
    assert (failed(fits.residuals).sum(axis=1) == model.record.n_failures).all()
    shapes = fits.hazard.ancillary[0]
    # Given that all its units fail, a complete sample has less of a plateau than its model.
    bias = (shapes.mean() - model.estimate.theta[-1]) / shapes.std()
    assert abs(bias) < SIGMAS / 10 + (draw is designs.complete)


def test_counts_are_repeated_rows(rng):
    data, options = designs.rounded(rng, 60, -0.8)
    rows = np.repeat(np.arange(60), counts := rng.integers(1, 4, 60))
    repeated = {
        "X": data["X"].iloc[rows],
        "times": data["times"][rows],
        "events": data["events"][rows],
    }
    first, second = (
        gompertz(rows_or_counts, options).result_
        for rows_or_counts in (data | {"counts": counts}, repeated)
    )
    assert_allclose(first.table.statistic, second.table.statistic, 1e-6)


@settings(max_examples=5)
@given(st.floats(-12, 12), st.sampled_from([0.8, -0.8]))
def test_the_unit_and_the_order_change_nothing(log_unit, shape):
    rng, unit = np.random.default_rng(0), 10**log_unit
    (data, _), order = designs.censored(rng, 60, shape), rng.permutation(60)
    moved = {"X": data["X"].iloc[order], "times": unit * data["times"][order]}
    first, second = gompertz(data, {}), gompertz(moved | {"events": data["events"][order]}, {})
    assert (first.shape_, first.rate_) == pytest.approx((unit * second.shape_, unit * second.rate_))
    assert_allclose(first.result_.table.statistic, second.result_.table.statistic, 1e-5, 1e-8)


def test_lives_that_are_nearly_equal_do_not_overflow(rng):
    times = 1000 + stats.gumbel_l.rvs(size=200, random_state=rng)
    check = gompertz({"X": None, "times": times}, {})
    assert check.shape_ == pytest.approx(1 / stats.gumbel_l.fit(times)[1], rel=1e-5)


def test_lifelines_has_no_fitter_and_the_error_says_so(rng):
    check = gompertz(*designs.censored(rng, 60, 0.8))
    with pytest.raises(AttributeError, match="no fitter"):
        _ = check.model_
    assert "model_" not in dir(check)


def test_a_comparison_takes_it_only_when_asked(rng):
    data = designs.stopped(rng, 300, -0.8, covariates=False)[0]
    assert "gompertz" not in et.ModelComparison(**quick(1)).fit(**data).checks_
    result = et.ModelComparison(["weibull", "gompertz"], **quick(39)).fit(**data).result_
    assert (result.best, result.not_rejected()) == ("gompertz", ["gompertz"])


@pytest.mark.usefixtures("few_band_draws")
@pytest.mark.parametrize("covariates", [False, True])
def test_every_failure_is_on_the_paper_though_the_hazard_is_bounded(covariates, rng, monkeypatch):
    monkeypatch.setattr("exptests._intervals.bands._MAX_DRAWS", 199)
    check = gompertz(*designs.stopped(rng, 100, -0.8, covariates))
    ax = et.plots.plot_probability(check, ax=pyplot.figure().add_subplot())
    x, y = next(line for line in ax.lines if line.get_label() == "Failures").get_data()
    assert np.unique(x).size == check.events_.sum()
    for values, (low, high) in ((x, ax.get_xlim()), (y, ax.get_ylim())):
        assert low < values.min() < values.max() < high < np.inf
    assert ("at highest risk" in ax.get_xlabel()) == covariates


@pytest.mark.integration
@pytest.mark.usefixtures("few_band_draws")
@pytest.mark.parametrize("name", designs.RECORDINGS)
def test_every_plot_of_a_plateau_has_finite_axes(name, rng):
    check = gompertz(*designs.RECORDINGS[name](rng, 150, -0.8))
    axes = [*check.plot().axes, et.plots.plot_hazard(check)]
    if check.test_ is not None:
        axes += [et.plots.plot_survival(check), et.plots.plot_qq(check)]
    assert np.isfinite([ax.axis() for ax in axes]).all()
    assert all(np.isfinite(line.get_xydata()).all() for ax in axes for line in ax.lines)


@pytest.mark.parametrize(
    ("fault", "check_name"), [("square", "form"), ("Weibull-like", "distribution")]
)
def test_it_names_a_fault(fault, check_name, rng):
    result = gompertz(*designs.censored(rng, 800, -0.8, fault=fault), 99).result_
    assert (result.reject(), result.table.check[0]) == (True, check_name)
