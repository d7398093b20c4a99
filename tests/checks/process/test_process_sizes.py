"""The level, the power and the coverage of ProcessCheck. `tests.studies.processes` has more."""

import numpy as np
import pytest

from tests import process_designs as designs
from tests.helpers import assert_size, monte_carlo_error
from tests.studies import processes as study


def test_the_pvalues_of_small_fleets_are_uniform(rng):
    design, n = designs.EXACT["10 in 5, late starts"](0.5), 150
    pvalues = [study.fit(rng, design, "power-law", 19).result_.pvalue for _ in range(n)]
    assert np.mean(np.array(pvalues) <= 0.3) == pytest.approx(0.3, abs=monte_carlo_error(0.3, n))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model"),
    [("about 100 in 20, to a time or a count", "power-law, 0.5")],
)
def test_size(rng, name, model):
    assert_size(study.size(rng, name, model, 1600), 1600)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["a bathtub", "Weibull(1.5) gaps", "gaps correlated by 0.5", "fleet, gamma(3) rates"]
)
def test_power_and_the_first_finding(rng, name):
    (_, true, prototype), n = designs.FAULTS[name], 600
    power, firsts, _ = study.rejections(rng, name, "constant", n)
    assert power > prototype - 0.05 - monte_carlo_error(prototype, n)
    assert firsts[true] / firsts.total() > 0.85 - monte_carlo_error(0.85, firsts.total())


@pytest.mark.slow
@pytest.mark.parametrize("model", ["constant", "power-law, 0.5"])
def test_the_mtbf_is_covered(rng, model):
    design = designs.KNOWN_SCALE["15 in 1, to a time"]
    assert_size(1 - study.coverage(rng, *design, model, 1600)[-1], 1600)
