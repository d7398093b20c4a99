"""Late entry and (start, stop] rows, and what `groups` makes of them."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines.datasets import load_stanford_heart_transplants
from numpy.testing import assert_allclose

import exptests as et
from tests import model_designs as designs
from tests.helpers import adapter, model_check, quick

HEART = {"times": "stop", "events": "event", "entry": "start", "groups": "id"}


@pytest.fixture
def heart():
    return load_stanford_heart_transplants().sample(frac=1, random_state=0)


def split(frame, rng):
    """Some rows are cut in two, at a failure's time if one lies inside; and all are shuffled."""
    cuts = rng.choice(frame.stop[frame.event == 1], len(frame))
    inside = (frame.start < cuts) & (cuts < frame.stop)
    first, second = frame.assign(stop=cuts, event=0)[inside], frame.assign(start=cuts)[inside]
    return pd.concat([frame[~inside], first, second]).sample(frac=1, random_state=rng)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["cox", "weibull"]), st.booleans())
def test_splitting_rows_changes_nothing(seed, model, late):
    rng, whole = np.random.default_rng(seed), load_stanford_heart_transplants()
    whole = whole if late else whole.query("start == 0").drop(columns="transplant")
    pieces = split(split(whole, rng), rng)
    first, second = (model_check(9, model=model).fit(df, **HEART) for df in (whole, pieces))
    pd.testing.assert_frame_equal(first.result_.table, second.result_.table)
    assert (first.result_.n_obs, second.result_.n_obs) == (103, 103)
    assert_allclose(first.coef_, second.coef_)
    assert_allclose(
        second.residuals().groupby(level=0).sum(), first.residuals().sort_index(), 0, 1e-9
    )
    for transform in ("km", "rank"):
        assert_allclose(*(check.proportional_hazards(transform) for check in (first, second)))


@pytest.mark.parametrize("make", [model_check, adapter])
def test_the_cox_model_needs_no_groups_to_join_rows(make, heart, rng):
    named = make(99, model="cox").fit(heart, **HEART).result_
    plain = make(99, model="cox").fit(
        split(heart, rng).drop(columns="id"), "stop", "event", entry="start"
    )
    assert (plain.result_.statistic, plain.result_.pvalue) == pytest.approx(
        (named.statistic, named.pvalue)
    )


@pytest.mark.filterwarnings("ignore:Few clusters carry the coefficient of surgery")
def test_splitting_changes_nothing_with_weights_or_clusters(heart, rng):
    heart = heart.assign(w=1 + heart.id % 5, centre=heart.id // 2).drop(columns="id")
    outcome = HEART | {"groups": "centre", "weights": "w"}
    first, second = (
        model_check(99, model="cox").fit(df, **outcome) for df in (heart, split(heart, rng))
    )
    pd.testing.assert_frame_equal(first.result_.table, second.result_.table)
    pd.testing.assert_frame_equal(first.result_.estimates, second.result_.estimates)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda df: df.assign(start=df.start.where(df.id != 7, 0)),
        lambda df: pd.concat([df, df.query("id == 7")]),
        lambda df: df.assign(start=(df.start - 0.5).clip(0)).query("id >= 7"),
        lambda df: df.assign(start=0).query("id >= 7"),
    ],
)
@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_overlapping_rows_name_their_unit(spoil, model, heart):
    frame = spoil(heart).assign(id=lambda df: df.id.map("P{:03}".format))
    with pytest.raises(ValueError, match=r"rows of unit 'P007' in groups overlap, at \(0, "):
        model_check(model=model).fit(frame, **HEART)


def test_rounding_error_and_gaps_are_no_overlap(heart):
    for start in (heart.start * (1 - 1e-14), (heart.start + heart.stop) / 2):
        assert (
            model_check(1, model="cox").fit(heart.assign(start=start), **HEART).result_.n_obs == 103
        )


def test_clusters_may_enter_late_and_the_result_says_how_it_read_them(rng):
    data = designs.late_entry(rng, 300, "cox") | {"groups": np.arange(300) // 3}
    result = model_check(model="cox").fit(**data).result_
    assert "100 clusters" in result.method
    assert "taken as clusters" in result.notes[0]


@pytest.mark.filterwarnings("ignore:Column 'late' is in exactly the order")
def test_what_the_cox_model_cannot_see_is_refused(heart):
    check = model_check(model="cox")
    with pytest.raises(ValueError, match="entry equals times"):
        check.fit(heart.assign(start=heart.start.where(heart.id != 1, heart.stop)), **HEART)
    rows = designs.time_varying(np.random.default_rng(0), 50)
    before = rows | {
        "times": rows["times"].clip(max=0.5),
        "events": rows["events"] & (rows["times"] <= 0.5),
    }
    after = rows | {"entry": rows["entry"].clip(0.5)}
    parts = [
        part["X"].assign(late=late, **{k: v for k, v in part.items() if k != "X"})
        for late, part in enumerate((before, after))
    ]
    with pytest.raises(ValueError, match="'late' does not differ"):
        check.fit(
            pd.concat(parts).query("times > entry"),
            "times",
            "events",
            entry="entry",
            groups="groups",
        )


@pytest.mark.parametrize("strata", [None, "surgery"])
@pytest.mark.parametrize("formula", [None, "age + C(transplant)"])
@pytest.mark.parametrize("kind", [et.ModelCheck, et.CoxSnellAdapter])
@pytest.mark.integration
def test_after_lifelines_time_varying_fitter(kind, formula, strata, heart):
    model = lifelines.CoxTimeVaryingFitter().fit(
        heart.sort_index(), "event", id_col="id", strata=strata, formula=formula
    )
    options = quick(19) if kind is et.ModelCheck else {"test": et.OmnibusTest(**quick(19))}
    found = kind.from_fitted(model, heart, **options)
    direct = kind(model="cox", formula=formula, strata=strata, **options).fit(heart, **HEART)
    assert_allclose(found.coef_, model.params_, 0, 1e-4)
    assert found.result_.pvalue == direct.result_.pvalue
    assert_allclose(direct.model_.params_, direct.coef_, 0, 1e-6)
    for wrong in (heart.assign(start=heart.start / 2), heart.assign(age=heart.age[::-1].values)):
        with pytest.raises(ValueError, match="df is not the data"):
            kind.from_fitted(model, wrong)


def test_a_lifelines_fit_to_overlapping_rows_is_refused(heart):
    heart["start"] = heart.start.where(heart.id != 7, 0)
    model = lifelines.CoxTimeVaryingFitter().fit(heart, "event", id_col="id")
    with pytest.raises(ValueError, match="rows of unit 7 in groups overlap"):
        et.ModelCheck.from_fitted(model, heart)


def test_after_entry_col_the_baseline_allows_for_entry(rng):
    data = designs.late_entry(rng, 150, "cox")
    frame = data["X"].assign(stop=data["times"], event=data["events"], start=data["entry"])
    model = lifelines.CoxPHFitter().fit(frame, "stop", "event", entry_col="start")
    check = et.ModelCheck.from_fitted(model, frame, **quick(1))
    risks, failures = np.exp(data["X"].to_numpy() @ check.coef_), data["times"][data["events"]]
    reached = failures <= data["times"][:, None]
    steps = 1 / (risks @ (reached & (data["entry"][:, None] < failures)))
    assert_allclose(check.residuals_, risks * (reached @ steps))
    assert_allclose(check.coef_, model.params_, 0, 1e-3)
    with pytest.raises(ValueError, match="its entry times differ"):
        et.ModelCheck.from_fitted(model, frame.assign(start=frame.start / 2))


def test_counts_with_entry_are_repeated_rows(rng):
    data, counts = designs.late_entry(rng, 60, "cox"), np.resize([1, 0, 3], 60)
    rows = np.repeat(np.arange(60), counts)
    repeated = {name: np.asarray(values)[rows] for name, values in data.items()}
    first, second = (
        model_check(model="cox").fit(**d) for d in (data | {"counts": counts}, repeated)
    )
    pd.testing.assert_frame_equal(first.result_.table, second.result_.table)
    assert_allclose(first.residuals().to_numpy()[rows], second.residuals())


def test_the_residual_test_says_that_ties_with_entry_blunt_it(rng):
    notes = adapter(1, model="cox").fit(**designs.late_in_steps(rng, 200, 0.016)).result_.notes
    assert "can be too large" in notes[-1]
    with pytest.warns(et.TiesWarning, match="power"):
        adapter(1, model="cox").fit(**designs.late_in_steps(rng, 200, 0.1))


def test_power_against_a_marker_whose_effect_fades(rng):
    result = model_check(999, model="cox").fit(**designs.time_varying(rng, 800, fading=0.8)).result_
    assert result.reject(0.01)
    assert tuple(result.table.loc[0, ["check", "term"]]) == ("proportional-hazards", "marker")
    assert "fades" in result.findings[0]
