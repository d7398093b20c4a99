"""Faults that lie in a few failures reject, in every estimator, and are named."""

import re

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import exptests as et
from tests import model_designs as designs
from tests.helpers import MONTHS, adapter, model_check, quick
from tests.verdict_designs import LOCAL_FAULTS, with_a_heap, with_a_silence, with_early_failures

CASES = [(fault, name) for fault, estimators in LOCAL_FAULTS.items() for name in estimators]


@pytest.mark.parametrize(("fault", "name"), CASES)
def test_each_estimator_rejects_most_such_samples(fault, name, rng):
    results = [LOCAL_FAULTS[fault][name](rng, **quick(199, rng)) for _ in range(8)]
    assert sum(result.reject() for result in results) >= 5
    assert not any(result.warnings for result in results)


@pytest.fixture
def frame(rng):
    times = designs.infant_failures(rng)["times"]
    return pd.DataFrame({"t": times}, [f"unit {i}" for i in range(1000)])


def early_failures_finding(result):
    (finding,) = (finding for finding in result.findings if finding.check == "early-failures")
    return finding


def test_early_rows_are_named_and_their_pvalue_is_a_poisson_tail(frame):
    check = model_check(99).fit(frame, "t")
    assert "rows unit 0, unit 1, unit 2." in check.result_.findings[0]
    assert "rows 0, 1, 2." in early_failures_finding(
        model_check(99).fit(None, frame.t.to_numpy()).result_
    )
    hazards = (frame.t.to_numpy() / check.scale_) ** check.shape_
    expected = np.minimum(hazards, hazards[:3].max()).sum()
    assert check.result_.table.pvalue[0] == pytest.approx(
        3 * 4 * stats.poisson.sf(2, expected), rel=1e-6, abs=0
    )
    assert "rows unit 0, unit 1, unit 2." in " ".join(adapter(99).fit(frame, "t").summary().split())


def test_early_rows_after_another_packages_fit(frame):
    frame = frame.assign(x=np.arange(1000) % 2)[::-1]
    fitter = lifelines.WeibullAFTFitter().fit(frame, "t")
    assert "rows unit 2, unit 1, unit 0." in early_failures_finding(
        et.ModelCheck.from_fitted(fitter, frame, **quick(99)).result_
    )


def test_early_rows_with_censoring_rounding_intervals_and_clusters(frame):
    times = frame.t.to_numpy()
    days = np.ceil(times)
    for options, data in [
        ({}, {"times": times.clip(max=400), "events": times < 400}),
        ({"resolution": 1, "rounding": "up"}, {"times": days}),
        ({}, {"times": days - 1, "upper": days}),
        ({}, {"times": times, "groups": np.arange(1000) % 200}),
    ]:
        assert "rows 0, 1, 2." in early_failures_finding(
            model_check(99, **options).fit(None, **data).result_
        )


def test_a_fitted_threshold_has_no_failures_that_are_too_early(rng):
    check = model_check(model="exponential-threshold").fit(1 + rng.exponential(size=300))
    assert list(check.result_.table.check) == ["distribution"]


def test_the_heap_is_named_with_the_failures_that_its_units_expect(rng):
    data = with_a_heap(rng, 0.03)
    check = model_check(99, model="exponential", **MONTHS).fit(None, **data)
    seen, expected = re.search(
        r"11 to 12 there are (\d+) .* expects ([\d.]+)\.", check.result_.findings[0]
    ).groups()
    assert int(seen) == np.sum(data["times"] == 12)
    months_at_risk = np.sum(data["times"] >= 12) - int(seen) / 2
    assert float(expected) == pytest.approx(months_at_risk / check.scale_, abs=0.06)


def test_the_silence_has_the_chance_that_all_failures_fall_before_it(rng):
    data = with_a_silence(rng)
    row = (
        model_check(99, model="exponential")
        .fit(None, **data)
        .result_.table.set_index("check")
        .loc["silence"]
    )
    before = np.minimum(data["times"], data["times"][data["events"]].max()).sum()
    assert row.pvalue == pytest.approx(
        (before / data["times"].sum()) ** data["events"].sum(), rel=1e-6, abs=0
    )


def test_a_general_test_keeps_its_statistic_and_names_the_local_check(rng):
    times, test = with_early_failures(rng, 5000)["times"], et.OmnibusTest(**quick())
    result = test.fit(times / np.where(times < 0.01, 100, 1)).result_
    assert (result.reject(), result.driver) == (True, "early-failures")
    assert result.statistic < result.critical_value(0.005 + 1e-9)
    assert "MTBF" not in result.summary()


def test_any_other_test_keeps_its_pvalue_and_warns(rng):
    times = pd.Series(np.append(rng.exponential(size=997), [1e-9, 2e-9, 3e-9]), np.arange(1000) + 1)
    with pytest.warns(et.CalibrationWarning, match="rows 998, 999, 1000.*use HazardShapeTest"):
        assert not et.KolmogorovSmirnovTest(**quick()).fit(times).result_.reject()
    assert et.HazardShapeTest(**quick()).fit(times).result_.reject()


def test_a_failure_that_smooth_curves_rule_out_rejects_them(rng):
    def after_a_threshold(X, times):
        return np.tile(np.exp(-(times - 1).clip(0)), (len(X), 1))

    times = np.append(0.5, 1 + rng.exponential(size=500))
    result = et.PredictionCheck(after_a_threshold, **quick()).fit(None, times).result_
    assert (result.pvalue, result.findings[0].check) == (0.005, "early-failures")


def test_a_comparison_names_the_rows_that_reject_its_first_model(frame):
    summary = et.ModelComparison(["weibull", "lognormal"], **quick(99)).fit(frame, "t").summary()
    assert re.search(
        r"\(Weibull\) 3 failures .* rows unit 0, unit 1, unit 2", " ".join(summary.split())
    )
