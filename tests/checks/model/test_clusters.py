"""Clusters and sampling weights: the estimates against lifelines, the size, and the guards."""

import pickle
from unittest import mock

import lifelines
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import exptests as et
from exptests import plots
from exptests._distributions.registry import COMMON_DISTRIBUTIONS
from exptests._intervals.bands import envelope
from tests import model_designs as designs
from tests.helpers import adapter, allow_ties, assert_size, model_check, monte_carlo_error, quick
from tests.studies.model_check import results, sizes


def as_frame(data):
    return data["X"].assign(**{name: values for name, values in data.items() if name != "X"})


@pytest.fixture
def sample(rng):
    data = designs.clustered(rng, 80, (2, 5), "weibull")
    return data | {"weights": rng.uniform(1, 5, data["times"].size)}


@pytest.mark.parametrize("used", [["groups"], ["weights"], ["groups", "weights"]])
def test_cox_estimates_and_robust_errors_are_those_of_lifelines(used, sample):
    frame = as_frame(sample).drop(columns=list({"groups", "weights"} - set(used)))
    names = {"groups": "cluster_col", "weights": "weights_col"}
    model = lifelines.CoxPHFitter().fit(
        frame, "times", "events", robust=True, **{names[k]: k for k in used}
    )
    found = et.ModelCheck.from_fitted(model, frame, **quick())
    direct = model_check(199, model="cox").fit(frame, "times", "events", **{k: k for k in used})
    assert found.result_.to_dict() == direct.result_.to_dict()
    assert found.result_.method.startswith("multipliers")
    for peer in (model, direct.model_):
        assert_allclose(direct.coef_, peer.params_, 0, 1e-4)
        assert_allclose(direct.result_.estimates.standard_error, peer.standard_errors_, 1e-3)


@allow_ties
@pytest.mark.parametrize(
    "model", ["cox", "weibull", "exponential", "lognormal", "loglogistic", "gamma"]
)
def test_a_cluster_of_copies_counts_as_one_unit(model, rng):
    """Breslow's rule would make this exact for the Cox model too; Efron's is within 3%."""
    data = designs.late_entry(rng, 200, "weibull") | {"weights": rng.uniform(1, 2, 200)}
    rows = np.repeat(np.arange(200), 3)
    copies = {name: np.asarray(values)[rows] for name, values in data.items()} | {"groups": rows}
    once, thrice = (model_check(1999, model=model).fit(**d).result_ for d in (data, copies))
    columns, tolerance = ["estimate", "standard_error"], 0.03 if model == "cox" else 1e-6
    assert_allclose(once.estimates[columns][:2], thrice.estimates[columns][:2], tolerance)
    first, second = (
        r.table.query("check == 'interaction'").sort_values("term") for r in (once, thrice)
    )
    assert_allclose(first.pvalue, second.pvalue, 0, monte_carlo_error(0.5, 1999, 1999))


@pytest.mark.parametrize("gap", [None, 0.3])
@pytest.mark.parametrize("model", ["weibull", "lognormal"])
@pytest.mark.filterwarnings("ignore:There are too few clusters")
def test_parametric_robust_errors_are_those_of_the_infinitesimal_jackknife(model, gap, rng):
    data = designs.clustered(rng, 12, (8, 8), model, gap=gap)

    def estimates(weights):
        check = model_check(1, model=model, checks="link")
        return check.fit(**data, weights=weights).result_.estimates

    unweighted = estimates(None)
    moved = [estimates(1 + 1e-3 * (data["groups"] == g)).estimate for g in range(12)]
    influences = np.subtract(moved, unweighted.estimate.to_numpy()) / 1e-3
    assert_allclose(unweighted.standard_error, np.linalg.norm(influences, axis=0), 2e-3)


@allow_ties
@pytest.mark.parametrize("fitter", [lifelines.WeibullAFTFitter, lifelines.LogLogisticAFTFitter])
@pytest.mark.integration
def test_whole_weights_are_counts_unless_the_fit_was_robust(fitter, sample):
    frame = as_frame(sample).drop(columns="groups").round({"weights": 0})
    counted, sampled = (
        et.ModelCheck.from_fitted(
            fitter().fit(frame, "times", "events", weights_col="weights", robust=robust),
            frame,
            **quick(1),
        )
        for robust in (False, True)
    )
    assert_allclose(sampled.coef_, counted.coef_, 1e-6)
    assert (counted.result_.n_obs, sampled.result_.n_obs) == (frame.weights.sum(), len(frame))
    assert "fit with robust=True" in counted.result_.notes[0]
    assert "weighted units" in sampled.result_.method


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_fractional_weights_of_a_univariate_fitter_are_sampling_weights(sample):
    model = lifelines.WeibullFitter().fit(
        sample["times"], sample["events"], weights=sample["weights"]
    )
    check = et.ModelCheck.from_fitted(model, **quick())
    assert (check.shape_, check.scale_) == pytest.approx((model.rho_, model.lambda_), rel=1e-3)
    assert list(check.result_.table.check) == ["distribution", "early-failures"]


@given(st.integers(0, 1000), st.sampled_from(["cox", "weibull"]))
def test_order_labels_and_the_weights_unit_change_nothing(seed, model):
    rng = np.random.default_rng(seed)
    frame = as_frame(designs.clustered(rng, 70, (2, 3), model))
    frame["weights"] = 1 + frame.x1 / 2
    other = frame.sample(frac=1, random_state=seed)
    other = other.assign(groups=(99 - other.groups).astype(str), weights=7 * other.weights)
    first, second = (
        model_check(model=model).fit(df, "times", "events", groups="groups", weights="weights")
        for df in (frame, other)
    )
    pd.testing.assert_frame_equal(first.result_.table, second.result_.table)


def test_equal_weights_and_groups_of_one_are_a_simple_sample(rng):
    data = designs.true_model(rng, 80, "weibull")
    marked = model_check().fit(**data, groups=np.arange(80), weights=np.full(80, 2.5))
    assert marked.result_.to_dict() == model_check().fit(**data).result_.to_dict()


@pytest.mark.slow
def test_size_of_the_multipliers(rng):
    draw = designs.CLUSTERS["45 clusters of 2 to 20"]
    size, _, _, count = sizes(results(lambda r: (draw(r, "cox"), {}), 2000, rng, 99, model="cox"))
    assert_size(size, count)


def test_size_is_lost_if_the_clusters_are_ignored(rng):
    def draw(rng):
        return designs.clustered(rng, 45, (2, 20), "cox", "stable") | {"groups": None}, {}

    assert sizes(results(draw, 30, rng, 99, model="cox"))[0] > 0.05 + monte_carlo_error(0.05, 30)


@pytest.mark.parametrize(
    ("truth", "fault", "check", "term"),
    [("weibull", 0.3, "form", "x0"), ("lognormal", 0, "distribution", "baseline")],
)
def test_power_of_the_multipliers(truth, fault, check, term, rng):
    data = designs.clustered(rng, 150, (2, 20), truth, fault=fault)
    result = model_check(999).fit(**data).result_
    assert result.reject(0.01)
    assert (result.findings[0].check, result.findings[0].term) == (check, term)


def test_the_classical_table_allows_for_clusters(rng):
    data = designs.true_model(rng, 300, "cox")
    copies = {name: np.asarray(values)[np.arange(1500) // 5] for name, values in data.items()}
    once, ignored, allowed = (
        model_check(1, model="cox").fit(**d).proportional_hazards().chisq.GLOBAL
        for d in (data, copies, copies | {"groups": np.arange(1500) // 5})
    )
    assert (ignored / once, allowed / once) == pytest.approx((5, 1), rel=0.3)


@allow_ties
@pytest.mark.parametrize(("model", "gap"), [("cox", None), ("weibull", None), ("weibull", 0.3)])
def test_the_bands_widen_with_the_clusters(model, gap, rng, few_band_draws):
    data = designs.clustered(rng, 100, (2, 2), model, gap=gap)
    rows = np.repeat(np.arange(200), 9)
    copies = {name: np.asarray(values)[rows] for name, values in data.items()}

    def width(data):
        check = pickle.loads(pickle.dumps(model_check(model=model).fit(**data)))
        band = plots.plot_residuals_by_covariate(check, "x0").collections[0]
        return np.abs(band.get_paths()[0].vertices[:, 1]).mean(), check

    # Nine independent copies would make it three times as wide.
    (once, check), (copied, _) = width(data), width(copies)
    assert copied / once == pytest.approx(9, rel=0.05)
    figure = check.plot()
    assert len(figure.axes) == 6
    for labels in (ax.get_legend_handles_labels()[1] for ax in figure.axes):
        assert figure.legends[0].get_texts()[0].get_text() in labels
        assert "About 95% simultaneous band" in labels


@pytest.mark.parametrize("gap", [None, 0.3])
@pytest.mark.parametrize("model", COMMON_DISTRIBUTIONS)
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_a_multipliers_draw_is_a_refit_to_first_order(model, gap, rng):
    data = designs.clustered(rng, 300, (3, 3), "weibull" if model == "gamma" else model, gap=gap)
    factors = 1 + 0.05 * rng.choice([-1, 1], 900)
    before, after = (
        model_check(1, model=model, checks="link").fit(**data, weights=w)._curves_
        for w in (np.full(900, 1.0), factors)
    )
    weighted, rows = np.empty(900), before.model.rows
    weighted[after.model.rows] = after.scorer(True).fits.residuals()[0] * factors.mean()
    weighted, factors = weighted[rows], factors[rows]
    unmoved = before.scorer(True).fits.residuals()[0] * factors
    with np.errstate(divide="ignore"):  # An interval may start at 0.
        found = before.model.reweighted_martingales(factors, True).residuals()[0]
    # The step takes the expected information, which is off by a term in one over root n.
    assert np.std(found - weighted) < 0.25 * np.std(unmoved - weighted)


@pytest.mark.parametrize("model", ["weibull", "lognormal"])
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_pairs_of_independent_units_get_the_band_of_independent_units(model, rng, monkeypatch):
    monkeypatch.setattr("exptests._checks.model.curves.affordable_draws", lambda *_: 399)
    data, widths = designs.true_model(rng, 400, model), []
    for groups in (None, np.arange(400) // 2):
        curves = model_check(1, model=model).fit(**data, groups=groups)._curves_
        (curve,) = curves.with_bands([curves.residuals_over_time(None)], 0.8)
        widths.append(np.mean(curve.upper - curve.lower))
    # A spread taken from 200 clusters has a standard error of 5%.
    assert widths[1] / widths[0] == pytest.approx(1, abs=0.15)


@pytest.mark.usefixtures("as_in_an_entry_point")
def test_a_band_of_multipliers_has_the_number_of_draws_whose_coverage_is_measured(rng):
    curves = model_check(1).fit(**designs.clustered(rng, 60, (2, 4), "cox"))._curves_
    with mock.patch("exptests._checks.model.curves.envelope", wraps=envelope) as made:
        curves.with_bands([curves.residuals_over_time("x0")], 0.95)
    assert len(made.call_args.args[1]) == 199


def test_too_few_clusters_warn(rng):
    with pytest.warns(et.CalibrationWarning, match="too few clusters"):
        model_check().fit(**designs.clustered(rng, 12, (20, 20), "weibull"))
    with pytest.warns(et.CalibrationWarning, match="too few units"):
        model_check().fit(**designs.true_model(rng, 200, "cox"), weights=rng.pareto(0.7, 200))


def test_heavy_ties_leave_the_multipliers_unbiased(rng):
    data = designs.monthly(rng, 30_000, 6) | {"groups": np.arange(30_000) // 3}
    weights = rng.uniform(1, 3, 30_000)
    result = model_check(1999, model="cox").fit(**data, weights=weights).result_
    assert result.pvalue > 0.001
    assert result.table.departure.max() < 0.05


def test_a_thin_case_cohort_sample_warns_of_its_intervals_and_a_fair_one_does_not(rng):
    with pytest.warns(et.CalibrationWarning, match="weights are 100 times"):
        model_check(1, model="cox").fit(**designs.rare_cases(rng, 20_000, 0.01))
    fair = model_check(1, model="cox").fit(**designs.rare_cases(rng, 20_000, 0.15)).result_
    assert fair.warnings == ()


@pytest.mark.filterwarnings("ignore:The survivors' weights", "ignore:Few units carry")
def test_a_thin_case_cohort_sample_is_not_rejected_for_the_survivors_that_it_lacks(rng):
    """The sampled survivors' own variance would reject 23% of these."""
    check, n = model_check(99, model="cox", random_state=rng), 150
    rejected = [
        check.fit(**designs.rare_cases(rng, 20_000, 0.01)).result_.reject() for _ in range(n)
    ]
    assert np.mean(rejected) < 0.05 + monte_carlo_error(0.05, n)


@pytest.mark.parametrize("marked", ["groups", "weights"])
def test_a_wrong_distribution_is_seen_beside_a_strong_covariate(marked, rng):
    for _ in range(5):
        result = model_check(199).fit(**designs.lognormal_life_test(rng, 600, marked)).result_
        assert (result.reject(), result.table.check[0]) == (True, "distribution")


@pytest.mark.parametrize(
    ("make", "change", "message"),
    [
        (adapter, {"weights": None}, "clusters.*use ModelCheck"),
        (adapter, {"groups": None}, "sampling weights.*use ModelCheck"),
        (lambda: model_check(test=et.GiniTest()), {}, "leave it at None"),
        (model_check, {"weights": lambda w: w - 2}, "not positive and finite"),
        (model_check, {"weights": lambda w: w.astype(str)}, "weights holds text"),
        (model_check, {"weights": lambda w: w[1:]}, "weights differ in length"),
        (model_check, {"groups": lambda g: np.where(g == 3, np.nan, g)}, "groups has missing"),
        (model_check, {"groups": "family"}, "groups='family' is not a column"),
    ],
)
def test_bad_input(make, change, message, sample):
    changed = {name: new(sample[name]) if callable(new) else new for name, new in change.items()}
    with pytest.raises(ValueError, match=message):
        make().fit(**sample | changed)


@pytest.mark.parametrize("rounded", [False, True])
def test_weights_on_grouped_times_give_the_estimates_of_counts(rounded, rng):
    data, options = designs.inspected(rng, 200, "weibull", 0.3), {}
    if rounded:
        data = designs.in_steps(designs.true_model(rng, 200, "weibull"), 0.1)
        options = {"resolution": 0.1, "rounding": "up", "censored_times": "exact"}
    weights = rng.integers(1, 6, 200)
    counted = model_check(1, checks="link", **options).fit(**data, counts=weights)
    sampled = model_check(**options).fit(**data, weights=weights)
    assert_allclose(*(check.result_.estimates.estimate for check in (sampled, counted)), 1e-6)
    assert sampled.model_.params_.iloc[-1] == pytest.approx(np.log(sampled.shape_), rel=1e-3)
    with pytest.raises(ValueError, match="repeat each row"):
        model_check(**options).fit(**data, weights=weights, counts=weights)


def test_clusters_may_have_long_identifiers_and_be_the_strata_too(rng):
    frame = as_frame(designs.clustered(rng, 50, (4, 6), "cox"))
    frame["groups"] = frame.groups.astype(object) + 2**60
    check = model_check(model="cox", formula="x0 + x2", strata="groups")
    assert "50 clusters" in check.fit(frame, "times", "events", groups="groups").result_.method
