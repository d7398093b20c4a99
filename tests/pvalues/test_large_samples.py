"""P-values past the size where simulation stops."""

import numpy as np
import pytest

import exptests as et
from tests.helpers import assert_size, quick
from tests.studies.sizes import null_statistics


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [et.KolmogorovSmirnovTest],
)
def test_simulated_limit_holds_its_size_and_says_so(kind, rng):
    n, test = 10_001, kind(**quick(9999))
    result = test.fit(rng.exponential(size=n)).result_
    assert "limit distribution" in result.method
    assert_size(
        np.mean(null_statistics([test], n, 2500, rng) > result.critical_value()), 2500, 9999
    )


@pytest.mark.parametrize("kind", [et.OmnibusTest, et.KolmogorovSmirnovTest, et.GiniTest])
def test_a_million_lifetimes(kind, rng):
    result = kind(**quick()).fit(rng.weibull(1.01, size=1_000_000)).result_
    assert "limit distribution" in result.method
    assert result.reject()
    assert result.hazard_trend == "rising"


def test_large_censored_samples_take_total_time_and_the_limit(rng):
    result = (
        et.KolmogorovSmirnovTest(**quick())
        .fit(rng.exponential(size=20_000), rng.random(20_000) < 0.8)
        .result_
    )
    assert "limit distribution" in result.method
    assert "total-time" in result.method


@pytest.mark.parametrize(
    "test", [et.VasicekEntropyTest(**quick(19)), et.GiniTest(method="bootstrap", **quick(19))]
)
def test_simulation_goes_on_where_no_limit_is_wanted(test, rng):
    assert test.fit(rng.exponential(size=20_000)).result_.method.startswith("bootstrap")


@pytest.mark.parametrize("kind", [et.AhsanullahTest, et.HollanderProschanTest, et.RossbergTest])
def test_quadratic_statistics_refuse_large_samples(kind, rng):
    with pytest.raises(ValueError, match="limit of 5,000"):
        kind().fit(rng.exponential(size=5001))
