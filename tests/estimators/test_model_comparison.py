"""`ModelComparison`: its criteria against other packages, its choice of a best, and its input."""

import json
import pickle

import lifelines
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from sklearn.base import clone

import exptests as et
from exptests._distributions.registry import DISTRIBUTIONS
from tests import field_designs
from tests import model_designs as designs
from tests.helpers import MONTHS, allow_ties, model_check, quick


def compare(*models, n_resamples=19, **options):
    return et.ModelComparison(list(models) or None, **quick(n_resamples), **options)


def words(fitted):
    return " ".join(fitted.summary().split())


def test_likelihoods_and_criteria_are_scipys(rng):
    x = 50 * rng.weibull(1.5, 40)
    table = compare().fit(None, x).result_.table
    assert list(table) == ["model", "log_likelihood", "aic", "bic", "pvalue"]
    assert table.aic.is_monotonic_increasing
    distributions = {
        "weibull": stats.weibull_min,
        "exponential": stats.expon,
        "lognormal": stats.lognorm,
    }
    distributions |= {"loglogistic": stats.fisk, "gamma": stats.gamma}
    for row in table.itertuples():
        distribution = distributions[row.model]
        value, k = (
            distribution.logpdf(x, *distribution.fit(x, floc=0)).sum(),
            1 + distribution.numargs,
        )
        expected = [value, 2 * k - 2 * value, k * np.log(40) - 2 * value]
        assert [row.log_likelihood, row.aic, row.bic] == pytest.approx(expected, abs=1e-4)


def test_with_covariates_the_aic_is_lifelines(rng):
    data = designs.true_model(rng, 80, "weibull")
    frame = data["X"].assign(time=data["times"], event=data["events"])
    theirs = lifelines.LogNormalAFTFitter().fit(frame, "time", "event").AIC_
    assert compare("lognormal").fit(**data).result_.table.aic[0] == pytest.approx(theirs, abs=1e-4)


def test_intervals_with_counts_agree_with_r(outside):
    cracks, r = outside("survival/data/cracks"), outside("survival/survreg_interval")
    table = (
        compare().fit(None, cracks.lower, upper=cracks.upper, counts=cracks["count"]).result_.table
    )
    theirs = r[r.model == "cracks"].groupby("dist").loglik.first()
    assert len(theirs) == 4
    np.testing.assert_allclose(table.set_index("model").log_likelihood[theirs.index], theirs, 1e-7)


DATA_FORMS = {
    "plain": lambda rng: ({"X": None, "times": rng.weibull(2, 40)}, {}),
    "late entry": lambda rng: (designs.late_entry(rng, 60, "weibull"), {}),
    "visits": lambda rng: (designs.inspected(rng, 80, "weibull", 0.3), {}),
    "warranty": lambda rng: (designs.warranty(rng, 100, "weibull"), MONTHS),
    "changing covariates": lambda rng: (designs.time_varying(rng, 60), {}),
    "clusters": lambda rng: (designs.clustered(rng, 60, (2, 4), "weibull"), {}),
    "weights": lambda rng: (designs.weighted(rng, 100, "weibull", "chance"), {}),
}


@pytest.mark.usefixtures("few_band_draws")
@pytest.mark.parametrize("form", DATA_FORMS)
def test_every_kind_of_data_gets_each_models_own_pvalue_and_plot(form, rng, monkeypatch):
    monkeypatch.setattr("exptests._intervals.bands._MAX_DRAWS", 19)
    monkeypatch.setattr("exptests._intervals.bands._MIN_USUAL_DRAWS", 19)
    data, options = DATA_FORMS[form](rng)
    fitted = compare(**options).fit(**data)
    table = fitted.result_.table.set_index("model")
    assert list(fitted.checks_) == list(table.index)
    alone = model_check(model="gamma", checks="distribution", **options).fit(**data)
    assert table.pvalue["gamma"] == alone.result_.pvalue
    assert table.log_likelihood[["weibull", "gamma"]].min() > table.log_likelihood["exponential"]
    assert ("design effect" in words(fitted)) == (form in ("clusters", "weights"))
    titles = [ax.get_title().split()[0].lower().replace("-", "") for ax in fitted.plot().axes]
    assert titles == list(table.index)
    pyplot.close("all")


def test_a_wider_family_is_never_less_likely_on_rounded_survivors(rng):
    draw, options = field_designs.rounded(1, "nearest", "random", "rounded")
    for _ in range(10):
        comparison = compare("exponential", "weibull", n_resamples=1, **options)
        table = comparison.fit(None, **draw(rng, 500)).result_.table.set_index("model")
        assert table.log_likelihood["weibull"] >= table.log_likelihood["exponential"]


def test_the_summary_tells_the_best_fit_from_a_good_one(rng):
    mixed = compare(n_resamples=99).fit(None, np.r_[rng.weibull(4, 60), 9 * rng.weibull(4, 60)])
    assert mixed.result_.not_rejected() == []
    assert "Not rejected at the 5% level: none." in words(mixed)
    assert mixed.result_.best is None
    assert "B10" not in words(mixed)
    true = compare(n_resamples=99).fit(None, stats.lognorm(1).ppf(np.arange(0.5, 300) / 300))
    assert "Fits best: log-normal, by AIC." in words(true)
    assert "weibull" not in true.result_.not_rejected()
    assert true.result_.not_rejected()[0] == true.result_.best == "lognormal"


def test_a_model_that_cannot_be_tested_stays_in_the_table():
    with pytest.warns(et.ExpTestsWarning, match="model='weibull'.*too few cells"):
        fitted = compare("weibull", "exponential").fit(
            None, [0, 1, 2], upper=[1, 2, np.inf], counts=[10, 8, 20]
        )
    stored = json.loads(json.dumps(fitted.result_.to_dict(), allow_nan=False))
    assert [row["aic"] is None for row in stored["table"]] == [False, True]
    assert (len(stored["warnings"]), list(fitted.checks_)) == (1, ["exponential"])


def test_a_warning_comes_once_and_bad_input_is_an_error(rng):
    with pytest.warns(et.TiesWarning) as caught:
        result = compare().fit(np.repeat(rng.weibull(1.5, 25), 2)).result_
    assert len(caught) == len(result.warnings) == 1
    with pytest.raises(ValueError, match="negative"):
        compare().fit(None, [1, 2, -3])
    with pytest.raises(ValueError, match="models has 'cox'"):
        compare("cox").fit(None, [1, 2, 3])


def test_it_is_an_estimator_that_ignores_order_and_unit_and_escapes_labels(rng):
    data = designs.true_model(rng, 50, "weibull", 1)
    frame = data["X"].set_axis(["<b>x"], axis=1).assign(t=data["times"], e=data["events"])
    fitted = pickle.loads(pickle.dumps(compare().fit(frame, "t", "e")))
    other = clone(fitted).fit(frame.assign(t=frame.t * 60)[::-1], "t", "e").result_.table
    table = fitted.result_.table
    assert other[["model", "pvalue"]].equals(table[["model", "pvalue"]])
    np.testing.assert_allclose(other.aic - table.aic, 2 * frame.e.sum() * np.log(60))
    assert "&lt;b&gt;x" in fitted.result_._repr_html_()
    assert "<b>x" not in fitted.result_._repr_html_()


def test_best_passes_over_a_rejected_model_but_not_over_a_small_departure():
    def evenly(distribution, n):
        return np.random.default_rng(0).permutation(distribution.ppf((np.arange(n) + 0.5) / n))

    nearly = compare("exponential", n_resamples=99).fit(evenly(stats.weibull_min(1.02), 50_000))
    assert (nearly.result_.not_rejected(), nearly.result_.best) == ([], "exponential")
    assert "B10" in nearly.summary()
    plainly = compare("exponential", n_resamples=99).fit(evenly(stats.weibull_min(1.2), 2000))
    assert (plainly.result_.best, plainly.result_.to_dict()["best"]) == (None, None)


@allow_ties
def test_with_clusters_a_parameter_is_charged_by_its_design_effect(rng):
    """Ten copies of each unit tell no more than one, so each parameter counts ten times."""
    times = rng.exponential(size=3000)
    alone = compare("weibull", n_resamples=1).fit(times).result_.table
    copies = compare("weibull", n_resamples=1).fit(
        None, times.repeat(10), groups=np.arange(30_000) // 10
    )
    row = copies.result_.table.iloc[0]
    assert row.log_likelihood == pytest.approx(10 * alone.log_likelihood[0])
    assert row.aic / 2 + row.log_likelihood == pytest.approx(10 * 2, rel=0.1)


def test_only_a_model_without_a_fit_is_left_out_and_a_bug_is_raised(monkeypatch, rng):
    def broken(*_):
        raise ValueError("a bug")

    times = np.repeat([3.0, 8.0, 9.0], 2)
    with pytest.raises(et.FitError):
        et.ModelCheck("spline-3", resolution=None).fit(times)
    monkeypatch.setattr(type(DISTRIBUTIONS["gamma"]), "start", broken)
    with pytest.raises(ValueError, match="a bug"):
        compare("weibull", "gamma", n_resamples=1).fit(rng.exponential(size=30))
