"""Size and power. `tests.studies.predictions` has more designs, and more samples of each."""

import numpy as np
import pytest

from tests.helpers import assert_size, monte_carlo_error
from tests.prediction_designs import FAULTS, SIZES, Design

pytestmark = pytest.mark.slow
RUNS = 1600


@pytest.mark.parametrize(
    "name",
    ["50 events, late entry", "50 events, 6 steps"],
)
def test_the_size(name):
    rng = np.random.default_rng(0)
    assert_size(np.mean([SIZES[name](rng).reject() for _ in range(RUNS)]), RUNS)


@pytest.mark.parametrize(
    ("fault", "least"), list(zip(list(FAULTS)[1:], [0.91, 0.76, 0.63, 0.88, 0.83], strict=True))
)
def test_the_power(fault, least):
    rng, design = np.random.default_rng(0), Design(**FAULTS[fault])
    assert np.mean([design(rng, 999).reject() for _ in range(400)]) > least - monte_carlo_error(
        least, 400
    )
