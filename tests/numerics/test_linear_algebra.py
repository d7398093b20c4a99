"""Matrix products and solves that BLAS cannot share out."""

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st

from exptests._numerics.linear_algebra import matrix_power, product, solve_definite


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


@given(size=st.integers(0, 40), stack=st.sampled_from([(), (0,), (3,)]), full=st.booleans())
def test_a_matrix_power_is_the_root_or_the_pseudoinverse(size, stack, full):
    factors = np.random.default_rng(0).normal(size=(*stack, size, 2 * size if full else size // 2))
    matrices = factors @ factors.swapaxes(-1, -2)
    root = matrix_power(matrices, 0.5)
    np.testing.assert_allclose(root @ root, matrices, atol=1e-10)
    inverse = np.linalg.pinv(matrices, 1e-8, hermitian=True)
    np.testing.assert_allclose(matrix_power(matrices, -1), inverse, atol=1e-10)


@pytest.mark.parametrize("size", [96, 250])
def test_a_matrix_power_does_not_depend_on_the_blas_thread_count(size, rng):
    matrix, roots = np.cov(rng.normal(size=(size, 2 * size))), []
    for threads in (1, 2):
        with threadpoolctl.threadpool_limits(threads):
            roots.append(matrix_power(matrix, 0.5))
    np.testing.assert_array_equal(*roots)
