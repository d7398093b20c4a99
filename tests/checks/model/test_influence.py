"""The rows that move the estimates are measured, and named when they cause a finding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import exptests as et
from tests import model_designs as designs
from tests.helpers import MONTHS, allow_ties, model_check
from tests.remedies import paste, planted


def test_dfbeta_is_that_of_r(outside):
    veteran = outside("survival/data/veteran")
    check = model_check(model="cox", formula="karno + age + trt").fit(veteran, "time", "event")
    pd.testing.assert_frame_equal(
        check.residuals("dfbeta"), outside("survival/cox_dfbeta"), atol=1e-9
    )


@allow_ties
@pytest.mark.parametrize("model", ["cox", "weibull", "exponential", "lognormal", "gamma"])
@pytest.mark.parametrize("design", ["entry", "counts", "weights", "months"])
@pytest.mark.filterwarnings("ignore::exptests.CalibrationWarning")
def test_dfbeta_is_near_the_change_without_one_unit(design, model, rng):
    data = designs.late_entry(rng, 300, "weibull")
    df = data.pop("X").assign(**data, k=rng.integers(2, 4, 300), w=rng.uniform(1, 3, 300))
    named, options = {"entry": "entry"}, {"model": model, "formula": "x0 + x1", "checks": "form"}
    if design == "months":
        df["times"], named, options = np.ceil(20 * df.times), {}, options | MONTHS
    named |= {"counts": {"counts": "k"}, "weights": {"weights": "w"}}.get(design, {})
    check = model_check(1, **options).fit(df, "times", "events", **named)
    dfbeta, label = (
        check.residuals("dfbeta"),
        check.residuals("dfbeta").x0.abs().nlargest(20).index[-1],
    )
    rest = df.assign(k=df.k - (df.index == label)) if design == "counts" else df.drop(index=label)
    change = check.coef_ - model_check(1, **options).fit(rest, "times", "events", **named).coef_
    assert_allclose(dfbeta.loc[label], change, atol=0.1 * change.abs().max())


def test_dfbeta_needs_covariates(x):
    with pytest.raises(ValueError, match="needs covariates"):
        model_check().fit(None, x).residuals("dfbeta")


@pytest.fixture
def patients(rng):
    df = pd.DataFrame({"age": rng.normal(60, 10, 400), "arm": np.arange(400) % 2})
    life, end = rng.weibull(1.5, 400) * np.exp(2 - df.age / 30), rng.uniform(0, 4, 400)
    return df.assign(t=np.minimum(life, end), dead=life <= end).rename(index="P{}".format)


@pytest.mark.parametrize("model", ["cox", "weibull"])
@pytest.mark.parametrize(
    ("rows", "subject"),
    [
        (["P17"], "Row P17 (age = 950) alone causes"),
        (["P17", "P80"], "Rows P17 (age = 950) and P80 (age = 950) alone cause"),
    ],
)
def test_a_mistyped_age_is_named(rows, subject, model, patients):
    patients.loc[rows, "age"] = 950
    finding = model_check(99, model=model).fit(patients, "t", "dead").result_.findings[0]
    assert finding.startswith(subject)
    assert "drop" not in finding


def test_a_unit_with_several_rows_and_a_repeated_index(patients):
    patients.loc[patients.t.idxmax(), "age"] = 950
    rows = et.split_follow_up(patients, "t", "dead", [0.5, 1])
    check = model_check(99, model="cox", formula="age + arm")
    finding = check.fit(rows, "t", "dead", entry="start", groups="id").result_.findings[0]
    assert finding.startswith(f"Rows {rows.index[rows.age == 950][0]} (age = 950), ")
    finding = check.fit(patients.set_axis([0] * 400), "t", "dead").result_.findings[0]
    assert finding.startswith("Row 0 (age = 950) alone")


def test_a_wrong_time_is_named(rng):
    times = 100 * rng.weibull(3, 100)
    times[40] = 9999
    finding = model_check(99).fit(None, times).result_.findings[0]
    assert finding.startswith("Row 40 alone causes")
    assert model_check(99).fit(None, stats.CensoredData(times)).result_.reject()
    bounds = pd.IntervalIndex.from_arrays(times, times + 1)
    finding = model_check(99).fit(None, bounds).result_.findings[0]
    assert finding.startswith("Row 40 alone causes")
    assert paste(finding, times=bounds).result_.n_obs == 100


@pytest.mark.parametrize("fault", designs.FAULTS)
def test_a_fault_of_the_whole_sample_blames_no_row(fault, rng):
    result = model_check(99, model="cox").fit(planted(rng, 400, fault), "days", "died").result_
    assert result.reject()
    assert not result.findings[0].startswith("Row")
