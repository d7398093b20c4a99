"""Columns that are not what they were given as are refused, and real tables are not."""

import re
import warnings

import lifelines
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sksurv import datasets as sksurv_datasets

import exptests as et
from exptests._data.arguments import read_arguments
from exptests._data.read_record import read_record
from exptests._design.covariate_guards import _describe_identifier
from exptests._design.inputs import read_inputs
from exptests._design.outcome_guards import trend_in_order
from exptests._messages import note_texts, warning_texts
from tests.helpers import adapter, model_check, monte_carlo_error, omnibus, quick

EVERY_ESTIMATOR = pytest.mark.parametrize(
    "estimator",
    [omnibus(), adapter(), model_check(), et.ModelComparison(["weibull"], **quick(19))],
    ids=lambda estimator: type(estimator).__name__,
)


def refused(pattern):
    return pytest.raises(et.FitError, match=pattern)


@pytest.fixture
def sheet(rng):
    life, end = 100 * rng.weibull(2, 150), rng.uniform(0, 300, 150)
    return pd.DataFrame({"hours": np.minimum(life, end), "failed": life <= end})


@pytest.mark.parametrize("name", ["Unnamed: 0", "rownames", "V1"])
def test_row_numbers(name, rng):
    """Sorted within groups, as many published tables are, they reject a true model."""
    times = np.r_[np.sort(200 * rng.weibull(0.8, 40)), np.sort(100 * rng.weibull(0.8, 40))]
    rows = pd.DataFrame({name: np.arange(1, 81), "arm": np.repeat([0, 1], 40), "t": times})
    for formula in (None, "."):
        with refused(f"'{name}'.*row numbers"):
            adapter(formula=formula).fit(rows, "t")
    assert not adapter().fit(rows.drop(columns=name), "t").result_.warnings
    assert not adapter(formula=f"arm + `{name}`").fit(rows, "t").result_.warnings


@pytest.mark.parametrize("name", ["id", "Serial No", "patient_id", "unitID", "S/N"])
def test_serial_numbers_in_any_order(name, sheet, rng):
    sheet[name] = rng.choice(10**6, 150, replace=False)
    with refused(f"'{name}'.*serial numbers"):
        adapter().fit(sheet, "hours", "failed")
    sheet[name] = sheet.index // 3
    with refused(f"pass groups='{name}'"):
        adapter().fit(sheet, "hours", "failed")


def test_whole_numbers_that_never_repeat_are_an_identifier_under_any_name(sheet, rng):
    with refused("'pat'.*serial numbers"):
        adapter().fit(sheet.assign(pat=rng.choice(600, 150, replace=False)), "hours", "failed")


@given(st.integers(0, 2**31), st.integers(10, 300), st.sampled_from([3, 30, 300, 3e3, 3e4, 3e6]))
def test_a_measurement_in_whole_numbers_is_no_identifier(seed, n, spread):
    values = np.random.default_rng(seed).uniform(0, spread, n).round()
    assert _describe_identifier(pd.Series(values, name="income")) is None


def test_serial_numbers_as_text(sheet):
    sheet["tag"] = [f"SN{i:03d}" for i in range(150)]
    with refused("'tag'.*serial numbers"):
        model_check().fit(sheet, "hours", "failed")


def test_row_numbers_in_another_packages_fit(sheet):
    sheet = sheet.reset_index()
    with refused("'index'.*row numbers"):
        fitter = lifelines.WeibullAFTFitter().fit(sheet, "hours", "failed")
        et.ModelCheck.from_fitted(fitter, sheet, **quick(19))


@EVERY_ESTIMATOR
@pytest.mark.parametrize("name", ["quantity", "Qty", "n_units", "Number in State"])
def test_a_quantity_that_is_not_given_as_counts(name, estimator, sheet, rng):
    sheet[name] = rng.integers(1, 9, 150)
    with refused(f"{sheet[name].sum()} in all.*counts='{name}'"):
        estimator.fit(sheet, "hours", "failed")
    with warnings.catch_warnings(action="ignore"):
        found = estimator.fit(sheet, "hours", "failed", counts=name).result_
    assert found.n_obs == sheet[name].sum()
    assert not [text for text in found.warnings if name in text]


def test_a_quantity_that_a_formula_leaves_out_or_names():
    devices = et.datasets.load_device_a()
    with refused("counts='units'"):
        adapter(formula="celsius").fit(devices, "hours", "failed")
    devices["units"] = np.resize([1, 2, 3], len(devices))
    assert not adapter(formula="celsius + units").fit(devices, "hours", "failed").result_.warnings


@EVERY_ESTIMATOR
def test_a_quantity_of_any_name_shows_in_its_values(estimator, sheet):
    running = pd.DataFrame({"hours": np.arange(60.0, 160, 5), "failed": False, "Stück": 27})
    sheet = pd.concat([sheet.query("failed").assign(Stück=1), running], ignore_index=True)
    with refused("counts='Stück'"):
        estimator.fit(sheet, "hours", "failed")


def test_units_of_blood_in_a_table_of_patients_are_no_quantity(sheet, rng):
    patients = sheet.assign(age=rng.normal(60, 8, 150), psa=rng.lognormal(size=150))
    patients["Units"] = rng.integers(1, 9, 150)
    assert "Units" in adapter().fit(patients, "hours", "failed").coef_


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%d-%b-%y", "%b %d, %Y", "%Y-%m-%d %H:%M"]
)
def test_dates_as_text(form, sheet):
    sheet["installed"] = pd.Series(np.resize(pd.date_range("2020", periods=9).strftime(form), 150))
    with refused("'installed'.* 9 values.*lifetimes_from_dates"):
        adapter().fit(sheet, "hours", "failed")
    assert not adapter(formula="C(installed)").fit(sheet, "hours", "failed").result_.warnings


@EVERY_ESTIMATOR
@pytest.mark.parametrize("name", ["CNSR", "is_censored", "censored", "Suspended", "alive"])
def test_a_censoring_flag_as_events(name, estimator, sheet):
    expected = estimator.fit(sheet, "hours", "failed").result_.to_dict()
    sheet[name] = 1 - sheet.pop("failed")
    with refused(f"'{name}'.*censored unit") as caught:
        estimator.fit(sheet, "hours", name)
    exec(re.search(r"make (.*), and pass", str(caught.value))[1], {"df": sheet})
    assert estimator.fit(sheet, "hours", "failed").result_.to_dict() == expected


@pytest.mark.parametrize("name", ["cens", "CENSOR", "uncensored", "not_censored", "dead_or_alive"])
def test_names_that_may_well_mean_an_event(name, sheet):
    assert not omnibus().fit(sheet.rename(columns={"failed": name}), "hours", name).result_.warnings


def test_a_series_is_questioned_only_if_it_is_the_tables_own_column(sheet):
    sheet["censored"] = ~sheet.pop("failed")
    assert not omnibus().fit(sheet.hours, ~sheet.censored).result_.warnings
    assert not adapter(formula="1").fit(sheet, "hours", ~sheet.censored).result_.warnings
    with refused("'censored'"):
        adapter(formula="1").fit(sheet, "hours", sheet.censored)


def test_a_censoring_flag_of_any_name_shows_where_a_study_stopped():
    controls = et.datasets.load_locomotive_controls()
    with refused(r"last time.*events == 0"):
        adapter().fit(None, controls.time, 1 - controls.event)


@EVERY_ESTIMATOR
def test_an_event_column_that_is_left_unused(estimator, sheet):
    with refused("'event'.*events="):
        estimator.fit(sheet.rename(columns={"failed": "event"}), "hours")


@pytest.mark.parametrize(
    ("origin", "step"), [(1.7e9, 60), (1.7e12, 6e4), (1.2e9, 1e6), (45_000, 2), (2001, 0.05)]
)
def test_timestamps_as_lifetimes(origin, step, rng):
    stamps = origin + np.cumsum(rng.exponential(step, 300))
    with refused(r"timestamps.*ProcessCheck"):
        omnibus().fit(stamps)
    with refused("timestamps.*entry=0"):
        adapter().fit(None, stamps)
    assert omnibus().fit(stamps, entry=0).result_.reject()
    assert not omnibus().fit(np.diff(stamps)).result_.warnings
    assert not omnibus().fit(stamps[1:], entry=stamps[:-1]).result_.warnings


def test_lives_that_wear_out_sharply_are_no_timestamps(rng):
    for scale in (2000, 45_000, 2e7):
        assert not omnibus().fit(scale * rng.weibull(25, 50)).result_.warnings


def power_law_gaps(rng, n, shape):
    return np.diff(np.cumsum(rng.exponential(size=n)) ** (1 / shape), prepend=0)


def test_a_system_that_gets_worse_is_not_called_falling_without_a_caveat():
    result = omnibus(199).fit(power_law_gaps(np.random.default_rng(1), 50, 2)).result_
    assert (result.reject(), result.hazard_trend) == (True, "falling")
    assert re.search("shrink.*ProcessCheck", " ".join(result.summary().split()))


@pytest.mark.parametrize(
    ("shape", "words", "trend"), [(2, "worse", "rising"), (0.5, "improving", "falling")]
)
def test_a_clear_trend_warns_and_its_remedy_finds_the_direction(shape, words, trend, rng):
    times = power_law_gaps(rng, 300, shape)
    with pytest.warns(et.ExpTestsWarning, match=words):
        adapter().fit(None, times)
    with pytest.warns(et.ExpTestsWarning, match=words):
        omnibus().fit(times, np.arange(300) < 299)
    ages = np.cumsum(times)
    result = omnibus(99).fit(ages, entry=ages - times).result_
    assert (result.reject(), result.hazard_trend) == (True, trend)


def test_sorted_samples_and_batches_do_not_warn(rng):
    first, second = rng.exponential([[1], [6]], (2, 60))
    for times in (np.sort(first), np.sort(first)[::-1], np.r_[np.sort(first), np.sort(second)]):
        assert trend_in_order(read_record(times)) == ()
    result = omnibus().fit(np.r_[first, second]).result_
    assert not result.warnings
    assert any("batch" in note for note in result.notes)


def test_independent_times_seldom_get_a_note_of_a_trend(rng):
    found = [trend_in_order(read_record(times)) for times in rng.lognormal(size=(1000, 60))]
    assert not any(map(warning_texts, found))
    assert np.mean(list(map(bool, found))) < 0.01 + monte_carlo_error(0.01, 1000)


def test_a_code_for_a_missing_value(sheet, rng):
    sheet["age"] = np.where(sheet.index % 15, rng.uniform(20, 80, 150).round(), 999)
    for formula in (None, "np.log(age)"):
        with refused(r"'age' is 999 in 10 .*I\(age\)"):
            adapter(formula=formula).fit(sheet, "hours", "failed")
    assert adapter(formula="I(age)").fit(sheet, "hours", "failed").coef_.size == 1


REAL = {
    "gbsg2": ("time", "cens", {}),
    "rossi": ("week", "arrest", {}),
    "lung": ("time", "status", {}),
    "larynx": ("time", "death", {}),
    "leukemia": ("t", "status", {}),
    "waltons": ("T", "E", {}),
    "kidney_transplant": ("time", "death", {}),
    "lymphoma": ("Time", "Censor", {}),
    "psychiatric_patients": ("T", "C", {}),
    "recur": ("TIME1", "CENSOR", {"entry": "TIME0", "groups": "ID"}),
    "stanford_heart_transplants": ("stop", "event", {"entry": "start", "groups": "id"}),
}


def messages_about(X, times, events=None, **more):
    outcome = dict.fromkeys(["entry", "counts", "upper", "groups", "weights"]) | more
    inputs = read_inputs(
        read_arguments(X, {"times": times, "events": events} | outcome), None, None
    )
    return warning_texts(inputs.record.messages) + note_texts(inputs.record.messages)


@pytest.mark.parametrize("name", REAL)
def test_quiet_on_lifelines_data(name):
    times, events, more = REAL[name]
    table = getattr(lifelines.datasets, f"load_{name}")().dropna()
    assert messages_about(table, times, events, **more) == ()


@pytest.mark.parametrize("name", ["aids", "breast_cancer", "whas500", "veterans_lung_cancer"])
def test_quiet_on_scikit_survivals_data(name):
    X, y = getattr(sksurv_datasets, f"load_{name}")()
    table = X.assign(**{field: y[field] for field in y.dtype.names})
    assert messages_about(table, *y.dtype.names[::-1]) == ()


# The traffic stops are timestamps, which no reader of lifetimes takes.
@pytest.mark.parametrize("name", sorted({*et.datasets.__all__} - {"load_traffic_stops"}))
def test_quiet_on_our_own_data(name):
    table = getattr(et.datasets, name)()
    if "cause" in table:
        table["event"] = table.pop("cause") != "none"
    times, events, counts = (
        next((c for c in labels if c in table), None)
        for labels in (["time", "hours", "kilocycles"], ["event", "failed"], ["units"])
    )
    assert messages_about(table, times, events, counts=counts) == ()


def test_quiet_on_the_gaps_of_real_systems(outside):
    aircraft, pumps = outside("proschan_aircon"), outside("reactor_pumps")
    for table in (aircraft, pumps):
        assert warning_texts(trend_in_order(read_record(table.iloc[:, -1]))) == ()
