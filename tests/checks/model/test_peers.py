"""ModelCheck against R's survival and mets, against lifelines, and against a hand calculation."""

import math

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import exptests as et
from exptests import plots
from tests import model_designs
from tests.helpers import model_check, quick, survival_data

PBC = ["age", "edema", "log_bili", "log_albumin", "log_protime"]
MODELS = {
    "veteran": ["karno", "age", "trt", "cell_smallcell", "cell_adeno", "cell_large"],
    "pbc_log": PBC,
    "pbc_raw": [name.replace("log_bili", "bili") for name in PBC],
}
WITH_ENTRY = {"heart": ["age", "year", "surgery", "transplant"], "channing": ["male"]}
EVERY_MODEL = MODELS | WITH_ENTRY


@pytest.fixture
def fitted(outside):
    def fit(name, times="time", covariates=None, n_resamples=1):
        # Shuffled, so that the labels must find each row.
        frame = outside(f"survival/data/{name.split('_')[0]}").set_index("row")
        check = model_check(
            n_resamples, model="cox", formula="+".join(covariates or EVERY_MODEL[name])
        )
        frame = frame.sample(frac=1, random_state=0)
        if name in WITH_ENTRY:
            return check.fit(frame, "stop", "event", entry="start", groups="id")
        return check.fit(frame, times, "event")

    return fit


@pytest.fixture
def from_r(outside):
    return lambda table, name, ties="efron": outside(f"survival/{table}").query(
        f"model == '{name}' and ties == '{ties}'"
    )


def test_six_rows_by_hand():
    """With r = exp(coef), each failure's risk set has as many of x = 1 as of x = 0, also under
    Efron's rule for the tie. Its mean x is r / (r + 1), so the score 3 - 4r / (r + 1) gives r = 3.
    """
    frame = pd.DataFrame(
        {"time": [1, 1, 2, 3, 4, 5], "event": [1, 1, 1, 0, 1, 0], "x": [1, 0, 1, 0, 1, 0]}
    )
    check = model_check(model="cox").fit(frame, "time", "event")
    # Each risk set has a variance of 3/16, so the information is 3/4.
    estimate = check.result_.estimates.iloc[0]
    assert (estimate.ratio, estimate.standard_error) == pytest.approx((3, math.sqrt(4 / 3)))
    # The baseline steps by 1/12 and 1/10 at the tie (half of the second counts for the two that
    # fail), then by 1/8 and 1/4.
    assert_allclose(check.residuals(), np.array([72, 104, 9, -37, -81, -67]) / 120)
    schoenfeld = np.array([1, -3, 1, 1]) / 4
    assert_allclose(check.residuals("schoenfeld").x, schoenfeld)
    assert_allclose(check.residuals("scaled-schoenfeld").x, math.log(3) + schoenfeld * 16 / 3)
    # The centred failure times are -1, -1, 0 and 2: the score is 1, and its variance 6 × 3/16.
    assert_allclose(check.proportional_hazards("identity").chisq, [8 / 9, 8 / 9])


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_cox_zph_and_the_standard_errors(name, fitted, from_r):
    check = fitted(name)
    for transform, rows in from_r("cox_zph", name).groupby("transform"):
        found = check.proportional_hazards(transform)
        assert list(found.index) == [*EVERY_MODEL[name], "GLOBAL"]
        assert_allclose(found, rows.set_index("term").loc[found.index, ["chisq", "df", "p"]], 1e-6)
    assert from_r("cox_zph", name)["transform"].nunique() == 4
    estimates = check.result_.estimates[["estimate", "standard_error"]]
    assert_allclose(estimates, from_r("cox_coef", name)[["coef", "se"]], 1e-6)


def test_a_factor_is_one_row_of_cox_zph(fitted, from_r):
    check = fitted("veteran", covariates=["karno", "age", "trt", "celltype"])
    rows = from_r("cox_zph", "veteran").query("term == 'celltype'")
    found = [check.proportional_hazards(name).loc["celltype"] for name in rows["transform"]]
    assert_allclose(found, rows[["chisq", "df", "p"]], 1e-6)


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_the_residuals(name, fitted, from_r):
    check, expected = fitted(name), from_r("cox_residuals", name).set_index("row")
    for kind in ("martingale", "deviance"):
        assert_allclose(check.residuals(kind).sort_index(), expected[kind], 0, 1e-6)
    for kind in ("schoenfeld", "scaled-schoenfeld"):
        expected = from_r("cox_schoenfeld", name).pivot(
            index="row", columns="term", values=kind.replace("-", "_")
        )
        assert_allclose(check.residuals(kind).sort_index(), expected[EVERY_MODEL[name]], 0, 1e-6)


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_breslows_rule_after_statsmodels(name, outside, from_r):
    regression = pytest.importorskip("statsmodels.duration.hazard_regression")
    frame = outside(f"survival/data/{name.split('_')[0]}").set_index("row")
    times, entry = (frame.stop, frame.start) if name in WITH_ENTRY else (frame.time, None)
    model = regression.PHReg(times, frame[EVERY_MODEL[name]], frame.event, entry).fit()
    check = et.ModelCheck.from_fitted(model, **quick(1))
    assert any("as in R" in note for note in check.result_.notes) == (name in WITH_ENTRY)
    estimates = check.result_.estimates[["estimate", "standard_error"]]
    assert_allclose(estimates, from_r("cox_coef", name, "breslow")[["coef", "se"]], 1e-6)
    for transform, rows in from_r("cox_zph", name, "breslow").groupby("transform"):
        found = check.proportional_hazards(transform)
        assert_allclose(found.chisq, rows.set_index("term").chisq[found.index], 1e-6)
    expected = from_r("cox_residuals", name, "breslow").set_index("row").martingale
    assert_allclose(check.residuals(), expected[frame.index], 0, 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_the_plotted_sums_have_the_suprema_of_mets(name, fitted, outside, few_band_draws):
    check = fitted(name, "time_untied")
    rows = outside("survival/cumulative_residuals").query(
        f"model == '{name}' and times == 'untied'"
    )
    rows = rows[rows.call.isin(["mets::gof", "mets::gofM.phreg"])].drop_duplicates(["call", "term"])
    assert len(rows) == 6
    for row in rows.itertuples():
        plot = plots.plot_residuals_over_time
        plot = plot if row.check == "ph" else plots.plot_residuals_by_covariate
        curve = plot(check, row.term).lines[-1].get_ydata()
        assert np.abs(curve).max() == pytest.approx(row.sup, rel=1e-6)


def test_on_veteran_it_names_karnos_proportional_hazards_first(fitted):
    result = fitted("veteran", "time", ["karno", "age", "trt", "celltype"], 1999).result_
    assert result.reject()
    assert tuple(result.table.iloc[0, :2]) == ("proportional-hazards", "karno")
    assert result.findings[0].startswith("The effect of karno fades with time: let it differ")


def test_on_pbc_it_names_bilirubin_until_that_is_logged(fitted):
    raw, logged = (fitted(name, n_resamples=499).result_ for name in ("pbc_raw", "pbc_log"))
    assert raw.reject()
    assert tuple(raw.table.iloc[0, :2]) == ("form", "bili")
    assert raw.findings[0].startswith("bili is not linear: try its logarithm")
    assert logged.table.query("check == 'form'").adjusted_pvalue.min() > 0.2


@pytest.mark.parametrize(
    ("model", "fitter", "location"),
    [
        ("weibull", lifelines.WeibullAFTFitter, "lambda_"),
        ("lognormal", lifelines.LogNormalAFTFitter, "mu_"),
        ("loglogistic", lifelines.LogLogisticAFTFitter, "alpha_"),
    ],
)
@pytest.mark.parametrize("intervals", [False, True])
def test_the_estimates_and_errors_are_those_of_lifelines(model, fitter, location, intervals, rng):
    data = model_designs.inspected(rng, 150, model, 0.3)
    data = data if intervals else model_designs.late_entry(rng, 150, model)
    check = model_check(1, model=model).fit(**data)
    assert type(check.model_) is fitter
    ours, theirs = check.result_.estimates.set_index("parameter"), check.model_.summary
    own, shape = theirs.loc[location], theirs.drop(location).iloc[0]
    relative_errors = ours.standard_error / ours.estimate
    assert ours.estimate["scale"] == pytest.approx(own["exp(coef)"]["Intercept"], 1e-3)
    assert relative_errors["scale"] == pytest.approx(own["se(coef)"]["Intercept"], 1e-3)
    assert relative_errors["shape"] == pytest.approx(shape["se(coef)"], 1e-3)
    if model != "weibull":
        assert_allclose(ours.ratio.iloc[:3], own["exp(coef)"].iloc[:3], 1e-3)


def test_a_stratified_fit_has_lifelines_schoenfeld_residuals():
    frame, times, events = survival_data("rossi")
    # lifelines' residuals take no account of Efron's rule, so the ties are broken.
    frame[times] += np.linspace(0, 0.5, len(frame))
    cox = lifelines.CoxPHFitter().fit(frame, times, events, strata="wexp")
    found = et.ModelCheck.from_fitted(cox, frame, checks="link", method="bootstrap", **quick(1))
    for kind in ("schoenfeld", "martingale"):
        ours, theirs = found.residuals(kind), cox.compute_residuals(frame, kind)
        theirs = theirs if kind == "schoenfeld" else theirs[kind]
        assert_allclose(ours, theirs.loc[ours.index], 0, 1e-3)


def test_a_weibulls_table_and_residuals_are_near_the_cox_models(rng):
    data = model_designs.faulty(rng, 3000, "interaction")
    cox, weibull = (model_check(1, model=model).fit(**data) for model in ("cox", "weibull"))
    for transform in ("km", "rank"):
        first, second = (np.sqrt(c.proportional_hazards(transform).chisq) for c in (cox, weibull))
        assert_allclose(first, second, 0, 0.3)
    for kind in ("martingale", "schoenfeld", "scaled-schoenfeld"):
        first, second = (np.ravel(check.residuals(kind)) for check in (cox, weibull))
        assert stats.pearsonr(first, second).statistic > 0.995
