"""The papers' worked examples."""

import numpy as np
import pytest

import exptests as et
from examples import papers
from tests.helpers import allow_discreteness, assert_printed_pvalue, quick

pytestmark = [allow_discreteness]


def rows(name):
    table = papers.table(f"{name}_examples", dtype=str)
    return [pytest.param(row, id=f"{row.data}-{row.test}") for row in table.itertuples()]


def load(name):
    return getattr(et.datasets, f"load_{name}")()


@pytest.mark.parametrize("row", rows("smuts2019"))
def test_smuts2019(row):
    data, test = load(row.data), papers.make_test(row.test, resolution=None, **quick(9999))
    printed = float(row.statistic)
    if row.data.startswith("ph_"):
        result = et.CoxSnellAdapter(test).fit(data, "time").result_
        assert result.statistic == pytest.approx(printed, abs=0.02, rel=0.01)
    else:
        result = test.fit(data).result_
        tolerance = 0.01 * printed if row.test.startswith("T") else 0.0005
        assert result.statistic == pytest.approx(printed, abs=tolerance)
    # The paper's EP p-value for ph_weibull is one-sided.
    assert_printed_pvalue(
        result, "0.674" if (row.data, row.test) == ("ph_weibull", "EP") else row.pvalue
    )


def test_smuts2019_estimates():
    check = et.CoxSnellAdapter(random_state=0).fit(load("ph_weibull"), "time")
    assert [check.coef_["x"], check.shape_, check.scale_] == pytest.approx(
        [0.090, 0.879, 0.763], abs=5e-4
    )


def test_skipping_the_refit_hides_a_wrong_baseline():
    test = et.ConditionalMomentTest(a=1.0, **quick(9999))
    check = et.CoxSnellAdapter(test).fit(load("ph_lognormal"), "time")
    assert_printed_pvalue(check.result_, "0.010")
    assert_printed_pvalue(test.fit(check.residuals_).result_, "0.145")


@pytest.mark.parametrize(
    "row", [r for r in rows("wylupek2025") if r.values[0].test not in ("HM", "CdW")]
)
def test_wylupek2025(row, outside):
    """Wyłupek's HM and CdW do not follow from its definitions, and it leaves out WKS's ties."""
    planes = outside("proschan_aircon")
    x = {
        "proschan_all": planes.hours,
        "proschan_7915": planes.hours[planes.plane == 7915],
        "reactor_pumps": outside("reactor_pumps"),
    }[row.data]
    printed = "0.008" if (row.data, row.test) == ("proschan_7915", "WKS") else row.pvalue
    assert_printed_pvalue(
        papers.make_test(row.test, resolution=None, random_state=0).fit(x).result_, printed
    )


@pytest.mark.parametrize("row", rows("bothma2020"))
def test_bothma2020(row):
    """Four printed values do not reproduce; these are from an independent implementation."""
    corrected = {"EP": "<0.01", "H_0.5": "0.03", "L_0.25": "0.10", "L_0.5": "0.02"}
    data = load(row.data)
    test = papers.make_test(
        row.test, censoring="kaplan-meier-plain", resolution=None, random_state=0
    )
    assert_printed_pvalue(
        test.fit(data.time, data.event).result_, corrected.get(row.test, row.pvalue)
    )


def test_kandpal2024_critical_values():
    for n, alpha, critical in papers.table("kandpal2024_critical_values").itertuples(index=False):
        assert et.SurvivalExtropyTest()._traits().exact(n).cdf(critical) == pytest.approx(
            alpha, abs=0.002
        )


def test_kandpal2024_examples():
    test, controls = et.SurvivalExtropyTest(alternative="increasing"), load("locomotive_controls")
    assert test.statistic(controls.time[controls.event == 1]) == pytest.approx(-1.0941, abs=5e-5)
    result = test.fit(load("proschan_plane3")).result_
    assert result.statistic == pytest.approx(-0.2455, abs=5e-5)
    assert result.pvalue == pytest.approx(0.080, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "n", "censored"),
    [
        ("air_conditioning", 30, 0),
        ("bank_waiting", 100, 0),
        ("leukemia_remission", 66, 14),
        ("locomotive_controls", 96, 59),
        ("ph_lognormal", 100, 0),
        ("ph_weibull", 100, 0),
        ("proschan_plane3", 29, 0),
    ],
)
def test_datasets(name, n, censored):
    data = load(name)
    assert (len(data), np.sum(data.get("event", 1) == 0)) == (n, censored)
    assert data.attrs["source"]
    assert data.attrs["units"]
