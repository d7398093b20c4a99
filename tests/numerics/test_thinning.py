"""The systematic sample by which every large table is thinned."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from exptests._numerics.batches import systematic_sample


@given(st.lists(st.integers(0, 1000), min_size=1, max_size=30).filter(any), st.integers(1, 500))
def test_every_run_of_rows_is_drawn_within_one_of_its_share(weights, size):
    weights = np.array(weights)
    n_draws = systematic_sample(weights, size)
    assert n_draws.sum() == size
    assert not n_draws[weights == 0].any()
    assert np.abs(np.cumsum(n_draws - size * weights / weights.sum())).max() <= 0.5 + 1e-9
