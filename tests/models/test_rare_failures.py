"""With rare failures, resamples keep a weighted sample of the survivors."""

import numpy as np
import pytest
from scipy import stats

from exptests._numerics.batches import representative_rows
from exptests._resampling import policy
from tests import model_designs as designs
from tests.helpers import adapter, model_check


def test_representatives_keep_the_units_the_hazard_and_a_small_group_at_high_risk(rng):
    hazards = np.sort(np.r_[rng.exponential(size=50_000), np.full(10, 1000.0)])
    rows, counts = representative_rows(np.ones(hazards.size), hazards, 1000)
    assert rows.size <= 1000
    assert counts.sum() == pytest.approx(hazards.size, rel=0.005)
    assert counts @ hazards[rows] == pytest.approx(hazards.sum(), rel=0.005)
    np.testing.assert_allclose(counts[hazards[rows] == 1000], np.ones(10), atol=0.13)


@pytest.mark.parametrize(
    ("model", "twist"), [("weibull", "small group"), ("cox", "strong"), ("cox", "months")]
)
def test_the_null_distribution_is_that_of_the_whole_cohort(model, twist, rng, monkeypatch):
    data = designs.rare_failures(rng, 8500, 40, twist)
    exact = {"censored_times": "exact"} if twist == "months" else {}
    sampled = adapter(299, model=model, **exact).fit(**data).result_
    monkeypatch.setattr(policy, "MIN_GAIN_FROM_WEIGHTED_ROWS", np.inf)
    whole = adapter(149, model=model, **exact).fit(**data).result_
    assert sampled.method.split("model")[1] != whole.method.split("model")[1]
    assert sampled.statistic == whole.statistic
    assert stats.ks_2samp(sampled.null_distribution, whole.null_distribution).pvalue > 0.001


@pytest.mark.parametrize("model", ["weibull", "cox"])
def test_a_fault_is_found_in_any_order_of_the_rows(model, rng):
    data, order = designs.rare_failures(rng, 9000, 80, "square"), rng.permutation(9000)
    other = {name: values.take(order, axis=0) for name, values in data.items()}
    first, second = (model_check(59, model=model).fit(**d).result_ for d in (data, other))
    assert first.reject()
    assert first.table.check[0] in ("form", "link")
    np.testing.assert_allclose(first.table.pvalue, second.table.pvalue)
