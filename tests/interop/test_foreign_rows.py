"""A model that was fitted elsewhere answers for new rows as one of our own does."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import exptests as et
from tests.helpers import model_check, quick, structured

pytestmark = pytest.mark.integration
FORMULA, OPTIONS = "np.log(dose) + arm + C(grade)", quick(9) | {"checks": "form"}
NEW = pd.DataFrame({"dose": [1.0, 2.5], "arm": ["b", "a"], "grade": [2, 0], "site": [1, 0]})


@pytest.fixture
def df(rng):
    table = pd.DataFrame({"dose": rng.uniform(1, 3, 90), "arm": np.tile(["a", "b"], 45)})
    table = table.assign(grade=np.arange(90) % 3, site=np.arange(90) // 45)
    return table.assign(time=rng.exponential(1 / table.dose), event=rng.random(90) < 0.8)


def survival(check, X=NEW):
    return check.survival(0.3, X, method="wald")[["estimate", "lower", "upper"]]


def ours(df, model="cox", **options):
    return survival(model_check(model=model, **OPTIONS, **options).fit(df, "time", "event"))


def test_lifelines(df):
    cox = lifelines.CoxPHFitter().fit(df, "time", "event", formula=FORMULA, strata="site")
    check = et.ModelCheck.from_fitted(cox, df, **OPTIONS)
    cox.fit(df, "time", "event", formula="dose")  # A later fit must not change the check's answers.
    assert_allclose(
        survival(pickle.loads(pickle.dumps(check))), ours(df, formula=FORMULA, strata="site")
    )
    for X in (NEW.assign(arm="c"), NEW.assign(grade=7)):
        with pytest.raises(ValueError, match="did not see"):
            survival(check, X)
    numbers = df[["dose", "time", "event"]]
    aft = lifelines.WeibullAFTFitter().fit(numbers, "time", "event")
    found = survival(et.ModelCheck.from_fitted(aft, numbers, **OPTIONS))
    assert_allclose(found, ours(numbers, "weibull"))
    assert_allclose(found.estimate, aft.predict_survival_function(NEW, [0.3]).iloc[0], 1e-3)


def test_statsmodels(df):
    PHReg = pytest.importorskip("statsmodels.duration.hazard_regression").PHReg
    fit = PHReg.from_formula(f"time ~ {FORMULA}", df, status=df.event, strata=df.site).fit()
    found = survival(et.ModelCheck.from_fitted(fit, **OPTIONS), NEW.assign(strata=NEW.site))
    assert_allclose(found, ours(df, formula=FORMULA, strata="site"))
    fit = PHReg(*(df[name].to_numpy() for name in ("time", ["dose", "grade"], "event"))).fit()
    found = survival(et.ModelCheck.from_fitted(fit, **OPTIONS), NEW[["dose", "grade"]].to_numpy())
    assert_allclose(found, ours(df, formula="dose + grade"))


@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray])
def test_scikit_survival(df, form):
    cox = pytest.importorskip("sksurv.linear_model").CoxPHSurvivalAnalysis()
    X, new = form(df[["dose", "grade"]]), form(NEW[["dose", "grade"]])
    y = structured(df.time, df.event)
    pipeline = make_pipeline(StandardScaler(), cox).fit(X, y)
    check = et.ModelCheck.from_fitted(pipeline, X, y, **OPTIONS)
    theirs = pipeline.predict_survival_function(new)
    pipeline.fit(3 * X, y)  # A later fit must not change the check's answers.
    assert_allclose(survival(check, new), ours(df, formula="dose + grade"))
    assert_allclose(survival(check, new).estimate, [curve(0.3) for curve in theirs], 1e-6)
