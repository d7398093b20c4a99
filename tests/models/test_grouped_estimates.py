"""The grouped likelihood's estimates, against R, lifelines and its literal form."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import exptests as et
from tests import field_designs as designs
from tests.helpers import MONTHS, SIGMAS, adapter, omnibus, posed

MODELS = {"weibull": stats.weibull_min, "loglogistic": stats.fisk, "lognormal": stats.lognorm}
MIXED = designs.INSPECTIONS["visits, 30% exact"][0]


@pytest.mark.parametrize("model", ["exponential", *MODELS])
@pytest.mark.parametrize("name", ["bcdeter", "bcdeter_treat", "cracks", "turbine"])
def test_rs_survreg(name, model, outside):
    fits, data = (
        outside("survival/survreg_interval"),
        outside(f"survival/data/{name.removesuffix('_treat')}"),
    )
    theirs = fits[(fits.model == name) & (fits.dist == model)].set_index("term")
    check = adapter(model=model, formula="treat2" if "treat" in name else "1")
    check.fit(data, "lower", upper="upper", counts="count")
    ours = [np.log(check.scale_), *(-check.coef_ / check.shape_)]
    assert ours == pytest.approx(
        theirs.estimate.drop("Log(scale)", errors="ignore").tolist(), abs=1e-5
    )
    assert 1 / check.shape_ == pytest.approx(theirs.scale.iloc[0], abs=1e-5)
    assert check.result_.n_obs == theirs.units.iloc[0]
    assert check._plot_data_.problem.model.log_likelihood == pytest.approx(
        theirs.loglik.iloc[0], abs=1e-5
    )
    if model == "exponential" and "treat" not in name:
        result = omnibus().fit(data.lower, upper=data.upper, counts=data["count"]).result_
        assert -np.log(result.rate) == pytest.approx(theirs.estimate.iloc[0], abs=1e-5)
        assert result._rate.n_events**-0.5 == pytest.approx(theirs.se.iloc[0], rel=0.01)


@pytest.mark.parametrize(
    ("name", "model", "rejected"),
    [("cracks", "weibull", True), ("turbine", "weibull", False), ("turbine", "exponential", True)],
)
def test_verdicts_agree_with_the_saturated_table(name, model, rejected, outside):
    check = adapter(999, model=model)
    check.fit(outside(f"survival/data/{name}"), "lower", upper="upper", counts="count")
    assert check.result_.reject() == rejected


def test_a_small_warranty_table():
    """R: survreg(Surv(lower, upper, type = "interval2") ~ 1, weights = counts)."""
    table = {
        "times": [1, 2, 3] * 2,
        "events": [1, 1, 1, 0, 0, 0],
        "counts": [9, 7, 5, 146, 134, 89],
    }
    check = adapter(**MONTHS).fit(None, **table)
    assert (check.shape_, check.scale_) == pytest.approx((1.394, 15.35), rel=1e-3)
    # Each month at risk is a trial, and 21 of them end in a failure.
    months = np.dot(table["times"], table["counts"])
    assert omnibus(**MONTHS).fit(**table).result_.rate == pytest.approx(-np.log1p(-21 / months))


@pytest.mark.parametrize("model", MODELS)
def test_the_literal_likelihood_with_entry_and_every_kind_of_row(model, rng):
    data = MIXED(rng, 80, stats.weibull_min(1.5), True)
    X, lower, upper = data.values()
    entry = lower * rng.random(80) * (rng.random(80) < 0.3)

    def loss(theta):
        form = 1 / theta[0] if model == "lognormal" else theta[0]
        lifetime = MODELS[model](form, scale=theta[1] * np.exp(-X @ theta[2:] / theta[0]))
        chance = np.where(
            lower == upper,
            lifetime.pdf(upper.clip(max=99)),
            lifetime.sf(lower) - lifetime.sf(upper),
        )
        return -np.log(chance / lifetime.sf(entry)).sum()

    check = adapter(model=model).fit(**data, entry=entry)
    best = optimize.minimize(loss, [1.5, 1, 0.5, -0.5], method="Nelder-Mead", tol=1e-6)
    assert [check.shape_, check.scale_, *check.coef_] == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize(
    "case",
    [
        (1, "up", "random"),
        (1, "down", "random", "rounded"),
        (0.5, "nearest", "batches"),
        (0.5, "down", "set time", "rounded"),
        (1, "up", "random", "exact", True),
        (0.5, "up", "random", "rounded", True),
    ],
)
def test_units_that_come_and_go_inside_wide_cells_leave_the_rate_unbiased(case, rng):
    """Taking their times at face value would miss by 2% to 20%, or many standard errors."""
    draw, options = designs.rounded(*case)
    data = draw(rng, 100_000)
    rate = posed(omnibus(**options), **data).rate.value
    assert rate == pytest.approx(1, abs=1.1 * SIGMAS / np.sqrt(data["events"].sum()))


def test_drop_out_that_depends_on_a_covariate_does_not_bias_it(rng):
    """One rate of drop-out for each cell would give about -0.2."""
    draw, options = designs.rounded(0.5, "down", "by group", "rounded")
    data = draw(rng, 40_000)
    failures = np.bincount(data["X"][:, 0].astype(int), data["events"])
    check = adapter(model="exponential", **options).fit(**data)
    assert check.coef_.iloc[0] == pytest.approx(0, abs=1.1 * SIGMAS * np.sqrt(np.sum(1 / failures)))


def test_cox_takes_the_times_as_recorded(rng):
    data = designs.rounded(0.1, "up", "readouts")[0](rng, 100, covariates=True)
    plain, declared = (adapter(model="cox", resolution=step).fit(**data) for step in (None, 0.1))
    assert declared.coef_.tolist() == plain.coef_.tolist()
    assert declared.result_.pvalue == plain.result_.pvalue


def test_a_failure_has_its_mean_residual_in_its_interval(rng):
    data = MIXED(rng, 40, covariates=True)
    check = adapter().fit(**data)
    lower, upper = (
        (data[end] / check.scale_) ** check.shape_ * np.exp(data["X"] @ check.coef_)
        for end in ("times", "upper")
    )
    expected = [
        stats.expon.expect(lb=low, ub=high, conditional=True) if low < high < np.inf else low
        for low, high in zip(lower, upper, strict=True)
    ]
    assert check.residuals_ == pytest.approx(expected)
    assert check.events_.tolist() == np.isfinite(data["upper"]).tolist()
    transformed = et.CoxSnellResiduals().fit_transform(**data)
    assert transformed.cox_snell_residual.tolist() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize(
    "design", [designs.rounded(0.25, "up", "random", "rounded", True), (MIXED, {})]
)
def test_lifelines_stays_at_our_estimate(design, covariates, rng):
    check = adapter(**design[1]).fit(**{"X": None} | design[0](rng, 80, covariates=covariates))
    expected = [check.scale_, check.shape_]
    if covariates:
        expected = [*(-check.coef_ / check.shape_), *np.log(expected)]
    assert check.model_.params_.tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("kind", ["Weibull", "LogNormal", "WeibullAFT", "LogLogisticAFT"])
@pytest.mark.integration
def test_from_fitted_takes_left_and_interval_censored_fits(kind, left, rng):
    X, lower, upper = MIXED(rng, 60, covariates=True).values()
    df, fitter = pd.DataFrame(X, columns=["a", "b"]), getattr(lifelines, f"{kind}Fitter")()
    if left:
        seen = (times := rng.weibull(1.5, 60)) > 0.4
        lower, upper = times * seen, times.clip(0.4)
    df[["first", "second"]] = np.column_stack([upper, seen] if left else [lower, upper])
    fit = fitter.fit_left_censoring if left else fitter.fit_interval_censoring
    model = fit(df, "first", "second") if "AFT" in kind else fit(df["first"], df["second"])
    found = et.CoxSnellAdapter.from_fitted(model, df.iloc[::-1], omnibus())
    direct = adapter(model=found.model).fit(X if "AFT" in kind else None, lower, upper=upper)
    assert found.result_.statistic == pytest.approx(direct.result_.statistic)
    assert found.residuals_[::-1] == pytest.approx(direct.residuals_)
    with pytest.raises(ValueError, match="not the data"):
        et.CoxSnellAdapter.from_fitted(model, df.assign(second=df["second"].clip(1)))
