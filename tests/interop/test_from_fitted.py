"""`CoxSnellAdapter.from_fitted`: one line after a lifelines fit."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest

import exptests as et
from tests.helpers import AS_EXACT, lifelines_residuals, quick, survival_data

pytestmark = [pytest.mark.integration]
REGRESSIONS = [
    lifelines.WeibullAFTFitter,
    lifelines.LogNormalAFTFitter,
    lifelines.LogLogisticAFTFitter,
    lifelines.CoxPHFitter,
]
UNIVARIATE = [
    lifelines.WeibullFitter,
    lifelines.LogNormalFitter,
    lifelines.LogLogisticFitter,
    lifelines.ExponentialFitter,
]


def check(model, df=None, **options):
    options = AS_EXACT | options
    return et.CoxSnellAdapter.from_fitted(model, df, test=et.OmnibusTest(**quick(39)), **options)


@pytest.fixture
def larynx():
    return survival_data("larynx")[0]


@pytest.mark.parametrize("name", ["rossi", "lung", "larynx"])
@pytest.mark.parametrize("fitter", REGRESSIONS)
def test_regressions_with_rows_shuffled(fitter, name):
    df, duration, event = survival_data(name)
    model = fitter().fit(df.sort_index(), duration, event)
    before = pickle.dumps(model.params_), set(vars(model))
    found = check(model, df)
    assert found.model_ is model
    assert (pickle.dumps(model.params_), set(vars(model))) == before
    np.testing.assert_allclose(found.residuals_, lifelines_residuals(model, df, duration), 1e-2)
    direct = et.CoxSnellAdapter(found.test, model=found.model, **AS_EXACT).fit(df, duration, event)
    assert found.result_.statistic == pytest.approx(direct.result_.statistic)


@pytest.mark.parametrize("name", ["rossi", "lung", "larynx"])
@pytest.mark.parametrize("fitter", UNIVARIATE)
def test_univariate_fitters(fitter, name):
    df, duration, event = survival_data(name)
    model = fitter().fit(df.sort_index()[duration], df.sort_index()[event])
    found = check(model, df)
    np.testing.assert_allclose(
        found.residuals_, model.cumulative_hazard_at_times(df[duration].to_numpy()), rtol=1e-2
    )
    np.testing.assert_array_equal(found.events_, df[event])
    assert check(model).result_.pvalue == found.result_.pvalue


@pytest.mark.parametrize("strata", ["wexp", ["wexp", "paro"]])
@pytest.mark.parametrize("formula", [None, "fin + age + C(mar)"])
def test_cox_with_strata_and_ties(strata, formula):
    df = survival_data("rossi")[0]
    model = lifelines.CoxPHFitter().fit(
        df,
        "week",
        "arrest",
        strata=strata,
        formula=formula,
        fit_options={"precision": 1e-10, "r_precision": 1e-14},
    )
    direct = et.CoxSnellAdapter(
        et.OmnibusTest(**quick(39)), model="cox", strata=strata, formula=formula
    ).fit(df, "week", "arrest")
    expected = lifelines_residuals(model, df, "week")
    np.testing.assert_allclose(check(model, df).residuals_, expected, rtol=1e-4)
    np.testing.assert_allclose(direct.residuals_, expected, rtol=1e-4)
    assert direct.model_.log_likelihood_ == pytest.approx(model.log_likelihood_)


@pytest.mark.parametrize("fitter", REGRESSIONS)
def test_formula_with_text_and_a_duplicate_index(fitter, larynx):
    larynx["stage"] = np.where(larynx.Stage_IV, "late", np.where(larynx.Stage_II, "mid", "other"))
    model = fitter().fit(larynx, "time", "death", formula="np.log(age) + stage")
    found = check(model, larynx.set_axis([0] * len(larynx)))
    np.testing.assert_allclose(found.residuals_, lifelines_residuals(model, larynx, "time"), 1e-2)


@pytest.mark.parametrize("fitter", REGRESSIONS[:3])
def test_entry_and_resolution(fitter, larynx):
    larynx["start"] = np.floor(larynx.time * np.resize([0, 2, 5], len(larynx))) / 10
    model = fitter().fit(larynx, "time", "death", entry_col="start")
    found = check(model, larynx)
    np.testing.assert_allclose(found.residuals_, lifelines_residuals(model, larynx, "time"), 1e-2)
    assert "delayed entry" in found.result_.method
    assert "resolution 0.1" in check(model, larynx, resolution=0.1).result_.method
    with pytest.raises(et.FitError, match="not the data"):
        check(model, larynx.assign(start=larynx.start / 2))


def test_univariate_entry(larynx):
    entry = larynx.time * np.resize([0, 0.2, 0.5], len(larynx))
    model = lifelines.WeibullFitter().fit(larynx.time, larynx.death, entry=entry)
    assert check(model).shape_ == pytest.approx(model.rho_, rel=1e-3)


@pytest.mark.parametrize("fitter", [lifelines.WeibullAFTFitter, lifelines.CoxPHFitter])
def test_whole_weights_are_repeated_rows(fitter, larynx):
    counts = np.resize([1, 2, 3], len(larynx))
    weighted = larynx.assign(count=counts)
    found = check(fitter().fit(weighted, "time", "death", weights_col="count"), weighted)
    repeated = larynx.loc[larynx.index.repeat(counts)].reset_index(drop=True)
    expected = check(fitter().fit(repeated, "time", "death"), repeated)
    assert found.result_.statistic == pytest.approx(expected.result_.statistic)
    assert (found.result_.n_obs, len(found.residuals_)) == (counts.sum(), len(larynx))


OTHER_DATA = {
    "fewer rows": lambda df: df[1:],
    "other times": lambda df: df.assign(time=df.time + 0.1),
    "other events": lambda df: df.assign(death=1 - df.death),
    "rescaled covariate": lambda df: df.assign(age=df.age / 10),
    "misaligned covariate": lambda df: df.assign(age=df.age.to_numpy()[::-1]),
    "lost covariate": lambda df: df.drop(columns="age"),
    "lost times": lambda df: df.drop(columns="time"),
}


@pytest.mark.parametrize("change", OTHER_DATA)
@pytest.mark.parametrize("fitter", [lifelines.WeibullAFTFitter, lifelines.CoxPHFitter])
def test_other_data_are_refused(fitter, change, larynx):
    with pytest.raises(et.FitError, match="not the data"):
        check(fitter().fit(larynx, "time", "death"), OTHER_DATA[change](larynx))


@pytest.mark.parametrize("change", ["fewer rows", "other times", "lost times"])
def test_other_data_are_refused_for_a_univariate_fitter(change, larynx):
    with pytest.raises(et.FitError, match="not the data"):
        check(lifelines.WeibullFitter().fit(larynx.time, larynx.death), OTHER_DATA[change](larynx))


AFT, COX = lifelines.WeibullAFTFitter, lifelines.CoxPHFitter
UNSUPPORTED = {
    "sampling weights.*use ModelCheck": lambda df: AFT().fit(
        df, "time", "death", weights_col="extra"
    ),
    "penalizer=0": lambda df: AFT(penalizer=0.1).fit(df, "time", "death", ancillary=True),
    "spline baseline": lambda df: COX(baseline_estimation_method="spline", n_baseline_knots=2).fit(
        df, "time", "death"
    ),
    "clusters.*use ModelCheck": lambda df: COX().fit(df, "time", "death", cluster_col="age"),
    "fit_intercept": lambda df: AFT(fit_intercept=False).fit(df, "time", "death"),
    "needs covariates": lambda df: COX().fit(df[["time", "death"]], "time", "death"),
    "KaplanMeierFitter": lambda df: lifelines.KaplanMeierFitter().fit(df.time),
    "not fitted yet": lambda df: COX(),
    "not fitted": lambda df: lifelines.WeibullFitter(),
}


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("message", UNSUPPORTED)
def test_what_the_refit_cannot_reproduce_is_refused_by_name(message, larynx, rng):
    larynx["extra"] = rng.uniform(0.01, 0.09, len(larynx))
    with pytest.raises(ValueError, match=message):
        check(UNSUPPORTED[message](larynx), larynx)


@pytest.mark.parametrize("fitter", [AFT, COX])
def test_one_two_coding_that_lifelines_swallowed_is_refused(fitter, larynx):
    larynx["death"] += 1
    with pytest.raises(ValueError, match="coded 1/2"):
        check(fitter().fit(larynx, "time", "death"), larynx)


def test_one_two_coding_is_refused_for_a_univariate_fitter(larynx):
    with pytest.raises(ValueError, match="coded 1/2"):
        check(lifelines.WeibullFitter().fit(larynx.time, larynx.death + 1))


def test_a_regression_needs_its_frame(larynx):
    with pytest.raises(ValueError, match="pass the pandas DataFrame"):
        check(AFT().fit(larynx, "time", "death"))


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_a_fit_that_stopped_short_warns(larynx):
    moved = larynx.assign(age=larynx.age + 1e6)
    with pytest.warns(et.ExpTestsWarning, match="short of its maximum"):
        found = check(AFT().fit(moved, "time", "death"), moved)
    expected = check(AFT().fit(larynx, "time", "death"), larynx)
    np.testing.assert_allclose(found.residuals_, expected.residuals_, rtol=1e-7)


@pytest.mark.parametrize("fitter", [AFT, COX])
def test_sampling_weights_are_refused_and_a_robust_error_alone_is_not(fitter, larynx):
    weighted = larynx.assign(w=np.resize([1, 2, 5], len(larynx)))
    with pytest.raises(ValueError, match=r"sampling weights.*use ModelCheck"):
        check(fitter().fit(weighted, "time", "death", weights_col="w", robust=True), weighted)
    assert check(fitter().fit(larynx, "time", "death", robust=True), larynx).result_.n_obs == 90


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("resolution", [None, 0.1])
@pytest.mark.parametrize("counts", [[1], [1, 30, 200]])
def test_an_unconverged_cox_fit_warns_and_a_converged_one_does_not(counts, resolution, larynx):
    df = larynx.assign(count=np.resize(counts, len(larynx)))
    data = {"df": df, "duration_col": "time", "event_col": "death", "weights_col": "count"}
    best, early = (
        COX().fit(**data),
        COX().fit(**data, fit_options={"max_steps": 1, "step_size": 0.3}),
    )
    assert not check(best, df, resolution=resolution).result_.warnings
    with pytest.warns(et.ExpTestsWarning, match="short of its maximum") as caught:
        check(early, df, resolution=resolution)
    gap = len(df) * (best.score(df) - early.score(df))
    if counts == [1]:
        assert f" {gap:.3g} " in str(caught[0].message)


@pytest.mark.parametrize("fitter", UNIVARIATE)
@pytest.mark.parametrize("with_frame", [False, True])
def test_data_edited_after_a_univariate_fit_are_refused(fitter, with_frame, larynx):
    model = fitter().fit(larynx.time.to_numpy(copy=True), larynx.death)
    model.durations[0] *= 1.1  # As an edit of the caller's array does.
    with pytest.raises(ValueError, match="edited after the fit"):
        check(model, larynx.assign(time=model.durations) if with_frame else None)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize("unit", ["ns", "s"])
@pytest.mark.parametrize("fitter", [AFT, lifelines.LogNormalAFTFitter, lifelines.WeibullFitter])
def test_timedeltas_are_read_in_days(fitter, unit, larynx):
    days = larynx.assign(time=np.rint(10 * larynx.time))
    timed = days.assign(time=pd.to_timedelta(days.time, unit="D").astype(f"timedelta64[{unit}]"))

    def fitted(df):
        univariate = fitter in UNIVARIATE
        return fitter().fit(df.time, df.death) if univariate else fitter().fit(df, "time", "death")

    found = check(fitted(timed), timed, resolution=pd.Timedelta(days=1))
    expected = check(fitted(days), days, resolution=1)
    assert (found.shape_, found.scale_) == pytest.approx((expected.shape_, expected.scale_))
    with pytest.raises(et.FitError, match="not the data"):
        check(fitted(timed), timed.assign(time=2 * timed.time))


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("fitter", [AFT, COX])
def test_the_columns_of_a_lifelines_fit_are_checked_for_mistakes_too(fitter, larynx):
    with pytest.raises(ValueError, match=r"'death'.*event indicator"):
        check(fitter().fit(larynx, "time"), larynx)
    df = larynx.assign(ward=np.resize(["a", "A", "b"], len(larynx)))
    with pytest.raises(ValueError, match=r"'ward' has levels"):
        check(fitter().fit(df, "time", "death", formula="age + ward"), df)
