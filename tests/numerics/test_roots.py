"""The batched search for roots, and the numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from exptests._numerics.optimisation import find_root, second_derivatives


@pytest.mark.usefixtures("as_in_an_entry_point")
def test_each_root_is_found_or_is_infinite():
    functions = [
        lambda x: 2 - x,
        lambda x: 1e-3 - np.exp(5 * x),
        lambda x: np.arctan(-300 - x),
        lambda x: 1.5 - x if x < 1.6 else np.nan,
        lambda x: 2 - np.tanh(x),
        lambda x: -1 - np.exp(x) if x > -3 else np.nan,
        lambda x: np.nan,
    ]

    def at_rows(points, rows):
        return np.array([functions[row](x) for x, row in zip(points, rows, strict=True)])

    expected = [2, np.log(1e-3) / 5, -300, 1.5, np.inf, -np.inf, np.nan]
    assert_allclose(find_root(at_rows, np.zeros(7), 3.0, 1e-12), expected, 1e-9)


def test_the_second_derivatives_of_a_product():
    value, gradient, hessian = second_derivatives(
        lambda p: p[..., 0] ** 2 * p[..., 1], np.array([[3.0, 5.0]])
    )
    assert_allclose(
        [value[0], *gradient[0], *hessian[0].ravel()], [45, 30, 9, 10, 6, 6, 0], atol=1e-3
    )
