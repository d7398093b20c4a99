"""The gamma model, against SciPy, R and lifelines."""

import numpy as np
import pytest
from scipy import optimize, stats

import exptests as et
from exptests._distributions.base import Hazard
from exptests._distributions.gamma import Gamma
from exptests._estimators.model_comparison import model_of
from tests import model_designs as designs
from tests.helpers import adapter, model_check


@pytest.mark.parametrize("k", [0.05, 0.3, 1, 2.5, 40, 3000])
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_the_tabulated_hazard_is_scipys(k):
    hazards, gamma = np.geomspace(1e-10, 60, 500), stats.gamma(k, scale=3)
    times = np.where(hazards < 1, gamma.ppf(-np.expm1(-hazards)), gamma.isf(np.exp(-hazards)))
    ours = Hazard.at(Gamma(), {"shape": np.log(k), "scale": np.log(3)})
    np.testing.assert_allclose(ours.cumulative(times), hazards, rtol=1e-6)
    np.testing.assert_allclose(-gamma.logsf(ours.inverse(hazards)), hazards, rtol=1e-6)
    for function in (ours.cumulative, ours.inverse):
        assert function(np.array([0, np.inf])).tolist() == [0, np.inf]


@pytest.mark.parametrize("unit", [1, 1000])
def test_the_fans_agree_with_r(unit, outside):
    fans, table = outside("survival/data/genfan"), outside("survival/gamma_genfan")
    (r,) = table[(table.unit_hours == unit) & (table.call == "tight")].itertuples()
    check = model_check(model="gamma").fit(None, fans.hours / unit, fans.status)
    assert [check.shape_, check.scale_ * unit] == pytest.approx([r.shape, r.scale_hours], rel=1e-5)
    assert model_of(check).log_likelihood == pytest.approx(r.loglik, abs=1e-6)


DATA = {
    "censored": lambda rng: designs.true_model(rng, 80, "gamma", 2),
    "late entry": lambda rng: designs.late_entry(rng, 80, "gamma"),
    "inspected": lambda rng: designs.inspected(rng, 120, "gamma", 0.3),
}


def log_likelihood(parameters, X, times, events=None, entry=0.0, upper=None):
    gamma = stats.gamma(np.exp(parameters[-2]), scale=np.exp(parameters[-1] - X @ parameters[:-2]))
    if upper is not None:
        return np.log(gamma.sf(times) - gamma.sf(upper)).sum()
    return (np.where(events, gamma.logpdf(times), gamma.logsf(times)) - gamma.logsf(entry)).sum()


@pytest.mark.parametrize("name", DATA)
def test_the_fit_is_the_maximum_and_lifelines_has_its_errors(name, rng):
    data = DATA[name](rng)
    check = model_check(model="gamma").fit(**data)
    ours = np.r_[check.coef_, np.log([check.shape_, check.scale_])]
    data = data | {"X": data["X"].to_numpy()}
    best = optimize.minimize(lambda p: -log_likelihood(p, **data), ours + 0.05)
    np.testing.assert_allclose(ours, best.x, atol=1e-4)
    assert model_of(check).log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    theirs, errors = check.model_.standard_errors_, np.diag(check.fitted_.covariance_) ** 0.5
    errors /= np.r_[np.ones(check.coef_.size), check.shape_, check.scale_]
    order = [
        *(("lambda_", x) for x in check.coef_.index),
        ("k_", "Intercept"),
        ("lambda_", "Intercept"),
    ]
    np.testing.assert_allclose(errors, theirs[order], rtol=1e-3)


@pytest.mark.parametrize("k", [0.05, 1, 1e5])
def test_extreme_shapes_are_scipys(k, rng):
    times = rng.gamma(k, size=50)
    check = adapter(model="gamma").fit(None, times)
    shape, _, scale = stats.gamma.fit(times, floc=0)
    assert [check.shape_, check.scale_] == pytest.approx([shape, scale], rel=1e-4)
    assert check.result_.n_redrawn == 0


def test_its_own_fitter_is_read_back(rng):
    data = designs.true_model(rng, 60, "gamma", 1)
    frame = data["X"].assign(time=data["times"], event=data["events"])
    for df in (frame, frame[["time", "event"]]):
        check = model_check(model="gamma").fit(df, "time", "event")
        again = et.ModelCheck.from_fitted(check.model_, df, bootstrapper=et.ParametricBootstrap(9))
        assert (again.model, again.shape_) == ("gamma", pytest.approx(check.shape_))


def test_power_against_a_log_normal(rng):
    assert adapter(99, model="gamma").fit(None, rng.lognormal(size=300)).result_.pvalue == 0.01
