"""Accelerated life tests, whose stresses fail in different periods."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from exptests._checks.model.added_terms import AddedTerm, level_shares
from exptests._design.matrix import single_column_terms
from tests import model_designs as designs
from tests.helpers import model_check, monte_carlo_error
from tests.studies.hard_designs import checked, detected

# Lives that do not overlap put the stress in the order of the times.
pytestmark = pytest.mark.filterwarnings("ignore:Column .* is in exactly the order")


@pytest.mark.parametrize("recording", ["complete", "censored", "one end", "readouts"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("shape", "let the shape parameter depend on it"),
        ("bent", "stress is not linear"),
        ("interaction", "add stress:second"),
    ],
)
def test_each_fault_is_the_first_finding(fault, words, recording, rng):
    data = designs.life_test(rng, fault, recording, units=250)
    result = model_check(99).fit(**data).result_
    assert (result.reject(), result.table.check[0]) == (True, designs.LIFE_TESTS[fault])
    assert words in result.findings[0]
    assert not result.table.duplicated(["check", "term"]).any()


def test_a_changed_shape_is_drawn_on_rescaled_time(rng, few_band_draws):
    figure = model_check(99).fit(**designs.life_test(rng, "shape", units=100)).plot()
    assert "rescaled" in figure.axes[0].get_xlabel()


def test_an_effect_that_ends_at_a_set_time_is_still_called_so(rng):
    result = model_check(99).fit(**designs.strong_and_fading(rng, 1500)).result_
    first = result.findings[0]
    assert (first.check, first.term) == (designs.PH, "x")
    assert "fades with time" in first


def test_few_checks_share_the_level_equally_and_many_leave_the_distribution_over_half():
    terms = single_column_terms(pd.Index(list("abcd")))
    few, many = (
        [AddedTerm("distribution", ())]
        + [AddedTerm(name, (term,)) for name in (designs.PH, "form") for term in checked_terms]
        for checked_terms in (terms[:1], terms)
    )
    assert level_shares(few, {}) == pytest.approx([1 / 3] * 3)
    assert level_shares(many, {})[0] > 0.5
    assert level_shares(many, {}).sum() == pytest.approx(1)


@pytest.mark.slow
def test_power_against_a_changed_shape(rng):
    found = checked(partial(designs.life_test, fault="shape"), 400, rng, 199)
    power, named = detected(found, designs.LIFE_TESTS["shape"])
    assert power > 0.6 - monte_carlo_error(0.6, 400)
    assert named > 0.8 - monte_carlo_error(0.8, 400 * power)


def step_stress(rng, n):
    """Each unit uses up a Weibull life at a pace of volts², as the voltage is raised twice."""
    volts, ends = np.array([2.0, 3.0, 4.5]), np.array([500.0, 650.0, 750.0])
    starts = np.append(0.0, ends[:-1])
    used = np.cumsum((ends - starts) * volts**2 / 4000)
    life = np.interp(rng.weibull(2.5, n), np.append(0, used), np.append(0, ends), right=np.inf)
    units, steps = np.nonzero(life[:, None] > starts)
    return {
        "X": pd.DataFrame({"log volts": np.log(volts[steps])}),
        "times": np.minimum(life[units], ends[steps]),
        "events": life[units] <= ends[steps],
        "entry": starts[steps],
        "groups": units,
    }


def test_step_stress_rows_are_told_that_the_model_is_not_cumulative_exposure(rng):
    def noted(data, model="weibull"):
        notes = model_check(1, model=model).fit(**data).result_.notes
        return any("cumulative exposure" in note for note in notes)

    data = step_stress(rng, 300)
    assert noted(data)
    assert noted(data | {"groups": None}, "lognormal")
    assert not noted(data, "exponential")
    assert not noted(designs.late_entry(rng, 100, "weibull"))
