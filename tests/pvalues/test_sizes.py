"""A small, seeded part of the studies of size and power."""

import pytest

import exptests as et
from tests import designs
from tests.helpers import assert_size
from tests.studies.sizes import total_time_sizes

# Each is sensitive to something else: the middle, the start, the gaps, the tail.
TESTS = [et.KolmogorovSmirnovTest(), et.OmnibusTest(), et.EpsteinTest(), et.ShapiroWilkTest()]


@pytest.mark.slow
@pytest.mark.parametrize(
    "condition", ["Type II, 40%", "delayed entry", "rounded to 0.5, 30% random"]
)
def test_total_time_and_resolution_hold_their_size(condition, rng):
    design, options = designs.CONDITIONS[condition]
    replications = 2500 if options else 8000
    for size in total_time_sizes(TESTS, design, options, 50, replications, rng)[0]:
        assert_size(size, replications, 2 * replications)
