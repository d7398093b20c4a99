"""The further distributions, as a user checks and compares them."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import exptests as et
from tests import further_designs as designs
from tests.bound_designs import censored
from tests.further_designs import TRUTH
from tests.helpers import assert_size, model_check, monte_carlo_error, quick
from tests.studies.further import found_needed

allow_unranked_models = pytest.mark.filterwarnings("ignore:.*(not identified|is left out)")


def evenly(truth, n=120):
    """A sample with no noise, in which those that never fail are followed to the age of 8."""
    shares = (np.arange(n) + 0.5) / n
    return censored(np.array([truth.ppf(p) if p < truth.cdf(1e9) else np.inf for p in shares]), 8)


def text(result):
    """The summary's conclusions, without its costly bounds."""
    return " ".join(result._conclusion(result.best, 0.05))


@pytest.mark.parametrize(
    ("given", "name"), [("Log-Normal", "log-normal"), ("LOG-NORMAL-cure", "log-normal cure")]
)
def test_the_spelling_of_a_name_is_free(given, name, rng):
    check = model_check(9, model=given).fit(None, rng.lognormal(size=30))
    assert (check.model, check.result_.model) == (given, name)


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:These bounds do not allow")
@pytest.mark.parametrize("model", TRUTH)
def test_each_takes_rounding_and_covariates_and_is_plotted(model, few_band_draws, rng):
    data, step = designs.with_covariates(rng, TRUTH[model], 200), 0.05
    data["times"] = np.ceil(data["times"] / step) * step
    check = model_check(1, model=model, resolution=step, rounding="up").fit(**data)
    assert {"distribution", "form", "link", "interaction"} < set(check.result_.table.check)
    paper = {"lognormal-cure": "log-normal", "exponential-threshold": "exponential"}
    title = et.plots.plot_probability(check).get_title()
    assert title.endswith(f"on {paper.get(model, 'Weibull')} paper")
    row = check.quantile(0.2, {"a": 0, "g": 0}, level=0.9999, method="likelihood").iloc[0]
    assert row.lower < TRUTH[model].ppf(0.2) < row.upper


@pytest.mark.parametrize("model", ["spline-3", "weibull-mixture"])
def test_with_clusters_the_distribution_is_still_checked_but_not_the_extra(model, rng):
    data = designs.complete(rng, TRUTH[model], 200)
    result = model_check(model=model).fit(None, **data, groups=np.arange(200) // 2).result_
    assert (list(result.table.check), result.extra_pvalue) == (
        ["distribution", "early-failures"],
        None,
    )


def test_with_clusters_a_threshold_at_the_first_failure_is_not_passed_off_as_known(rng):
    check = model_check(model="exponential-threshold")
    check.fit(None, 1 + rng.exponential(size=600), groups=np.arange(600) // 2)
    row = check.result_.estimates.loc[1]
    assert (np.isnan(row.standard_error), row.lower, row.upper) == (
        True,
        0,
        pytest.approx(row.estimate),
    )
    with pytest.warns(et.CalibrationWarning, match="edge of its range"):
        check.quantile(0.01)


def test_a_first_failure_on_the_threshold_does_not_decide_the_check():
    data = evenly(stats.expon(0.5), 40)
    for counts in (np.ones(40, int), np.append(np.ones(39, int), 10**5)):
        counted = data | {"events": np.arange(40) < 39, "counts": counts}
        check = model_check(model="exponential-threshold").fit(None, **counted)
        assert np.isfinite(check.test_.result_.statistic)
    assert not model_check(model="exponential-threshold").fit(None, **data).result_.reject()


def test_the_exponential_thresholds_test_has_its_exact_pvalue():
    times, n = evenly(stats.expon(0.06), 30)["times"], 30
    exact = stats.f.sf((n - 1) * n * times.min() / np.sum(times - times.min()), 2, 2 * n - 2)
    result = model_check(1999, model="exponential-threshold").fit(None, times).result_
    assert result.extra_pvalue == pytest.approx(exact, abs=monte_carlo_error(exact, 1999))
    assert "model='exponential'" in result._extra.conclusion(0.05)
    assert result.to_dict()["extra_pvalue"] == result.extra_pvalue


def test_a_threshold_that_most_resamples_cannot_fit_names_the_cause_and_a_model_that_runs():
    times = evenly(stats.weibull_min(1.6, 1), 12)["times"]
    with pytest.raises(ValueError, match=r"none to most resamples.*model='exponential-threshold'"):
        model_check(199, model="weibull-threshold").fit(None, times)
    assert not model_check(model="exponential-threshold").fit(None, times).result_.reject()


def test_a_costly_model_stops_resampling_unless_it_is_given_a_bootstrapper():
    data = evenly(TRUTH["weibull-cure"], 60)
    default, given = (
        et.ModelCheck("weibull-cure", bootstrapper=bootstrapper, random_state=0).fit(None, **data)
        for bootstrapper in (None, et.ParametricBootstrap(299))
    )
    assert default.result_.null_distribution.size < 200
    assert (given.result_.null_distribution.size, given.result_.extra_pvalue) == (299, 1 / 300)


def test_a_model_that_is_not_needed_stays_behind_the_plain_one():
    times = evenly(stats.expon(0.025), 50)["times"]
    models = ["exponential-threshold", "exponential"]
    result = et.ModelComparison(models, **quick()).fit(None, times).result_
    table = result.table
    assert (list(table.model), result.best) == (models[::-1], "exponential")
    assert table.aic[1] < table.aic[0]
    assert table.note[1].startswith("not needed")
    assert "has a lower AIC" in text(result)


@pytest.mark.parametrize(("start", "best"), [(0.004, "exponential"), (1, "exponential-threshold")])
def test_with_clusters_the_plain_models_own_check_says_if_the_extra_is_needed(start, best, rng):
    times = rng.permutation(evenly(stats.expon(start), 400)["times"])
    comparison = et.ModelComparison(["exponential-threshold", "exponential"], **quick())
    result = comparison.fit(None, times, groups=np.arange(400) // 2).result_
    assert result.table.set_index("model").aic.idxmin() == "exponential-threshold"
    assert result.best == best
    assert ("own check has p" in text(result)) == (best == "exponential")


def test_one_step_of_rounded_times_is_no_threshold():
    days = np.ceil(stats.expon(0, 1200).ppf((np.arange(5000) + 0.5) / 5000))
    check = model_check(19, model="exponential-threshold")
    assert check.fit(days).result_.extra_pvalue > 0.05
    assert check.set_params(resolution=None).fit(days).result_.extra_pvalue == 0.05
    later = model_check(19, model="exponential-threshold").fit(None, days + 30).result_
    assert (later.extra_pvalue, later.warnings) == (0.05, ())


@allow_unranked_models
@pytest.mark.parametrize("others", [[], ["exponential"]])
def test_the_summary_never_recommends_a_model_that_is_not_identified(others):
    data = evenly(designs.cure(0.3, stats.weibull_min(3, 0, 8)), 200)
    comparison = et.ModelComparison(["weibull-cure", *others], **quick(39)).fit(None, **data)
    curve, result = et.plots.plot_extrapolation(comparison).lines[-1], comparison.result_
    assert curve.get_label() == "Weibull cure (not identified)"
    assert result.not_rejected() == ["weibull-cure"]
    assert result.best is None
    assert ("Ranks first: exponential" if others else "none ranks first") in text(result)
    assert "do not quote its parameters" in text(result)


def test_models_without_a_fit_or_not_identified_keep_their_rows_and_never_rank_first():
    times, models = (
        evenly(stats.beta(0.4, 1), 80)["times"],
        ["weibull-threshold", "gengamma", "weibull"],
    )
    with pytest.warns(et.ExpTestsWarning) as caught:
        comparison = et.ModelComparison(models, **quick(19)).fit(None, times)
    table = (result := comparison.result_).table
    assert (list(table.model), list(comparison.checks_)) == (models[::-1], models[:0:-1])
    assert table.aic[1] < table.aic[0]
    assert [note.partition(":")[0] for note in table.note] == ["", "not identified", "left out"]
    assert "grows without end" in table.note[2]
    assert len(caught) == 2
    assert json.loads(json.dumps(result.to_dict()))["table"][2]["aic"] is None
    assert pickle.loads(pickle.dumps(result)).table.equals(table)


@allow_unranked_models
@pytest.mark.parametrize(
    ("truth", "pattern"),
    [
        (designs.cure(0.5, stats.weibull_min(2)), "a plateau"),
        (stats.weibull_min(1.1, 2), "a late start"),
        (designs.mixture(0.3, 3, 0.1, 5, 1), "a knee"),
    ],
)
def test_if_the_five_are_rejected_the_summary_says_what_the_data_suggest(truth, pattern):
    df = pd.DataFrame(evenly(truth, 200))
    result = et.ModelComparison(**quick(39)).fit(df, "times", "events").result_
    assert list(result.table) == ["model", "log_likelihood", "aic", "bic", "pvalue"]
    assert f"The data suggest {pattern}" in text(result)
    assert result._conclusion(result.best, 0.05)[-1].endswith(
        '\n    ModelComparison("all", random_state=0).fit(df, "times", "events")'
    )


@pytest.mark.integration
@allow_unranked_models
def test_the_call_that_the_summary_shows_finds_a_model_that_fits(few_band_draws):
    df = pd.DataFrame(evenly(designs.cure(0.5, stats.weibull_min(2))))
    first = et.ModelComparison(**quick(39)).fit(df, "times", "events").result_
    code = first._conclusion(first.best, 0.05)[-1]
    comparison = eval(code.splitlines()[-1], {"ModelComparison": et.ModelComparison, "df": df})
    result = comparison.result_
    assert (len(result.table), result.best) == (13, "weibull-cure")
    assert result.best in result.not_rejected()
    assert "With a cured share the fit is better" in text(result)
    assert comparison.plot().axes[0].get_title().startswith("Weibull cure\n")
    curves = et.plots.plot_extrapolation(comparison).lines[1:]
    assert len({(line.get_color(), line.get_marker()) for line in curves}) == len(curves) > 6


@pytest.mark.slow
@pytest.mark.parametrize("model", ["exponential-threshold"])
def test_the_size_of_the_test_of_the_extra_parameter(model, rng):
    draw = partial(designs.half_censored, truth=designs.PLAIN[model], n=100)
    assert_size(found_needed(rng, model, draw, 1600)[0], 1600)
