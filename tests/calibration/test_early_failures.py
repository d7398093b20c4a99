"""A few failures that came far too early are named, whatever the verdict."""

import re

import lifelines
import numpy as np
import pandas as pd
import pytest

import exptests as et
from tests import model_designs as designs
from tests.helpers import adapter, model_check, quick
from tests.studies.hard_designs import EARLY, checked, names_early_failures

pytestmark = pytest.mark.filterwarnings("ignore:.*far too early")


def told(result):
    (text,) = (text for text in result.notes + result.warnings if "far too early" in text)
    return text


@pytest.fixture
def frame(rng):
    times = designs.infant_failures(rng)["times"]
    return pd.DataFrame({"t": times}, [f"unit {i}" for i in range(1000)])


@pytest.mark.parametrize("make", [model_check, adapter])
def test_the_rows_are_named_by_their_labels_or_positions(make, frame):
    with pytest.warns(et.CalibrationWarning, match="3 failures came far too early for the Weibull"):
        check = make(1).fit(frame, "t")
    assert "rows unit 0, unit 1, unit 2." in told(check.result_)
    assert "rows 0, 1, 2." in told(make(1).fit(None, frame.t.to_numpy()).result_)
    expected = 1000 * (frame.t.iloc[:3].max() / check.scale_) ** check.shape_
    assert float(re.search(r"expects (\S+)", told(check.result_))[1]) == pytest.approx(
        expected, rel=0.05
    )


def test_a_rejection_has_a_note_in_place_of_the_warning(rng):
    result = model_check(99).fit(**designs.infant_failures(rng, 300, 20)).result_
    assert (result.reject(), result.warnings) == (True, ())
    assert "and 10 more" in told(result)


def test_in_a_comparison_and_after_another_packages_fit(frame):
    comparison = et.ModelComparison(["weibull", "exponential"], **quick(1)).fit(frame, "t")
    assert told(comparison.result_).startswith("(Weibull) 3 failures")
    frame = frame.assign(x=np.arange(1000) % 2)[::-1]
    fitter = lifelines.WeibullAFTFitter().fit(frame, "t")
    result = et.ModelCheck.from_fitted(fitter, frame, **quick(1)).result_
    assert "rows unit 2, unit 1, unit 0." in told(result)


def test_with_censoring_rounding_intervals_and_clusters(frame):
    times = frame.t.to_numpy()
    days = np.ceil(times)
    for options, data in [
        ({}, {"times": times.clip(max=400), "events": times < 400}),
        ({"resolution": 1, "rounding": "up"}, {"times": days}),
        ({}, {"times": days - 1, "upper": days}),
        ({}, {"times": times, "groups": np.arange(1000) % 200}),
    ]:
        assert "rows 0, 1, 2." in told(model_check(1, **options).fit(None, **data).result_)


def test_a_test_of_exponentiality_names_them_too(rng):
    times = pd.Series(np.append(rng.exponential(size=997), [1e-9, 2e-9, 3e-9]), np.arange(1000) + 1)
    result = et.KolmogorovSmirnovTest(**quick()).fit(times).result_
    assert "exponential model, which expects" in told(result)
    assert "rows 998, 999, 1000." in told(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["3 early of 1,000", "true, n = 20", "true, 45 clusters"])
def test_how_often_they_are_named(name, rng):
    found = checked(EARLY[name], 1000, rng, 1, checks="distribution")
    share = np.mean(list(map(names_early_failures, found)))
    assert share <= 0.01 if name.startswith("true") else share >= 0.9
