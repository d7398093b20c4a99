"""An effect that differs between a Cox model's strata."""

import lifelines
import lifelines.datasets
import numpy as np
import pytest

import exptests as et
from tests import model_designs as designs
from tests.helpers import model_check, quick


def test_it_is_named_and_drawn_and_not_called_a_curve(rng, few_band_draws):
    check = model_check(99, model="cox", strata="x").fit(**designs.opposite_in_strata(rng, 1000, 1))
    result = check.result_
    assert tuple(result.table.iloc[0, :2]) == ("interaction", "z:x")
    assert "between the strata of x" in result.findings[0]
    assert result.not_checked == ()
    assert check.plot().axes[0].get_xlabel() == "z × one stratum of x, standardised"


def test_long_names_stay_inside_their_panels(few_band_draws):
    formula, strata = "democracy + start_year", "un_continent_name"
    check = model_check(99, model="cox", formula=formula, strata=strata)
    figure = check.fit(lifelines.datasets.load_dd(), "duration", "observed").plot()
    figure.draw_without_rendering()
    assert any(strata in ax.get_xlabel() for ax in figure.axes)
    for ax in figure.axes:
        for text in (ax.title, ax.xaxis.label):
            assert text.get_window_extent().width < figure.bbox.width / 3


def test_its_statistic_is_near_the_likelihood_ratio_of_separate_fits(rng):
    data = designs.opposite_in_strata(rng, 600, 0.2)
    frame = data["X"].assign(t=data["times"], e=data["events"])
    common = lifelines.CoxPHFitter().fit(frame, "t", "e", strata="x")
    apart = sum(
        lifelines.CoxPHFitter().fit(stratum.drop(columns="x"), "t", "e").log_likelihood_
        for _, stratum in frame.groupby("x")
    )
    table = et.ModelCheck.from_fitted(common, frame, checks="interaction", **quick(1)).result_.table
    assert table.statistic[0] == pytest.approx(2 * (apart - common.log_likelihood_), rel=0.05)


def test_the_smallest_of_many_strata_are_pooled_and_it_says_so(rng):
    data = designs.tied_strata(rng, 1500, 50, 1e-9)
    result = model_check(1, model="cox", strata="centre").fit(**data).result_
    assert {"x:centre", "z:centre"} <= set(result.table.term)
    assert "10 smallest strata" in result.not_checked[0]


def test_comparing_small_strata_does_not_call_for_refits(rng):
    data = designs.rare_level_in_strata(rng, 500, 20)
    result = model_check(1, model="cox", strata="centre").fit(**data).result_
    assert "x:centre" in set(result.table.term)
    assert result.method.startswith("asymptotic")


def test_strata_that_are_single_clusters_are_not_compared(rng):
    data = designs.tied_strata(rng, 2000, 50, 1e-9) | {"groups": np.arange(2000) // 50}
    result = model_check(1, model="cox", strata="centre").fit(**data).result_
    assert "z:centre" not in set(result.table.term)
    assert "10 clusters with a failure" in result.not_checked[0]
