"""Powers and Cholesky factors of covariance matrices that may be singular."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from exptests._numerics.linear_algebra import matrix_power, whitener


@given(size=st.integers(0, 40), stack=st.sampled_from([(), (0,), (3,)]), full=st.booleans())
def test_a_matrix_power_is_the_root_or_the_pseudoinverse(size, stack, full):
    factors = np.random.default_rng(0).normal(size=(*stack, size, 2 * size if full else size // 2))
    matrices = factors @ factors.swapaxes(-1, -2)
    root = matrix_power(matrices, 0.5)
    np.testing.assert_allclose(root @ root, matrices, atol=1e-10)
    inverse = np.linalg.pinv(matrices, 1e-8, hermitian=True)
    np.testing.assert_allclose(matrix_power(matrices, -1), inverse, atol=1e-10)


def test_the_whitener_is_the_inverse_cholesky_factor_without_a_redundant_variable(rng):
    x = rng.normal(size=(20, 4))
    x[:, 2] = x[:, 0] - x[:, 1]
    covariance, independent = x.T @ x, np.ix_([0, 1, 3], [0, 1, 3])
    expected = np.zeros((4, 4))
    expected[independent] = np.linalg.inv(np.linalg.cholesky(covariance[independent]))
    np.testing.assert_allclose(whitener(covariance, np.diag(covariance)), expected, atol=1e-10)
