"""The level holds, faults are found, and each is put in the right words."""

import re

import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_gbsg2
from scipy import stats

from tests import model_designs as designs
from tests.helpers import assert_size, model_check, monte_carlo_error
from tests.studies.model_check import results, sizes


@pytest.mark.slow
@pytest.mark.parametrize(("model", "condition"), [("cox", "dependent censoring")])
def test_size_overall_and_of_each_kind(model, condition, rng):
    found = results(
        lambda rng: designs.true_data(rng, 50, model, condition), 2000, rng, 19, model=model
    )
    size, by_kind, _, count = sizes(found)
    assert count == 2000
    for share in (size, *by_kind.values()):
        assert_size(share, count)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["weibull"])
@pytest.mark.parametrize(
    ("fault", "wanted"), [*zip(designs.FAULTS, [0.94, 0.87, 0.80, 0.89, 0.65], strict=True)]
)
def test_power_against_each_fault(fault, wanted, model, rng):
    found = list(
        results(lambda rng: (designs.faulty(rng, 200, fault), {}), 100, rng, 99, model=model)
    )
    assert np.mean([r.reject() for r in found]) > wanted - monte_carlo_error(wanted, 100)
    first = pd.Series([tuple(result.table.iloc[0, :2]) for result in found])
    assert first.mode()[0] == designs.FAULTS[fault][1:]


def shifted(effect):
    return lambda a, g, e: e * np.exp(-effect(a, g))


def changing(early, late):
    return lambda a, g, e: designs._broken(e, np.exp(early * g), np.exp(late * g), 0.4)


@pytest.mark.parametrize(
    ("model", "lifetime", "words"),
    [
        ("cox", changing(1.5, 0.3), "effect of g fades with time: let it differ between periods"),
        ("cox", changing(-1.5, -0.3), "effect of g fades with time"),
        ("weibull", changing(0.2, 1.5), "effect of g grows with time: let it differ"),
        (
            "cox",
            lambda a, g, e: np.where(g, np.interp(e, [0, 0.1, 1.6, 9], [0, 0.4, 0.9, 30]), e),
            "effect of g changes with time, and not steadily",
        ),
        ("cox", changing(1, -1), "effect of g reverses with time"),
        (
            "cox",
            shifted(lambda a, g: -2 * np.log(a)),
            "its logarithm. Its effect levels",
        ),
        ("weibull", shifted(lambda a, g: (a - 2) ** 2 / 2), "The risk is lowest at middle values"),
        ("cox", shifted(lambda a, g: -((a - 2) ** 2) / 2), "The risk is highest at middle values"),
        ("cox", shifted(lambda a, g: a**3 / 20), "Its effect is steeper at high values"),
        (
            "cox",
            shifted(lambda a, g: a * g),
            "add a:g. Where a is high and g is 1, units fail sooner",
        ),
        ("weibull", shifted(lambda a, g: -a * g), "and g is 1, units fail later"),
        (
            "lognormal",
            lambda a, g, e: np.exp(stats.norm.isf(np.exp(-e)) * (1 + g)),
            "more spread out, in proportion, where g is 1",
        ),
        ("exponential", lambda a, g, e: np.sqrt(e), "exponential distribution.*hazard is rising"),
    ],
)
def test_the_first_finding_has_the_right_direction(model, lifetime, words, rng):
    a, g = rng.uniform(0.1, 4, 1200), rng.integers(2, size=1200)
    times = lifetime(a, g, rng.standard_exponential(1200))
    result = model_check(99, model=model).fit(pd.DataFrame({"a": a, "g": g}), times).result_
    assert result.reject()
    assert re.search(words, result.findings[0])


@pytest.mark.parametrize(("sign", "when"), [(1, "sooner"), (-1, "later")])
def test_the_links_direction(sign, when, rng):
    X = rng.normal(size=(1000, 4))
    total = X.sum(axis=1) / 2
    times = rng.exponential(np.exp(-total - sign * 0.25 * total**2))
    result = model_check(99, model="cox").fit(X, times).result_
    assert f"ends of the predicted risk fail {when}" in result.findings[0]


def test_a_count_with_many_ones_is_named_before_the_link_and_levels_off():
    check = model_check(199, model="cox", formula="horTh + pnodes")
    first = check.fit(load_gbsg2(), "time", "cens").result_.findings[0]
    assert (first.check, first.term) == ("form", "pnodes")
    assert "levels off" in first
    assert "np.log(pnodes)" in first
