"""Each fault is named first, in its direction, and its remedy works."""

import re

import numpy as np
import pytest

from tests.checks.predictions.conftest import checked, estimates, units
from tests.prediction_designs import FAULTS, SHAPE, curves, log_risk


def _with(extra):
    return {"truth": lambda X: log_risk(X) + np.asarray(extra(X))}


def _columns(rng, X):
    fee = np.where(rng.random(len(X)) < 0.1, np.nan, rng.lognormal(3, 1, len(X)))
    return {
        "fee": fee,
        "<plan>": rng.choice(["gold", "silver", "tin"], len(X), p=[0.5, 0.48, 0.02]),
    }


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (_with(lambda X: 0.3), r"There are [234]\d% more failures than predicted"),
        (_with(lambda X: -0.7), r"There are [45]\d% fewer failures than predicted"),
        (_with(lambda X: 1.1), r"There are [23].\d times as many failures as predicted"),
        (FAULTS["Effects 0.7 as large"], "too spread out, as from overfitting.* more .* fewer"),
        (_with(lambda X: 0.5 * log_risk(X)), "too close together.* fewer .* more"),
        ({"shape": 1.15}, "come earlier than predicted.* more .* at times 0 to .* fewer"),
        ({"shape": 2.0}, "come later than predicted.* fewer .* at times 0 to"),
        (_with(lambda X: 0.4 * np.log(X.fee.fillna(20) / 20)), "effect of fee\\..* fewer .* more"),
        (_with(lambda X: 1.0 * X.fee.isna() - 0.1), "effect of fee\\..*where it is missing"),
        (_with(lambda X: 0.3 * (X.c**2 - 1)), "effect of c, which is curved.*as a spline"),
        (_with(lambda X: 2.0 * (X["<plan>"] == "tin")), "effect of <plan>.*many where it is tin"),
    ],
)
def test_the_first_finding_names_the_fault(design, words):
    result = checked(units(1500, columns=_columns, **design)).result_
    assert re.search(words, result.findings[0])
    assert "<plan>" not in result._repr_html_()


def test_effects_that_change_with_time_are_named():
    df = units(3000)

    def model(column):
        return lambda X, t: curves()(X, t) ** (t ** (0.25 * np.tanh(column(X)))[:, None])

    sooner = checked(df, model(log_risk), checks=["risk-by-time"]).result_
    assert sooner.findings[0].check == "risk-by-time"
    assert "fades sooner" in sooner.findings[0]
    findings = checked(df, model(lambda X: X.c.to_numpy()), checks="covariate").result_.findings
    assert (findings[0].check, findings[0].term) == ("covariate", "c")
    assert "changes with time" in findings[0]


def test_the_correction_of_the_level_works():
    df = units(1000, **FAULTS["Every hazard 35% higher"])
    power = float(re.search(r"to the power (\S+)\.$", checked(df).result_.findings[0])[1])
    corrected = checked(df, lambda X, t: curves()(X, t) ** power)
    assert estimates(corrected).estimate["observed/expected"] == pytest.approx(1, abs=0.005)
    assert not corrected.result_.reject()


def test_the_summary_leads_with_the_size_of_the_error(df):
    check = checked(df)
    labels = [line[:16].strip() for line in check.summary().splitlines()[2:7]]
    assert labels == ["Typical error", "Failures", "Observations", "Times", "P-value of fit"]
    assert all(text.startswith("There is no evidence") for text in check.result_.findings)
    # At a looser level the first row is worded as a fault.
    assert "There are" in " ".join(check.summary(0.999).split("is rejected")[1].split())


def test_the_plot_shows_the_strongest_findings():
    df = units(1000, **FAULTS["A further 0.35 c"])
    check = checked(df)
    risks, first, _ = check.plot(1.0).axes
    assert (risks.get_title(), first.get_title()) == (
        "Risk by time 1",
        "Effect of c: adjusted p = 0.005",
    )
    lowest, *_, highest = first.lines[-1].get_ydata()
    # The outer fifths of c are at about ±1.4, and each has 140 failures.
    assert np.log(highest / lowest) == pytest.approx(0.35 * 2.8, abs=4 * np.sqrt(2 / 140))
    narrow, wide = (check.plot(level=level).axes[0].collections[0] for level in (0.5, 0.99))
    assert (np.ptp(narrow.get_segments(), axis=1) < np.ptp(wide.get_segments(), axis=1))[:, 1].all()
    with pytest.raises(ValueError, match="horizon=99 is outside"):
        check.plot(99)


def test_on_a_grid_the_horizon_is_the_end_of_a_cell():
    df = units(step=0.25, rounding="nearest", censored=0.0)
    ax = checked(df, resolution=0.25).plot(1.0).axes[0]
    assert ax.get_title() == "Risk by time 1.125"
    risks = 1 - np.exp(-np.exp(log_risk(df)) * 1.125**SHAPE)
    # Ten groups of 30 units, with nothing censored.
    assert np.mean(ax.lines[-1].get_data(), axis=1) == pytest.approx(
        [risks.mean(), np.mean(df.time <= 1)]
    )
