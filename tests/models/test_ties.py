"""Cox models of times in whole months: the marginal fit, its resamples, and the verdicts."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import exptests as et
from exptests._models.cox.marginal_likelihood import MarginalCox, watched_share
from exptests._models.cox.martingales import CoxMartingales, MarginalMartingales
from exptests._models.score_test import Scorer
from tests import model_designs as designs
from tests.helpers import adapter, allow_ties, assert_size, model_check, monte_carlo_error
from tests.studies.hard_designs import checked, rejected, with_warnings


def cox(n_resamples=1, **options):
    return model_check(n_resamples, model="cox", **options)


def test_the_estimate_maximises_the_sum_over_all_the_orders_of_each_tie(rng):
    data = designs.in_steps(designs.true_model(rng, 24, "cox", 2), 0.15)
    x, times, events = data["X"].to_numpy(), data["times"], data["events"]

    def chance(risks, survivors):
        orders = np.array(list(itertools.permutations(risks)))
        return np.prod(orders / (survivors + np.cumsum(orders, axis=1)), axis=1).sum()

    def loss(coef):
        risks = np.exp(x @ coef)
        ties = ((events & (times == t), times >= t) for t in np.unique(times[events]))
        return -sum(np.log(chance(risks[tied], risks[rest & ~tied].sum())) for tied, rest in ties)

    assert np.unique(times[events], return_counts=True)[1].max() > 2
    best = optimize.minimize(loss, np.zeros(2)).x
    assert_allclose(cox().fit(**data)._curves_.model.coef, best, 0, 2e-3)


def test_without_ties_it_is_the_partial_likelihood(rng):
    data = designs.late_entry(rng, 150, "weibull") | {"weights": rng.uniform(1, 2, 150)}
    curves = cox().fit(**data)._curves_
    x, marginal = curves.model.x, MarginalCox(curves.model.partial_fit)
    ours = MarginalMartingales(marginal.observed, x)
    theirs = CoxMartingales(curves.model.source.observed, x)
    for read in (
        lambda fits: Scorer(fits).scores(x[..., None] ** 2, [0, 1]).components,
        lambda fits: fits.row_scores(x, 2),
        lambda fits: fits.process(x),
        lambda fits: np.column_stack(fits.time_points()),
        lambda fits: np.column_stack(fits.failures(x)),
        lambda fits: fits.effective_events(),
    ):
        assert_allclose(read(ours), read(theirs), 1e-5, 1e-7)


@pytest.mark.parametrize("hazard", [1e-3, 0.5, 4, 50])
def test_a_unit_that_is_watched_for_part_of_an_interval_has_a_score_of_mean_zero(hazard):
    survives = integrate.quad(lambda part: np.exp(-part * hazard), 0, 1)[0]
    if_it_survives = hazard * watched_share(np.array(hazard))
    assert (1 - survives) * hazard / np.expm1(hazard) == pytest.approx(survives * if_it_survives)


@pytest.mark.parametrize("hazard", [1e-3, 0.5, 4, 30])
def test_a_unit_that_enters_alive_inside_an_interval_has_a_score_of_mean_zero(hazard):
    survives = np.exp(-hazard)
    fails = integrate.quad(lambda entry: np.exp(-entry * hazard) - survives, 0, 1)[0]
    if_it_survives = hazard * watched_share(np.array(hazard), entering=True)
    expected = pytest.approx(survives * if_it_survives, rel=1e-6, abs=0)
    assert fails * hazard / np.expm1(hazard) == expected


@pytest.mark.slow
def test_entries_that_were_rounded_down_to_zero_are_not_taken_for_a_curve(rng):
    """Taken as there from 0, they add about 20 to the chi-square of the form."""
    result = cox(1999).fit(**designs.monthly(rng, 1_500_000, 6, entering="rounded")).result_
    assert result.pvalue > 0.001
    assert any("late units to have come during" in note for note in result.notes)


def test_with_entry_the_tied_failures_of_a_resample_are_the_first_of_a_race(rng):
    x, times = np.array([0, 1, 2, 3, 1.5, 0.5]), np.array([1, 2, 1, 2, 2, 3.0])
    fit = cox(checks="form").fit(x[:, None] - 1, times, entry=[0, 0, 0, 0, 1, 2])._curves_
    fitted = fit.model
    failing = fitted.source.refits(4000, rng).sets.failing[:2]
    assert (failing[0] != failing[1]).all()
    risks = np.exp(fitted.values[:, 0] * fitted.coef) * (fitted.rows < 4)
    shares = risks / risks.sum()
    odds = shares / (1 - shares)
    either = shares * (1 + odds.sum() - odds)
    assert_allclose(
        np.bincount(failing.ravel(), minlength=6) / 4000, either, 0, monte_carlo_error(0.5, 4000)
    )


@pytest.mark.parametrize("name", list(designs.MONTHLY)[:-1])
def test_a_large_true_model_on_six_months_is_not_rejected_and_its_effect_is_covered(name, rng):
    """Efron's scores put every one of these below 0.001."""
    check = cox(1999).fit(**designs.MONTHLY[name](rng, 30_000, 6))
    result, truth = check.result_, 1.2 if name.startswith("person") else 2.0
    assert result.method.startswith("asymptotic")
    assert result.pvalue > 0.001
    error = result.estimates.standard_error[1]
    assert check._curves_.model.coef[1] == pytest.approx(truth, abs=5 * error)
    assert check.coef_.iloc[1] == pytest.approx(truth, abs=4 * error)
    assert result.estimates.lower[1] - error < truth < result.estimates.upper[1] + error


@pytest.mark.parametrize(("leaving", "noted"), [("exact", False), ("by risk", True)])
def test_it_says_when_survivors_are_taken_to_have_left_inside_a_month(leaving, noted, rng):
    notes = cox().fit(**designs.monthly(rng, 30_000, 6, leaving)).result_.notes
    assert any("left during the interval" in note for note in notes) == noted


def test_light_ties_give_no_message(rng):
    result = cox().fit(**designs.in_steps(designs.true_model(rng, 500, "cox"), 0.02)).result_
    assert result.notes + result.warnings == ()


def test_a_fault_is_still_found_and_drawn(rng, few_band_draws):
    check = cox(199).fit(**designs.monthly(rng, 3000, 12, "rounded", fading=1.5))
    assert check.result_.reject()
    assert tuple(check.result_.table.loc[0, ["check", "term"]]) == ("proportional-hazards", "x")
    assert "fades" in check.result_.findings[0]
    assert "x over time" in check.plot().axes[0].get_title()


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), unit=st.floats(1e-3, 1e3))
def test_the_order_of_the_rows_and_the_unit_change_nothing(seed, unit):
    rng = np.random.default_rng(seed)
    data, order = designs.monthly(rng, 120, 6, "rounded", "rounded"), rng.permutation(120)
    moved = {name: np.asarray(values)[order] for name, values in data.items()}
    moved |= {
        "X": data["X"].iloc[order],
        "times": moved["times"] * unit,
        "entry": moved["entry"] * unit,
    }
    pd.testing.assert_frame_equal(*(cox(19).fit(**d).result_.table for d in (data, moved)))


@allow_ties
def test_the_residual_test_refuses_drop_outs_that_may_be_rounded_unless_they_are_exact(rng):
    with pytest.raises(et.FitError, match="use ModelCheck"):
        adapter(1, model="cox").fit(**designs.monthly(rng, 8000, 12, "rounded"))
    exact = adapter(99, model="cox", censored_times="exact")
    assert exact.fit(**designs.monthly(rng, 8000, 12, "exact")).result_.pvalue > 0.01


@pytest.mark.slow
def test_size_on_whole_months(rng):
    draw = partial(designs.MONTHLY["plain rows"], n=4000, months=24)
    assert_size(rejected(checked(draw, 2000, rng, 39, model="cox")), 2000)


def test_tied_pairs_always_warn_and_untied_ones_never(rng):
    for step, share in ((0.2, 1), (1e-9, 0)):
        draw = partial(designs.tied_strata, n=2000, size=2, step=step)
        results = checked(draw, 5, rng, 1, model="cox", strata="centre", ties="efron")
        assert with_warnings(results, "")[1] == share


def test_marginal_estimates_are_never_said_to_follow_efrons_rule(rng):
    """The checks take another reading of these survivors' times, and so have another estimate."""
    notes = model_check(model="cox").fit(**designs.monthly(rng, 8000, 2, "rounded")).result_.notes
    assert any("come from the exact marginal likelihood" in note for note in notes)
    assert not any("follow Efron's rule" in note for note in notes)
