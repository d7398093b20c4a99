"""Matrix products and solves that BLAS cannot share out."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from exptests._numerics.products import product, solve_definite


@given(
    sizes=st.tuples(*[st.sampled_from([1, 2, 17, 130, 700])] * 3), stack=st.sampled_from([(), (2,)])
)
def test_a_blocked_product_is_the_product(sizes, stack):
    rng = np.random.default_rng(0)
    left, right = rng.random((*stack, *sizes[:2])), rng.random(sizes[1:])
    np.testing.assert_allclose(product(left, right), left @ right, rtol=1e-12)


@given(size=st.integers(0, 5), width=st.integers(1, 40))
def test_elimination_agrees_with_lapack(size, width):
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(size, width, 2 * width)), rng.normal(size=(size, width))
    matrices = roots @ roots.transpose(0, 2, 1)
    expected = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    np.testing.assert_allclose(solve_definite(matrices, vectors), expected, atol=1e-10)
