"""The manual's recipe for a new check, by Greenwood's statistic."""

import runpy

import numpy as np
import pytest

from tests.helpers import ROOT, assert_size


@pytest.fixture(scope="module")
def check_variation():
    return runpy.run_path(str(ROOT / "examples" / "new_check.py"))["check_variation"]


def test_it_holds_its_size(check_variation, rng):
    samples = rng.exponential(3.0, (1600, 20))
    pvalues = np.array([check_variation(times, i).pvalue for i, times in enumerate(samples)])
    assert_size(np.mean(pvalues <= 0.05), len(samples))


@pytest.mark.parametrize("shape", [0.5, 3])
def test_it_finds_too_much_variation_and_too_little(check_variation, shape, rng):
    assert check_variation(rng.weibull(shape, 200)).pvalue < 0.01
