"""lifelines' generalised gamma and mixture-cure fits."""

import lifelines
import numpy as np
import pytest
from numpy.testing import assert_allclose

import exptests as et
from tests import further_designs as designs
from tests.helpers import quick

pytestmark = [
    pytest.mark.integration,
    pytest.mark.filterwarnings("ignore:::lifelines"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]
CONSTANT_SHAPE = {"sigma_": "1", "lambda_": "1"}


def cure(base):
    return lambda: lifelines.MixtureCureFitter(base())


@pytest.mark.parametrize(
    ("model", "fitter"),
    [
        ("gengamma", lifelines.GeneralizedGammaFitter),
        ("weibull-cure", cure(lifelines.WeibullFitter)),
        ("lognormal-cure", cure(lifelines.LogNormalFitter)),
    ],
)
def test_a_fit_without_covariates_is_the_same_model(model, fitter, rng):
    times, events = designs.half_censored(rng, designs.TRUTH[model], 400).values()
    theirs = fitter().fit(times, events)
    check = et.ModelCheck.from_fitted(theirs, **quick(19))
    assert (check.model, check.model_) == (model, theirs)
    assert_allclose(check.residuals_, theirs.cumulative_hazard_at_times(times), 1e-3, 1e-4)
    assert not any("stopped" in text for text in check.result_.warnings)


@pytest.fixture
def df(rng):
    data = designs.with_covariates(rng, designs.TRUTH["gengamma"], 300)
    return data.pop("X").assign(**data)


def regression(df, regressors, **options):
    fitter = lifelines.GeneralizedGammaRegressionFitter(**options)
    fitter._scipy_fit_method = "SLSQP"
    return fitter.fit(df, "times", "events", regressors=regressors)


def test_a_regression_on_mu_is_the_same_model(df):
    theirs = regression(df, CONSTANT_SHAPE | {"mu_": "a + g"})
    check = et.ModelCheck.from_fitted(theirs, df, **quick(19))
    assert_allclose(check.coef_, theirs.params_["mu_"][["a", "g"]], 1e-2)
    with pytest.raises(et.FitError, match=r"not the data.*covariates"):
        et.ModelCheck.from_fitted(theirs, df.assign(a=np.roll(df.a, 1)))


def test_a_generalised_gamma_whose_sigma_varies_is_read(df):
    theirs = regression(df, CONSTANT_SHAPE | {"mu_": "a", "sigma_": "g"})
    model = et.ModelCheck.from_fitted(theirs, df, checks="form").fitted_
    assert list(model.ancillary) == ["sigma"]
    assert model.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-2)


def test_other_models_are_refused_with_the_reason(df):
    for theirs, reason in (
        (regression(df, CONSTANT_SHAPE | {"mu_": "a"}, penalizer=0.01), "penalizer=0"),
        (cure(lifelines.ExponentialFitter)().fit(df.times, df.events), "base_fitter=ExponentialF"),
        (lifelines.SplineFitter([0.3, 1, 5]).fit(df.times, df.events), "spline-2"),
    ):
        with pytest.raises(ValueError, match=reason):
            et.ModelCheck.from_fitted(theirs, df)
