"""The limit distribution of a test on residuals: where it is taken, and that refits share it."""

import numpy as np
import pytest

import exptests as et
from tests import model_designs as designs
from tests.helpers import adapter, assert_size, monte_carlo_error, omnibus, quick
from tests.limit_designs import SWITCH


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "draw"),
    [
        ("lognormal", lambda rng, model: (designs.late_entry(rng, 750, model), {})),
        ("cox", SWITCH["n = 750, 525 failures"][0]),
    ],
)
def test_size_of_the_limit_among_refits(model, draw, rng):
    data, options = draw(rng, model)
    limit, refits = (
        et.CoxSnellAdapter(et.OmnibusTest(method=method, **quick(3999)), model=model, **options)
        .fit(**data)
        .result_
        for method in ("auto", "bootstrap")
    )
    assert limit.method.startswith("asymptotic (limit distribution of a fit's residuals")
    assert refits.method.startswith("bootstrap")
    assert_size(np.mean(refits.null_distribution > limit.critical_value(0.05)), 3999, 3999)
    # The law of plain exponential samples is far from both.
    plain = et.OmnibusTest(**quick(499)).fit(rng.exponential(size=1000)).result_
    assert model == "exponential" or plain.critical_value(0.05) > 1.3 * limit.critical_value(0.05)


@pytest.mark.parametrize(
    ("model", "draw", "options"),
    [
        ("weibull", lambda rng: designs.true_model(rng, 500, "weibull"), {}),
        ("weibull", lambda rng: designs.true_model(rng, 3000, "weibull", fraction=0.95), {}),
        ("weibull", lambda rng: designs.inspected(rng, 1500, "weibull", 3.0), {}),
        ("cox", lambda rng: designs.true_model(rng, 3000, "cox", fraction=0.88), {}),
        ("cox", lambda rng: designs.in_steps(designs.true_model(rng, 3000, "cox"), 0.01), {}),
        ("cox", lambda rng: designs.stratified(rng, 3000, 100), {"strata": "centre"}),
    ],
)
def test_it_refits_where_the_limit_is_far(model, draw, options, rng):
    assert (
        adapter(1, model=model, **options).fit(**draw(rng)).result_.method.startswith("bootstrap")
    )


def test_size_of_the_limit_on_grouped_times(rng):
    data = designs.in_steps(designs.true_model(rng, 520, "weibull", width=1), 0.1)
    limit, refits = (
        et.CoxSnellAdapter(omnibus(1999, method=method), resolution=0.1, rounding="up")
        .fit(**data)
        .result_
        for method in ("auto", "bootstrap")
    )
    assert limit.method.startswith("asymptotic (limit distribution of a fit's residuals")
    share = np.mean(refits.null_distribution > limit.critical_value(0.05))
    assert share == pytest.approx(0.05, abs=monte_carlo_error(0.05, 1999, 1999))


@pytest.mark.parametrize("model", ["weibull", "cox"])
def test_the_rows_order_and_the_unit_of_time_change_nothing(model, rng):
    data, order = designs.true_model(rng, 2000, model), rng.permutation(2000)
    other = {name: np.asarray(values)[order] for name, values in data.items()}
    other["times"] *= 24
    first, second = (adapter(99, model=model).fit(**d).result_ for d in (data, other))
    np.testing.assert_allclose(first.null_distribution, second.null_distribution, 1e-3)


def test_power_against_a_wrong_distribution(rng):
    result = adapter(999).fit(**designs.true_model(rng, 5000, "loglogistic", fraction=0.6)).result_
    assert result.method.startswith("asymptotic")
    assert result.pvalue == 0.001
