"""Finding the step of rounded times, and declaring it."""

import numpy as np
import pandas as pd
import pytest

import exptests as et
from exptests._data.rounding_step import distinct_values
from tests import designs
from tests.helpers import EVERY_TEST, allow_discreteness, assert_size, posed, quick
from tests.studies.sizes import fit_sizes


def ks(**options):
    return et.KolmogorovSmirnovTest(**quick(999) | options)


@pytest.mark.slow
def test_the_default_mends_what_rounding_breaks(rng):
    design = designs.rounded(designs.complete, 0.1, "up")
    plain = fit_sizes(
        lambda rng: ks(resolution=None).fit(**design(rng, 200)).result_.pvalue, 50, rng
    )[0]
    assert plain[0] > 0.9

    def mended(rng):
        test = et.GiniTest(method="asymptotic", random_state=rng)
        return test.fit(**design(rng, 200)).result_.pvalue

    size, _, warned, count = fit_sizes(mended, 2000, rng)
    assert_size(size[0], count)
    assert warned == 0


@pytest.mark.parametrize(("rounding", "start"), [("nearest", -0.5), ("down", 0), ("up", -1)])
def test_for_a_closed_form_null_each_time_is_drawn_inside_its_cell(rounding, start, rng):
    times = np.sort(designs.round_to(rng.exponential(size=3000), 1.0, rounding))
    drawn = posed(ks(resolution=1, rounding=rounding), times).randomised().sample
    assert (drawn.times > np.maximum(times + start, 0)).all()
    assert (drawn.times < times + start + 1).all()
    # Drawing uniformly inside cells this wide would put the rate 8% too low.
    assert drawn.rate == pytest.approx(1, abs=4 / np.sqrt(3000))


@allow_discreteness
@pytest.mark.parametrize("cls", EVERY_TEST)
def test_every_test_takes_zeros_and_ties(cls):
    times = [0, 0, 0, 1, 1, 1, 1, 2, 2, 3, 5, 8]
    result = cls(**quick(39)).fit(times).result_
    assert "step of 1;" in result.recording
    test = cls(rounding="nearest", **quick(39))
    assert cls(random_state=1).statistic(times[::-1]) == cls().statistic(times)
    assert test.statistic(times) == test.fit(times).result_.statistic


def test_a_timedelta_resolution():
    hours = np.array([0, 1, 1, 2, 3, 3, 7, 12])
    timed = ks(resolution=pd.Timedelta(hours=1)).statistic(pd.to_timedelta(hours, unit="h"))
    assert timed == pytest.approx(ks(resolution=1).statistic(hours))
    with pytest.raises(ValueError, match=r"resolution.*timedelta"):
        ks(resolution=1).fit(pd.to_timedelta(hours, unit="h"))


@pytest.mark.parametrize(
    ("rounding", "data"),
    [
        ("nearest", {"events": [1] * 7 + [0]}),
        ("up", {"entry": [1, 0, 0, 0, 0, 0, 0, 0]}),
        ("down", {"entry": [1, 0, 0, 0, 0, 0, 0, 0]}),
    ],
)
def test_no_failure_is_set_aside(rounding, data):
    test = ks(resolution=1, rounding=rounding).fit([1, 1, 2, 2, 3, 4, 4, 4], **data)
    assert test._plot_data_.problem.sample.n_events == test.result_.n_events


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, {"times": [1, 2.5, 3]}, "multiples of resolution=1"),
        ({"rounding": "up"}, {"times": [0, 1, 3]}, "rounding='up'"),
        ({}, {"times": [1, 2, 3], "entry": [3, 0, 0]}, "^entry .*later"),
        ({}, {"times": [1, 1, 1], "events": [1, 1, 0]}, "too coarsely"),
        ({}, {"times": [0, 0, 0, 0]}, "too coarsely"),
        ({"rounding": "up"}, {"times": [1, 1, 1, 1]}, "too coarsely"),
    ],
)
def test_data_that_the_resolution_cannot_explain(options, data, message):
    with pytest.raises(ValueError, match=message):
        ks(resolution=1, **options).fit(**data)


@pytest.mark.parametrize("step", [1, 0.25, 7, 1 / 365.25, 1e-9])
def test_the_step_is_found_in_any_unit(step, rng):
    times = np.ceil(rng.exponential(10, size=200)) * step
    found = ks().fit(times).result_
    declared = ks(resolution=float(f"{step:.6g}"), rounding="up").fit(times).result_
    assert found.recording == declared.recording == f"rounded up to a step of {step:.6g}"
    assert (found.pvalue, found.rate) == pytest.approx((declared.pvalue, declared.rate), rel=1e-5)


def test_the_step_of_timedeltas_is_in_days(rng):
    weeks = pd.to_timedelta(np.ceil(rng.exponential(5, size=200)) * 7, unit="D")
    assert ks().fit(weeks).result_.recording == "rounded up to a step of 7 days"


def test_harmless_ties_are_taken_as_exact(rng):
    x = rng.exponential(size=30)
    fine = designs.round_to(rng.exponential(size=200), 0.002)
    assert len(set(fine)) < 190
    for data in ({"times": np.r_[x, x[:2]]}, {"times": fine}, designs.type_one()(rng, 100)):
        assert ks().fit(**data).result_.recording.startswith("taken as exact")


def test_copied_rows_raise_a_warning_of_their_own(rng):
    with pytest.warns(et.TiesWarning, match="copied rows"):
        ks().fit(np.repeat(rng.exponential(size=40), 2))


@pytest.mark.parametrize("cls", [et.PatwardhanTest, et.VasicekEntropyTest, et.CorreaEntropyTest])
def test_a_step_matters_sooner_to_tests_of_gaps(cls, rng):
    times = designs.round_to(rng.exponential(size=400), 0.002, "up")
    assert "too fine to matter" in ks().fit(times).result_.recording
    assert "rounded up" in cls(**quick()).fit(times).result_.recording


@allow_discreteness
@pytest.mark.parametrize("cls", EVERY_TEST)
def test_no_test_refuses_one_tie_on_a_fine_grid(cls, rng):
    times = designs.round_to(rng.exponential(size=30), 0.001, "up")
    assert cls(**quick(19)).fit(np.append(times, times[0])).result_.n_obs == 31


@pytest.mark.parametrize(("cls", "step"), [(et.PatwardhanTest, 0.00025), (et.MoranTest, 0.003)])
def test_a_step_matters_sooner_in_large_samples(cls, step, rng):
    """At these steps a 5% test rejects 7% to 10% of exponential samples."""
    times = designs.round_to(rng.exponential(size=2000), step, "up")
    assert "rounded up" in cls(**quick(19)).fit(times).result_.recording


@pytest.mark.parametrize(("origin", "step"), [(1990, 1 / 365.25), (1.7e9, 1e-3), (2.46e6, 1 / 24)])
def test_auto_finds_the_step_of_gaps_between_large_timestamps(origin, step, rng):
    ticks = np.floor(np.cumsum(rng.exponential(30, 200)))
    test = et.OmnibusTest(rounding="timestamps", **quick())
    noisy, clean = (test.fit(np.diff(t)).result_ for t in (origin + ticks * step, ticks))
    assert float(noisy.recording.split()[-1]) == pytest.approx(step, rel=1e-3)
    assert noisy.statistic == pytest.approx(clean.statistic, rel=1e-3)


def test_tiny_times_that_are_on_no_grid_are_not_taken_for_noise(rng):
    times = np.append([1e-20, 1e-15, 2e-15, 3.3e-15], rng.exponential(size=50))
    assert distinct_values(times, np.ones(54))[0].size == 54


def test_gaps_between_dense_timestamps_are_known_for_what_they_are(rng):
    gaps = np.diff(np.floor(np.cumsum(rng.exponential(0.7, 30_000))))
    result = et.OmnibusTest(**quick(199)).fit(gaps).result_
    assert "differences of timestamps" in result.recording
    assert result.pvalue > 0.005
    assert result.rate == pytest.approx(1 / 0.7, rel=4 / np.sqrt(30_000))
